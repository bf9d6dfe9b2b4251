"""Tables whose positions repeat at several times or depths, and so hold more than one field."""

import itertools
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from dnsgp.cf import naming
from dnsgp.errors import InputError

_VERTICAL = re.compile(
    r"(sample|sampling|top|mid|upper)?"
    r"(z|depths?|dep|deph|tiefe|teufe|profondeur|profundidade?|profondit[aà]|diepte|djup|dybde|глубина|深度"
    r"|height|altitude|alt|elevation|elev|h(ö|oe)he|level|lev|plev|pres)"
    r"(top|from|mid)?(m|cm|km|ft|dbar)?"
)


@dataclass(frozen=True)
class Level:
    """A time or a depth that a table has.

    Attributes
    ----------
    name : str
        What ``--coords`` calls it.
    columns : tuple of str
        The columns that spell it, such as a date and a time of day.
    is_usable : bool
        Whether it holds numbers or dates, as a coordinate must.
    """

    name: str
    columns: tuple[str, ...]
    is_usable: bool = True

    def renamed(self, names: Mapping[str, str]) -> "Level":
        """The level after some columns have taken new ``names``."""
        columns = tuple(names.get(column, column) for column in self.columns)
        return Level(names.get(self.name, self.name), columns, self.is_usable)


def is_vertical(name: str, attrs: Mapping[str, str]) -> bool:
    """Whether a column's heading is that of a depth or a height."""
    word = naming.plain(naming.split_units(name)[0])
    is_sea_pressure = attrs.get("units", "").lower() in ("dbar", "decibar", "decibars")
    return is_sea_pressure or _VERTICAL.fullmatch(word) is not None


def _blocks(parts: Sequence[xr.Dataset]) -> Iterator[xr.Dataset]:
    for part in parts:
        ((dim, size),) = part.sizes.items()
        edges = itertools.accumulate(part.chunksizes.get(dim, [size]), initial=0)
        yield from (part.isel({dim: slice(start, stop)}) for start, stop in itertools.pairwise(edges) if stop > start)


def _sample(parts: Sequence[xr.Dataset], coordinate: str) -> tuple[pd.DataFrame, np.ndarray]:
    """About a thousand random rows with all later ones that share their ``coordinate``, and which are the random ones.

    The rows are read a block at a time, since the table may be too large to hold.
    """
    total = sum(part[coordinate].size for part in parts)
    random = np.random.default_rng(0)
    frames = []
    probed = []
    is_probe = []
    for lazy_block in _blocks(parts):
        block = lazy_block.compute(scheduler="synchronous")
        values = block[coordinate].values
        located = np.flatnonzero(~np.isnan(values))
        probes = random.choice(located, min(len(located), 1 + 1000 * len(values) // total), replace=False)
        probed.append(values[probes])
        rows = np.flatnonzero(pd.Series(values).isin(np.concatenate(probed)))
        frames.append(pd.DataFrame({naming.plain(str(name)): block[name].values[rows] for name in block}))
        is_probe.append(np.isin(rows, probes))
        if sum(map(len, frames)) > 1_000_000:
            break
    if not frames:
        return pd.DataFrame(), np.zeros(0, bool)
    return pd.concat(frames, ignore_index=True), np.concatenate(is_probe)


class _Repeats:
    """A sample of a table, which tells whether rows that agree in some columns differ in others."""

    def __init__(self, parts: Sequence[xr.Dataset], coordinate: str) -> None:
        self._rows, self._is_probe = _sample(parts, coordinate)

    def _groups(self, columns: Sequence[str]) -> pd.Series:
        keys = list(dict.fromkeys(map(naming.plain, columns)))
        return self._rows.groupby(keys, dropna=False, sort=False).ngroup()

    def is_constant(self, columns: Sequence[str]) -> bool:
        """Whether all rows agree in the ``columns``."""
        return bool(self._groups(columns).max() == 0)

    def differ(self, columns: Sequence[str], given: Sequence[str]) -> bool:
        """Whether many rows have another that agrees in the ``given`` columns, but not in these."""
        if not self._is_probe.any():
            return False
        counts = self._groups(columns).groupby(self._groups(given)).transform("nunique")
        # A track crosses itself, and a survey returns to a few sites, and each is still one field.
        return bool(np.mean(counts.to_numpy()[self._is_probe] > 1) > 0.1)


def _flag(names: Sequence[str]) -> str:
    return "--coords " + " ".join(map(shlex.quote, names))


def choose_coordinates(
    parts: Sequence[xr.Dataset], found: Sequence[str], levels: Sequence[Level], *, filling: bool
) -> list[str]:
    """The coordinates that were ``found``, with the time or depth in which rows at one position differ.

    Only a fill knows at which times or depths its results are wanted. Anything else is refused.
    """
    repeats = _Repeats(parts, found[0])
    if not any(repeats.differ(level.columns, found) for level in levels if level.name not in found):
        return list(found)
    place = list(found[:2])
    varying = [level for level in levels if repeats.differ(level.columns, place)]
    sufficient = [
        level
        for level in varying
        if level.is_usable and not any(repeats.differ(other.columns, [*place, *level.columns]) for other in varying)
    ]
    names = [level.name for level in sufficient[:1] or varying]
    is_one_place = repeats.is_constant(place)
    if filling and sufficient:
        return names if is_one_place else [*place, *names]
    if is_one_place:
        choice = [level.name for level in varying]
        raise InputError(
            f"All rows are at one place, and differ in {naming.listing(choice)}. Pass {_flag(choice[:3])}."
        )
    if sufficient:
        remedy = f"Add that column, with {_flag([*place, *names])}"
    else:
        remedy = "Add one such column of numbers or dates to --coords, and split the table by any other"
    raise InputError(
        f"Rows at one position differ in {naming.listing(names)}, so the table holds more than one field. "
        f"{remedy}; or pool the rows as repeated measurements, with {_flag(found)}."
    )
