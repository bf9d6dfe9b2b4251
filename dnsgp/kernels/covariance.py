"""The covariance of a pair of sites (Paciorek and Schervish 2006), which every other module takes from here.

k(x, y) = a(x) a(y) (ℓ(x) ℓ(y) / s²)^(d/2) φ(r / s),    s² = (ℓ(x)² + ℓ(y)²) / 2
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dnsgp.compiled.jit import inline, jit
from dnsgp.compiled.table import Table, multiply_by_quintic, tabulate
from dnsgp.kernels.profiles import Profile, reach
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, POSITION
from dnsgp.spatial.tree import squared_distances

# A single-precision r²/s², less this many low bits, is a row of the table: 128 to each octave.
_LOW_BITS = 16
# Sources at a time, so that they stay in cache.
_STRIP = 2048


@lru_cache(maxsize=16)
def profile_table(profile: Profile) -> Table:
    """φ as a function of r²/s², good to about 1e-15."""
    low = max(2.0**-110, (1e-8 * profile.width_range()[0]) ** 2)
    return tabulate(profile, low, reach(profile, 1e-18) ** 2, bits=6, degree=5)


class Tables(NamedTuple):
    """φ for ``double`` precision; and for ``single``, its value at the start of each row and its rise across it."""

    double: Table
    single: np.ndarray = np.zeros(0, np.float32)


@lru_cache(maxsize=8)
def both_tables(profile: Profile) -> Tables:
    """The linear interpolation of single precision is good to about 1e-6."""
    starts = (np.arange(2 ** (31 - _LOW_BITS), dtype=np.int32) << _LOW_BITS).view(np.float32)
    values = correlation(profile, np.nan_to_num(starts, nan=np.inf).astype(float))
    # Products of smaller numbers would be subnormal, and slow.
    values[values < 1e-9] = 0.0
    rises = np.diff(values, append=0) / 2**_LOW_BITS
    return Tables(profile_table(profile), np.column_stack([values, rises]).astype(np.float32).ravel())


@jit
def multiply_by_profile(tables: Tables, q: np.ndarray, out: np.ndarray) -> None:
    """``out *= φ(q)``, in the precision of ``q``."""
    if isinstance(q[0], np.float32):
        bits, table = q.view(np.uint32), tables.single
        for j in range(len(q)):
            row = np.uint32(2) * np.uint32(bits[j] >> np.uint32(_LOW_BITS))
            out[j] *= table[row] + table[row + np.uint32(1)] * np.float32(np.uint16(bits[j]))
    else:
        multiply_by_quintic(tables.double, q, out)


@inline
def pair(first: Any, second: Any, dim: int) -> tuple[Any, Any]:
    """1/s² and (ℓ(x) ℓ(y) / s²)^(d/2), in the precision of two length scales. φ is quicker to look up in bulk."""
    real = type(first)
    inverse_s2 = real(2) / (first * first + second * second)
    ratio = first * second * inverse_s2
    whole_powers = (ratio if dim >= 2 else real(1)) * (ratio if dim >= 4 else real(1))
    return inverse_s2, whole_powers * math.sqrt(ratio) if dim % 2 else whole_powers


@jit
def fill_matrix(table: Table, rows: np.ndarray, columns: np.ndarray, lower: bool, out: np.ndarray) -> None:
    """``columns`` is transposed, so that the loops over it are vectorised."""
    dim, scaled, lengths, amplitudes = len(columns) - 2, np.empty(columns.shape[1]), columns[LENGTH], columns[AMPLITUDE]
    for i in range(len(rows)):
        count, row, length, amplitude = i + 1 if lower else len(scaled), out[i], rows[i, LENGTH], rows[i, AMPLITUDE]
        squared_distances(columns, count, dim, rows, i, scaled)
        for j in range(count):
            inverse_s2, overlap = pair(length, lengths[j], dim)
            scaled[j] *= inverse_s2
            row[j] = amplitude * amplitudes[j] * overlap
        multiply_by_quintic(table, scaled[:count], row)


@jit
def fill_single(tables: Tables, site: np.ndarray, sites: np.ndarray, out: np.ndarray, q: np.ndarray) -> None:
    """A row of `fill_matrix` in single precision, for amplitudes of 1. ``q`` is scratch."""
    dim, lengths, length = len(site) - 2, sites[LENGTH], np.float32(site[LENGTH])
    q[:] = 0
    for axis in range(dim):
        own, column = np.float32(site[axis]), sites[axis]
        for j in range(len(q)):
            q[j] += (column[j] - own) * (column[j] - own)
    for j in range(len(q)):
        inverse_s2, out[j] = pair(length, lengths[j], dim)
        q[j] *= inverse_s2
    multiply_by_profile(tables, q, out)


def kernel_matrix(profile: Profile, rows: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
    """The matrix ``(len(rows), len(columns))``; without ``columns``, the lower triangle of the square one."""
    rows = np.ascontiguousarray(rows)
    others = np.ascontiguousarray((rows if columns is None else columns).T)
    out = np.zeros((len(rows), others.shape[1]))
    fill_matrix(profile_table(profile), rows, others, columns is None, out)
    return out


def direct_product(profile: Profile, targets: np.ndarray, sources: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """k(targets, sources) @ vectors by direct summation, in blocks that stay in cache."""
    out = np.zeros((len(targets), vectors.shape[1]))
    width = max(1, min(len(sources), _STRIP))
    height = 2**16 // width
    for top in range(0, len(targets), height):
        for left in range(0, len(sources), width):
            block = kernel_matrix(profile, targets[top : top + height], sources[left : left + width])
            out[top : top + height] += block @ vectors[left : left + width]
    return out


@jit
def _add_rough_sums(
    tables: Tables, targets: np.ndarray, sites: np.ndarray, vectors: np.ndarray, out: np.ndarray
) -> None:
    row, scratch = np.empty_like(sites[0]), np.empty_like(sites[0])
    for i in range(len(targets)):
        fill_single(tables, targets[i], sites, row, scratch)
        for k in range(len(vectors)):
            total = 0.0
            for j in range(len(row)):
                total += row[j] * vectors[k, j]
            out[i, k] += total


def rough_product(profile: Profile, targets: np.ndarray, sources: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """`direct_product` with entries good to about 1e-6, for ``sources`` in a spatial order. It is thrice as quick."""
    out = np.zeros((len(targets), vectors.shape[1]))
    for start in range(0, len(sources), _STRIP):
        own = sources[start : start + _STRIP]
        # From the first source and in units of its length, so that single precision holds them.
        origin, unit = np.append(own[0, POSITION], [0, 0]), own[0, LENGTH]
        sites = np.ascontiguousarray(((own - origin) / unit).T, np.float32)
        strengths = np.ascontiguousarray(vectors[start : start + _STRIP].T * own[:, AMPLITUDE])
        _add_rough_sums(both_tables(profile), (targets - origin) / unit, sites, strengths, out)
    return out * targets[:, AMPLITUDE, None]


def correlation(profile: Profile, r2: np.ndarray) -> np.ndarray:
    """φ at squared distances in units of s², from its table."""
    out = np.ones(r2.shape)
    multiply_by_quintic(profile_table(profile), np.ascontiguousarray(r2).ravel(), out.reshape(-1))
    return out
