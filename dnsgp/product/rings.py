"""A kernel on a lattice, where one FFT does not do: on circles of latitude or uneven levels, or with a varying ℓ.

An SVD separates the distance r from the lag τ and the pair's length s,  φ(√(r² + τ²) / s) ≈ Σ_q g_q(r) h_q(τ, s).
After an FFT along each row, every order m has a matrix over the rows for each g_q. On the sphere it is banded, since a
short wave does not reach a distant latitude. In the plane the rows are transformed too, and it is diagonal. Each h_q is
a dense matrix over the levels and the channels.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from dnsgp.compiled.jit import jit
from dnsgp.compiled.table import Panels, Table, multiply_by_quintic
from dnsgp.kernels.covariance import correlation
from dnsgp.kernels.profiles import Profile

LEVELS_AT_ONCE, _SVD_ROWS = 48, 400
# Down to this relative precision, single precision serves, and takes half the time (benchmarks/lattice.py).
SINGLE_DOWN_TO = 1e-6


class Offsets(NamedTuple):
    """The ``lags`` τ and ``lengths`` s to separate, to a relative ``precision``, out to the ``reach``."""

    lags: tuple[float, ...]
    lengths: tuple[float, ...]
    reach: float
    precision: float


class Separated(NamedTuple):
    """The g_q as tables in r², the h_q ``(Q, lags, lengths)``, and the 2-norm of a row of the whole kernel matrix."""

    radial: list[Table]
    by_lag: np.ndarray
    norm: float


def _separate(profile: Profile, offsets: Offsets, area: float, reach: float) -> Separated:
    """For cells of this ``area`` that lie within ``reach``."""
    lags, lengths = np.array(offsets.lags), np.array(offsets.lengths)

    def kernel(r2: np.ndarray) -> np.ndarray:
        return correlation(profile, (r2[:, None] + lags**2)[..., None] / lengths**2).reshape(len(r2), -1)

    panels = Panels(1e-26, 1.01 * reach**2, bits=5 if offsets.precision < SINGLE_DOWN_TO / 1000 else 2, degree=5)
    r2 = np.append(0.0, np.geomspace(min(area, reach**2) * 1e-4, reach**2, _SVD_ROWS))
    # Each distance stands for the cells in its ring. Short ones get a floor, as cells crowd towards the poles.
    weights = np.sqrt(np.append(1.0, np.pi * np.diff(r2) / area + 1 / _SVD_ROWS))
    _, singular, right = np.linalg.svd(weights[:, None] * kernel(r2), full_matrices=False)
    left_out = np.sqrt(np.cumsum(singular[::-1] ** 2))[::-1]
    kept = right[: max(int(np.sum(left_out > max(offsets.precision / 2, 1e-15) * left_out[0])), 1)]
    values = np.vstack([kernel(part) @ kept.T for part in np.array_split(panels.nodes, 1 + kept.shape[1] // 64)])
    by_lag = kept.reshape(len(kept), len(lags), len(lengths))
    return Separated([panels.table(column) for column in values.T], by_lag, float(left_out[0]))


def _radial(separated: Separated, r2: np.ndarray) -> np.ndarray:
    out = np.ones((len(separated.radial), *r2.shape))
    for table, own in zip(separated.radial, out, strict=True):
        multiply_by_quintic(table, r2.ravel(), own.reshape(-1))
    return out


class Coupling(NamedTuple):
    """Sparse matrices. The entries of row i in order m are ``starts[i, m]`` to ``starts[i, m + 1]``.

    Their ``columns`` count the rows of each g_q in turn.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@jit
def _keep_large(
    spectra: np.ndarray, first: int, rows: int, least: float, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values of those ``spectra`` ``(Q, rows from first, orders)`` that exceed ``least``, by order."""
    terms, near, orders = spectra.shape
    starts[:] = 0
    for q in range(terms):
        for j in range(near):
            for m in range(orders):
                starts[m + 1] += abs(spectra[q, j, m]) > least
    starts[:] = np.cumsum(starts)
    columns, values, at = np.empty(starts[-1], np.uint32), np.empty(starts[-1]), starts.copy()
    for q in range(terms):
        for j in range(near):
            for m in range(orders):
                if abs(spectra[q, j, m]) > least:
                    columns[at[m]], values[at[m]] = q * rows + first + j, spectra[q, j, m]
                    at[m] += 1
    return columns, values


def _joined(
    rows: Iterator[tuple[np.ndarray, int]], count: int, orders: int, least: float, precision: float
) -> Coupling:
    starts = np.empty((count, orders + 1), np.int64)
    parts = [_keep_large(spectra, first, count, least, starts[i]) for i, (spectra, first) in enumerate(rows)]
    starts += np.append(0, np.cumsum(starts[:-1, -1]))[:, None]
    columns, values = zip(*parts, strict=True)
    real = np.float32 if precision >= SINGLE_DOWN_TO else np.float64
    return Coupling(starts, np.concatenate(columns), np.concatenate(values, dtype=real))


# The windows of a record share these tables, for a loose product and a tight one.
@functools.lru_cache(maxsize=2)
def on_circles(
    profile: Profile, offsets: Offsets, radius: float, latitudes: tuple[float, ...], step: float, period: int
) -> tuple[Coupling, Separated]:
    """For circles with longitudes ``step`` apart, padded to a ``period``. Angles are radians."""
    rows, orders, reach = np.array(latitudes), period // 2 + 1, offsets.reach
    area = radius**2 * step * max(np.ptp(rows) / len(rows), step / len(rows)) * max(np.cos(rows).mean(), 0.05)
    separated = _separate(profile, offsets, area, min(reach, 2 * radius))
    along = (2 * radius * np.sin(step * np.arange(orders) / 2)) ** 2

    def spectra() -> Iterator[tuple[np.ndarray, int]]:
        for latitude in rows:
            across = (2 * radius * np.sin((rows - latitude) / 2)) ** 2
            near = np.flatnonzero(across <= reach**2)
            values = _radial(separated, across[near, None] + np.outer(np.cos(latitude) * np.cos(rows[near]), along))
            yield (
                (fft.hfft(values, period)[..., :orders] if period % 2 else fft.dct(values, 1, overwrite_x=True)),
                near[0],
            )

    least = offsets.precision * separated.norm / (4 * math.sqrt(len(separated.radial)))
    return _joined(spectra(), len(rows), orders, least, offsets.precision), separated


def on_planes(profile: Profile, offsets: Offsets, r2: np.ndarray, area: float) -> tuple[Coupling, Separated]:
    """For axes whose periodic offsets have the squared distances ``r2``. The first gives the orders."""
    separated = _separate(profile, offsets, area, min(offsets.reach, math.sqrt(r2.max())))
    spectra = fft.rfftn(_radial(separated, r2), axes=range(r2.ndim, 0, -1)).real
    spectra = spectra.reshape(*spectra.shape[:2], -1)
    rows = ((spectra[:, None, :, i].copy(), i) for i in range(spectra.shape[2]))
    return _joined(rows, spectra.shape[2], spectra.shape[1], 0.0, offsets.precision), separated


@jit
def _couple(coupling: Coupling, order: int, mixed: np.ndarray, out: np.ndarray) -> None:
    """``out = matrix @ mixed`` for one order, four entries at a time so that each row is stored less often."""
    starts, columns, values = coupling
    out[:] = 0.0
    for i in range(len(out)):
        start, stop = starts[i, order], starts[i, order + 1]
        for k in range(start, stop - 3, 4):
            a, b, c, d = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
            ta, tb, tc, td = values[k], values[k + 1], values[k + 2], values[k + 3]
            for n in range(out.shape[1]):
                out[i, n] += ta * mixed[a, n] + tb * mixed[b, n] + tc * mixed[c, n] + td * mixed[d, n]
        for k in range(stop - (stop - start) % 4, stop):
            a, ta = columns[k], values[k]
            for n in range(out.shape[1]):
                out[i, n] += ta * mixed[a, n]


class Block(NamedTuple):
    """Some ``wanted`` levels, those ``given`` within their reach, and each term's matrix from these to those."""

    wanted: slice
    given: slice
    matrices: np.ndarray


def level_blocks(terms: np.ndarray, lags: np.ndarray, levels: np.ndarray) -> list[Block]:
    """From the ``terms`` ``(Q, lags, channels, channels)``. Levels beyond the last lag do not couple."""
    middles, farthest, blocks, channels = (lags[1:] + lags[:-1]) / 2, lags[-1] * (1 + 1e-9), [], terms.shape[2]
    shared: dict[tuple[bytes, int], np.ndarray] = {}
    terms = np.pad(terms, [(0, 0), (0, 1), (0, 0), (0, 0)])
    for wanted in np.array_split(np.arange(len(levels)), math.ceil(len(levels) / LEVELS_AT_ONCE)):
        first = np.searchsorted(levels, levels[wanted[0]] - farthest)
        stop = np.searchsorted(levels, levels[wanted[-1]] + farthest, "right")
        apart = np.abs(levels[first:stop, None] - levels[wanted])
        lag = np.where(apart <= farthest, np.searchsorted(middles, apart), len(lags))
        # On even levels, most blocks are alike.
        if (key := (lag.tobytes(), len(lag))) not in shared:
            matrices = np.ascontiguousarray(terms[:, lag].swapaxes(2, 3))
            shared[key] = matrices.reshape(len(terms), channels * len(lag), -1)
        blocks.append(Block(slice(wanted[0], wanted[-1] + 1), slice(first, stop), shared[key]))
    return blocks


def apply_coupling(coupling: Coupling, blocks: list[Block], spectrum: np.ndarray) -> None:
    """Replace a ``spectrum`` ``(k, orders, rows, levels, channels)`` by the kernel times it."""
    columns, orders, rows, _, channels = spectrum.shape
    parts = spectrum[..., None].view(coupling.values.dtype).transpose(1, 2, 0, 5, 3, 4)
    for order in range(orders):
        given = parts[order].copy()
        for wanted, near, matrices in blocks:
            mixed = (given[:, :, :, near].reshape(2 * columns * rows, -1) @ matrices).reshape(len(matrices) * rows, -1)
            _couple(coupling, order, mixed, result := np.empty_like(mixed[:rows]))
            parts[order, :, :, :, wanted] = result.reshape(rows, columns, 2, -1, channels)


@jit
def apply_on_map(coupling: Coupling, terms: np.ndarray, spectrum: np.ndarray) -> None:
    """As `apply_coupling`, in the plane with one level, for ``terms`` ``(channels², Q)``.

    No row couples to another there, so the terms add up to one matrix for all the columns, which saves most of the
    work. The ``spectrum`` is ``(k, orders, rows, channels)``.
    """
    starts, columns, values = coupling
    rows, channels = spectrum.shape[2:]
    # The rows come last in these, so that the loops over them are vectorised.
    radial, given = np.empty(terms.shape[1] * rows, terms.dtype), np.empty((2, channels, rows), terms.dtype)
    matrices, total = np.empty((len(terms), rows), terms.dtype), np.empty((2, rows), terms.dtype)
    for order in range(spectrum.shape[1]):
        radial[:] = 0.0
        for i in range(rows):
            for entry in range(starts[i, order], starts[i, order + 1]):
                radial[columns[entry]] = values[entry]
        np.dot(terms, radial.reshape(-1, rows), matrices)
        for k in range(len(spectrum)):
            own = spectrum[k, order]
            for i in range(rows):
                for c in range(channels):
                    given[0, c, i], given[1, c, i] = own[i, c].real, own[i, c].imag
            for c in range(channels):
                total[:] = 0.0
                for n in range(channels):
                    for part in range(2):
                        for i in range(rows):
                            total[part, i] += matrices[n * channels + c, i] * given[part, n, i]
                for i in range(rows):
                    own[i, c] = complex(total[0, i], total[1, i])
