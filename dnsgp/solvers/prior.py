"""Draws from the prior that can be evaluated anywhere, as sums of random waves.

The profile is a mixture of Gaussians of relative width χ. With q = 2π²χ²|ω|², the kernel is

    k(x, y) = E_χ E_direction ∫ g(x) g(y) cos(2π ω·(x − y)) dlog q / Γ(d/2),
    g(x) = a(x) (q ℓ(x)²)^(d/4) exp(−q ℓ(x)²/2).

A draw takes its own sample of (χ, q, direction) and random phases, so the covariance across draws is the
kernel's. Dense data leave only the faint, fast waves uncertain; these are sampled far more often than their
power asks, and weighted down, so that their sum is close to Gaussian too.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from dnsgp import checks
from dnsgp.compiled.jit import inline, jit
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.grouping import Groups
from dnsgp.spatial.sites import AMPLITUDE, LENGTH

_WAVES = 2048
# Narrower Gaussians keep their power but get this width, or rounding would take the whole phase.
_NARROWEST = 1e-9
_LOG_STEP = 0.05
# Multiples of these fill the unit cube evenly.
_IRRATIONALS = np.sqrt([[1.25], [2.0], [3.0], [7.0]]) - [[0.5], [1.0], [1.0], [2.0]]
_LARGEST_EXPONENT = 40.0
_PLACES_AT_ONCE, _MANY_SITES = 48, 10_000
# In the time of one site: the waves at a place, and each level's share of their product.
_PLACE_COST, _LEVEL_COST = 2.0, 0.05


def _power_series(function: Callable[[np.ndarray], np.ndarray], degree: int, end: float) -> tuple[float, ...]:
    fit = Chebyshev.interpolate(function, degree, domain=[0, end])
    return tuple(float(c.real) for c in fit.convert(kind=Polynomial).coef)


# The library's cos and exp would keep the loops from being vectorised.
_SINE = _power_series(lambda t2: 2 * np.pi * np.sinc(2 * np.sqrt(t2)), 5, 1 / 16)
_ROOT_OF_EXP = _power_series(lambda x: np.exp(-x / 64), 6, _LARGEST_EXPONENT)


@inline
def _sine(t: Any) -> Any:
    """sin(2πt) within a quarter turn of zero, to 1e-10 or the precision of t."""
    c, u, real = _SINE, t * t, type(t)
    return t * (real(c[0]) + u * (real(c[1]) + u * (real(c[2]) + u * (real(c[3]) + u * (real(c[4]) + u * real(c[5]))))))


@inline
def _decay(exponent: float) -> float:
    """exp(−exponent), to a relative 1e-7 until it is negligible."""
    c, x = _ROOT_OF_EXP, min(exponent, _LARGEST_EXPONENT)
    return (c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * (c[5] + x * c[6])))))) ** 64


class _Waves(NamedTuple):
    """Of one draw. The ``frequency`` has shape ``(d, waves)``, and the ``phase`` is in cycles."""

    frequency: np.ndarray
    phase: np.ndarray
    q: np.ndarray
    weight: np.ndarray


@inline
def _renew_heights(sites: np.ndarray, i: int, waves: _Waves, height: np.ndarray) -> None:
    """Of each wave at a site, unless those of the site before still hold."""
    if i == 0 or sites[i, LENGTH] != sites[i - 1, LENGTH]:
        rate, q, weight = 0.5 * sites[i, LENGTH] ** 2, waves.q, waves.weight
        for j in range(len(q)):
            height[j] = weight[j] * _decay(rate * q[j])


@inline
def _fill_cycles(sites: np.ndarray, i: int, axes: int, waves: _Waves, cycles: np.ndarray) -> None:
    frequency = waves.frequency
    for axis in range(axes):
        at, before = sites[i, axis], cycles if axis else waves.phase
        for j in range(len(cycles)):
            cycles[j] = before[j] + at * frequency[axis, j]


@jit
def _sum_waves(sites: np.ndarray, waves: _Waves, out: np.ndarray) -> None:
    height, cycles = np.empty(len(waves.q)), np.empty(len(waves.q))
    for i in range(len(sites)):
        _renew_heights(sites, i, waves, height)
        _fill_cycles(sites, i, len(waves.frequency), waves, cycles)
        total = 0.0
        for j in range(len(cycles)):
            total += height[j] * _sine(0.25 - abs(cycles[j] - np.rint(cycles[j])))
        out[i] = total


@jit
def _cosines_and_sines(places: np.ndarray, waves: _Waves, out: np.ndarray) -> None:
    height, cycles, turns = np.empty_like(out[0, 0]), np.empty(len(waves.q)), np.empty_like(out[0, 0])
    quarter, half = np.float32(0.25), np.float32(0.5)
    for i in range(len(places)):
        _renew_heights(places, i, waves, height)
        _fill_cycles(places, i, len(waves.frequency) - 1, waves, cycles)
        for j in range(len(turns)):
            turns[j] = cycles[j] - np.rint(cycles[j])
        for j in range(len(turns)):
            out[i, 0, j] = height[j] * _sine(quarter - abs(turns[j]))
        for j in range(len(turns)):
            out[i, 1, j] = height[j] * _sine(max(min(turns[j], half - turns[j]), -half - turns[j]))


def _on_levels(places: np.ndarray, levels: np.ndarray, waves: _Waves) -> np.ndarray:
    """The sums ``(places, levels)``, to about 1e-6. Each wave is one in space times one in time."""
    turn = (2 * np.pi * (np.outer(waves.frequency[-1], levels) % 1)).astype(np.float32)
    in_time, out = np.vstack([np.cos(turn), -np.sin(turn)]), np.empty((len(places), len(levels)))
    in_space = np.empty((_PLACES_AT_ONCE, 2, len(waves.q)), np.float32)
    for start in range(0, len(places), _PLACES_AT_ONCE):
        _cosines_and_sines(own := places[start : start + _PLACES_AT_ONCE], waves, in_space)
        out[start : start + len(own)] = in_space[: len(own)].reshape(len(own), -1) @ in_time
    return out


class _Proposal(NamedTuple):
    """Where waves are sampled, with the shortest length scale as the unit."""

    widths: np.ndarray
    width_cdf: np.ndarray
    width_ratio: np.ndarray
    log_q: np.ndarray
    q_cdf: np.ndarray
    q_density: np.ndarray


@lru_cache(maxsize=16)
def _proposal(profile: Profile, dim: int, spread: float) -> _Proposal:
    widths, weights = profile.gaussians(1.0, 0.0, math.inf)
    order = np.argsort(widths)
    widths, weights = widths[order], np.maximum(weights[order], 0.0) / weights.sum()
    # A small power of the cumulative weight gives the narrow Gaussians a fair share of the waves.
    below = np.minimum(np.cumsum(weights), 1.0)
    width_cdf = 0.2 * below + 0.8 * below**0.15
    width_cdf /= width_cdf[-1]
    width_ratio = weights / np.maximum(np.diff(width_cdf, prepend=0.0), 1e-300)

    # Flat over the data's length scales, with tails heavy enough for others. A rough profile gets its
    # fast waves from narrow Gaussians; a smooth one needs a large q for them.
    log_q = np.arange(-60 / dim - 2 * math.log(spread), 14.0, _LOG_STEP)
    q = np.exp(log_q[:-1] + _LOG_STEP / 2)
    knee = min(3 + 3 * profile.smoothness, 30.0)
    density = np.minimum(q * spread**2 / dim, 1.0) ** (dim / 3) / (1 + q / knee) ** 2
    density /= density.sum() * _LOG_STEP
    q_cdf = np.append(0.0, np.cumsum(density) * _LOG_STEP)
    return _Proposal(np.maximum(widths, _NARROWEST), width_cdf, width_ratio, log_q, q_cdf, density)


def _directions(uniform: np.ndarray) -> np.ndarray:
    """Unit vectors ``(d, n)`` from ``uniform`` ``(d − 1, n)``. Half of all directions will do, as phases are random."""
    vectors = np.ones((1, uniform.shape[1]))
    for dim, share in enumerate(uniform, 2):
        # The last coordinate of a random direction follows a beta distribution.
        rise = 2 * special.betaincinv((dim - 1) / 2, (dim - 1) / 2, share) - 1 if dim > 3 else 2 * share - 1
        rise = np.sin(np.pi * share) if dim == 2 else rise
        vectors = np.vstack([vectors * (np.cos(np.pi * share) if dim == 2 else np.sqrt(1 - rise**2)), rise])
    return vectors


class PriorDraws:
    """Independent draws from the zero-mean prior, each one fixed function on all of space.

    Parameters
    ----------
    profile : Profile
    dim : int
        The d of the kernel's formula.
    lengths : (float, float)
        The data's shortest and longest ℓ. The covariance is right up to a hundred times beyond them, but
        fewer waves serve there, so beyond a factor of about three the draws are less Gaussian.
    n_samples : int
        Asking for more draws leaves the first ones as they were.
    seed : int
    first : int
        How many draws of this seed to skip.
    """

    def __init__(
        self, profile: Profile, dim: int, lengths: tuple[float, float], n_samples: int, seed: int, first: int = 0
    ) -> None:
        self._profile, self._dim, self.first = profile, dim, first
        self._unit, self._spread = float(lengths[0]), float(lengths[1] / lengths[0])
        self._n_samples = checks.whole_number("n_samples", n_samples, minimum=0)
        self._seed = checks.whole_number("seed", seed, minimum=0)

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        """The values ``(m, n_samples)`` at sites ``(m, d + 2)``."""
        scaled = np.ascontiguousarray(sites / self._unit)
        out = np.empty((self._n_samples, len(sites)))
        flat = scaled.copy()
        flat[:, self._dim - 1] = flat[:, AMPLITUDE] = 0
        places, levels = Groups(flat), Groups(scaled[:, self._dim - 1 : self._dim])
        work = len(places.keys) * (_PLACE_COST + _LEVEL_COST * len(levels.keys)) + 10 * len(levels.keys)
        is_cube = self._dim > 2 and len(sites) > max(work, _MANY_SITES)
        for draw in range(self._n_samples if len(sites) else 0):
            waves = self._waves(self.first + draw)
            if is_cube:
                out[draw] = _on_levels(places.keys, levels.keys[:, 0], waves)[places.label, levels.label]
            else:
                _sum_waves(scaled, waves, out[draw])
        out *= sites[:, AMPLITUDE] * scaled[:, LENGTH] ** (self._dim / 2)
        return out.T

    def _waves(self, draw: int) -> _Waves:
        proposal, dim = _proposal(self._profile, self._dim, self._spread), self._dim
        # A wave serves only the length scales near its own.
        count = 64 * round(_WAVES / 64 * (1 + math.log(self._spread) / 4))
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(draw,)))
        index = np.arange(count)
        steps = _IRRATIONALS[: max(dim, 3)]
        lattice = index * steps + rng.random(steps.shape)
        lattice -= np.floor(lattice)
        term = np.searchsorted(proposal.width_cdf, (index + rng.random(count)) / count)
        log_q = np.interp(lattice[0], proposal.q_cdf, proposal.log_q)
        step = np.minimum(((log_q - proposal.log_q[0]) / _LOG_STEP).astype(int), len(proposal.q_density) - 1)
        q = np.exp(log_q)
        power = proposal.width_ratio[term] * q ** (dim / 2) / proposal.q_density[step]
        frequency = _directions(lattice[1:dim]) * (np.sqrt(q / 2) / (np.pi * proposal.widths[term]))
        return _Waves(frequency, rng.random(count), q, np.sqrt(2 * power / (count * math.gamma(dim / 2))))
