"""The units that are converted into one another. Any two others must be spelled alike."""

import re
from typing import Any

from dnsgp.errors import InputError

# For each quantity and symbol: the size in the first unit, the offset of its zero, and other spellings.
_QUANTITIES = {
    "length": {
        "m": (1.0, 0.0, "meter metre gpm masl"),
        "km": (1e3, 0.0, "kilometer kilometre"),
        "cm": (1e-2, 0.0, "centimeter centimetre"),
        "mm": (1e-3, 0.0, "millimeter millimetre"),
        "ft": (0.3048, 0.0, "foot feet"),
        "US_survey_foot": (1200 / 3937, 0.0, "ussurveyfoot ussurveyfeet usft"),
        "in": (0.0254, 0.0, "inch inches"),
        "mi": (1609.344, 0.0, "mile"),
    },
    "pressure": {
        "Pa": (1.0, 0.0, "pascal"),
        "hPa": (1e2, 0.0, "mb mbar millibar hectopascal"),
        "kPa": (1e3, 0.0, "kilopascal"),
        "dbar": (1e4, 0.0, "decibar"),
    },
    "time": {
        "s": (1.0, 0.0, "second sec"),
        "min": (60.0, 0.0, "minute"),
        "h": (3600.0, 0.0, "hr hour"),
        "d": (86400.0, 0.0, "day"),
    },
    "temperature": {
        "K": (1.0, 0.0, "kelvin degk degreek degreesk degreekelvin degreeskelvin"),
        "degC": (1.0, 273.15, "c °c celsius degreec degreesc degreecelsius degreescelsius degcelsius"),
        "degF": (5 / 9, 459.67 * 5 / 9, "f °f fahrenheit degreef degreesf degreefahrenheit degreesfahrenheit"),
    },
    "speed": {
        "m/s": (1.0, 0.0, "ms-1"),
        "cm/s": (0.01, 0.0, "cms-1"),
        "km/h": (1 / 3.6, 0.0, "kmh-1"),
        "kn": (1852 / 3600, 0.0, "kt knot"),
    },
    "angle": {"degrees": (1.0, 0.0, "degree deg ° degreeseast degreesnorth")},
}
_SYMBOLS = {
    spelling + plural: (quantity, symbol)
    for quantity, units in _QUANTITIES.items()
    for symbol, (_, _, spellings) in units.items()
    for spelling in (symbol.lower().replace("_", ""), *spellings.split())
    for plural in ("", "s" * (len(spelling) > 3))
}


def _plain(units: Any) -> str:
    """Without case, spaces and the ways to write a power."""
    text = re.sub(r"[\s_^*.]", "", str(units or "").lower())
    return text if text in _SYMBOLS else re.sub(r"/([a-zµ]+)(\d?)", lambda found: f"{found[1]}-{found[2] or 1}", text)


def symbol(units: Any) -> str | None:
    """One spelling for each unit that is known."""
    return _SYMBOLS.get(_plain(units), (None, None))[1]


def are_alike(first: Any, second: Any) -> bool:
    """Whether both are declared, and measure the same quantity."""
    one, other = (_SYMBOLS.get(_plain(units), (_plain(units),))[0] for units in (first, second))
    return one == other != ""


def conversion(given: Any, wanted: Any, what: str, other: str = "the data") -> tuple[float, float]:
    """The factor and the offset from the ``given`` units to the ``wanted`` ones. Units that are not declared agree."""
    if not _plain(given) or not _plain(wanted) or _plain(given) == _plain(wanted):
        return 1.0, 0.0
    if not are_alike(given, wanted):
        raise InputError(
            f"{what} has the units {given!r}, but {other} has {wanted!r}. Convert it, or give both the same units "
            "attribute."
        )
    (size, zero, _), (unit, origin, _) = (_QUANTITIES[q][s] for q, s in (_SYMBOLS[_plain(u)] for u in (given, wanted)))
    return size / unit, (zero - origin) / unit
