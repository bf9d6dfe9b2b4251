"""Reading a rectilinear grid at any points of a model."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf.layout import Axis, Layout, match_layout
from dnsgp.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Raster:
    """Linear interpolation between the cells that have values. It gives NaN where the nearest cell has none.

    Attributes
    ----------
    values : ndarray of shape (maps, *grid)
    columns : list of int
        Which of the model's coordinates its axes are.
    longitude : int or None
        Which of its axes repeats every 360°.
    from_model : callable or None
        Takes points into its own reference system and units.
    """

    values: np.ndarray
    axes: list[np.ndarray]
    columns: list[int]
    longitude: int | None
    from_model: Any

    @classmethod
    def of(
        cls, array: xr.DataArray, stacked: Sequence[Hashable], axes: Sequence[Axis], beside: Mapping[Hashable, Any]
    ) -> "Raster | None":
        """None unless ``array`` is, apart from its ``stacked`` dimensions, a grid on some of the model's ``axes``."""
        one = array.isel(dict.fromkeys(stacked, 0), drop=True)
        if not one.ndim:
            return cls(array.transpose(*stacked).values.astype(float).ravel(), [], [], None, None)
        if not set(one.dims) <= set(one.coords) or min(one.shape) < 2:
            return None
        for columns in map(list, itertools.combinations(range(len(axes)), one.ndim)):
            try:
                layout = match_layout(one, [axes[i] for i in columns], "euclidean", beside)
            except InputError:
                continue
            dims = [dim for variable in layout.variables.values() for dim in variable.dims]
            # A list of stations has a longitude for each row too, but is no function of that alone.
            is_list = len(columns) == 1 < len(axes) and list(layout.variables) != dims
            if not is_list and len(dims) == len(columns) and set(dims) == set(one.dims):
                values = array.transpose(*stacked, *dims).values.astype(float)
                return cls._sorted(values.reshape(-1, *values.shape[len(stacked) :]), layout, columns)
        return None

    @classmethod
    def _sorted(cls, values: np.ndarray, layout: Layout, columns: list[int]) -> "Raster":
        lines = [Layout({n: v}, dict(v.sizes), "euclidean").points()[:, 0] for n, v in layout.variables.items()]
        longitude = next((index for index, axis in enumerate(layout.axes()) if axis.role == "longitude"), None)
        for index, line in enumerate(lines):
            line, order = np.unique(np.unwrap(line, period=360) if index == longitude else line, return_index=True)
            if index == longitude and 0 < line[0] + 360 - line[-1] <= 1.01 * np.diff(line).max():
                line, order = np.append(line, line[0] + 360), np.append(order, order[0])
            lines[index], values = line, values.take(order, axis=1 + index)
        return cls(values, lines, columns, longitude, layout.from_model)

    def __call__(self, points: np.ndarray, maps: np.ndarray | int, nearest: bool = False) -> np.ndarray:
        """The values ``(n,)`` at ``points``, from the given ``maps``. Classes take those of the ``nearest`` cell."""
        from scipy.ndimage import map_coordinates

        points = points[:, self.columns]
        points = self.from_model(points) if self.from_model else points
        inside, index = np.ones(len(points), dtype=bool), [np.broadcast_to(maps, len(points))]
        for number, (column, axis) in enumerate(zip(points.T, self.axes, strict=True)):
            if number == self.longitude:
                start = (axis[0] + axis[-1]) / 2 - 180
                column = (column - start) % 360 + start
            inside &= (column >= 1.5 * axis[0] - 0.5 * axis[1]) & (column <= 1.5 * axis[-1] - 0.5 * axis[-2])
            index.append(np.interp(np.nan_to_num(column), axis, np.arange(len(axis))))
        closest = np.where(inside, self.values[tuple(np.rint(index).astype(int))], np.nan)
        if nearest or not self.axes:
            return closest
        total, weight = (map_coordinates(part, index, float, order=1, mode="nearest") for part in self._parts)
        return np.divide(total, weight, out=closest, where=np.isfinite(closest))

    @functools.cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        known = np.isfinite(self.values)
        return np.where(known, self.values, 0), known.view(np.uint8)
