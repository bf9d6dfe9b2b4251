"""Posterior variances from each target's nearest observations alone.

Under a rough kernel, those screen off all the rest from a target that lies among them. In a hole they do not.
"""

import numpy as np
from scipy.spatial import KDTree

from dnsgp.kernels.covariance import profile_table
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import POSITION
from dnsgp.vecchia.conditionals import LANES, NO_EXTRA, factorise, in_lanes

NEIGHBOURS = 40
# In a hole, all the neighbours are about equally far. Among the data, the last is at least this much farther.
_SPREAD = 1.7
_AT_ONCE = 64 * LANES


class NearestVariance:
    """For observations at ``sites`` ``(n, d + 2)`` with ``noise`` variances ``(n,)``; at least `NEIGHBOURS` of them."""

    def __init__(self, profile: Profile, sites: np.ndarray, noise: np.ndarray) -> None:
        self._profile, self._sites, self._noise = profile, sites, noise
        self._tree = KDTree(sites[:, POSITION], balanced_tree=False, compact_nodes=False)

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        """The variances ``(m,)``, and NaN for targets in holes."""
        variance, scratch = np.empty(len(targets)), np.empty((1, (NEIGHBOURS + 1) * (NEIGHBOURS + 2) // 2, LANES))
        for start in range(0, len(targets), _AT_ONCE):
            own = targets[start : start + _AT_ONCE]
            distance, near = self._tree.query(own[:, POSITION], NEIGHBOURS)
            sites = np.concatenate([self._sites[near], own[:, None]], axis=1).reshape(-1, own.shape[1])
            noise = np.pad(self._noise[near], ((0, 0), (0, 1))).ravel()
            members = in_lanes(np.arange(len(sites)).reshape(len(own), -1))
            factorise(
                profile_table(self._profile), sites, noise, members, NO_EXTRA, scratch, rows := np.empty(members.shape)
            )
            is_among = distance[:, -1] >= _SPREAD * distance[:, 0]
            variance[start : start + _AT_ONCE] = np.where(is_among, rows[:, -1].ravel()[: len(own)] ** -2.0, np.nan)
        return variance
