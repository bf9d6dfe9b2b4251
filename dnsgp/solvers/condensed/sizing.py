"""Sizing the cells of a condensed fit from ``tol``, and what it will cost."""

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np
from dask.utils import format_bytes
from scipy import spatial

from dnsgp import costs
from dnsgp.product.basis import is_constant
from dnsgp.product.compression import COHERENCE
from dnsgp.solvers.condensed.cells import Cells
from dnsgp.solvers.dense import estimate_dense
from dnsgp.solvers.iterative.sizing import estimate_iterative, stored_bytes
from dnsgp.solvers.problem import Problem
from dnsgp.solvers.protocol import Estimate
from dnsgp.spatial.neighbour_count import ball_volume
from dnsgp.spatial.sites import LENGTH, POSITION

# Shares of tol for condensing and for the solve that follows. They add in squares.
CELL_SHARE, SOLVE_SHARE = 0.45, 0.5
# However loose tol is, condensing may add only these shares to the posterior variance and to the noise variance.
_VARIANCE_SHARE, _NOISE_SHARE = 0.03, 0.01
# The share of a wave's variance that no linear function explains, over (wavenumber × side)⁴, by dimension.
_CURVATURE = {1: 0.0014, 2: 0.0019, 3: 0.0022, 4: 0.0024}
# Cells are halved up to this many times while the pseudo-observations stay few or hardly multiply.
_FREE_HALVINGS, _FREE_PSEUDO_OBSERVATIONS, _CHEAP_GROWTH = 3, 3000, 1.1
# Up to this ν, finer cells at the edges keep the error in holes near that on the data.
_SAFE_SMOOTHNESS = 1.75
# Beyond an edge the mean extrapolates slopes. From this many points in a length scale, its error there outgrows the
# model as this power of their number. Without the allowance, noisy data takes a second pass in benchmarks/streaming.py.
_CROWDED, _CROWDING_POWER = 3000, 0.17
# On a line finer cells are cheap, and a single cell at an end can hold all the error (benchmarks/sweep.py).
_ON_A_LINE = 10.0
# Beyond this ν, except in 1-D, the solve takes hundreds of iterations. Its cost grows as (ν / _QUICK_SMOOTHNESS)³.
_QUICK_SMOOTHNESS = 3.5
# Where ℓ varies, the mean around the data is often this much worse than modelled, so a second pass is expected.
_CAUTION_IF_VARYING = 10.0
_SAMPLE, _NEIGHBOURS, _WIDEST_STEP = 1000, 8, 0.25
_FEWEST_ROWS, _MOST_ROWS = 250_000, 5_000_000
# Merging blocks in pairs costs nearly as much as condensing them (benchmarks/streaming.py).
MERGED_AT_ONCE = 4


class Coarseness:
    """A model of what condensing loses and how many pseudo-observations it leaves, as functions of the cells' side."""

    def __init__(self, problem: Problem) -> None:
        dim, pilot, scan = problem.design.frame.dim, problem.pilot, problem.scan
        self._problem, self._dim = problem, dim
        self.extent = max(float(np.ptp(problem.box, axis=0).max()), 1e-9 * scan.lengths[0])
        lengths = np.quantile(pilot[:, LENGTH], np.linspace(0.05, 0.95, 10))[:, None]
        lowest, highest = 0.02 / scan.lengths[1], 1e7 / min(scan.lengths[0], self.extent)
        radii = np.geomspace(lowest, highest, int(8 * math.log2(highest / lowest)))
        self._wavenumber, self._shell = 2 * np.pi * radii, ball_volume(dim) * np.diff(radii**dim, prepend=0)
        spectrum = problem.design.kernel.profile.spectrum(radii**2, lengths**2, dim)
        self._prior = scan.amplitude**2 * spectrum * (2 * np.pi * lengths**2) ** (dim / 2)
        nearby, self._noise = COHERENCE / radii, scan.count / scan.precision
        density = (problem.neighbour_count(nearby) - 1) / (ball_volume(dim) * nearby**dim)
        self._signal = self._prior * density / problem.innovation_std() ** 2
        self._measure_sample(pilot)

    def _measure_sample(self, pilot: np.ndarray) -> None:
        """At some of the points: how crowded each is beside the average one, and how fast log ℓ changes."""
        problem, sample, count = self._problem, pilot[:_SAMPLE], min(_NEIGHBOURS, len(pilot) - 1)
        gaps, near = spatial.KDTree(pilot[:, POSITION]).query(sample[:, POSITION], [1 + count])
        gaps, others = np.maximum(gaps[:, 0], 1e-12 * self.extent), count * problem.scan.count / len(pilot)
        self._crowded = others / np.maximum(problem.neighbour_count(gaps) - 1, 1e-300)
        self._slope = np.abs(np.log(pilot[near[:, 0], LENGTH] / sample[:, LENGTH])) / gaps
        # The slopes are along random directions, which see one axis's share of the squared gradient.
        self._warp = self._dim * float(np.mean((self._slope * sample[:, LENGTH]) ** 2))

    def _others(self, side: float) -> float:
        """How many other points share the cell of an average point."""
        return float(self._problem.neighbour_count(side / ball_volume(self._dim) ** (1 / self._dim)) - 1)

    def _total(self, density: np.ndarray) -> float:
        return float(np.mean(density @ self._shell))

    def _lost(self, side: float) -> np.ndarray:
        """The share of the information at each frequency. A cell with few points keeps it all."""
        others = self._others(side)
        condensed = (others / (others + 1)) ** (self._dim + 1)
        return condensed * -np.expm1(-_CURVATURE[self._dim] * (self._wavenumber * side) ** 4)

    def error(self, side: float) -> float:
        """The root-mean-square change of the mean, in the units of the observations.

        Its square is what the lost information adds to the posterior variance, plus the effect of the
        curvature that pseudo-observations misread as a slope.
        """
        lost, gain = self._lost(side), self._signal / (1 + self._signal)
        added = self._prior * gain * lost / (1 + self._signal * (1 - lost))
        misread = side**self._dim * gain**2 * np.minimum((self._wavenumber * side) ** 2 / 12, 1)
        return math.sqrt(self._total(added) + self._total(self._prior * lost) * min(self._total(misread), 1))

    def smoothness(self) -> float:
        """The ν that the spectrum's slope implies where the signal falls to the noise."""
        signal = np.maximum(self._signal[len(self._signal) // 2], 1e-300)
        last = min(int(np.flatnonzero(signal >= min(1.0, signal.max()))[-1]), len(signal) - 2)
        slope = math.log(signal[last] / signal[last + 1]) / math.log(self._wavenumber[1] / self._wavenumber[0])
        return (slope - self._dim) / 2

    def magnification(self) -> float:
        """By how much `error` may understate the truth.

        In holes errors grow with the smoothness. And where ℓ changes within its own length, the field has more detail
        than a constant ℓ gives it.
        """
        crowding = float(self._problem.neighbour_count(self._problem.scan.lengths[1])) / _CROWDED
        beyond_edges = crowding**_CROWDING_POWER if self._dim > 1 else _ON_A_LINE
        beyond_edges = beyond_edges if self.smoothness() > 1 else 1.0
        return max(1.0, beyond_edges, self.smoothness() / _SAFE_SMOOTHNESS) * min(1 + 2 * self._warp, 2.0)

    def side(self, error: float) -> float:
        """The widest cells whose error is within ``error``, and which leave variances and likelihoods right."""
        error = min(error, math.sqrt(_VARIANCE_SHARE * self._total(self._prior / (1 + self._signal))))
        low, high = math.log(1e-12 * self.extent), math.log(self.extent / 8)
        for _ in range(14):
            side = math.exp(middle := (low + high) / 2)
            unresolved = self._total(self._prior * self._lost(side))
            fine = self.error(side) <= error and unresolved <= _NOISE_SHARE * self._noise
            low, high = (middle, high) if fine else (low, middle)
        return math.exp(low)

    def count(self, cells: Cells) -> int:
        """About how many pseudo-observations there will be."""
        each = self._crowded * self._others(cells.side) / (1 + 2 * self._slope * cells.side / cells.step)
        return math.ceil(self._problem.scan.count * np.mean((1 + (each / (self._dim + 1)) ** 3) ** (-1 / 3)))


def size_cells(problem: Problem, model: Coarseness, caution: float = 1.0) -> Cells:
    """The cells for ``problem``, if the true error is ``caution`` times the modelled one."""
    scan, allowed = problem.scan, problem.tol * problem.scale / caution
    # What a step in log ℓ loses goes as its square.
    step = min(2 * math.sqrt(allowed / scan.amplitude), _WIDEST_STEP)
    cells = Cells(model.side(CELL_SHARE * allowed / model.magnification()), step, scan.lengths[1])
    most = max(_FREE_PSEUDO_OBSERVATIONS, _CHEAP_GROWTH * model.count(cells))
    for _ in range(_FREE_HALVINGS):
        if model.count(finer := cells._replace(side=cells.side / 2)) <= most:
            cells = finer
    return cells


def _row_bytes(problem: Problem) -> float:
    return 8.0 * (24 + 3 * problem.design.width)


def block_rows(problem: Problem) -> int:
    """Many points in a block, so that it already condenses well."""
    wanted = np.clip(problem.scan.count / problem.resources.slots, _FEWEST_ROWS, _MOST_ROWS)
    return int(max(1000, min(wanted, 0.5 * problem.resources.task_bytes / _row_bytes(problem))))


def in_one_process(problem: Problem, count: int) -> Problem:
    """The problem of ``count`` pseudo-observations, which one process solves in its own memory."""
    return dataclasses.replace(
        problem,
        scan=dataclasses.replace(problem.scan, count=count),
        tol=SOLVE_SHARE * problem.tol,
        resources=dataclasses.replace(problem.resources, workers=1),
        store=None,
    )


class Room(NamedTuple):
    """The ``usable`` bytes of one process, and what ``each`` pseudo-observation takes there in the solve."""

    usable: float
    each: float

    @classmethod
    def of(cls, problem: Problem) -> Self:
        return cls(problem.resources.usable, 2.5 * stored_bytes(1, problem))

    def refusal(self, count: int) -> str | None:
        if count * self.each <= self.usable:
            return None
        return f"its {count:,} pseudo-observations for the points need {format_bytes(int(count * self.each))}"


def estimate_solve(inner: Problem) -> Estimate:
    """The better of the solvers for the pseudo-observations."""
    estimates = estimate_dense(inner), estimate_iterative(inner)
    return min(estimates, key=lambda estimate: (estimate.refusal is not None, estimate.seconds))


def estimate_condensed(problem: Problem, caution: float = 1.0) -> Estimate:
    scan = problem.scan
    if scan.least_noise == 0 or scan.amplitude == 0:
        return Estimate("streaming", math.inf, math.inf, "it needs a positive noise_std and amplitude")
    model = Coarseness(problem)
    cells = size_cells(problem, model, caution)
    count, coarser = model.count(cells), model.count(cells._replace(side=2 * cells.side, step=2 * cells.step))
    if refusal := Room.of(problem).refusal(count):
        return Estimate("streaming", math.inf, math.inf, refusal)
    solve, rows = estimate_solve(in_one_process(problem, count)), block_rows(problem)
    busy = min(problem.resources.slots, math.ceil(scan.count / rows))
    in_pass = _row_bytes(problem) * (
        min(busy, problem.resources.threads) * min(rows, scan.count) + MERGED_AT_ONCE * count
    )
    solving = solve.seconds * (1 + coarser / count)
    reading = scan.count * costs.CONDENSE_ROW / busy
    if caution == 1 and problem.design.frame.dim > 1 and not is_constant(scan.lengths):
        finer = model.count(size_cells(problem, model, _CAUTION_IF_VARYING))
        solving, reading = solving + solve.seconds * finer / count, 2 * reading
    slowdown = max(1.0, model.smoothness() / _QUICK_SMOOTHNESS) ** 3 if problem.design.frame.dim > 1 else 1.0
    return dataclasses.replace(
        solve,
        solver="streaming",
        form="condensed",
        seconds=costs.PLAN / 2 + reading + solving,
        memory=max(in_pass, solve.memory),
        pseudo_observations=count,
        overrun=solving * (slowdown - 1),
    )
