"""Angles, such as the direction of the wind, as two fields: the cosine and the sine, times the circle's radius.

With a radius of period / 2π, a small step along the circle is as long as its angle, so the amplitude and the noise keep
the angle's units. The estimate is the direction of the two means.
"""

from typing import Any

import numpy as np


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
