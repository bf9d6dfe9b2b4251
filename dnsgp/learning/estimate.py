"""The parameters of a model, and the kernel that they stand for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dnsgp.kernels.fields import Field
from dnsgp.kernels.kernel import Matern
from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.splines import Splines

# The noise is at least this share of the amplitude; below it, conjugate gradients crawl.
NOISE_FLOOR = 1e-3
# The greatest ratio between two values of each field. The Fourier channels grow with the first.
FIELD_RANGE = {"length_scale": 20.0, "amplitude": 100.0, "noise": 30.0, "scale": 100.0}
# What each field multiplies. One that scales the amplitude and the noise alike hardly changes the mean.
EFFECTS = {
    "length_scale": ["length_scale"],
    "amplitude": ["amplitude"],
    "noise": ["noise"],
    "scale": ["amplitude", "noise"],
}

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

    def root_in_units(self, problem: LearningProblem) -> np.ndarray:
        """Return the `root` in the units of the problem's frame."""
        return problem.axis_units[:, None] * self.root(problem)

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


def to_model(estimate: Parameters, problem: LearningProblem, splines: Splines) -> tuple[Matern, Field]:
    """The kernel and the noise's standard deviation, in the user's units."""
    learned: dict[str, Any] = {"amplitude": np.exp(estimate.scalars[LOG_AMPLITUDE]) * problem.unit}
    if problem.lengths:
        root = estimate.root_in_units(problem)
        root = root[-problem.axes.count :, -problem.axes.count :]  # Of the sphere's three axes, users see two.
        learned["length_scale"] = np.exp(np.mean(np.log(np.diag(root))))
        if problem.lengths > 1:
            root /= learned["length_scale"]
            learned["anisotropy"] = root @ root.T
        if problem.region is not None:
            learned["anisotropy"] = problem.region.allowed(learned["anisotropy"])
    logs: dict[str, np.ndarray] = {}
    for name in estimate.layers:
        logs |= {effect: logs.get(effect, 0) + estimate.log_field(name)[0] for effect in EFFECTS[name]}
    for name in logs.keys() - {"noise"}:
        learned[name] = splines.field(learned[name] * np.exp(logs[name]))
    kernel, some = Matern(estimate.nu, **learned | problem.given, warp=problem.warp), problem.x[problem.priority[:2000]]
    if problem.noise_variance is not None:
        return kernel, float(np.sqrt(problem.noise_variance.mean())) * problem.unit
    variance = np.exp(2 * (estimate.scalars[LOG_NOISE] + logs.get("noise", 0))) + estimate.noise_floor(problem)
    noise = np.maximum(np.sqrt(variance) * problem.unit, NOISE_FLOOR * np.sqrt(np.mean(kernel.fields(some)[1] ** 2)))
    if "noise" not in logs:
        return kernel, float(noise)
    noise_field = splines.field(noise)
    noise_field.typical = float(np.sqrt(np.mean(noise_field(some) ** 2)))
    return kernel, noise_field
