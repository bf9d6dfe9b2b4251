"""Transforms of positive data. The process models z = log y or √y, and results return to the units of y.

For z ~ N(μ, σ²), exp z has the mean exp(μ + σ²/2). The inverse of the root is max(z, 0)², whose moments are those of a
normal distribution cut at zero.
"""

from typing import Any

import numpy as np

from dnsgp.errors import InputError

TRANSFORMS = (None, "log", "sqrt")
# Beyond this many standard deviations above zero, the cut changes nothing.
_UNCUT = 7.0


def forward(y: np.ndarray, transform: str | None) -> np.ndarray:
    """z, for values that may be missing."""
    if transform is None:
        return y
    if (wrong := y <= 0 if transform == "log" else y < 0).any():
        other = "transform='sqrt' takes zeros too" if transform == "log" else "transform='log' cannot take them either"
        raise InputError(
            f"transform={transform!r} needs values {'above' if transform == 'log' else 'of at least'} zero; received "
            f"{y[wrong].min():g}. {other}; for negative values use no transform, or mark them as missing."
        )
    return np.log(y) if transform == "log" else np.sqrt(y)


def inverse(z: np.ndarray, transform: str | None) -> np.ndarray:
    """y. It never decreases with z, so it also maps quantiles."""
    return z if transform is None else np.exp(z) if transform == "log" else np.maximum(z, 0) ** 2


def slope(y: Any, transform: str | None, std: Any) -> Any:
    """The factor from a small ``std`` of z to that of y. The root's second-order term keeps it positive at zero."""
    return 1.0 if transform is None else y if transform == "log" else np.sqrt(4 * y + 2 * std**2)


def moments(
    mean: np.ndarray, std: np.ndarray, transform: str | None, nugget: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of y, and the mean of dy/dz, from those of z.

    A ``nugget`` is the standard deviation of detail on top of z. It raises the mean, and averages out of the rest.
    """
    from scipy import special

    if transform is None:
        return mean, std, np.ones_like(mean)
    if transform == "log":
        expected = np.exp(mean + (std**2 + nugget**2) / 2)
        return expected, expected * np.sqrt(np.expm1(std**2)), expected
    field_std = std
    std = np.hypot(std, nugget)
    ratio = np.clip(mean / np.maximum(std, 1e-150), -40, 40)
    above, edge = special.ndtr(ratio), std * np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi)
    second = np.maximum((mean**2 + std**2) * above + mean * edge, 0)
    fourth = (mean**4 + 6 * (mean * std) ** 2 + 3 * std**4) * above + (mean**3 + 5 * mean * std**2) * edge
    variance = np.where(ratio > _UNCUT, 4 * (mean * std) ** 2 + 2 * std**4, np.maximum(fourth - second**2, 0))
    gradient = 2 * (mean * above + edge)
    # The first two terms of the Hermite expansion, which are all that there are far above zero.
    averaged = (gradient * field_std) ** 2 + 2 * (above * field_std**2) ** 2
    return second, np.sqrt(np.where(std > field_std, averaged, variance)), gradient
