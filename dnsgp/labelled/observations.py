"""A DataArray as points and slices."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from dnsgp.cf import georeference, grids, units
from dnsgp.cf.decoding import decode, plain_types
from dnsgp.cf.layout import Axis, Layout, find_layout
from dnsgp.errors import InputError, warn
from dnsgp.kernels import transforms
from dnsgp.labelled.decoding import screened
from dnsgp.labelled.layers import Frontage, Layer, read_layers
from dnsgp.slices import coverage
from dnsgp.slices import fitting as slices
from dnsgp.slices.locations import Slices

# A noise this many times the spread of the transformed values was probably meant in the data's units.
_IMPLAUSIBLE_NOISE = 1.5


class Observations:
    """A variable and its layout.

    Attributes
    ----------
    points : array of shape (n, d)
        A Dask array if the coordinates are, or if the data is and a slice is too large for one task.
    layers : list of Layer
    locations : Locations
        The points, with the values of the layers.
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
        coords: str | Sequence[str] | Layout | None,
        geometry: str | None,
        options: Mapping[str, Any],
        transform: str | None = None,
        axes: Sequence[Axis] | None = None,
    ) -> None:
        self.name, data = "value" if data.name is None else str(data.name), plain_types(data)
        if data.dtype.kind not in "biuf":
            raise InputError(f"{self.name!r} must hold real numbers, but its dtype is {data.dtype}. Convert it.")
        if not data.size:
            raise InputError(f"{self.name!r} has no observations: its shape is {data.shape}.")
        self.data = data = georeference.referenced(decode(data))
        self.layout = coords if isinstance(coords, Layout) else find_layout(data, coords, geometry)
        self.slice_sizes = {dim: size for dim, size in data.sizes.items() if dim not in self.layout.sizes}
        self.is_lazy = data.chunks is not None
        self.is_large = self.is_lazy and self.layout.size > slices.TASK_CELLS
        self.chunks = self.layout.row_chunks(slices.TASK_CELLS)
        if self.is_large and len(self.layout.sizes) == 1:
            self.chunks = {dim: data.variable.chunksizes[dim] for dim in self.layout.sizes}  # type: ignore[misc]
        lazy_coords = self.is_lazy and any(v.chunks for v in self.layout.variables.values())
        self.points = self.layout.points(self.chunks if self.is_large or lazy_coords else None)
        self.values = self.layout.flatten(data.variable, self.chunks)
        beside = {name: c.variable for name, c in data.coords.items() if set(c.dims) <= set(self.slice_sizes)}
        self.frontage = Frontage("data", data, self.layout, axes or self.layout.axes(), self.slice_sizes, beside)
        self._lazy_chunks = {**data.variable.chunksizes, **self.chunks} if self.is_lazy else None
        self.given_noise = (
            self._labelled(options["noise_std"], "noise_std") if np.ndim(options.get("noise_std", 0)) else None
        )
        self.noise = None if self.given_noise is None else self._noise(self.given_noise, transform)
        if isinstance(options.get("regions"), str) and options["regions"] == "connected":
            options = {**options, "regions": self._connected(options.get("where"))}
        self.layers = read_layers(options, data)
        self.locations = self.frontage.locations(self.layers, self.points, self._lazy_chunks)

    def set_background(self, array: xr.DataArray) -> None:
        """Make an ``array`` on the data's own cells the only layer."""
        self.layers = [Layer("normals", array, "background", self.data.attrs.get("units"))]
        self.locations = self.frontage.locations(self.layers, self.points, self._lazy_chunks)

    @property
    def arrays(self) -> Slices:
        return Slices(self.locations, self.values, self.noise)

    def _noise(self, given: Any, transform: str | None) -> Any:
        """In the units of the model: those of the data, after any transform."""
        array = screened(given, "noise_std")
        own, wanted = array.attrs.get("units"), self.data.attrs.get("units")
        # Under a transform, a noise that does not declare the data's kind of units is in the transformed ones.
        is_measured = transform is None or units.are_alike(own, wanted)
        noise = self._by_cell(array) * (units.conversion(own, wanted, "noise_std")[0] if is_measured else 1)
        if transform is None:
            return noise
        with np.errstate(all="ignore"):
            if is_measured:
                return noise / transforms.slope(np.maximum(self.values, 0), transform, np.sqrt(noise / 2))
            spread = None if self.is_lazy else np.nanstd(transforms.forward(self.values, transform))
        if spread and np.nanmedian(noise) > _IMPLAUSIBLE_NOISE * spread:
            warn(
                f"noise_std is typically {np.nanmedian(noise):.3g}, more than the spread of the {transform} of the "
                "values, whose units it has. If it is in the data's units, give it and the data the same units "
                "attribute."
            )
        return noise

    def _connected(self, where: Any) -> xr.DataArray:
        """The connected parts of a mask, as regions."""
        if where is None:
            raise InputError("regions='connected' takes the connected parts of where (--where), but none was given.")
        mask = self._mask(where)
        mask = mask.any([dim for dim in mask.dims if dim not in self.layout.sizes]).compute()
        coords = {
            n: c.variable
            for n, c in self.data.coords.items()
            if set(c.dims) <= set(mask.dims) and (c.ndim or georeference.is_grid_mapping(c))
        }
        lines = [coords[dim].values if dim in coords else None for dim in mask.dims]
        first = next(iter(self.layout.variables.values()))
        longitude = first.dims[0] if self.layout.geometry == "sphere" and first.ndim == 1 and mask.ndim > 1 else None
        parts = coverage.connected_parts(
            mask.values, lines, mask.dims.index(longitude) if longitude in mask.dims else None
        )
        return xr.DataArray(parts, coords, mask.dims, name="connected")

    def _labelled(self, array: Any, name: str) -> xr.DataArray:
        """An argument with a value for each cell, or for each along some dimensions, on the data's own cells."""
        if not isinstance(array, xr.DataArray):
            dims, shape = self.data.dims[self.data.ndim - np.ndim(array) :], np.shape(array)
            if shape == (self.layout.size,) and len(self.layout.sizes) > 1:
                array, dims = np.reshape(array, tuple(self.layout.sizes.values())), tuple(self.layout.sizes)
            elif shape != self.data.shape[self.data.ndim - len(shape) :]:
                raise InputError(f"{name} has shape {shape}, but the data has {self.data.shape}. Pass a DataArray.")
            array = xr.DataArray(array if dask.is_dask_collection(array) else np.asanyarray(array), dims=dims)
        array = plain_types(array)
        array = array.squeeze(
            [dim for dim in array.dims if array.sizes[dim] == 1 and dim not in self.data.dims], drop=True
        )
        if (same := self.frontage.same_cells(georeference.referenced(array))) is None:
            raise InputError(
                f"{name} must have the data's own coordinates, but its cells {dict(array.sizes)} do not align with the "
                f"data's {dict(self.data.sizes)}. Select from dimensions that the data lacks, or reindex it."
            )
        return same

    def _mask(self, where: Any) -> xr.DataArray:
        if (where := self._labelled(where, "where")).dtype.kind != "b":
            raise InputError(f"where must be boolean, but its dtype is {where.dtype}. Compare it: mask == 1.")
        return where

    def _by_cell(self, array: xr.DataArray) -> Any:
        """``array`` laid out as `values`."""
        return np.broadcast_to(self.frontage.flattened(array, self._lazy_chunks), self.values.shape)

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
        return missing if where is None else missing & self._by_cell(self._mask(where))
