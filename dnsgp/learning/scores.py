"""Scores of Gaussian predictions, and their comparison."""

import numpy as np
from scipy import special

from dnsgp.kernels.transforms import inverse

COVERAGE = 0.95
# Half the width of the interval with that coverage, in standard deviations.
INTERVAL = float(special.ndtri((1 + COVERAGE) / 2))
# A challenger must win by this many standard errors.
SIGNIFICANT = 2.0


def crps(errors: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, in the units of ``errors``; ``std`` may be zero."""
    z = errors / np.maximum(std, 1e-100 * np.abs(errors) + np.finfo(float).tiny)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return errors * special.erf(z / np.sqrt(2)) + std * (2 * density - 1 / np.sqrt(np.pi))


def transformed_crps(observed: np.ndarray, mean: np.ndarray, std: np.ndarray, transform: str) -> np.ndarray:
    """`crps` in the data's units, from transformed values: twice the mean pinball loss over the quantiles."""
    total, levels = np.zeros(observed.shape), (np.arange(200) + 0.5) / 200
    for level in levels:
        miss = inverse(observed, transform) - inverse(mean + special.ndtri(level) * std, transform)
        total += np.maximum(level * miss, (level - 1) * miss)
    return 2 * total / len(levels)


def advantage(challenger: np.ndarray, holder: np.ndarray) -> float:
    """By how many standard errors the ``challenger``'s paired losses are the lower; zero if they are not."""
    gain = holder - challenger
    if not gain.mean() > 0:
        return 0.0
    # A few outliers would otherwise inflate the standard error enough to hide any gain.
    gain = np.clip(gain, *np.quantile(gain, [0.002, 0.998]))
    return float(gain.mean() * np.sqrt(len(gain)) / (gain.std() + 1e-300))
