"""Sizing the windows from ``tol`` and the memory, and what they will cost."""

import math

import numpy as np
from dask.utils import format_bytes

from dnsgp import costs
from dnsgp.inputs.tiles import BYTES_PER_POINT
from dnsgp.kernels.geometry import EARTH_RADIUS_KM
from dnsgp.kernels.profiles import reach
from dnsgp.product.basis import is_constant
from dnsgp.solvers.iterative.sizing import expected_iterations, stored_bytes
from dnsgp.solvers.problem import Problem
from dnsgp.solvers.protocol import Estimate
from dnsgp.solvers.windowed.cuts import Cuts
from dnsgp.spatial.sites import LENGTH

# A first margin is this share of the distance at which the correlation falls to tol, since the data in between screens
# off the rest. Among dense data it is at most that many radii of the nearest points, for each factor e in tol. The
# seams then widen it, which costs a second solve (benchmarks/record.py).
_SCREENED, _RADII, _NEAREST = 0.52, 1.4, 40
# With fewer points in all, measuring the margins costs more than it can save. It finds about this share of the guess.
_WORTH_MEASURING, _USUAL_SHARE, _LEAST_SHARE_IN_SPACE = 2_000_000, 0.6, 0.8
# A core is about this many margins long, unless it would then hold fewer points than are worth the planning.
_CORE_MARGINS, _USEFUL_POINTS = 6.0, 150_000
# In margins. Cutting a narrower core hardly shrinks its window.
_NARROWEST_CORE = 0.7
_KILOMETRES_PER_DEGREE = math.radians(EARTH_RADIUS_KM)
# The iterative solver is about this much slower than its model when its vectors pass through a store.
_STORE_SLOWDOWN = 2.5


def capacity(problem: Problem) -> float:
    """The most points in one window."""
    each = BYTES_PER_POINT + 100 * problem.design.width + 150 * len(problem.design.sum_terms)
    return problem.resources.usable / problem.resources.threads / each


def _margins(problem: Problem) -> np.ndarray:
    """In the user's units; infinite along an axis that cannot be cut."""
    design, length = problem.design, float(np.quantile(problem.pilot[:, LENGTH], 0.8))
    hidden = problem.scan.count / problem.scan.precision / problem.innovation_std() ** 2
    dense = _RADII * math.log(1 / problem.tol) * problem.neighbour_count.radius(_NEAREST / (1.02 - min(hidden, 1)))
    whitened = min(_SCREENED * reach(design.kernel.profile, problem.tol) * length, dense)
    margins = whitened * design.frame.axis_lengths()
    if design.frame.axes.on_sphere:
        # Whole circles of latitude keep the lattice product, and have no seam at the date line.
        margins = np.array([np.inf, whitened * design.frame.north_length() / _KILOMETRES_PER_DEGREE, *margins[3:]])
    # A term that lasts links all the times of a place.
    for dropped in {term.component.dropped for term in design.sum_terms} - {0}:
        margins[-dropped:] = np.inf
    return (
        margins
        if any(not term.component.dropped and not term.is_offsets for term in design.sum_terms) or not design.sum_terms
        else margins + np.inf
    )


def _window_share(counts: np.ndarray, relative_margins: np.ndarray) -> float:
    """The share of evenly spread points that the fullest window holds."""
    return float(np.prod(np.minimum(1 / counts + np.minimum(counts - 1, 2) * np.minimum(relative_margins, 1), 1)))


def _narrowed(margins: np.ndarray, share: float) -> np.ndarray:
    """Margins in space narrow less, since before and after the record no data screens the mean."""
    return margins * np.append(np.full(len(margins) - 1, max(share, _LEAST_SHARE_IN_SPACE)), share)


def _counts(problem: Problem, relative_margins: np.ndarray, share: float = 1.0) -> np.ndarray:
    """The cores along each axis: long ones, but enough for the memory, and for the workers where that is cheap.

    The margins are the first guess, of which the windows take a ``share`` along the last axis.
    """
    count, slots, counts = problem.scan.count, problem.resources.slots, np.ones(len(relative_margins))
    guessed, relative_margins = relative_margins, _narrowed(relative_margins, share)
    longest = int(relative_margins.argmin())
    natural = min(1 / guessed[longest] / _CORE_MARGINS, max(count / _USEFUL_POINTS, 4))
    busy = min(slots * math.ceil(natural / slots), 1 / relative_margins[longest] / 2)
    counts[longest] = max(round(max(natural, busy)), 1)
    while count * _window_share(counts, relative_margins) > capacity(problem):
        axes = np.flatnonzero(counts * relative_margins < _NARROWEST_CORE**-1)
        if not len(axes):
            break
        # Cut the axis that shrinks a window most for the rows that it repeats.
        finer = [np.where(np.arange(len(counts)) == axis, np.ceil(1.1 * counts), counts) for axis in axes]
        shrinking = np.log(
            [_window_share(counts, relative_margins) / _window_share(own, relative_margins) for own in finer]
        )
        counts = finer[int(np.argmax(shrinking / np.log([own.prod() / counts.prod() for own in finer])))]
    # A few windows more cost less than workers that wait for the last.
    if counts.prod() == counts[longest] > slots:
        counts[longest] = slots * math.ceil(counts[longest] / slots)
    return counts


def _relative(problem: Problem, margins: np.ndarray) -> np.ndarray:
    return np.minimum(margins / np.maximum(np.ptp(problem.scan.coordinates, axis=0), 1e-9), 1e9).clip(1e-12)


def is_worth_measuring(problem: Problem) -> bool:
    """Whether the record is large, and long enough to be cut in time."""
    relative = _relative(problem, _margins(problem))
    return problem.scan.count >= _WORTH_MEASURING and problem.design.frame.axes.has_third and bool(relative[-1] < 0.5)


def choose_cuts(problem: Problem, share: float = 1.0) -> Cuts:
    """With that ``share`` of the first guess at the margins."""
    margins, edges = _margins(problem), []
    for count, column in zip(_counts(problem, _relative(problem, margins), share), problem.scan.pilot.x.T, strict=True):
        edges.append(np.unique(np.quantile(column, np.arange(1, count) / count)))
    # An axis that is not cut needs no margin, but the arithmetic needs a finite one.
    return Cuts(edges, np.where(np.isfinite(margins), _narrowed(margins, share), 1e100))


def lengthened(cuts: Cuts, problem: Problem) -> Cuts:
    """With further cores at the end of the last axis, once data was added there."""
    edges, (start, end) = cuts.edges[-1], problem.scan.coordinates[:, -1]
    last = edges[-1] if len(edges) else start
    usual = max((last - start) / max(len(edges), 1), cuts.margins[-1] * (1 if len(edges) else _CORE_MARGINS))
    more = last + usual * np.arange(1, math.floor((end - last) / usual + 0.5))
    return cuts._replace(edges=[*cuts.edges[:-1], np.append(edges, more)])


def stored_size(problem: Problem) -> float:
    """The bytes of the rows, their weights and, on a lattice, the means."""
    copies = 3 if problem.lattice is None else 5
    return 8.0 * problem.scan.count * (7 + problem.scan.pilot.covariates.shape[1] + copies * problem.design.width)


def estimate_windowed(problem: Problem) -> Estimate:
    scan, resources, design = problem.scan, problem.resources, problem.design
    relative = _relative(problem, _margins(problem))
    share = _USUAL_SHARE if is_worth_measuring(problem) else 1.0
    counts = _counts(problem, relative, share)
    windows, points = int(counts.prod()), scan.count * _window_share(counts, _narrowed(relative, share))
    memory, refusal = resources.usable * points / capacity(problem), problem.disk_shortfall(stored_size(problem))
    if refusal is not None:
        refusal = f"its rows need {format_bytes(int(stored_size(problem)))} of storage, and {refusal}"
    if points > 1.5 * capacity(problem):
        refusal = f"its smallest windows hold {points:,.0f} points, and need {format_bytes(int(memory))}"
    is_lattice = problem.lattice is not None
    step = (
        costs.WINDOW_STEP[is_lattice]
        * design.width
        * (1 if is_constant(scan.lengths) else 3)
        * (1 + len(design.sum_terms))
    )
    each = 10 * costs.PLAN + points * (
        costs.FACTOR_POINT + step * expected_iterations(problem, problem.innovation_std())
    )
    seconds = math.ceil(windows / resources.slots) * each + problem.local_variance_seconds / resources.slots
    is_stored = (
        problem.store is not None or resources.workers > 1 or stored_bytes(scan.count, problem) > resources.usable / 4
    )
    # Windows compete only on large 3-D data cut along its last axis. Otherwise a large bias makes them a last resort:
    # margins in space are hard to foresee, and a single window is just the iterative solver.
    is_record = design.frame.axes.has_third and counts[-1] > 1 and scan.count > _USEFUL_POINTS
    bias = (1 / _STORE_SLOWDOWN if is_stored else 1.5) if is_record else 100.0
    return Estimate("windowed", seconds, memory, refusal, windows=windows, bias=bias)
