"""Which variables are coordinates, by CF metadata and by the names that people use."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from dnsgp.errors import InputError

Attributes = Mapping[Any, object]
# Of each variable or column, by its name.
Candidates = Mapping[str, Attributes]

_STANDARD_NAMES = {
    "longitude": "longitude",
    "latitude": "latitude",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "grid_longitude": "x",
    "grid_latitude": "y",
    "time": "time",
}
_KINDS = {"longitude": "east", "x": "east", "latitude": "north", "y": "north", "z": "vertical", "time": "time"}
_UNITS = {
    "longitude": re.compile(r"(deg(rees?)?|°)[ _]?(east|e|west|w)", re.I),
    # Plain "degrees" is not "degree S".
    "latitude": re.compile(r"(?!degrees$)(deg(rees?)?|°)[ _]?(north|n|south|s)", re.I),
}
_SPELLINGS = "{0}loc {0}pos {0}coord {0}coords {0}coordinate {0}utm {0}km loc{0} pos{0} coord{0} utm{0}"
_NAMES = {
    "longitude": "lon lons long longs lng longitude longitudes longitud xlon xlong tlong tlon loncell "
    "länge laenge längengrad",
    "latitude": "lat lats latitude latitudes latitud ylat xlat tlat latcell breite breitengrad",
    "x": "x easting eastings east utme rechtswert ostwert " + _SPELLINGS.format("x"),
    "y": "y northing northings north utmn hochwert nordwert " + _SPELLINGS.format("y"),
    "z": "z " + _SPELLINGS.format("z"),
    "time": "time t date datetime timestamp datum zeit",
}
# Words that mark a coordinate inside a longer name, such as "station_wgs84_lat".
_WORDS = {
    "longitude": {"lon", "lng", "longitude"},
    "latitude": {"lat", "latitude"},
    "x": {"easting", "x"},
    "y": {"northing", "y"},
    "time": {"time", "date", "datetime", "timestamp", "datum", "fecha", "yyyymmdd", "yyyymm"},
}
_BRACKETS = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]\s*")


def split_units(name: str) -> tuple[str, str | None]:
    """A heading such as "Height (m)" as its name and its units."""
    found = _BRACKETS.fullmatch(name)
    return (found[1], found[2].strip()) if found else (name, None)


def plain(name: str) -> str:
    """A name without its case and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def same_names(wanted: str, names: Iterable[str]) -> list[str]:
    """The names that spell ``wanted``: exactly, or else but for case and punctuation, or units too."""
    names = list(names)
    return (
        [name for name in names if name == wanted]
        or [name for name in names if plain(name) == plain(wanted) != ""]
        or [name for name in names if plain(split_units(name)[0]) == plain(wanted) != ""]
    )


def listing(names: Iterable[Hashable]) -> str:
    """Names for a message."""
    shown = [repr(str(name)[:60]) for name in names]
    return ", ".join(shown[:30]) + (", ..." if len(shown) > 30 else "") if shown else "none"


def find_name(wanted: str, names: Iterable[str], kind: str) -> str:
    """The one name that ``wanted`` means. ``kind`` says what the names are, such as "column"."""
    names = list(names)
    matches = same_names(wanted, names)
    if len(matches) > 1:
        raise InputError(f"{wanted!r} could be any {kind} of {listing(matches)}. Name or rename one exactly.")
    if not matches:
        raise InputError(f"There is no {kind} {wanted!r}. Choose from: {listing(names)}.")
    return matches[0]


def _ranked_role(name: str, attrs: Attributes) -> tuple[str, int] | None:
    """The role of a variable, and how weak the evidence for it is."""
    bare, bracketed = split_units(name)
    by_name = next((role for role, names in _NAMES.items() if plain(bare) in names.split()), None)
    declared = _STANDARD_NAMES.get(str(attrs.get("standard_name")))
    units = str(attrs.get("units", bracketed)).strip()
    declared = declared or next((role for role, form in _UNITS.items() if form.fullmatch(units)), None)
    if declared:
        return declared, 0 if by_name == declared else 1
    if by_name:
        return by_name, 2
    words = set(re.split(r"[\W_\d]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).casefold()))
    by_word = next((role for role, marks in _WORDS.items() if words & marks), None)
    by_axis = {"X": "x", "Y": "y", "T": "time"}.get(str(attrs.get("axis")))
    return (by_word or by_axis, 3) if by_word or by_axis else None  # type: ignore[return-value]


def role(name: str, attrs: Attributes) -> str | None:
    """One of "longitude", "latitude", "x", "y", "z" and "time", or None."""
    ranked = _ranked_role(name, attrs)
    return ranked[0] if ranked else None


def upward_sign(name: str, attrs: Attributes) -> int:
    """Return 1 for a coordinate that counts upwards, −1 for one that counts downwards, and 0 if nothing says."""
    declared = {"up": 1, "down": -1}.get(str(attrs.get("positive")).strip().lower())
    word = plain(split_units(str(attrs.get("standard_name", name)))[0])
    return declared or {"depth": -1, "height": 1, "altitude": 1}.get(word, 0)


def kind(name: str, attrs: Attributes) -> str:
    """Return what an axis is: "east", "north", "time", "vertical" or "plain"."""
    return kind_of_role(role(name, attrs), name, attrs)


def kind_of_role(known_role: str | None, name: str, attrs: Attributes) -> str:
    """Return the `kind` of an axis whose role has been found."""
    is_vertical = upward_sign(name, attrs) or attrs.get("axis") == "Z"
    return _KINDS.get(str(known_role), "vertical" if is_vertical else "plain")


def _spelled_pair(names: Iterable[str]) -> dict[str, str]:
    """Return the roles of two names that differ only as "lat" does from "long", if there are just two such."""
    spellings = {plain(name): name for name in names}
    pairs = [
        {name: "latitude", spellings[partner]: "longitude"}
        for spelling, name in spellings.items()
        for partner in {spelling.replace("lat", word) for word in ("lon", "long", "lng")} - {spelling}
        if partner in spellings
    ]
    return pairs[0] if len(pairs) == 1 else {}


def roles_together(coordinates: Candidates) -> list[str | None]:
    """Return the role of each of a model's coordinates. "E" and "N" say too little alone, and enough as a pair."""
    initials = [plain(split_units(name)[0]) for name in coordinates]
    compass = {"e": "x", "n": "y"} if {"e", "n"} <= set(initials) else {}
    spelled = _spelled_pair(coordinates)
    pairs = zip(coordinates.items(), initials, strict=True)
    return [role(name, attrs) or spelled.get(name) or compass.get(initial) for (name, attrs), initial in pairs]


def usual_order(kinds: Sequence[str]) -> list[int]:
    """Return the positions of axes in a model's order: east and north, then any others, and last the time."""
    has_map = kinds.count("east") == kinds.count("north") == 1
    ranks = {"east": -2, "north": -1, "time": 1} if has_map else {"time": 1}
    return sorted(range(len(kinds)), key=lambda position: ranks.get(kinds[position], 0))


def with_role(wanted: str, candidates: Candidates) -> list[str]:
    """The candidates with the best claim to a role."""
    ranked = {name: _ranked_role(name, attrs) for name, attrs in candidates.items()}
    claims = {name: found[1] for name, found in ranked.items() if found and found[0] == wanted}
    if not claims and wanted in _UNITS:
        return [name for name, found in _spelled_pair(candidates).items() if found == wanted and not ranked[name]]
    return [name for name, rank in claims.items() if rank == min(claims.values())]


def find_coordinates(candidates: Candidates) -> list[str]:
    """Longitude and latitude, or else x and y; an empty list if there is neither pair."""
    for pair in (("longitude", "latitude"), ("x", "y")):
        first, second = (with_role(one, candidates) for one in pair)
        if len(first) == len(second) == 1:
            return [*first, *second]
        if first and second:
            raise InputError(
                f"Several pairs could be {pair[0]} and {pair[1]}: {listing(first + second)}. "
                "Name the coordinates with coords (--coords)."
            )
    return []


def match_coordinates(wanted: Sequence[tuple[str, str | None]], candidates: Candidates) -> list[str]:
    """The candidates that stand for a model's coordinates, each given as its name and role."""
    matched = []
    for name, its_role in wanted:
        found = same_names(name, candidates)
        if its_role in _UNITS:
            # A target's "x" may be an index or metres, although the data's "x" was a longitude.
            found = with_role(its_role, {n: candidates[n] for n in found}) or (with_role(its_role, candidates) or found)
        elif its_role and not found:
            found = with_role(its_role, candidates)
        if not found and kind_of_role(its_role, name, {}) == "vertical":
            found = [other for other, attrs in candidates.items() if kind(other, attrs) == "vertical"]
        if len(found) != 1:
            raise InputError(
                f"The targets need one coordinate that matches the data's {name!r}, but have "
                f"{listing(found or candidates)}. Rename the right one to {name!r}."
            )
        matched.append(found[0])
    return matched
