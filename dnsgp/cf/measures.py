"""The size of each cell, and which cells are neighbours, in whatever order they are stored."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from dnsgp.cf import edges, georeference, times
from dnsgp.cf.layout import Axis, Layout, reference_system
from dnsgp.cf.timing import HOLE
from dnsgp.kernels.geometry import embed


def _is_latitude(axis: Axis, geometry: str) -> bool:
    return (geometry == "sphere" and axis.kind == "north") or axis.attrs.get("standard_name") == "grid_latitude"


def _is_longitude(axis: Axis, geometry: str) -> bool:
    return geometry == "sphere" and axis.kind == "east"


def _in_order(line: np.ndarray, is_circle: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values of an axis, ascending, and the rank of each cell. A circle opens at its widest gap."""
    if is_circle:
        turned = np.unique(line.round(6) % 360)
        first = turned[(np.diff(turned, append=turned[0] + 360).argmax() + 1) % len(turned)]
        line = (line.round(6) % 360 - first).round(6) % 360
    distinct, rank = np.unique(line, return_inverse=True)
    return distinct, rank


def _lattice_step(steps: np.ndarray) -> float | None:
    """Return the step of an axis that is even but for holes, such as missing years; None for any other."""
    multiples = steps / steps.min()
    is_even = np.allclose(multiples, np.rint(multiples), rtol=0.01) and np.mean(multiples < 1.5) > 0.5
    return float(np.median(steps[multiples < 1.5])) if is_even else None


def _limits_by_neighbours(line: np.ndarray, axis: Axis, geometry: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where each cell of an axis starts and ends, and how many cells share that place."""
    distinct, rank = _in_order(line, _is_longitude(axis, geometry))
    steps = np.diff(distinct[np.isfinite(distinct)])
    if not len(steps):
        return line - 0.5, line + 0.5, np.ones(len(line))
    # Depths are often multiples of the first step, and their layers still fill the column.
    if axis.kind != "vertical" and (step := _lattice_step(steps)):
        steps = np.full(len(steps), step)
    before, after = (np.take(steps, rank - shift, mode="clip") for shift in (1, 0))
    return line - before / 2, line + after / 2, np.bincount(rank)[rank]


def _widths(layout: Layout, name: str, axis: Axis, coords: dict[Hashable, xr.Variable]) -> xr.Variable:
    """Return the extent of each cell along a 1-D coordinate. For latitudes it is that of their sine."""
    variable = layout.variables[name]
    bounds = edges.find_edges(coords, name)
    copies = np.ones(variable.size)
    if axis.calendar and (bounds or times.is_monthly(variable)):
        start, end = (limit.values for limit in times.spans(coords | {name: variable}, name, as_months=True))
    elif bounds:
        start, end = (layout.numbers(name, bound.values) for bound in bounds)
    else:
        start, end, copies = _limits_by_neighbours(layout.numbers(name, variable.values), axis, layout.geometry)
    if _is_latitude(axis, layout.geometry):
        start, end = np.sin(np.radians(np.clip([start, end], -90, 90)))
    widths = np.abs(end - start)
    if _is_longitude(axis, layout.geometry) and len(widths) > 1:
        widths = np.minimum(widths, np.abs(360 - widths))
    return xr.Variable(variable.dims, widths / copies)


def _positions(layout: Layout, names: list[str]) -> xr.Variable:
    """Return the Cartesian position of each cell of the coordinates ``names``, along a last dimension."""
    kinds = {axis.name: axis.kind for axis in layout.axes()}
    geometry = layout.geometry if [kinds[name] for name in names[:2]] == ["east", "north"] else "euclidean"
    part = layout.only(names, geometry)
    return xr.Variable([*part.sizes, "component"], embed(part.points(), geometry).reshape(*part.sizes.values(), -1))


def _tangents(positions: np.ndarray, axis: int) -> np.ndarray:
    """Return the extent of each cell along an axis of a curvilinear grid, as a vector."""
    steps = np.diff(positions, axis=axis)
    index = np.arange(positions.shape[axis])
    before, after = (np.take(steps, index - shift, axis, mode="clip") for shift in (1, 0))
    lengths = np.nan_to_num(np.linalg.norm([before, after], axis=-1, keepdims=True), nan=np.inf)
    # A far longer step leads to a cell without a true position, or across a seam.
    shorter = np.where(lengths[0] < lengths[1], before, after)
    return np.nan_to_num(np.where(lengths.max(axis=0) > HOLE * lengths.min(axis=0), shorter, (before + after) / 2))


def _mesh_sizes(layout: Layout, names: list[str]) -> xr.Variable:
    """Return the size of each cell of coordinates that span several dimensions. Copies of a cell share its size."""
    positions = _positions(layout, names)
    cells = positions.values
    tangents = np.stack([_tangents(cells, axis) for axis in range(cells.ndim - 1) if cells.shape[axis] > 1], axis=-2)
    sizes = np.sqrt(np.abs(np.linalg.det(tangents @ np.swapaxes(tangents, -1, -2))))
    rounded = np.nan_to_num(cells / np.nanmax(np.abs(cells))).round(7).reshape(sizes.size, -1)
    _, place, copies = np.unique(rounded, axis=0, return_inverse=True, return_counts=True)
    return xr.Variable(positions.dims[:-1], sizes / copies[place].reshape(sizes.shape))


def _declared_measure(layout: Layout, holder: xr.DataArray | xr.Dataset) -> xr.Variable | None:
    """Return the areas or volumes that come with the cells, if any do."""
    arrays = [holder] if isinstance(holder, xr.DataArray) else list(holder.data_vars.values())
    named = {name for array in arrays for name in edges.linked_names(array, "cell_measures")}
    held = holder.coords.variables if isinstance(holder, xr.DataArray) else holder.variables
    found = [
        variable
        for name, variable in held.items()
        if name in named or variable.attrs.get("standard_name") == "cell_area"
        if variable.ndim and set(variable.dims) <= set(layout.sizes)
    ]
    return max(found, key=lambda variable: variable.ndim).to_base_variable().compute() if found else None


def _map_scale(layout: Layout, coords: dict[Hashable, xr.Variable]) -> xr.Variable | float:
    """Return the true area of a unit square of the map projection at each cell, or 1 without a projection."""
    axes = [axis for kind in ("east", "north") for axis in layout.axes() if axis.kind == kind]
    crs = reference_system(axes, coords) if len(axes) == 2 and layout.geometry != "sphere" else None
    if crs is None or crs == georeference.LONGITUDE_LATITUDE:
        return 1.0
    plane = layout.only([axis.name for axis in axes], "euclidean")
    scale = georeference.true_areas(plane.points(), crs, axes[0].attrs.get("units"))
    return xr.Variable(list(plane.sizes), scale.reshape(tuple(plane.sizes.values())))


def cell_sizes(layout: Layout, holder: xr.DataArray | xr.Dataset) -> np.ndarray:
    """Return the length, area or volume ``(n,)`` of each cell, up to a factor.

    It comes from the ``holder``'s cell measures, or else from bounds, or else from the neighbours. The rows of a
    list, such as stations, have no neighbours and count alike.
    """
    layout = layout.as_given()
    coords = dict(holder.coords.variables)
    measure = _declared_measure(layout, holder)
    sizes = xr.Variable((), 1.0) if measure is None else measure
    pending = {name: set(variable.dims) for name, variable in layout.variables.items()}
    pending = {name: dims for name, dims in pending.items() if dims - set(sizes.dims)}
    mesh = [name for name, dims in pending.items() if sum(bool(dims & other) for other in pending.values()) > 1]
    mesh_dims = {dim for name in mesh for dim in pending[name] if layout.sizes[dim] > 1}
    is_list = any(list(pending.values()).count({dim}) > 1 for dim in layout.sizes)
    if len(mesh_dims) > 1 and not is_list:
        # A swath's time of each line is no further direction.
        sizes = sizes * _mesh_sizes(layout, mesh[: len(mesh_dims)])
    for name, axis in zip(layout.variables, layout.axes(), strict=True):
        if name in pending and name not in mesh and len(pending[name]) == 1:
            sizes = sizes * _widths(layout, name, axis, coords)
    if measure is None and not is_list:
        sizes = sizes * _map_scale(layout, coords)
    return np.nan_to_num(sizes.set_dims(layout.sizes).values.ravel())


def _neighbours_on_line(line: np.ndarray, is_circle: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of cells that are next to each other along a 1-D coordinate."""
    distinct, rank = _in_order(line, is_circle)
    order = np.argsort(rank, kind="stable")
    steps = np.diff(distinct[rank[order]], append=distinct[0] + (360 if is_circle else np.inf))
    lattice = _lattice_step(np.diff(distinct)) if len(distinct) > 1 else None
    widest = 1.5 * (lattice or np.diff(distinct).max(initial=0))
    return order[steps <= widest], np.roll(order, -1)[steps <= widest]


def connected_parts(mask: xr.Variable, layout: Layout) -> np.ndarray:
    """Return the number of each cell's part of a ``mask``, and NaN outside it. Cells that share a corner are apart."""
    from scipy import sparse

    cells = xr.Variable(mask.dims, np.arange(mask.size).reshape(mask.shape))
    axes = dict(zip(layout.variables, layout.axes(), strict=True))
    pairs = []
    for dim, size in mask.sizes.items():
        names = [name for name, variable in layout.variables.items() if dim in variable.dims]
        if len(names) == 1 and layout.variables[names[0]].ndim == 1:
            line = layout.numbers(names[0], layout.variables[names[0]].values)
            first, second = _neighbours_on_line(line, _is_longitude(axes[names[0]], layout.geometry))
            pairs.append([cells.isel({dim: side}).values.ravel() for side in (first, second)])
            continue
        pairs.append([cells.isel({dim: side}).values.ravel() for side in (slice(-1), slice(1, None))])
        if size > 2:
            # A curvilinear grid closes round the globe where its ends are no farther apart than its neighbours.
            positions = _positions(layout, names)
            ends = [positions.isel({dim: index}) for index in (-2, -1, 0, 1)]
            inner, seam, outer = (((ends[i + 1] - ends[i]) ** 2).sum("component") ** 0.5 for i in range(3))
            closes = (seam <= 0.75 * (inner + outer)).set_dims(cells.isel({dim: 0}).sizes).values
            pairs.append([cells.isel({dim: index}).values[closes] for index in (-1, 0)])
    inside = mask.values.ravel()
    links = np.hstack(pairs)
    links = links[:, inside[links].all(axis=0)]
    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(mask.size, mask.size))
    parts = sparse.csgraph.connected_components(graph, directed=False)[1]
    numbers = np.full(mask.size, np.nan)
    numbers[inside] = 1 + np.unique(parts[inside], return_inverse=True)[1]
    return numbers.reshape(mask.shape)
