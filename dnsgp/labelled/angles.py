"""Which variables are angles."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dnsgp import checks
from dnsgp.cf.naming import listing
from dnsgp.errors import InputError

_STANDARD_DIRECTION = re.compile(r"(_(from|to)_direction(_(at|of|from)_\w+)?|^direction_of_\w+)$")
_DIRECTION_WORDS = re.compile(r"dir(ection)?|w(ind)?dir\w*|wd|mwd|dd|bearing|azimuth|aspect|heading")


def looks_like_angle(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Whether its metadata or its name suggests a direction."""
    words = re.split(r"[\W_\d]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    return find_period(None, attrs) is not None or any(map(_DIRECTION_WORDS.fullmatch, words))


def circular_by_variable(circular: Any, variables: Mapping[Any, xr.DataArray]) -> dict[Any, Any]:
    """Of several ``variables``, a period is for those that look like directions."""
    if not circular or len(variables) == 1:
        return dict.fromkeys(variables, circular)
    chosen = {name: looks_like_angle(str(name), array.attrs) for name, array in variables.items()}
    if not any(chosen.values()):
        raise InputError(
            f"circular is given for {listing(variables)}, and no name tells which are angles. Model the angles on "
            "their own, or in Python pass circular={name: period}."
        )
    return {name: circular if is_angle else False for name, is_angle in chosen.items()}


def find_period(circular: Any, attrs: Mapping[Any, Any]) -> float | None:
    """The period that the option ``circular`` means for a variable, or None if its values are not angles."""
    is_direction = _STANDARD_DIRECTION.search(str(attrs.get("standard_name", "")).strip()) is not None
    if circular is True or (circular is None and is_direction):
        return 2 * np.pi if str(attrs.get("units", "")).lower().startswith("rad") else 360.0
    return None if circular is None or circular is False else checks.positive_number("circular", circular)
