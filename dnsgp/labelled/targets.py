"""Where a labelled prediction is wanted."""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import dask
import numpy as np
import xarray as xr

from dnsgp.cf import georeference, naming
from dnsgp.cf.grids import regular_grid
from dnsgp.cf.layout import Axis, Layout, match_layout
from dnsgp.errors import InputError, warn
from dnsgp.inputs.source import open_array, with_known_rows
from dnsgp.kernels.coordinates import check_calendars, read_points
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.layers import Frontage, Layer
from dnsgp.slices import fitting as slices
from dnsgp.slices.locations import Locations
from dnsgp.slices.running import sample_rows

_FAR = 5.0


class _Covers(Protocol):
    @property
    def extent(self) -> np.ndarray: ...


@dataclass(frozen=True)
class Targets:
    """A template and its layout.

    Attributes
    ----------
    is_lazy : bool
        Whether it asks for a Dask result.
    """

    template: xr.DataArray | xr.Dataset
    layout: Layout
    is_lazy: bool

    @staticmethod
    def check_choice(like: Any, spacing: Any, region: Any) -> None:
        """Refuse arguments that name no grid, or two."""
        if (like is None) == (spacing is None) or (like is not None and region is not None):
            raise InputError(
                "Give either a template (like, --like or TARGETS), or a spacing (--spacing) and perhaps a region."
            )

    @classmethod
    def choose(cls, labels: Labels, geometry: str, data: _Covers, like: Any, spacing: Any, region: Any) -> "Targets":
        """The cells of ``like``, or a regular grid over ``region``, by default the extent of ``data``."""
        cls.check_choice(like, spacing, region)
        if like is None:
            covered = data.extent if region is None else None
            template = regular_grid(labels.axes, geometry, covered, labels.in_model_order(spacing), region)
            return cls(template, Layout.of(template, [axis.name for axis in labels.axes], geometry), False)
        if not isinstance(like, xr.DataArray | xr.Dataset):
            raise InputError(
                f"like must be an xarray DataArray or Dataset with the target coordinates; received "
                f"{type(like).__name__}. For plain points, use model.predict."
            )
        like = georeference.referenced(like)
        layout = match_layout(like, labels.axes, geometry, labels.slice_coords.coords)
        if not layout.size:
            raise InputError("The targets have no rows or cells. Give at least one.")
        arrays = [like] if isinstance(like, xr.DataArray) else like.data_vars.values()
        return cls(like, layout, any(array.chunks for array in (*arrays, *layout.variables.values())))

    def coords(self, labels: Labels) -> dict[Hashable, xr.Variable]:
        """The coordinates of a result: the slices', and those of the template that describe its cells."""
        own = {
            name: coord.variable
            for name, coord in self.template.coords.items()
            if set(coord.dims) <= set(self.layout.sizes) and (coord.ndim or georeference.is_grid_mapping(coord))
        }
        for name, variable in self.layout.variables.items():
            # The template's own keep their index and their type, unless they had to be decoded.
            own[name] = own[name] if name in own and own[name].attrs.keys() == variable.attrs.keys() else variable
        inherited = dict(labels.slice_coords.variables)
        if (mapping := georeference.find_mapping(inherited)) is not None:
            first, crs = labels.axes[0], georeference.read_crs(inherited[mapping])
            is_true = georeference.is_native(first.attrs, first.role) or (
                crs and crs.is_geographic and not crs.is_derived
            )
            if not is_true or self.layout.to_model or georeference.find_mapping(own) is not None:
                del inherited[mapping]
        return inherited | own

    def frontage(self, labels: Labels) -> Frontage:
        return Frontage(
            "targets", self.template, self.layout, labels.axes, labels.slice_sizes, labels.slice_coords.variables
        )

    def locations(self, labels: Labels, layers: Sequence[Layer], lazy: bool) -> Locations:
        """The points, with every layer but the groups."""
        chunks = self.layout.row_chunks(slices.TASK_CELLS) if lazy else None
        needed, by_dim = (
            [layer for layer in layers if layer.role != "group"],
            chunks and dict.fromkeys(labels.slice_sizes, "auto") | chunks,
        )
        return self.frontage(labels).locations(needed, self.layout.points(chunks), by_dim)

    def mask(self, where: Any, labels: Labels) -> np.ndarray:
        """A boolean array on the template's cells, and perhaps on the slices, as ``(1 or s, m)``."""
        if not isinstance(where, xr.DataArray) and np.shape(where) == tuple(self.layout.sizes.values()):
            where = xr.DataArray(where, dims=list(self.layout.sizes))
        same = self.frontage(labels).same_cells(where) if isinstance(where, xr.DataArray) else None
        if same is None or same.dtype.kind != "b":
            raise InputError(
                f"where must be a boolean DataArray on the cells of like, {dict(self.layout.sizes)}, with the same "
                f"coordinates; received shape {np.shape(where)}. Compare it (mask == 1), or reindex it."
            )
        return self.frontage(labels).flattened(same, None)

    def warn_if_far(self, extent: np.ndarray, labels: Labels, geometry: str) -> None:
        """Targets that all lie many times the data's size from it are usually in other units, or another system."""
        if (
            geometry == "sphere"
            or any(v.chunks for v in self.layout.variables.values())
            or (sample := self.sample()) is None
        ):
            return
        gaps = np.maximum(extent[:, 0] - sample.max(axis=0), sample.min(axis=0) - extent[:, 1])
        for axis, gap, (low, high), column in zip(labels.axes, gaps, extent, sample.T, strict=True):
            if gap > _FAR * (high - low) > 0 and not axis.calendar:
                warn(
                    f"Every target is far from the data: {axis.name!r} is near {np.median(column):.6g} there, and from "
                    f"{low:.6g} to {high:.6g} in the data. Check the units and the reference systems (--crs) of both."
                )
                return

    def sample(self) -> np.ndarray | None:
        """Some of the points, spread over all of them."""
        return sample_rows(self.layout.thinned(slices.TASK_CELLS).points())


def _in_model_order(table: Any, axes: Sequence[Axis]) -> Any:
    """A table's columns by their names, if they have the model's."""
    with contextlib.suppress(InputError):
        names = {str(name): name for name in table.columns}
        found = naming.match_coordinates([(axis.name, axis.role) for axis in axes], {name: {} for name in names})
        return table[[names[name] for name in found]] if len(set(found)) == len(axes) else table
    return table


def plain_locations(
    x: Any, given: Mapping[str, Any], labels: Labels, layers: Sequence[Layer], geometry: str
) -> Locations:
    """Users' plain points, with the layers that are ``given`` for them by option, and the others from their grids."""
    x = _in_model_order(x, labels.axes) if hasattr(x, "columns") else x
    if not dask.is_dask_collection(x):
        x, calendars = read_points(x, "x_new")
        check_calendars(calendars, tuple(axis.calendar for axis in labels.axes), "x_new")
    else:
        x = with_known_rows([open_array(x)])[0]
        x = x.reshape(len(x), -1)
    nowhere = Frontage(
        "points", xr.Dataset(), Layout({}, {}, geometry), labels.axes, labels.slice_sizes, labels.slice_coords.variables
    )
    columns = []
    for option, values in given.items():
        own = [layer for layer in layers if layer.option == option]
        if values is None:
            columns += [nowhere.read(layer, x) for layer in own]
            continue
        if np.size(values) != len(x) * len(own) or np.shape(values)[:1] != (len(x),):
            raise InputError(f"{option} must have shape {(len(x), len(own))}; received {np.shape(values)}.")
        if hasattr(values, "columns") and {layer.name for layer in own} == set(values.columns):
            values = values[[layer.name for layer in own]]
        table = np.reshape(values if dask.is_dask_collection(values) else np.asarray(values), (len(x), -1))
        for layer, column in zip(own, table.T, strict=True):
            column = column.astype(float) if layer.classes is None else column
            columns.append(layer.numbers(xr.DataArray(column)).data[None])
    return Locations.of(x, columns)
