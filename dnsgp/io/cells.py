"""Numbers and dates, as people write them in the cells of a table."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dnsgp.errors import InputError

_MISSING = (
    "|na|n/a|n.a.|nan|-nan|nat|<na>|null|none|nil|missing|miss|m|mm|nd|n.d.|n/d|nodata|no data|not available"
    "|unknown|k.a.|-|--|---|–|—|.|..|...|?|*|**|***|/|//|///|\\n"
    "|#n/a|#na|#nv|#null!|#div/0!|#value!|#num!|#ref!|#name?"
)
_MISSING_WORDS = frozenset(_MISSING.split("|"))
_NUMBER = re.compile(r"([+-]?)(\d[\d.,]*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = {
    ",": re.compile(r"[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ".": re.compile(r"[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")
_PART = r"(\d+(?:[.,]\d+)?)\s*"
_ANGLE = re.compile(rf"([NSEW+-]?)\s*{_PART}(?:[°o]\s*(?:{_PART}['′]\s*(?:{_PART}(?:\"|''|′′))?)?)?\s*([NSEW]?)")
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?(\s*[ap]m)?", re.I)
_SHORT_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?!\d),?(.*)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{4}}[./-]\d\d?[./-]\d|\d{{4}}-\d\d$|\d{{8}}T\d|\d\d?([./-])\d\d?\1\d\d"
    rf"|(\w+,? )?(\d\d?[ .-]*{_MONTH}[ .,-]*\d\d|{_MONTH}[ .-]+(\d\d?,? )?\d{{4}})",
    re.I,
)
_NAMED_MONTH_SHORT_YEAR = re.compile(rf"(\d\d?[ .-]*{_MONTH}[ .,-]*)(\d\d)(?![\d:])(.*)", re.I)
_COMPACT_DATE = re.compile(r"(1[6-9]|2[0-2])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])((\d\d){1,3})?")


class AmbiguousCell(Exception):
    """The cell at ``row`` has two readings, and ``remedy`` says how to choose."""

    def __init__(self, row: int, remedy: str) -> None:
        self.row, self.remedy = row, remedy


def tidy(cell: str) -> str:
    """A cell without padding, full-width digits or typographic signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\ufeff", "")
        cell = re.sub(r"^\s*–(?=\d)", "-", cell)
    return cell.strip(" \t\r\n\0\x1a")


def is_missing(cell: str, more_words: Iterable[str] = ()) -> bool:
    """Whether a tidy cell is one of the usual words for a missing value."""
    word = cell.casefold()
    return word in _MISSING_WORDS or any(word == other.casefold() for other in more_words)


def _split_number(cell: str) -> tuple[str, str, str] | None:
    """The sign, digits with their marks, and exponent."""
    if cell[:1] == "(" and cell[-1] == ")":
        cell = "-" + cell[1:-1]
    elif cell[-1:] == "-":
        cell = "-" + cell[:-1]
    if _SPACED_THOUSANDS.fullmatch(cell):
        cell = re.sub("[ '’]", "", cell)
    found = _NUMBER.fullmatch(cell)
    return (found[1], found[2], "e" + found[3][1:] if found[3] else "") if found else None


def _decimal_mark(digits: str) -> str | None:
    """The mark that these digits prove to be the decimal one: "" for no proof, None for no number."""
    if digits.isdigit() or _EITHER_MARK.fullmatch(digits):
        return ""
    for thousands, form in _GROUPED.items():
        if form.fullmatch(digits):
            return "." if thousands == "," else ","
    marks = re.sub(r"\d", "", digits)
    return marks if len(marks) == 1 and digits[-1] != "," else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell proves to be decimal: "12,5" proves the comma, and "1,250" nothing."""
    parts = (_split_number(tidy(cell)) for cell in cells)
    return {mark for part in parts if part and (mark := _decimal_mark(part[1]))}


def is_number(cell: str) -> bool:
    """Whether a tidy cell spells a number."""
    parts = _split_number(cell)
    return parts is not None and _decimal_mark(parts[1]) is not None


def is_date(cell: str) -> bool:
    """Whether a tidy cell starts like a date."""
    return _DATE.match(cell) is not None


def is_clock(cell: str) -> bool:
    """Whether a tidy cell is a time of day."""
    return _CLOCK.fullmatch(cell) is not None


def is_compact_date(cell: str) -> bool:
    """Whether a tidy cell could be a date such as 20240131."""
    return _COMPACT_DATE.fullmatch(cell) is not None


def angle(cell: str) -> float | None:
    """The degrees in a tidy cell such as "97.5 W" or "46°30'N"."""
    found = _ANGLE.fullmatch(cell)
    if not found or (found[1] and found[5]):
        return None
    parts = [float((part or "0").replace(",", ".")) for part in found.group(2, 3, 4)]
    sign = -1 if (found[1] or found[5]) in ("S", "W", "-") else 1
    return sign * (parts[0] + parts[1] / 60 + parts[2] / 3600)


def _settle_mark(cells: Sequence[str], seen: str, file_marks: set[str], separator: str) -> str | None:
    """The decimal mark of a column that has a cell like "1,250", in which ``seen`` is the mark."""
    own = decimal_marks(cells)
    if len(own) == 1:
        return own.pop()
    marks = own or file_marks
    if seen == ".":
        return "." if "," not in marks or (not own and "." in marks) else None
    if marks == {","}:
        return ","
    return "." if marks == {"."} and separator == "," else None


def _cast(column: pa.Array, datatype: pa.DataType) -> np.ndarray | None:
    text = pc.utf8_trim_whitespace(column)
    absent = pc.is_in(pc.ascii_lower(text), pa.array(_MISSING_WORDS))
    try:
        return pc.if_else(absent, None, text).cast(datatype).to_numpy(zero_copy_only=False, writable=True)
    except pa.ArrowInvalid:
        return None


def _plain_numbers(column: pa.Array, decimal: str | None, file_marks: set[str]) -> np.ndarray | None:
    """The numbers of a column that has no marks but the file's decimal one; None for any other."""
    marks = {decimal} if decimal else file_marks
    if "," in marks and pc.any(pc.match_substring(column, ".")).as_py():
        return None
    return _cast(pc.replace_substring(column, ",", ".") if marks == {","} else column, pa.float64())


def may_group_thousands(column: pa.Array) -> int | None:
    """The first row like "1.002", if every point in the column could mark thousands; otherwise None."""
    text = pc.utf8_trim_whitespace(column)
    pointed = pc.match_substring_regex(text, r"^[^a-zA-Z]*\.\d|\d\.\d")
    grouped = pc.match_substring_regex(text, r"^[-+−(]?[1-9]\d{0,2}\.\d{3}[-)]?$")
    # Whoever groups thousands groups them all.
    ungrouped = pc.match_substring_regex(text, r"^[-+−]?\d{4,}$")
    if not pc.any(grouped).as_py() or pc.any(pc.or_(pc.and_not(pointed, grouped), ungrouped)).as_py():
        return None
    return int(pc.index(grouped, True).as_py())


def has_hundreds(column: pa.Array) -> bool:
    """Whether a column has a whole number such as "998", with no mark."""
    return bool(pc.any(pc.match_substring_regex(column, r"^\s*[-+−]?[1-9]\d\d\s*$")).as_py())


def iso_dates(column: pa.Array) -> np.ndarray | None:
    """The dates of a column that keeps to ISO 8601, all with a time zone or all without; otherwise None."""
    local = _cast(column, pa.timestamp("us"))
    return _cast(column, pa.timestamp("us", "UTC")) if local is None else local


def read_numbers(
    column: pa.Array,
    *,
    decimal: str | None,
    file_marks: set[str],
    separator: str,
    missing: Sequence[str],
    angles: bool,
) -> tuple[np.ndarray, list[int]]:
    """The numbers in a column, NaN where missing or unreadable, and the rows that are unreadable."""
    if (quick := _plain_numbers(column, decimal, file_marks)) is not None:
        return quick, []
    cells = column.to_pylist()
    values, unreadable = np.full(len(cells), np.nan), []
    settled = {".": decimal, ",": decimal}
    for row, cell in enumerate(map(tidy, cells)):
        parts = _split_number(cell)
        mark = _decimal_mark(parts[1]) if parts else None
        if parts is None or mark is None:
            if angles and (degrees := angle(cell)) is not None:
                values[row] = degrees
            elif not is_missing(cell, missing) and cell.casefold().lstrip("+-") not in ("inf", "infinity"):
                unreadable.append(row)
            continue
        sign, digits, exponent = parts
        if not mark and not digits.isdigit():
            seen = digits[-4]
            # A mantissa or an angle has no thousands.
            mark = seen if exponent or angles else settled[seen]
            if mark is None:
                mark = settled[seen] = _settle_mark(cells, seen, file_marks, separator)
            if mark is None:
                raise AmbiguousCell(
                    row,
                    f"{seen!r} may mark decimals or thousands. Pass --decimal comma or --decimal point",
                )
        digits = digits.replace("." if mark == "," else ",", "").replace(",", ".")
        values[row] = float(sign + digits + exponent)
    return values, unreadable


def full_years(years: np.ndarray) -> np.ndarray:
    """The years with their centuries. A two-digit year is the latest such year that has begun."""
    this_year = datetime.date.today().year
    full = np.where(years < 100, this_year - (this_year - years) % 100, years)
    distinct = np.unique(full[years < 100])
    # Years that lie closer together across the turn of this window are a series that the window cuts in two.
    if len(distinct) > 1 and np.diff(distinct).max() >= 100 - np.ptp(distinct):
        raise InputError(
            f"The two-digit years would run from {distinct[0]:.0f} to {distinct[-1]:.0f}, with a gap or a jump that "
            "leaves their centuries unclear. Write the years with four digits."
        )
    return full


def _fits_order(found: re.Match[str], order: str) -> bool:
    part = dict(zip(order, found.group(1, 3, 4), strict=True))
    return (
        len(part["y"]) > 1
        and int(part["m"]) <= 12
        and len(part["d"]) <= 2
        and (len(part["y"]) > 2 or 1 <= int(part["d"]) <= 31)
    )


def date_order(cells: Sequence[str]) -> str | None:
    """The order, "dmy", "mdy" or "ymd", that dates like 31/01/2024 prove; None if there are no such dates."""
    short = {row: found for row, cell in enumerate(cells) if (found := _SHORT_DATE.fullmatch(tidy(cell)))}
    if not short:
        return None
    distinct = {found.group(1, 2, 3, 4): found for found in short.values()}.values()
    # Nobody who writes dates with points puts the month first.
    orders = ("dmy", "ymd") if any(found[2] == "." for found in distinct) else ("dmy", "mdy", "ymd")
    possible = [order for order in orders if all(_fits_order(found, order) for found in distinct)]
    if len(possible) != 1:
        raise AmbiguousCell(
            next(iter(short)),
            "the order of day, month and year is unclear. Pass --date-order dmy, mdy or ymd",
        )
    return possible[0]


def _split_year(cell: str, order: str | None) -> tuple[str, str, str]:
    """A date in a form that has only one reading, as the text before its year, the year, and the text after it.

    The year is empty where it needs no attention.
    """
    if is_compact_date(cell):
        return f"{cell[:8]}T{cell[8:].ljust(4, '0')}", "", ""
    if found := _NAMED_MONTH_SHORT_YEAR.fullmatch(cell):
        return found[1], found[3], found[4]
    found = _SHORT_DATE.fullmatch(cell)
    if not found or order is None:
        return cell, "", ""
    part = dict(zip(order, found.group(1, 3, 4), strict=True))
    # A month of 13 must fail here; a lenient parser would swap it with the day.
    if int(part["m"]) > 12:
        return "invalid", "", ""
    return "", part["y"], f"-{part['m']:0>2}-{part['d']:0>2}{found[5]}"


def _with_full_years(cells: Iterable[str], order: str | None) -> list[str]:
    pieces = [_split_year(tidy(cell), order) for cell in cells]
    written = sorted({year for _, year, _ in pieces if year})
    years = dict(zip(written, full_years(np.array(written, int)), strict=True))
    return [f"{before}{years.get(year, '')}{after}" for before, year, after in pieces]


def read_dates(cells: Sequence[str], *, order: str | None, missing: Sequence[str]) -> tuple[np.ndarray, list[int]]:
    """The dates in a column as UTC datetime64, NaT where missing, and the rows that are unreadable."""
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    texts = pd.Series(_with_full_years(distinct, order), dtype=object)
    dated = texts.map(is_date).astype(bool)
    dates = pd.to_datetime(texts.where(dated), format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    spelled = dated & dates.isna()
    if spelled.any():
        others = pd.to_datetime(texts[spelled], format="mixed", utc=True, errors="coerce")
        dates[spelled] = others.dt.as_unit("us")
    bad = dates.isna().to_numpy() & np.array([not is_missing(text, missing) for text in texts], dtype=bool)
    return dates.dt.tz_localize(None).to_numpy()[codes], np.flatnonzero(bad[codes]).tolist()
