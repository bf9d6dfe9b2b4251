"""Sizing the streaming solver's grid from ``tol``, and what it will cost."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from dask.utils import format_bytes

from dnsgp import costs
from dnsgp.errors import TooLargeError
from dnsgp.kernels.profiles import reach
from dnsgp.product import transform_cost as cost
from dnsgp.product.basis import is_constant, log_nodes, to_chebyshev
from dnsgp.product.compression import resolve
from dnsgp.product.grid import Grid
from dnsgp.solvers.grid.centroids import cell_shape
from dnsgp.solvers.grid.features import Truncation
from dnsgp.solvers.grid.lattice import product_shape
from dnsgp.solvers.grid.statistics import Domain
from dnsgp.solvers.problem import Problem
from dnsgp.solvers.protocol import Estimate
from dnsgp.spatial.sites import LENGTH

# Shares of tol: the modelled error of the first solve, and the least that the grid can give. The
# difference is room for a model that proves optimistic, and for data added later.
FIRST_SHARE, GRID_SHARE = 0.4, 0.16
# Real unknowns that get a dense factor: all of them up to the first number, else a block between the others.
_WHOLE_BLOCK, _SMALLEST_BLOCK, _LARGEST_BLOCK = 4000, 2000, 12_000
# The box and the range of ℓ are widened by this share, for later data and for peaks between the points.
_BOX_MARGIN, _LENGTH_MARGIN = 0.03, 0.03
_FREE_UNKNOWNS, _CHEAP_UNKNOWNS, _CHEAP_GROWTH = 1500, 200_000, 1.25
# With a tight period, tol holds this many length scales from the box, and this share of the amplitude beyond.
_NEAR_LENGTHS, _HALFWAY_ERROR = 2.0, 0.01
# The share of tol for interpolating in ℓ.
_NODE_SHARE = 0.1
# An error of the transforms in the normal matrix moves the mean just outside the data by this share of itself.
_TRANSFORM_GAIN = 3e-5
# Rounding in the statistics, for a constant ℓ and for a varying one. Without this allowance, benchmarks/sweep.py finds
# quiet data far over tol.
_ROUNDING = 1e-13, 2e-12
# Beyond this many unknowns times nodes, the grid has little room to spare.
_DEAR_UNKNOWNS = 3e7
# Data on the sphere fill only a shell of the grid's volume, which multiplies the iterations.
_SHELL_SLOWDOWN = 5.0
# Beyond this many waves in a length scale, the mean around the box extrapolates slopes that the model of the truncation
# misses, and a second, finer pass is likely. benchmarks/streaming.py counts the passes.
_FINE_DETAIL = 10.0
_FEWEST_ROWS, _MOST_ROWS = 250_000, 5_000_000


@dataclass(frozen=True, eq=False)
class Sizing:
    """A domain for the statistics, the weakest feature that its grid holds, and the cells for variances."""

    domain: Domain
    threshold: float
    cells: tuple[int, ...]

    def to_json(self) -> dict[str, Any]:
        domain, grid = self.domain, self.domain.grid
        return {
            "grid": [grid.axes, grid.centre.tolist(), grid.period.tolist(), grid.modes],
            "basin": [domain.box.tolist(), domain.lengths, domain.nodes, domain.precision],
            "threshold": self.threshold,
            "cells": self.cells,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        (axes, centre, period, modes), (box, lengths, nodes, precision) = saved["grid"], saved["basin"]
        grid = Grid(tuple(axes), np.array(centre), np.array(period), tuple(modes))
        domain = Domain(grid, np.array(box), tuple(lengths), nodes, precision)
        return cls(domain, saved["threshold"], tuple(saved["cells"]))


def signal_to_noise(problem: Problem) -> float:
    """Σ (a/η)², which bounds the normal matrix."""
    return max(problem.scan.amplitude**2 * problem.scan.precision, 1.0)


def truncation(problem: Problem, period: np.ndarray, nodes: np.ndarray) -> Truncation:
    amplitude = problem.scan.amplitude or problem.scale
    nearest = np.abs(np.log(problem.pilot[:2000, LENGTH, None] / nodes)).argmin(axis=1)
    # Holes may have length scales that the data lacks.
    shares = 0.9 * np.bincount(nearest, minlength=len(nodes)) / len(nearest) + 0.1 / len(nodes)
    profile = problem.design.kernel.profile
    return Truncation(profile, period, nodes, shares, problem.neighbour_count, amplitude, problem.innovation_std())


def threshold_for(problem: Problem, model: Truncation, share: float) -> float:
    """The weakest feature needed for a ``share`` of tol, or a weaker one while that is nearly free."""
    threshold = model.threshold(share * problem.tol * problem.scale)
    if model.count(threshold / 5) < _CHEAP_GROWTH * model.count(threshold):
        threshold /= 5
    for _ in range(4):
        if model.count(threshold / 10) < _FREE_UNKNOWNS:
            threshold /= 10
    return threshold


def _convolution_seconds(cells: float, nodes: int) -> float:
    return float((nodes + 1) * 0.5 * cost.fft_seconds(cells))


def dense_block(problem: Problem, unknowns: float, cells: float, nodes: int) -> int:
    """How many real unknowns get a dense factor, when products use a lattice of ``cells`` for each node.

    The multilevel correction does the work for a constant ℓ. For a varying one it leaves more, so
    the factor may cost half as much as the product.
    """
    if unknowns <= _WHOLE_BLOCK:
        return math.ceil(unknowns)
    balanced = math.sqrt((0.5 if nodes > 1 else 0.05) * _convolution_seconds(cells, nodes) / costs.TRIANGLE_ENTRY)
    largest = min(_LARGEST_BLOCK, math.sqrt(0.2 * problem.resources.usable / 8), unknowns)
    return int(max(_SMALLEST_BLOCK, min(balanced, largest)))


def _widened(known: np.ndarray) -> tuple[float, float]:
    ends = float(known.min()), float(known.max())
    return ends if is_constant(ends) else (ends[0] / (1 + _LENGTH_MARGIN), ends[1] * (1 + _LENGTH_MARGIN))


def _overshoot(problem: Problem) -> float:
    """The smoother the kernel, the farther it extrapolates before it falls back to the prior."""
    return min(2 * 3 ** min(problem.design.kernel.profile.smoothness - 0.5, 4), 100.0)


def statistics_error(problem: Problem, domain: Domain) -> float:
    """The modelled error that no solve can see, in the units of tol: of the nodes, the period and the transforms."""
    gap = float((domain.grid.period - np.ptp(domain.box, axis=0)[list(domain.grid.axes)]).min()) / domain.lengths[1]
    image = _overshoot(problem) * float(problem.design.kernel.profile(np.array((gap - 1) ** 2)))
    transforms = _TRANSFORM_GAIN * domain.precision * signal_to_noise(problem)
    return math.hypot(
        interpolation_errors(problem, domain.lengths)[: domain.nodes][-1], min(image, problem.tol / 2), transforms
    )


def unseen_error(problem: Problem, domain: Domain) -> float:
    """A bound on the error of the statistics. The normal equations multiply rounding by the signal-to-noise ratio."""
    rounding = _ROUNDING[domain.nodes > 1] * signal_to_noise(problem) * problem.amplitude / problem.scale
    return statistics_error(problem, domain) + rounding


def _gaps(problem: Problem, longest: float, caution: float) -> tuple[float, float]:
    """Spaces between the data and its periodic image: one that keeps tol everywhere, and one near the data.

    In the first the mean dies away within half the gap. In the second the image's mean dies away before it
    is near the data, and halfway it is a small share of the amplitude, which the standard deviation is there.
    """
    profile = problem.design.kernel.profile
    overshoot = _overshoot(problem) * max(caution, 1)
    level = problem.tol * min(1, problem.scale / (problem.scan.amplitude or problem.scale)) / overshoot
    ample = 2 * reach(profile, level)
    tight = max(reach(profile, level) + _NEAR_LENGTHS, 2 * reach(profile, 2 * _HALFWAY_ERROR / overshoot))
    return longest * ample, longest * min(tight, ample)


def interpolation_errors(problem: Problem, lengths: tuple[float, float]) -> np.ndarray:
    """How far interpolating in ℓ moves the mean just outside the data, with 1, 2, ... nodes, in the units of tol.

    The error of the normal matrix is that of the interpolation times the signal-to-noise ratio within one length
    scale. Beyond the data's edge nothing damps it.
    """
    if is_constant(lengths):
        return np.zeros(1)
    profile, dim = problem.design.kernel.profile, problem.design.frame.dim

    def squared_amplitudes(nodes: np.ndarray) -> np.ndarray:
        w2 = np.geomspace(0.05 / lengths[1], 2 / lengths[0], 40) ** 2
        spectrum = profile.spectrum(w2, nodes[:, None] ** 2, dim) * nodes[:, None] ** dim
        return spectrum / np.linalg.norm(spectrum, axis=1).max()

    terms = np.linalg.norm(to_chebyshev(resolve(squared_amplitudes, lengths, 0.0)[1]), axis=1)
    left_out = np.maximum(np.maximum.accumulate(terms[::-1])[::-1][1:], 1e-15)
    return left_out * signal_to_noise(problem) * float(problem.neighbour_count(lengths[1])) / problem.scan.count


def size_problem(problem: Problem, caution: float = 1.0) -> Sizing:
    """The domain for ``problem``, if the true error is ``caution`` times the modelled one."""
    caution *= problem.chance
    (low, high), known = problem.region()
    lengths = _widened(known)
    box = np.stack([low, high]) + np.outer([-1, 1], _BOX_MARGIN * (high - low) + 1e-9 * lengths[0])
    # Errors in the statistics count against the noise: the normal matrix must stay positive, and what
    # is known about the trend is a small difference of sums as large as the signal-to-noise ratio.
    ratio = signal_to_noise(problem)
    precision = min(0.01 * problem.tol, min(3, problem.tol * (10 if problem.design.terms else 1000)) / ratio, 1e-5)
    precision = max(precision / max(caution, 1) ** 2, 1e-14)
    errors = interpolation_errors(problem, lengths) * max(caution, 1)
    nodes = log_nodes(lengths, 1 + int(np.argmax(errors <= max(_NODE_SHARE * problem.tol, errors.min()))))
    for gap in _gaps(problem, lengths[1], caution):
        model = truncation(problem, box[1] - box[0] + gap, nodes)
        threshold = threshold_for(problem, model, GRID_SHARE / caution)
        if model.count(threshold) * len(nodes) < _CHEAP_UNKNOWNS:
            break
    if model.count(threshold) * len(nodes) > _DEAR_UNKNOWNS:
        threshold = threshold_for(problem, model, 0.9 * FIRST_SHARE / caution)
    cutoff = model.cutoff(threshold)
    domain = Domain(Grid.around(box, gap, cutoff), box, lengths, len(nodes), precision)
    return Sizing(domain, threshold, cell_shape(box, min(0.25 / cutoff, lengths[0] / 16)))


def _bytes_per_row(problem: Problem, domain: Domain) -> float:
    return 8.0 * (12 + 4 * domain.grid.dim + 4 * problem.design.width + domain.nodes)


def block_rows(problem: Problem, domain: Domain) -> int:
    """Enough points in a block that spreading them outweighs the FFT, which every block repeats."""
    resources = problem.resources
    balance = cost.fft_seconds(8.0 * domain.wide.size) / cost.spreading_seconds(domain.precision, domain.grid.dim)
    wanted = min(
        np.clip(3 * balance, _FEWEST_ROWS, _MOST_ROWS),
        max(problem.scan.count / resources.slots, balance, 20_000),
    )
    return int(max(1000, min(wanted, 0.3 * resources.task_bytes / _bytes_per_row(problem, domain))))


def estimate_fourier(problem: Problem, caution: float = 1.0) -> Estimate:
    if problem.scan.least_noise == 0:
        return Estimate("streaming", math.inf, 0, "it needs a positive noise_std at every point")
    if problem.design.frame.dim > 3:
        return Estimate("streaming", math.inf, math.inf, "a Fourier grid has at most three coordinates")
    try:
        sizing = size_problem(problem, caution)
    except TooLargeError as error:
        return Estimate("streaming", math.inf, math.inf, str(error).removesuffix("."))
    domain, resources, count, width = sizing.domain, problem.resources, problem.scan.count, problem.design.width
    grid, nodes, grids = domain.grid, domain.nodes, ((domain.grid.full_shape, domain.nodes),)
    model = truncation(problem, grid.period, domain.node_lengths)
    threshold = threshold_for(problem, model, FIRST_SHARE / caution / problem.chance)
    unknowns, wide = model.count(threshold), float(domain.wide.size)
    statistics = 16.0 * nodes * (wide + width * grid.size)
    cells = (
        math.prod(product_shape(grid.modes)) * (model.cutoff(threshold) / model.cutoff(sizing.threshold)) ** grid.dim
    )
    block = dense_block(problem, unknowns, cells, nodes)
    busy = min(resources.threads, math.ceil(count / block_rows(problem, domain)))
    in_pass = statistics + busy * (2 * statistics + 32 * wide * (1 + 2**grid.dim) / 2)
    in_solve = 2 * statistics + 48 * wide + model.count(sizing.threshold) * (24 * nodes + 100 * width) + 8.0 * block**2
    memory = max(in_pass, in_solve)
    if memory > resources.usable:
        size = " × ".join(f"{n:,}" for n in grid.full_shape)
        refusal = f"its grid of {size} frequencies with {nodes} channel(s) needs {format_bytes(int(min(memory, 1e18)))}"
        return Estimate("streaming", math.inf, memory, refusal, grids)
    blocks = math.ceil(count / block_rows(problem, domain))
    each = [
        cost.transform_seconds(count / blocks, 2.0 * size, domain.precision, grid.dim) for size in (wide, grid.size)
    ]
    one_pass = blocks * nodes * (each[0] + width * each[1]) / 2 + count * costs.READ_ROW
    # What the dense block leaves to the diagonal sets the condition number.
    weaker = [t for t in threshold * 2.0 ** np.arange(80) if model.count(t) >= block]
    contrast = max(weaker, default=0) * signal_to_noise(problem)
    # The multilevel correction undoes nearly all of it for a constant ℓ, and less for a varying one.
    iterations = 1 if unknowns <= block else 12 + (12 * contrast**0.15 if nodes == 1 else 15 * contrast**0.4)
    if problem.design.frame.sphere and iterations > 1:
        iterations *= _SHELL_SLOWDOWN
    step = 1.4 * _convolution_seconds(cells, nodes) + costs.TRIANGLE_ENTRY * block**2
    solve = (
        block**2 * (costs.FLOP * block / 3 + nodes * costs.CONTRACT_ENTRY)
        + 1.5 * iterations * width * step
        + unknowns * nodes * costs.READ_ROW
    )
    solve += problem.local_variance_seconds
    seconds = float(costs.PLAN / 2 + one_pass / min(blocks, resources.slots) + solve)
    is_fine = grid.dim > 1 and model.cutoff(threshold) * domain.lengths[0] > _FINE_DETAIL
    return Estimate("streaming", seconds, memory, None, grids, overrun=2 * seconds * is_fine, form="grid")
