"""The one gate for positions: the coordinate reference system that x and y, or longitude and latitude, refer to."""

import functools
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf import naming, units
from dnsgp.errors import InputError
from dnsgp.kernels.geometry import EARTH_RADIUS_KM

LONGITUDE_LATITUDE = "OGC:CRS84"
_BACKWARDS = re.compile(r"(?!degrees$)(deg(rees?)?|°)[ _]?(west|w|south|s)", re.I)
_USUAL_DATUM = "WGS 84"
# In degrees: about ten metres.
_LEAST_SHIFT = 1e-4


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
    # The extended form, "crs: x y wgs: lat lon", names the projection first.
    named = named if named in found else str(named).partition(":")[0].strip()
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
    metres = crs.axis_info[0].unit_conversion_factor if crs.axis_info else None
    unit = {} if metres is None else {"units": "m" if metres == 1 else f"{metres!r} m"}
    return {"standard_name": "projection_x_coordinate", **unit}, {"standard_name": "projection_y_coordinate", **unit}


def _in_metres(mapping: xr.Variable, unit: Any) -> xr.Variable:
    """CF gives a false easting and northing in the ``unit`` of x and y, and pyproj takes them as metres."""
    offsets = {key: mapping.attrs[key] for key in ("false_easting", "false_northing") if mapping.attrs.get(key)}
    if not offsets or unit == "m" or not units.are_alike(unit, "m") or {"crs_wkt", "spatial_ref"} & set(mapping.attrs):
        return mapping
    scaled = {key: float(value) * units.conversion(unit, "m", "x")[0] for key, value in offsets.items()}
    crs = read_crs(xr.Variable((), 0, mapping.attrs | scaled))
    return mapping if crs is None else xr.Variable((), mapping.values, mapping.attrs | {"crs_wkt": crs.to_wkt()})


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
    if {"xc", "yc"} <= set(holder.coords) and {"x", "y"} <= set(holder.dims) - set(holder.coords):
        # How rioxarray places a rotated raster.
        marks = zip(("xc", "yc"), _axis_meanings(crs), strict=True)
        return holder.assign_coords({key: holder[key].assign_attrs(meaning).variable for key, meaning in marks})
    candidates = {str(key): coord.attrs for key, coord in holder.coords.items() if coord.ndim}
    pair = [naming.with_role(role, candidates) for role in ("x", "y")]
    if not all(pair) and crs.is_derived and crs.is_geographic:
        pair = [naming.same_names(usual, candidates) for usual in ("rlon", "rlat")]
    has_own = all(naming.with_role(role, candidates) for role in ("longitude", "latitude"))
    if len(pair[0]) == len(pair[1]) == 1 and not (has_own and crs.is_geographic and not crs.is_derived):
        holder = holder.assign_coords({name: _in_metres(holder[name].variable, holder[pair[0][0]].attrs.get("units"))})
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

    return pyproj.CRS(first).to_2d().equals(pyproj.CRS(second).to_2d(), ignore_axis_order=True)


@functools.lru_cache(maxsize=8)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(pyproj.CRS(source).to_2d(), pyproj.CRS(target).to_2d(), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"No transformation leads from the reference system {pyproj.CRS(source).name!r} to "
            f"{pyproj.CRS(target).name!r}. Give all the inputs in one system."
        ) from error


def true_areas(points: np.ndarray, crs: str, unit: str | None) -> np.ndarray:
    """Return the area on the ground of a unit square of the map, at ``points`` ``(n, 2)``, up to a factor."""
    import pyproj

    system = pyproj.CRS(crs).to_2d()
    if not system.is_projected:
        return np.ones(len(points))
    projection = pyproj.Proj(system)
    east, north = (points * unit_in_crs(crs, unit)).T
    places = projection(east, north, inverse=True)
    return np.nan_to_num(1 / np.asarray(projection.get_factors(*places).areal_scale))


def unit_in_crs(crs: str, unit: str | None) -> float:
    """CF files often give kilometres on a projection that is defined in metres, or a satellite's scan angles."""
    import pyproj

    system = pyproj.CRS(crs)
    if not system.is_projected or not unit:
        return 1.0
    if units.are_alike(unit, "m"):
        return units.conversion(unit, "m", "x")[0] / system.axis_info[0].unit_conversion_factor
    with quietly_to_cf():
        height = system.to_cf().get("perspective_point_height", 1.0)
    return height * {"rad": 1.0, "radian": 1.0, "microradian": 1e-6}.get(unit.lower().removesuffix("s"), 1 / height)


def on_own_datum(crs: Any) -> bool:
    """Whether the longitudes and latitudes of a ``crs`` lie measurably off those of WGS 84."""
    if crs is None or not crs.is_geographic or crs.is_derived or _USUAL_DATUM in crs.name:
        return False
    if abs(crs.ellipsoid.semi_major_metre / 1000 / EARTH_RADIUS_KM - 1) > 0.01:
        return True  # It is another planet's.
    # GDAL's older text has no area, but names its entry in the registry.
    area = crs.area_of_use or ((code := crs.to_epsg()) and type(crs)(code).area_of_use)
    west, south, east, north = area.bounds if area else (-179, -80, 179, 80)
    # A shift is only defined on land, so it is sought all over the area.
    places = np.meshgrid(west + np.linspace(0, (east - west) % 360, 12), np.linspace(south, north, 12))
    shifts = np.subtract(_transformer(crs.to_wkt(), LONGITUDE_LATITUDE).transform(*places), places)
    return bool(np.any(np.abs((shifts[np.isfinite(shifts)] + 180) % 360 - 180) > _LEAST_SHIFT))


def transform(
    points: np.ndarray, source: str, target: str, unit: Sequence[str | None], plane: Sequence[int] = (0, 1)
) -> np.ndarray:
    """``points`` ``(n, d)`` with the columns of their ``plane`` in another CRS; NaN where it has no such place.

    ``unit`` is that of those columns before and after.
    """
    moved = _transformer(source, target).transform(*(points[:, plane] * unit_in_crs(source, unit[0])).T)
    points, values = points.copy(), np.column_stack(moved) / unit_in_crs(target, unit[1])
    points[:, plane] = np.where(np.isfinite(values), values, np.nan)
    return points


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
