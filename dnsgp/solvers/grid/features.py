"""A kernel as independent Fourier features: f(x) = a(x) Σₘ √2 gₘ(ℓ(x)) Re(βₘ exp(2πi ωₘ·x)), β standard normal.

At each frequency, A = Σ gₘ gₘᵀ by a pivoted Cholesky factorisation over interpolation nodes in ℓ. A
feature's strength is its greatest gₘ², and features weaker than a threshold are left out.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dnsgp.kernels.profiles import Profile
from dnsgp.product.compression import COHERENCE
from dnsgp.product.grid import Grid
from dnsgp.spatial.neighbour_count import NeighbourCount, ball_volume

_ROUNDING = 1e-14
_RADII_PER_OCTAVE = 24


class _Layer(NamedTuple):
    rows: np.ndarray
    amplitude: np.ndarray
    strength: np.ndarray


def _layers(
    profile: Profile, period: np.ndarray, nodes: np.ndarray, w2: np.ndarray, threshold: float
) -> Iterator[_Layer]:
    """The strongest feature of every frequency that has one above ``threshold``, then the second, and so on."""
    dim = len(period)

    def entries(w2: np.ndarray, other: np.ndarray) -> np.ndarray:
        spectrum = profile.spectrum(w2[:, None], (nodes**2 + other**2) / 2, dim)
        return spectrum * (2 * np.pi * nodes * other) ** (dim / 2) / period.prod()

    rows, remaining = np.arange(len(w2)), entries(w2, nodes)
    floor, earlier = np.maximum(threshold, _ROUNDING * remaining.max(axis=1)), np.zeros((0, *remaining.shape))
    for _ in nodes:
        keep = remaining.max(axis=1) > floor[rows]
        if not keep.any():
            return
        rows, remaining, earlier = rows[keep], remaining[keep], earlier[:, keep]
        pivot, strength = remaining.argmax(axis=1), remaining.max(axis=1)
        explained = np.einsum("mr,mrk->rk", earlier[:, np.arange(len(rows)), pivot], earlier)
        amplitude = (entries(w2[rows], nodes[pivot, None]) - explained) / np.sqrt(strength)[:, None]
        yield _Layer(rows, amplitude, strength)
        remaining, earlier = remaining - amplitude**2, np.concatenate([earlier, amplitude[None]])


@dataclass(frozen=True, eq=False)
class FourierFeatures:
    """The features of half a grid, strongest first. Each has a complex β: a cosine and a sine.

    Attributes
    ----------
    grid : Grid
        Just large enough to hold them.
    index : ndarray of shape (L, d)
        Each feature's frequency, as multiples of the grid's spacing.
    amplitude : ndarray of shape (L, nodes)
        The coefficient of β at that frequency, and of its conjugate at the opposite one.
    strength : ndarray of shape (L,)
    """

    grid: Grid
    index: np.ndarray
    amplitude: np.ndarray
    strength: np.ndarray

    def above(self, threshold: float) -> "FourierFeatures":
        """The features stronger than ``threshold``, and always the first."""
        return self.strongest(max(1, int(np.sum(self.strength > threshold))))

    def strongest(self, count: int) -> "FourierFeatures":
        modes = tuple(np.maximum(np.abs(self.index[:count]).max(axis=0), 1).tolist())
        return FourierFeatures(
            replace(self.grid, modes=modes), self.index[:count], self.amplitude[:count], self.strength[:count]
        )

    def positions(self, modes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        """Where each feature lies in the array of a grid with these ``modes``."""
        return tuple((self.index + np.array([0, *modes[1:]])).T)

    def analyse(self, spread: np.ndarray, modes: tuple[int, ...]) -> np.ndarray:
        """Φᵀv ``(k, 2L)``, from the type-1 transforms ``(k, nodes, ...)`` of v on a grid with ``modes``."""
        picked = spread.reshape(*spread.shape[:2], -1)[
            ..., np.ravel_multi_index(self.positions(modes), spread.shape[2:])
        ]
        return np.ascontiguousarray(2 * np.einsum("jkl,lk->jl", picked, self.amplitude)).view(float)

    def synthesise(self, beta: np.ndarray) -> np.ndarray:
        """The grids ``(k, nodes, ...)`` whose type-2 transform is the field of ``beta`` ``(k, 2L)``."""
        shape = self.grid.shape(self.grid.whole)
        flat = np.ravel_multi_index(self.positions(self.grid.modes), shape)
        out = np.empty((len(beta), self.amplitude.shape[1], self.grid.size), dtype=complex)
        for column, node in np.ndindex(out.shape[:2]):
            for part, target in enumerate((out.real, out.imag)):
                target[column, node] = np.bincount(
                    flat, self.amplitude[:, node] * beta[column, part::2], self.grid.size
                )
        plane = out[..., : self.grid.plane_size]
        plane += plane[..., ::-1].conj()
        return out.reshape(*out.shape[:2], *shape)


def make_features(profile: Profile, grid: Grid, nodes: np.ndarray, threshold: float) -> FourierFeatures:
    """Every feature of ``grid`` above ``threshold``."""
    axes = np.ix_(np.arange(grid.whole.stop), *(np.arange(-m, m + 1) for m in grid.modes[1:]))
    w2 = np.sum(np.broadcast_arrays(*((n / period) ** 2 for n, period in zip(axes, grid.period, strict=True))), axis=0)
    # In row-major order, the half space starts at frequency zero.
    zero = grid.plane_size // 2
    radii, radius_of = np.unique(w2.ravel()[zero:], return_inverse=True)
    flat, amplitude, strength = [], [], []
    for layer in _layers(profile, grid.period, nodes, radii, threshold):
        slot = np.full(len(radii), -1)
        slot[layer.rows] = np.arange(len(layer.rows))
        flat.append(np.flatnonzero(slot[radius_of] >= 0))
        chosen = slot[radius_of[flat[-1]]]
        amplitude.append(layer.amplitude[chosen] * np.where(flat[-1] == 0, 0.5, math.sqrt(0.5))[:, None])
        strength.append(layer.strength[chosen])
    order = np.argsort(-np.concatenate(strength), kind="stable")
    index = np.stack(np.unravel_index(np.concatenate(flat)[order] + zero, w2.shape), axis=1) - [
        0,
        *grid.modes[1:],
    ]
    return FourierFeatures(grid, index, np.concatenate(amplitude)[order], np.concatenate(strength)[order])


class Truncation:
    """A model of how far the posterior mean moves when weak features are left out.

    The weights α are close to white noise of size 1/``innovation_std``. A dropped feature would have answered
    them in proportion to its strength, until the data overrules its prior. ``shares`` says how much
    of the region has each of the ``nodes`` as its length scale.

    Beyond the end of a line, the mean extrapolates the last slope. By Wiener's prediction filter, a dropped frequency ω
    that the data resolves adds a variance of a² dω / (π ℓ ω²) there. Two solves too often agree on that slope by luck
    (benchmarks/sweep.py), so it is modelled.
    """

    def __init__(
        self,
        profile: Profile,
        period: np.ndarray,
        nodes: np.ndarray,
        shares: np.ndarray,
        neighbour_count: NeighbourCount,
        amplitude: float,
        innovation_std: float,
    ) -> None:
        dim, lowest = len(period), 0.25 / period.max()
        highest = 1e7 / nodes.min()
        self._radii = np.geomspace(lowest, highest, int(_RADII_PER_OCTAVE * math.log2(highest / lowest)))
        inner = np.append(0.0, self._radii[:-1])
        self._strength = np.zeros((len(nodes) + 1, len(inner)))
        self._typical = np.zeros_like(self._strength)
        for rank, layer in enumerate(_layers(profile, period, nodes, inner * self._radii, 0.0)):
            self._strength[rank, layer.rows] = layer.strength
            self._typical[rank, layer.rows] = np.sqrt(layer.amplitude**4 @ shares)
        self._modes = ball_volume(dim) * period.prod() * (self._radii**dim - inner**dim)
        nearby = COHERENCE / self._radii
        # The points that a period would hold at the density seen at each scale.
        self._points = (neighbour_count(nearby) - 1) / (ball_volume(dim) * nearby**dim) * period.prod()
        self._gain, self._size = (amplitude / innovation_std) ** 2, amplitude**2 / innovation_std
        self._at_ends = np.zeros(len(inner))
        if dim == 1:
            # Repeats at one place give no slope.
            apart = (neighbour_count(nearby) - neighbour_count(nearby / 2)) / nearby * period[0]
            signal = self._gain * apart * self._strength[0]
            widths = (self._radii - inner) / self._radii**2
            self._at_ends = amplitude**2 / (2 * np.pi**2 * nodes.min()) * signal / (1 + signal) * widths

    def error(self, threshold: float) -> float:
        """The root-mean-square change of the mean, in the units of the observations."""
        dropped = np.where(self._strength <= threshold, self._typical, 0.0).sum(axis=0)
        damped = dropped / np.sqrt(1 + self._gain * self._points * dropped)
        inside = self._size**2 * ((self._modes @ damped) ** 2 + self._modes @ (self._points * damped**2))
        return math.sqrt(inside + self._at_ends[self._strength[0] <= threshold].sum())

    def threshold(self, error: float) -> float:
        """The highest threshold whose error is within ``error``."""
        low, high = -200.0, math.log(0.5 * self._strength.max())
        for _ in range(16):
            middle = (low + high) / 2
            low, high = (middle, high) if self.error(math.exp(middle)) <= error else (low, middle)
        return math.exp(low)

    def cutoff(self, threshold: float) -> float:
        """The highest frequency with a feature above ``threshold``."""
        return float(self._radii[min(int(np.sum(self._strength[0] > threshold)), len(self._radii) - 1)])

    def count(self, threshold: float) -> float:
        """The number of real unknowns above ``threshold``."""
        return float(np.sum(self._strength > threshold, axis=0) @ self._modes)
