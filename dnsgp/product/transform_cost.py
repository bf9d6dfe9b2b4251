"""A model of the seconds of one core that transforms take. Only its ratios matter."""

import numpy as np

from dnsgp import costs

Numbers = np.ndarray | float

# Each oversampling factor with the tightest precision that it is given.
_OVERSAMPLING = ((1.25, 2e-8), (1.5, 1e-10), (2.0, 0.0))
# Beyond this many modes on an axis, rounding uses up the headroom of the small factors.
_COMFORTABLE_MODES = 1e5


def kernel_width(precision: Numbers, oversampling: float) -> Numbers:
    """The grid cells that FINUFFT spreads a point over, on each axis."""
    return np.clip(1.5 + np.log(1 / precision) / (np.pi * np.sqrt(1 - 1 / oversampling)), 2, 16)


def spreading_seconds(precision: Numbers, dim: int, oversampling: float = 2.0) -> Numbers:
    """For one point in one transform."""
    return costs.SPREAD_POINT[dim - 1] + costs.SPREAD_CELL[dim - 1] * kernel_width(precision, oversampling) ** dim


def fft_seconds(size: Numbers) -> Numbers:
    """For a complex transform of ``size`` values, with the passes over memory around it."""
    return size * (costs.FFT_VALUE + costs.FFT_STAGE * np.log2(size + 1.0))


def _options(points: Numbers, modes: Numbers, precision: Numbers, dim: int) -> np.ndarray:
    floor = np.maximum(1.0, modes ** (1 / dim) / _COMFORTABLE_MODES)
    return np.array([
        np.where(
            precision >= limit * floor,
            points * spreading_seconds(precision, dim, factor) + fft_seconds(modes * factor**dim),
            np.inf,
        )
        for factor, limit in _OVERSAMPLING
    ])  # fmt: skip


def transform_seconds(points: Numbers, modes: Numbers, precision: Numbers, dim: int) -> np.ndarray:
    """For one transform between ``points`` and ``modes``, at the best oversampling."""
    return _options(points, modes, precision, dim).min(axis=0) + costs.TRANSFORM_CALL


def best_oversampling(points: int, modes: int, precision: float, dim: int) -> float:
    """The quickest factor that reaches ``precision``."""
    return _OVERSAMPLING[int(_options(points, modes, precision, dim).argmin())][0]


def bytes_per_frequency(channels: Numbers, precision: Numbers, dim: int) -> Numbers:
    """A task's peak for each frequency held: three grids in a sum, or one and FINUFFT's fine grid."""
    oversampling = np.where(precision >= _OVERSAMPLING[1][1], 1.5, 2.0)
    return 16 * np.maximum(3 * channels, channels + 2 + 2 * oversampling**dim)
