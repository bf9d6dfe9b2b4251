"""The automatic plan: where to cut a kernel by width, so that its products are cheapest.

Errors are measured in the 2-norm of a row of the matrix, at unit amplitude, since that is what a
product with a random vector feels. An error e in the entries out to a distance r adds e √(neighbours
within r). Every approximation gets the same share of the budget; they add in quadrature.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from dnsgp.errors import TooLargeError
from dnsgp.kernels.profiles import Profile
from dnsgp.product.band import Band
from dnsgp.product.compression import COHERENCE
from dnsgp.product.kinds import Span, kinds
from dnsgp.product.lattice import OnLattice
from dnsgp.product.plan import NearPart, Plan
from dnsgp.product.workload import Workload, near_seconds

_SHARE = 1 / 3
# The pairs just beyond a cut-off radius, where a Gaussian is not yet much smaller, are about a sixth of those within.
_SHELL = 0.4
# What is cut from a spectrum lies in a thin shell, so its error rings on for several wavelengths.
_RINGING = 2.0
_ABSURD_SECONDS, _ABSURD_SECONDS_PER_POINT = 300.0, 1e-3


class Outline(NamedTuple):
    """The cuts of a plan and its modelled cost, which are quick to find."""

    near: NearPart | None
    spans: list[Span]
    channels: list[int]
    seconds: float

    def grids(self, work: Workload) -> tuple[tuple[tuple[int, ...], int], ...]:
        """The shape of each grid, with about how many channels it will have."""
        return tuple((span.grid(work).full_shape, count) for span, count in zip(self.spans, self.channels, strict=True))


def _first_within(axis: np.ndarray, errors: np.ndarray, budget: float) -> np.ndarray:
    """For each row, the value of ``axis`` from which the error stays within the budget: 0 if always, inf if never."""
    over = errors > budget
    last = np.where(over.any(axis=1), len(axis) - over[:, ::-1].argmax(axis=1), -1)
    return np.concatenate([axis, [np.inf, 0.0]])[last]


class _Widths:
    """Candidate cuts, with the reach of all that is narrower and the cutoff of all that is wider than each."""

    def __init__(self, profile: Profile, work: Workload, budget: float) -> None:
        (shortest, longest), dim, neighbour_count = work.lengths, len(work.extent), work.neighbour_count
        narrowest, widest = profile.width_range()
        finest = max(narrowest * shortest, min(neighbour_count.radius(0.1) / 30, shortest / 30), 1e-12 * shortest) / 1.1
        steps = math.ceil(2 * math.log2(max(1.1 * widest * longest / finest, 2)))
        self.cuts = np.concatenate([[0.0], finest * 2 ** (np.arange(steps + 1) / 2), [np.inf]])
        radii = finest * 2 ** (np.arange(-48, 12 * steps + 90) / 24)
        frequencies = 0.3 / radii[::-1]
        beyond, tail = np.zeros((2, len(self.cuts), len(radii)))
        self.norm_below = np.zeros(len(self.cuts))
        self.norm_above = np.zeros(len(self.cuts))
        for s in np.geomspace(shortest, longest, 1 + math.ceil(math.log(longest / shortest) / 0.7)):
            bins, widths, weights = profile.histogram(self.cuts, s, shortest)
            narrower = bins < np.arange(len(self.cuts))[:, None]
            values = np.exp(np.maximum(-0.5 * (radii / widths[:, None]) ** 2, -100))
            beyond = np.maximum(beyond, (narrower * weights) @ values)
            tails = _gaussian_tail(2 * (np.pi * widths[:, None] * frequencies) ** 2, dim)
            tail = np.maximum(tail, (~narrower * weights) @ tails)
            norms = weights * np.sqrt(neighbour_count(widths))
            self.norm_below = np.maximum(self.norm_below, narrower @ norms)
            self.norm_above = np.maximum(self.norm_above, ~narrower @ norms)
        self.reach = _first_within(radii, beyond * _SHELL * np.sqrt(neighbour_count(radii)), budget)
        self.reach[(self.reach == 0) & (self.norm_below > budget)] = radii[0]
        self.cutoff = _first_within(
            frequencies, tail * _RINGING * np.sqrt(neighbour_count(COHERENCE / frequencies)), budget
        )
        # Of equivalent cuts, as between the terms of a finite mixture, one is enough.
        self.usable = np.append(True, np.diff(self.norm_below) + np.abs(np.diff(self.norm_above)) > 0)
        self.usable[-1] = True


def _gaussian_tail(x: np.ndarray, dim: int) -> np.ndarray:
    """Q(d/2, x): the share of a Gaussian's spectrum beyond a frequency."""
    x = np.minimum(x, 100)
    # SciPy's general function is several times slower.
    terms = [x ** (k / 2) / math.gamma(k / 2 + 1) for k in range(dim % 2, dim - 1, 2)]
    return (special.erfc(np.sqrt(x)) if dim % 2 else 0) + np.exp(-x) * sum(terms)


def outline(profile: Profile, work: Workload, budget: float) -> Outline:
    """The cheapest cuts that keep the error of a row within ``budget``."""
    share = _SHARE * budget
    widths = _Widths(profile, work, share)
    cuts, reaches, cutoffs = (a[widths.usable] for a in (widths.cuts, widths.reach, widths.cutoff))
    norm = np.minimum(widths.norm_above[widths.usable, None], widths.norm_below[widths.usable])
    with np.errstate(all="ignore"):
        cutoff, reach = np.broadcast_arrays(cutoffs[:, None], reaches)
        precision = np.clip(share / norm, 1e-14, 0.05)
        possible = kinds(work) + ([OnLattice(lattice=work.lattice)] if work.lattice else [])
        seconds_by_kind = [kind.seconds(work, cutoff, reach, precision) for kind in possible]
    options = np.nan_to_num(seconds_by_kind, nan=np.inf, posinf=np.inf)
    negligible = (cutoff == 0) | (reach == 0)
    band = np.where(negligible, 0.0, options.min(axis=0))
    # The cheapest way to cover every width from each cut upwards.
    rest, following = np.zeros(len(cuts)), np.zeros(len(cuts), dtype=int)
    for i in range(len(cuts) - 2, -1, -1):
        totals = band[i, i + 1 :] + rest[i + 1 :]
        following[i], rest[i] = len(cuts) - 1 - totals[::-1].argmin(), totals.min()
    # Only a cut through a continuous mixture, with a varying ℓ, needs a table with several terms.
    spread = math.log(work.lengths[1] / work.lengths[0]) if math.isfinite(profile.smoothness) else 0.0
    terms = -math.log10(min(share, 0.1)) * min(spread, 0.3 + 0.4 * spread) * np.minimum(0.3 + cuts / work.lengths[0], 1)
    total = near_seconds(work, reaches, np.where(np.isinf(cuts), 0.0, terms)) + rest
    i = int(total.argmin())
    seconds, near = float(total[i]), None
    if reaches[i] > 0:
        neighbours = float(work.neighbour_count(reaches[i]))
        part = profile.part(0.0, cuts[i], work.lengths[0])
        near = NearPart(part, float(reaches[i]), share / math.sqrt(neighbours), neighbours)
    spans, channels = [], []
    while i < len(cuts) - 1:
        j = following[i]
        if not negligible[i, j]:
            spans.append(Span(cuts[i], cuts[j], cutoffs[i], reaches[j], possible[options[:, i, j].argmin()]))
            channels.append(round(float(spans[-1].kind.channels(work, precision[i, j]))))
        i = j
    return Outline(near, spans, channels, seconds)


def refuse_if_absurd(cuts: Outline, work: Workload) -> None:
    """Raise when even the best plan would take unreasonably long for each product."""
    points = max(work.neighbour_count.count, work.targets or 0)
    each = cuts.seconds / (work.products * work.columns)
    if each > max(_ABSURD_SECONDS, _ABSURD_SECONDS_PER_POINT * points):
        crowded = f"about {cuts.near.neighbours:,.0f} close neighbours a point" if cuts.near else "a huge grid"
        raise TooLargeError(
            f"One product with this kernel on {points:,} points would take about {each:,.0f} core-seconds, "
            f"because it needs {crowded}. The usual cause is a very tight cluster among sparse points, or a "
            "length scale far below the extent of the data. Average the points of each cluster (dividing "
            "their noise variance by the count), fit regions apart, raise memory_limit, or loosen tol."
        )


def build_band(span: Span, profile: Profile, work: Workload, budget: float) -> Band:
    return span.kind.build(span, profile.part(span.low, span.high, work.lengths[0]), work, budget)


def automatic_plan(profile: Profile, work: Workload, budget: float) -> Plan:
    """The plan whose rows are within ``budget`` of the exact ones in the 2-norm, at unit amplitude."""
    cuts = outline(profile, work, budget)
    refuse_if_absurd(cuts, work)
    bands = tuple(build_band(span, profile, work, _SHARE * budget) for span in cuts.spans)
    return Plan(work.lengths, cuts.near, bands, tuple(span.grid(work) for span in cuts.spans), budget)
