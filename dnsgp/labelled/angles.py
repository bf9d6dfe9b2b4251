"""Which variables are angles."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dnsgp import checks


def find_period(circular: Any, attrs: Mapping[Any, Any]) -> float | None:
    """The period that the option ``circular`` means for a variable, or None if its values are not angles."""
    is_direction = str(attrs.get("standard_name", "")).strip().endswith(("_from_direction", "_to_direction"))
    if circular is True or (circular is None and is_direction):
        return 2 * np.pi if str(attrs.get("units", "")).lower().startswith("rad") else 360.0
    return None if circular is None or circular is False else checks.positive_number("circular", circular)
