"""Dates that a table splits over columns, such as year, month, day and hour."""

from collections.abc import Iterable
from typing import Any

import dask.array
import numpy as np

from dnsgp.cf import naming
from dnsgp.errors import InputError
from dnsgp.io import cells

_NAMES = {
    "year": "year yr yy yyyy jahr année annee año ano anno jaar år rok год 年",
    "month": "month mon mo mm mth monat mois mes mês mese maand månad måned месяц 月",
    "day": "day dd dy tag dayofmonth jour dia día giorno dag день 日",
    "day of year": "doy dayofyear yday jday julianday",
    "hour": "hour hr hh stunde heure hora ora uur час",
    "minute": "minute min mn mi mm minuto",
    "second": "second sec ss",
}
_SECONDS = {"day": 86400, "day of year": 86400, "hour": 3600, "minute": 60, "second": 1}
_RANGES = {"year": (0, 9999), "month": (1, 12), "day": (1, 31.9999), "day of year": (1, 366.9999), "hour": (0, 24)}


def counts_time(column: str) -> bool:
    """Whether a column's heading is a unit of time that can be a coordinate alone, such as "Year"."""
    word = naming.plain(naming.split_units(column)[0])
    # Alone, "mm" is more often rain, "dd" a wind direction, "dy" a length and "hr" a humidity.
    names = " ".join(_NAMES[part] for part in ("year", "month", "day", "day of year", "hour")).split()
    return word in (*names, "week", "decimalyear", "epoch", "jd", "mjd") and word not in ("mm", "dd", "dy", "hr")


def find_parts(columns: Iterable[str], dates: list[str]) -> dict[str, str]:
    """The column of each part of a date; empty unless they make one. ``dates`` are columns of whole dates."""
    parts: dict[str, str] = {}
    for column in columns:
        word = naming.plain(naming.split_units(column)[0])
        # "MM" is the month the first time, and the minute the second.
        if free := [part for part, names in _NAMES.items() if word in names.split() and part not in parts]:
            parts[free[0]] = column
    clock = [part for part in ("hour", "minute", "second") if part in parts]
    clock = clock if clock == ["hour", "minute", "second"][: len(clock)] else clock[:1] * ("hour" in parts)
    for calendar in (["year", "month", "day"], ["year", "day of year"]):
        if set(calendar) <= set(parts):
            return {part: parts[part] for part in calendar + clock}
    if len(dates) == 1 and clock:
        return {"date": dates[0]} | {part: parts[part] for part in clock}
    return {part: parts[part] for part in ("year", "month")} if {"year", "month"} <= set(parts) else {}


def _join(*columns: np.ndarray, names: dict[str, str]) -> np.ndarray:
    parts = dict(zip(names, columns, strict=True))
    known = np.all([~np.isnan(column) for column in columns], axis=0)
    parts = {part: column[known] for part, column in parts.items()}

    def refuse(wrong: np.ndarray) -> None:
        if wrong.any():
            row = ", ".join(f"{names[part]} = {column[wrong][0]}" for part, column in parts.items())
            raise InputError(f"A row has {row}, which is no date. Correct it, or declare a code with --missing.")

    for part in parts.keys() - {"date"}:
        least, most = _RANGES.get(part, (0, 60))
        refuse((parts[part] < least) | (parts[part] > most))
    if "date" in parts:
        start = parts["date"].astype("datetime64[D]")
    else:
        year = cells.full_years(parts["year"])
        start = ((year - 1970) * 12 + parts.get("month", 1) - 1).astype(np.int64).astype("datetime64[M]")
    if "day" in parts:
        refuse((start + (parts["day"] - 1).astype("timedelta64[D]")).astype(start.dtype) != start)
    seconds = sum((parts[part] - part.startswith("day")) * size for part, size in _SECONDS.items() if part in parts)
    times = np.full(len(known), np.datetime64("NaT", "us"))
    times[known] = start.astype(times.dtype) + np.round(np.multiply(seconds, 1e6)).astype("timedelta64[us]")
    return times


def join_parts(names: dict[str, str], columns: list[Any]) -> Any:
    """The times that the ``columns`` of `find_parts` spell, lazily for Dask columns; NaT where a part is missing."""
    if dask.is_dask_collection(columns[0]):
        return dask.array.map_blocks(_join, *columns, names=names, meta=np.empty(0, "datetime64[us]"))
    return _join(*columns, names=names)
