"""FFTs between Fourier features and their real field on a regular lattice over one period."""

import math
import os

import numpy as np
from scipy import fft

from dnsgp.compiled.jit import jit
from dnsgp.solvers.grid.statistics import crop

# Smaller transforms are quicker on one thread.
_THREADED_FROM = 100_000


@jit
def _scatter(flat: np.ndarray, row: int, weight: np.ndarray, beta: np.ndarray, grid: np.ndarray) -> None:
    for m in range(len(flat)):
        # An inverse real FFT mirrors every plane but the first, of which it takes the real part.
        grid[flat[m]] += weight[m] * beta[m] * (1.0 if flat[m] % row else 2.0)


@jit
def _gather(flat: np.ndarray, weight: np.ndarray, grid: np.ndarray, out: np.ndarray) -> None:
    for m in range(len(flat)):
        out[m] += 2 * weight[m] * grid[flat[m]]


def product_shape(modes: tuple[int, ...]) -> tuple[int, ...]:
    """An even lattice on which a product of two fields has no aliasing. The grid's first axis comes last."""
    return tuple(2 * fft.next_fast_len(2 * m + 1, real=True) for m in (*modes[1:], modes[0]))


class Mesh:
    """For features at the frequencies ``index`` ``(L, d)``, on a lattice of ``shape``."""

    def __init__(self, index: np.ndarray, shape: tuple[int, ...]) -> None:
        self.shape = shape
        # Frequencies that no feature has are left out of all but the last transform.
        self._spectrum_shape = (*shape[:-1], int(index[:, 0].max()) + 1)
        self._flat = np.ravel_multi_index(tuple(np.roll(index, -1, axis=1).T), self._spectrum_shape, mode="wrap")
        self._options = {
            "norm": "forward",
            "workers": min(os.cpu_count() or 1, 1 + math.prod(shape) // _THREADED_FROM),
        }

    def wrap(self, half: np.ndarray, held: tuple[int, ...], modes: tuple[int, ...]) -> np.ndarray:
        """Up to twice ``modes`` of the array of a grid with ``held`` modes, in the layout of `to_space`."""
        wide = tuple(2 * m for m in modes)
        spectrum = np.zeros((*self.shape[:-1], wide[0] + 1), dtype=complex)
        places = np.ix_(*(np.arange(-m, m + 1) for m in wide[1:]), np.arange(wide[0] + 1))
        spectrum[places] = np.moveaxis(crop(half, held, wide), 0, -1)
        return spectrum

    def to_space(self, spectrum: np.ndarray) -> np.ndarray:
        """The real field of a half ``spectrum``, which is overwritten."""
        if spectrum.ndim > 1:
            spectrum = fft.ifftn(spectrum, axes=range(spectrum.ndim - 1), overwrite_x=True, **self._options)
        return fft.irfft(spectrum, self.shape[-1], overwrite_x=True, **self._options)

    def to_spectrum(self, field: np.ndarray, count: int) -> np.ndarray:
        """The Fourier coefficients of ``field``, with ``count`` frequencies on the last axis."""
        spectrum = fft.rfft(field, **self._options)[..., :count]
        return fft.fftn(spectrum, axes=range(spectrum.ndim - 1), **self._options) if spectrum.ndim > 1 else spectrum

    def field(self, weight: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Σ 2 weight Re(β exp(2πi ω·x))."""
        spectrum = np.zeros(self._spectrum_shape, dtype=complex)
        _scatter(self._flat, spectrum.shape[-1], weight, beta, spectrum.reshape(-1))
        return self.to_space(spectrum)

    def add_adjoint(self, weight: np.ndarray, field: np.ndarray, out: np.ndarray) -> None:
        """Add to ``out`` the adjoint of `field`, with the mean over the lattice as inner product."""
        _gather(self._flat, weight, self.to_spectrum(field, self._spectrum_shape[-1]).reshape(-1), out)
