"""The normal equations (I + ΦᵀD⁻¹Φ) β = ΦᵀD⁻¹y of Fourier features, from statistics alone.

Vectors are real, with shape ``(k, 2L)``: the real and imaginary part of each feature's β in turn.
"""

import math

import numpy as np
from scipy import linalg

from dnsgp.compiled.jit import jit
from dnsgp.solvers.grid.features import FourierFeatures
from dnsgp.solvers.grid.lattice import Mesh, product_shape
from dnsgp.solvers.grid.statistics import crop, node_totals


@jit
def _fill_block(
    real: np.ndarray, imaginary: np.ndarray, flat: np.ndarray, amplitude: np.ndarray, out: np.ndarray
) -> None:
    """The lower triangle of ΦᵀD⁻¹Φ, from T at the differences and the sums of frequencies."""
    zero = len(real) // 2
    for m in range(len(flat)):
        for other in range(m + 1):
            minus, plus = zero + flat[m] - flat[other], zero + flat[m] + flat[other]
            a = b = c = d = 0.0
            for k in range(amplitude.shape[1]):
                both = 2 * amplitude[m, k] * amplitude[other, k]
                a, b = a + both * real[minus, k], b + both * imaginary[minus, k]
                c, d = c + both * real[plus, k], d + both * imaginary[plus, k]
            out[2 * m, 2 * other], out[2 * m, 2 * other + 1] = a + c, d - b
            out[2 * m + 1, 2 * other], out[2 * m + 1, 2 * other + 1] = b + d, a - c


def dense_factor(features: FourierFeatures, density: np.ndarray, held: tuple[int, ...]) -> np.ndarray | None:
    """The upper Cholesky factor of I + ΦᵀD⁻¹Φ, or None if the statistics are too coarse for it to exist."""
    half = crop(density, held, tuple(2 * m for m in features.grid.modes))
    whole = np.concatenate([np.flip(half[:, 1:], tuple(range(1, half.ndim))).conj(), half], axis=1)
    table = whole.reshape(len(whole), -1).T
    strides = [math.prod(whole.shape[axis + 1 :]) for axis in range(1, whole.ndim)]
    matrix = np.zeros((2 * len(features.index),) * 2)
    _fill_block(table.real.copy(), table.imag.copy(), features.index @ strides, features.amplitude, matrix)
    matrix[np.diag_indices(len(matrix))] += 1
    upper, failed = linalg.lapack.dpotrf(matrix.T, lower=False, overwrite_a=True, clean=False)
    return None if failed else upper


class Convolution:
    """β ↦ (I + ΦᵀD⁻¹Φ) β by FFTs: for each node, the field times the density in real space."""

    def __init__(self, features: FourierFeatures, density: np.ndarray, held: tuple[int, ...]) -> None:
        modes = features.grid.modes
        self._lattice = Mesh(features.index, product_shape(modes))
        self._amplitude = np.ascontiguousarray(features.amplitude.T)
        self._density = [self._lattice.to_space(self._lattice.wrap(half, held, modes)) for half in density]

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        out = vectors.copy()
        for beta, result in zip(np.ascontiguousarray(vectors).view(complex), out.view(complex), strict=True):
            for amplitude, density in zip(self._amplitude, self._density, strict=True):
                field = self._lattice.field(amplitude, beta)
                field *= density
                self._lattice.add_adjoint(amplitude, field, result)
        return out


class BlockJacobi:
    """U with UᵀU ≈ (I + ΦᵀD⁻¹Φ)⁻¹: a dense factor on the strongest features, the diagonal on the rest."""

    def __init__(self, features: FourierFeatures, density: np.ndarray, factor: np.ndarray) -> None:
        self._factor, self._size = factor, len(factor)
        total = node_totals(density)
        diagonal = 1 + 2 * np.maximum(features.amplitude[self._size // 2 :] ** 2 @ total, 0)
        self._scale = np.repeat(diagonal**-0.5, 2)

    @property
    def is_exact(self) -> bool:
        return not len(self._scale)

    @property
    def log_determinant(self) -> float:
        return float(2 * (np.log(np.diag(self._factor)).sum() - np.log(self._scale).sum()))

    def _apply(self, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        out = np.empty_like(vectors)
        strong = vectors[:, : self._size].T
        out[:, : self._size] = linalg.solve_triangular(
            self._factor, strong, trans=int(transposed), check_finite=False
        ).T
        np.multiply(vectors[:, self._size :], self._scale, out=out[:, self._size :])
        return out

    def whiten(self, vectors: np.ndarray) -> np.ndarray:
        """U v."""
        return self._apply(vectors, transposed=True)

    def colour(self, vectors: np.ndarray) -> np.ndarray:
        """Uᵀ v."""
        return self._apply(vectors, transposed=False)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """UᵀU v."""
        return self.colour(self.whiten(vectors))

    def unwhiten(self, vectors: np.ndarray) -> np.ndarray:
        """U⁻¹ v."""
        strong = linalg.blas.dtrmm(1.0, self._factor, vectors[:, : self._size], side=1)
        return np.hstack([strong, vectors[:, self._size :] / self._scale])
