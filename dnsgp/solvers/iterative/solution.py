"""The iterative solver: conjugate gradients on the fast product, preconditioned by a Vecchia factor.

The product's error counts against the noise, so its tolerance is derived from the size of the weights,
checked against exact rows afterwards, and tightened until the mean keeps its promise.
"""

import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np

from dnsgp.engine import progress
from dnsgp.engine.graph import constant
from dnsgp.engine.store import unique
from dnsgp.errors import AccuracyError
from dnsgp.inputs.shuffle import build_tiles
from dnsgp.inputs.source import Source
from dnsgp.inputs.tiles import Tiles, tile_count
from dnsgp.product.exact_rows import choose_rows, exact_sums, rows_of, stored
from dnsgp.product.planner import automatic_plan, row_norm
from dnsgp.product.predictor import DualPredictor
from dnsgp.product.tiled import Product, workload
from dnsgp.solvers.dual import WEIGHTS, DualSolution, check_noise_free
from dnsgp.solvers.iterative.krylov import Sums, TiledSystem
from dnsgp.solvers.iterative.lebesgue import lebesgue_function
from dnsgp.solvers.iterative.sizing import (
    FIRST_FLOOR,
    FLOOR,
    MANY_POINTS,
    cancellation,
    estimate_iterative,
    expected_iterations,
    factor_width,
    product_budget,
    stored_bytes,
)
from dnsgp.solvers.problem import Problem, SiteFunction, detrending, probe_norm
from dnsgp.solvers.recurrence import LANCZOS_REDUCTION, Recurrence, estimate_log_determinant
from dnsgp.variance.tiled import TiledVariance
from dnsgp.vecchia.preconditioner import Preconditioner

_MOST_ITERATIONS, _PATIENCE = 5000, 600
# With many points, the mean is first probed when the bound is this far above its aim. It is never trusted to be
# more than the last factor too high.
_FIRST_SLACK, _MOST_SLACK = 1000.0, 200.0
# Between probes the bound falls by this factor. The error falls with it, and is then multiplied for caution.
_FALL, _CAUTION = 4.0, 2.0
# How much looser the product becomes, and after how many iterations at least.
_RELAXATION, _LONG_SOLVE = 100.0, 15
_REMEDY = "Raise noise_std or tol, average points that nearly coincide, or use solver='dense' on fewer points."


def _put_signs(tiles: Tiles, tile: int, name: str, seed: int, columns: int) -> None:
    tiles.put(name, tile, np.random.default_rng([seed, tile]).choice([-1.0, 1.0], (tiles.sizes[tile], columns)))


@dataclasses.dataclass
class _Progress:
    """Where a solve stands: all that a new client needs to go on from the vectors in the store."""

    attempt: int
    budget: float
    recurrence: Recurrence
    sums: Sums
    longest: int = 0
    probed: np.ndarray | None = None
    error: float | None = None

    def to_json(self) -> dict[str, Any]:
        plain = {**vars(self), "recurrence": list(vars(self.recurrence).values())}
        arrays = {name: [np.asarray(part).tolist() for part in plain[name]] for name in ("recurrence", "sums")}
        return {**plain, **arrays, "probed": None if self.probed is None else self.probed.tolist()}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        recurrence = Recurrence(*(list(np.array(part)) for part in saved["recurrence"]))
        # Format 2 measured at other probes.
        probed = None if len(saved["probed"] or ()) in (0, 128) else np.array(saved["probed"])
        return cls(
            **{
                **saved,
                "recurrence": recurrence,
                "sums": Sums(*map(np.array, saved["sums"])),
                "probed": probed,
            }
        )


class IterativeSolution(DualSolution):
    """The points in spatial tiles, in memory or in a store."""

    name, estimate = "iterative", staticmethod(estimate_iterative)
    _product: Product | None = None
    _is_relaxed = False

    @classmethod
    def fit(cls, problem: Problem, source: Source) -> Self:
        design, count = problem.design, problem.scan.count
        workspace = problem.workspace(cls.name, stored_bytes(count, problem))
        with workspace.discarded_on_error():
            parts = tile_count(count, problem.resources)
            tiles = build_tiles(workspace, source.blocks, design.tile_arrays, problem.pilot, design.frame, parts)
            if problem.scan.least_noise == 0:
                tiles.map("check", check_noise_free, coordinates=len(problem.scan.calendars))
            self = cls(problem, tiles)
            self.fit_weights()
        return self

    def fit_weights(self) -> None:
        design, workspace = self.problem.design, self.tiles.workspace
        state = self._converge("columns", WEIGHTS, design.width, design.fields, self.problem.tol)
        self.gram, self.squares = state.sums.gram + self.residual, state.sums.squares
        self.iterations, self.error = state.longest, state.error or 0.0
        workspace.release()
        workspace.delete(f"{WEIGHTS}-grid")
        # Made now, so that predicting at Dask targets computes nothing.
        self.mean(np.eye(design.width))
        self._variance.summarise_tiles()

    def _mixing(self, state: _Progress, fields: int) -> np.ndarray:
        """The combinations of columns whose means must be right. Only the design's own columns have a trend."""
        gram = state.sums.gram
        return np.eye(fields) if fields == len(gram) else detrending(gram + self.residual, fields)

    def _prepare(self, predictor: DualPredictor) -> DualPredictor:
        product, allowed = self._product, predictor.budget * cancellation(self.tiles.count)
        predictor.prepare(*((product.plan, product.near) if product and product.plan.budget <= allowed else ()))
        return predictor

    @functools.cached_property
    def _mean(self) -> DualPredictor:
        return self._prepare(self._predictor(WEIGHTS, self.squares, self.problem.design.fields, self.problem.tol))

    @functools.cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self.tiles, self.profile, factor_width(self.problem))

    def _product_within(self, budget: float, columns: int) -> Product:
        product = self._product
        if product is None or product.plan.budget > budget:
            self.tiles.workspace.release()
            iterations = expected_iterations(self.problem, self._preconditioner.innovation_std)
            work = workload(self.tiles, self.problem.neighbour_count, iterations, columns)
            product = self._product = Product(self.tiles, automatic_plan(self.profile, work, budget))
        return product

    @functools.cached_property
    def _row_norm(self) -> float:
        return row_norm(self.profile, self.tiles.lengths[1], self.problem.neighbour_count)

    @functools.cached_property
    def _lebesgue(self) -> float:
        """The factor by which errors in the data reach the mean: twice what is measured, or else a bound."""
        measured = self.tiles.workspace.once(
            "leverage", lambda: probe_norm(lebesgue_function(self.tiles, self.profile, self.problem.probes[::4]))
        )
        return 1 + min(2 * measured, self.problem.scan.amplitude / self._preconditioner.innovation_std)

    def _budget(self, squares: np.ndarray, tol: float) -> float:
        size = math.sqrt(np.diag(squares).max() / self.tiles.count)
        return max(
            product_budget(self.problem, tol, size, self._lebesgue, self._preconditioner.contrast),
            FIRST_FLOOR * self._row_norm,
        )

    def _solver_error(self, state: _Progress, fields: int) -> float:
        """|δμ| ≤ a √(rᵀ(K + D)⁻¹r), at every point."""
        mixing = np.abs(self._mixing(state, fields))
        return float((self.problem.scan.amplitude * state.recurrence.error_energy() @ mixing).max())

    def _product_for_step(self, state: _Progress, columns: int, error: float, tol: float, is_fit: bool) -> Product:
        """Late steps are short, so in a long solve they do with a looser product (Simoncini and Szyld 2003)."""
        loose = min(_RELAXATION * state.budget, 0.05 / self._preconditioner.contrast)
        is_short = 3 * error < self.problem.scan.amplitude * math.sqrt(self.tiles.count) * state.budget / loose
        is_long = state.recurrence.iterations >= _LONG_SOLVE and self.tiles.count >= MANY_POINTS
        may_relax = is_fit and not state.attempt and loose > 10 * state.budget
        if may_relax and is_short and is_long and error > 3 * tol and not self._is_relaxed:
            self._is_relaxed, self._product = True, None
        return self._product_within(loose if may_relax and self._is_relaxed else state.budget, columns)

    def _iterate(self, system: TiledSystem, state: _Progress, fields: int, tol: float, stage: str | None) -> bool:
        """Run conjugate gradients to ``tol``. False means negative curvature: the product is too coarse."""
        recurrence, best = state.recurrence, (math.inf, 0)
        with progress.bar("solve", None) as bar:
            while (error := self._solver_error(state, fields)) > tol or not recurrence.iterations:
                best = min(best, (error, recurrence.iterations))
                if recurrence.iterations > min(_MOST_ITERATIONS, 2 * best[1] + _PATIENCE) or not math.isfinite(error):
                    raise AccuracyError(
                        f"After {recurrence.iterations} iterations the mean's error had only reached {best[0]:.1e}, "
                        f"above tol={self.problem.tol:g}: the noise is tiny for points this dense. {_REMEDY}"
                    )
                product = self._product_for_step(state, system.columns, error, tol, is_fit=stage is not None)
                step, sums = system.step(product, recurrence.iterations, recurrence.residuals[-1], recurrence.momentum)
                if np.any(step < 0):
                    return False
                recurrence.record(step, sums.residual)
                state.sums, state.longest = sums, max(state.longest, recurrence.iterations)
                if stage:
                    self.tiles.workspace.remember(stage, state.to_json())
                if bar is not None:
                    bar.set_postfix_str(f"error {error:.0e}, aiming for {tol:.0e}", refresh=False)
                    bar.update()
        return True

    def _at_probes(self, output: str) -> np.ndarray:
        return self.tiles.workspace.compute([self._exact(output, constant(self.problem.probes[::4]))], "verify")[0][0]

    def _settle(
        self, system: TiledSystem, state: _Progress, output: str, fields: int, tol: float, stage: str | None
    ) -> float | None:
        """Iterate until ``output`` is within ``tol``. Returns its error, or None for negative curvature.

        The bound holds at the worst point, and often overstates the mean square a hundredfold. So where iterations are
        dear, the error is measured: by how far the mean moves at the probes while the bound falls severalfold.
        """
        is_dear = self.tiles.count >= MANY_POINTS and output == WEIGHTS and not state.attempt
        aim, before = tol * (_FIRST_SLACK if is_dear else 1), None
        while self._iterate(system, state, fields, aim, stage):
            system.keep_solution(state.recurrence.iterations, output)
            if (bound := self._solver_error(state, fields)) <= tol:
                return bound
            means, aim = self._at_probes(output), max(bound / _FALL, tol)
            if before is not None:
                mixing = self._mixing(state, fields)
                moved = probe_norm((means - before[0]) @ mixing)
                error = max(_CAUTION * moved * bound / (before[1] - bound), bound / _MOST_SLACK)
                if error <= tol:
                    return error
            before = means, bound
        return None

    def _exact(self, weights: str, targets: Any) -> Any:
        return exact_sums(self.tiles, self.profile, targets, stored(self.tiles, weights))

    def _product_error(self, rhs: str, output: str, state: _Progress, fields: int, tol: float) -> float:
        """The product's part in the error of the mean, by ever dearer and sharper tests until one meets ``tol``."""
        mixing, compute = self._mixing(state, fields), self.tiles.workspace.compute

        def size(errors: np.ndarray) -> float:
            return float(np.sqrt(np.mean((errors @ mixing) ** 2, axis=0)).max())

        rows = choose_rows(self.tiles)
        sites, *chosen = (rows_of(rows, stored(self.tiles, name)) for name in ("sites", rhs, output, "noise"))
        (exact, _), wanted, alpha, noise = compute([self._exact(output, sites), *chosen], "verify")
        residual = size(wanted - exact - noise * alpha)
        error = residual * self._lebesgue
        if error > tol and residual <= max(tol, self._solver_error(state, fields)):
            # The residual may be what conjugate gradients left, which their own error covers.
            is_relaxed = self._is_relaxed and not state.attempt and output == WEIGHTS
            product = self._product_within(math.inf if is_relaxed else state.budget, len(mixing))
            fast = product(stored(self.tiles, output), len(mixing))
            error = size(compute([rows_of(rows, fast)], "verify")[0] - exact) * self._lebesgue
            if is_relaxed:
                # The loose product took only steps so short that it erred no more than the tight one before it.
                error *= 2 * state.budget / product.plan.budget
        if error > tol:
            # How far a tighter product has moved the mean is a direct measure.
            probed = self._at_probes(output)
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

    def _converge(self, rhs: str, output: str, columns: int, fields: int, tol: float) -> _Progress:
        """Solve, check, and tighten the product until the mean is within ``tol``."""
        workspace, stage = self.tiles.workspace, "solve" if output == WEIGHTS else None

        def system(attempt: int) -> TiledSystem:
            return TiledSystem(self._preconditioner, rhs, f"{output}-{attempt}", columns)

        if stage and (saved := workspace.recall(stage)):
            state = _Progress.from_json(saved)
        else:
            sums = system(0).start()
            state = _Progress(0, self._budget(sums.squares, tol), Recurrence([sums.residual]), sums)
        while state.error is None:
            attempt, error = state.attempt, math.inf
            # Later attempts are compared with each other, so their own errors must be small.
            left = self._settle(system(attempt), state, output, fields, tol / (8 if attempt else 2), stage)
            # The product's errors are rounding and truncation, which have nothing to do with what iterating leaves.
            converged, left = left is not None, left or 0.0
            allowed = math.sqrt(tol**2 - left**2) if self.tiles.count >= MANY_POINTS else tol / 2
            if converged:
                error = self._product_error(rhs, output, state, fields, allowed)
            if error <= allowed:
                state.error = math.hypot(error, left) if self.tiles.count >= MANY_POINTS else error + left
            else:
                budget = self._tighter(state.budget, error, tol)
                sums = system(attempt + 1).start((output, self._product_within(budget, columns)) if converged else None)
                state = _Progress(attempt + 1, budget, Recurrence([sums.residual]), sums, state.longest, state.probed)
            if stage:
                workspace.remember(stage, state.to_json())
            system(attempt).clear()
        return state

    def _solve(self, rhs: str, output: str, columns: int, tol: float) -> DualPredictor:
        state = self._converge(rhs, output, columns, columns, tol)
        return self._prepare(self._predictor(output, state.sums.squares, columns, tol))

    @functools.cached_property
    def _variance(self) -> TiledVariance:
        return TiledVariance(self.tiles, self.profile)

    def variance(self) -> SiteFunction:
        return self._variance

    def _lanczos(self, seed: int, columns: int) -> Recurrence:
        name = unique("probe")
        product = self._product_within(self._budget(self.squares, max(self.problem.tol, 1e-4)), columns)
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
