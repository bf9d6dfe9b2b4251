"""The one gate for what accompanies the values: covariates, a background, regions and groups.

Each is resolved once, to a `Layer`. `Frontage.read` then finds it at the data and at any targets in the same way:
on the same cells, or by interpolation, in the units that it had at the data.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from dnsgp.cf import georeference, naming, units
from dnsgp.cf.aligning import aligned, in_same_system
from dnsgp.cf.decoding import decode
from dnsgp.cf.grids import as_dates
from dnsgp.cf.layout import Axis, Layout
from dnsgp.cf.rasters import Raster
from dnsgp.errors import InputError
from dnsgp.inputs.groups import number_groups
from dnsgp.kernels.coordinates import as_floats
from dnsgp.labelled.decoding import screened
from dnsgp.slices.locations import Locations

_SEASONS = ("month", "dayofyear")
_WORDS = {
    "number": "covariate",
    "class": "covariate",
    "background": "background",
    "region": "regions",
    "group": "groups",
}


class Layer(NamedTuple):
    """Without an ``array``, the data and the targets each hold it under its ``name``.

    Attributes
    ----------
    role : {"number", "class", "background", "region", "group"}
        The first two are covariates.
    units : str or None
        Those that it is converted to.
    classes : pandas.Index or None
        The labels of classes, regions or groups. The ``array`` holds their positions in it.
    """

    name: str
    array: xr.DataArray | None = None
    role: str = "number"
    units: str | None = None
    classes: Any = None

    @property
    def title(self) -> str:
        return f"The {_WORDS[self.role]} {self.name!r}"

    @property
    def option(self) -> str:
        return "covariates" if self.is_covariate else _WORDS[self.role]

    @property
    def is_covariate(self) -> bool:
        return self.role in ("number", "class")

    def numbers(self, array: xr.DataArray) -> xr.DataArray:
        """A user's ``array`` of it, as positions among the classes, or in the layer's units."""
        if self.classes is not None:
            codes = self.classes.get_indexer(pd.Index(np.asarray(array.values).ravel())).reshape(array.shape)
            return xr.DataArray(np.where(codes < 0, np.nan, codes), array.coords, array.dims)
        if array.dtype.kind not in "biuf":
            raise InputError(f"{self.title} must hold numbers, but its dtype is {array.dtype}. Convert it.")
        other = "the data" if self.role == "background" else "it, at the data,"
        factor, offset = units.conversion(array.attrs.get("units"), self.units, self.title, other)
        return array.astype(float) if (factor, offset) == (1, 0) else array.astype(float) * factor + offset


def _named(holder: Any, name: str) -> xr.DataArray | None:
    """The variable of this name in ``holder``, which may be that variable itself."""
    held = holder.coords if isinstance(holder, xr.DataArray) else holder.variables
    if found := naming.same_names(name, map(str, held)):
        return holder[found[0]]
    return holder if isinstance(holder, xr.DataArray) and naming.same_names(name, [str(holder.name)]) else None


def _resolved(given: Any, role: str, data: xr.DataArray) -> Layer:
    if isinstance(given, Layer):
        return given
    if role == "background" and np.ndim(given) == 0 and not isinstance(given, str | xr.DataArray):
        given = xr.DataArray(as_floats(given, "background"))
    elif role in ("region", "group") and not isinstance(given, str | xr.DataArray) and np.ndim(given):
        dims = data.dims[data.ndim - np.ndim(given) :]
        given = xr.DataArray(np.asarray(given), dims=dims) if len(dims) == np.ndim(given) else given
    if not isinstance(given, str | xr.DataArray):
        raise InputError(
            f"{_WORDS[role]}{'s' * (role == 'number')} must be given as names or DataArrays; received "
            f"{type(given).__name__}. Wrap plain values in a DataArray."
        )
    name = given if isinstance(given, str) else str(given.name or _WORDS[role])
    if (array := _named(data.coords.to_dataset(), given) if isinstance(given, str) else given) is None:
        raise InputError(
            f"The {_WORDS[role]} {name!r} is needed at the data, which only have {naming.listing(data.coords)}. "
            "Make it a coordinate, or give it as a DataArray (FILE:NAME)."
        )
    has_classes = "flag_values" in array.attrs or "flag_meanings" in array.attrs or array.dtype.kind in "OSUT"
    role = "class" if role == "number" and (has_classes or isinstance(array.dtype, pd.CategoricalDtype)) else role
    # A fixed field often comes with one time, or one band.
    array = array.squeeze([dim for dim, size in array.sizes.items() if size == 1 and dim not in _SEASONS], drop=True)
    if role in ("number", "background"):
        array = screened(array, name)
        layer = Layer(name, None, role, (data if role == "background" else array).attrs.get("units"))
    else:
        array = decode(array)
        layer = Layer(name, None, role, None, number_groups(np.asarray(array.values).ravel())[1])
        if role == "region" and layer.classes.dtype.kind == "f" and (layer.classes % 1 != 0).any():
            raise InputError(
                f"regions must be whole numbers or names; received {layer.classes[layer.classes % 1 != 0][0]}."
            )
    return layer if isinstance(given, str) else layer._replace(array=layer.numbers(georeference.referenced(array)))


def _listed(covariates: Any) -> list[Any]:
    if isinstance(covariates, list | tuple) and not isinstance(covariates, Layer):
        return [one for item in covariates for one in _listed(item)]
    if isinstance(covariates, xr.Dataset):
        given = georeference.referenced(covariates)
        bounds = {variable.attrs.get("bounds") for variable in given.variables.values()}
        return [array for name, array in given.data_vars.items() if array.ndim and name not in bounds]
    return [] if covariates is None else [covariates]


def given_layers(options: Mapping[str, Any]) -> list[tuple[Any, str]]:
    """What the ``options`` name, each with its role. Groups come last, as targets have none."""
    others = [(options.get(_WORDS[role]), role) for role in ("background", "region", "group")]
    return [(one, "number") for one in _listed(options.get("covariates"))] + [
        own for own in others if own[0] is not None
    ]


def read_layers(options: Mapping[str, Any], data: xr.DataArray) -> list[Layer]:
    return [_resolved(given, role, data) for given, role in given_layers(options)]


def _season_numbers(layer: Layer, seasons: xr.DataArray, dates: xr.DataArray) -> xr.DataArray:
    """The position among a climatology's ``seasons`` of each of the ``dates``."""
    wanted, held = getattr(dates.dt, str(seasons.name)), seasons.values + (seasons.name not in seasons.coords)
    if seasons.name == "dayofyear" and 366 not in held:
        wanted = wanted.clip(max=365)
    found = pd.Index(held).get_indexer(wanted.values.ravel()).reshape(wanted.shape)
    if len(lacking := np.unique(wanted.values[(found < 0) & wanted.notnull().values])):
        raise InputError(
            f"{layer.title} lacks the {seasons.name} {', '.join(f'{one:g}' for one in lacking[:12])}, which the data "
            "or the targets have. Give a climatology of the whole year, or select the times that it covers."
        )
    return xr.DataArray(found, dims=wanted.dims)


def _interpolated(points: np.ndarray, raster: Raster, maps: Any, nearest: bool) -> np.ndarray:
    """``(len(maps), n)``; or ``(1, n)`` if ``maps`` is a function that gives each point's."""
    return np.array([raster(points, one, nearest) for one in ([maps(points)] if callable(maps) else maps)])


def _maps_of_points(points: np.ndarray, layer: Layer, seasons: xr.DataArray, column: int, calendar: str) -> np.ndarray:
    days, which = np.unique(np.floor(points[:, column]), return_inverse=True)
    maps, known = np.zeros(len(days), dtype=int), np.isfinite(days)
    if known.any():
        maps[known] = _season_numbers(layer, seasons, xr.DataArray(as_dates(days[known], calendar))).values
    return maps[which]


@dataclasses.dataclass(frozen=True)
class Frontage:
    """The cells at which layers are read: the data's, or those of some targets.

    Attributes
    ----------
    holder : DataArray or Dataset
        Of the cells of the ``layout``.
    axes, slice_sizes, slice_coords
        Of the model.
    """

    whose: str
    holder: Any
    layout: Layout
    axes: Sequence[Axis]
    slice_sizes: Mapping[Hashable, int]
    slice_coords: Mapping[Hashable, Any]

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {**self.slice_sizes, **self.layout.sizes}

    @functools.cached_property
    def _coords(self) -> dict[Hashable, xr.Variable]:
        own = {n: c.variable for n, c in self.holder.coords.items() if set(c.dims) <= set(self.layout.sizes)}
        of_slices = {name: xr.as_variable(coord) for name, coord in self.slice_coords.items()}
        return (
            {n: v for n, v in of_slices.items() if not georeference.is_grid_mapping(v)}
            | own
            | {n: v for n, v in of_slices.items() if v.ndim}
        )

    def same_cells(self, array: xr.DataArray, free: Sequence[Hashable] = ()) -> xr.DataArray | None:
        return aligned(array, self._coords, self.sizes, free) if in_same_system(array, self._coords) else None

    def flattened(self, array: xr.DataArray, chunks: Any) -> Any:
        """An array on the `same_cells` as ``(1 or s, n)``; a Dask array if ``chunks`` are given."""
        sizes = self.sizes if set(array.dims) & set(self.slice_sizes) else self.layout.sizes
        variable = array.variable.to_base_variable()
        if chunks is None:
            return self.layout.flatten(variable.compute().set_dims(sizes))
        variable = variable.chunk({dim: chunks[dim] for dim in variable.dims}).set_dims(sizes)
        return self.layout.flatten(variable.chunk({dim: chunks[dim] for dim in sizes}))

    def _dates(self, layer: Layer) -> xr.DataArray:
        """The dates of the cells or of the slices, for a climatology."""
        axes = [name for name, axis in zip(self.layout.variables, self.axes, strict=False) if axis.calendar]
        dated = [v for v in self.slice_coords.values() if v.dtype.kind == "M" or hasattr(v.values.flat[0], "calendar")]
        if not (found := [self.layout.variables[name] for name in axes] or sorted(dated, key=lambda v: -v.ndim)):
            raise InputError(
                f"{layer.title} is a climatology, but the data has no dates. Give it a time coordinate of dates."
            )
        return xr.DataArray(xr.as_variable(found[0]).to_base_variable())

    def _on_grid(self, layer: Layer, array: xr.DataArray, seasons: list[Hashable], points: Any) -> Any:
        """The layer interpolated at the points, or None if it is no grid."""
        own = [dim for dim in array.dims if dim in self.slice_sizes]
        selected = aligned(array, self._coords, self.slice_sizes, [dim for dim in array.dims if dim not in own])
        if selected is None:
            raise InputError(
                f"{layer.title} lacks some of the data's {naming.listing(own)}. Give it for every one, or reindex it."
            )
        if (raster := Raster.of(selected, own + seasons, self.axes, self.slice_coords)) is None:
            return None
        shape, maps = [selected.sizes[dim] for dim in own + seasons], cast(Any, [0])
        dated = [(column, axis.calendar) for column, axis in enumerate(self.axes) if axis.calendar]
        if seasons and dated and not own:
            fixed = {"layer": layer._replace(array=None), "seasons": array[seasons[0]]}
            maps = functools.partial(_maps_of_points, **fixed, column=dated[0][0], calendar=dated[0][1])  # type: ignore[arg-type]
        elif shape:
            index = xr.DataArray(np.arange(math.prod(shape)).reshape(shape), dims=own + seasons)
            index = index.isel({dim: _season_numbers(layer, array[dim], self._dates(layer)) for dim in seasons})
            maps = index.variable.set_dims(self.slice_sizes).values.ravel()
        distinct, which = (maps, slice(None)) if callable(maps) else np.unique(maps, return_inverse=True)
        read = functools.partial(_interpolated, raster=raster, maps=distinct, nearest=layer.classes is not None)
        if not dask.is_dask_collection(points):
            return read(points)[which]
        count = {"s": 1 if callable(maps) else len(distinct)}
        return dask.array.blockwise(read, "sn", points, "nd", new_axes=count, concatenate=True, meta=np.empty((0, 0)))[
            which
        ]

    def _at_cells(self, layer: Layer, array: xr.DataArray, points: Any, chunks: Any) -> Any:
        seasons: list[Any] = [dim for dim in array.dims if dim in _SEASONS and dim not in self.sizes][:1]
        # Targets can match an array on the data's stations by their number alone, so there it needs coordinates.
        is_placed = (
            self.whose == "data" or layer.array is None or set(array.coords) or not set(array.dims) - set(seasons)
        )
        if self.layout.sizes and is_placed and (same := self.same_cells(array, seasons)) is not None:
            for dim in seasons:
                same = (same if chunks is None else same.chunk()).isel(
                    {dim: _season_numbers(layer, array[dim], self._dates(layer))}
                )
            return self.flattened(same, chunks)
        return self._on_grid(layer, array, seasons, points)

    def read(self, layer: Layer, points: Any, chunks: Any = None) -> Any:
        """The layer ``(1 or s, n)`` at the ``points`` of the layout; NaN where it is unknown."""
        values = None if layer.array is None else self._at_cells(layer, layer.array, points, chunks)
        if values is None and (self.whose != "data" or layer.array is None):
            if (own := _named(self.holder, layer.name)) is None:
                held = self.holder.coords if isinstance(self.holder, xr.DataArray) else self.holder.variables
                raise InputError(
                    f"{layer.title} is needed at the {self.whose}, which only have {naming.listing(held)}. Give "
                    f"targets (like, --like) that hold {layer.name!r}, or give it as a grid (FILE:NAME)."
                )
            own = decode(own) if layer.classes is not None or self.whose == "data" else screened(own, layer.name)
            own = own.squeeze([dim for dim in own.dims if dim not in self.sizes and own.sizes[dim] == 1], drop=True)
            values = self._at_cells(layer._replace(array=None), layer.numbers(own), points, chunks)
        if values is None:
            raise InputError(
                f"{layer.title} does not align with the {self.whose}. It must lie on their cells "
                f"({naming.listing(self.sizes)}), with the same labels, or on a rectilinear grid in their coordinates. "
                "If it changes along another dimension, select from that, or add time to coords (--coords)."
            )
        return values

    def locations(self, layers: Sequence[Layer], points: Any, chunks: Any = None) -> Locations:
        """With ``chunks``, by dimension, the layers are lazy."""
        columns = [self.read(layer, points, chunks) for layer in layers]
        return Locations.of(points, columns if chunks is None else list(map(dask.array.asarray, columns)))
