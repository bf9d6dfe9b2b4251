"""Finding a layer's values at the data and at any targets: on the same cells, or by interpolation in space and time."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from dnsgp.cf import naming, times
from dnsgp.cf.aligning import aligned
from dnsgp.cf.decoding import decode
from dnsgp.cf.layout import Chunks, Layout
from dnsgp.cf.rasters import Raster
from dnsgp.cf.timing import SEASONAL_DIMS, Blend, Climatology, Series, Timing, find_timing
from dnsgp.errors import InputError
from dnsgp.inputs.frames import is_table, refuse_shuffled
from dnsgp.inputs.source import open_array, with_known_rows
from dnsgp.kernels.coordinates import check_calendars, read_points
from dnsgp.labelled import slices
from dnsgp.labelled.cells import Cells, Spans
from dnsgp.labelled.decoding import screened
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.layers import Layer, find_named
from dnsgp.labelled.slices import Slices
from dnsgp.model.columns import covariates_by_name


def _blend(layer: Layer, timing: Timing, start: np.ndarray, end: np.ndarray, calendar: str) -> tuple[Blend, np.ndarray]:
    """Return the blend for each distinct span of time, and the number of each cell's span."""
    known = np.isfinite(start)
    # A cell without a date has no position either, so any span serves it.
    spans = np.where(known, start + 1j * end, (start + 1j * end)[known][0] if known.any() else 0)
    distinct, which = np.unique(spans, return_inverse=True)
    try:
        blend = timing.blend(distinct.real, distinct.imag, calendar)
    except InputError as error:
        raise InputError(f"{layer.title} {error}") from None
    is_stepped = layer.classes is not None or (layer.by_stamps and isinstance(timing, Climatology))
    return Blend.of_nearest(blend.nearest) if is_stepped else blend, which.reshape(start.shape)


def _refuse_lacking_times(cells: Cells, layer: Layer, timing: Timing, spans: Spans) -> None:
    """Refuse a layer that lacks the time of a whole slice, or one that is a time of a cube."""
    is_whole = spans.start.ndim < len(cells.sizes) or set(spans.start.dims) <= set(cells.labels.slice_sizes)
    if is_whole and isinstance(timing, Series):
        blend, which = _blend(layer, timing, spans.start.values, spans.end.values, spans.calendar)
        if (lacking := blend.nearest[which] < 0).any():
            first = str(times.as_dates(spans.start.values[lacking][:1], spans.calendar)[0])[:19]
            raise InputError(
                f"{layer.title} lacks some of the times of the {cells.whose}, such as {first}. Give it for every one, "
                "or reindex it."
            )


def _blended_on_cells(layer: Layer, array: xr.DataArray, timing: Timing, spans: Spans) -> xr.Variable:
    """Return an array that lies on the cells, and has its own times, at the cells' times."""
    blend, which = _blend(layer, timing, spans.start.values, spans.end.values, spans.calendar)
    stack = array.variable.to_base_variable()

    def spread(numbers: np.ndarray) -> xr.Variable:
        return xr.Variable(spans.start.dims, numbers[which])

    return blend.apply(lambda maps: stack.isel({timing.dim: spread(maps)}), spread)


def _interpolated(
    points: np.ndarray,
    first_maps: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    layer: Layer,
    raster: Raster,
    timing: Timing | None,
    calendar: str,
) -> np.ndarray:
    """Return a raster's values ``(s, n)`` at ``points``. The other arrays are ``(1 or s, 1 or n)``."""
    indices = raster.locate(points)
    is_nearest = layer.classes is not None

    # Slices that follow each other mostly blend the same maps, such as the twelve of a climatology.
    @functools.lru_cache(maxsize=16)
    def read_map(number: int) -> np.ndarray:
        return raster.read(indices, np.array(number), is_nearest)

    def read(maps: np.ndarray) -> np.ndarray:
        return read_map(int(maps[0])) if np.ptp(maps) == 0 else raster.read(indices, maps, is_nearest)

    first_maps, start, end = np.broadcast_arrays(first_maps, start, end)
    if timing is None:
        return np.array([read(first) for first in first_maps])
    blend, which = _blend(layer, timing, start, end, calendar)

    def read_slice(first: np.ndarray, spans: np.ndarray) -> np.ndarray:
        return blend.apply(lambda maps: read(first + maps[spans]), lambda numbers: numbers[spans])

    return np.array([read_slice(first, spans) for first, spans in zip(first_maps, which, strict=True)])


def _by_slice_and_cell(cells: Cells, variable: xr.Variable, chunks: Chunks | None) -> Any:
    """Return a variable as ``(1 or s, 1 or n)``."""
    if set(variable.dims) <= set(cells.labels.slice_sizes):
        return variable.set_dims(cells.labels.slice_sizes if variable.ndim else {}).values.reshape(-1, 1)
    return cells.flattened(variable, chunks) if cells.layout.sizes else variable.data[None]


def _on_grid(
    cells: Cells,
    layer: Layer,
    array: xr.DataArray,
    timing: Timing | None,
    spans: Spans,
    points: Any,
    chunks: Chunks | None,
) -> Any:
    """Return the layer interpolated at the points, or None if it is no grid."""
    labels = cells.labels
    time_dims = [] if timing is None else [timing.dim]
    slice_dims = [dim for dim in array.dims if dim in labels.slice_sizes and dim not in time_dims]
    selected = aligned(array, cells.coords, labels.slice_sizes, [dim for dim in array.dims if dim not in slice_dims])
    if selected is None:
        raise InputError(
            f"{layer.title} lacks some of the data's {naming.listing(slice_dims)}. Give it for each, or reindex it."
        )
    raster = Raster.of(selected, slice_dims + time_dims, labels.axes, labels.slice_coords.variables)
    if raster is None:
        return None
    shape = [selected.sizes[dim] for dim in slice_dims]
    first_maps = xr.Variable(
        slice_dims, np.arange(math.prod(shape)).reshape(shape) * (len(raster.values) // math.prod(shape))
    )
    by_cell = [_by_slice_and_cell(cells, variable, chunks) for variable in (first_maps, spans.start, spans.end)]
    fixed: dict[str, Any] = {
        "layer": layer._replace(array=None),
        "raster": raster,
        "timing": timing,
        "calendar": spans.calendar,
    }
    read: Callable[..., np.ndarray] = functools.partial(_interpolated, **fixed)
    if not dask.is_dask_collection(points):
        return read(points, *dask.compute(*by_cell))
    rows = max(slices.TASK_CELLS // points.chunksize[0], 1)
    arguments = []
    for numbers in by_cell:
        arguments += [
            dask.array.asarray(numbers).rechunk((rows, points.chunks[0] if numbers.shape[1] > 1 else 1)),
            "sn",
        ]
    return dask.array.blockwise(read, "sn", points, "nd", *arguments, concatenate=True, meta=np.empty((0, 0)))


def _spans(cells: Cells, points: Any, timing: Timing) -> Spans | None:
    """Return when the cells' values hold. Plain points have no coordinates but their own columns."""
    dated = [(column, axis.calendar) for column, axis in enumerate(cells.labels.axes) if axis.calendar]
    if cells.layout.variables or not dated:
        return cells.spans(on_local_clock=isinstance(timing, Climatology))
    column, calendar = dated[0]
    days = xr.Variable("point", points[:, column])
    return Spans(*(times.whole_months(days, calendar) if cells.labels.is_monthly else (days, days)), calendar)


def _read_array(cells: Cells, layer: Layer, array: xr.DataArray, points: Any, chunks: Chunks | None) -> Any:
    """Return the values ``(1 or s, n)`` of a layer's array at the cells, or None if it does not cover them."""
    # Targets can match an array on the data's stations by their number alone, so there it needs coordinates.
    is_placed = (
        cells.whose == "data" or layer.array is None or set(array.coords) or set(array.dims) <= set(SEASONAL_DIMS)
    )
    may_share_cells = bool(cells.layout.sizes and is_placed)
    same = cells.same_cells(array) if may_share_cells else None
    is_alike = layer.array is None or times.is_forecast(array.coords.variables) == cells.is_forecast
    if same is not None and is_alike and same.size == array.size:
        return cells.flattened(same.variable, chunks)
    try:
        places = [axis.name for axis in cells.labels.axes if not axis.calendar]
        array, timing = find_timing(array, cells.sizes, places, layer.by_stamps)
    except InputError as error:
        if same is None:
            raise InputError(f"{layer.title} {error}") from None
        timing = None
    spans = None if timing is None else _spans(cells, points, timing)
    if timing is None or spans is None:
        if isinstance(timing, Climatology):
            raise InputError(
                f"{layer.title} is a climatology, but the data has no dates. Give it a time coordinate of dates."
            )
        timeless = Spans(xr.Variable((), 0.0), xr.Variable((), 0.0), "standard")
        if same is not None:
            return cells.flattened(same.variable, chunks)
        return _on_grid(cells, layer, array, None, timeless, points, chunks)
    if cells.layout.sizes:
        _refuse_lacking_times(cells, layer, timing, spans)
    dated: list[Hashable] = [name for name, coord in array.coords.items() if timing.dim in coord.dims]
    array = array.drop_vars(dated)
    if may_share_cells and (same := cells.same_cells(array, [timing.dim])) is not None:
        same = same if chunks is None else same.chunk()
        return cells.flattened(_blended_on_cells(layer, same, timing, spans), chunks)
    return _on_grid(cells, layer, array, timing, spans, points, chunks)


def read_layer(cells: Cells, layer: Layer, points: Any, chunks: Chunks | None = None) -> Any:
    """Return a layer ``(1 or s, n)`` at the ``points`` of the cells; NaN where it is unknown."""
    values = None if layer.array is None else _read_array(cells, layer, layer.array, points, chunks)
    if values is None and (cells.whose != "data" or layer.array is None):
        if (held := find_named(cells.holder, layer.name)) is None:
            names = cells.holder.coords if isinstance(cells.holder, xr.DataArray) else cells.holder.variables
            raise InputError(
                f"{layer.title} is needed at the {cells.whose}, which only have {naming.listing(names)}. Give "
                f"targets (like, --like) that hold {layer.name!r}, or give it as a grid (FILE:NAME)."
            )
        held = decode(held) if layer.classes is not None else screened(held, layer.name)
        held = held.squeeze([dim for dim in held.dims if dim not in cells.sizes and held.sizes[dim] == 1], drop=True)
        values = _read_array(cells, layer._replace(array=None), layer.numbers(held), points, chunks)
    if values is None:
        raise InputError(
            f"{layer.title} does not align with the {cells.whose}. It must lie on their cells "
            f"({naming.listing(cells.sizes)}), with the same labels, or on a grid in their coordinates. If it changes "
            "along a dimension that is no time, month, season, dayofyear or hour, select from that; it has "
            f"{naming.listing(getattr(layer.array, 'dims', ()))}."
        )
    return values


def with_layers(cells: Cells, layers: Sequence[Layer], points: Any, chunks: Chunks | None) -> Slices:
    """Return the points of the cells with the values of the layers. With ``chunks``, by dimension, those are lazy."""
    columns = [read_layer(cells, layer, points, chunks) for layer in layers]
    return Slices.of(points, columns if chunks is None else list(map(dask.array.asarray, columns)))


def at_targets(targets: Cells, layers: Sequence[Layer], lazy: bool) -> Slices:
    """Return the points of the targets, with every layer but the groups."""
    chunks = targets.layout.row_chunks(slices.TASK_CELLS) if lazy else None
    by_dim = chunks and dict.fromkeys(targets.labels.slice_sizes, "auto") | chunks
    needed = [layer for layer in layers if layer.role != "group"]
    return with_layers(targets, needed, targets.layout.points(chunks), by_dim)


def at_plain_points(x: Any, given: Mapping[str, Any], labels: Labels, layers: Sequence[Layer]) -> Slices:
    """Return users' points, with the layers that are ``given`` for them by option, and the others from their grids."""
    if is_table(x):
        refuse_shuffled(x, "x_new")
    x = labels.columns.arrange(x)
    if not dask.is_dask_collection(x):
        x, calendars = read_points(x, "x_new")
        check_calendars(calendars, tuple(axis.calendar for axis in labels.axes), "x_new")
    else:
        x = with_known_rows([open_array(x)])[0]
        x = x.reshape(len(x), -1).rechunk({1: -1})
    nowhere = Cells(xr.Dataset(), Layout({}, {}, labels.geometry), labels)
    columns = []
    for option, values in given.items():
        wanted = [layer for layer in layers if layer.option == option]
        if values is None:
            columns += [read_layer(nowhere, layer, x) for layer in wanted]
            continue
        values = covariates_by_name(values, [layer.name for layer in wanted])
        if np.size(values) != len(x) * len(wanted) or np.shape(values)[:1] != (len(x),):
            raise InputError(f"{option} must have shape {(len(x), len(wanted))}; received {np.shape(values)}.")
        table = np.reshape(values if dask.is_dask_collection(values) else np.asarray(values), (len(x), -1))
        for layer, column in zip(wanted, table.T, strict=True):
            column = column.astype(float) if layer.classes is None else column
            columns.append(layer.numbers(xr.DataArray(column)).data[None])
    return Slices.of(x, columns)
