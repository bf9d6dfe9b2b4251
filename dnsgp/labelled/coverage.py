"""Which cells lie near an observation."""

from typing import Any

import dask
import dask.array
import numpy as np

from dnsgp.cf.grids import read_step
from dnsgp.errors import InputError
from dnsgp.kernels.geometry import EARTH_RADIUS_KM, embed
from dnsgp.labelled.labels import Labels

# The observations of a slice too large for one task are thinned to a lattice with this many steps in the limit.
_STEPS = 50


def read_limits(max_distance: object, labels: Labels) -> np.ndarray:
    """The limit along each embedded axis. One number spans the axes that share a unit, and leaves the others free."""
    axes = labels.axes
    geometry = labels.geometry
    max_distance = labels.in_model_order(max_distance)
    given = list(max_distance) if isinstance(max_distance, list | tuple | np.ndarray) else [max_distance]
    if len(given) not in (1, len(axes)):
        names = [axis.name for axis in axes]
        raise InputError(f"max_distance must be one value, or one for each of {names}; received {max_distance!r}.")
    spanned = [
        len(given) == len(axes) or not (axis.calendar or (geometry == "sphere" and axis.kind not in ("east", "north")))
        for axis in axes
    ]
    limits = [
        read_step(value, axis, "max_distance") if used and value != np.inf else np.inf
        for value, axis, used in zip(given * len(axes), axes, spanned, strict=False)
    ]
    if geometry != "sphere":
        return np.array(limits)
    if limits[0] != limits[1]:
        raise InputError(f"On the sphere, max_distance is in km, and the same east and north; received {given}.")
    chord = 2 * EARTH_RADIUS_KM * np.sin(min(limits[0] / EARTH_RADIUS_KM, np.pi) / 2)
    return np.array([chord] * 3 + limits[2:])


def _observed_places(points: np.ndarray, values: np.ndarray, limits: np.ndarray, geometry: str) -> np.ndarray:
    return embed(points[np.isfinite(values) & np.isfinite(points).all(axis=1)], geometry) / limits


def _thinned_places(points: np.ndarray, values: np.ndarray, limits: np.ndarray, geometry: str) -> np.ndarray:
    return np.unique(np.rint(_STEPS * _observed_places(points, values, limits, geometry)), axis=0) / _STEPS


def _near(targets: np.ndarray, places: np.ndarray, limits: np.ndarray, geometry: str) -> np.ndarray:
    from scipy import spatial

    near = np.isfinite(targets).all(axis=1)
    wanted = embed(targets[near], geometry) / limits
    near[near] = np.isfinite(spatial.KDTree(places).query(wanted, distance_upper_bound=1 + 1e-9)[0])
    return near


def _near_each(values: np.ndarray, points: np.ndarray, targets: np.ndarray, **metric: Any) -> np.ndarray:
    return np.array([_near(targets, _observed_places(points, row, **metric), **metric) for row in values])


def near_observations(points: Any, values: Any, targets: Any, limits: np.ndarray, geometry: str, large: bool) -> Any:
    """For each slice of ``values`` ``(s, n)``, which targets ``(s, m)`` lie within the ``limits`` of an observation."""
    metric: dict[str, Any] = {"limits": limits, "geometry": geometry}
    if not any(map(dask.is_dask_collection, (points, values, targets))):
        return _near_each(values, points, targets, **metric)
    points, values, targets = map(dask.array.asarray, (points, values, targets))
    if not large:
        arrays = values.rechunk({1: -1}), "sn", points.rechunk(-1), "nd", targets, "me"
        return dask.array.blockwise(_near_each, "sm", *arrays, concatenate=True, meta=np.empty((0, 0), bool), **metric)
    rows = []
    for row in values:
        blocks = zip(points.to_delayed().ravel(), row.rechunk(points.chunks[:1]).to_delayed(), strict=True)
        places = dask.delayed(np.concatenate)([dask.delayed(_thinned_places)(*block, **metric) for block in blocks])
        rows.append(targets.map_blocks(_near, places, drop_axis=1, meta=np.empty(0, bool), **metric))
    return dask.array.stack(rows)
