"""Reading maps at any times: a series of dated maps, or a climatology that repeats every year or day."""

import functools
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dnsgp.cf import edges, naming, times
from dnsgp.errors import InputError

SEASONAL_DIMS = ("month", "dayofyear", "hour")
# A step this many times the usual one is a hole in a series, and no interval to interpolate across.
HOLE = 2.5


class Blend(NamedTuple):
    """How to combine maps at each of t times.

    Attributes
    ----------
    maps, weights : ndarray of shape (k, t)
    nearest : ndarray of shape (t,)
        The one map that stands for each time best, or −1 where no map covers it.
    """

    maps: np.ndarray
    weights: np.ndarray
    nearest: np.ndarray

    @classmethod
    def of_nearest(cls, nearest: np.ndarray) -> "Blend":
        """Return the blend that takes one map for each time."""
        return cls(nearest[:0, None], np.zeros((0, 1)), nearest)

    def apply(self, read: Callable[[np.ndarray], Any], spread: Callable[[np.ndarray], Any]) -> Any:
        """Return the blended values.

        ``read`` gives the values of a map chosen for each time, and ``spread`` lays a number for each time out alike.
        """
        nearest = read(np.maximum(self.nearest, 0)) * spread(np.where(self.nearest < 0, np.nan, 1.0))
        if not len(self.maps):
            return nearest
        total = 0 * nearest
        lowest = nearest
        for maps, weights in zip(self.maps, self.weights, strict=True):
            # A place that some map lacks, as under winter's ice, takes the nearest map's value there.
            values = read(maps)
            values = xr.where(np.isfinite(values), values, nearest)
            total = total + spread(weights) * values
            lowest = np.minimum(lowest, values)
        # A spline overshoots, which must not take rain or a concentration to zero or below.
        return xr.where(lowest >= 0, np.maximum(total, lowest / 2), total)


@dataclass(frozen=True, eq=False)
class Series:
    """Maps along ``dim`` that each hold at one of the ``days``. They are interpolated linearly."""

    dim: Hashable
    days: np.ndarray
    calendar: str

    @functools.cached_property
    def step(self) -> float:
        """The usual interval between two maps, in days."""
        return float(np.median(np.diff(np.sort(self.days))))

    def is_finer_than(self, start: np.ndarray, end: np.ndarray) -> bool:
        """Return whether several maps fall within each of these spans, as days do in a month."""
        return bool(np.nanmedian(end - start) > HOLE * self.step)

    def blend(self, start: np.ndarray, end: np.ndarray, calendar: str) -> Blend:
        """Return the blend for the mean from each ``start`` to its ``end``."""
        if calendar != self.calendar:
            raise InputError(f"has {self.calendar} dates, but the data has {calendar} dates. Convert it to match.")
        order = np.argsort(self.days)
        days = self.days[order]
        middle = (start + end) / 2
        after = np.clip(np.searchsorted(days, middle), 1, len(days) - 1)
        intervals = np.diff(days)
        share = (middle - days[after - 1]) / intervals[after - 1]
        nearest = after - (share < 0.5)
        is_bridged = (np.abs(share - 0.5) <= 0.5) & (intervals[after - 1] <= HOLE * self.step)
        is_covered = is_bridged | (np.abs(middle - days[nearest]) <= 0.55 * self.step)
        share = np.where(is_bridged, share, nearest == after)
        nearest = np.where(is_covered, order[nearest], -1)
        if self.is_finer_than(start, end):
            first, stop = np.searchsorted(days, [start, end])
            within = first + np.arange((stop - first).max())[:, None]
            weights = (within < stop) / np.maximum(stop - first, 1)
            return Blend(order[np.minimum(within, len(days) - 1)], weights, np.where(stop > first, nearest, -1))
        if np.isin(share, (0, 1)).all():
            return Blend.of_nearest(nearest)
        return Blend(order[[after - 1, after]], np.array([1 - share, share]), nearest)


@dataclass(frozen=True, eq=False)
class Climatology:
    """Maps along ``dim`` for the ``labels`` of a ``unit``: "month" or "dayofyear" from 1, or "hour" from 0."""

    dim: Hashable
    unit: str
    labels: np.ndarray

    def blend(self, start: np.ndarray, end: np.ndarray, calendar: str) -> Blend:
        """Return the blend for the mean from each ``start`` to its ``end``."""
        middle = (start + end) / 2
        if self.unit == "month":
            nearest = self._positions(times.month_numbers(middle, calendar) % 12 + 1)
            weights = self._month_weights(_in_months(start, calendar), _in_months(end, calendar))
            if np.allclose(weights[nearest, np.arange(len(nearest))], 1) and np.allclose(np.abs(weights).sum(0), 1):
                return Blend.of_nearest(nearest)
            return Blend(np.broadcast_to(np.arange(len(weights))[:, None], weights.shape), weights, nearest)
        if self.unit == "hour":
            hours = [np.interp(24 * middle, self.labels, unit, period=24) for unit in np.eye(len(self.labels))]
            # A mean over a day or more has every hour in it.
            weights = np.where(end - start >= 1, 1 / len(hours), hours)
            return Blend(
                np.broadcast_to(np.arange(len(hours))[:, None], weights.shape), weights, weights.argmax(axis=0)
            )
        nearest = self._day_positions(middle, calendar)
        counts = np.maximum(np.rint(end - start), 1)
        if counts.max() == 1:
            return Blend.of_nearest(nearest)
        steps = np.arange(counts.max())[:, None]
        days = start + (np.minimum(steps, counts - 1) + 0.5) / counts * (end - start)
        return Blend(
            self._day_positions(days.ravel(), calendar).reshape(days.shape), (steps < counts) / counts, nearest
        )

    def _day_positions(self, days: np.ndarray, calendar: str) -> np.ndarray:
        new_year = times.month_starts(times.month_numbers(days, calendar) // 12 * 12, calendar)
        day_of_year = np.floor(days - new_year + 1e-9) + 1
        return self._positions(day_of_year if 366 in self.labels else np.minimum(day_of_year, 365))

    def _positions(self, wanted: np.ndarray) -> np.ndarray:
        lacking = np.setdiff1d(wanted, self.labels)
        if len(lacking):
            raise InputError(
                f"lacks the {self.unit} {', '.join(f'{label:g}' for label in lacking[:12])}, which the data or the "
                "targets have. Give a climatology of the whole year, or select the times that it covers."
            )
        order = np.argsort(self.labels)
        return order[np.searchsorted(self.labels[order], wanted)]

    def _month_weights(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the weights ``(maps, t)`` of a smooth yearly cycle that has each month's mean, at times in months.

        The cycle is the slope of a periodic spline through the running total of the months' anomalies.
        """
        from scipy.interpolate import make_interp_spline

        # A month that is lacking lies on a line between its neighbours.
        months = np.arange(1, 13)
        means = np.transpose([np.interp(months, self.labels, unit, period=12) for unit in np.eye(len(self.labels))])
        totals = np.cumsum(means - means.mean(axis=0), axis=0)
        spline = make_interp_spline(np.arange(13), np.vstack([totals[-1], totals]), k=5, bc_type="periodic")
        length = (end - start)[:, None]
        anomalies = np.where(
            length > 0, (spline(end % 12) - spline(start % 12)) / np.where(length > 0, length, 1), spline(start % 12, 1)
        )
        return (anomalies + means.mean(axis=0)).T


def _in_months(days: np.ndarray, calendar: str) -> np.ndarray:
    """Return days as months since January 1970, with their fractions."""
    months = times.month_numbers(days, calendar)
    start = times.month_starts(months, calendar)
    return months + (days - start) / (times.month_starts(months + 1, calendar) - start)


def _marked_climatology(dim: Hashable, time: xr.Variable) -> Climatology:
    """Return the climatology that CF writes as times in a nominal year (CF 7.4)."""
    if calendar := times.calendar_of(time):
        days = times.days_of(time).values
        # CF's standard calendar is Julian in the year 1, so the dates themselves say their month.
        months = xr.DataArray(time).dt.month.values
    elif str(time.attrs.get("units")).startswith("months"):
        months = np.floor(time.values) % 12 + 1
    else:
        months = np.arange(len(time)) + 1
    if len(time) == len(set(months)) == 12:
        return Climatology(dim, "month", months)
    if calendar and len(time) >= 360 and np.allclose(np.diff(np.sort(days)), 1) and len(time) <= 366:
        return Climatology(dim, "dayofyear", xr.DataArray(time).dt.dayofyear.values)
    raise InputError(f"is a climatology of {len(time)} times. Give one with every month, or every day of the year.")


Timing = Series | Climatology


def find_timing(
    array: xr.DataArray, taken: Collection[Hashable], places: Collection[str], by_stamps: bool
) -> tuple[xr.DataArray, Timing | None]:
    """Return the array with its times along one dimension, and their timing; None if it has no such dimension.

    Dimensions that are ``taken`` belong to the data, and ``places`` name its other axes. With ``by_stamps``, a
    monthly map holds at its date and not in the middle of its month.
    """
    for dim in array.dims:
        if dim in SEASONAL_DIMS and dim not in taken:
            return array, Climatology(dim, str(dim), array[dim].values + (dim not in array.coords and dim != "hour"))
        if dim in array.coords and (edges.linked_names(array[dim], "climatology") or dim == "climatology"):
            return array, _marked_climatology(dim, array[dim].variable)
    coords = {name: coord.variable for name, coord in array.coords.items() if coord.ndim}
    time = times.find_time(coords)
    placed = [
        variable
        for name, variable in coords.items()
        if name in places or naming.kind(str(name), variable.attrs) == "east"
    ]
    if time is None or any(set(variable.dims) & set(coords[time].dims) for variable in placed):
        return array, None
    dates = times.with_dates(time, coords[time])
    start, end = times.spans(coords, time, not by_stamps and times.is_monthly(dates))
    days = ((start + end) / 2).transpose(*dates.dims).values.ravel()
    dim = dates.dims[0]
    if dates.ndim > 1:
        dim = "forecast"
        array = array.stack({dim: dates.dims}, create_index=False)
    if len(np.unique(days)) < len(days) or np.isnan(days).any():
        raise InputError(f"has several maps for one {str(time)!r}, or maps with none. Select one for each time.")
    return array, Series(dim, days, str(times.calendar_of(dates))) if len(days) > 1 else None
