"""Which cells lie near an observation, and how much area each cell stands for."""

from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from dnsgp.cf.grids import read_step
from dnsgp.cf.layout import Axis, Layout
from dnsgp.errors import InputError
from dnsgp.kernels.coordinates import read_points
from dnsgp.kernels.geometry import EARTH_RADIUS_KM, embed

# The observations of a slice too large for one task are thinned to a lattice with this many steps in the limit.
_STEPS = 50


def read_limits(max_distance: Any, axes: list[Axis], geometry: str) -> np.ndarray:
    """The limit along each embedded axis. One number spans the axes that share a unit, and leaves the others free."""
    given = list(max_distance) if isinstance(max_distance, list | tuple | np.ndarray) else [max_distance]
    if len(given) not in (1, len(axes)):
        names = [axis.name for axis in axes]
        raise InputError(f"max_distance must be one value, or one for each of {names}; received {max_distance!r}.")
    spanned = [
        len(given) == len(axes) or not (axis.calendar or (geometry == "sphere" and index == 2))
        for index, axis in enumerate(axes)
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


def connected_parts(mask: np.ndarray, lines: list[Any], longitude: int | None) -> np.ndarray:
    """The number of each cell's part of a ``mask``, and NaN outside it. Cells that only share a corner are apart.

    ``lines`` are the coordinates of its axes, and the one that is the ``longitude`` may close round the globe.
    """
    from scipy import ndimage, sparse

    parts, count = ndimage.label(mask)
    if longitude is not None and lines[longitude] is not None and mask.shape[longitude] > 2:
        line = np.asarray(lines[longitude], dtype=float)
        gaps = np.abs((np.diff(line, append=line[0]) + 180) % 360 - 180)
        # A region across the date line can be stored with its two halves apart.
        is_joined = gaps <= 1.5 * np.median(gaps)
        pieces, count = np.split(mask, np.flatnonzero(~is_joined[:-1]) + 1, axis=longitude), 0
        for index, piece in enumerate(pieces):
            own, more = ndimage.label(piece)
            pieces[index], count = np.where(piece, own + count, 0), count + more
        parts = np.concatenate(pieces, axis=longitude)
        first, last = (parts.take(end, axis=longitude).ravel() for end in (0, -1))
        touch = (first > 0) & (last > 0) & is_joined[-1]
        links = sparse.coo_array((np.ones(touch.sum()), (first[touch], last[touch])), shape=(count + 1,) * 2)
        parts = sparse.csgraph.connected_components(links, directed=False)[1][parts]
    return np.where(mask, parts, np.nan)


def _bounded_sizes(layout: Layout, template: Any) -> np.ndarray | None:
    """The sizes of the cells of a rectilinear grid that has bounds on some axis."""
    sizes, has_bounds = xr.Variable((), 1.0), False
    for axis, (name, variable) in enumerate(layout.variables.items()):
        if variable.ndim != 1 or variable.dims[0] in sizes.dims:
            return None
        held = template[name].encoding.get("bounds", template[name].attrs.get("bounds"))
        is_latitude = layout.geometry == "sphere" and axis == 1
        if held in getattr(template, "variables", template.coords):
            ends, has_bounds = read_points(template[held].transpose(variable.dims[0], ...).values)[0], True
            own = np.abs(np.diff(np.sin(np.radians(ends)) if is_latitude else ends, axis=1)[:, 0])
            own = (
                np.minimum(own, np.abs(360 - own) + 360 * (own == 360))
                if layout.geometry == "sphere" and not axis
                else own
            )
        else:
            line = Layout({name: variable}, dict(variable.sizes), "euclidean")
            own = cell_sizes(line) * (np.cos(np.radians(line.points()[:, 0])) if is_latitude else 1)
        sizes = sizes * xr.Variable(variable.dims, own)
    return sizes.transpose(*layout.sizes).values.ravel() if has_bounds else None


def cell_sizes(layout: Layout, template: Any = None) -> np.ndarray:
    """The length, area or volume ``(n,)`` of each cell, up to a factor: by the ``template``'s bounds, if it has them.

    The rows of a list count alike.
    """
    if template is not None and (bounded := _bounded_sizes(layout, template)) is not None:
        return bounded
    shape, dim = tuple(layout.sizes.values()), len(layout.variables)
    points = layout.points().reshape(*shape, dim)
    # A dimension that alone carries several coordinates is a list, such as of stations, and has no extent.
    carried = [sum(variable.dims == (name,) for variable in layout.variables.values()) for name in layout.sizes]
    edges = []
    for axis in (axis for axis, size in enumerate(shape) if size > 1 and carried[axis] < 2):
        steps = np.diff(points, axis=axis)
        if layout.geometry == "sphere":
            steps[..., 0] = (steps[..., 0] + 180) % 360 - 180
        before, after = (np.take(steps, np.arange(shape[axis]) - shift, axis, mode="clip") for shift in (1, 0))
        edges.append(np.where(np.isnan(before), after, np.where(np.isnan(after), before, (before + after) / 2)))
    if not edges:
        return np.ones(layout.size)
    jacobian = np.nan_to_num(np.stack(edges, axis=-2))
    if layout.geometry == "sphere":
        jacobian[..., 0] *= np.cos(np.radians(np.nan_to_num(points[..., 1:2])))
    return np.sqrt(np.abs(np.linalg.det(jacobian @ np.swapaxes(jacobian, -1, -2)))).ravel()
