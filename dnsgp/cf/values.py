"""Which values are not plain numbers: classes, which cannot be averaged, and angles, which wrap round."""

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dnsgp import checks
from dnsgp.cf import naming
from dnsgp.cf.naming import Attributes
from dnsgp.cf.units import are_known
from dnsgp.errors import InputError

_STANDARD_DIRECTION = re.compile(r"(_(from|to)_direction(_(at|of|from)_\w+)?|^direction_of_\w+)$")
_DIRECTION_WORDS = re.compile(
    r"\w*(direction|richtung)|wdir\w*|\w*(wind|wave|cur|current|swell)dir\w*|drct|mwd|bearing|azimuth|heading"
)
# Words that also name direct sunlight, water depths, degree days, aspect ratios and the phases of water.
_DOUBTFUL_WORDS = ("dir", "wd", "dd", "aspect", "phase")
_ANGULAR_UNITS = re.compile(r"(deg(ree)?s?|°|rad(ian)?s?)([ _]?(t|true|n|north|from.*|clockwise.*))?|t", re.I)


def flag_values(data: xr.DataArray) -> np.ndarray:
    """Return the numbers that a variable's ``flag_values`` lists."""
    listed = data.attrs.get("flag_values", ())
    return np.array(re.findall(r"-?\d+\.?\d*", listed) if isinstance(listed, str) else listed, dtype=float).ravel()


def holds_classes(data: xr.DataArray) -> bool:
    """Return whether a variable's values are labels. A quantity with units may list codes for land or ice as flags."""
    if isinstance(data.dtype, pd.CategoricalDtype) or data.dtype.kind in "OSUT":
        return True
    if not {"flag_values", "flag_masks", "flag_meanings"} & set(data.attrs):
        return False
    flags = flag_values(data)
    if not len(flags):
        return True
    if data.chunks is not None:
        return str(data.attrs.get("units", "")).strip() in ("", "1", "-", "none")
    codes = [*flags, *(np.ravel(data.attrs[key])[0] for key in ("_FillValue", "missing_value") if key in data.attrs)]
    others = data.values[np.isfinite(data.values) & ~np.isin(data.values, codes)]
    return len(np.unique(others)) <= 2


def refuse_classes(data: xr.DataArray, name: str) -> None:
    """Refuse labels as the values to model."""
    is_text = data.dtype.kind in "OSUT" and not isinstance(data.dtype, pd.CategoricalDtype)
    if not is_text and holds_classes(data):
        raise InputError(
            f"{name!r} holds classes, as its categories or CF flags say, and a mean of classes is no class. Model one "
            "class at a time, as (values == 10).astype(float) without those attributes, or use it as a covariate."
        )


def _words(name: str, attrs: Attributes) -> list[str]:
    text = f"{naming.split_units(name)[0]} {attrs.get('long_name', '')}"
    words = re.split(r"[\W_\d]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())
    return words + [first + second for first, second in itertools.pairwise(words) if second == "dir"]


def _stated_units(name: str, attrs: Attributes) -> str:
    """Return a variable's units, or "" if what stands in their place names none, as in "Direction (True)"."""
    units = str(attrs.get("units") or naming.split_units(name)[1] or "").strip()
    return units if units and (_ANGULAR_UNITS.fullmatch(units) or are_known(units)) else ""


def looks_like_angle(name: str, attrs: Attributes) -> bool:
    """Return whether a variable's metadata or its name suggests a direction, and its units do not rule that out."""
    if _STANDARD_DIRECTION.search(str(attrs.get("standard_name", "")).strip()):
        return True
    if not any(word in _DOUBTFUL_WORDS or _DIRECTION_WORDS.fullmatch(word) for word in _words(name, attrs)):
        return False
    units = _stated_units(name, attrs)
    return not units or _ANGULAR_UNITS.fullmatch(units) is not None


def find_period(circular: object, name: str, attrs: Attributes, values: Any) -> float | None:
    """Return the period of a variable's ``values`` if they are angles, by the option ``circular`` or by their looks."""
    if circular is False:
        return None
    if circular is not None and circular is not True:
        return checks.positive_number("circular", circular)
    if circular is None and not looks_like_angle(name, attrs):
        return None
    units = _stated_units(name, attrs).lower()
    period = 2 * np.pi if units.startswith("rad") else 360.0
    if circular is True or _STANDARD_DIRECTION.search(str(attrs.get("standard_name", "")).strip()):
        return period
    # Only values that fit within one turn, and fill over half of it, can have wrapped round.
    some = np.ravel(values)
    some = np.asarray(some[:: 1 + some.size // 1_000_000], dtype=float)
    some = some[np.isfinite(some)]
    within = some[(some >= -period / 2 * 1.001) & (some <= period * 1.001)]
    if len(within) < 0.7 * len(some) or not len(within):
        return None
    if not units and np.abs(within).max() <= 2 * np.pi and np.ptp(within) > np.pi:
        raise _in_doubt(name, "2 * numpy.pi")
    if np.ptp(within) <= period / 2:
        return None
    if not units and not any(map(_DIRECTION_WORDS.fullmatch, _words(name, attrs))):
        raise _in_doubt(name, "360")
    return period


def _in_doubt(name: str, period: str) -> InputError:
    return InputError(
        f"{name!r} may hold angles, by its name and its range, but has no units. If it does, pass circular={period} "
        "(--circular PERIOD), and otherwise circular=False (--circular no)."
    )


def check_angles(values: np.ndarray, name: str, period: float) -> np.ndarray:
    """Return angles unchanged, unless a few numbers beyond a whole turn are codes, as 990 is for a variable wind."""
    beyond = values[np.abs(values) > 1.001 * period]
    codes = np.unique(beyond)
    if 0 < len(codes) <= 5 and not (codes % 1).any():
        raise InputError(
            f"{name!r} holds angles with a period of {period:g}, but also {codes[0]:g}, which is no angle and may be "
            f"a code. Set it to NaN (--missing={codes[0]:g}), or take the values modulo {period:g}."
        )
    return values
