"""Users' arrays as float64: points with time axes, and values with gaps."""

import contextlib
import datetime
import re
from typing import Any

import numpy as np

from dnsgp.errors import InputError

# Calendars that agree on every date since 1582, and so with datetime64.
_STANDARD_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_DAY = np.timedelta64(1, "D")

Calendars = tuple[str | None, ...]


def count_months(value: object) -> int | None:
    """Return how many months a text such as "3MS", "month" or "1 year" spans, or None if it names another span."""
    found = (
        re.fullmatch(r"\s*(\d*)\s*(?:([MQYA])[SE]?|(?i:(m)onths?|(y)ears?))\s*", value)
        if isinstance(value, str)
        else None
    )
    if found is None:
        return None
    unit = (found[2] or found[3] or found[4]).upper()
    return int(found[1] or 1) * {"M": 1, "Q": 3}.get(unit, 12)


def as_days(value: Any) -> Any:
    """Return a time span, or a text such as "6h", as a number of days. Anything else is returned unchanged."""
    if months := count_months(value):
        return months * 365.25 / 12
    if isinstance(value, str) and re.fullmatch(r"[\d. ]*[A-Za-z][\w .]*", value):
        import pandas as pd

        with contextlib.suppress(ValueError):
            text = value.strip().replace("d", "D") if value[-1] == "d" else value.strip()
            value = pd.Timedelta(text if text[0] in "0123456789." else "1" + text)
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    if isinstance(value, np.timedelta64):
        return float(value / _DAY)
    return value


def _time_column(column: np.ndarray) -> tuple[np.ndarray, str | None] | None:
    if column.dtype.kind == "M":
        since = column - np.datetime64("1970-01-01", "D")
        return since / _DAY, "standard"
    if column.dtype.kind == "m":
        return column / _DAY, None
    if column.dtype != object:
        return None
    import pandas as pd

    present = ~pd.isna(column)
    first = column[present][0] if present.any() else None
    if isinstance(first, pd.Period):
        return _time_column(pd.PeriodIndex(column).to_timestamp().to_numpy())
    if hasattr(first, "calendar"):
        import cftime

        calendar = first.calendar  # type: ignore[union-attr]
        days = np.full(len(column), np.nan)
        days[present] = cftime.date2num(column[present], "days since 1970-01-01", calendar)
        return days, "standard" if calendar in _STANDARD_CALENDARS else calendar
    if isinstance(first, datetime.date | np.datetime64):
        return _time_column(pd.to_datetime(column, utc=True).tz_localize(None).to_numpy())
    return None


def as_floats(values: Any, name: str) -> np.ndarray:
    """``values`` as a float64 array of the same shape, with NaN for masked and missing entries."""
    try:
        array = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"the dtype is {array.dtype}")
        if array.dtype == object:
            import pandas as pd

            array = np.where(pd.isna(array) | np.ma.getmaskarray(array), np.nan, array)
        return np.ma.filled(array.astype(np.float64, copy=False), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a rectangular array of real numbers, but {error}. "
            "Convert it first, with NaN for missing entries."
        ) from error


def check_point_shape(shape: tuple[Any, ...], name: str) -> None:
    """Refuse a shape that is not ``(n,)`` or ``(n, d)`` with d from 1 to 3."""
    if len(shape) == 1 or (len(shape) == 2 and 1 <= shape[1] <= 3):
        return
    remedy = "Give one row per point."
    if len(shape) == 2 and 1 <= shape[0] <= 3:
        remedy = f"Points are rows: pass {name}.T, of shape {shape[::-1]}."
    raise InputError(f"{name} has shape {shape}, but must be (n,) or (n, d) with d = 1, 2 or 3. {remedy}")


def read_points(x: Any, name: str = "x") -> tuple[np.ndarray, Calendars]:
    """Points as an ``(n, d)`` float64 array, and the calendar of each column (None for numbers).

    Dates become days since 1970-01-01 in their own calendar. Missing entries become NaN.
    """
    if hasattr(x, "columns"):
        check_point_shape(x.shape, name)
        columns = [x.iloc[:, axis].to_numpy() for axis in range(x.shape[1])]
    else:
        try:
            array = x if isinstance(x, np.ma.MaskedArray) else np.asarray(x)
        except ValueError as error:
            raise InputError(f"{name} must have the same number of coordinates in every row.") from error
        check_point_shape(array.shape, name)
        array = array[:, None] if array.ndim == 1 else array
        if array.dtype.kind not in "MmO":
            return as_floats(array, name), (None,) * array.shape[1]
        columns = list(array.T)
    converted = [_time_column(column) or (as_floats(column, name), None) for column in columns]
    points = np.stack([np.ma.filled(days, np.nan) for days, _ in converted], axis=1)
    return points, tuple(calendar for _, calendar in converted)


def check_calendars(received: Calendars, expected: Calendars, name: str) -> None:
    """Refuse points whose columns cannot be compared with those of the data."""
    if len(received) != len(expected):
        raise InputError(
            f"{name} has {len(received)} coordinate(s) per point, but the data has {len(expected)}. "
            f"Pass an array of shape (m, {len(expected)}), one row per point."
        )
    for axis, (new, old) in enumerate(zip(received, expected, strict=True)):
        # Plain numbers on a time axis are days since 1970, so only dates can disagree.
        if new is not None and new != old:
            held = "plain numbers" if old is None else f"dates in the {old!r} calendar"
            raise InputError(
                f"Column {axis} of {name} holds dates in the {new!r} calendar, but the data holds {held}. "
                "Convert it to match the data."
            )
