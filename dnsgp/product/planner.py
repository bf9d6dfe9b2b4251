"""The automatic plan: where to cut a kernel by width, so that its products are cheapest.

Errors are measured in the 2-norm of a row of the matrix, at unit amplitude, since that is what a
product with a random vector feels. An error e in the entries out to a distance r adds e √(neighbours
within r). Every approximation gets the same share of the budget; they add in quadrature.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from dnsgp import costs
from dnsgp.errors import TooLargeError
from dnsgp.kernels.profiles import MaternProfile, Profile, reach
from dnsgp.product import transform_cost as cost
from dnsgp.product.band import Band
from dnsgp.product.basis import is_constant
from dnsgp.product.compression import COHERENCE, make_band
from dnsgp.product.grid import Grid
from dnsgp.product.plan import NearPart, Plan
from dnsgp.product.spherical import HIGHEST_DEGREE, angular_grid, degree_for, make_spherical_band
from dnsgp.spatial.neighbour_count import NeighbourCount

_SHARE = 1 / 3
# The pairs just beyond a cut-off radius, where a Gaussian is not yet much smaller, are about a sixth of those within.
_SHELL = 0.4
# What is cut from a spectrum lies in a thin shell, so its error rings on for several wavelengths.
_RINGING = 2.0
PAIR_BYTES = 12
# Memory has a price even where there is plenty: a near field is not planned to grow beyond this.
_NEAR_BYTES, _NEAR_BYTES_PER_POINT = 6e8, 4000
_ABSURD_SECONDS, _ABSURD_SECONDS_PER_POINT = 300.0, 1e-3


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
    centre : ndarray of shape (3,), optional
        Of the Earth, if all points lie on it.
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
    centre: np.ndarray | None = None

    @property
    def extent(self) -> np.ndarray:
        return self.box[1] - self.box[0]

    def padding(self, reach: cost.Numbers) -> cost.Numbers:
        return reach if self.targets is None else 2 * reach


class Span(NamedTuple):
    """A band, before its channels are built."""

    low: float
    high: float
    cutoff: float
    reach: float
    local: bool
    spherical: bool

    def grid(self, work: Workload) -> Grid:
        """Its grid for ``work``; for a local band, the largest tile's."""
        if self.spherical:
            return angular_grid(self.cutoff)
        if self.local and work.tile_extent is not None:
            return Grid.around(np.outer([0, 1], work.tile_extent), 2 * self.reach, self.cutoff)
        return Grid.around(work.box, float(work.padding(self.reach)), self.cutoff)


class Outline(NamedTuple):
    """The cuts of a plan and its modelled cost, which are quick to find."""

    near: NearPart | None
    spans: list[Span]
    channels: list[int]
    seconds: float

    def grids(self, work: Workload) -> tuple[tuple[tuple[int, ...], int], ...]:
        """The shape of each grid, with about how many channels it will have."""
        return tuple((span.grid(work).full_shape, count) for span, count in zip(self.spans, self.channels, strict=True))


def row_norm(profile: Profile, length: float, neighbour_count: NeighbourCount) -> float:
    """The root-mean-square 2-norm of a row of the stationary matrix at unit amplitude."""
    radii = reach(profile, 1e-4) * np.geomspace(1e-4, 1, 120)
    counts = neighbour_count(length * radii)
    return math.sqrt(counts[0] + np.diff(counts) @ profile(radii[1:] ** 2) ** 2)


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


def _near_seconds(work: Workload, radius: np.ndarray, terms: np.ndarray) -> np.ndarray:
    points = work.targets or work.neighbour_count.count
    neighbours = work.neighbour_count(radius)
    pairs = points * neighbours
    kept = pairs * PAIR_BYTES < min(work.cache_bytes, _NEAR_BYTES + _NEAR_BYTES_PER_POINT * points)
    builds = np.where(kept, 1, work.products)
    build = pairs * (costs.PAIR_BUILD + costs.PAIR_TERM * terms) + points * costs.NEAR_POINT
    apply = pairs * costs.PAIR_APPLY * (1 + work.columns) / 2
    return np.where(radius > 0, builds * build + work.products * apply, 0.0)


def _expected_channels(lengths: tuple[float, float], precision: np.ndarray) -> np.ndarray:
    spread = math.log(lengths[1] / lengths[0])
    return 1 - np.log10(precision) * min(0.35 + 0.8 * spread, 1.2 * math.sqrt(spread) + 2 * spread)


def _band_seconds(
    work: Workload, cutoff: np.ndarray, reach: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cost of each candidate band on one shared grid, and on a grid per tile."""
    dim, count = len(work.extent), work.neighbour_count.count
    channels = _expected_channels(work.lengths, precision)
    lanes = channels * work.columns
    # Faint channels run at lower precision.
    typical = precision if is_constant(work.lengths) else precision**0.7
    footprint = cost.bytes_per_frequency(lanes, precision, dim) / 2

    def modes(extent: np.ndarray, padding: cost.Numbers) -> np.ndarray:
        return np.prod([2 * cutoff * (side + padding) + 2 for side in extent], axis=0)

    def seconds(points: cost.Numbers, size: np.ndarray, slabs: cost.Numbers) -> np.ndarray:
        paired = lanes / 2 * cost.transform_seconds(points, size, typical, dim)
        single = lanes * slabs * cost.transform_seconds(points, size / (2 * slabs), typical, dim)
        contraction = size * lanes * (costs.CONTRACT_LANE + costs.CONTRACT_ENTRY * channels)
        return 2 * np.where((slabs > 1) | (lanes < 2), single, paired) + contraction

    points = (count + (work.targets or count)) / 2
    size = modes(work.extent, work.padding(reach))
    slabs = np.ceil(size * footprint / work.task_bytes)
    groups = np.clip(points / size, np.ceil(count * (80 + 16 * channels) / work.task_bytes), None)
    groups = np.clip(groups, 1, work.tiles)
    shared = groups * seconds(points / groups, size, slabs)
    shared[slabs > cutoff * (work.extent.max() + reach) + 1] = np.inf
    local = np.full_like(shared, np.inf)
    if work.tile_extent is not None and work.tiles > 1:
        size = modes(work.tile_extent, 2 * reach)
        halo = np.prod([1 + 2 * reach / np.maximum(side, reach / 2) for side in work.tile_extent], axis=0)
        fits = (size * footprint < work.task_bytes) & (reach < work.tile_extent.max() / 2)
        local[fits] = (1.2 * work.tiles * seconds(points / work.tiles * (1 + halo) / 2, size, 1))[fits]
    setup = costs.BAND_SETUP * (1 + channels / 2)
    return work.products * shared + setup, work.products * local + setup


def _spherical_seconds(work: Workload, cutoff: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The cost of each candidate band as spherical harmonics."""
    degree, channels = degree_for(cutoff), _expected_channels(work.lengths, precision)
    lanes, size = channels * work.columns, (2 * degree + 1) ** 2
    slabs = np.ceil(size * cost.bytes_per_frequency(lanes, precision, 2) / 2 / work.task_bytes)
    points = (work.neighbour_count.count + (work.targets or work.neighbour_count.count)) / 2
    transforms = np.maximum(lanes, 2) * slabs * cost.transform_seconds(points, size / slabs, precision**0.8, 2)
    legendre = (
        costs.HARMONIC_ORDER * degree
        + lanes * costs.HARMONIC_COEFFICIENT * size
        + degree**3 * costs.LEGENDRE_VALUE * (4 + lanes)
    )
    setup = costs.BAND_SETUP * (1 + channels) + degree * costs.HARMONIC_ORDER * (2 + channels**2 / 100)
    return np.where(degree <= HIGHEST_DEGREE, work.products * (transforms + legendre) + setup, np.inf)


def outline(profile: Profile, work: Workload, budget: float) -> Outline:
    """The cheapest cuts that keep the error of a row within ``budget``."""
    share = _SHARE * budget
    widths = _Widths(profile, work, share)
    cuts, reaches, cutoffs = (a[widths.usable] for a in (widths.cuts, widths.reach, widths.cutoff))
    norm = np.minimum(widths.norm_above[widths.usable, None], widths.norm_below[widths.usable])
    with np.errstate(all="ignore"):
        cutoff, reach = np.broadcast_arrays(cutoffs[:, None], reaches)
        precision = np.clip(share / norm, 1e-14, 0.05)
        shared, local = _band_seconds(work, cutoff, reach, precision)
        spherical = np.full_like(shared, np.inf) if work.centre is None else _spherical_seconds(work, cutoff, precision)
    options = np.nan_to_num([shared, local, spherical], nan=np.inf, posinf=np.inf)
    negligible = (cutoff == 0) | (reach == 0)
    band = np.where(negligible, 0.0, options.min(axis=0))
    # The cheapest way to cover every width from each cut upwards.
    rest, following = np.zeros(len(cuts)), np.zeros(len(cuts), dtype=int)
    for i in range(len(cuts) - 2, -1, -1):
        totals = band[i, i + 1 :] + rest[i + 1 :]
        following[i], rest[i] = len(cuts) - 1 - totals[::-1].argmin(), totals.min()
    # Only a cut through a continuous mixture, with a varying ℓ, needs a table with several terms.
    spread = math.log(work.lengths[1] / work.lengths[0]) if isinstance(profile, MaternProfile) else 0.0
    terms = -math.log10(min(share, 0.1)) * min(spread, 0.3 + 0.4 * spread) * np.minimum(0.3 + cuts / work.lengths[0], 1)
    total = _near_seconds(work, reaches, np.where(np.isinf(cuts), 0.0, terms)) + rest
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
            kind = int(options[:, i, j].argmin())
            spans.append(Span(cuts[i], cuts[j], cutoffs[i], reaches[j], local=kind == 1, spherical=kind == 2))
            channels.append(round(float(_expected_channels(work.lengths, precision[i, j]))))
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
    part = profile.part(span.low, span.high, work.lengths[0])
    if span.spherical and work.centre is not None:
        return make_spherical_band(part, work.lengths, work.centre, work.neighbour_count, budget, span.cutoff)
    return make_band(part, work.lengths, work.extent, work.neighbour_count, budget, span.cutoff, span.reach, span.local)


def automatic_plan(profile: Profile, work: Workload, budget: float) -> Plan:
    """The plan whose rows are within ``budget`` of the exact ones in the 2-norm, at unit amplitude."""
    cuts = outline(profile, work, budget)
    refuse_if_absurd(cuts, work)
    bands = tuple(build_band(span, profile, work, _SHARE * budget) for span in cuts.spans)
    return Plan(work.lengths, cuts.near, bands, tuple(span.grid(work) for span in cuts.spans), budget)
