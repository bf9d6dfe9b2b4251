"""Sizing a low-rank fit from ``tol``: how closely its skeletons follow the kernel, their cells, and the cost."""

import functools
import math
from typing import NamedTuple

import numpy as np
from dask.utils import format_bytes
from scipy import spatial, special

from dnsgp import costs
from dnsgp.engine.graph import constant, task
from dnsgp.engine.runtime import compute
from dnsgp.errors import TooLargeError
from dnsgp.kernels.kernel import SquaredExponential
from dnsgp.solvers.lowrank.levels import Hierarchy
from dnsgp.solvers.lowrank.pivots import strongest_pivots
from dnsgp.solvers.problem import Problem
from dnsgp.solvers.protocol import Estimate
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, POSITION, union

# Leaving the variance ε of a cell unexplained moves the mean around the box by about this times a √ε (n a²/σ²)^¼.
_SENSITIVITY, _SHARE = 0.4, 0.4
# The root also has pivots around the box, so it may leave much more. Finer cells leave less, as no solve checks them.
_ROOT_SLACK, _FINER_SHARE, LEAST_RESIDUAL = 300.0, 0.3, 1e-14
# Below this residual, more pivots gain less than modelled.
ROUNDING_SHOWS = 10 * LEAST_RESIDUAL
# The model is cautious, so the least residual is still tried where it asks for this many times less.
_WORTH_TRYING = 5.0
_OUTSIDE_WEIGHT, _MOST_RANK, _MOST_LEVELS = 0.1, 9000, 4
_FEWEST_ROWS, _MOST_ROWS = 500_000, 4_000_000
_MANY_POINTS = 1_400_000


class PivotOutline(NamedTuple):
    """The variance that the coarsest cells may leave, the cells' ``shapes``, and the modelled ranks, root first."""

    residual: float
    shapes: np.ndarray
    ranks: np.ndarray

    @property
    def root_residual(self) -> float:
        return _ROOT_SLACK * self.residual

    def residual_at(self, level: int) -> float:
        return max(self.residual * (_FINER_SHARE if level else 1), LEAST_RESIDUAL)


def _modelled_rank(widths: np.ndarray, residual: float) -> int:
    """How many Chebyshev terms of a Gaussian kernel's field exceed ``residual``, on a box of so many lengths."""
    frequency, weight = special.roots_hermitenorm(80)
    variances = np.ones(1)
    for width in widths:
        terms = 2 * special.jv(np.arange(200)[:, None], frequency * width / 2) ** 2 @ weight / weight.sum()
        variances = np.outer(variances, terms[terms > residual]).ravel()
        variances = np.sort(variances[variances > residual])[-10 * _MOST_RANK :]
    return len(variances)


def _box(problem: Problem) -> np.ndarray:
    """Around the data and the hinted targets, where more data may come."""
    return union([scan.embedded for scan in (problem.scan, problem.hint) if scan is not None])


def block_rows(problem: Problem) -> int:
    """Many points in a block, since each block pays for merging all the cells."""
    wanted = np.clip(problem.scan.count / problem.resources.slots, _FEWEST_ROWS, _MOST_ROWS)
    return int(max(1000, min(wanted, 0.4 * problem.resources.task_bytes / (8.0 * (20 + 3 * problem.design.width)))))


def _pass_seconds(problem: Problem, outline: PivotOutline) -> float:
    count, ranks, cells = problem.scan.count, outline.ranks[1:].astype(float), outline.shapes.prod(axis=1)
    merging = cells[1:] * ranks[1:] * (2 * ranks[:-1] ** 2 + 3 * ranks[1:] * ranks[:-1]) * costs.FLOP
    # The coarsest cells are merged once, and the others in every block.
    merging[1:] *= math.ceil(count / block_rows(problem))
    choosing = np.sum(cells * (costs.PLAN / 20 + 5 * ranks**3 * costs.FLOP))
    each = costs.CONDENSE_ROW + ranks[-1] * (costs.KERNEL_ENTRY + 3 * ranks[-1] * costs.FLOP)
    return float(count * each + merging.sum() + choosing)


def make_outline(problem: Problem, caution: float = 1.0) -> PivotOutline:
    """The cheapest cells for ``problem``, if the true error is ``caution`` times the modelled one."""
    scan, amplitude = problem.scan, problem.typical_amplitude
    sensitivity = caution * _SENSITIVITY * amplitude * max(scan.precision * amplitude**2, 1e7) ** 0.25
    residual = min(
        (_SHARE * problem.tol * problem.scale / sensitivity) ** 2, 1e-5 / max(scan.precision * amplitude**2, 1) ** 0.5
    )
    # Very many points resolve whatever detail the kernel did not expect, and a second pass over them is dear.
    residual *= min(_MANY_POINTS / scan.count, 1)
    residual = max(residual / problem.chance**2, min(residual, ROUNDING_SHOWS))
    residual = max(residual, min(_WORTH_TRYING * residual, LEAST_RESIDUAL))
    length = float(np.quantile(problem.pilot[:, LENGTH], 0.05))
    widths = np.ptp(_box(problem), axis=0) / (length * problem.design.frame.axis_lengths())
    outlines, shapes = [], [np.ones(len(widths), dtype=int)]
    ranks = [_modelled_rank(widths + 1, _ROOT_SLACK * residual)]
    for _ in range(_MOST_LEVELS):
        own = widths / shapes[-1]
        shapes.append(shapes[-1] * np.where(own >= 0.6 * own.max(), 2, 1))
        ranks.append(_modelled_rank(widths / shapes[-1], residual))
        outlines.append(PivotOutline(residual, np.array(shapes[1:]), np.array(ranks)))
    return min(outlines, key=functools.partial(_pass_seconds, problem))


def _pivots(problem: Problem, box: np.ndarray, residual: float, expected: int, around: bool = False) -> np.ndarray:
    """For one cell. Its candidates crowd towards the faces, where interpolation is hardest."""
    random, count = np.random.default_rng(0), int(2.4 * expected) + 500
    most = int(min(_MOST_RANK, 3 * expected + 200))
    while True:
        unit = random.random((count, box.shape[1]))
        unit[count // 4 :] = np.sin(np.pi / 2 * unit[count // 4 :]) ** 2
        points = box[0] + (box[1] - box[0]) * unit
        inside = ((problem.scan.pilot.x >= box[0]) & (problem.scan.pilot.x <= box[1])).all(axis=1)
        parts = [problem.sites_at(points[: count * 3 // 5] if around else points), problem.pilot[inside][: count // 10]]
        parts[1][:, AMPLITUDE] = 1
        if around:
            parts.append(problem.sites_at(problem.scattered(2 * count // 5, True, random)))
            # Far from the data, the mean is so smooth that less need be explained.
            depth = spatial.KDTree(parts[0][:, POSITION]).query(parts[-1][:, POSITION])[0] / parts[-1][:, LENGTH]
            parts[-1][:, AMPLITUDE] = _OUTSIDE_WEIGHT ** np.minimum(depth, 1)
        most = min(most, int(0.6 * problem.resources.usable / (8 * 1.1 * count)))
        pivots = strongest_pivots(problem.design.kernel.profile, np.vstack(parts), residual, min(most, count // 2))
        if len(pivots) >= most:
            raise TooLargeError(
                f"The kernel needs more than {most:,} pivots in one cell. Loosen tol, or use solver='iterative'."
            )
        if len(pivots) < count // 2:
            return pivots
        count *= 2


def _level_pivots(
    problem: Problem, outline: PivotOutline, level: int, cells: list[tuple[int, ...]]
) -> list[np.ndarray]:
    low, side = _box(problem)[0], np.ptp(_box(problem), axis=0) / outline.shapes[level]
    boxes = (low + side * np.add.outer([0, 1], cell) for cell in cells)
    return [_pivots(problem, box, outline.residual_at(level), outline.ranks[level + 1]) for box in boxes]


def choose_pivots(problem: Problem, outline: PivotOutline) -> tuple[Hierarchy, np.ndarray]:
    """The cells with their pivots, and the pivots of the root."""
    node, box = constant(problem), _box(problem)
    root = task("pivots", _pivots, node, box, outline.root_residual, int(outline.ranks[0]), around=True)
    batches = [
        task("pivots", _level_pivots, node, outline=outline, level=level, cells=cells[start : start + 4**level])
        for level, cells in enumerate(list(np.ndindex(*shape)) for shape in outline.shapes)
        for start in range(0, len(cells), 4**level)
    ]
    top, *found = compute([root, *batches], "pivots")
    pivots = [own for batch in found for own in batch]
    return Hierarchy(box, outline.shapes, np.vstack(pivots), np.array([len(own) for own in pivots])), top


def estimate_low_rank(problem: Problem, caution: float = 1.0) -> Estimate:
    design, resources = problem.design, problem.resources
    is_flat = not design.frame.axes.on_sphere and design.frame.dim > 1
    if not (isinstance(design.kernel, SquaredExponential) and is_flat and problem.typical_amplitude > 0):
        return Estimate("streaming", math.inf, math.inf, "")
    outline = make_outline(problem, caution)
    root, top, cells = float(outline.ranks[0]), float(outline.ranks[1]), int(outline.shapes[0].prod())
    memory = 8 * (3.5 * root**2 + (2 + resources.threads) * cells * top**2)
    if outline.residual < LEAST_RESIDUAL:
        return Estimate("streaming", math.inf, math.inf, "")
    if root > _MOST_RANK or memory > resources.usable:
        return Estimate("streaming", math.inf, memory, f"its {root:,.0f} pivots need {format_bytes(int(memory))}")
    busy = min(resources.slots, math.ceil(problem.scan.count / block_rows(problem)))
    solving = root**2 * costs.FLOP * (4 * root + 4 * cells * top + 2 * problem.target_count)
    seconds = costs.PLAN + _pass_seconds(problem, outline) / busy + solving
    return Estimate("streaming", seconds, memory, pivots=int(root), form="lowrank")
