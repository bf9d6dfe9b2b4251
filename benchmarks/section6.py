"""The problems of section 6 of Kielstra and Lindsey (2025), for dnsgp and for the baseline."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from baseline import Baseline

import dnsgp

# The paper's reference N_σ, M and N_t, by (ν, d). A ν of None is the squared exponential.
REFERENCE = {
    (1.5, 1): {"n_sigma": 20, "modes": 400, "n_t": 20},
    (1.5, 2): {"n_sigma": 20, "modes": 200, "n_t": 20},
    (None, 1): {"n_sigma": 26, "modes": 100},
    (None, 2): {"n_sigma": 26, "modes": 140},
    (None, 3): {"n_sigma": 16, "modes": 50},
}


@dataclass
class Problem:
    """Uniform points in [−1, 1]^d, with the paper's σ(x) times ``shrink``, and w(x) = ``shrink``."""

    nu: float | None
    dim: int
    count: int
    settings: dict = field(default_factory=dict)
    shrink: float = 1.0
    noise_variance: float = 0.0

    @property
    def name(self):
        return f"{'squared exponential' if self.nu is None else f'Matérn {self.nu}'}, {self.dim}-D"

    @cached_property
    def x(self):
        return np.random.default_rng(0).uniform(-1, 1, (self.count, self.dim))

    @cached_property
    def v(self):
        """A vector to multiply."""
        return np.random.default_rng(1).normal(size=self.count)

    @cached_property
    def y(self):
        """A right-hand side to solve for."""
        return np.random.default_rng(2).random(self.count)

    def sigma(self, x):
        return self.shrink * (np.prod(np.cos(np.pi * x), axis=1) + 2) / 6

    @cached_property
    def kernel(self):
        fields = {
            "length_scale": lambda x: math.sqrt(2) * self.sigma(x),
            "amplitude": lambda x: self.shrink * (4 * np.pi * self.sigma(x) ** 2) ** (-self.dim / 4),
        }
        return dnsgp.SquaredExponential(**fields) if self.nu is None else dnsgp.Matern(self.nu, **fields)

    def baseline(self, **changes):
        bounds = self.shrink * (1 / 6 - 0.01), self.shrink * (1 / 2 + 0.01)
        settings = self.settings | changes
        return Baseline(self.x, self.sigma(self.x), self.shrink, bounds, nu=self.nu, **settings)

    def discretized(self, **changes):
        """dnsgp's operator on the paper's plan."""
        settings = dnsgp.Discretization(**self.settings | changes)
        return dnsgp.KernelOperator(self.kernel, self.x, discretization=settings)

    def dense_rows(self, vector, rows):
        """The first ``rows`` entries of the exact product. The points are in random order."""
        batches = np.array_split(self.x[:rows], math.ceil(min(rows, self.count) * self.count / 4e6))
        return np.concatenate([self.kernel(batch, self.x) @ vector for batch in batches if len(batch)])

    def fit(self, tol, solver="auto"):
        gp = dnsgp.GaussianProcess(self.kernel, math.sqrt(self.noise_variance), trend=None)
        return gp.fit(self.x, self.y, tol=tol, solver=solver, progress=False)


def noisy_regime(count):
    return Problem(None, 2, count, {"n_sigma": 15, "modes": 75}, noise_variance=count / 2e6)


def narrow_regime(count):
    settings = {"n_sigma": 15, "modes": round(3 * math.sqrt(count))}
    return Problem(None, 2, count, settings, shrink=math.sqrt(1000 / count), noise_variance=0.1)
