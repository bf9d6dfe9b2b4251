"""The posterior of Fourier features f = Φβ: conjugate gradients on (I + ΦᵀD⁻¹Φ) β = ΦᵀD⁻¹y."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dnsgp.engine import progress
from dnsgp.errors import AccuracyError
from dnsgp.solvers.grid.features import FourierFeatures
from dnsgp.solvers.grid.lattice import product_shape
from dnsgp.solvers.grid.multilevel import Multilevel
from dnsgp.solvers.grid.normal import BlockJacobi, Convolution, dense_factor
from dnsgp.solvers.grid.sizing import dense_block, signal_to_noise
from dnsgp.solvers.grid.statistics import Domain, Statistics, node_totals
from dnsgp.solvers.problem import Problem
from dnsgp.solvers.recurrence import LANCZOS_REDUCTION, Recurrence, estimate_log_determinant, step_length

Operator = Callable[[np.ndarray], np.ndarray]

_MOST_ITERATIONS = 20_000
# The mean is compared at iteration counts that grow by this factor.
_CHECK_GROWTH = 1.2
_REMEDY = "Raise noise_std or tol, or use solver='iterative'."
_INDEFINITE = (
    f"The noise is too small for the streaming solver: rounding in its statistics outweighs the prior. {_REMEDY}"
)


class Solved(NamedTuple):
    """β ``(k, 2L)``, the iterations taken, the values that were watched, and their estimated error."""

    beta: np.ndarray
    iterations: int
    watched: np.ndarray
    error: float


def _worst_rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2, axis=0)).max())


def strong_factor(features: FourierFeatures, domain: Domain, statistics: Statistics, problem: Problem) -> np.ndarray:
    """The dense factor of all the features if they are few, else of those that the data informs most."""
    count = len(features.index)
    block = dense_block(problem, 2 * count, math.prod(product_shape(features.grid.modes)), domain.nodes)
    if 2 * count > block:
        count = int(np.clip(np.sum(features.strength * signal_to_noise(problem) > 0.05), 1, block // 2))
    factor = dense_factor(features.strongest(count), statistics.density, domain.wide.modes)
    if factor is None:
        raise AccuracyError(_INDEFINITE)
    return factor


class FeatureSystem:
    """H = I + ΦᵀD⁻¹Φ for some ``features``, of which ``factor`` covers the strongest."""

    def __init__(self, features: FourierFeatures, domain: Domain, statistics: Statistics, factor: np.ndarray) -> None:
        self.features, self._domain, self._statistics = features, domain, statistics
        size, self._covered = 2 * len(features.index), len(factor) // 2
        leading = factor if len(factor) <= size else np.asfortranarray(factor[:size, :size])
        self.preconditioner = BlockJacobi(features, statistics.density, leading)

    @functools.cached_property
    def multiply(self) -> Convolution:
        return Convolution(self.features, self._statistics.density, self._domain.wide.modes)

    @functools.cached_property
    def _multilevel(self) -> Multilevel:
        # The data fills only part of the period, so it is denser than its total suggests.
        density, filled = (
            self._statistics.density,
            np.prod(
                np.minimum(
                    np.diff(self._domain.box, axis=0)[0, self._domain.grid.axes] / self._domain.grid.period + 0.2,
                    1,
                )
            ),
        )
        total = node_totals(density).sum()
        return Multilevel(self.features, density, self._domain.wide.modes, self._covered, total / filled)

    def _refined(self, residuals: np.ndarray) -> np.ndarray:
        return self._multilevel.add(residuals, self.preconditioner(residuals))

    def _steps(self, rhs: np.ndarray, precondition: Operator) -> Iterator[tuple[Recurrence, np.ndarray, np.ndarray]]:
        """Conjugate gradients. Yields the recurrence, the solution, and the preconditioned residual."""
        r, x, p = np.array(rhs, order="C"), np.zeros(rhs.shape), np.zeros(rhs.shape)
        z = precondition(r)
        recurrence = Recurrence([np.vecdot(r, z)])
        while recurrence.iterations <= _MOST_ITERATIONS:
            yield recurrence, x, z
            p *= recurrence.momentum[:, None]
            p += z
            q = self.multiply(p)
            step = step_length(np.vecdot(p, q), recurrence.residuals[-1])
            if not np.all(step >= 0):
                raise AccuracyError(_INDEFINITE)
            x += step[:, None] * p
            r -= step[:, None] * q
            z = precondition(r)
            recurrence.record(step, np.vecdot(r, z))
        raise AccuracyError(f"The streaming solve had not reached tol after {_MOST_ITERATIONS} iterations. {_REMEDY}")

    def solve(
        self,
        rhs: np.ndarray,
        watch: Callable[[np.ndarray], np.ndarray],
        tol: float,
        guess: Solved | None = None,
        norm: Callable[[np.ndarray], float] = _worst_rms,
    ) -> Solved:
        """Solve H β = ``rhs`` until each row of ``watch(β)`` has settled to ``tol`` in ``norm``.

        The bound from the residual is useless here: most of it belongs to features between the data
        and its periodic image. So the error is taken as twice the change over the last third of the run.
        """
        if self.preconditioner.is_exact:
            beta = self.preconditioner(rhs)
            return Solved(beta, 0, watch(beta), 0.0)
        start = np.zeros_like(rhs)
        if guess is not None:
            start[:, : guess.beta.shape[1]] = guess.beta
            rhs = rhs - self.multiply(start)
        # After a restart the mean is still for a while, until the slow directions have been found again.
        least = 0 if guess is None else guess.iterations // 3
        history: dict[int, np.ndarray] = {}
        with progress.bar("solve", None) as bar:
            for recurrence, x, _ in self._steps(rhs, self._refined):
                done, exhausted = recurrence.iterations, recurrence.reduced_by(1e-28)
                if bar is not None:
                    bar.update()
                if done < max(history, default=1) * _CHECK_GROWTH + 2 and not exhausted:
                    continue
                history[done] = watched = watch(start + x)
                before = history.get(max((n for n in history if n <= done / 1.4), default=-1), np.inf)
                error = 0.0 if exhausted else 2 * norm((watched - before).T)
                if exhausted or (error <= tol and done >= least):
                    break
        return Solved(start + x, done, watched, error)

    def _whitened_steps(self, start: np.ndarray) -> Iterator[tuple[Recurrence, np.ndarray, np.ndarray]]:
        """The Lanczos process of U H Uᵀ. It needs the square root U, which the multilevel correction lacks."""
        return self._steps(self.preconditioner.unwhiten(start), self.preconditioner)

    def _lanczos(self, start: np.ndarray) -> Recurrence:
        return next(
            recurrence for recurrence, _, _ in self._whitened_steps(start) if recurrence.reduced_by(LANCZOS_REDUCTION)
        )

    def log_determinant(self, points: int) -> float:
        """log |H|: exact with a whole factor, else good to a small error for each of ``points``."""

        def run(seed: int, columns: int) -> Recurrence:
            return self._lanczos(
                np.random.default_rng(seed).choice([-1.0, 1.0], (columns, 2 * len(self.features.index)))
            )

        return self.preconditioner.log_determinant + (
            0 if self.preconditioner.is_exact else estimate_log_determinant(run, points)
        )

    def draw(self, normal: np.ndarray) -> np.ndarray:
        """Uᵀ (U H Uᵀ)^(−1/2) ``normal``, whose covariance is H⁻¹. A second run revisits the Lanczos vectors."""
        if self.preconditioner.is_exact:
            return self.preconditioner.colour(normal)
        first = self._lanczos(normal)
        weights = np.zeros((first.iterations, len(normal)))
        for column in range(len(normal)):
            found = first.apply(lambda values: values**-0.5, column)
            weights[: len(found), column] = found / np.sqrt(np.array(first.residuals)[: len(found), column])
        total = np.zeros_like(normal)
        for weight, (_, _, z) in zip(weights, self._whitened_steps(normal), strict=False):
            total += weight[:, None] * z
        return total
