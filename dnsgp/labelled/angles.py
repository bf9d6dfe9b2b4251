"""Angles, such as the direction of the wind, as two fields: the cosine and the sine, times the circle's radius.

With a radius of period / 2π, a small step along the circle is as long as its angle, so the amplitude and the noise keep
the angle's units. The estimate is the direction of the two means.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf.decoding import map_values
from dnsgp.cf.naming import listing
from dnsgp.cf.values import check_angles, looks_like_angle
from dnsgp.errors import InputError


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


def checked(data: xr.DataArray, period: float | None) -> xr.DataArray:
    """Return a variable unchanged. If it has a ``period``, codes among its angles are refused when it is computed."""
    if period is None:
        return data
    return data.copy(deep=False, data=map_values(data.variable, check_angles, str(data.name), period).data)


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
