"""Converting units. Pint does the work, on a registry that reads the spellings of CF files."""

import functools
import re
from typing import TYPE_CHECKING, Any

from dnsgp.cf.naming import Attributes
from dnsgp.errors import InputError

if TYPE_CHECKING:
    import pint

# Names in CF files that Pint lacks, or gives to the coulomb, the farad and the millibarn.
_DEFINITIONS = """
    @alias degree = degree_east = degree_north = degree_E = degree_N = degree_true
    @alias degree_Celsius = C
    @alias degree_Fahrenheit = F
    @alias meter = gpm = masl
    @alias knot = kts
    @alias survey_foot = US_survey_foot = US_survey_feet
    mb = millibar
    ppb = 1e-9 = ppbv
    @alias ppm = ppmv
    psu = [practical_salinity] = PSU
"""
# Practical salinity, of about 35, is written in all of these. CF gives "1e-3" to salinities alone.
_SALINITY = re.compile(r"1|1\.?0?e-0?3|0\.001|psu|pss(-?78)?", re.I)
# The grammar of UDUNITS, as Pint's. Each pattern is replaced in turn.
_GRAMMAR = (
    (r"\b([A-Z][a-z]{3,}|[A-Z]{4,})\b", lambda word: word[0].lower()),
    (r"(?i)\bdeg(?:ree)?s?[ _.]*([CFK])(?:elsius|ahrenheit|elvin)?\b", lambda scale: scale[1].upper()),
    (r"°?\bC(?=[ /.])", "K"),
    (r"\bdegrees_", "degree_"),
    (r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " "),
    (r"(?<=[A-Za-z])(?<![\d.][eE])(?=[-+]?\d)", "**"),
    # Whole numbers have no limit, so a power of them could take for ever.
    (r"(?<![\w.])(?<![\d.][eE][-+])\d+(?![\w.])", r"\g<0>.0"),
)


@functools.cache
def _registry() -> "pint.UnitRegistry":
    import pint

    registry: pint.UnitRegistry = pint.UnitRegistry(on_redefinition="ignore")
    for definition in _DEFINITIONS.strip().splitlines():
        registry.define(definition.strip())
    return registry


def _text(units: object) -> str:
    return " ".join(str(units or "").split())


def _for_pint(units: str) -> str:
    for pattern, replacement in _GRAMMAR:
        units = re.sub(pattern, replacement, units)  # type: ignore[call-overload]
    return units


def _parsed(units: str) -> Any:
    """Return units in Pint's grammar as a quantity, or None if it cannot read them."""
    try:
        return _registry().Quantity(_registry().parse_expression(units))
    except Exception:
        # Pint's parser raises whatever Python's tokenizer and arithmetic do.
        return None


def are_known(units: str) -> bool:
    """Return whether a text names units."""
    return _parsed(_for_pint(_text(units))) is not None


@functools.lru_cache(maxsize=256)
def _linear_map(given: str, wanted: str) -> tuple[float, float] | None:
    """Return the factor and the offset between two units, or None if Pint cannot convert them."""
    if given == wanted or (_SALINITY.fullmatch(given) and _SALINITY.fullmatch(wanted)):
        return 1.0, 0.0
    given = _for_pint(given)
    wanted = _for_pint(wanted)
    if given.split() == wanted.split():
        return 1.0, 0.0
    source = _parsed(given)
    target = _parsed(wanted)
    if source is None or target is None or not target.magnitude or not source.is_compatible_with(target):
        return None
    quantity: Any = _registry().Quantity
    try:
        zero, unit = (quantity(count * source.magnitude, source.units).to(target.units).magnitude for count in (0, 1))
    except (TypeError, ArithmeticError):
        # Pint has no product of a scale with an offset, such as °C, and anything else.
        return None
    return float(f"{(unit - zero) / target.magnitude:.12g}"), zero / target.magnitude


def are_alike(first: object, second: object) -> bool:
    """Return whether both units are declared, and measure the same quantity."""
    return bool(_text(first) and _text(second)) and _linear_map(_text(first), _text(second)) is not None


def conversion(given: object, wanted: object, what: str, other: str = "the data") -> tuple[float, float]:
    """Return the factor and the offset from the ``given`` units to the ``wanted`` ones. Undeclared units agree."""
    if not _text(given) or not _text(wanted):
        return 1.0, 0.0
    linear_map = _linear_map(_text(given), _text(wanted))
    if linear_map is None:
        raise InputError(
            f"{what} has the units {given!r}, but {other} has {wanted!r}. Convert it, or give both the same units "
            "attribute."
        )
    return linear_map


def is_difference(attrs: Attributes) -> bool:
    """Return whether a variable holds differences, which convert without the offset of a scale (CF 3.1.2)."""
    if "units_metadata" in attrs:
        return "difference" in str(attrs["units_metadata"])
    names = f"{attrs.get('standard_name')} {attrs.get('long_name')}"
    return re.search(r"anomal|difference|standard_error", names, re.I) is not None


def conversion_of(
    attrs: Attributes, wanted: object, wants_difference: bool, what: str, other: str
) -> tuple[float, float]:
    """Return the `conversion` of a variable with these ``attrs``. It has no offset if either side is a difference."""
    factor, offset = conversion(attrs.get("units"), wanted, what, other)
    return factor, 0.0 if wants_difference or is_difference(attrs) else offset
