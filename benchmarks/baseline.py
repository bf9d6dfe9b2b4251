"""The algorithm of Kielstra and Lindsey (2025), section 4, in plain NumPy and FINUFFT, and plain CG.

The defaults are those of their section 6. Plans and tensors are made once, and every step of a product
uses all cores. Nothing here comes from dnsgp.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import finufft
import numpy as np
from scipy.interpolate import BarycentricInterpolator

EPSILON = 1e-6
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
_PIECE = 4096


def gaussians(nu, n_t, dim):
    """The widths χ(t_j) and trapezoid weights v_j. A ``nu`` of None is the squared exponential."""
    if nu is None:
        return np.ones(1), np.ones(1)
    t_min, t_max = (1 + math.log(EPSILON)) / nu, math.log(-2 * math.log(EPSILON))
    t, step = np.linspace(t_min, t_max, n_t + 1, retstep=True)
    chi = np.exp(t / 2) / math.sqrt(nu)
    v = step * chi**-dim * np.exp(nu * t - np.exp(t)) / math.gamma(nu)
    v[[0, -1]] /= 2
    return chi, v


class Baseline:
    """The approximate kernel matrix, for points ``x`` of shape (n, d) in [−1, 1]^d.

    ``sigma`` and ``w`` are the paper's σ(x) and w(x) at the points, and ``sigma_range`` is (σ_min, σ_max).
    ``n_sigma``, ``modes``, ``n_t`` and ``spacing`` are N_σ, M, N_t and Δω.
    """

    def __init__(self, x, sigma, w, sigma_range, *, nu, n_sigma, modes, n_t=20, spacing=None):
        dim, (low, high) = x.shape[1], sigma_range
        chi, v = gaussians(nu, n_t, dim)
        spacing = spacing or min(1 / 8, 1 / (4 * high * chi.max() * math.sqrt(-math.log(EPSILON))))
        self._v = v * spacing**dim

        nodes = low + (high - low) * (np.cos(np.pi * np.arange(n_sigma + 1) / n_sigma) + 1) / 2
        lagrange = BarycentricInterpolator(nodes, np.eye(n_sigma + 1))(sigma)
        self._weights = np.ascontiguousarray(lagrange.T) * (w * (2 * np.pi * sigma**2) ** (-dim / 2))

        # The multipliers depend on |ω| alone, so they are evaluated once for each radius.
        squares = sum(np.meshgrid(*[np.arange(-modes, modes + 1) ** 2] * dim, indexing="ij", sparse=True))
        radii, radius_of = np.unique(squares.ravel(), return_inverse=True)
        rho2 = np.outer(nodes, chi) ** 2
        g = (2 * np.pi * rho2) ** (dim / 2) * np.exp(-2 * np.pi**2 * spacing**2 * radii[:, None, None] * rho2)
        g[g < 1e-100] = 0  # Subnormal products would slow the arithmetic.
        # The paper's remark on step 3 says when the precomputed tensor A is the cheaper way.
        if len(chi) >= len(nodes) / 2:
            self._a, self._g = ((g * self._v) @ g.transpose(0, 2, 1))[radius_of], None
        else:
            self._a, self._g = None, np.ascontiguousarray(g.transpose(2, 1, 0)[:, :, radius_of])

        self._plan = finufft.Plan(1, squares.shape, len(nodes), eps=EPSILON / 10, isign=-1, nthreads=CORES)
        self._plan.setpts(*np.ascontiguousarray(2 * np.pi * spacing * x.T))
        self._at_points = np.empty(self._weights.shape, dtype=complex)
        self._on_grid = np.empty((len(nodes), *squares.shape), dtype=complex)

    def __matmul__(self, alpha):
        c, b = self._at_points, self._on_grid.reshape(len(self._on_grid), -1)
        result = np.empty(len(alpha))

        def weigh(i):
            np.multiply(self._weights[:, i], alpha[i], out=c[:, i])

        def convolve(n):
            if self._a is not None:
                pairs = np.ascontiguousarray(b[:, n].T).view(float).reshape(-1, len(b), 2)
                b[:, n] = (self._a[n] @ pairs).view(complex)[:, :, 0].T
                return
            g = self._g[:, :, n]
            for part in (b.real, b.imag):
                inner = self._v[:, None] * np.einsum("jkn,kn->jn", g, part[:, n])
                part[:, n] = np.einsum("jkn,jn->kn", g, inner)

        def combine(i):
            result[i] = np.einsum("ki,ki->i", self._weights[:, i], c.real[:, i])

        _in_pieces(weigh, len(alpha))  # step 1
        self._plan.execute(c, out=self._on_grid)  # step 2
        _in_pieces(convolve, b.shape[1])  # step 3
        self._plan.execute_adjoint(self._on_grid, out=c)  # step 4
        _in_pieces(combine, len(alpha))  # step 5
        return result


def _in_pieces(step, count):
    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(step, [slice(start, start + _PIECE) for start in range(0, count, _PIECE)]))


def conjugate_gradients(matrix, noise_variance, y, tol=1e-6, most=10_000):
    """Solve (matrix + noise_variance I) α = y to a relative residual ``tol``. Returns α, iterations."""

    def dot(a, b):  # Not BLAS, whose idle threads would spin against FINUFFT's.
        return np.einsum("i,i", a, b)

    alpha, residual, direction = np.zeros_like(y), y.copy(), y.copy()
    size = dot(y, y)
    goal = tol**2 * size
    for iteration in range(1, most + 1):
        image = matrix @ direction + noise_variance * direction
        step = size / dot(direction, image)
        alpha += step * direction
        residual -= step * image
        previous, size = size, dot(residual, residual)
        if size <= goal:
            return alpha, iteration
        direction = residual + size / previous * direction
    raise RuntimeError(f"CG did not reach a residual of {tol:g} in {most} iterations.")
