"""A DataArray as points and slices, and the model that they share."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from dnsgp.errors import InputError
from dnsgp.labelled import cf, grids, slices
from dnsgp.labelled.layout import find_layout
from dnsgp.model.process import GaussianProcess

# Slices with the same gaps that learning sees. More add time, and little else.
_LEARNING_SLICES = 4


class Observations:
    """A variable and its layout.

    Attributes
    ----------
    points : array of shape (n, d)
        A Dask array if the coordinates are, or if the data is and a slice is too large for one task.
    values : array of shape (s, n)
        A Dask array if the data is.
    slice_sizes : dict
        The dimensions that the coordinates do not span.
    """

    def __init__(self, data: xr.DataArray, coords: str | Sequence[str] | None, geometry: str | None) -> None:
        self.data, self.name = data, "value" if data.name is None else str(data.name)
        if data.dtype.kind not in "biuf":
            raise InputError(f"{self.name!r} must hold real numbers, but its dtype is {data.dtype}. Convert it.")
        if not data.size:
            raise InputError(f"{self.name!r} has no observations: its shape is {data.shape}.")
        self.layout = find_layout(data, coords, geometry)
        self.slice_sizes = {dim: size for dim, size in data.sizes.items() if dim not in self.layout.sizes}
        self.is_lazy = data.chunks is not None
        self.is_large = self.is_lazy and self.layout.size > slices.TASK_CELLS
        self.chunks = self.layout.row_chunks(slices.TASK_CELLS)
        if self.is_large and len(self.layout.sizes) == 1:
            self.chunks = {dim: data.variable.chunksizes[dim] for dim in self.layout.sizes}  # type: ignore[misc]
        lazy_coords = self.is_lazy and any(v.chunks for v in self.layout.variables.values())
        self.points = self.layout.points(self.chunks if self.is_large or lazy_coords else None)
        self.values = self.layout.flatten(data.variable, self.chunks)

    @functools.cached_property
    def extent(self) -> np.ndarray:
        """The region ``(d, 2)`` that a grid covers by default: a list's observations, or a grid's cells."""
        points = self.points
        if len(self.layout.sizes) == 1 and not self.slice_sizes:
            points = np.where(np.isfinite(self.values[0])[:, None], points, np.nan)
        region = grids.extent(points, self.layout.geometry)
        if not np.isfinite(region).all():
            raise InputError(f"{self.name!r} has no observations: every value, or its position, is missing.")
        return region

    def gaps(self, where: Any) -> Any:
        """Which cells ``(s, n)`` are missing and inside ``where``."""
        missing = ~np.isfinite(self.values)
        if where is None:
            return missing
        if not isinstance(where, xr.DataArray):
            if np.shape(where) != self.data.shape[self.data.ndim - np.ndim(where) :]:
                raise InputError(
                    f"where has shape {np.shape(where)}, but the data has {self.data.shape}. Pass a DataArray."
                )
            where = xr.DataArray(where, dims=self.data.dims[self.data.ndim - np.ndim(where) :])
        if where.dtype.kind != "b":
            raise InputError(f"where must be boolean, but its dtype is {where.dtype}. Compare it: mask == 1.")
        if extra := set(where.dims) - set(self.data.dims):
            raise InputError(f"where has dimensions that the data lacks: {cf.listing(extra)}. Select from them.")
        try:
            xr.align(self.data, where, join="exact", copy=False)
        except ValueError as error:
            raise InputError(f"where must have the data's own coordinates, in their order: {error}") from error
        inside = where.variable.set_dims(self.data.sizes)
        inside = inside.chunk() if self.is_lazy else inside.compute()
        return missing & self.layout.flatten(inside, self.chunks)

    def representative(self) -> tuple[Any, Any, int]:
        """Points ``(n, d)``, the fullest slice with a few that have its gaps ``(n, k)``, and its index."""
        index = slices.fullest_slice(self.values, self.points, self.name) if self.slice_sizes else 0
        if self.is_large:
            return self.points, self.values[index], index
        spread = np.linspace(0, len(self.values) - 1, 2 * _LEARNING_SLICES + 1).astype(int)[1::2]
        chosen = list(dict.fromkeys([index, *spread.tolist()]))[:_LEARNING_SLICES]
        points, fields = dask.compute(self.points, self.values[chosen])
        alike = slices.same_gaps(fields)[0]
        return points, fields[alike].T if len(alike) > 1 else fields[0], index

    def learn(self, options: Mapping[str, Any], *, targets: Any = None, gaps: Any = None) -> GaussianProcess:
        """Learn one model for all the slices, validated for ``targets`` or for filling ``gaps``."""
        from dnsgp.learning.learn import learn

        if not np.ptp(self.extent, axis=1).any():
            others = [name for name, c in self.data.coords.items() if c.ndim and name not in self.layout.variables]
            place = ", ".join(f"{n} = {v:g}" for n, v in zip(self.layout.variables, self.extent[:, 0], strict=True))
            raise InputError(
                f"All the observations are at one place ({place}), so no field can be learned from them. "
                f"For a series, name its time with coords (--coords {others[0] if others else 'time'})."
            )
        points, fields, index = self.representative()
        if gaps is not None:
            stride = -(-len(points) // slices.TASK_CELLS)
            sampled, is_gap = dask.compute(points[::stride], gaps[index, ::stride])
            targets = slices.sample_rows(sampled[is_gap])
        return learn(points, fields, geometry=self.layout.geometry, targets=targets, **options)
