"""Recognising the same cells in another array, whatever their order, names, units and rounding."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf import georeference, naming, units
from dnsgp.cf.layout import Axis
from dnsgp.kernels.geometry import EARTH_RADIUS_KM, embed

# Coordinates match if they differ by less than this share of a step, or by the rounding of single precision.
_STEP_SHARE, _SINGLE = 1e-3, 1.2e-7


def _comparable(name: Hashable, own: xr.Variable, wanted: xr.Variable) -> tuple[np.ndarray, np.ndarray]:
    """Two numeric coordinates in the units of the second; longitudes within the same turn."""
    values, others = own.values.astype(float), wanted.values.astype(float)
    given, needed = own.attrs.get("units"), wanted.attrs.get("units")
    if units.are_alike(given, needed):
        values = values * units.conversion(given, needed, repr(name))[0]
    if naming.upward_sign(str(name), own.attrs) * naming.upward_sign(str(name), wanted.attrs) < 0:
        values = -values
    if naming.role(str(name), wanted.attrs) == "longitude":
        start = np.nanmin(others) - 1e-3
        values, others = (values - start) % 360 + start, (others - start) % 360 + start
    return values, others


def _positions(name: Hashable, own: xr.Variable, wanted: xr.Variable) -> Any:
    """Where each of the ``wanted`` labels is among an array's ``own``; None unless all are."""
    if own.dtype.kind not in "iuf" or wanted.dtype.kind not in "iuf":
        labels = own.to_index()
        if labels.equals(wanted.to_index()):
            return slice(None)
        return found if labels.is_unique and (found := labels.get_indexer(wanted.to_index())).min() >= 0 else None
    values, others = _comparable(name, own, wanted)
    order = np.argsort(values, kind="stable")
    slack = _SINGLE * np.abs(np.where(np.isfinite(others), others, 0)).max(initial=0)
    if naming.role(str(name), wanted.attrs) == "longitude":
        # Either may have been rounded on another turn, as −159.975 is when it is stored as 200.025.
        slack = _SINGLE * 360
    if len(steps := np.diff(np.unique(values[np.isfinite(values)]))):
        slack = min(max(_STEP_SHARE * steps.min(), slack), 0.3 * steps.min())
    if values.shape == others.shape and np.allclose(values, others, rtol=0, atol=slack, equal_nan=True):
        return slice(None)
    found = order[np.searchsorted((values[order][1:] + values[order][:-1]) / 2, others)]
    return found if (np.abs(values[found] - others) <= slack).all() else None


def _agree(name: Hashable, own: xr.Variable, wanted: xr.Variable) -> bool:
    if set(own.dims) != set(wanted.dims):
        return False
    own = own.transpose(*wanted.dims)
    if own.dtype.kind == "f" and not (own.chunks or wanted.chunks):
        values, others = _comparable(name, own, wanted)
        size = 360 if naming.role(str(name), wanted.attrs) == "longitude" else np.nanmax(np.abs(others))
        return np.allclose(values, others, rtol=_SINGLE, atol=_SINGLE * size, equal_nan=True)
    return own.equals(wanted)


def _counterpart(
    array: xr.DataArray, dim: Hashable, coords: Mapping[Hashable, Any], sizes: Mapping[Hashable, int]
) -> Any:
    if dim in sizes or dim not in array.coords:
        return dim if dim in sizes else None
    role, indexed = naming.role(str(dim), array[dim].attrs), {str(d): coords[d].attrs for d in sizes if d in coords}
    found = naming.same_names(str(dim), indexed) or (naming.with_role(role, indexed) if role else [])
    return found[0] if len(found) == 1 and found[0] not in array.dims else None


def aligned(
    array: xr.DataArray, coords: Mapping[Hashable, Any], sizes: Mapping[Hashable, int], free: Collection[Hashable] = ()
) -> xr.DataArray | None:
    """``array`` on the cells that have these ``coords`` and ``sizes``, or None if it does not hold them all.

    Its ``free`` dimensions are left as they are.
    """
    for dim in [dim for dim in array.dims if dim not in free]:
        if (own := _counterpart(array, dim, coords, sizes)) is None:
            return None
        if dim in array.coords and own in coords and coords[own].dims == (own,):
            if (positions := _positions(own, array[dim].variable, xr.as_variable(coords[own]))) is None:
                return None
            array = array.isel({dim: positions}).assign_coords({dim: (dim, coords[own].data, coords[own].attrs)})
        elif array.sizes[dim] != sizes[own]:
            return None
        array = array if own == dim else array.rename({dim: own})
    shared = [
        n
        for n, c in array.coords.items()
        if c.ndim and n in coords and n not in array.dims and not set(c.dims) & set(free)
    ]
    return array if all(_agree(name, array[name].variable, xr.as_variable(coords[name])) for name in shared) else None


def in_same_system(array: xr.DataArray, coords: Mapping[Hashable, Any]) -> bool:
    """False if both say which reference system their cells are in, and those differ."""
    names = [georeference.find_mapping(own) for own in (array.coords, coords)]
    if None in names:
        return True
    first, second = georeference.read_crs(array[names[0]]), georeference.read_crs(coords[names[1]])
    return first is None or second is None or georeference.same_system(first.to_wkt(), second.to_wkt())


def matching_rows(points: np.ndarray, among: np.ndarray, axes: Sequence[Axis], geometry: str) -> np.ndarray:
    """Return the row of ``among`` that each of the ``points`` repeats but for rounding, or −1 if it repeats none."""
    from scipy.spatial import KDTree

    matches = np.full(len(points), -1)
    asked = np.flatnonzero(np.isfinite(points).all(axis=1))
    if not len(asked):
        return matches
    wanted = embed(points[asked], geometry)
    slack = np.maximum(4 * _SINGLE * np.abs(wanted).max(axis=0), 1e-300)
    for from_end, axis in enumerate(reversed(axes), 1):
        if axis.calendar:
            slack[-from_end] = 1e-8  # Dates are never stored in single precision. This is a millisecond.
    if geometry == "sphere":
        slack[:3] = 2 * np.pi * _SINGLE * EARTH_RADIUS_KM
    held = embed(among, geometry)
    # Only the rows in the points' own box need a tree: of a long record, those of the same times.
    rows = np.flatnonzero(((held >= wanted.min(axis=0) - slack) & (held <= wanted.max(axis=0) + slack)).all(axis=1))
    distance, nearest = KDTree(held[rows] / slack).query(wanted / slack, p=np.inf, distance_upper_bound=1)
    matches[asked[np.isfinite(distance)]] = rows[nearest[np.isfinite(distance)]]
    return matches
