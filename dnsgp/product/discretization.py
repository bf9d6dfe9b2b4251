"""The plan of Kielstra and Lindsey (2025), sections 3 and 4, with the defaults of their section 6."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from dnsgp import checks
from dnsgp.errors import InputError
from dnsgp.kernels.profiles import MaternProfile, MixtureProfile, Profile

_EPSILON = 1e-6


@dataclass(frozen=True, kw_only=True)
class Discretization:
    """The paper's parameters, for points scaled evenly into [−1, 1]^d.

    Passing one to `KernelOperator` replaces ``tol`` and its promise.

    Parameters
    ----------
    n_sigma : int
        N_σ: the length scale is interpolated at ``n_sigma + 1`` Chebyshev-Lobatto nodes.
    modes : int
        M: the grid has ``2 * modes + 1`` frequencies on each axis.
    n_t : int
        N_t: a Matérn profile is a trapezoid sum of ``n_t + 1`` Gaussians. Other kernels ignore it.
    t_range : (float, float), optional
        (t_min, t_max). The default leaves out the same mixture weight as the paper does for ν = 3/2.
    spacing : float, optional
        Δω. The default is the paper's, min(1/8, 1 / (4 ρ_max √(ln 10⁶))).

    Examples
    --------
    >>> import numpy as np, dnsgp
    >>> x, v = np.linspace(-1, 1, 200), np.ones(200)
    >>> kernel = dnsgp.SquaredExponential(length_scale=lambda x: 0.3 + 0.1 * x[:, 0])
    >>> matrix = dnsgp.KernelOperator(kernel, x, discretization=Discretization(n_sigma=10, modes=50))
    >>> np.allclose(matrix @ v, kernel(x) @ v, rtol=1e-4)
    True
    """

    n_sigma: int
    modes: int
    n_t: int = 20
    t_range: tuple[float, float] | None = None
    spacing: float | None = None

    def __post_init__(self) -> None:
        checks.whole_number("n_sigma", self.n_sigma, minimum=0)
        checks.whole_number("modes", self.modes, minimum=1)
        checks.whole_number("n_t", self.n_t, minimum=0)
        if self.spacing is not None:
            checks.positive_number("spacing", self.spacing)
        ends = self.t_range
        if ends is not None and not (np.shape(ends) == (2,) and -math.inf < ends[0] < ends[1] < math.inf):
            raise InputError(f"t_range must be two finite numbers (t_min, t_max), ascending; received {ends!r}.")

    def mixture(self, profile: Profile) -> MixtureProfile:
        """The Gaussians that stand for ``profile``: χ(t_j) and their trapezoid weights."""
        if not isinstance(profile, MaternProfile):
            return profile
        if self.n_t < 1:
            raise InputError(f"A Matérn kernel needs n_t of at least 1; received {self.n_t}. The default is 20.")
        nu = profile.nu
        t, step = np.linspace(*(self.t_range or _default_range(nu)), self.n_t + 1, retstep=True)
        weights = step * np.exp(nu * t - np.exp(t) - special.gammaln(nu))
        weights[[0, -1]] /= 2
        return MixtureProfile(tuple(np.exp(t / 2) / math.sqrt(nu)), tuple(weights))

    def frequency_spacing(self, widest: float) -> float:
        """Δω, given the widest Gaussian ρ_max in the scaled coordinates."""
        return self.spacing or min(1 / 8, 1 / (4 * widest * math.sqrt(-math.log(_EPSILON))))


def _default_range(nu: float) -> tuple[float, float]:
    below = special.gammainc(1.5, math.exp((1 + math.log(_EPSILON)) / 1.5))
    above = special.gammaincc(1.5, -2 * math.log(_EPSILON))
    return math.log(max(special.gammaincinv(nu, below), 1e-100)), math.log(special.gammainccinv(nu, above))
