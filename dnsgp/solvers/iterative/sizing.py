"""Sizing the iterative solver: its factor, the accuracy of its product, and what it will cost."""

import dataclasses
import math

from dask.utils import format_bytes

from dnsgp import costs
from dnsgp.errors import TooLargeError
from dnsgp.inputs.tiles import BYTES_PER_POINT, SMALLEST_TILE, distinct_levels, tile_count
from dnsgp.kernels.profiles import Profile
from dnsgp.product.basis import is_constant
from dnsgp.product.cap import Cap
from dnsgp.product.planner import Outline, outline, refuse_if_absurd
from dnsgp.product.tiled import machine
from dnsgp.product.workload import PAIR_BYTES, Workload, row_norm
from dnsgp.solvers.dual import MEAN_SHARE
from dnsgp.solvers.problem import Problem
from dnsgp.solvers.protocol import Estimate
from dnsgp.spatial.sites import POSITION, bounds
from dnsgp.vecchia.sparse import coarse_share, needs_quadratic

_MANY_ITERATIONS, MANY_POINTS, _LARGE_VOLUME = 35, 20_000, 250_000
# The tightest relative error of a product, and the tightest that leaves room for a check by a tighter one.
FLOOR, FIRST_FLOOR = 3e-14, 1e-12
_PRODUCT_SHARE = 0.3
# A loose product's error over the variance of an observation given its neighbours. From 1, curvature turns negative.
_LOOSE = 0.05
_REFRESHES, _CLEAR_GAIN = 4, 0.85


def factor_width(problem: Problem) -> int:
    """How many earlier points each row of the factor conditions on. More pay where products are dear or many."""
    dim = problem.design.frame.dim
    varies = not is_constant(problem.scan.lengths)
    # In a volume, 30 noisy neighbours misjudge a smooth field or a large one, and the count is over twice the usual.
    is_hard = needs_quadratic(problem.design.kernel.profile, dim) or problem.scan.count >= _LARGE_VOLUME
    factor = 2.3 if dim >= 3 and is_hard else 1.0
    is_slow = factor * expected_iterations(problem, problem.innovation_std()) > _MANY_ITERATIONS
    is_dear = varies or problem.lattice is None
    if (
        not (is_dear or is_slow or is_hard or problem.design.sum_terms)
        and problem.design.kernel.profile.smoothness <= 1
    ):
        # On a small lattice, the few more iterations cost less than a wider factor.
        return 20
    return 60 if (dim >= 3) + varies + is_slow >= 2 and dim > 1 and is_dear else 30


def stored_bytes(count: int, problem: Problem) -> float:
    """What the tiles, the factor and the vectors of ``count`` points take."""
    return count * (210 + 8.0 * factor_width(problem) + 150 * problem.design.width)


def expected_iterations(problem: Problem, innovation_std: float) -> int:
    """The factor is nearly exact for quiet rough data, and loses ground as noise hides more neighbours."""
    scan, profile = problem.scan, problem.design.kernel.profile
    hidden = scan.count / scan.precision / innovation_std**2
    signal = (scan.amplitude / innovation_std) ** 2 * row_norm(profile, scan.lengths[0], problem.neighbour_count) ** 2
    loss = 0.3 if problem.design.frame.dim == 2 and coarse_share(profile, 2) else 0.7
    return round((2 - math.log10(problem.tol)) * (2 + loss * hidden * math.log1p(signal / 30)))


def cancellation(count: int) -> float:
    """How much looser a product may be among many points, whose errors mostly cancel. Exact rows check that."""
    return 4.0 if count >= MANY_POINTS else 1.0


def product_budget(problem: Problem, tol: float, size: float, lebesgue: float, contrast: float) -> float:
    """The error allowed in a row of the matrix, for weights whose ``size`` times the amplitude is given."""
    gain = max(problem.typical_amplitude * lebesgue / _PRODUCT_SHARE, 1.5 * problem.scan.amplitude / MEAN_SHARE)
    gain /= cancellation(problem.scan.count)
    # The second bound keeps the matrix positive definite when the weights happen to be small.
    return min(tol / max(size * gain, 1e-300), 0.1 / max(contrast, 1e-300), 1e-3)


def for_refreshes(work: Workload) -> Workload:
    """The work of a tight product that only refreshes the residual. It shares the cache with the loose one."""
    return dataclasses.replace(work, products=_REFRESHES, cache_bytes=work.cache_bytes / 2)


def loose_budget(profile: Profile, work: Workload, budget: float, contrast: float) -> tuple[float | None, Outline]:
    """The budget of a looser product for the steps, if that pays; and the tight one's cuts, with the cost of both."""
    alone, loose = outline(profile, work, budget), min(_LOOSE / max(contrast, 1e-300), 1e-2)
    if loose < 10 * budget or alone.seconds < 3 * costs.PLAN:
        return None, alone
    tight = outline(profile, for_refreshes(work), budget)
    both = tight.seconds + outline(profile, work, loose).seconds + costs.PLAN + _REFRESHES * costs.GRAPH
    return (loose, tight._replace(seconds=both)) if both < _CLEAR_GAIN * alone.seconds else (None, alone)


def estimate_iterative(problem: Problem) -> Estimate:
    scan, resources, design = problem.scan, problem.resources, problem.design
    profile, amplitude, count = design.kernel.profile, problem.typical_amplitude or 1.0, scan.count
    innovation_std = problem.innovation_std()
    iterations, tiles = expected_iterations(problem, innovation_std), tile_count(count, resources)
    # No grid spans a void, so the fullest island stands for all.
    box = bounds(problem.pilot[max(problem.islands, key=len), POSITION]) if problem.islands else problem.box
    extent = (box[1] - box[0]) / tiles ** (1 / design.frame.dim)
    work = Workload(
        box, scan.lengths, problem.neighbour_count, products=iterations, columns=design.width, tile_extent=extent,
        lattice=problem.lattice, sphere=design.frame.sphere,
        **machine(resources, tiles, in_memory=resources.workers == 1),
        levels=distinct_levels(problem.pilot[:, design.frame.dim - 1], count) if design.frame.has_third_axis else None,
        cap=Cap.around(bounds(problem.pilot[:, POSITION]), design.frame.sphere),
    )  # fmt: skip
    ratio = amplitude / innovation_std
    budget = product_budget(problem, problem.tol, ratio / problem.scale, 1 + math.sqrt(ratio), ratio**2)
    budget = max(budget, FIRST_FLOOR * row_norm(profile, scan.lengths[1], problem.neighbour_count))
    cuts = loose_budget(profile, work, budget, ratio**2)[1]
    refusal = None
    try:
        refuse_if_absurd(cuts, work)
    except TooLargeError as error:
        refusal = str(error).removesuffix(".")
    if count > SMALLEST_TILE and resources.task_bytes < SMALLEST_TILE * BYTES_PER_POINT:
        refusal = f"one task needs at least {format_bytes(SMALLEST_TILE * BYTES_PER_POINT)}"
    if (short := problem.disk_shortfall(stored_bytes(count, problem))) is not None:
        refusal = f"its tiles and factor need {format_bytes(int(stored_bytes(count, problem)))} of storage, and {short}"
    work_seconds = cuts.seconds + count * (
        costs.FACTOR_POINT * (factor_width(problem) / 30) ** 1.5 + costs.STEP_POINT * iterations * design.width
    )
    work_seconds += problem.local_variance_seconds
    seconds = work_seconds / min(tiles, resources.slots) + costs.GRAPH * (iterations + 20)
    neighbours = cuts.near.neighbours if cuts.near else 0
    grids = sum(math.prod(shape) * (24 * channels * design.width + 50) for shape, channels in cuts.grids(work))
    near = min(PAIR_BYTES * count * neighbours, resources.cache_bytes)
    memory = min(2 * stored_bytes(count, problem) + near + grids, resources.usable)
    return Estimate("iterative", seconds, memory, refusal, cuts.grids(work), neighbours)
