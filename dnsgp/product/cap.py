"""A band on a cap of the sphere, by two-dimensional transforms, for a constant length scale.

Stereographic projection takes a point at an angle θ from the cap's centre to u in the plane, and the chord is exactly

    |X − X'|² = |u − u'|² s s',    s = cos²(θ/2).

Over a region s is nearly 1, so a few channels, polynomials in log s, separate the kernel.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dnsgp.kernels.geometry import Sphere
from dnsgp.kernels.profiles import Part
from dnsgp.product.band import FourierBand
from dnsgp.product.compression import compress, for_all_pairs, shells, shells_per_octave, tabulate_spectrum
from dnsgp.product.grid import Grid, Slab
from dnsgp.product.transform import Transform
from dnsgp.spatial.neighbour_count import NeighbourCount
from dnsgp.spatial.sites import make_sites

# The cap is this much wider than the data, so that it holds most targets too. The least s is for 53° from its centre.
_WIDENING, _LEAST_SHRINKAGE = 1.6, 0.8


class Cap(NamedTuple):
    """The part of a ``sphere`` about its third axis where s is at least ``least``."""

    sphere: Sphere
    least: float

    @classmethod
    def around(cls, box: np.ndarray, sphere: Sphere | None) -> "Cap | None":
        """Return the cap for points in ``box`` ``(2, d)``, if it is narrow enough."""
        if sphere is None:
            return None
        least = 1 - _WIDENING**2 * max(1 - cls(sphere, 0.0).shrinkage(box).min(), 1e-12)
        return cls(sphere, least) if least >= _LEAST_SHRINKAGE else None

    def shrinkage(self, sites: np.ndarray) -> np.ndarray:
        """s at each site."""
        return (1 + (sites[:, 2] - self.sphere.centre[2]) / self.sphere.radius) / 2

    def holds(self, sites: np.ndarray) -> np.ndarray:
        """Tell for each site whether it lies on the cap."""
        return self.shrinkage(sites) >= self.least

    def project(self, sites: np.ndarray) -> np.ndarray:
        """Sites in the plane, with s in place of the length scale."""
        shrinkage = self.shrinkage(sites)
        return make_sites((sites[:, :2] - self.sphere.centre[:2]) / shrinkage[:, None], shrinkage, sites[:, -1])

    def grid(self, box: np.ndarray, padding: float, cutoff: float) -> Grid:
        """`Grid.around` in the plane. Projection lengthens distances by at most 1/s."""
        corners = (box[:, :2] - self.sphere.centre[:2]) / np.array([1.0, self.least])[:, None, None]
        return Grid.around(
            np.stack([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)]), padding / self.least, cutoff
        )


@dataclass(frozen=True, eq=False)
class CapBand(FourierBand):
    """A `FourierBand` of the projected sites."""

    cap: Cap

    def suits(self, sites: np.ndarray) -> np.ndarray:
        return self.cap.holds(sites)

    def surrounding_grid(self, box: np.ndarray, margin: float = np.inf) -> Grid:
        return self.cap.grid(box, self.reach + min(self.reach, margin), self.cutoff)

    def transform(self, grid: Grid, slab: Slab, sites: np.ndarray, ordered: bool = False) -> Transform:
        return super().transform(grid, slab, self.cap.project(sites), ordered)


def make_cap_band(
    part: Part,
    length: float,
    cap: Cap,
    extent: np.ndarray,
    neighbour_count: NeighbourCount,
    budget: float,
    cutoff: float,
    reach: float,
) -> CapBand:
    """The band for ``part``; each of its approximations adds at most ``budget`` to the 2-norm of a row."""

    def spectra(w2: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        def stretched(_: np.ndarray, product: np.ndarray) -> np.ndarray:
            values = part.spectrum((w2[:, None] / product).reshape(-1, 1), np.array([length**2]), 2)
            return 2 * np.pi * length**2 * values.reshape(len(w2), -1) / product

        return for_all_pairs(nodes, stretched)

    w2, weights = shells(extent[:2] + reach, cutoff, neighbour_count, shells_per_octave(part))
    basis, precision, nodes, kept = compress(lambda nodes: spectra(w2, nodes), weights, (cap.least, 1.0), budget)
    period = (extent[:2].max() + 2 * reach) / cap.least
    table = tabulate_spectrum(lambda w2: kept.T @ spectra(w2, nodes) @ kept, period, cutoff, precision[0])
    return CapBand(basis, precision, cutoff, reach, False, table, cap)
