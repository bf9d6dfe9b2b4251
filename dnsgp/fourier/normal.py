"""The normal equations (I + ΦᵀD⁻¹Φ) β = ΦᵀD⁻¹y of Fourier features, from statistics alone.

Vectors are real, with shape ``(k, 2L)``: the real and imaginary part of each feature's β in turn.
"""

import math

import numpy as np
from scipy import fft, linalg

from dnsgp.compiled.jit import jit
from dnsgp.fourier.latents import Latents
from dnsgp.fourier.statistics import crop


@jit
def _scatter(flat: np.ndarray, weight: np.ndarray, beta: np.ndarray, grid: np.ndarray) -> None:
    for m in range(len(flat)):
        grid[flat[m]] += weight[m] * beta[m]


@jit
def _gather(flat: np.ndarray, weight: np.ndarray, grid: np.ndarray, out: np.ndarray) -> None:
    for m in range(len(flat)):
        out[m] += 2 * weight[m] * grid[flat[m]]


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


def dense_factor(latents: Latents, density: np.ndarray, held: tuple[int, ...]) -> np.ndarray | None:
    """The upper Cholesky factor of I + ΦᵀD⁻¹Φ, or None if the statistics are too coarse for it to exist."""
    half = crop(density, held, tuple(2 * m for m in latents.grid.modes))
    whole = np.concatenate([np.flip(half[:, 1:], tuple(range(1, half.ndim))).conj(), half], axis=1)
    table = whole.reshape(len(whole), -1).T
    strides = [math.prod(whole.shape[axis + 1 :]) for axis in range(1, whole.ndim)]
    matrix = np.zeros((2 * len(latents.index),) * 2)
    _fill_block(table.real.copy(), table.imag.copy(), latents.index @ strides, latents.amplitude, matrix)
    matrix[np.diag_indices(len(matrix))] += 1
    upper, failed = linalg.lapack.dpotrf(matrix.T, lower=False, overwrite_a=True, clean=False)
    return None if failed else upper


def product_shape(modes: tuple[int, ...]) -> tuple[int, ...]:
    """The real grid on which a field times a density has no aliasing; the half axis comes last."""
    return tuple(fft.next_fast_len(4 * m + 1, real=True) for m in (*modes[1:], modes[0]))


class Convolution:
    """β ↦ (I + ΦᵀD⁻¹Φ) β by FFTs: for each node, the field times the density in real space."""

    def __init__(self, latents: Latents, density: np.ndarray, held: tuple[int, ...], threads: int) -> None:
        modes, self._threads = latents.grid.modes, threads
        self._shape = product_shape(modes)
        self._spectrum_shape = (*self._shape[:-1], modes[0] + 1)
        self._flat = np.ravel_multi_index(
            tuple(np.roll(latents.index, -1, axis=1).T), self._spectrum_shape, mode="wrap"
        )
        self._amplitude = np.ascontiguousarray(latents.amplitude.T)
        # An inverse real FFT mirrors every plane but the first, of which it takes the real part.
        self._mirror = np.where(latents.index[:, 0] == 0, 2.0, 1.0)
        wide = tuple(2 * m for m in modes)
        places = np.ix_(*(np.arange(-m, m + 1) for m in wide[1:]), np.arange(wide[0] + 1))
        self._density = []
        for half in crop(density, held, wide):
            spectrum = np.zeros((*self._shape[:-1], wide[0] + 1), dtype=complex)
            spectrum[places] = np.moveaxis(half, 0, -1)
            self._density.append(self._to_space(spectrum))

    def _to_space(self, spectrum: np.ndarray) -> np.ndarray:
        if spectrum.ndim > 1:
            spectrum = fft.ifftn(
                spectrum,
                axes=range(spectrum.ndim - 1),
                norm="forward",
                overwrite_x=True,
                workers=self._threads,
            )
        return fft.irfft(spectrum, self._shape[-1], norm="forward", overwrite_x=True, workers=self._threads)

    def _to_spectrum(self, field: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(field, norm="forward", overwrite_x=True, workers=self._threads)[
            ..., : self._spectrum_shape[-1]
        ]
        if spectrum.ndim > 1:
            spectrum = fft.fftn(
                spectrum, axes=range(spectrum.ndim - 1), norm="forward", workers=self._threads
            )
        return spectrum

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        out = vectors.copy()
        for beta, result in zip(np.ascontiguousarray(vectors).view(complex), out.view(complex), strict=True):
            mirrored = beta * self._mirror
            for amplitude, density in zip(self._amplitude, self._density, strict=True):
                spectrum = np.zeros(self._spectrum_shape, dtype=complex)
                _scatter(self._flat, amplitude, mirrored, spectrum.reshape(-1))
                field = self._to_space(spectrum)
                field *= density
                _gather(self._flat, amplitude, self._to_spectrum(field).reshape(-1), result)
        return out


class BlockJacobi:
    """U with UᵀU ≈ (I + ΦᵀD⁻¹Φ)⁻¹: a dense factor on the strongest features, the diagonal on the rest."""

    def __init__(
        self, latents: Latents, density: np.ndarray, held: tuple[int, ...], factor: np.ndarray
    ) -> None:
        self._factor, self._size = factor, len(factor)
        total = density[(slice(None), 0, *held[1:])].real
        diagonal = 1 + 2 * np.maximum(latents.amplitude[self._size // 2 :] ** 2 @ total, 0)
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
