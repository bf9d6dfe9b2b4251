"""The posterior of Fourier features, by conjugate gradients on their normal equations."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from dask.system import CPU_COUNT

from dnsgp.engine import progress
from dnsgp.engine.krylov import step_length
from dnsgp.errors import AccuracyError
from dnsgp.fourier.latents import Latents
from dnsgp.fourier.normal import BlockJacobi, Convolution, dense_factor
from dnsgp.fourier.statistics import Basin, Statistics
from dnsgp.solvers.recurrence import LANCZOS_REDUCTION, Recurrence, estimate_log_determinant
from dnsgp.solvers.sizing import STRONG_BLOCK, WHOLE_BLOCK

_MOST_ITERATIONS = 20_000
# The mean is compared at iteration counts that grow by this factor.
_CHECK_GROWTH = 1.2
_REMEDY = "Raise noise_std or tol, or use solver='iterative'."
_INDEFINITE = f"The noise is too small for the streaming solver: rounding in its statistics outweighs the prior. {_REMEDY}"


class Solved(NamedTuple):
    """β ``(k, 2L)``, the iterations taken, the values that were watched, and their estimated error."""

    beta: np.ndarray
    iterations: int
    watched: np.ndarray
    error: float


def strong_factor(latents: Latents, basin: Basin, statistics: Statistics, ratio: float) -> np.ndarray:
    """The dense factor of all the features if they are few, else of those that the data informs most."""
    count = len(latents.index)
    if 2 * count > WHOLE_BLOCK:
        count = int(np.clip(np.sum(latents.strength * ratio > 0.05), 1, STRONG_BLOCK // 2))
    factor = dense_factor(latents.strongest(count), statistics.density, basin.wide.modes)
    if factor is None:
        raise AccuracyError(_INDEFINITE)
    return factor


class FeatureSystem:
    """H = I + ΦᵀD⁻¹Φ for some ``latents``, of which ``factor`` covers the strongest."""

    def __init__(self, latents: Latents, basin: Basin, statistics: Statistics, factor: np.ndarray) -> None:
        self.latents, self._basin, self._statistics = latents, basin, statistics
        size = 2 * len(latents.index)
        leading = factor if len(factor) <= size else np.asfortranarray(factor[:size, :size])
        self.preconditioner = BlockJacobi(latents, statistics.density, basin.wide.modes, leading)

    @functools.cached_property
    def multiply(self) -> Convolution:
        return Convolution(self.latents, self._statistics.density, self._basin.wide.modes, CPU_COUNT)

    def _steps(self, whitened: np.ndarray) -> Iterator[tuple[Recurrence, np.ndarray, np.ndarray]]:
        """Conjugate gradients on U H Uᵀ. Yields the recurrence, the solution of H x = U⁻¹ whitened, and U r."""
        t, x, p = whitened.copy(), np.zeros_like(whitened), np.zeros_like(whitened)
        recurrence = Recurrence([np.vecdot(t, t)])
        while recurrence.iterations <= _MOST_ITERATIONS:
            yield recurrence, x, t
            p *= recurrence.momentum[:, None]
            p += self.preconditioner.colour(t)
            q = self.multiply(p)
            step = step_length(np.vecdot(p, q), recurrence.residuals[-1])
            if not np.all(step >= 0):
                raise AccuracyError(_INDEFINITE)
            x += step[:, None] * p
            t -= step[:, None] * self.preconditioner.whiten(q)
            recurrence.record(step, np.vecdot(t, t))
        raise AccuracyError(
            f"The streaming solve had not reached tol after {_MOST_ITERATIONS} iterations. {_REMEDY}"
        )

    def solve(
        self,
        rhs: np.ndarray,
        watch: Callable[[np.ndarray], np.ndarray],
        tol: float,
        guess: np.ndarray | None = None,
    ) -> Solved:
        """Solve H β = ``rhs`` until each row of ``watch(β)`` has settled to ``tol`` in root mean square.

        The bound from the residual is useless here: most of it belongs to features between the data
        and its periodic image. So the error is taken as twice the change over the last third of the run.
        """
        if self.preconditioner.is_exact:
            beta = self.preconditioner.colour(self.preconditioner.whiten(rhs))
            return Solved(beta, 0, watch(beta), 0.0)
        start = np.zeros_like(rhs)
        if guess is not None:
            start[:, : guess.shape[1]] = guess
            rhs = rhs - self.multiply(start)
        history: dict[int, np.ndarray] = {}
        with progress.bar("solve", None) as bar:
            for recurrence, x, _ in self._steps(self.preconditioner.whiten(rhs)):
                done, exhausted = recurrence.iterations, recurrence.reduced_by(1e-28)
                if bar is not None:
                    bar.update()
                if done < max(history, default=1) * _CHECK_GROWTH + 2 and not exhausted:
                    continue
                history[done] = watched = watch(start + x)
                before = history.get(max((n for n in history if n <= done / 1.4), default=-1), np.inf)
                error = (
                    0.0 if exhausted else 2 * float(np.sqrt(np.mean((watched - before) ** 2, axis=1)).max())
                )
                if error <= tol:
                    break
        return Solved(start + x, done, watched, error)

    def _lanczos(self, start: np.ndarray) -> Recurrence:
        return next(
            recurrence for recurrence, _, _ in self._steps(start) if recurrence.reduced_by(LANCZOS_REDUCTION)
        )

    def log_determinant(self, points: int) -> float:
        """log |H|: exact with a whole factor, else good to a small error for each of ``points``."""

        def run(seed: int, columns: int) -> Recurrence:
            return self._lanczos(
                np.random.default_rng(seed).choice([-1.0, 1.0], (columns, 2 * len(self.latents.index)))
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
        for weight, (_, _, t) in zip(weights, self._steps(normal), strict=False):
            total += weight[:, None] * t
        return self.preconditioner.colour(total)
