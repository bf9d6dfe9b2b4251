"""The points and the machine that a plan is for, and what a near field would cost there."""

import math
from dataclasses import dataclass

import numpy as np

from dnsgp import costs
from dnsgp.kernels.geometry import Sphere
from dnsgp.kernels.lattice import Lattice
from dnsgp.kernels.profiles import Profile, reach
from dnsgp.product import transform_cost as cost
from dnsgp.product.cap import Cap
from dnsgp.spatial.neighbour_count import NeighbourCount

PAIR_BYTES = 12
# Memory has a price even where there is plenty: a near field is not planned to grow beyond this.
_NEAR_BYTES, _NEAR_BYTES_PER_POINT = 6e8, 4000


@dataclass(frozen=True, eq=False)
class Workload:
    """The points and the machine that a plan is for.

    Attributes
    ----------
    box : ndarray of shape (2, d)
    lengths : (float, float)
        The range of ℓ.
    task_bytes, cache_bytes : float
        The memory of one task, and what all workers together can keep between products.
    products, columns : int
        How many products are expected, and of how many vectors each.
    tile_extent : ndarray of shape (d,), optional
        The size of the largest of ``tiles`` tiles. Without it no band is local.
    targets : int, optional
        For a product onto other points, which may lie anywhere, their number.
    sphere : Sphere, optional
        If all points lie on it.
    levels : ndarray, optional
        If the last coordinate of all points takes only these values.
    cap : Cap, optional
        If all points lie on it.
    lattice : Lattice, optional
        If all points lie on it.
    threads : int
        Of one worker.
    slots : int
        How many tasks a shared band must keep busy. Each of them repeats its FFT.
    """

    box: np.ndarray
    lengths: tuple[float, float]
    neighbour_count: NeighbourCount
    task_bytes: float
    cache_bytes: float
    products: int = 1
    columns: int = 1
    tiles: int = 1
    tile_extent: np.ndarray | None = None
    targets: int | None = None
    sphere: Sphere | None = None
    levels: np.ndarray | None = None
    cap: Cap | None = None
    lattice: Lattice | None = None
    threads: int = 1
    slots: int = 1

    @property
    def extent(self) -> np.ndarray:
        return self.box[1] - self.box[0]

    @property
    def on_sphere_with_third(self) -> bool:
        """Whether a time or a vertical follows the three coordinates of the sphere."""
        return self.sphere is not None and len(self.extent) > len(self.sphere.centre)

    def padding(self, reach: cost.Numbers) -> cost.Numbers:
        return reach if self.targets is None else 2 * reach


def near_seconds(work: Workload, radius: np.ndarray, terms: np.ndarray) -> np.ndarray:
    points = work.targets or work.neighbour_count.count
    neighbours = work.neighbour_count(radius)
    pairs = points * neighbours
    kept = pairs * PAIR_BYTES < min(work.cache_bytes, _NEAR_BYTES + _NEAR_BYTES_PER_POINT * points)
    builds = np.where(kept, 1, work.products)
    build = pairs * (costs.PAIR_BUILD + costs.PAIR_TERM * terms) + points * costs.NEAR_POINT
    apply = pairs * costs.PAIR_APPLY * (1 + work.columns) / 2
    return np.where(radius > 0, builds * build + work.products * apply, 0.0)


def row_norm(profile: Profile, length: float, neighbour_count: NeighbourCount) -> float:
    """The root-mean-square 2-norm of a row of the stationary matrix at unit amplitude."""
    radii = reach(profile, 1e-4) * np.geomspace(1e-4, 1, 120)
    counts = neighbour_count(length * radii)
    return math.sqrt(counts[0] + np.diff(counts) @ profile(radii[1:] ** 2) ** 2)
