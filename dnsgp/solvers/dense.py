"""The dense solver: K + D = LLᵀ, α = L⁻ᵀL⁻¹y, and the variance is k(x, x) − |L⁻¹k(x)|².

See Rasmussen and Williams 2006, algorithm 2.1.
"""

import contextlib
import functools
from typing import Self

import numpy as np
from dask.utils import format_bytes
from scipy import linalg

from dnsgp import costs
from dnsgp.engine.runtime import single_threaded_blas
from dnsgp.errors import AccuracyError
from dnsgp.inputs.source import Rows, Source
from dnsgp.inputs.tiles import Tiles, local_tiles
from dnsgp.kernels.covariance import direct_product, kernel_matrix
from dnsgp.kernels.profiles import Profile
from dnsgp.product.predictor import DualPredictor
from dnsgp.solvers.dual import WEIGHTS, DualSolution, check_noise_free
from dnsgp.solvers.problem import Problem, SiteFunction, detrending, probe_norm
from dnsgp.solvers.protocol import Estimate
from dnsgp.solvers.remote import solved
from dnsgp.spatial.sites import AMPLITUDE

# The error of an entry of the matrix, relative to the squared amplitude.
ROUNDING = 4e-16
# OpenBLAS's threaded Cholesky overruns a buffer and crashes on large matrices (OpenBLAS issue 1413).
_LARGEST_THREADED = 12_000
_REMEDY = "Raise noise_std (a millionth of the amplitude is usually enough), or use a rougher or shorter kernel."


def estimate_dense(problem: Problem) -> Estimate:
    count, refusal = problem.scan.count, None
    memory, fit = 8.0 * count**2, count**2 * (costs.KERNEL_ENTRY + costs.FLOP * count / 3)
    if memory > 0.6 * problem.resources.usable:
        refusal = f"its matrix of {count:,} points needs {format_bytes(int(memory))}"
    return Estimate(
        "dense", fit + problem.target_count * count * (costs.KERNEL_ENTRY + costs.FLOP * count), memory, refusal
    )


def _whitened(factor: np.ndarray, profile: Profile, data: np.ndarray, sites: np.ndarray) -> np.ndarray:
    cross = kernel_matrix(profile, sites, data).T
    return linalg.solve_triangular(factor, cross, lower=True, overwrite_b=True, check_finite=False)


def _variance(sites: np.ndarray, factor: np.ndarray, profile: Profile, data: np.ndarray) -> np.ndarray:
    variance, step = sites[:, AMPLITUDE] ** 2, max(256, 2**20 // len(data))
    for start in range(0, len(sites), step):
        whitened = _whitened(factor, profile, data, sites[start : start + step])
        variance[start : start + step] -= np.einsum("ij,ij->j", whitened, whitened)
    return np.maximum(variance, 0)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, in place of the lower triangle of ``matrix``."""
    with single_threaded_blas if len(matrix) > _LARGEST_THREADED else contextlib.nullcontext():
        # The transpose is in Fortran order, so LAPACK works in place.
        upper, failed = linalg.lapack.dpotrf(matrix.T, lower=False, overwrite_a=True, clean=False)
    if failed:
        raise AccuracyError(
            f"The covariance matrix is singular to double precision, so no tol can be reached. {_REMEDY}"
        )
    return upper.T


def checked_rounding(error: float, tol: float) -> float:
    """The ``error`` that rounding leaves in the mean, if it is within ``tol``."""
    if not error <= tol:
        raise AccuracyError(
            f"The covariance matrix is so nearly singular that rounding leaves the mean about {error:.1e} off, "
            f"above tol={tol:g}. {_REMEDY}"
        )
    return error


class DenseSolution(DualSolution):
    """All the points as one tile in this process, with the Cholesky factor of K + D."""

    name, estimate, is_resident = "dense", staticmethod(estimate_dense), True

    @classmethod
    def fit(cls, problem: Problem, source: Source) -> Self:
        scan, design = problem.scan, problem.design
        # The pilot sample of a small data set is the data set.
        rows = (
            scan.pilot if len(scan.pilot.x) == scan.count else Rows.join(source.map_blocks("read", lambda rows: rows))
        )
        tiles = local_tiles(design.tile_arrays(rows), design.frame, problem.resources)
        if scan.least_noise == 0:
            check_noise_free(tiles, 0, rows.x.shape[1])
        return solved(cls._fitted, problem, tiles)

    @classmethod
    def _fitted(cls, problem: Problem, tiles: Tiles) -> Self:
        self = cls(problem, tiles)
        self.fit_weights()
        return self

    def fit_weights(self) -> None:
        problem, tiles = self.problem, self.tiles
        columns = tiles.get("columns", 0)
        weights = linalg.cho_solve((self._factor.T, False), columns, check_finite=False)
        tiles.put(WEIGHTS, 0, weights)
        self.gram, self.squares = columns.T @ weights + self.residual, self._squares(weights)
        error = self._rounding_error(weights @ detrending(self.gram, problem.design.fields))
        self.error = checked_rounding(error, problem.tol)

    @functools.cached_property
    def _factor(self) -> np.ndarray:
        matrix = kernel_matrix(self.profile, self.tiles.get("sites", 0))
        matrix[np.diag_indices(len(matrix))] += self.tiles.get("noise", 0)[:, 0]
        return cholesky(matrix)

    def _squares(self, weights: np.ndarray) -> np.ndarray:
        scaled = weights * self.tiles.get("sites", 0)[:, AMPLITUDE, None]
        return scaled.T @ scaled

    def _rounding_error(self, weights: np.ndarray) -> float:
        """How much the mean moves when the matrix is perturbed at the level of rounding."""
        size = ROUNDING * self.problem.scan.amplitude**2 * np.linalg.norm(weights, axis=0).max()
        signs = np.random.default_rng(0).choice([-size, size], (len(weights), 2))
        change = linalg.cho_solve((self._factor.T, False), signs, check_finite=False)
        moved = direct_product(self.profile, self.problem.probes[::4], self.tiles.get("sites", 0), change)
        return probe_norm(moved) + float(size)

    def _solve(self, rhs: str, output: str, columns: int, tol: float, is_field: bool) -> DualPredictor:
        weights = linalg.cho_solve((self._factor.T, False), self.tiles.get(rhs, 0), check_finite=False)
        self.tiles.put(output, 0, weights)
        return self._predictor(output, self._squares(weights), columns, tol)

    def variance(self) -> SiteFunction:
        data = self.tiles.get("sites", 0)
        return functools.partial(_variance, factor=self._factor, profile=self.profile, data=data)

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        whitened = functools.partial(_whitened, self._factor, self.profile, self.tiles.get("sites", 0))
        return kernel_matrix(self.profile, first, second) - whitened(first).T @ whitened(second)

    def log_determinant(self) -> float:
        return float(2 * np.log(np.diag(self._factor)).sum())
