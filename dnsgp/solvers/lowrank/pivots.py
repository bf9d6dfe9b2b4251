"""Pivoted Cholesky factors of the kernel, which give orthonormal features ψ(x) = L⁻¹ k(pivots, x).

Pivots are drawn in blocks, in proportion to what is left unexplained (Chen, Epperly, Tropp and Webber 2025), so that
the work is matrix products. A block keeps only its strong pivots, which keeps the factor stable.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from dnsgp.errors import AccuracyError
from dnsgp.kernels.covariance import kernel_matrix
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import AMPLITUDE

# A block's pivots explain at least this share of the greatest residual.
_STRONG = 0.03
# Well above the rounding of a kernel matrix: a factor that only just exists would magnify that rounding.
_JITTERS = (1e-14, 1e-13)


class Skeleton(NamedTuple):
    """The ``pivots`` ``(r, d + 2)``, strongest first, and the lower ``factor`` ``(r, r)`` of their kernel matrix."""

    pivots: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(cls, profile: Profile, pivots: np.ndarray) -> "Skeleton":
        """Pivots travel without their factor."""
        for jitter in _JITTERS:
            matrix = kernel_matrix(profile, pivots)
            np.fill_diagonal(matrix, matrix.diagonal() * (1 + jitter))
            upper, failed = linalg.lapack.dpotrf(matrix.T, overwrite_a=True)
            if not failed:
                return cls(pivots, upper.T)
        raise AccuracyError("The pivots are too alike for double precision. Loosen tol, or use solver='iterative'.")

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """L⁻¹ ``columns``, which may be overwritten."""
        return linalg.blas.dtrsm(1.0, self.factor.T, columns, trans_a=1, overwrite_b=True) if columns.size else columns

    def weights(self, beta: np.ndarray) -> np.ndarray:
        """L⁻ᵀβ, so that ψ(x)ᵀβ is k(x, pivots) times these."""
        return linalg.solve_triangular(self.factor.T, beta, check_finite=False)

    def features(self, profile: Profile, sites: np.ndarray) -> np.ndarray:
        """ψ at the sites, ``(m, r)``."""
        return self.whiten(kernel_matrix(profile, sites, self.pivots).T).T

    def rank_at(self, residual: float) -> int:
        """How many pivots leave about this variance unexplained."""
        return max(int(np.count_nonzero(np.diag(self.factor) ** 2 > residual)), 1)

    def first(self, count: int) -> "Skeleton":
        return Skeleton(self.pivots[:count], self.factor[:count, :count].copy())


def strongest_pivots(profile: Profile, candidates: np.ndarray, residual: float, most: int) -> np.ndarray:
    """Pivots that leave at most the variance ``residual`` at every candidate, or else the first ``most`` of them."""
    random, most = np.random.default_rng(0), min(most, len(candidates))
    left, rows, rank = candidates[:, AMPLITUDE] ** 2, np.empty((most, len(candidates))), 0
    chosen = np.empty(most, dtype=int)
    while rank < most and (greatest := left.max()) > residual:
        floor = max(_STRONG * greatest, residual)
        strong = np.flatnonzero(left > floor)
        drawn = strong[np.argsort(random.exponential(size=len(strong)) / left[strong])[: np.clip(rank // 3, 48, 400)]]
        known = rows[:rank, drawn]
        block = kernel_matrix(profile, candidates[drawn], candidates[drawn]) - known.T @ known
        factor, order, kept, _ = linalg.lapack.dpstrf(block, tol=floor / 2, lower=True)
        kept = min(kept, most - rank)
        new = order[:kept] - 1
        cross = kernel_matrix(profile, candidates[drawn[new]], candidates) - known[:, new].T @ rows[:rank]
        if kept:
            cross = linalg.blas.dtrsm(1.0, factor[:kept, :kept], cross.T, side=1, lower=1, trans_a=1, overwrite_b=1).T
        rows[rank : rank + kept], chosen[rank : rank + kept] = cross, drawn[new]
        left -= np.einsum("ij,ij->j", cross, cross)
        # Rounding may leave nothing of a block that looked strong.
        left[drawn[new] if kept else drawn] = 0
        rank += kept
    return candidates[chosen[:rank]]
