"""A multilevel correction to the preconditioner of the normal equations.

The diagonal assumes that every feature is as well observed as the average one. But a combination of
features that lives in a hole, outside the data or at a length scale that does not occur there is not
observed at all, and the diagonal is wrong for it by the whole signal-to-noise ratio. So, as in the BPX
preconditioner, add a bump of each dyadic width at each place, scaled by its own true curvature.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from dnsgp.solvers.grid.features import FourierFeatures
from dnsgp.solvers.grid.lattice import Mesh, product_shape

# The highest frequency over the narrowest bump's bandwidth; and what counts as nothing, in a bump's weights.
_FINEST, _NEGLIGIBLE = 6.0, 0.05
# Neighbouring bumps overlap, so together they are about this much stiffer than each alone.
_OVERLAP = 4.0
# The ratio of successive bandwidths, and the last bandwidth over the highest frequency of the dense factor.
_STEP, _COARSEST = 2.0, 0.3
# A level takes at most this many combinations of length scales, and only those with this signal-to-noise ratio.
_LARGEST_RANK, _RANK_CONTRAST = 5, 0.1


class _Level:
    """Bumps whose β is a column of ``weights`` ``(features, rank)``, shifted to each point of a lattice."""

    def __init__(
        self,
        features: FourierFeatures,
        rows: np.ndarray,
        weights: np.ndarray,
        density: np.ndarray,
        held: tuple[int, ...],
    ) -> None:
        index, rank = features.index[rows], weights.shape[1]
        modes = tuple(np.maximum(np.abs(index).max(axis=0), 1).tolist())
        fine, pairs = (
            Mesh(index, product_shape(modes)),
            list(itertools.combinations_with_replacement(range(rank), 2)),
        )
        self._rows, self._weights = rows, np.ascontiguousarray(weights.T)
        self._lattice = Mesh(index, tuple(size // 2 for size in fine.shape))
        # The curvature of the bumps at every shift is the density convolved with their products.
        spectra: dict[tuple[int, int], np.ndarray] = dict.fromkeys(pairs, np.zeros(1))
        for amplitude, half in zip(features.amplitude[rows].T, density, strict=True):
            bumps, wrapped = (
                [fine.field(amplitude * w, np.ones(len(rows), complex)) for w in self._weights],
                fine.wrap(half, held, modes),
            )
            for i, j in pairs:
                spectra[i, j] = spectra[i, j] + wrapped * fine.to_spectrum(bumps[i] * bumps[j], wrapped.shape[-1])
        curvature = np.empty((*self._lattice.shape, rank, rank))
        for (i, j), spectrum in spectra.items():
            curvature[..., i, j] = curvature[..., j, i] = fine.to_space(spectrum)[(slice(None, None, 2),) * len(modes)]
        curvature *= _OVERLAP / np.sum(weights[:, 0] ** 2)
        if rank == 1:
            inverse = 1 / (1 + np.maximum(curvature, 0))
        else:
            values, vectors = np.linalg.eigh(curvature)
            inverse = np.einsum("...ik,...k,...jk->...ij", vectors, 1 / (1 + np.maximum(values, 0)), vectors)
        self._inverse = np.ascontiguousarray(np.moveaxis(inverse, (-2, -1), (0, 1))) / 2

    def add(self, residual: np.ndarray, out: np.ndarray) -> None:
        picked, change = residual[self._rows], np.zeros(len(self._rows), complex)
        fields = [self._lattice.field(weight, picked) for weight in self._weights]
        for weight, row in zip(self._weights, self._inverse, strict=True):
            self._lattice.add_adjoint(weight, np.einsum("j...,j...->...", row, fields), change)
        out[self._rows] += change


def _bumps(features: FourierFeatures, covered: int, ratio: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The features and weights of each level, from the finest down to where the dense factor takes over."""
    frequency = np.linalg.norm(features.index / features.grid.period, axis=1)
    mode = np.ravel_multi_index(features.positions(features.grid.modes), features.grid.shape(features.grid.whole))
    # Dividing by the spectrum makes a bump's field a Gaussian, as compact as its bandwidth allows.
    spectrum = np.bincount(mode, np.where(frequency == 0, 2, 1) * features.amplitude[:, -1] ** 2)[mode]
    # Length scales combine differently at low frequencies, so where ℓ varies a bump leaves those out.
    power = 2 if features.amplitude.shape[1] > 1 else 0
    # A weight that is left out lets the bump leak into the data, which magnifies it by this much.
    gain = np.sqrt(1 + _strongest(features, mode) * ratio)
    lowest = 1.0 / features.grid.period.min()
    informed = frequency[covered:][features.strength[covered:] * ratio > 0.3]
    bandwidth = frequency.max() / _FINEST
    while len(informed) and bandwidth > max(lowest, _COARSEST * np.quantile(informed, 0.01)):
        shape = np.exp(-0.5 * (frequency / bandwidth) ** 2) * (frequency / bandwidth) ** power
        candidates = features.amplitude * (shape / spectrum)[:, None]
        size = np.linalg.norm(candidates, axis=1)
        rows, peak = np.flatnonzero(size * gain > _NEGLIGIBLE * size.max()), size.argmax()
        bandwidth /= _STEP
        # Under a spectrum that falls as fast as a Gaussian, there is no such bump.
        if frequency[peak] > 0.7 * frequency.max() or frequency[peak] > 1.5 * informed.max():
            continue
        values, vectors = np.linalg.eigh(candidates[rows].T @ candidates[rows])
        contrast = values[::-1] / values[-1] * features.strength[peak] * ratio
        rank = int(np.clip(np.sum(contrast > _RANK_CONTRAST), 1, _LARGEST_RANK))
        weights = candidates[rows] @ (vectors[:, ::-1][:, :rank] / np.sqrt(values[::-1][:rank]))
        yield rows, weights / np.abs(weights[:, 0]).max()


def _strongest(features: FourierFeatures, mode: np.ndarray) -> np.ndarray:
    """For each feature, the strength of the strongest at its frequency."""
    strongest = np.zeros(features.grid.size)
    strongest[mode[::-1]] = features.strength[::-1]
    return strongest[mode]


class Multilevel:
    """The sum over levels, for features of which the first ``covered`` have a dense factor.

    ``ratio`` is Σ (a/η)², by which a feature's strength is multiplied in the normal matrix.
    """

    def __init__(
        self, features: FourierFeatures, density: np.ndarray, held: tuple[int, ...], covered: int, ratio: float
    ) -> None:
        self._levels = [_Level(features, *bumps, density, held) for bumps in _bumps(features, covered, ratio)]

    def add(self, residuals: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Add the correction for ``residuals`` ``(k, 2L)`` to ``out``, and return it."""
        for residual, result in zip(residuals.view(complex), out.view(complex), strict=True):
            for level in self._levels:
                level.add(residual, result)
        return out
