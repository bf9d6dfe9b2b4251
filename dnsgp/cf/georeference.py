"""The one gate for positions: the coordinate reference system that x and y, or longitude and latitude, refer to."""

import functools
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf import naming
from dnsgp.errors import InputError

LONGITUDE_LATITUDE = "OGC:CRS84"
_BACKWARDS = re.compile(r"(?!degrees$)(deg(rees?)?|°)[ _]?(west|w|south|s)", re.I)
_METRES = {"m": 1.0, "km": 1000.0}


def is_grid_mapping(variable: xr.DataArray | xr.Variable) -> bool:
    """Whether a variable describes a coordinate reference system."""
    return any(key in variable.attrs for key in ("grid_mapping_name", "crs_wkt", "spatial_ref"))


def is_backwards(units: Any) -> bool:
    """Whether units count westwards or southwards."""
    return _BACKWARDS.fullmatch(str(units).strip()) is not None


@contextmanager
def quietly_to_cf() -> Iterator[None]:
    """pyproj warns of what CF's own attributes cannot say, though crs_wkt keeps it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lost in conversion to CF")
        yield


def mapping_variable(crs: Any) -> xr.Variable:
    """The CF grid mapping of anything that pyproj takes for a CRS, such as ``"EPSG:32632"``."""
    import pyproj

    try:
        with quietly_to_cf():
            return xr.Variable((), np.int32(0), pyproj.CRS.from_user_input(crs).to_cf())
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"{crs!r} is no coordinate reference system. Give one such as EPSG:32632.") from error


def find_mapping(variables: Mapping[Hashable, Any], named: Any = None) -> Hashable | None:
    """The grid mapping among ``variables``: the one that is ``named``, or else the only one."""
    found = [name for name, variable in variables.items() if variable.ndim == 0 and is_grid_mapping(variable)]
    return named if named in found else found[0] if len(found) == 1 else None


def read_crs(mapping: xr.DataArray | xr.Variable) -> Any:
    """The `pyproj.CRS` of a grid mapping, or None if it is too incomplete to mean one."""
    import pyproj

    try:
        return pyproj.CRS.from_cf(dict(mapping.attrs))
    except (pyproj.exceptions.CRSError, KeyError):
        return None


def _axis_meanings(crs: Any) -> tuple[dict[str, str], dict[str, str]]:
    if crs.is_geographic and crs.is_derived:
        return {"standard_name": "grid_longitude"}, {"standard_name": "grid_latitude"}
    if crs.is_geographic:
        return {"standard_name": "longitude", "units": "degrees_east"}, {
            "standard_name": "latitude",
            "units": "degrees_north",
        }
    return {"standard_name": "projection_x_coordinate"}, {"standard_name": "projection_y_coordinate"}


def referenced(holder: Any) -> Any:
    """A DataArray or Dataset with at most one grid mapping, as a coordinate, and x and y named for what they are."""
    arrays = [holder] if isinstance(holder, xr.DataArray) else list(holder.data_vars.values())
    named = next(filter(None, (a.encoding.get("grid_mapping", a.attrs.get("grid_mapping")) for a in arrays)), None)
    variables = holder.coords if isinstance(holder, xr.DataArray) else holder.variables
    name = find_mapping(variables, named)
    declared = next(filter(None, (one.attrs.get("crs") for one in (holder, *arrays))), None)
    if name is None and re.match(r"(?i)\s*(epsg:|\+(proj|init)=|\w+\[)", str(declared)):
        holder = holder.assign_coords({(name := "spatial_ref"): mapping_variable(declared)})
    if name is None:
        return holder
    others = [key for key, v in variables.items() if key != name and v.ndim == 0 and is_grid_mapping(v)]
    holder = holder.drop_vars(others).assign_coords({name: holder[name].variable})
    if (crs := read_crs(holder[name])) is None:
        return holder
    candidates = {str(key): coord.attrs for key, coord in holder.coords.items() if coord.ndim}
    pair = [naming.with_role(role, candidates) for role in ("x", "y")]
    if not all(pair) and crs.is_derived and crs.is_geographic:
        pair = [naming.same_names(usual, candidates) for usual in ("rlon", "rlat")]
    has_own = all(naming.with_role(role, candidates) for role in ("longitude", "latitude"))
    if len(pair[0]) == len(pair[1]) == 1 and not (has_own and crs.is_geographic and not crs.is_derived):
        for (key,), meaning in zip(pair, _axis_meanings(crs), strict=True):
            holder = holder.assign_coords({key: holder[key].assign_attrs(meaning | holder[key].attrs).variable})
    return holder


def is_native(attrs: Mapping[Any, Any], role: str | None) -> bool:
    """Whether a horizontal coordinate belongs to a projection or a rotated pole, and is no true longitude."""
    return role not in ("longitude", "latitude") or str(attrs.get("standard_name")).startswith(("grid_", "projection_"))


def same_system(first: str, second: str) -> bool:
    """Whether two reference systems give every place the same x and y."""
    if first == second:
        return True
    import pyproj

    return pyproj.CRS(first).equals(pyproj.CRS(second), ignore_axis_order=True)


@functools.lru_cache(maxsize=8)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def unit_in_crs(crs: str, units: str | None) -> float:
    """CF files often give kilometres on a projection that is defined in metres."""
    import pyproj

    system = pyproj.CRS(crs)
    return (
        _METRES[units] / system.axis_info[0].unit_conversion_factor if system.is_projected and units in _METRES else 1
    )


def transform(points: np.ndarray, source: str, target: str, units: Sequence[str | None]) -> np.ndarray:
    """``points`` ``(n, d)`` with their first two columns in another CRS; NaN where it has no such place.

    ``units`` are those of the columns before and after.
    """
    moved = _transformer(source, target).transform(*(points[:, :2] * unit_in_crs(source, units[0])).T)
    plane = np.column_stack(moved) / unit_in_crs(target, units[1])
    return np.column_stack([np.where(np.isfinite(plane), plane, np.nan), points[:, 2:]])


def geotransform(x: xr.Variable, y: xr.Variable) -> str | None:
    """GDAL's six numbers for cells centred on ``x`` and ``y``, if those are evenly spaced axes."""
    numbers = []
    for axis in (x, y):
        steps = np.diff(axis.values) if axis.ndim == 1 and axis.dtype.kind in "iuf" else ()
        if not len(steps) or not np.allclose(steps, step := float(np.mean(steps)), rtol=1e-3, atol=0):
            return None
        numbers.append((float(axis.values[0]) - step / 2, step))
    (west, width), (north, height) = numbers
    return f"{west!r} {width!r} 0.0 {north!r} 0.0 {height!r}"
