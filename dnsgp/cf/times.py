"""Which coordinate says when a value holds, and the span of time that it stands for."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from dnsgp.cf import edges, naming, zones
from dnsgp.cf.naming import Attributes
from dnsgp.kernels.coordinates import read_points

# Dates that are written as whole numbers, by their count of digits.
_DIGIT_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def digits_as_dates(numbers: np.ndarray) -> np.ndarray | None:
    """Return the dates that numbers such as 20210131 spell, or None unless every one spells a date."""
    known = np.isfinite(numbers)
    if not known.any():
        return None
    digits = len(f"{numbers[known].flat[0]:.0f}")
    years = numbers[known] // 10 ** max(digits - 4, 0)
    if digits not in _DIGIT_FORMATS or (numbers[known] % 1).any() or years.min() < 1700 or years.max() > 2200:
        return None
    positions, distinct = pd.factorize(numbers[known].astype(np.int64))
    spelled = pd.to_datetime(distinct.astype(str), format=_DIGIT_FORMATS[digits], errors="coerce")
    # pandas reads a month of 13 as a month and a day.
    if spelled.hasnans or (spelled.strftime(_DIGIT_FORMATS[digits]) != distinct.astype(str)).any():
        return None
    dates = np.full(numbers.shape, np.datetime64("NaT", "us"))
    dates[known] = spelled.to_numpy()[positions]
    return dates


def text_as_dates(texts: np.ndarray) -> np.ndarray | None:
    """Return in UTC the dates that texts such as "2021-01-31T06:00Z" spell, or None unless every one spells a date."""
    first = next((text for text in texts.flat if not pd.isna(text)), None)
    if not isinstance(first, str) or not re.match(r"\d{4}-\d\d-\d\d", first):
        return None
    try:
        dates = pd.to_datetime(texts.ravel(), format="ISO8601", utc=True)
    except ValueError:
        return None
    return dates.tz_localize(None).to_numpy("datetime64[us]").reshape(texts.shape)


def _block_as_dates(numbers: np.ndarray) -> np.ndarray:
    dates = digits_as_dates(numbers)
    return np.full(numbers.shape, np.datetime64("NaT", "us")) if dates is None else dates


def may_spell_dates(name: Hashable, attrs: Attributes, first: np.ndarray, is_axis: bool) -> bool:
    """Return whether a coordinate's numbers may be dates: by its name or, for an axis with no role, by their length."""
    role = naming.role(str(name), attrs)
    is_long = bool((first[np.isfinite(first)] >= 1e7).all())
    return "since" not in str(attrs.get("units")) and (role == "time" or (is_axis and role is None and is_long))


def with_dates(name: Hashable, variable: xr.Variable, is_axis: bool = False) -> xr.Variable:
    """Return a coordinate with dates in place of the numbers or texts that spell them. Any other is unchanged."""
    if is_axis and variable.dtype.kind in "OUT" and variable.chunks is None:
        dates = text_as_dates(variable.values)
        return variable if dates is None else xr.Variable(variable.dims, dates)
    if variable.dtype.kind not in "iuf":
        return variable
    # Lazy numbers are read only if their name suggests it.
    first = np.zeros(1) if variable.chunks else np.ravel(variable.values)[:100]
    if not may_spell_dates(name, variable.attrs, first, is_axis):
        return variable
    if variable.chunks is None:
        dates = digits_as_dates(variable.values)
    elif digits_as_dates(variable.data.blocks[(0,) * variable.ndim].compute()) is None:
        dates = None
    else:
        dates = variable.data.map_blocks(_block_as_dates, meta=np.empty((0,) * variable.ndim, "datetime64[us]"))
    return variable if dates is None else xr.Variable(variable.dims, dates)


def calendar_of(variable: xr.Variable) -> str | None:
    """Return the calendar of a variable's dates, or None if it holds something else."""
    if variable.dtype.kind == "M":
        return "standard"
    if variable.dtype.kind != "O" or not variable.size:
        return None
    first = variable[(slice(0, 1),) * variable.ndim].values.ravel()
    return read_points(first)[1][0] if hasattr(first[0], "month") else None


def _as_days(dates: np.ndarray) -> np.ndarray:
    return read_points(np.ravel(dates))[0].reshape(np.shape(dates))


def days_of(variable: xr.Variable, on_local_clock: bool = False) -> xr.Variable:
    """Return dates as days since 1970, in UTC or by the clock of their own time zone. Lazy dates stay lazy."""
    if on_local_clock and isinstance(zoned := zones.pandas_dates(variable), pd.DatetimeIndex):
        return xr.Variable(variable.dims, _as_days(zoned.tz_localize(None).to_numpy()).reshape(variable.shape))
    if variable.chunks is None:
        return xr.Variable(variable.dims, _as_days(zones.split_off(variable)[0].values))
    return xr.Variable(variable.dims, variable.data.map_blocks(_as_days, meta=np.empty((0,) * variable.ndim)))


def as_dates(days: np.ndarray, calendar: str) -> np.ndarray:
    """Return days since 1970 as datetime64 in the "standard" calendar, and as cftime's dates in any other."""
    # Days since 1970 are good to a few microseconds, so finer digits are rounding.
    milliseconds = np.round(days * 86_400_000).astype(np.int64)
    if calendar == "standard":
        return milliseconds.astype("datetime64[ms]").astype("datetime64[us]")
    import cftime

    return cftime.num2date(milliseconds, "milliseconds since 1970-01-01", calendar)


def find_time(coords: Mapping[Hashable, xr.Variable]) -> Hashable | None:
    """Return the name of the dates at which values hold. In a forecast those are not the dates when it began."""

    def rank(name: Hashable) -> tuple[bool, bool, bool, bool, int]:
        variable = coords[name]
        return (
            naming.plain(str(name)) == "validtime",
            "reference" not in str(variable.attrs.get("standard_name")),
            variable.dims == (name,),
            naming.role(str(name), variable.attrs) == "time",
            variable.ndim,
        )

    dated = [name for name, variable in coords.items() if calendar_of(with_dates(name, variable))]
    return max((name for name in dated if not edges.is_edge(coords[name])), key=rank, default=None)


def find_valid_time(coords: Mapping[Hashable, xr.Variable]) -> str | None:
    """Return the name of the dates at which a forecast holds, or None if nothing marks the coordinates as one."""
    is_marked = any(
        naming.plain(str(name)) == "validtime" or variable.attrs.get("standard_name") == "forecast_reference_time"
        for name, variable in coords.items()
    )
    time = find_time(coords) if is_marked else None
    return None if time is None else str(time)


def is_forecast(coords: Mapping[Hashable, xr.Variable]) -> bool:
    """Return whether the dates that index the values are other than those at which they hold."""
    time = find_time(coords)
    indexes = [name for name, variable in coords.items() if variable.dims == (name,) and calendar_of(variable)]
    return any(name != time and not coords[name].to_base_variable().equals(coords[time]) for name in indexes)


def month_numbers(days: np.ndarray, calendar: str) -> np.ndarray:
    """Return the month of each of some finite days, counted from January 1970."""
    dates = as_dates(days, calendar)
    if calendar == "standard":
        return dates.astype("datetime64[M]").astype(int)
    return np.array([12 * (date.year - 1970) + date.month - 1 for date in dates], dtype=int)


def month_starts(months: np.ndarray, calendar: str) -> np.ndarray:
    """Return the day on which each of some `month_numbers` begins."""
    if calendar == "standard":
        return _as_days(months.astype("datetime64[M]"))
    import cftime

    return _as_days(np.array([cftime.datetime(1970 + n // 12, n % 12 + 1, 1, calendar=calendar) for n in months]))


def is_monthly(dates: xr.Variable) -> bool:
    """Return whether dates label months: each has a month of its own, and stands at the same place within it."""
    calendar = calendar_of(dates)
    if calendar is None or dates.chunks is not None:
        return False
    days = np.unique(days_of(dates, on_local_clock=True).values)
    days = days[np.isfinite(days)]
    if len(days) < 2 or not 27 < np.diff(days).min() < 32:
        return False
    months = month_numbers(days, calendar)
    elapsed = days - month_starts(months, calendar)
    remaining = month_starts(months + 1, calendar) - days
    return bool((elapsed < 1).all() or (remaining <= 1).all() or (np.abs(elapsed - remaining) < 4).all())


def _month_limits(days: np.ndarray, calendar: str, later: int) -> np.ndarray:
    limits = np.full(days.shape, np.nan)
    known = np.isfinite(days)
    months, which = np.unique(month_numbers(days[known], calendar), return_inverse=True)
    limits[known] = month_starts(months + later, calendar)[which]
    return limits


def whole_months(days: xr.Variable, calendar: str) -> tuple[xr.Variable, xr.Variable]:
    """Return the start of the month of each of some days, and that of the next."""
    start, end = (xr.Variable(days.dims, _month_limits(days.values, calendar, later)) for later in (0, 1))
    return start, end


def spans(
    coords: Mapping[Hashable, xr.Variable], time: Hashable, as_months: bool, on_local_clock: bool = False
) -> tuple[xr.Variable, xr.Variable]:
    """Return the first and the last day that each value of the coordinate ``time`` stands for.

    These are its bounds if it has any, or else its calendar month if ``as_months``, or else the instant itself.
    """
    if (bounds := edges.find_edges(coords, time)) is not None and calendar_of(bounds[0]):
        first, last = (days_of(bound).compute() for bound in bounds)
        return first.copy(data=np.fmin(first.data, last.data)), last.copy(data=np.fmax(first.data, last.data))
    dates = with_dates(time, coords[time])
    days = days_of(dates, on_local_clock or as_months)
    return whole_months(days, str(calendar_of(dates))) if as_months else (days, days)
