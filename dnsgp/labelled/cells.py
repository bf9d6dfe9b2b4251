"""The labelled cells of the data or of some targets: where they lie, when, and how large they are."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import dask
import numpy as np
import xarray as xr

from dnsgp.cf import edges, georeference, measures, times
from dnsgp.cf.aligning import aligned, in_same_system
from dnsgp.cf.decoding import plain_types
from dnsgp.cf.grids import regular_grid
from dnsgp.cf.layout import Chunks, Layout
from dnsgp.cf.matching import match_layout
from dnsgp.errors import InputError
from dnsgp.labelled import slices
from dnsgp.labelled.labels import Labels

# Targets this many times the data's size away from it are in other units, or in another reference system.
_FAR = 5.0
_HINT_POINTS = 20_000


class _Covers(Protocol):
    @property
    def extent(self) -> np.ndarray: ...


class Spans(NamedTuple):
    """The first and the last day that cells stand for, which for instants are the same."""

    start: xr.Variable
    end: xr.Variable
    calendar: str


def sample_rows(points: np.ndarray) -> np.ndarray | None:
    """Return enough of the finite points to show where they lie; None if there are none."""
    if len(points) > _HINT_POINTS:
        points = points[np.sort(np.random.default_rng(0).choice(len(points), _HINT_POINTS, replace=False))]
    points = points[np.isfinite(points).all(axis=1)]
    return points if len(points) else None


@dataclass(eq=False)
class Cells:
    """The cells of a ``holder``, as the model with these ``labels`` sees them. Each has one copy in every slice.

    Attributes
    ----------
    is_lazy : bool
        Whether they ask for Dask results.
    """

    holder: xr.DataArray | xr.Dataset
    layout: Layout
    labels: Labels
    is_lazy: bool = False

    whose = "targets"

    @staticmethod
    def check_choice(like: object, spacing: object, region: object) -> None:
        """Refuse arguments that name no grid, or two."""
        if (like is None) == (spacing is None) or (like is not None and region is not None):
            raise InputError(
                "Give either a template (like, --like or TARGETS), or a spacing (--spacing) and perhaps a region."
            )

    @staticmethod
    def choose(labels: Labels, data: _Covers, like: object, spacing: Any = None, region: Any = None) -> "Cells":
        """Return the cells of ``like``, or a regular grid over ``region``, by default the extent of ``data``."""
        Cells.check_choice(like, spacing, region)
        if like is None:
            covered = data.extent if region is None else None
            template = regular_grid(labels.axes, labels.geometry, covered, labels.in_model_order(spacing), region)
            undated = [axis.name for axis in labels.axes if not axis.calendar]
            layout = Layout.of(template, [axis.name for axis in labels.axes], labels.geometry, undated)
            return Cells(template, layout, labels)
        if not isinstance(like, xr.DataArray | xr.Dataset):
            raise InputError(
                f"like must be an xarray DataArray or Dataset with the target coordinates; received "
                f"{type(like).__name__}. For plain points, use model.predict."
            )
        holder = georeference.referenced(edges.with_edges(like) if isinstance(like, xr.Dataset) else like)
        layout = match_layout(holder, labels.axes, labels.geometry, labels.slice_coords.coords)
        if not layout.size:
            raise InputError("The targets have no rows or cells. Give at least one.")
        arrays = [holder] if isinstance(holder, xr.DataArray) else holder.data_vars.values()
        return Cells(holder, layout, labels, any(array.chunks for array in (*arrays, *layout.variables.values())))

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The dimensions of the slices, and then of the cells."""
        return {**self.labels.slice_sizes, **self.layout.sizes}

    @functools.cached_property
    def coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates by which other arrays are matched to the cells and the slices."""
        of_cells = {n: v for n, v in self.holder.coords.variables.items() if set(v.dims) <= set(self.layout.sizes)}
        of_slices = self.labels.slice_coords.variables
        scalars = {name: variable for name, variable in of_slices.items() if not georeference.is_grid_mapping(variable)}
        return scalars | of_cells | {name: variable for name, variable in of_slices.items() if variable.ndim}

    def result_coords(self) -> dict[Hashable, xr.Variable]:
        """Return the coordinates of a result: the slices', and those of the holder that describe its cells."""
        of_cells = {
            name: variable
            for name, variable in self.holder.coords.variables.items()
            if set(variable.dims) <= set(self.layout.sizes)
            and (variable.ndim or georeference.is_grid_mapping(variable))
        }
        for name, variable in self.layout.variables.items():
            # The holder's own keep their index and their type, unless they had to be unpacked.
            if name not in of_cells or (
                variable.dtype.kind != "M" and of_cells[name].attrs.keys() != variable.attrs.keys()
            ):
                of_cells[name] = variable
        inherited = dict(self.labels.slice_coords.variables)
        if (mapping := georeference.find_mapping(inherited)) is not None:
            first = self.labels.axes[0]
            crs = georeference.read_crs(inherited[mapping])
            is_geographic = crs and crs.is_geographic and not crs.is_derived
            is_true = georeference.is_native(first.attrs, first.role) or is_geographic
            if not is_true or self.layout.to_model or georeference.find_mapping(of_cells) is not None:
                del inherited[mapping]
        return inherited | of_cells

    def same_cells(self, array: xr.DataArray, free: Sequence[Hashable] = ()) -> xr.DataArray | None:
        """Return an array on these cells, in their order, or None if it does not hold them all."""
        return aligned(array, self.coords, self.sizes, free) if in_same_system(array, self.coords) else None

    def on_cells(self, array: Any, name: str) -> xr.DataArray:
        """Return an argument that has a value for each cell, or for each along some dimensions, on these cells."""
        if not isinstance(array, xr.DataArray):
            sizes = self.holder.sizes if self.whose == "data" else self.layout.sizes
            shape = np.shape(array)
            dims = tuple(sizes)[len(sizes) - len(shape) :]
            if shape == (self.layout.size,) and len(self.layout.sizes) > 1:
                array = np.reshape(array, tuple(self.layout.sizes.values()))
                dims = tuple(self.layout.sizes)
            elif shape != tuple(sizes[dim] for dim in dims):
                raise InputError(
                    f"{name} has shape {shape}, but the cells have {tuple(sizes.values())}. Pass a DataArray."
                )
            array = xr.DataArray(array if dask.is_dask_collection(array) else np.asanyarray(array), dims=dims)
        array = plain_types(array)
        array = array.squeeze([dim for dim, size in array.sizes.items() if size == 1 != self.sizes.get(dim)], drop=True)
        if (same := self.same_cells(georeference.referenced(array))) is None:
            owner = "data" if self.whose == "data" else "template"
            raise InputError(
                f"{name} must have the {owner}'s own coordinates, but its cells {dict(array.sizes)} do not align with "
                f"{self.sizes}. Select from its further dimensions, or reindex it."
            )
        return same

    def mask(self, where: object) -> xr.DataArray:
        """Return a boolean ``where`` on these cells."""
        mask = self.on_cells(where, "where")
        if mask.dtype.kind != "b":
            raise InputError(f"where must be boolean, but its dtype is {mask.dtype}. Compare it: mask == 1.")
        return mask

    def flattened(self, variable: xr.Variable, chunks: Chunks | None) -> Any:
        """Return a variable on these cells as ``(1 or s, n)``; a Dask array if ``chunks`` are given."""
        sizes = self.sizes if set(variable.dims) & set(self.labels.slice_sizes) else self.layout.sizes
        variable = variable.to_base_variable()
        if chunks is None:
            return self.layout.flatten(variable.compute().set_dims(sizes))
        variable = variable.chunk({dim: chunks[dim] for dim in variable.dims}).set_dims(sizes)
        return self.layout.flatten(variable.chunk({dim: chunks[dim] for dim in sizes}))

    @functools.cached_property
    def measures(self) -> np.ndarray:
        """The length, area or volume ``(n,)`` of each cell, up to a factor."""
        return measures.cell_sizes(self.layout, self.holder)

    @functools.cached_property
    def _dated_coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates that may date the values: those along a dated axis, or else the slices', or else any."""
        named = zip(self.layout.variables.items(), self.labels.axes, strict=False)
        for (name, variable), axis in named:
            if axis.calendar:
                along = {key: other for key, other in self.coords.items() if other.dims == variable.dims}
                is_chosen = times.is_forecast(along) and "valid" in str(times.find_time(along))
                others = {key: other for key, other in along.items() if is_chosen or edges.is_edge(other)}
                return others | {
                    name: along[name] if name in along and along[name].dtype.kind not in "iuf" else variable
                }
        of_slices = dict(self.labels.slice_coords.variables)
        return of_slices if times.find_time(of_slices) is not None else self.coords

    @property
    def is_forecast(self) -> bool:
        """Whether the dates that index the cells are other than those at which their values hold."""
        return times.is_forecast(self._dated_coords)

    def spans(self, on_local_clock: bool) -> Spans | None:
        """Return when the values of the cells hold, or None if they have no dates."""
        coords = self._dated_coords
        time = times.find_time(coords)
        if time is None:
            return None
        calendar = str(times.calendar_of(times.with_dates(time, coords[time])))
        return Spans(*times.spans(coords, time, self.labels.is_monthly, on_local_clock), calendar)

    def sample(self) -> np.ndarray | None:
        """Return some of the points, spread over all of them."""
        return sample_rows(self.layout.thinned(slices.TASK_CELLS).points())

    def refuse_far(self, extent: np.ndarray) -> None:
        """Refuse cells that all lie so far from the data's ``extent`` that their map would be one constant."""
        is_lazy = any(variable.chunks for variable in self.layout.variables.values())
        if self.labels.geometry == "sphere" or is_lazy or (sample := self.sample()) is None:
            return
        gaps = np.maximum(extent[:, 0] - sample.max(axis=0), sample.min(axis=0) - extent[:, 1])
        for axis, gap, (low, high), column in zip(self.labels.axes, gaps, extent, sample.T, strict=True):
            if gap > _FAR * (high - low) > 0 and not axis.calendar:
                raise InputError(
                    f"Every target is far from the data: {axis.name!r} is near {np.median(column):.6g} there, and from "
                    f"{low:.6g} to {high:.6g} in the data. Check the units and the reference systems (--crs) of both. "
                    "If they are right, model.predict takes any points."
                )
