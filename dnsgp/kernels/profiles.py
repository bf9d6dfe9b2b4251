"""Radial profiles φ as mixtures of Gaussians, and their parts between two physical widths.

Throughout, ``s2`` is s² = (ℓ(x)² + ℓ(y)²)/2, ``r2`` a squared whitened distance and ``w2`` a squared
frequency in cycles per whitened unit. A spectrum S is normalised so that
(2πs²)^(d/2) ∫ S(ω) exp(2πi ω·r) dω = φ(r/s).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

# From physical widths (w,) to m numbers for the Gaussian of each, (m, w).
OfWidths = Callable[[np.ndarray], np.ndarray]

# Mixture weight left outside the range of widths that a quadrature covers.
_NEGLIGIBLE = 1e-18
# Above this, the Bessel function overflows at distances that matter.
_LARGEST_BESSEL_ORDER = 20.0


class Histogram(NamedTuple):
    """Gaussians that stand for a profile in planning: the bin, physical width and weight of each."""

    bins: np.ndarray
    widths: np.ndarray
    weights: np.ndarray


@cache
def _gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@dataclass(frozen=True)
class MaternProfile:
    """The Matérn profile: Gaussians of squared relative width t/ν, with t drawn from Gamma(ν)."""

    nu: float

    @property
    def smoothness(self) -> float:
        """The field has derivatives of every order below this."""
        return self.nu

    def __call__(self, r2: np.ndarray) -> np.ndarray:
        """φ at squared distances ``r2``, in units of s²."""
        z = np.sqrt(2 * self.nu * np.asarray(r2, dtype=float))
        if self.nu == 0.5:
            return np.exp(-z)
        if self.nu == 1.5:
            return (1 + z) * np.exp(-z)
        if self.nu == 2.5:
            return (1 + z + z * z / 3) * np.exp(-z)
        if self.nu > _LARGEST_BESSEL_ORDER:
            widths, weights = self.gaussians(1.0, 0.0, math.inf)
            return _sum_gaussians(r2, widths, weights / weights.sum())
        with np.errstate(all="ignore"):
            values = 2 / special.gamma(self.nu) * (z / 2) ** self.nu * special.kv(self.nu, z)
        return np.where(np.isfinite(values), values, np.where(z < 1, 1.0, 0.0))

    def width_range(self) -> tuple[float, float]:
        """The narrowest and widest Gaussian that matter, relative to s."""
        low = max(special.gammaincinv(self.nu, _NEGLIGIBLE) / self.nu, 1e-32)
        return math.sqrt(low), math.sqrt(special.gammainccinv(self.nu, _NEGLIGIBLE) / self.nu)

    def histogram(self, cuts: np.ndarray, s: float, shortest: float) -> Histogram:
        """The mixture at length ``s``, coarsely, in the bins between ascending ``cuts`` from 0 to infinity."""
        inner = np.geomspace(cuts[1], cuts[-2], 4 * (len(cuts) - 3) + 1)
        t = self.nu * (np.concatenate([[0.0], inner, [np.inf]]) / s) ** 2
        below, above = special.gammainc(self.nu, t), special.gammaincc(self.nu, t)
        weights = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
        widths = np.concatenate([[inner[0] / 4], np.sqrt(inner[1:] * inner[:-1]), inner[-1:]])
        return Histogram(np.searchsorted(cuts, widths, side="right") - 1, widths, weights)

    def gaussians(self, s: float, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Widths and weights of a quadrature for the Gaussians with widths from ``low`` to ``high``."""
        widths, weights = self._quadrature(np.array([s * s]), low, high)
        return widths, weights[:, 0]

    def _quadrature(self, s2: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        narrowest, widest = self.width_range()
        start = max(low, narrowest * math.sqrt(s2.min()))
        stop = min(high, widest * math.sqrt(s2.max()))
        if stop <= start:
            return np.ones(0), np.zeros((0, len(s2)))
        span = math.log(stop / start)
        panels = math.ceil(span * max(2.0, math.sqrt(self.nu)))
        nodes, node_weights = _gauss_legendre(12)
        widths = start * np.exp((np.arange(panels)[:, None] + nodes).ravel() * span / panels)
        t = self.nu * widths[:, None] ** 2 / s2
        density = 2 * np.exp(self.nu * np.log(t) - t - special.gammaln(self.nu))
        weights = density * np.tile(node_weights, panels)[:, None] * span / panels
        # For a tiny ν, real weight lies below any width that floating point can tell from zero.
        weights[0] += special.gammainc(self.nu, self.nu * start**2 / s2)
        weights[0] -= special.gammainc(self.nu, self.nu * low**2 / s2)
        return widths, weights

    def mix(self, function: OfWidths, s2: np.ndarray, low: float, high: float) -> np.ndarray:
        """The mixture of ``function`` between two widths, with shape ``(m, len(s2))``."""
        widths, weights = self._quadrature(s2, low, high)
        return function(widths) @ weights

    def spectrum(
        self, w2: np.ndarray, s2: np.ndarray, dim: int, low: float = 0.0, high: float = math.inf
    ) -> np.ndarray:
        """The spectrum of the part between two widths; ``w2`` and ``s2`` broadcast."""
        order = self.nu + dim / 2
        scale = special.poch(self.nu, dim / 2) / self.nu ** (dim / 2)
        whole = scale * np.exp(-order * np.log1p(2 * np.pi**2 * s2 * w2 / self.nu))
        rate = self.nu / s2 + 2 * np.pi**2 * w2
        if math.isinf(high):
            return whole * special.gammaincc(order, rate * low**2) if low else whole
        # Subtract whichever tails are small, so that a faint band keeps its relative accuracy.
        lower, upper = rate * low**2, rate * high**2
        share = np.empty_like(whole)
        faint = lower < order
        share[faint] = special.gammainc(order, upper[faint]) - special.gammainc(order, lower[faint])
        share[~faint] = special.gammaincc(order, lower[~faint]) - special.gammaincc(order, upper[~faint])
        return whole * share

    def part(self, low: float, high: float, shortest: float) -> "Part":
        """The Gaussians whose physical width lies from ``low`` to ``high``."""
        return Part(self, low, high)


@dataclass(frozen=True)
class MixtureProfile:
    """A finite sum of Gaussians, Σ weights·exp(−r²/(2·scales²))."""

    scales: tuple[float, ...]
    weights: tuple[float, ...]
    smoothness: ClassVar[float] = math.inf

    def __call__(self, r2: np.ndarray) -> np.ndarray:
        """φ at squared distances ``r2``, in units of s²."""
        return _sum_gaussians(r2, np.array(self.scales), np.array(self.weights))

    def width_range(self) -> tuple[float, float]:
        """The narrowest and widest Gaussian, relative to s."""
        return min(self.scales), max(self.scales)

    def histogram(self, cuts: np.ndarray, s: float, shortest: float) -> Histogram:
        """The terms at length ``s``, in the bins between ``cuts`` that `part` gives them."""
        scales = np.array(self.scales)
        bins = np.searchsorted(cuts, scales * shortest, side="right") - 1
        return Histogram(bins, s * scales, np.array(self.weights))

    def gaussians(self, s: float, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Widths and weights of all the terms; `part` has already made the cut."""
        return s * np.array(self.scales), np.array(self.weights)

    def mix(self, function: OfWidths, s2: np.ndarray, low: float, high: float) -> np.ndarray:
        """The weighted sum of ``function`` over the terms, with shape ``(m, len(s2))``."""
        terms = zip(self.scales, self.weights, strict=True)
        return np.sum([weight * function(scale * np.sqrt(s2)) for scale, weight in terms], axis=0)

    def spectrum(
        self, w2: np.ndarray, s2: np.ndarray, dim: int, low: float = 0.0, high: float = math.inf
    ) -> np.ndarray:
        """The spectrum; ``w2`` and ``s2`` broadcast."""
        scales = np.array(self.scales)
        return _sum_gaussians(4 * np.pi**2 * s2 * w2, 1 / scales, np.array(self.weights) * scales**dim)

    def part(self, low: float, high: float, shortest: float) -> "Part":
        """The terms whose width at the ``shortest`` length scale lies from ``low`` to ``high``.

        Each term goes whole into one part: a cut through it would not be smooth in ℓ.
        """
        kept = [i for i, scale in enumerate(self.scales) if low <= scale * shortest < high]
        terms = MixtureProfile(tuple(self.scales[i] for i in kept), tuple(self.weights[i] for i in kept))
        return Part(terms, 0.0, math.inf)


Profile = MaternProfile | MixtureProfile


@dataclass(frozen=True)
class Part:
    """The share of a profile that lies between two physical widths."""

    profile: Profile
    low: float
    high: float

    def mix(self, function: OfWidths, s2: np.ndarray) -> np.ndarray:
        """Something linear in the part, from its value for single Gaussians; the shape is ``(m, len(s2))``."""
        return self.profile.mix(function, s2, self.low, self.high)

    def values(self, r2: np.ndarray, s2: np.ndarray) -> np.ndarray:
        """Values with shape ``(len(r2), len(s2))``."""
        return self.mix(lambda widths: np.exp(np.maximum(-0.5 * r2[:, None] / widths**2, -100)), s2)

    def spectrum(self, w2: np.ndarray, s2: np.ndarray, dim: int) -> np.ndarray:
        """The spectrum; ``w2`` and ``s2`` broadcast."""
        return self.profile.spectrum(w2, s2, dim, self.low, self.high)


def _sum_gaussians(r2: np.ndarray, widths: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = np.zeros(np.shape(r2))
    for width, weight in zip(widths, weights, strict=True):
        total += weight * np.exp(np.asarray(r2) * (-0.5 / width**2))
    return total


def reach(profile: Profile, level: float) -> float:
    """The distance, in units of s, beyond which φ stays under ``level``."""
    narrowest, widest = profile.width_range()
    radii = np.geomspace(max(narrowest, 1e-3 * widest), 12 * widest, 600)
    above = np.flatnonzero(profile(radii**2) > level)
    return float(radii[min(above[-1] + 1, len(radii) - 1) if len(above) else 0])


def void_width(profile: Profile, lengths: tuple[float, float]) -> float:
    """The distance beyond which covariances are lost in rounding, for length scales within ``lengths``."""
    return reach(profile, _NEGLIGIBLE) * lengths[1]
