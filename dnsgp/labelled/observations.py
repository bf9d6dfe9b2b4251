"""A DataArray as points and slices."""

import functools
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from dnsgp.cf import georeference, grids, naming
from dnsgp.cf.decoding import decode
from dnsgp.cf.layout import find_layout
from dnsgp.errors import InputError
from dnsgp.labelled.covariates import read_covariates, warn_of_unknown, with_covariates
from dnsgp.slices import coverage
from dnsgp.slices import fitting as slices


class Observations:
    """A variable and its layout.

    Attributes
    ----------
    points : array of shape (n, d)
        A Dask array if the coordinates are, or if the data is and a slice is too large for one task.
    table : array of shape (n, d + q)
        The points, and then the covariates.
    values : array of shape (s, n)
        A Dask array if the data is.
    noise : array of shape (s, n) or None
        The standard deviation of each observation, where that was given.
    slice_sizes : dict
        The dimensions that the coordinates do not span.
    """

    def __init__(
        self,
        data: xr.DataArray,
        coords: str | Sequence[str] | None,
        geometry: str | None,
        noise: Any = None,
        covariates: Any = None,
    ) -> None:
        self.name = "value" if data.name is None else str(data.name)
        if data.dtype.kind not in "biuf":
            raise InputError(f"{self.name!r} must hold real numbers, but its dtype is {data.dtype}. Convert it.")
        if not data.size:
            raise InputError(f"{self.name!r} has no observations: its shape is {data.shape}.")
        self.data = data = georeference.referenced(decode(data))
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
        self.noise = None if noise is None else self._by_cell(decode(self._labelled(noise, "noise_std")))
        self.covariates = read_covariates(covariates)
        self.table = with_covariates(
            self.points, self.covariates, data, self.layout, self.layout.axes(), data.coords, "data"
        )
        if self.covariates and not self.is_lazy:
            warn_of_unknown(self.table, self.values, len(self.covariates))

    @property
    def arrays(self) -> slices.Slices:
        return slices.Slices(self.table, self.values, self.noise)

    def _labelled(self, array: Any, name: str) -> xr.DataArray:
        """An argument with a value for each cell, or for each along some dimensions."""
        if not isinstance(array, xr.DataArray):
            dims, shape = self.data.dims[self.data.ndim - np.ndim(array) :], np.shape(array)
            if shape == (self.layout.size,) and len(self.layout.sizes) > 1:
                array, dims = np.reshape(array, tuple(self.layout.sizes.values())), tuple(self.layout.sizes)
            elif shape != self.data.shape[self.data.ndim - len(shape) :]:
                raise InputError(f"{name} has shape {shape}, but the data has {self.data.shape}. Pass a DataArray.")
            array = xr.DataArray(array if dask.is_dask_collection(array) else np.asanyarray(array), dims=dims)
        if extra := set(array.dims) - set(self.data.dims):
            raise InputError(f"{name} has dimensions that the data lacks: {naming.listing(extra)}. Select from them.")
        try:
            xr.align(self.data, array, join="exact", copy=False)
        except ValueError as error:
            raise InputError(f"{name} must have the data's own coordinates, in their order: {error}") from error
        return array

    def _by_cell(self, array: xr.DataArray) -> Any:
        """``array`` laid out as `values`."""
        own = {dim: self.data.variable.chunksizes[dim] for dim in self.data.dims} if self.is_lazy else {}
        variable = array.variable.chunk({dim: own[dim] for dim in array.dims}) if own else array.variable.compute()
        variable = variable.set_dims(self.data.sizes)
        return self.layout.flatten(variable.chunk(own) if own else variable, self.chunks)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The number of observations in each slice."""
        (counts,) = dask.compute((np.isfinite(self.values) & np.isfinite(self.points).all(axis=1)).sum(axis=1))
        if not counts.any():
            raise InputError(f"{self.name!r} has no observations: every value, or its position, is missing.")
        return counts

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

    def near(self, targets: Any, max_distance: Any) -> Any:
        """Which ``targets`` ``(m, d)`` lie within ``max_distance`` of an observation of each slice, ``(s, m)``."""
        limits = coverage.read_limits(max_distance, self.layout.axes(), self.layout.geometry)
        return coverage.near_observations(
            self.points, self.values, targets, limits, self.layout.geometry, self.is_large
        )

    def gaps(self, where: Any, max_distance: Any = None) -> Any:
        """Which cells ``(s, n)`` are missing, inside ``where``, and within ``max_distance`` of an observation."""
        missing = ~np.isfinite(self.values)
        if max_distance is not None:
            missing = missing & self.near(self.points, max_distance)
        if where is None:
            return missing
        where = self._labelled(where, "where")
        if where.dtype.kind != "b":
            raise InputError(f"where must be boolean, but its dtype is {where.dtype}. Compare it: mask == 1.")
        return missing & self._by_cell(where)
