"""Regular grids from a spacing and a region."""

import datetime
import math
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from dnsgp import checks
from dnsgp.cf import naming, times, units
from dnsgp.cf.layout import Axis, horizontal
from dnsgp.errors import InputError, TooLargeError
from dnsgp.kernels.coordinates import as_days, count_months, read_points

_MOST_CELLS = 1e11
_MOST_STEPS = 1e8
# Data that leaves no wider gap in longitude is taken to circle the globe.
_GLOBAL_GAP_DEGREES = 30.0
_ROUNDING = 1e-9


def _block_extent(points: np.ndarray, on_sphere: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The least and greatest coordinates, and the outermost longitudes within each degree."""
    points = points[np.isfinite(points).all(axis=1)]
    edges = np.stack([np.full(360, np.inf), np.full(360, -np.inf)])
    if on_sphere:
        longitude = points[:, 0] % 360
        degree = np.minimum(longitude.astype(int), 359)
        np.minimum.at(edges[0], degree, longitude)
        np.maximum.at(edges[1], degree, longitude)
    return points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf), edges[np.isfinite(edges)]


def extent(points: Any, geometry: str) -> np.ndarray:
    """The region ``(d, 2)`` that points cover. On the sphere it takes the short way round."""
    on_sphere = geometry == "sphere"
    if dask.is_dask_collection(points):
        measure = dask.delayed(_block_extent, name="extent")
        parts = dask.compute(*(measure(block, on_sphere) for block in points.to_delayed().ravel()))
    else:
        parts = (_block_extent(points, on_sphere),)
    lows, highs, edges = zip(*parts, strict=True)
    region = np.column_stack([np.min(lows, axis=0), np.max(highs, axis=0)])
    longitudes = np.unique(np.concatenate(edges))
    if on_sphere and len(longitudes):
        gaps = np.diff(longitudes, append=longitudes[0] + 360)
        west, east = region[0]
        if gaps.max() <= _GLOBAL_GAP_DEGREES:
            start = -180 if -180 <= west < 0 and east <= 180 else 0 if west >= 0 and east <= 360 else west
            region[0] = start, start + 360
        elif east - west > 360 - gaps.max() + 1e-6:
            west = longitudes[(gaps.argmax() + 1) % len(gaps)]
            west -= 360 * (west > 180 or west > gaps.max())
            region[0] = west, west + 360 - gaps.max()
    return region


def read_step(value: Any, axis: Axis, name: str = "spacing") -> float:
    """Return a step along an axis in its own units, which for dates are days."""
    if isinstance(value, str | datetime.timedelta | np.timedelta64):
        if isinstance(days := as_days(value), str) or not (axis.calendar or axis.kind == "time"):
            raise InputError(
                f"The {name} of {axis.name!r} must be a number in its units, or for a time a span such as '6h'; "
                f"received {value!r}."
            )
        unit = axis.attrs.get("units", "days").partition(" since ")[0]
        value = days * units.conversion("days", unit, f"The {name}", repr(axis.name))[0]
    return checks.positive_number(f"The {name} of {axis.name!r}", value)


def _limit(value: Any, axis: Axis) -> float:
    try:
        if isinstance(value, str) and axis.calendar:
            cftime = axis.label_calendar != "standard"
            value = xr.date_range(value, periods=1, calendar=axis.calendar, use_cftime=cftime)[0]
        points, (calendar,) = read_points(np.array([value]), "region")
    except ValueError as error:
        raise InputError(f"The region's limit {value!r} does not suit {axis.name!r}: {error}") from error
    if calendar not in (None, axis.calendar) or not np.isfinite(points).all():
        raise InputError(f"The region's limit {value!r} must be finite and of the same kind as {axis.name!r}.")
    return float(points[0, 0])


def _read_region(region: Sequence[Any], axes: Sequence[Axis], geometry: str) -> np.ndarray:
    """Return the limits ``(d, 2)`` of a region, which names west and east first in whatever order the axes are."""
    limits = np.ravel(np.array(region, dtype=object))
    order = naming.usual_order([axis.kind for axis in axes])
    if not {"east", "north"} <= {axis.kind for axis in axes}:
        order = list(range(len(axes)))
    axes = [axes[position] for position in order]
    if len(limits) != 2 * len(axes):
        wanted = ", ".join(f"{end} {axis.name}" for axis in axes for end in ("least", "greatest"))
        raise InputError(f"region must be ({wanted}); received {len(limits)} value(s).")
    box = np.array([_limit(v, axes[i // 2]) for i, v in enumerate(limits)]).reshape(-1, 2)
    if geometry == "sphere":
        box[0, 1] += 360 * (box[0, 1] < box[0, 0])
        if abs(box[1]).max() > 90 or box[0, 1] - box[0, 0] > 360:
            raise InputError(f"region must be (west, east, south, north) in degrees; received {list(limits)}.")
    if (box[:, 1] < box[:, 0]).any():
        raise InputError(f"region must give the least and then the greatest of each axis; received {list(limits)}.")
    return box[np.argsort(order)]


def _whole_months(axis: Axis, spacing: str, months: int, limits: np.ndarray, covers: bool) -> np.ndarray:
    """Return the starts of calendar months, or with "E" their ends: those within the ``limits``, or that cover them."""
    calendar = axis.label_calendar
    first, last = times.month_numbers(limits, calendar)
    is_end = spacing.strip().endswith("E")
    numbers = np.arange(first // months, last // months + 2) * months
    days = times.month_starts(numbers + months * is_end, calendar) - is_end
    return days[:-1] if covers else days[(days >= limits[0]) & (days <= limits[1])]


def regular_grid(
    axes: Sequence[Axis], geometry: str, covered: Any, spacing: Any, region: Sequence[Any] | None
) -> xr.Dataset:
    """A template that starts at the region's least corner or, without one, covers ``covered`` ``(d, 2)``."""
    spacings = list(spacing) if isinstance(spacing, list | tuple | np.ndarray) else [spacing]
    if len(spacings) not in (1, len(axes)):
        names = [axis.name for axis in axes]
        raise InputError(f"spacing must be one value, or one for each of {names}; received {spacing!r}.")
    steps = np.array([read_step(value, axis) for value, axis in zip(spacings * len(axes), axes, strict=False)])
    if region is None:
        box = np.column_stack([np.floor(covered[:, 0] / steps + _ROUNDING), np.ceil(covered[:, 1] / steps - _ROUNDING)])
        if geometry == "sphere":
            pole = np.floor(90 / steps[1] + _ROUNDING)
            box[1] = np.clip(box[1], -pole, pole)
        box *= steps[:, None]
    else:
        box = _read_region(region, axes, geometry)
    counts = np.floor((box[:, 1] - box[:, 0]) / steps + 1e-6) + 1
    if geometry == "sphere" and region is None:
        counts[0] = min(counts[0], np.ceil(360 / steps[0] - 1e-6))
    if counts.max() > _MOST_STEPS or math.prod(counts) > _MOST_CELLS:
        raise TooLargeError(
            f"A spacing of {spacing} gives a grid of {' × '.join(f'{count:,.0f}' for count in counts)} cells. Choose a "
            "wider one, in the units of the coordinates, or a smaller region."
        )
    placed = [index for index, axis in enumerate(axes) if axis.kind != "time"][:2] or [0]
    if region is None and (extents := np.ptp(covered, axis=1)[placed]).all() and (extents < steps[placed] / 2).all():
        spanned = " by ".join(f"{width:.3g}" for width in extents)
        raise InputError(
            f"A spacing of {spacing} reaches far beyond the data, which spans {spanned}. "
            f"Give it in {'degrees' if geometry == 'sphere' else 'the units of the coordinates'}, or give a region."
        )
    coords = {}
    # GDAL places a grid only if its axes say which they are.
    marks = {}
    if sum(not axis.calendar for axis in axes) > 1:
        marks = {position: {"axis": letter} for position, letter in zip(horizontal(axes), "XY", strict=True)}
    for position, (axis, given) in enumerate(zip(axes, spacings * len(axes), strict=False)):
        values = box[position, 0] + steps[position] * np.arange(counts[position])
        # So that 0.1 × 3 is written as 0.3.
        values = np.round(values, 9 - math.floor(math.log10(steps[position])))
        if axis.calendar and (months := count_months(given)):
            values = _whole_months(axis, given, months, (covered if region is None else box)[position], region is None)
        if axis.calendar:
            coords[axis.name] = axis.name, times.as_dates(values, axis.label_calendar), axis.attrs
        else:
            coords[axis.name] = axis.name, values, axis.attrs | marks.get(position, {})
    return xr.Dataset(coords=coords)
