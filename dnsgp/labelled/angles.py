"""Angles, such as the direction of the wind, as two fields: the cosine and the sine, times the circle's radius.

With a radius of period / 2π, a small step along the circle is as long as its angle, so the amplitude and the noise keep
the angle's units. The estimate is the direction of the two means.
"""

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


def components(angles: Any, period: float) -> Any:
    """Fields ``(n, 2k)`` from angles ``(n, k)``: every cosine, then every sine."""
    radius = period / (2 * np.pi)
    radians = angles.astype(float) / radius
    return radius * np.concatenate([np.cos(radians), np.sin(radians)], axis=1)


def direction(mean: Any, std: Any, period: float, least: np.ndarray) -> tuple[Any, Any]:
    """Angles ``(m, k)`` from ``least`` ``(k,)`` upwards, and their standard deviations, from `components`."""
    radius, count = period / (2 * np.pi), len(least)
    cosine, sine = mean[:, :count], mean[:, count:]
    angle = (radius * np.arctan2(sine, cosine) - least) % period + least
    # A short mean vector leaves the direction open, but no angle is less certain than a uniform one.
    return angle, np.minimum(std[:, :count] * radius / np.maximum(np.hypot(cosine, sine), 1e-150), period / np.sqrt(12))
