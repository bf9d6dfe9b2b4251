"""The iterative solver: conjugate gradients on the fast product, preconditioned by a Vecchia factor.

The product's error counts against the noise, so its tolerance is derived from the size of the weights,
checked against exact rows afterwards, and tightened until the mean keeps its promise.
"""

import dataclasses
import functools
import math
from typing import Self

import numpy as np

from dnsgp.engine import progress
from dnsgp.engine.graph import task
from dnsgp.engine.store import unique
from dnsgp.errors import AccuracyError
from dnsgp.inputs.shuffle import build_tiles
from dnsgp.inputs.source import Source
from dnsgp.inputs.tiles import Tiles, choose_splits, tile_count
from dnsgp.product.exact_rows import choose_rows, exact_sums, rough_sums, rows_of, stored
from dnsgp.product.predictor import DualPredictor
from dnsgp.product.tiled import Product, workload
from dnsgp.product.workload import Workload, row_norm
from dnsgp.solvers.dual import WEIGHTS, DualSolution, check_noise_free
from dnsgp.solvers.iterative.krylov import TiledSystem
from dnsgp.solvers.iterative.lebesgue import lebesgue_function
from dnsgp.solvers.iterative.sizing import (
    FIRST_FLOOR,
    FLOOR,
    MANY_POINTS,
    cancellation,
    estimate_iterative,
    expected_iterations,
    factor_width,
    for_refreshes,
    loose_budget,
    product_budget,
    stored_bytes,
)
from dnsgp.solvers.iterative.state import SolveState
from dnsgp.solvers.problem import Problem, SiteFunction, detrending, probe_norm
from dnsgp.solvers.recurrence import LANCZOS_REDUCTION, Recurrence, estimate_log_determinant
from dnsgp.spatial.sites import POSITION
from dnsgp.variance.tiled import TiledVariance
from dnsgp.vecchia.preconditioner import Preconditioner

# A solve fails after _MOST_ITERATIONS, or once its least error has stood for _PATIENCE. The shorter _FIRST_PATIENCE
# applies if that least error came in the first steps and exceeds _FAR_OFF times tol.
_MOST_ITERATIONS, _PATIENCE, _FIRST_PATIENCE, _FAR_OFF = 5000, 600, 100, 1e6
# Where the best product's error exceeds this share of a point's variance given its neighbours, the iteration stalls for
# minutes. Fewer points than the second number are summed directly, and so more exactly, and get their chance.
_HOPELESS, _HOPELESS_FROM = 0.3, 5000
# With many points, the mean is first probed once the error bound is within _FIRST_SLACK times the tolerance.
# Whatever the probes show, the error is taken to be at least the bound over _MOST_SLACK.
_FIRST_SLACK, _MOST_SLACK = 3000.0, 150.0
# The error falls with the bound, but can stall for a few steps. So their ratio is first measured over a fall by _FALL.
# The largest ratio against any earlier probing is used, times _CAUTION.
_FALL, _CAUTION = 16.0, 2.5
# While the error is measured, the drift is kept below this share of the residual.
_MEASURED_DRIFT = 0.25
_REMEDY = "Raise noise_std or tol, average points that nearly coincide, or use solver='dense' on fewer points."


def _put_signs(tiles: Tiles, tile: int, name: str, seed: int, columns: int) -> None:
    tiles.put(name, tile, np.random.default_rng([seed, tile]).choice([-1.0, 1.0], (tiles.sizes[tile], columns)))


def _stage(output: str) -> str | None:
    """Only the fit itself can be resumed."""
    return "solve" if output == WEIGHTS else None


class IterativeSolution(DualSolution):
    """The points in spatial tiles, in memory or in a store."""

    name, estimate = "iterative", staticmethod(estimate_iterative)
    _product: Product | None = None
    _loose_product: Product | None = None

    @classmethod
    def fit(cls, problem: Problem, source: Source) -> Self:
        design, count = problem.design, problem.scan.count
        workspace = problem.workspace(cls.name, stored_bytes(count, problem))
        with workspace.discarded_on_error():
            parts = tile_count(count, problem.resources)
            planes = choose_splits(problem.pilot[:, POSITION], parts, void=problem.void, box=problem.box)
            tiles = build_tiles(workspace, source.blocks, design.tile_arrays, planes, design.frame)
            if problem.scan.least_noise == 0:
                tiles.map("check", check_noise_free, coordinates=len(problem.scan.calendars))
            self = cls(problem, tiles)
            self.fit_weights()
            # Made now, so that predicting at Dask targets computes nothing.
            self.mean(np.eye(design.width))
            self._variance.summarise_tiles()
        return self

    def fit_weights(self) -> None:
        design, workspace = self.problem.design, self.tiles.workspace
        if self.tiles.count >= _HOPELESS_FROM and self._preconditioner.contrast * FLOOR * self._row_norm > _HOPELESS:
            raise AccuracyError(
                f"Each point is known from its neighbours to {self._preconditioner.contrast**-0.5:.0e} of the "
                f"amplitude, so rounding in the product outweighs the noise and no tol can be kept. {_REMEDY}"
            )
        state = self._converge("columns", WEIGHTS, design.width, design.fields, self.problem.tol)
        self.gram, self.squares = state.sums.gram + self.residual, state.sums.squares
        self.iterations, self.error = state.longest, state.error or 0.0
        workspace.release()
        workspace.delete(f"{WEIGHTS}-grid")

    @property
    def _is_large(self) -> bool:
        return self.tiles.count >= MANY_POINTS

    def _mixing(self, state: SolveState, fields: int) -> np.ndarray:
        """The combinations of columns whose means must be right. Only the design's own columns have a trend."""
        gram = state.sums.gram
        return np.eye(fields) if fields == len(gram) else detrending(gram + self.residual, fields)

    def _prepare(self, predictor: DualPredictor) -> DualPredictor:
        product, allowed = self._product, predictor.budget * cancellation(self.tiles.count)
        predictor.prepare(product if product and product.budget <= allowed else None)
        return predictor

    @functools.cached_property
    def _mean(self) -> DualPredictor:
        return self._prepare(self._predictor(WEIGHTS, self.squares, self.problem.design.fields, self.problem.tol))

    @functools.cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self.tiles, self.profile, factor_width(self.problem))

    def _workload(self, columns: int, island: Tiles | None = None) -> Workload:
        """By default, of the fullest island."""
        island = island or max(self.tiles.islands(self.problem.void), key=lambda own: own.count)
        iterations = expected_iterations(self.problem, self._preconditioner.innovation_std)
        return workload(island, self.problem.neighbour_count, iterations, columns)

    def _planned(self, held: Product | None, budget: float, columns: int, is_for_steps: bool) -> Product:
        if held is not None and held.budget <= budget:
            return held
        if held is not None:
            self.tiles.workspace.release()

        def work(island: Tiles) -> Workload:
            return self._workload(columns, island) if is_for_steps else for_refreshes(self._workload(columns, island))

        return Product.planned(self.tiles, self.profile, work, budget)

    def _tight_product(self, budget: float, columns: int, is_for_steps: bool) -> Product:
        self._product = self._planned(self._product, budget, columns, is_for_steps)
        return self._product

    def _step_product(self, state: SolveState) -> Product:
        if state.loose is None:
            return self._tight_product(state.budget, state.moving, is_for_steps=True)
        self._loose_product = self._planned(self._loose_product, state.loose, state.moving, is_for_steps=True)
        return self._loose_product

    @functools.cached_property
    def _row_norm(self) -> float:
        return row_norm(self.profile, self.tiles.lengths[1], self.problem.neighbour_count)

    @functools.cached_property
    def _lebesgue(self) -> float:
        """The factor by which data errors reach the mean: 1 plus the lesser of twice the measured one and a bound."""
        measured = self.tiles.workspace.once(
            "leverage", lambda: probe_norm(lebesgue_function(self.tiles, self.profile, self.problem.probes[::4]))
        )
        scan, innovation_std = self.problem.scan, self._preconditioner.innovation_std
        # The errors of neighbours are alike. They add up where it takes many to average out the noise.
        averaged = scan.count / scan.precision / innovation_std**2 * self._row_norm**2
        return 1 + min(2 * measured, scan.amplitude / innovation_std * math.sqrt(1 + averaged))

    def _budget(self, squares: np.ndarray, tol: float) -> float:
        size = math.sqrt(np.diag(squares).max() / self.tiles.count)
        return max(
            product_budget(self.problem, tol, size, self._lebesgue, self._preconditioner.contrast),
            FIRST_FLOOR * self._row_norm,
        )

    def _solver_error(self, state: SolveState, fields: int) -> float:
        """|δμ| ≤ a √(rᵀ(K + D)⁻¹r), at every point."""
        return self.problem.amplitude * state.error_energy(self._mixing(state, fields))

    def _should_freeze(self, state: SolveState, fields: int) -> bool:
        """Whether to drop the trend's columns once they are known. That costs a refresh, so it must save much."""
        plans = [island.plan for island in self._step_product(state).islands]
        channels = max((band.basis.channels for plan in plans for band in plan.bands), default=1)
        before, after = (math.ceil(columns * channels / 2) for columns in (state.moving, fields))
        return before >= 1.5 * after and self._is_large

    def _refresh(self, system: TiledSystem, state: SolveState, fields: int, freeze: bool = False) -> None:
        freeze = freeze or state.frozen is not None
        mixing = self._mixing(state, fields) if freeze else np.eye(system.columns)
        product = self._tight_product(state.budget, mixing.shape[1], is_for_steps=state.loose is None)
        sums, drift = system.refresh(product, state.number, mixing, state.shift(mixing))
        state.record_refresh(sums, drift, mixing[fields:] if freeze else None)

    def _iterate(self, system: TiledSystem, state: SolveState, fields: int, tol: float, stage: str | None) -> bool:
        """Run conjugate gradients to ``tol``. False means negative curvature: the product is too coarse."""
        recurrence, best = state.recurrence, (math.inf, 0)
        with progress.bar("solve", None) as bar:
            while (error := self._solver_error(state, fields)) > tol or not recurrence.iterations:
                best = min(best, (error, recurrence.iterations))
                patience = _FIRST_PATIENCE if best[1] < 3 and best[0] > _FAR_OFF * self.problem.tol else _PATIENCE
                if recurrence.iterations > min(_MOST_ITERATIONS, 2 * best[1] + patience) or not math.isfinite(error):
                    raise AccuracyError(
                        f"After {recurrence.iterations} iterations the mean's error had only reached {best[0]:.1e}, "
                        f"above tol={self.problem.tol:g}: the noise is tiny for points this dense. {_REMEDY}"
                    )
                freeze = self._should_freeze(state, fields)
                if (
                    state.knows_trend((state.sums.gram + self.residual)[fields:, fields:], self.problem.tol)
                    if freeze
                    else state.has_drifted(self._mixing(state, fields))
                ):
                    self._refresh(system, state, fields, freeze)
                    self._note(stage, state)
                scalars = recurrence.residuals[-1][: state.moving], recurrence.momentum[: state.moving]
                step, sums = system.step(self._step_product(state), state.number, *scalars)
                if np.any(step < 0):
                    return False
                state.record_step(step, sums)
                self._note(stage, state)
                if bar is not None:
                    bar.set_postfix_str(f"error {error:.0e}, aiming for {tol:.0e}", refresh=False)
                    bar.update()
        return True

    def _note(self, stage: str | None, state: SolveState) -> None:
        if stage:
            self.tiles.workspace.remember(stage, state.to_json())

    def _at_probes(self, output: str) -> np.ndarray:
        """The means, for comparing with each other."""
        return rough_sums(self.tiles, self.profile, self.problem.probes[::4], output)

    def _settle(
        self, system: TiledSystem, state: SolveState, output: str, fields: int, tol: float, is_field: bool
    ) -> tuple[float, np.ndarray | None] | None:
        """Iterate until ``output`` is within ``tol``. Returns its error and any means at the probes; or None, for
        negative curvature.

        The bound holds at the worst point, and often overstates the mean square a hundredfold. So where iterations are
        dear, the error is measured: by how far the mean moves at the probes while the bound falls many times.
        """
        is_dear, stage = self._is_large and is_field and not state.attempt, _stage(output)
        aim, earlier = tol * (_FIRST_SLACK if is_dear else 1), list[tuple[np.ndarray, float]]()
        while self._iterate(system, state, fields, aim, stage):
            system.keep_solution(state.number, output)
            if (bound := self._solver_error(state, fields)) <= tol:
                return bound, None
            means, aim, mixing = self._at_probes(output), max(bound / _FALL, tol), self._mixing(state, fields)
            if ratios := [probe_norm((means - then) @ mixing) / (higher - bound) for then, higher in earlier]:
                if (error := bound * max(_CAUTION * max(ratios), 1 / _MOST_SLACK)) <= tol:
                    return error, means
                aim = max(bound * min(0.9 * tol / error, 0.5), tol)
            earlier.append((means, bound))
            # What has drifted would not show in the movement of the mean.
            if state.has_drifted(mixing, _MEASURED_DRIFT):
                self._refresh(system, state, fields)
                self._note(stage, state)
        return None

    def _product_error(
        self, rhs: str, output: str, state: SolveState, fields: int, tol: float, probed: np.ndarray | None
    ) -> float:
        """The product's part in the error of the mean, by ever dearer and sharper tests until one meets ``tol``."""
        mixing, compute = self._mixing(state, fields), self.tiles.workspace.compute

        def size(errors: np.ndarray) -> float:
            return float(np.sqrt(np.mean(errors**2, axis=0)).max())

        rows = choose_rows(self.tiles)
        sites, *chosen = (rows_of(rows, stored(self.tiles, name)) for name in ("sites", rhs, output, "noise"))
        sums = exact_sums(self.tiles, self.profile, sites, stored(self.tiles, output))
        (exact, _), wanted, alpha, noise = compute([sums, *chosen], "verify")
        residual = size((wanted - exact - noise * alpha) @ mixing)
        error = residual * self._lebesgue
        if error > tol and residual <= max(tol, self._solver_error(state, fields)):
            # The residual may be what conjugate gradients left, which their own error covers.
            product = self._tight_product(state.budget, fields, is_for_steps=state.loose is None)
            fast = product([task("check", np.matmul, own, mixing) for own in stored(self.tiles, output)], fields)
            error = size(compute([rows_of(rows, fast)], "verify")[0] - exact @ mixing) * self._lebesgue
        if error > tol:
            # How far a tighter product has moved the mean is a direct measure.
            probed = self._at_probes(output) if probed is None else probed
            error = error if state.probed is None else min(error, probe_norm((probed - state.probed) @ mixing))
            state.probed = probed
        return error

    def _tighter(self, budget: float, error: float, tol: float) -> float:
        """The next product's budget, after an ``error`` that is infinite for negative curvature."""
        floor = FLOOR * self._row_norm
        if budget <= floor * 1.01:
            reached = f"the mean's error only reached {error:.1e}"
            raise AccuracyError(
                f"With the most accurate product, {'the matrix is singular' if math.isinf(error) else reached}, "
                f"so tol={self.problem.tol:g} cannot be kept. {_REMEDY}"
            )
        factor = 100.0 if math.isinf(error) else max(30.0, 6 * error / tol)
        return max(budget / factor, floor if budget < 40 * floor else 30 * floor)

    def _next_attempt(
        self, system: TiledSystem, state: SolveState, guess: str | None, error: float, tol: float
    ) -> SolveState:
        """With a tighter product, from the stored ``guess``. There is none after negative curvature."""
        budget, loose = state.budget, state.loose
        if guess is None and loose:
            loose = loose / 30 if loose > 300 * budget else None
        else:
            budget = self._tighter(budget, error, tol)
        start = None if guess is None else (guess, self._tight_product(budget, system.columns, loose is None))
        following = SolveState.first(state.attempt + 1, budget, loose, system.start(start))
        return dataclasses.replace(following, longest=state.longest, probed=state.probed)

    def _converge(
        self, rhs: str, output: str, columns: int, fields: int, tol: float, is_field: bool = True
    ) -> SolveState:
        """Solve, check, and tighten the product until the mean is within ``tol``."""
        workspace, stage = self.tiles.workspace, _stage(output)

        def system(attempt: int) -> TiledSystem:
            return TiledSystem(self._preconditioner, rhs, f"{output}-{attempt}", columns)

        if stage and (saved := workspace.recall(stage)):
            state = SolveState.from_json(saved)
        else:
            sums = system(0).start()
            budget = self._budget(sums.squares, tol)
            loose = loose_budget(self.profile, self._workload(columns), budget, self._preconditioner.contrast)[0]
            state = SolveState.first(0, budget, loose, sums)
        while state.error is None:
            attempt, error, left = state.attempt, math.inf, 0.0
            # Later attempts are compared with each other, so their own errors must be small.
            settled = self._settle(system(attempt), state, output, fields, tol / (8 if attempt else 2), is_field)
            if settled is not None:
                # The product's errors have nothing to do with what iterating leaves, so among many points they cancel.
                left, probed = settled
                allowed = math.sqrt(tol**2 - left**2) if self._is_large else tol / 2
                if (error := self._product_error(rhs, output, state, fields, allowed, probed)) <= allowed:
                    state.error = math.hypot(error, left) if self._is_large else error + left
            if state.error is None:
                state = self._next_attempt(system(attempt + 1), state, output if settled else None, error, tol)
            self._note(stage, state)
            system(attempt).clear()
        return state

    def _solve(self, rhs: str, output: str, columns: int, tol: float, is_field: bool) -> DualPredictor:
        state = self._converge(rhs, output, columns, columns, tol, is_field)
        return self._prepare(self._predictor(output, state.sums.squares, columns, tol))

    @functools.cached_property
    def _variance(self) -> TiledVariance:
        return TiledVariance(self.tiles, self.profile)

    def variance(self) -> SiteFunction:
        return self._variance

    def _lanczos(self, seed: int, columns: int) -> Recurrence:
        name = unique("probe")
        product = self._tight_product(self._budget(self.squares, max(self.problem.tol, 1e-4)), columns, True)
        try:
            self.tiles.map("right-hand-side", _put_signs, name=name, seed=seed, columns=columns)
            system = TiledSystem(self._preconditioner, name, name, columns)
            recurrence = Recurrence([system.start(whitened=True).residual])
            while not recurrence.reduced_by(LANCZOS_REDUCTION):
                step, sums = system.step(product, recurrence.iterations, recurrence.residuals[-1], recurrence.momentum)
                if np.any(step < 0) or recurrence.iterations > _MOST_ITERATIONS:
                    raise AccuracyError(f"The estimate of the log likelihood did not converge. {_REMEDY}")
                recurrence.record(step, sums.residual)
        finally:
            self.tiles.workspace.delete(name)
        return recurrence

    def log_determinant(self) -> float:
        return self._preconditioner.log_determinant + estimate_log_determinant(self._lanczos, self.tiles.count)
