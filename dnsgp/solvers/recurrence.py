"""The scalars of conjugate gradients, which are a Lanczos tridiagonal matrix in disguise."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dnsgp.errors import AccuracyError

# A log determinant is refined until its standard error is this much for each point: a likelihood to 0.002.
_LOG_DETERMINANT_ERROR = 4e-3
_PROBES_AT_ONCE, _MOST_PROBES = 4, 512
# The quadrature converges as the square of the residual.
LANCZOS_REDUCTION = 3e-5


def step_length(curvature: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The step along each direction; none for a column that is solved exactly."""
    return np.divide(residual, curvature, out=np.zeros_like(residual), where=curvature != 0)


@dataclass
class Recurrence:
    """For each column: the squared residual before each iteration and after the last, and the step lengths.

    ``restarts`` are the counts of iterations after which the earlier directions were dropped.
    """

    residuals: list[np.ndarray]
    steps: list[np.ndarray] = field(default_factory=list)
    restarts: list[int] = field(default_factory=list)

    @property
    def iterations(self) -> int:
        return len(self.steps)

    @property
    def momentum(self) -> np.ndarray:
        """The share of the last direction in the next."""
        if self.iterations in (0, *self.restarts):
            return np.zeros_like(self.residuals[0])
        before = self.residuals[-2]
        return np.divide(self.residuals[-1], before, out=np.zeros_like(before), where=before > 0)

    def record(self, step: np.ndarray, residual: np.ndarray) -> None:
        self.steps.append(step)
        self.residuals.append(residual)

    def reduced_by(self, factor: float) -> bool:
        return bool(np.all(self.residuals[-1] <= factor * self.residuals[0]))

    def tridiagonal(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal and off-diagonal, in the basis of the normalised residuals."""
        steps = np.array([step[column] for step in self.steps])
        steps = steps[: np.append(steps > 0, False).argmin()]
        residuals = np.array([residual[column] for residual in self.residuals[: len(steps)]])
        ratios = residuals[1:] / residuals[:-1] * ~np.isin(np.arange(1, len(steps)), self.restarts)
        return 1 / steps + np.append(0, ratios / steps[:-1])[: len(steps)], -np.sqrt(ratios) / steps[:-1]

    def error_energy(self, drift: np.ndarray | float = 0.0) -> np.ndarray:
        """An estimate, from above, of the energy norm of each column's error, if its residual may be ``drift`` off."""
        is_moving = self.steps[-1] > 0 if self.steps else True
        diagonal, off = self.tridiagonal(int((self.residuals[-1] * is_moving).argmax()))
        lowest = (
            eigh_tridiagonal(diagonal, off, eigvals_only=True, select="i", select_range=(0, 0))
            if len(diagonal)
            else [1]
        )
        return np.sqrt((self.residuals[-1] + drift**2) / np.clip(lowest[0], 1e-12, 1))

    def apply(self, function: Callable[[np.ndarray], np.ndarray], column: int) -> np.ndarray:
        """function(matrix) times the first residual, as multiples of the normalised residuals."""
        values, vectors = eigh_tridiagonal(*self.tridiagonal(column))
        return np.sqrt(self.residuals[0][column]) * vectors @ (function(values) * vectors[0])


def estimate_log_determinant(run: Callable[[int, int], Recurrence], count: int) -> float:
    """Stochastic Lanczos quadrature, for a problem of ``count`` points.

    ``run(seed, columns)`` runs conjugate gradients from random signs on the preconditioned matrix.
    """
    samples: list[float] = []
    while len(samples) < _MOST_PROBES:
        recurrence = run(len(samples), _PROBES_AT_ONCE)
        norms = np.sqrt(recurrence.residuals[0])
        samples += [norm * recurrence.apply(np.log, column)[0] for column, norm in enumerate(norms)]
        error = np.std(samples, ddof=1) / np.sqrt(len(samples))
        # Few samples can agree by chance, so they have to agree better.
        if error * (1 + 8 / len(samples)) <= _LOG_DETERMINANT_ERROR * count:
            break
    if error > 2 * _LOG_DETERMINANT_ERROR * count:
        raise AccuracyError(
            f"The log likelihood could only be estimated to {error / count / 2:.2g} a point. Use solver='dense'."
        )
    return float(np.mean(samples))
