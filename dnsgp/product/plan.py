"""A plan: the plain data that says how a kernel is applied."""

from dataclasses import dataclass

import numpy as np

from dnsgp.kernels.profiles import Part
from dnsgp.product.band import Band
from dnsgp.product.grid import Grid


@dataclass(frozen=True)
class NearPart:
    """The narrowest Gaussians, summed directly within ``radius`` with entries good to ``precision``."""

    part: Part
    radius: float
    precision: float
    neighbours: float


@dataclass(frozen=True, eq=False)
class Plan:
    """A kernel as a near field plus bands.

    Attributes
    ----------
    lengths : (float, float)
        The range of ℓ for which the plan holds.
    bands, grids : tuple
        Each band with its grid for products among the data. For a local band, a typical tile's.
    budget : float
        The error aimed at in the 2-norm of one row of the matrix, for unit amplitude.
    """

    lengths: tuple[float, float]
    near: NearPart | None
    bands: tuple[Band, ...]
    grids: tuple[Grid, ...]
    budget: float = np.nan

    @property
    def short_reach(self) -> float:
        """How far the parts that each tile applies by itself reach."""
        return max([band.reach for band in self.bands if band.local] + [self.near.radius if self.near else 0.0])
