"""Reading a rectilinear or curvilinear grid at any points of a model."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf.layout import Axis, Layout
from dnsgp.cf.matching import match_layout
from dnsgp.errors import InputError
from dnsgp.kernels.geometry import embed


@dataclasses.dataclass(frozen=True, eq=False)
class _Rectilinear:
    """Finds points on a grid with ascending ``lines``, of which the one numbered ``longitude`` repeats every 360°."""

    lines: list[np.ndarray]
    longitude: int | None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return fractional indices ``(axes, n)``; NaN for a point more than half a cell beyond the grid."""
        indices = np.empty((len(self.lines), len(points)))
        for number, (column, line) in enumerate(zip(points.T, self.lines, strict=True)):
            if number == self.longitude:
                start = (line[0] + line[-1]) / 2 - 180
                column = (column - start) % 360 + start
            inside = (column >= 1.5 * line[0] - 0.5 * line[1]) & (column <= 1.5 * line[-1] - 0.5 * line[-2])
            indices[number] = np.where(inside, np.interp(column, line, np.arange(len(line))), np.nan)
        return indices


@dataclasses.dataclass(frozen=True, eq=False)
class _Curvilinear:
    """Finds points on a grid whose cells have the Cartesian ``positions`` ``(rows, columns, e)``.

    Any further coordinate of the points, such as depth, is found on its own ``levels``.
    """

    positions: np.ndarray
    geometry: str
    levels: _Rectilinear

    @functools.cached_property
    def _tree(self) -> tuple[Any, np.ndarray]:
        from scipy.spatial import KDTree

        is_placed = np.isfinite(self.positions).all(axis=2)
        return KDTree(self.positions[is_placed]), np.argwhere(is_placed)

    def _tangent(self, cell: np.ndarray, axis: int, offset: np.ndarray) -> np.ndarray:
        """Return the step of one cell along an axis, on the side of the ``cell`` on which the ``offset`` lies."""
        here = self.positions[tuple(cell.T)]
        steps = []
        for direction in (1, -1):
            beside = np.clip(cell + direction * np.eye(2, dtype=int)[axis], 0, np.array(self.positions.shape[:2]) - 1)
            steps.append(np.nan_to_num(direction * (self.positions[tuple(beside.T)] - here)))
        forward, backward = steps
        is_ahead = (np.vecdot(forward, offset) > 0) | ~backward.any(axis=1)
        return np.where(is_ahead[:, None], forward, backward)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return fractional indices ``(axes, n)``; NaN for a point more than half a cell beyond the grid."""
        known = np.isfinite(points[:, :2]).all(axis=1)
        wanted = embed(points[known, :2], self.geometry)
        tree, cells = self._tree
        nearest = cells[tree.query(wanted)[1]]
        offset = wanted - self.positions[tuple(nearest.T)]
        tangents = np.stack([self._tangent(nearest, axis, offset) for axis in (0, 1)], axis=2)
        steps = (np.linalg.pinv(tangents) @ offset[:, :, None])[:, :, 0]
        found = nearest + steps
        last = np.array(self.positions.shape[:2]) - 1
        # Seen from the far side of the globe, an offset is nearly vertical and takes no step.
        is_near = np.linalg.norm(offset, axis=1) <= np.linalg.norm(tangents, axis=1).sum(axis=1)
        inside = is_near & (np.abs(found - last / 2) <= last / 2 + 0.55).all(axis=1)
        indices = np.full((2, len(points)), np.nan)
        indices[:, known] = np.where(inside[:, None], np.clip(found, 0, last), np.nan).T
        return np.vstack([indices, self.levels(points[:, 2:])])


def _sorted_lines(values: np.ndarray, layout: Layout, names: Sequence[str]) -> tuple[np.ndarray, _Rectilinear]:
    """Return the values with their last axes ascending, and those axes. A global longitude is closed."""
    lines = []
    longitude = None
    for index, name in enumerate(names):
        alone = layout.only([name], "euclidean")
        line = alone.points()[:, 0]
        order = np.unique(line, return_index=True)[1]
        if alone.axes()[0].role == "longitude":
            longitude = index
            # The grid ends at its widest gap, in whatever order it is stored.
            turned, order = np.unique(line % 360, return_index=True)
            gaps = np.diff(turned, append=turned[0] + 360)
            order = np.roll(order, -1 - gaps.argmax())
            line = (line - line[order[0]]) % 360 + line[order[0]]
        line = line[order]
        if index == longitude and line[0] + 360 - line[-1] <= 1.01 * np.diff(line).max():
            line = np.append(line, line[0] + 360)
            order = np.append(order, order[0])
        lines.append(line)
        values = values.take(order, axis=index - len(names))
    return values, _Rectilinear(lines, longitude)


@dataclasses.dataclass(frozen=True, eq=False)
class Raster:
    """Linear interpolation between the cells that have values. It gives NaN where the nearest cell has none.

    Attributes
    ----------
    values : ndarray of shape (maps, *grid)
    columns : list of int
        Which of the model's coordinates the grid spans.
    from_model : callable or None
        Takes points into the grid's own reference system and units.
    """

    values: np.ndarray
    locator: _Rectilinear | _Curvilinear
    columns: list[int]
    from_model: Callable[[np.ndarray], np.ndarray] | None

    @classmethod
    def of(
        cls, array: xr.DataArray, stacked: Sequence[Hashable], axes: Sequence[Axis], beside: Mapping[Hashable, Any]
    ) -> "Raster | None":
        """Return None unless ``array`` is, apart from its ``stacked`` dimensions, a grid on some of the ``axes``."""
        single = array.isel(dict.fromkeys(stacked, 0), drop=True)
        if not single.ndim:
            return cls(array.transpose(*stacked).values.astype(float).ravel(), _Rectilinear([], None), [], None)
        if min(single.shape) < 2:
            return None
        for columns in map(list, itertools.combinations(range(len(axes)), single.ndim)):
            try:
                layout = match_layout(single, [axes[column] for column in columns], "euclidean", beside)
            except InputError:
                continue
            names = list(layout.variables)
            spanned = [variable.dims for variable in layout.variables.values()]
            is_curvilinear = len(names) > 1 and len(spanned[0]) == 2 and set(spanned[0]) == set(spanned[1])
            straight = names[2:] if is_curvilinear else names
            dims = [*(spanned[0] if is_curvilinear else ()), *(d for n in straight for d in layout.variables[n].dims)]
            # A list of stations has a longitude for each row too, but is no function of that alone.
            is_list = len(columns) == 1 < len(axes) and names != dims
            if is_list or len(dims) != single.ndim or set(dims) != set(single.dims):
                continue
            values = array.transpose(*stacked, *dims).values.astype(float)
            values, lines = _sorted_lines(values.reshape(-1, *values.shape[len(stacked) :]), layout, straight)
            if not is_curvilinear:
                return cls(values, lines, columns, layout.from_model)
            geometry = "sphere" if layout.axes()[0].role == "longitude" else "euclidean"
            plane = dataclasses.replace(layout.only(names[:2], geometry), sizes=dict(layout.variables[names[0]].sizes))
            positions = embed(plane.points(), geometry).reshape(*plane.sizes.values(), -1)
            return cls(values, _Curvilinear(positions, geometry, lines), columns, layout.from_model)
        return None

    def locate(self, points: np.ndarray) -> np.ndarray:
        """Return the fractional indices ``(axes, n)`` of a model's ``points``; NaN outside the grid."""
        points = points[:, self.columns]
        return self.locator(self.from_model(points) if self.from_model else points)

    def read(self, indices: np.ndarray, maps: np.ndarray, nearest: bool) -> np.ndarray:
        """Return the values ``(n,)`` of the ``maps`` at located points. Classes take the ``nearest`` cell's."""
        from scipy.ndimage import map_coordinates

        places = np.vstack([np.broadcast_to(maps, indices.shape[1]), np.nan_to_num(indices)])
        closest = np.where(np.isnan(indices).any(axis=0), np.nan, self.values[tuple(np.rint(places).astype(int))])
        if nearest or not len(indices):
            return closest
        total, weight = (map_coordinates(part, places, float, order=1, mode="nearest") for part in self._parts)
        return np.divide(total, weight, out=closest, where=np.isfinite(closest))

    @functools.cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        known = np.isfinite(self.values)
        return np.where(known, self.values, 0), known.view(np.uint8)
