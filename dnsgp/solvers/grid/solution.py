"""The streaming solver on a grid: one pass gathers Fourier statistics, and the solve never sees the points."""

import dataclasses
import functools
import math
from typing import Any, ClassVar, Self

import numpy as np
from dask.utils import format_bytes

from dnsgp.engine.records import named, read_record, write_record
from dnsgp.engine.store import Store
from dnsgp.engine.workspace import Workspace
from dnsgp.errors import InputError, TooLargeError
from dnsgp.inputs.accumulate import Arrays, accumulate, add_arrays
from dnsgp.inputs.source import Rows, Source
from dnsgp.kernels.covariance import kernel_matrix
from dnsgp.kernels.geometry import canonical
from dnsgp.product.grid import Grid
from dnsgp.product.transform import Transform
from dnsgp.solvers.dual import kernel_sum
from dnsgp.solvers.grid.centroids import cell_observations, cell_sums
from dnsgp.solvers.grid.features import FourierFeatures, make_features
from dnsgp.solvers.grid.sizing import (
    FIRST_SHARE,
    Sizing,
    block_rows,
    estimate_fourier,
    size_problem,
    statistics_error,
    threshold_for,
    truncation,
    unseen_error,
)
from dnsgp.solvers.grid.statistics import Domain, Statistics
from dnsgp.solvers.grid.system import FeatureSystem, Solved, strong_factor
from dnsgp.solvers.prior import PriorDraws
from dnsgp.solvers.problem import Design, Problem, SiteFunction, detrending, probe_norm
from dnsgp.solvers.protocol import Saved
from dnsgp.solvers.remote import solved
from dnsgp.solvers.streaming import Earlier, StreamingSolution, TooCoarseError, refuse_outside
from dnsgp.spatial.sites import AMPLITUDE, LENGTH
from dnsgp.variance.local import LocalVariance

# The solve that checks the truncation leaves out features with this many times its modelled error.
_COARSER = 3.0
_SOLVER_SHARE, _COLUMNS_AT_ONCE = 0.25, 16
# Evaluating the mean is only this accurate around the box, where its values can be many amplitudes.
_LEAST_SHARE = 0.03
# Up to this many unknowns, exact variances cost no more than local ones.
_EXACT_VARIANCE = 2000
# Features that suffice for the mean can leave a std 9% off (benchmarks/sweep.py), by about their share of its square.
_MOST_LEFT_OUT = 0.03
# Trend columns count as converged when what the data says about them changes by less than this.
_INFORMATION_TOLERANCE = 0.01
_STATISTICS = ("density", "data", "gram", "log_noise")


def _block_sums(rows: Rows, design: Design, sizing: Sizing) -> Arrays:
    x = canonical(rows.x, design.frame.geometry)
    points = design.frame(design.kernel.warped(x, design.frame.geometry)), *design.kernel.fields(x), design.noise(rows)
    statistics = sizing.domain.gather(*points, design.columns(rows))
    return named(statistics, _STATISTICS) | cell_sums(sizing.domain.box, sizing.cells, *points)


def _gather(problem: Problem, source: Source, sizing: Sizing, workspace: Workspace, stage: str) -> Arrays:
    gather = functools.partial(_block_sums, design=problem.design, sizing=sizing)
    return accumulate(workspace, stage, source, block_rows(problem, sizing.domain), gather)


def _depth(domain: Domain, sites: np.ndarray) -> np.ndarray:
    """How far each site is from the box towards the edge of the period: 0 inside, 1 at the edge."""
    low, high = domain.box[:, domain.grid.axes]
    beyond = np.abs(sites[:, domain.grid.axes] - domain.grid.centre) - (high - low) / 2
    return np.maximum(beyond / ((domain.grid.period - (high - low)) / 2), 0).max(axis=1)


def _within_period(domain: Domain, sites: np.ndarray) -> np.ndarray:
    """Which sites the data can reach; the rest have the prior. Refuses length scales that were not planned for."""
    inside, length, (shortest, longest) = _depth(domain, sites) < 1, sites[:, LENGTH], domain.lengths
    # A longer length scale reaches farther than the period allows for.
    reached = _depth(domain, sites) < np.maximum(length / longest, 1)
    stray = reached & ((length < shortest * (1 - 1e-12)) | (length > longest * (1 + 1e-12)))
    if stray.any():
        raise InputError(
            f"A target has the length scale {length[stray][0]:.4g}, outside the range {shortest:.4g} to {longest:.4g} "
            "that this streaming fit covers. Fit again with targets= the points to predict at, or solver='iterative'."
        )
    return inside


def _evaluate(sites: np.ndarray, domain: Domain, grid: Grid, coefficients: np.ndarray, precision: float) -> np.ndarray:
    """The fields ``(m, k)`` of ``coefficients`` ``(k, nodes, ...)``, and zero beyond the period."""
    inside, out = _within_period(domain, sites), np.zeros((len(sites), len(coefficients)))
    weights = domain.basis.weights(sites[inside])
    out[inside] = Transform(grid, grid.whole, sites[inside], weights, np.full(domain.nodes, precision)).gather(
        coefficients
    )
    return out


def _feature_rows(domain: Domain, features: FourierFeatures, sites: np.ndarray) -> np.ndarray:
    """The rows ``(m, 2L)`` of Φ at ``sites``."""
    inside, rows = _within_period(domain, sites), np.zeros((len(sites), len(features.index)), dtype=complex)
    phase = np.stack(features.grid.angles(sites[inside]), axis=1) @ features.index.T
    rows[inside] = 2 * (domain.basis.weights(sites[inside]).T @ features.amplitude.T) * np.exp(-1j * phase)
    return rows.view(float)


def _exact_variance(
    sites: np.ndarray, domain: Domain, features: FourierFeatures, whiten: SiteFunction, local: SiteFunction
) -> np.ndarray:
    """From the features, or the ``local`` one where those that were left out matter."""
    variance, left_out = np.empty(len(sites)), sites[:, AMPLITUDE] ** 2
    for part in (slice(start, start + 1024) for start in range(0, len(sites), 1024)):
        rows = _feature_rows(domain, features, sites[part])
        whitened = whiten(rows)
        left_out[part] = np.maximum(left_out[part] - np.vecdot(rows, rows), 0)
        variance[part] = left_out[part] + np.vecdot(whitened, whitened)
    if (is_doubtful := (left_out > _MOST_LEFT_OUT * variance) & (_depth(domain, sites) < 1)).any():
        variance[is_doubtful] = local(sites[is_doubtful])
    return variance


def _blended(sites: np.ndarray, domain: Domain, periodic: SiteFunction, prior: PriorDraws) -> np.ndarray:
    """Draws that pass from the periodic posterior to an independent prior, where the data says nothing."""
    turn = np.pi / 2 * np.clip(4 * _depth(domain, sites) - 3, 0, 1)[:, None]
    values, far = np.cos(turn) * periodic(sites), turn[:, 0] > 0
    values[far] += np.sin(turn[far]) * prior(sites[far])
    return values


@dataclasses.dataclass(eq=False)
class FourierSolution(StreamingSolution):
    """The statistics, and the posterior mean of each column as Fourier grids.

    Attributes
    ----------
    sums : dict of ndarray
        The `Statistics`, and the `cell_sums` for variances.
    threshold : float
        The weakest feature in the solve.
    grid, coefficients
        The means ``(columns, nodes, ...)``.
    """

    margins: ClassVar[tuple[float, ...]] = (1.5,)
    stage: ClassVar[str] = "statistics"
    record_key: ClassVar[str] = "basin"
    handicap: ClassVar[float] = 1.0
    estimate = staticmethod(estimate_fourier)

    sizing: Sizing
    sums: Arrays
    threshold: float
    grid: Grid
    coefficients: np.ndarray

    @classmethod
    def one_pass(
        cls, problem: Problem, source: Source, workspace: Workspace, stage: str, caution: float, earlier: Earlier | None
    ) -> Self:
        # The sizing follows a random sample, so statistics that are resumed must bring their own.
        sizing = Sizing.from_json(workspace.once(f"{stage}-sizing", lambda: size_problem(problem, caution).to_json()))
        return solved(cls._solve, problem, sizing, _gather(problem, source, sizing, workspace, stage), caution)

    def unseen_error(self) -> float:
        return unseen_error(self.problem, self.sizing.domain)

    def write(self, store: Store) -> tuple[dict[str, Any], dict[str, Any]]:
        domain = self.sizing.domain
        settings = {"lengths": list(domain.lengths), "threshold": self.sizing.threshold}
        records: dict[str, Any] = {
            "basin": named(domain, ("box", "nodes", "precision")) | settings,
            "statistics": self.sums,
        }
        for name, grid in (("basin_grid", domain.grid), ("mean_grid", self.grid)):
            records[name] = {"axes": list(grid.axes), "modes": list(grid.modes), **named(grid, ("centre", "period"))}
        return {name: write_record(store, name, own) for name, own in records.items()}, named(
            self, ("threshold", "coefficients")
        )

    @classmethod
    def read(cls, problem: Problem, saved: Saved) -> Self:
        names = "basin", "statistics", "basin_grid", "mean_grid"
        own, sums, *grids = (read_record(saved.store, name, saved.record[name]) for name in names)
        wide, grid = (Grid(tuple(g["axes"]), g["centre"], g["period"], tuple(g["modes"])) for g in grids)
        domain = Domain(wide, own["box"], tuple(own["lengths"]), own["nodes"], own["precision"])
        sizing = Sizing(domain, own["threshold"], sums["cells"].shape[:-1])
        return cls(problem, *saved.outcome, sizing, sums, saved.state["threshold"], grid, saved.state["coefficients"])

    def extended(self, problem: Problem, source: Source, workspace: Workspace) -> Self:
        domain, lengths = self.sizing.domain, np.array(self.sizing.domain.lengths)
        refuse_outside("leave the box", domain.box, problem.box, self.problem.scan.coordinates)
        refuse_outside("have length scales outside the range", lengths, np.array(problem.scan.lengths), lengths)
        more = _gather(problem, source, self.sizing, workspace, self.stage)
        return solved(self._solve, problem, self.sizing, add_arrays([self.sums, more]), 1.0)

    @classmethod
    def _solve(cls, problem: Problem, sizing: Sizing, sums: Arrays, caution: float) -> Self:
        """Solve with more and more features, until leaving some out again hardly moves the mean."""
        domain, statistics, fields = sizing.domain, _statistics(sums), problem.design.fields
        model = truncation(problem, domain.grid.period, domain.node_lengths)
        threshold = max(threshold_for(problem, model, FIRST_SHARE / caution / problem.chance), sizing.threshold)
        every = make_features(problem.design.kernel.profile, domain.grid, domain.node_lengths, sizing.threshold)
        factor = strong_factor(every.above(threshold), domain, statistics, problem)
        grams: list[np.ndarray] = []
        unseen = statistics_error(problem, domain)

        def solve(threshold: float, guess: Solved | None) -> Solved:
            system = FeatureSystem(every.above(threshold), domain, statistics, factor)
            rhs = system.features.analyse(statistics.data, domain.grid.modes)

            def watch(beta: np.ndarray) -> np.ndarray:
                # In this form the error is the square of the solver's, which the cancellation needs.
                explained = rhs @ beta.T
                exact = system.preconditioner.is_exact
                grams.append(
                    statistics.gram - (explained if exact else explained + explained.T - beta @ system.multiply(beta).T)
                )
                coefficients = system.features.synthesise(detrending(grams[-1], fields).T @ beta)
                means = _evaluate(problem.probes, domain, system.features.grid, coefficients, _precision(problem)).T
                means += (problem.probe_terms @ -detrending(grams[-1], fields)[fields:]).T
                information = (
                    np.log(np.abs(np.diag(grams[-1])[fields:, None]))
                    * problem.tol
                    * _SOLVER_SHARE
                    / _INFORMATION_TOLERANCE
                )
                return np.vstack([means, np.broadcast_to(information, (len(information), means.shape[1]))])

            return system.solve(rhs, watch, _SOLVER_SHARE * problem.tol / min(max(caution, 1), 20), guess, probe_norm)

        coarser = model.threshold(_COARSER * model.error(threshold))
        coarse = solve(coarser, None)
        iterations = coarse.iterations
        while True:
            fine, modelled = solve(threshold, coarse), max(model.error(threshold), 1e-300)
            moved = probe_norm((fine.watched - coarse.watched)[:fields].T)
            truncated = problem.chance * moved / max(min(model.error(coarser) / modelled, _COARSER) - 1, 0.5)
            # Few features may all survive the cut, and then the comparison says nothing.
            truncated = max(truncated, modelled / problem.scale, _LEAST_SHARE * problem.tol)
            iterations, error = max(iterations, fine.iterations), math.hypot(truncated + fine.error, unseen)
            if error <= problem.tol:
                break
            caution = truncated * problem.scale / modelled
            if threshold <= sizing.threshold:
                raise TooCoarseError(error, max(caution, unseen / problem.tol), fine.watched[:fields].T)
            finer = model.threshold(min(FIRST_SHARE * problem.tol * problem.scale / caution, modelled / _COARSER))
            coarse, coarser, threshold = fine, threshold, max(finer, sizing.threshold)
        features, gram = every.above(threshold), (grams[-1] + grams[-1].T) / 2
        coefficients = features.synthesise(fine.beta)
        return cls(problem, gram, iterations, error, sizing, sums, threshold, features.grid, coefficients)

    @functools.cached_property
    def _system(self) -> FeatureSystem:
        domain, statistics = self.sizing.domain, _statistics(self.sums)
        features = make_features(
            self.problem.design.kernel.profile, domain.grid, domain.node_lengths, self.sizing.threshold
        )
        # Variances and likelihoods get every feature that a whole factor can hold.
        features = features if 2 * len(features.index) <= _EXACT_VARIANCE else features.above(self.threshold)
        return FeatureSystem(
            features,
            domain,
            statistics,
            strong_factor(features, domain, statistics, self.problem),
        )

    def _field(self, grid: Grid, coefficients: np.ndarray) -> SiteFunction:
        precision = _precision(self.problem)
        return functools.partial(
            _evaluate, domain=self.sizing.domain, grid=grid, coefficients=coefficients, precision=precision
        )

    def mean(self, mixing: np.ndarray) -> SiteFunction:
        return self._field(self.grid, np.tensordot(mixing.T, self.coefficients, 1))

    @functools.cached_property
    def _variance(self) -> SiteFunction:
        local = LocalVariance(self.problem.design.kernel.profile, *cell_observations(self.sums))
        if (
            self.grid.size <= 2 * _EXACT_VARIANCE
            and 2 * len((system := self._system).features.index) <= _EXACT_VARIANCE
        ):
            whiten = system.preconditioner.whiten
            return functools.partial(
                _exact_variance, domain=self.sizing.domain, features=system.features, whiten=whiten, local=local
            )
        return local

    def variance(self) -> SiteFunction:
        return self._variance

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if len(second) > len(first):
            return self.covariance(second, first).T
        system, amplitude = self._system, self.problem.scan.amplitude or 1.0
        matrix = kernel_matrix(self.problem.design.kernel.profile, first, second)
        tol = _SOLVER_SHARE * self.problem.tol * amplitude * min(amplitude, self.problem.scale)
        for start in range(0, len(second), _COLUMNS_AT_ONCE):
            rows = _feature_rows(self.sizing.domain, system.features, second[start : start + _COLUMNS_AT_ONCE])

            def explained(beta: np.ndarray, rows: np.ndarray = rows) -> np.ndarray:
                return self._field(system.features.grid, system.features.synthesise(rows - beta))(first).T

            matrix[:, start : start + len(rows)] -= system.solve(rows, explained, tol).watched.T
        return matrix

    def variance_of_sum(self, sites: np.ndarray, weights: np.ndarray) -> float:
        system, domain, grid = self._system, self.sizing.domain, self._system.features.grid
        inside = _within_period(domain, sites)
        transform = Transform(
            grid, grid.whole, sites[inside], domain.basis.weights(sites[inside]), np.full(domain.nodes, 1e-12)
        )
        row = system.features.analyse(transform.spread(weights[inside, None]), grid.modes)
        # Relative changes of the variance are what must settle.
        result = system.solve(row, lambda beta: np.log(np.abs(row @ beta.T) + 1e-300), 2e-3)
        prior = float(weights @ kernel_sum(self.problem, sites, weights, 1e-10)(sites, np.eye(1))[:, 0])
        return float(np.sum(row * result.beta)) + max(prior - float(np.sum(row**2)), 0.0)

    def draws(self, count: int, seed: int) -> SiteFunction:
        system, domain, features = self._system, self.sizing.domain, self._system.features
        if (size := 16 * count * domain.nodes * features.grid.size) > 0.4 * self.problem.resources.usable:
            raise TooLargeError(
                f"{count} samples need {format_bytes(size)} of grids. Draw fewer at a time, with different seeds."
            )
        random, parts = np.random.default_rng(seed), []
        for start in range(0, count, _COLUMNS_AT_ONCE):
            normal = random.normal(size=(min(_COLUMNS_AT_ONCE, count - start), 2 * len(features.index)))
            parts.append(features.synthesise(system.draw(normal)))
        prior = PriorDraws(self.problem.design.kernel.profile, self.grid.dim, domain.lengths, count, seed)
        return functools.partial(
            _blended, domain=domain, periodic=self._field(features.grid, np.concatenate(parts)), prior=prior
        )

    def log_determinant(self) -> float:
        return float(self.sums["log_noise"]) + self._system.log_determinant(self.problem.scan.count)


def _statistics(sums: Arrays) -> Statistics:
    return Statistics(*(sums[name] for name in _STATISTICS))


def _precision(problem: Problem) -> float:
    """For transforms of the mean, whose values between the data and its image can be many amplitudes."""
    return max(0.003 * problem.tol * min(1, problem.scale / (problem.scan.amplitude or problem.scale)), 1e-14)
