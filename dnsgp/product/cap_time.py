"""Bands on a cap of the sphere with a third coordinate t, on levels or continuous.

In the stereographic plane of `product.cap`, a Gaussian of the chord with the width b is one of the width b / √(s s').
Interpolating it at a few values p_r of s s' leaves the form of `product.separable`, with a term for each b_q and p_r.
The channels are then polynomials in both log ℓ and log s.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dnsgp.kernels.profiles import Part
from dnsgp.product.basis import Basis, lagrange, log_nodes, to_chebyshev
from dnsgp.product.cap import Cap
from dnsgp.product.compression import (
    find_channels,
    for_all_pairs,
    leading_channels,
    resolve,
    shells,
    shells_per_octave,
)
from dnsgp.product.grid import Grid, Slab
from dnsgp.product.separable import Gaussians, LevelBand, SeparableBand, couple, separate, time_spectrum, with_time
from dnsgp.product.workload import Workload


@dataclass(frozen=True, eq=False, kw_only=True)
class CapBasis(Basis):
    """Channels that vary with s too. The coefficients hold every channel at each of ``nodes`` values of s in turn."""

    cap: Cap
    nodes: int

    @property
    def channels(self) -> int:
        return self.coefficients.shape[1] // self.nodes

    def weights(self, sites: np.ndarray) -> np.ndarray:
        out = np.empty((self.channels, len(sites)))
        # In blocks that stay in cache.
        step = 4096
        for start in range(0, len(sites), step):
            block = sites[start : start + step]
            at_nodes = super().weights(block).reshape(self.nodes, self.channels, -1)
            shares = lagrange(self.cap.shrinkage(block), (self.cap.least, 1.0), self.nodes)
            out[:, start : start + step] = np.einsum("scn,sn->cn", at_nodes, shares)
        return out


class CapChannels(NamedTuple):
    """The ``basis`` of a band, the ``precision`` of each channel, and the ``gaussians`` that couple them."""

    basis: CapBasis
    precision: np.ndarray
    gaussians: Gaussians


def separate_on_cap(part: Part, cap: Cap, work: Workload, budget: float, cutoff: float, reach: float) -> CapChannels:
    """Return ``part`` as Gaussians in the plane. Each approximation adds at most ``budget`` to the 2-norm of a row."""
    period = work.extent + reach
    _, precision, lengths, _ = find_channels(part, work.lengths, period, work.neighbour_count, budget, cutoff)
    widths, _, by_length = separate(part, len(period), lengths, np.eye(len(lengths)), cutoff, precision[0])
    w2, weights = shells(np.delete(period, 2), cutoff, work.neighbour_count, shells_per_octave(part))

    def spectra(products: np.ndarray) -> np.ndarray:
        """Return the weighted spectra ``(products, frequencies, lengths²)``, along the plane and then along t."""
        products = products[:, None, None]
        exponents = 2 * np.pi**2 * w2[:, None] * widths**2
        heights = weights[:, None] * (2 * np.pi) ** 1.5 * widths**3 / products
        falls = np.exp(-np.minimum(exponents / products, 200)), np.exp(-np.minimum(exponents, 200))
        return np.concatenate([heights * fall for fall in falls], axis=1) @ by_length / math.sqrt(2)

    ends = cap.least**2, 1.0
    products, resolved = resolve(lambda nodes: spectra(nodes).reshape(len(nodes), -1) / len(lengths), ends, budget)
    count = len(products)
    shrinkages = log_nodes((cap.least, 1.0), count)
    by_shrinkage = for_all_pairs(shrinkages, lambda _, product: lagrange(product, ends, count))
    # A row for each pair of a length and a shrinkage.
    at_products = resolved.reshape(count, -1, len(lengths), len(lengths))
    rows = np.einsum("rfkl,rab->kaflb", at_products, by_shrinkage, optimize=True).reshape(len(lengths) * count, -1)
    precision, kept = leading_channels(rows * math.sqrt(len(lengths) / count), budget)
    at_nodes = kept.reshape(len(lengths), count, -1)
    by_length = by_length.reshape(len(widths), len(lengths), len(lengths))
    matrices = np.einsum("kac,qkl,rab,lbd->qrcd", at_nodes, by_length, by_shrinkage, at_nodes, optimize=True)
    in_plane = widths[:, None] / np.sqrt(products)
    gaussians = Gaussians(np.repeat(widths, count), in_plane.ravel(), matrices.reshape(in_plane.size, -1))
    basis = CapBasis(work.lengths, to_chebyshev(kept.reshape(len(lengths), -1)), cap=cap, nodes=count)
    return CapChannels(basis, precision, gaussians)


@dataclass(frozen=True, eq=False)
class CapLevelBand(LevelBand):
    """A `LevelBand` in the plane of the ``cap``."""

    cap: Cap

    def suits(self, sites: np.ndarray) -> np.ndarray:
        return super().suits(sites) & self.cap.holds(sites)

    def coordinates(self, sites: np.ndarray) -> np.ndarray:
        return self.cap.project(sites)

    def surrounding_grid(self, box: np.ndarray, margin: float = np.inf) -> Grid:
        return self.cap.grid(box, self.reach + min(self.reach, margin), self.cutoff)


@dataclass(frozen=True, eq=False)
class CapTimeBand(SeparableBand):
    """Fourier modes of the plane of the ``cap``, times those of the third coordinate."""

    basis: CapBasis
    cap: Cap

    def suits(self, sites: np.ndarray) -> np.ndarray:
        return self.cap.holds(sites)

    def coordinates(self, sites: np.ndarray) -> np.ndarray:
        return np.column_stack([self.cap.project(sites)[:, :2], sites[:, 3]])

    def surrounding_grid(self, box: np.ndarray, margin: float = np.inf) -> Grid:
        padding = self.reach + min(self.reach, margin)
        return with_time(self.cap.grid(box, padding, self.cutoff), box, padding, self.cutoff)

    def contract(self, grid: Grid, slab: Slab, spread: np.ndarray) -> np.ndarray:
        columns, channels, _, height, depth = spread.shape
        count = self.basis.nodes
        in_time = time_spectrum(self.gaussians.widths[::count], grid)
        down, across = self.plane_spectra(grid, slab)
        matrices = self.gaussians.matrices.reshape(-1, count, channels**2).transpose(0, 2, 1)
        itself = np.zeros((1, 3), dtype=np.intp)
        out = np.empty(spread.shape, dtype=complex)
        for row in range(down.shape[1]):
            in_plane = matrices @ (down[:, row, None] * across).reshape(-1, count, height)
            table = in_plane.reshape(len(in_plane), -1).T @ in_time.T
            values = np.ascontiguousarray(spread[:, :, row]).reshape(columns, 1, channels, -1)
            coupled = np.zeros(values.shape, dtype=complex)
            couple(table.reshape(1, channels, channels, -1), itself, values, coupled)
            out[:, :, row] = coupled.reshape(columns, channels, height, depth)
        return out
