"""Non-uniform FFTs between real values at sites and a slab of a Fourier grid, by FINUFFT.

type 1:  b_c[n] = Σᵢ w_c(xᵢ) vᵢ exp(−2πi ωₙ·xᵢ)        type 2:  u(x) = Σ_c w_c(x) Σₙ b_c[n] exp(2πi ωₙ·x)
"""

import math

import finufft
import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.product.grid import Grid, Slab
from dnsgp.product.transform_cost import best_oversampling


@jit
def _unpack(both: np.ndarray, first: np.ndarray, second: np.ndarray, scale: float) -> None:
    """Separate the transforms of a and b from that of a + ib / scale, by conjugate symmetry."""
    zero, last = len(both) // 2, both.shape[1] - 1
    for row in range(len(first)):
        for i in range(last + 1):
            here, mirror = both[zero + row, i], both[zero - row, last - i].conjugate()
            first[row, i] = 0.5 * (here + mirror)
            second[row, i] = -0.5j * scale * (here - mirror)


@jit
def _pack(both: np.ndarray, first: np.ndarray, second: np.ndarray, scale: float) -> None:
    """The whole spectrum of a + ib / scale, from half the spectra of the real fields a and b."""
    zero, last = len(both) // 2, both.shape[1] - 1
    for row in range(len(first)):
        for i in range(last + 1):
            a, b = first[row, i], second[row, i] * (1 / scale)
            both[zero - row, last - i] = a.conjugate() + 1j * b.conjugate()
            both[zero + row, i] = a + 1j * b


def _relative_scale(first: np.ndarray, second: np.ndarray) -> float:
    """A power of two that brings ``second`` to the size of ``first``, so that neither drowns in rounding."""
    sizes = [max(a.max(initial=0.0), -a.min(initial=0.0)) for a in (first.view(float), second.view(float))]
    return 2.0 ** (math.frexp(sizes[1])[1] - math.frexp(sizes[0])[1])


class Transform:
    """Type-1 and type-2 transforms of weighted channels, for one set of sites and one slab.

    On a whole grid two real channels share each complex transform. On a slab each takes its own,
    shifted to the slab's centre. One FINUFFT plan serves both directions, so that they are exact
    adjoints. Plans cannot be pickled: make a Transform inside the task that uses it.

    Parameters
    ----------
    weights : ndarray of shape (channels, n)
    precision : ndarray of shape (channels,)
        FINUFFT's tolerance for each channel.
    ordered : bool
        Whether neighbouring rows are neighbours in space already.
    """

    def __init__(
        self,
        grid: Grid,
        slab: Slab,
        sites: np.ndarray,
        weights: np.ndarray,
        precision: np.ndarray,
        ordered: bool = False,
    ) -> None:
        self._grid, self._slab, self._weights = grid, slab, weights
        self._precision, self._ordered = precision, ordered
        self._angles = grid.angles(sites)
        self._plans: dict[tuple[float, bool], finufft.Plan] = {}
        self._phase: np.ndarray | None = None

    @staticmethod
    def bytes_held(points: int, channels: int) -> int:
        """About how much memory an instance keeps."""
        return 8 * points * (5 + channels + min(channels, 6))

    def _plan(self, precision: float, paired: bool) -> finufft.Plan:
        if (precision, paired) not in self._plans:
            shape = self._grid.full_shape if paired else self._grid.shape(self._slab)
            # Rounding the coordinates costs this much whatever is asked, and FINUFFT refuses to try.
            reachable = max(precision, 1e-14, 4e-16 * max(shape))
            plan = finufft.Plan(
                1,
                shape,
                eps=reachable,
                isign=-1,
                nthreads=1,
                upsampfac=best_oversampling(len(self._angles[0]), math.prod(shape), reachable, len(shape)),
                spread_sort=0 if self._ordered else 2,
                showwarn=0,
            )
            plan.setpts(*self._angles)
            self._plans[precision, paired] = plan
        return self._plans[precision, paired]

    def _shift(self) -> np.ndarray:
        if self._phase is None:
            centre = self._slab.start + (self._slab.stop - self._slab.start) // 2
            self._phase = np.exp(-1j * centre * self._angles[0])
        return self._phase

    def _batches(self, columns: int) -> list[list[tuple[int, int]]]:
        """The (column, channel) of each transform: pairs where the grid allows, then what is left."""
        lanes = [(column, channel) for channel in range(len(self._weights)) for column in range(columns)]
        step = 2 if self._slab == self._grid.whole else 1
        return [lanes[start : start + step] for start in range(0, len(lanes), step)]

    def spread(self, vectors: np.ndarray) -> np.ndarray:
        """Type 1: Σᵢ weights[c, i] vectors[i, k] exp(−2πi ω·xᵢ), with shape ``(k, channels, *slab)``."""
        shape = self._grid.shape(self._slab)
        out = np.empty((vectors.shape[1], len(self._weights), *shape), dtype=complex)
        planes = out.reshape(*out.shape[:3], -1)
        columns = np.ascontiguousarray(vectors.T)
        strengths = np.empty(len(vectors), dtype=complex)
        for batch in self._batches(len(columns)):
            plan = self._plan(self._precision[batch[0][1]], paired=len(batch) == 2)
            parts = [self._weights[channel] * columns[column] for column, channel in batch]
            if len(batch) == 1:
                plan.execute(np.multiply(parts[0], self._shift(), out=strengths), out=out[batch[0]])
                continue
            scale = _relative_scale(*parts)
            strengths.real = parts[0]
            np.multiply(parts[1], 1 / scale, out=strengths.imag)
            both = plan.execute(strengths)
            _unpack(both.reshape(len(both), -1), planes[batch[0]], planes[batch[1]], scale)
        return out

    def gather(self, coefficients: np.ndarray) -> np.ndarray:
        """Type 2, weighted and summed over channels: this slab's share ``(n, k)`` of the real fields."""
        out = np.zeros((len(coefficients), len(self._angles[0])))
        planes = coefficients.reshape(*coefficients.shape[:3], -1)
        values = np.empty(out.shape[1], dtype=complex)
        for batch in self._batches(len(coefficients)):
            plan = self._plan(self._precision[batch[0][1]], paired=len(batch) == 2)
            if len(batch) == 1:
                # Each frequency stands for its mirror image too, except on the plane through zero.
                doubled = 2 * coefficients[batch[0]]
                if self._slab.start == 0:
                    doubled[0] /= 2
                plan.execute_adjoint(doubled, out=values)
                parts = [(values * self._shift().conj()).real]
            else:
                scale = _relative_scale(planes[batch[0]], planes[batch[1]])
                both = np.empty(self._grid.full_shape, dtype=complex)
                _pack(both.reshape(len(both), -1), planes[batch[0]], planes[batch[1]], scale)
                plan.execute_adjoint(both, out=values)
                parts = [values.real, values.imag * scale]
            for (column, channel), part in zip(batch, parts, strict=True):
                out[column] += self._weights[channel] * part
        return out.T
