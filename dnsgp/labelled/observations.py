"""The data's cells, with their values."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from dnsgp.cf import georeference, grids, measures, units
from dnsgp.cf.layout import Layout
from dnsgp.errors import InputError
from dnsgp.inputs.frames import refuse_unlike_shuffles
from dnsgp.kernels import transforms
from dnsgp.labelled import coverage, lookup, slices
from dnsgp.labelled.cells import Cells
from dnsgp.labelled.decoding import screened
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.layers import Layer, read_layers
from dnsgp.labelled.slices import Slices


class Observations(Cells):
    """A decoded variable on its cells.

    Attributes
    ----------
    points : array of shape (n, d)
        A Dask array if the coordinates are, or if the data is and a slice is too large for one task.
    values : array of shape (s, n)
        A Dask array if the data is.
    layers : list of Layer
    arrays : Slices
        What fits take: the points, the values without any outliers, their noise, and the values of the layers.
    """

    whose = "data"

    def __init__(self, data: xr.DataArray, layout: Layout, labels: Labels) -> None:
        super().__init__(data, layout, labels, data.chunks is not None)
        refuse_unlike_shuffles([data.data, *(variable.data for variable in layout.variables.values())])
        self.data = data
        self.is_large = self.is_lazy and layout.size > slices.TASK_CELLS
        self.chunks = layout.row_chunks(slices.TASK_CELLS)
        if self.is_large and len(layout.sizes) == 1:
            self.chunks = {dim: data.variable.chunksizes[dim] for dim in layout.sizes}  # type: ignore[misc]
        has_lazy_coords = self.is_lazy and any(variable.chunks for variable in layout.variables.values())
        self.points = layout.points(self.chunks if self.is_large or has_lazy_coords else None)
        self.values = layout.flatten(data.variable, self.chunks)
        self.layers: list[Layer] = []
        self.arrays = Slices(self.points, None, self.values)
        self._lazy_chunks = {**data.variable.chunksizes, **self.chunks} if self.is_lazy else None

    def read_options(self, options: Mapping[str, Any], transform: str | None) -> None:
        """Take any array of ``noise_std`` and the layers from the user's options."""
        if np.ndim(options.get("noise_std", 0)):
            self.arrays = self.arrays._replace(noise=self._noise(options["noise_std"], transform))
        if isinstance(options.get("regions"), str) and options["regions"] == "connected":
            options = {**options, "regions": self._connected(options.get("where"))}
        self.set_layers(read_layers(options, self.data))

    def set_layers(self, layers: Sequence[Layer]) -> None:
        """Find the values of these layers at the cells, in place of any others."""
        self.layers = list(layers)
        self.arrays = self.arrays._replace(
            layers=lookup.with_layers(self, layers, self.points, self._lazy_chunks).layers
        )

    def _noise(self, given: Any, transform: str | None) -> Any:
        """Return measured errors ``(s, n)`` in the units of the model: those of the data, after any transform."""
        array = screened(self.on_cells(given, "noise_std"), "noise_std")
        declared = array.attrs.get("units")
        wanted = self.data.attrs.get("units")
        noise = self.by_cell(array.variable)
        if transform and str(declared) == "1" != str(wanted):
            return noise
        noise = noise * units.conversion(declared, wanted, "noise_std")[0]
        with np.errstate(all="ignore"):
            return (
                noise / transforms.slope(np.maximum(self.values, 0), transform, np.sqrt(noise / 2))
                if transform
                else noise
            )

    def _connected(self, where: object) -> xr.DataArray:
        """Return the connected parts of a mask, as regions."""
        if where is None:
            raise InputError("regions='connected' takes the connected parts of where (--where), but none was given.")
        mask = self.mask(where)
        mask = mask.any([dim for dim in mask.dims if dim not in self.layout.sizes]).compute()
        coords = {
            name: variable
            for name, variable in self.data.coords.variables.items()
            if set(variable.dims) <= set(mask.dims) and (variable.ndim or georeference.is_grid_mapping(variable))
        }
        return xr.DataArray(measures.connected_parts(mask.variable, self.layout), coords, mask.dims, name="connected")

    def by_cell(self, variable: xr.Variable) -> Any:
        """Return a variable on these cells laid out as `values`."""
        return np.broadcast_to(self.flattened(variable, self._lazy_chunks), self.values.shape)

    def as_variable(self, values: Any) -> xr.Variable:
        """Return an array that is laid out as `values` on the data's own dimensions."""
        return xr.Variable(list(self.sizes), values.reshape(tuple(self.sizes.values()))).transpose(*self.data.dims)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The number of observations in each slice."""
        (counts,) = dask.compute((np.isfinite(self.values) & np.isfinite(self.points).all(axis=1)).sum(axis=1))
        if not counts.any():
            raise InputError(f"{self.labels.name!r} has no observations: every value, or its position, is missing.")
        return counts

    @functools.cached_property
    def extent(self) -> np.ndarray:
        """The region ``(d, 2)`` that a grid covers by default: a list's observations, or a grid's cells."""
        points = self.points
        if len(self.sizes) == 1:
            points = np.where(np.isfinite(self.values[0])[:, None], points, np.nan)
        region = grids.extent(points, self.layout.geometry)
        if not np.isfinite(region).all():
            raise InputError(f"{self.labels.name!r} has no observations: every value, or its position, is missing.")
        return region

    def near(self, targets: Any, max_distance: object) -> Any:
        """Return which ``targets`` ``(m, d)`` lie within ``max_distance`` of each slice's observations, ``(s, m)``."""
        limits = coverage.read_limits(max_distance, self.labels)
        return coverage.near_observations(
            self.points, self.values, targets, limits, self.layout.geometry, self.is_large
        )

    def gaps(self, where: object, max_distance: object = None) -> Any:
        """Return which cells ``(s, n)`` are missing, inside ``where``, and near enough to an observation."""
        missing = ~np.isfinite(self.values)
        if max_distance is not None:
            missing = missing & self.near(self.points, max_distance)
        return missing if where is None else missing & self.by_cell(self.mask(where).variable)
