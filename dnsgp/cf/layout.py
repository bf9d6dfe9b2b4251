"""Where the cells of a labelled array are: regular, curvilinear, unstructured or at stations."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf import edges, georeference, naming, times, zones
from dnsgp.errors import InputError, warn
from dnsgp.kernels.coordinates import read_points

# What xarray's chunk method takes for each dimension.
Chunks = Mapping[Hashable, Any]

_POSSIBLE_LONGITUDES = (-360, 720)
_AXIS_ATTRS = ("standard_name", "long_name", "units", "positive")


@dataclass(frozen=True)
class Axis:
    """One coordinate of a model, as much of it as a saved model needs to find it in other files.

    Attributes
    ----------
    is_julian : bool
        Whether its dates came in CF's standard calendar, which before 1582 is Julian and so unlike datetime64.
    is_valid_time : bool
        Whether its dates say when the values hold, so that a forecast's ``valid_time`` matches it.
    """

    name: str
    role: str | None
    calendar: str | None
    attrs: dict[str, str]
    is_julian: bool = False
    is_valid_time: bool = False

    @property
    def kind(self) -> str:
        """What it is: "east", "north", "time", "vertical" or "plain"."""
        return naming.kind_of_role(self.role, self.name, self.attrs)

    @property
    def label_calendar(self) -> str:
        """The calendar in which to write new dates. To cftime, "gregorian" is CF's standard one."""
        return "gregorian" if self.is_julian else str(self.calendar)


def _is_julian(variable: xr.Variable) -> bool:
    if variable.dtype != object:
        return False
    first = variable[(0,) * variable.ndim].values.item()
    return getattr(first, "calendar", None) in ("standard", "gregorian")


def _as_numbers(values: np.ndarray, name: str, scale: float) -> np.ndarray:
    numbers = read_points(np.ravel(values), f"The coordinate {name!r}")[0].reshape(values.shape)
    if scale < 0 and (numbers < 0).any() and not (numbers > 0).any():
        raise InputError(
            f"The coordinate {name!r} counts degrees west or south, but all its values are negative, so its sign is "
            "unclear. If they are in the west or the south, set its units to degrees_east or degrees_north."
        )
    return numbers * scale


def _without_repeats(holder: xr.DataArray | xr.Dataset, variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Positions that are merely repeated along a dimension, as WRF's are for each time, do not span it."""
    for dim in dict.fromkeys(dim for variable in variables.values() for dim in variable.dims):
        along = {name: variable for name, variable in variables.items() if dim in variable.dims}
        if any(variable.ndim == 1 or variable.dtype.kind not in "iuf" for variable in along.values()):
            continue
        is_time = naming.role(str(dim).removesuffix("s"), holder[dim].attrs) == "time" or holder[dim].dtype.kind == "M"
        # A curvilinear grid may be one cell wide, and its lazy positions are not worth reading.
        if not is_time and all(v.ndim == 2 and (v.chunks or v.sizes[dim] == 1) for v in along.values()):
            continue
        first = {name: variable.isel({dim: 0}) for name, variable in along.items()}
        if not any(bool((abs(v.isel({dim: -1}) - first[name]) > 0).any()) for name, v in along.items()):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "All-NaN")
                highest = {name: variable.max([dim], keep_attrs=True) for name, variable in along.items()}
                if not any(bool((highest[name] > v.min([dim])).any()) for name, v in along.items()):
                    variables = variables | highest
                    continue
    return variables


def with_fixed_positions(array: xr.DataArray) -> xr.DataArray:
    """Return an array whose positions span no dimension along which they are merely repeated."""
    coords = array.coords.variables
    names = [str(name) for name in coords if naming.kind(str(name), coords[name].attrs) in ("east", "north")]
    positions = {name: coords[name].to_base_variable() for name in names if coords[name].ndim > 1}
    return array.assign_coords(_without_repeats(array, positions)) if positions else array


def _possible_positions(points: np.ndarray) -> np.ndarray:
    """Points on the sphere, with NaN for the few whose longitude or latitude is impossible."""
    longitude, latitude = points[:, 0], points[:, 1]
    least, most = _POSSIBLE_LONGITUDES
    wrong = (abs(latitude) > 90 + 1e-5) | (longitude < least) | (longitude > most)
    if not wrong.any():
        return points
    example = f"longitude {longitude[wrong][0]:g}, latitude {latitude[wrong][0]:g}"
    # A code for "unknown" repeats; columns in the wrong order or units do not.
    if len(np.unique(latitude[wrong])) > max(2, 0.02 * len(points)) or wrong.all():
        raise InputError(
            f"{wrong.sum():,} of {len(points):,} positions are not on the Earth, such as {example}. Check "
            "that longitude and latitude are not swapped, or choose geometry 'euclidean' if they are "
            "not degrees."
        )
    warn(f"{wrong.sum():,} impossible position(s), such as {example}, count as missing.")
    return np.where(wrong[:, None], np.nan, points)


@dataclass(frozen=True)
class Layout:
    """Coordinates, and the dimensions that they span.

    Attributes
    ----------
    variables : dict
        The coordinates by name, in the order of the model's axes.
    sizes : dict
        The dimensions, in the order in which the cells are flattened.
    to_model, from_model : callable, optional
        Take a template's points into the reference system and the units of a model, and back.
    """

    variables: dict[str, xr.Variable]
    sizes: dict[Hashable, int]
    geometry: str
    to_model: Callable[[np.ndarray], np.ndarray] | None = None
    from_model: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def of(
        cls, holder: xr.DataArray | xr.Dataset, names: Sequence[str], geometry: str, undated: Collection[str] = ()
    ) -> "Layout":
        """Return the layout of the named coordinates, with dimensions in their holder's order.

        Numbers such as 20210131 become dates, except in the ``undated`` coordinates.
        """
        variables = {name: holder[name].variable.to_base_variable() for name in names}
        variables |= {
            name: times.with_dates(name, variables[name], is_axis=True) for name in names if name not in undated
        }
        variables = _without_repeats(holder, variables)
        spanned = {dim: size for v in reversed(variables.values()) for dim, size in v.sizes.items()}
        arrays = [holder] if isinstance(holder, xr.DataArray) else holder.data_vars.values()
        order = next((array.dims for array in arrays if set(spanned) <= set(array.dims)), spanned)
        return cls(variables, {dim: spanned[dim] for dim in order if dim in spanned}, geometry)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.sizes.values())

    def only(self, names: Sequence[str], geometry: str) -> "Layout":
        """Return the layout of some of the coordinates, in their own units and reference system."""
        variables = {name: self.variables[name] for name in names}
        spanned = {dim for variable in variables.values() for dim in variable.dims}
        return Layout(variables, {dim: size for dim, size in self.sizes.items() if dim in spanned}, geometry)

    def as_given(self) -> "Layout":
        """Return the layout in its own units and reference system, and not in those of a model."""
        if self.to_model is None:
            return self
        given = self.only(list(self.variables), "euclidean")
        is_geographic = [axis.role for axis in given.axes()[:2]] == ["longitude", "latitude"]
        return dataclasses.replace(given, geometry="sphere") if is_geographic else given

    def axes(self) -> list[Axis]:
        """Return a description of each coordinate."""
        axes = []
        roles = naming.roles_together({name: variable.attrs for name, variable in self.variables.items()})
        for index, (name, variable) in enumerate(self.variables.items()):
            calendar = times.calendar_of(variable)
            role = "time" if calendar or variable.dtype.kind == "m" else roles[index]
            attrs = {k: str(v) for k, v in variable.attrs.items() if k in _AXIS_ATTRS}
            if variable.dtype.kind == "m":
                attrs["units"] = "days"
            if georeference.is_backwards(attrs.get("units")):
                attrs = {
                    "standard_name": str(role),
                    "units": "degrees_east" if role == "longitude" else "degrees_north",
                }
            if self.geometry == "sphere" and index < 2:
                role, unit = (("longitude", "degrees_east"), ("latitude", "degrees_north"))[index]
                rotated = attrs.get("standard_name", "").startswith("grid_")
                attrs = attrs | {"units": "degrees"} if rotated else {"standard_name": role, "units": unit}
            if calendar:
                attrs.pop("units", None)
            axes.append(Axis(name, role, calendar, attrs, _is_julian(variable)))
        return axes

    def _scale(self, name: str) -> float:
        """Return the factor that takes a coordinate to degrees east or north, or 1 if it is no angle."""
        unit = self.variables[name].attrs.get("units")
        is_angle = self.geometry == "sphere" and name in list(self.variables)[:2]
        scale = 180 / np.pi if is_angle and str(unit).lower() in ("radian", "radians", "rad") else 1.0
        return -scale if georeference.is_backwards(unit) else scale

    def numbers(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return ``values`` of one coordinate as floats: days for dates, and on the sphere degrees east or north."""
        return _as_numbers(values, name, self._scale(name))

    def points(self, chunks: Chunks | None = None) -> Any:
        """The cells as rows ``(n, d)``, with days for dates. A Dask array if ``chunks`` is given."""
        columns = []
        for name, variable in self.variables.items():
            scale = self._scale(name)
            variable = zones.split_off(variable)[0]
            if chunks is None:
                numbers = _as_numbers(variable.values, name, scale)
            else:
                lazy = variable.chunk({dim: chunks[dim] for dim in variable.dims}).data
                numbers = lazy.map_blocks(_as_numbers, name, scale, meta=np.empty((0,) * lazy.ndim))
            column = xr.Variable(variable.dims, numbers).set_dims(self.sizes)
            columns.append((column if chunks is None else column.chunk(chunks)).data.reshape(-1))
        points = np.stack(columns, axis=1)
        if chunks is not None:
            points = points.rechunk({1: -1})  # type: ignore[attr-defined]
        for step in filter(None, (self.to_model, _possible_positions if self.geometry == "sphere" else None)):
            points = step(points) if chunks is None else points.map_blocks(step, meta=np.empty((0, 0)))  # type: ignore[attr-defined]
        return points

    def thinned(self, cells: int) -> "Layout":
        """At most about ``cells`` of the cells, evenly spread."""
        count = int(cells ** (1 / max(len(self.sizes), 1)))
        strides = {dim: slice(None, None, -(-size // count)) for dim, size in self.sizes.items()}
        variables = {name: variable.isel(strides, missing_dims="ignore") for name, variable in self.variables.items()}
        sizes = {dim: len(range(size)[strides[dim]]) for dim, size in self.sizes.items()}
        return dataclasses.replace(self, variables=variables, sizes=sizes)

    def row_chunks(self, cells: int) -> dict[Hashable, int]:
        """Chunks of about ``cells`` cells, each of which stays one piece when the cells are flattened."""
        chunks = {}
        for dim in reversed(self.sizes):
            chunks[dim] = max(min(cells, self.sizes[dim]), 1)
            cells //= max(self.sizes[dim], 1)
        return chunks

    def flatten(self, variable: xr.Variable, chunks: Chunks | None = None) -> Any:
        """A variable as ``(slices, cells)``."""
        variable = variable.transpose(..., *self.sizes)
        if variable.chunks and chunks is not None:
            variable = variable.chunk(chunks)
        return variable.data.reshape(variable.size // self.size, self.size)


def find_candidates(holder: xr.DataArray | xr.Dataset) -> naming.Candidates:
    """Return the attributes of each variable or dimension that could be a coordinate."""
    variables = holder.variables if isinstance(holder, xr.Dataset) else holder.coords
    bounds = {v.encoding.get("bounds", v.attrs.get("bounds")) for v in variables.values()}
    found = {str(name): v.attrs for name, v in variables.items() if name not in bounds and not edges.is_edge(v)}
    return found | {str(dim): {} for dim in holder.dims if dim not in found}


def _find_coordinates(data: xr.DataArray) -> list[str]:
    candidates = {name: attrs for name, attrs in find_candidates(data).items() if data[name].ndim}
    found = naming.find_coordinates(candidates)
    if found and naming.role(found[0], candidates[found[0]]) == "x":
        found += [z for z in naming.with_role("z", candidates) if data[z].dims == data[found[0]].dims][:1]
    if not found:
        spanning = [dim for dim in data.dims if data.sizes[dim] > 1]
        numeric = [name for name in candidates if name in data.coords and data[name].dtype.kind in "iufMmO"]
        along = [name for name in numeric if list(data[name].dims) == spanning]
        found = [name for name in along if name in spanning] or along
        found = found if len(spanning) == len(found) == 1 else []
    if not found:
        raise InputError(
            f"The coordinates of {data.name or 'the array'!r} cannot be told from {naming.listing(candidates)}. "
            "Name one to three of them with coords (--coords)."
        )
    return found


def _refuse_pooled_times(data: xr.DataArray, names: list[str]) -> None:
    """Refuse to take as one field what was seen at several times, when the user has not said to."""
    layout = Layout.of(data, names, "euclidean")
    coords = {name: coord.variable for name, coord in data.coords.items() if set(coord.dims) & set(layout.sizes)}
    moving = [dim for dim in layout.sizes if naming.role(str(dim).removesuffix("s"), data[dim].attrs) == "time"]
    time = times.find_time(coords)
    if len(names) < 2 or time in names:
        return
    if moving and len(layout.sizes) > 1:
        found = f"The positions change along {str(moving[0])!r}"
        time = moving[0]
    elif time is not None and len(layout.sizes) == 1 and not any(v.chunks for v in layout.variables.values()):
        places = layout.points()
        days = times.days_of(times.with_dates(time, coords[time])).values
        if days.shape != (len(places),):
            return
        visits = len(np.unique(np.column_stack([places, days]), axis=0))
        if len(np.unique(places, axis=0)) > 0.9 * visits:
            return
        found = f"The same positions recur at several values of {str(time)!r}"
    else:
        return
    raise InputError(
        f"{found}, so the data holds several fields. Name the time too, with coords={[*names, str(time)]} (--coords), "
        f"or pool all the times as one field with coords={names}."
    )


def choose_coordinates(data: xr.DataArray, coords: str | Sequence[str] | None) -> list[str]:
    """Return the names of the coordinates of observations: those of ``coords`` in its order, or else the usual ones."""
    if coords is None:
        names = _find_coordinates(data)
        _refuse_pooled_times(data, names)
    else:
        given = [coords] if isinstance(coords, str) else list(coords)
        names = [naming.find_name(str(name), find_candidates(data), "coordinate") for name in given]
        if not 1 <= len(set(names)) == len(names) <= 3:
            raise InputError(f"coords must name one to three different coordinates; received {given}.")
    if not any(data[name].ndim for name in names):
        raise InputError(f"The coordinates {names} are single values. Name ones that vary with coords (--coords).")
    return names


def horizontal(axes: Sequence[Axis]) -> list[int]:
    """The positions of x and y, or of longitude and latitude, among two or more ``axes``."""
    kinds = [axis.kind for axis in axes]
    return [kinds.index("east"), kinds.index("north")] if kinds.count("east") == kinds.count("north") == 1 else [0, 1]


def reference_system(axes: Sequence[Axis], variables: Mapping[Hashable, Any]) -> str | None:
    """The CRS of the `horizontal` ones among ``axes``, if it is known."""
    if len(axes) < 2:
        return None
    first, mapping = axes[horizontal(axes)[0]], georeference.find_mapping(variables)
    crs = None if mapping is None else georeference.read_crs(variables[mapping])
    if not georeference.is_native(first.attrs, first.role) and not georeference.on_own_datum(crs):
        return georeference.LONGITUDE_LATITUDE
    return crs and crs.to_wkt()
