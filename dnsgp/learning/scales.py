"""A scale for each slice: the factor on both the amplitude and the noise that its own data asks for.

Such a factor s leaves the mean as it is and multiplies the standard deviation. With r the values less their trend of
p terms, rᵀ(K + D)⁻¹r / s² is χ² with n − p degrees of freedom. Slices with few values are shrunk towards s = 1, the
typical slice, on the scale of log s².
"""

from typing import NamedTuple

import numpy as np
from scipy import special

# A few slices understate how much slices differ, so the standard deviation of log s² is at least this.
LEAST_SPREAD = 1.0


class ScalePrior(NamedTuple):
    """What the slices that a model was learned from say about the others.

    Attributes
    ----------
    spread : float
        The standard deviation of log s² among them.
    widening : float
        The factor by which learning widened the error bars to cover the gaps. The data alone would undo it.
    """

    spread: float
    widening: float

    def scales(self, misfit: np.ndarray, freedom: int) -> np.ndarray:
        """s for slices whose ``misfit`` rᵀ(K + D)⁻¹r has ``freedom`` degrees of freedom."""
        if freedom < 1:
            return np.full(len(misfit), np.exp(self.spread**2 / 4))
        # Equal values prove a calm slice only if there are many.
        mean_square = np.maximum(misfit * self.widening**2 / freedom, np.exp(-min(freedom, 60)))
        measured = np.log(mean_square * freedom / 2) - special.digamma(freedom / 2)
        variance = special.polygamma(1, freedom / 2)
        # The prior yields to a slice that is clearly unlike the rest, as one with heavy tails would.
        weight = 1 / (1 + variance / (self.spread**2 + measured**2 / 4))
        return np.exp(weight * (measured + variance / 2) / 2)
