"""Covariates of labelled data: coordinates that the data and the targets both have, or grids read at either."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from dnsgp.cf import georeference, naming
from dnsgp.cf.decoding import decode
from dnsgp.cf.layout import Axis, Layout, match_layout
from dnsgp.errors import InputError, warn


class Covariate(NamedTuple):
    """A term of the trend. Without an ``array``, the data and the targets each hold it under its ``name``."""

    name: str
    array: xr.DataArray | None = None


def read_covariates(given: Any) -> list[Covariate]:
    """From a name, a DataArray, a Dataset, or a list of those."""
    if isinstance(given, list | tuple) and not isinstance(given, Covariate):
        return [one for item in given for one in read_covariates(item)]
    if isinstance(given, xr.Dataset):
        given = georeference.referenced(given)
        bounds = {v.attrs.get("bounds") for v in given.variables.values()}
        return read_covariates([array for name, array in given.data_vars.items() if array.ndim and name not in bounds])
    if isinstance(given, xr.DataArray) and given.dtype.kind in "biuf":
        # A fixed field often comes with one time, or one band.
        return [Covariate(str(given.name or "covariate"), georeference.referenced(decode(given)).squeeze(drop=True))]
    if given is None or isinstance(given, str | Covariate):
        return [] if given is None else [Covariate(given) if isinstance(given, str) else given]
    raise InputError(
        f"covariates must be names, numeric DataArrays or a Dataset; received {type(given).__name__} "
        f"{getattr(given, 'dtype', '')}. Wrap plain values in a DataArray, and turn categories into numbers."
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Raster:
    """Linear interpolation between the cells that have values. It gives NaN where the nearest cell has none.

    Attributes
    ----------
    columns : list of int
        Which of the model's coordinates its axes are.
    from_model : callable or None
        Takes points into its own reference system.
    """

    values: np.ndarray
    axes: list[np.ndarray]
    columns: list[int]
    longitude: bool
    from_model: Any

    @classmethod
    def of(cls, array: xr.DataArray, axes: Sequence[Axis], beside: Mapping[Hashable, Any]) -> "_Raster | None":
        """None unless ``array`` is a rectilinear grid on some of the model's ``axes``."""
        for columns in ([0, 1, 2], [0, 1], [0], [1], [2]):
            if len(columns) != array.ndim or columns[-1] >= len(axes) or not set(array.dims) <= set(array.coords):
                continue
            try:
                layout = match_layout(array, [axes[i] for i in columns], "euclidean", beside)
            except InputError:
                continue
            dims = [dim for variable in layout.variables.values() for dim in variable.dims]
            # A list of stations has a longitude for each row too, but is no function of that alone.
            if len(columns) == 1 < len(axes) and list(layout.variables) != dims:
                continue
            if len(dims) != len(columns) or set(dims) != set(array.dims) or min(array.shape) < 2:
                continue
            lines = [Layout({n: v}, dict(v.sizes), "euclidean").points()[:, 0] for n, v in layout.variables.items()]
            longitude = layout.axes()[0].role == "longitude"
            if longitude:
                lines[0] = np.unwrap(lines[0], period=360)
            orders = [np.unique(line, return_index=True)[1] for line in lines]
            values = array.transpose(*dims).values.astype(float)[np.ix_(*orders)]
            lines = [line[order] for line, order in zip(lines, orders, strict=True)]
            if longitude and 0 < lines[0][0] + 360 - lines[0][-1] <= 1.01 * np.diff(lines[0]).max():
                lines[0], values = np.append(lines[0], lines[0][0] + 360), np.concatenate([values, values[:1]])
            return cls(values, lines, columns, longitude, layout.from_model)
        return None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        points = (self.from_model(points) if self.from_model else points)[:, self.columns]
        if self.longitude:
            start = (self.axes[0][0] + self.axes[0][-1]) / 2 - 180
            points[:, 0] = (points[:, 0] - start) % 360 + start
        inside, index = np.ones(len(points), dtype=bool), []
        for column, axis in zip(points.T, self.axes, strict=True):
            inside &= (column >= 1.5 * axis[0] - 0.5 * axis[1]) & (column <= 1.5 * axis[-1] - 0.5 * axis[-2])
            index.append(np.interp(np.nan_to_num(column), axis, np.arange(len(axis))))
        known = np.isfinite(self.values)
        inside &= known[tuple(np.rint(index).astype(int))]
        total, weight = (
            map_coordinates(part, index, float, order=1, mode="nearest")
            for part in (np.where(known, self.values, 0), known.view(np.uint8))
        )
        return np.divide(total, weight, out=np.full(len(points), np.nan), where=inside)[:, None]


def _on_same_cells(array: xr.DataArray, holder: Any, layout: Layout) -> bool:
    if any(layout.sizes.get(dim) != size for dim, size in array.sizes.items()):
        return False
    shared = [name for name, coord in array.coords.items() if coord.ndim and name in holder.coords]
    return all(array[name].variable.equals(holder[name].variable) for name in shared)


def _own_column(covariate: Covariate, holder: Any, layout: Layout, whose: str) -> xr.Variable:
    """The values that need no interpolation."""
    name, array = covariate
    held = holder.coords if isinstance(holder, xr.DataArray) else holder.variables
    found = naming.same_names(name, map(str, held))
    # Targets can match an array on the data's stations by their number alone, so there a name comes first.
    named_first = whose != "data" and found
    is_placed = array is not None and (whose == "data" or set(array.coords) & set(holder.coords))
    if array is None or named_first or not (is_placed and _on_same_cells(array, holder, layout)):
        if not found and (array is None or whose != "data"):
            raise InputError(
                f"The covariate {name!r} is needed at the {whose}, which only have {naming.listing(held)}. Give targets "
                f"(like, --like) that hold {name!r}, or give the covariate as a grid (--covariate FILE:NAME)."
            )
        array = decode(holder[found[0]]) if array is None or named_first else array
    if array.dtype.kind not in "biuf" or not _on_same_cells(array, holder, layout):
        raise InputError(
            f"The covariate {name!r} has dimensions {naming.listing(array.dims)} and dtype {array.dtype}. It must be "
            f"numeric, and lie on the cells of the {whose} ({naming.listing(layout.sizes)}) or on a rectilinear grid in "
            "the same coordinates and units. If it changes with time, add time to coords (--coords)."
        )
    return array.variable.to_base_variable()


def with_covariates(
    points: Any,
    covariates: Sequence[Covariate],
    holder: Any,
    layout: Layout,
    axes: Sequence[Axis],
    beside: Mapping[Hashable, Any],
    whose: str,
) -> Any:
    """The ``points`` ``(n, d)`` of ``layout``, with a further column for each covariate; NaN where it is unknown."""
    columns, lazy = [points], dask.is_dask_collection(points)
    for covariate in covariates:
        if covariate.array is not None and (raster := _Raster.of(covariate.array, axes, beside)) is not None:
            read = functools.partial(_Raster.__call__, raster)
            shape = {"chunks": (points.chunks[0], 1), "meta": np.empty((0, 0))} if lazy else {}
            columns.append(points.map_blocks(read, **shape) if lazy else raster(points))
            continue
        variable = _own_column(covariate, holder, layout, whose).astype(float)
        column = layout.flatten((variable.chunk() if lazy else variable.compute()).set_dims(layout.sizes)).T
        columns.append(column.rechunk((points.chunks[0], 1)) if lazy else column)
    if not covariates:
        return points
    joined: Any = np.concatenate(columns, axis=1)
    return joined.rechunk({1: -1}) if lazy else joined


def warn_of_unknown(table: np.ndarray, values: np.ndarray, count: int) -> None:
    """Count the observations that are lost because the last ``count`` columns of their row have no value."""
    usable = np.isfinite(table[:, :-count]).all(axis=1) & np.isfinite(values).any(axis=0)
    lost = int((usable & ~np.isfinite(table).all(axis=1)).sum())
    if lost == usable.sum() > 0:
        raise InputError("The covariates have no value at any observation. Check their region, units and CRS.")
    if lost:
        warn(f"{lost:,} observed position(s) have no value of a covariate, and are left out.")
