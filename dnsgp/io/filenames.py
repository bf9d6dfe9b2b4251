"""What the paths of files say about their contents: a date, or the columns of a partition."""

import datetime
import os
import re
from collections.abc import Sequence
from urllib.parse import unquote

import numpy as np

from dnsgp.errors import InputError
from dnsgp.io import cells

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*"
_GAP = r"[-_./ ]"
_CLOCK = r"(?:[-_./ T]?(?P<hour>[01]\d|2[0-3])(?:[-_.:h]?(?P<minute>[0-5]\d)(?:[-_.:m]?(?P<second>[0-5]\d))?)?)?"
# The ways to write a date in a name, from the most exact. Those in one list rival each other.
_FORMS = [
    [rf"{_YEAR}(?P<gap>{_GAP}?)(?P<month>\d\d)(?P=gap)(?P<day>\d\d){_CLOCK}"],
    [rf"{_YEAR}{_GAP}(?P<month>\d\d?){_GAP}(?P<day>\d\d?){_CLOCK}"],
    [rf"{_YEAR}{_GAP}?{_MONTH_NAME}{_GAP}?(?P<day>\d\d?){_CLOCK}"],
    [rf"(?P<day>\d\d?){_GAP}?{_MONTH_NAME}{_GAP}?{_YEAR}{_CLOCK}"],
    [rf"{_MONTH_NAME}{_GAP}?(?P<day>\d\d?){_GAP}{_YEAR}{_CLOCK}"],
    [
        rf"(?P<day>\d\d|\d(?=\D)){_GAP}?(?P<month>\d\d|\d(?=\D)){_GAP}?{_YEAR}{_CLOCK}",
        rf"(?P<month>\d\d|\d(?=\D)){_GAP}?(?P<day>\d\d|\d(?=\D)){_GAP}?{_YEAR}{_CLOCK}",
    ],
    [rf"{_YEAR}{_GAP}?(?:doy|d)?(?P<ordinal>\d\d\d){_CLOCK}"],
    [rf"{_YEAR}(?:{_GAP}|m|(?=\d\d))(?P<month>\d\d?)"],
    [rf"{_YEAR}{_GAP}?{_MONTH_NAME}"],
    [rf"{_MONTH_NAME}{_GAP}?{_YEAR}"],
    [rf"(?P<month>\d\d){_GAP}{_YEAR}"],
    [_YEAR],
]


def _as_date(found: re.Match[str]) -> datetime.datetime | None:
    """The date that a match spells; None if there is no such day."""
    parts = {"month": 1, "day": 1}
    for part, text in found.groupdict().items():
        if text and part != "gap":
            parts[part] = int(text) if text.isdigit() else _MONTHS.index(text.lower()) + 1
    days_after = datetime.timedelta(parts.pop("ordinal", 1) - 1)
    try:
        date = datetime.datetime(**parts, tzinfo=None) + days_after
    except ValueError:
        return None
    return date if date.year == parts["year"] else None


def _read_form(form: str, names: Sequence[str]) -> list[datetime.datetime] | None:
    """The first date of this form that every name has, and that is not the same in all."""
    pattern = re.compile(rf"(?<!\d){form}(?!\d)", re.I)
    for matches in zip(*map(pattern.finditer, names), strict=False):
        dates = [date for match in matches if (date := _as_date(match))]
        if len(dates) == len(names) and (len(set(dates)) > 1 or len(names) == 1):
            return dates
    return None


def find_dates(paths: Sequence[str], order: str | None, *, needed: bool) -> np.ndarray | None:
    """The date in each path, as datetime64. If they show none, that is an error where ``needed``, and else None."""
    base_names = [os.path.basename(path) for path in paths]
    whole_paths = [path.replace(os.sep, "/") for path in paths]
    for forms in _FORMS:
        if len(forms) > 1 and order in ("dmy", "mdy"):
            forms = forms[:1] if order == "dmy" else forms[1:]
        for names in [base_names, whole_paths] if len(paths) > 1 else [base_names]:
            readings = {tuple(dates) for form in forms if (dates := _read_form(form, names))}
            if len(readings) == 1:
                return np.array(readings.pop(), "datetime64[us]")
            if readings and needed:
                raise InputError(
                    f"The date in the name {base_names[0]!r} may have its day or its month first. "
                    "Pass --date-order dmy or mdy."
                )
            if readings:
                return None
    if needed:
        raise InputError(
            f"A time is asked for, but {base_names[0]!r} has no such coordinate, and the names of the files do not "
            "tell their dates apart. Write each date in its file's name, as in ndvi_2024-01-31.tif."
        )
    return None


def _typed(texts: list[str]) -> np.ndarray:
    """The values of a partition's key: numbers if all are, dates if all are, and otherwise text."""
    if all(cells.is_date(text) for text in texts if text):
        dates, unreadable = cells.read_dates(texts, order=None, missing=())
        if not unreadable:
            return dates
    try:
        return np.array([text or "nan" for text in texts], float)
    except ValueError:
        return np.array(texts, object)


def find_partitions(paths: Sequence[str]) -> list[dict[str, tuple[str, np.ndarray]]]:
    """Each path's columns in folders named ``key=value``: the text of each, and its value as a 0-D array."""
    spelled = []
    for path in paths:
        pairs = (folder.split("=", 1) for folder in re.split(r"[/\\]", os.path.dirname(path)) if "=" in folder)
        spelled.append({unquote(key): unquote(text).replace("__HIVE_DEFAULT_PARTITION__", "") for key, text in pairs})
    keys = [key for key in spelled[0] if key and all(key in columns for columns in spelled)]
    values = {key: _typed([columns[key] for columns in spelled]) for key in keys}
    return [{key: (columns[key], values[key][index, ...]) for key in keys} for index, columns in enumerate(spelled)]
