"""A sparse inverse Cholesky (Vecchia) factor U, with UᵀU ≈ (K + D)⁻¹."""

from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.kernels.covariance import both_tables
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, POSITION
from dnsgp.vecchia.conditionals import LANES, NO_EXTRA, SINGLE_JITTER, factorise, in_lanes, quadratic_features
from dnsgp.vecchia.ordering import earlier_neighbours

_ROWS_AT_ONCE = 32 * LANES
# Single precision is over twice as quick. It serves while neighbours leave this share of the variance unexplained;
# below that its rounding costs iterations (benchmarks/ablation.py).
_LEAST_SINGLE = 50 * SINGLE_JITTER
# From this many columns, the loop over them is the inner one, and is vectorised.
_MANY_COLUMNS = 8


class Factor(NamedTuple):
    """Rows of U, each with its diagonal entry first. Single precision is enough to precondition."""

    columns: np.ndarray
    values: np.ndarray


def needs_quadratic(profile: Profile, dim: int) -> bool:
    """On a line, or with a rough kernel, a quadratic costs more iterations than it saves."""
    return dim > 1 and profile.smoothness > 1


def coarse_share(profile: Profile, dim: int) -> float:
    """The share of a row's neighbours that are distant. Close ones alone misjudge the broad waves of a rough field."""
    if dim == 1 or profile.smoothness >= 2:
        return 0.0
    return 0.57 if profile.smoothness <= 1 else 0.35


def _rows(
    profile: Profile, sites: np.ndarray, noise: np.ndarray, lists: np.ndarray, real: type[np.floating]
) -> np.ndarray:
    """The values of U for ``lists`` of a site and then its neighbours."""
    members, width = in_lanes(lists[:, ::-1]), lists.shape[1]
    extra = quadratic_features(sites, noise, members) if needs_quadratic(profile, sites.shape[1] - 2) else NO_EXTRA
    scratch, weights = np.empty((1, width * (width + 1) // 2, LANES), real), np.empty(members.shape, real)
    factorise(both_tables(profile), sites, noise, members, extra.astype(real, copy=False), scratch, weights)
    return weights.transpose(0, 2, 1).reshape(-1, width)[: len(lists), ::-1]


def build_factor(
    profile: Profile, sites: np.ndarray, noise: np.ndarray, rank: np.ndarray, rows: int, count: int
) -> Factor:
    """The first ``rows`` rows of U; each site conditions on ``count`` sites of lower ``rank``."""
    own, coarse = np.arange(rows, dtype=np.int32)[:, None], round(count * coarse_share(profile, sites.shape[1] - 2))
    lists = np.hstack([own, earlier_neighbours(sites[:, POSITION], rank, count, rows, coarse)])
    # In units that single precision holds.
    unit = np.sqrt(np.max(sites[:, AMPLITUDE] ** 2 + noise))
    sites, noise = sites / np.append(np.full(sites.shape[1] - 1, sites[0, LENGTH]), unit), noise / unit**2
    values, is_single = np.empty(lists.shape, np.float32), bool(np.min(sites[:, AMPLITUDE] ** 2 + noise) > 1e-12)
    for start in range(0, rows, _ROWS_AT_ONCE):
        part = slice(start, min(start + _ROWS_AT_ONCE, rows))
        if is_single:
            found = _rows(profile, sites, noise, lists[part], np.float32)
            is_single = bool(np.mean((found[:, 0] * sites[part, AMPLITUDE]) ** 2) * _LEAST_SINGLE < 1)
        values[part] = (found if is_single else _rows(profile, sites, noise, lists[part], np.float64)) / unit
    np.copyto(lists, own, where=lists < 0)
    return Factor(lists.view(np.uint32), values)


@jit
def whiten(factor: Factor, vectors: np.ndarray) -> np.ndarray:
    """U @ vectors."""
    columns, values = factor
    out, last = np.zeros((len(columns), vectors.shape[1])), vectors.shape[1] - 1
    for i in range(len(columns)):
        if vectors.shape[1] >= _MANY_COLUMNS:
            for slot in range(columns.shape[1]):
                for k in range(vectors.shape[1]):
                    out[i, k] += values[i, slot] * vectors[columns[i, slot], k]
            continue
        # Two columns share each pass over the row.
        for k in range(0, last + 1, 2):
            first, second, other = 0.0, 0.0, min(k + 1, last)
            for slot in range(columns.shape[1]):
                first += values[i, slot] * vectors[columns[i, slot], np.uint64(k)]
                second += values[i, slot] * vectors[columns[i, slot], np.uint64(other)]
            out[i, k], out[i, other] = first, second
    return out


@jit
def whiten_transposed(factor: Factor, vectors: np.ndarray, rows: int) -> np.ndarray:
    """Uᵀ @ vectors, which has ``rows`` rows."""
    columns, values = factor
    out = np.zeros((rows, vectors.shape[1]))
    for i in range(len(columns)):
        if vectors.shape[1] >= _MANY_COLUMNS:
            for slot in range(columns.shape[1]):
                row, value = out[columns[i, slot]], values[i, slot]
                for k in range(vectors.shape[1]):
                    row[k] += value * vectors[i, k]
            continue
        for k in range(0, vectors.shape[1] - 1, 2):
            first, second = vectors[i, k], vectors[i, k + 1]
            for slot in range(columns.shape[1]):
                at, value = columns[i, slot], values[i, slot]
                out[at, np.uint64(k)] += value * first
                out[at, np.uint64(k + 1)] += value * second
        if vectors.shape[1] % 2:
            last, first = np.uint64(vectors.shape[1] - 1), vectors[i, -1]
            for slot in range(columns.shape[1]):
                out[columns[i, slot], last] += values[i, slot] * first
    return out
