"""Channel weights: polynomials in the length scale, or in its logarithm."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from dnsgp.spatial.sites import AMPLITUDE, LENGTH

_BLOCK = 4096


def lobatto(count: int) -> np.ndarray:
    """Chebyshev-Lobatto nodes, from 1 down to −1."""
    return np.cos(np.pi * np.arange(count) / max(count - 1, 1))


def log_nodes(lengths: tuple[float, float], count: int) -> np.ndarray:
    """Chebyshev-Lobatto nodes in log ℓ, longest first."""
    return lengths[0] * (lengths[1] / lengths[0]) ** ((lobatto(count) + 1) / 2)


def to_chebyshev(values: np.ndarray) -> np.ndarray:
    """Chebyshev coefficients of the columns of ``values``, which are given at Lobatto nodes."""
    return np.linalg.solve(chebyshev.chebvander(lobatto(len(values)), len(values) - 1), values)


def lagrange(values: np.ndarray, ends: tuple[float, float], count: int) -> np.ndarray:
    """The weights ``(count, m)`` that interpolate from the `log_nodes` between two ``ends`` to ``values``."""
    place = 2 * np.log(np.clip(values, *ends) / ends[0]) / max(np.log(ends[1] / ends[0]), 1e-12) - 1
    return (chebyshev.chebvander(place, count - 1) @ to_chebyshev(np.eye(count))).T


def is_constant(lengths: tuple[float, float]) -> bool:
    """Whether a range of length scales is a single one, to rounding."""
    return lengths[1] <= lengths[0] * (1 + 1e-14)


@dataclass(frozen=True, eq=False)
class Basis:
    """The weight a(x) ℓ(x)^power p(ℓ(x)) of each channel, for polynomials p.

    Attributes
    ----------
    lengths : (float, float)
        The range of ℓ that the polynomials cover.
    coefficients : ndarray of shape (degree + 1, channels)
        In Chebyshev polynomials of log ℓ, or of ℓ, scaled to [−1, 1].
    """

    lengths: tuple[float, float]
    coefficients: np.ndarray
    logarithmic: bool = True
    power: float = 0.0

    @property
    def channels(self) -> int:
        return self.coefficients.shape[1]

    def polynomials(self, length: np.ndarray) -> np.ndarray:
        """p(ℓ), with shape ``(channels, n)``."""
        degree = len(self.coefficients) - 1
        if degree == 0:
            return self.coefficients.T * np.ones(len(length))
        low, high = self.lengths
        share = np.log(length / low) / np.log(high / low) if self.logarithmic else (length - low) / (high - low)
        out = np.empty((self.coefficients.shape[1], len(length)))
        for start in range(0, len(length), _BLOCK):
            terms = chebyshev.chebvander(2 * share[start : start + _BLOCK] - 1, degree)
            out[:, start : start + _BLOCK] = self.coefficients.T @ terms.T
        return out

    def weights(self, sites: np.ndarray) -> np.ndarray:
        """The weights ``(channels, n)`` at ``sites``."""
        weights = self.polynomials(sites[:, LENGTH])
        weights *= sites[:, AMPLITUDE] * sites[:, LENGTH] ** self.power if self.power else sites[:, AMPLITUDE]
        return weights
