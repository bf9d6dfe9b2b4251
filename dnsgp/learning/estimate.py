"""The parameters of a model, and the kernel that they stand for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dnsgp.kernels.kernel import Matern
from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.splines import Splines

# The noise is at least this share of the amplitude; below it, conjugate gradients crawl.
NOISE_FLOOR = 1e-3
# The greatest ratio between two values of each field. The Fourier channels grow with the first.
FIELD_RANGE = {"length_scale": 20.0, "amplitude": 100.0}

# Where each parameter sits in `Parameters.scalars`.
LOG_AMPLITUDE, LOG_NOISE, LOG_LENGTHS, SHEARS, SCALARS = 0, 1, slice(2, 5), slice(5, 8), 8


@dataclass(frozen=True)
class Parameters:
    """A model in the standardised units of its `LearningProblem`.

    Attributes
    ----------
    scalars : ndarray of shape (8,)
        The logarithms of the amplitude, of the noise and of three lengths, then three shears.
    layers : dict
        For each field that varies, the spline coefficients of its logarithm at levels 1, 2 and so on.
    loss : float
        The penalised negative log likelihood at which the optimiser stopped.
    """

    nu: float
    scalars: np.ndarray
    layers: dict[str, list[np.ndarray]] = field(default_factory=dict)
    loss: float = np.inf

    @property
    def level(self) -> int:
        """The finest level of the fields; 0 for a stationary model."""
        return max(map(len, self.layers.values()), default=0)

    def shears(self, dim: int) -> np.ndarray:
        """A unit lower triangular matrix whose rows, normalised, factor the correlation between axes."""
        matrix = np.eye(max(dim, 3))
        matrix[(1, 2, 2), (0, 0, 1)] = self.scalars[SHEARS]
        return matrix[:dim, :dim]

    def axis_lengths(self, problem: LearningProblem) -> np.ndarray:
        """The kernel's length along each axis."""
        return np.exp(self.scalars[LOG_LENGTHS][problem.length_of_axis])

    def root(self, problem: LearningProblem) -> np.ndarray:
        """The Cholesky factor of ℓ² Σ₀, for the typical ℓ."""
        shears = self.shears(problem.dim)
        return shears * (self.axis_lengths(problem) / np.linalg.norm(shears, axis=1))[:, None]

    def whitening(self, problem: LearningProblem) -> np.ndarray:
        """The matrix that makes the kernel isotropic."""
        return np.linalg.inv(self.root(problem))

    def log_field(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A field's log coefficients, squashed into their allowed range, and the squashing's slope."""
        limit = np.log(FIELD_RANGE[name]) / 2
        squashed = np.tanh(Splines.combine(self.layers[name]) / limit)
        return limit * squashed, 1 - squashed**2

    def noise_floor(self, problem: LearningProblem) -> float:
        """The least noise variance that this amplitude allows."""
        return (NOISE_FLOOR * problem.typical_amplitude) ** 2 * float(np.exp(2 * self.scalars[LOG_AMPLITUDE]))


def to_model(estimate: Parameters, problem: LearningProblem, splines: Splines) -> tuple[Matern, float]:
    """The kernel and the noise's standard deviation, in the user's units."""
    learned: dict[str, Any] = {"amplitude": np.exp(estimate.scalars[LOG_AMPLITUDE]) * problem.unit}
    if problem.lengths:
        root = problem.axis_units[:, None] * estimate.root(problem)
        root = root[-3:, -3:]  # Of the sphere's three axes, users see two.
        learned["length_scale"] = np.exp(np.mean(np.log(np.diag(root))))
        if problem.lengths > 1:
            root /= learned["length_scale"]
            learned["anisotropy"] = root @ root.T
    for name in estimate.layers:
        learned[name] = splines.field(learned[name] * np.exp(estimate.log_field(name)[0]))
    kernel = Matern(estimate.nu, **learned | problem.given)
    if problem.noise_variance is not None:
        return kernel, float(np.sqrt(problem.noise_variance.mean())) * problem.unit
    noise = np.sqrt(np.exp(2 * estimate.scalars[LOG_NOISE]) + estimate.noise_floor(problem)) * problem.unit
    amplitude = kernel.fields(problem.x[problem.priority[:2000]])[1]
    return kernel, float(max(noise, NOISE_FLOOR * np.sqrt(np.mean(amplitude**2))))
