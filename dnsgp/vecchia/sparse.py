"""A sparse inverse Cholesky (Vecchia) factor U, with UᵀU ≈ (K + D)⁻¹."""

from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.kernels.covariance import profile_table
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import POSITION
from dnsgp.vecchia.conditionals import LANES, NO_EXTRA, factorise, in_lanes, quadratic_features
from dnsgp.vecchia.ordering import earlier_neighbours

_ROWS_AT_ONCE = 32 * LANES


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


def build_factor(
    profile: Profile, sites: np.ndarray, noise: np.ndarray, rank: np.ndarray, rows: int, count: int
) -> Factor:
    """The first ``rows`` rows of U; each site conditions on ``count`` sites of lower ``rank``."""
    own, coarse = np.arange(rows, dtype=np.int32)[:, None], round(count * coarse_share(profile, sites.shape[1] - 2))
    lists = np.hstack([own, earlier_neighbours(sites[:, POSITION], rank, count, rows, coarse)])
    values, scratch = np.empty(lists.shape, np.float32), np.empty((1, (count + 1) * (count + 2) // 2, LANES))
    for start in range(0, rows, _ROWS_AT_ONCE):
        members, part = in_lanes(lists[start : start + _ROWS_AT_ONCE, ::-1]), values[start : start + _ROWS_AT_ONCE]
        extra = quadratic_features(sites, noise, members) if needs_quadratic(profile, sites.shape[1] - 2) else NO_EXTRA
        factorise(profile_table(profile), sites, noise, members, extra, scratch, weights := np.empty(members.shape))
        part[:] = weights.transpose(0, 2, 1).reshape(-1, count + 1)[: len(part), ::-1]
    return Factor(np.where(lists < 0, own, lists).view(np.uint32), values)


@jit
def whiten(factor: Factor, vectors: np.ndarray) -> np.ndarray:
    """U @ vectors."""
    columns, values = factor
    out = np.empty((len(columns), vectors.shape[1]))
    for i in range(len(columns)):
        for k in range(vectors.shape[1]):
            total = 0.0
            for slot in range(columns.shape[1]):
                total += values[i, slot] * vectors[columns[i, slot], k]
            out[i, k] = total
    return out


@jit
def whiten_transposed(factor: Factor, vectors: np.ndarray, rows: int) -> np.ndarray:
    """Uᵀ @ vectors, which has ``rows`` rows."""
    columns, values = factor
    out = np.zeros((rows, vectors.shape[1]))
    for i in range(len(columns)):
        for k in range(vectors.shape[1]):
            value = vectors[i, k]
            for slot in range(columns.shape[1]):
                out[columns[i, slot], k] += values[i, slot] * value
    return out
