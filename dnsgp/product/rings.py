"""A stationary kernel on a lattice of which only some axes can take an FFT: circles of latitude, or uneven levels.

An SVD over distance and lag separates the third coordinate,  φ(√(r² + τ²)) ≈ Σ_q g_q(r) h_q(τ).  After an FFT along
each row, every order m has a matrix over the rows for each g_q. On the sphere it is banded, since a short wave does not
reach a distant latitude. In the plane the rows are transformed too, and it is diagonal.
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

_LEVELS_AT_ONCE, _SVD_ROWS = 96, 400


class Separated(NamedTuple):
    """The g_q as tables in r², the h_q ``(Q, lags)``, and the 2-norm of a row of the whole kernel matrix."""

    radial: list[Table]
    by_lag: np.ndarray
    norm: float


def separate_lags(profile: Profile, lags: np.ndarray, area: float, reach: float, precision: float) -> Separated:
    """To a relative ``precision`` in the 2-norm of a row, for cells of this ``area``. The length scale is 1."""
    panels = Panels(1e-26, 1.01 * reach**2, bits=5, degree=5)
    values = correlation(profile, panels.nodes[:, None] + lags**2)
    r2 = np.append(0.0, np.geomspace(min(area, reach**2) * 1e-4, reach**2, _SVD_ROWS))
    # Each distance stands for the cells in its ring. Short ones get a floor, as cells crowd towards the poles.
    weights = np.sqrt(np.append(1.0, np.pi * np.diff(r2) / area + 1 / _SVD_ROWS))
    _, singular, right = np.linalg.svd(
        weights[:, None] * correlation(profile, r2[:, None] + lags**2), full_matrices=False
    )
    left_out = np.sqrt(np.cumsum(singular[::-1] ** 2))[::-1]
    kept = right[: max(int(np.sum(left_out > max(precision, 1e-15) * left_out[0])), 1)]
    return Separated([panels.table(column) for column in kept @ values.T], kept, float(left_out[0]))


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
    by_lag: np.ndarray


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
    rows: Iterator[tuple[np.ndarray, int]], count: int, orders: int, least: float, by_lag: np.ndarray
) -> Coupling:
    starts = np.empty((count, orders + 1), np.int64)
    parts = [_keep_large(spectra, first, count, least, starts[i]) for i, (spectra, first) in enumerate(rows)]
    starts += np.append(0, np.cumsum(starts[:-1, -1]))[:, None]
    columns, values = map(np.concatenate, zip(*parts, strict=True))
    return Coupling(starts, columns, values, by_lag)


# The windows of a record share these tables, for a loose product and a tight one.
@functools.lru_cache(maxsize=2)
def on_circles(
    profile: Profile,
    radius: float,
    latitudes: tuple[float, ...],
    step: float,
    period: int,
    lags: tuple[float, ...],
    reach: float,
    precision: float,
) -> Coupling:
    """For circles with longitudes ``step`` apart, padded to a ``period``. Angles are radians, and lengths in ℓ."""
    rows, orders = np.array(latitudes), period // 2 + 1
    area = radius**2 * step * max(np.ptp(rows) / len(rows), step / len(rows)) * max(np.cos(rows).mean(), 0.05)
    separated = separate_lags(profile, np.array(lags), area, min(reach, 2 * radius), precision / 2)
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

    least = precision * separated.norm / (4 * math.sqrt(len(separated.radial)))
    return _joined(spectra(), len(rows), orders, least, separated.by_lag)


def on_planes(
    profile: Profile, r2: np.ndarray, area: float, lags: np.ndarray, reach: float, precision: float
) -> Coupling:
    """For a plane whose periodic offsets have the squared distances ``r2`` ``(rows, period)``, in ℓ²."""
    separated = separate_lags(profile, lags, area, min(reach, math.sqrt(r2.max())), precision)
    spectra = fft.rfft2(_radial(separated, r2)).real
    rows = ((np.ascontiguousarray(spectra[:, i : i + 1]), i) for i in range(len(r2)))
    return _joined(rows, len(r2), spectra.shape[2], 0.0, separated.by_lag)


@jit
def _couple(coupling: Coupling, order: int, mixed: np.ndarray, out: np.ndarray) -> None:
    """``out = matrix @ mixed`` for one order, four entries at a time so that each row is stored less often."""
    starts, columns, values, _ = coupling
    for i in range(len(out)):
        row, start, stop = out[i], starts[i, order], starts[i, order + 1]
        row[:] = 0.0
        for k in range(start, stop - 3, 4):
            a, b, c, d = mixed[columns[k]], mixed[columns[k + 1]], mixed[columns[k + 2]], mixed[columns[k + 3]]
            ta, tb, tc, td = values[k], values[k + 1], values[k + 2], values[k + 3]
            for n in range(len(row)):
                row[n] += ta * a[n] + tb * b[n] + tc * c[n] + td * d[n]
        for k in range(stop - (stop - start) % 4, stop):
            a, ta = mixed[columns[k]], values[k]
            for n in range(len(row)):
                row[n] += ta * a[n]


def apply_coupling(coupling: Coupling, lags: np.ndarray, levels: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """The kernel times a ``spectrum`` ``(k, levels, rows, orders)``. Levels beyond the last lag do not couple."""
    given = np.ascontiguousarray(spectrum.transpose(3, 2, 1, 0)).view(float)
    out, middles = np.empty(given.shape), (lags[1:] + lags[:-1]) / 2
    orders, rows, _, lanes = given.shape
    given, farthest = np.ascontiguousarray(given.swapaxes(2, 3)), lags[-1] * (1 + 1e-9)
    for wanted in np.array_split(np.arange(len(levels)), math.ceil(len(levels) / _LEVELS_AT_ONCE)):
        first, stop = (
            np.searchsorted(levels, levels[wanted[0]] - farthest),
            np.searchsorted(levels, levels[wanted[-1]] + farthest, "right"),
        )
        apart = np.abs(levels[first:stop, None] - levels[wanted])
        mixing, result = (
            coupling.by_lag[:, np.searchsorted(middles, apart)] * (apart <= farthest),
            np.empty((rows, lanes * len(wanted))),
        )
        for order in range(orders):
            mixed = given[order, :, :, first:stop].reshape(rows * lanes, -1) @ mixing
            _couple(coupling, order, mixed.reshape(-1, result.shape[1]), result)
            out[order, :, wanted[0] : wanted[-1] + 1] = result.reshape(rows, lanes, -1).swapaxes(1, 2)
    return out.view(complex).transpose(3, 2, 1, 0)
