"""Many observations as a few *pseudo-observations* that say the same about every linear function.

Within a small group, f/a is nearly linear in z = (position, ℓ). With weights (a/η)², all that the points say about a
linear function is in the weighted means and covariances of z and y/a. The corners of a simplex, one more than the
directions in which z spreads, can have the same ones. They can be reduced again with others, at no further loss.
"""

import math
from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.spatial.sites import AMPLITUDE


class Reduced(NamedTuple):
    """Pseudo-observations, by group.

    Attributes
    ----------
    sites, noise, columns : ndarray of shapes (m, d + 2), (m,) and (m, k)
        Their sites, noise variances and values.
    origin : ndarray of shape (m,)
        For each, a point of its group.
    starts : ndarray of shape (groups + 1,)
    residual : ndarray of shape (k, k)
        The part of YᵀD⁻¹Y that no linear function explains, and that they leave out.
    """

    sites: np.ndarray
    noise: np.ndarray
    columns: np.ndarray
    origin: np.ndarray
    starts: np.ndarray
    residual: np.ndarray


@jit
def _orthogonalise(work: np.ndarray, count: int, floor: np.ndarray, loadings: np.ndarray) -> int:
    """Pivoted Gram-Schmidt: the mean, then each axis that spreads over ``floor``. Returns how many steps it took.

    The last row of ``work`` is the unit vector to take out of the others, and ``loadings`` is how much each had.
    """
    for rank in range(len(loadings)):
        pivot, best, norm = -1, 1.0, 0.0
        for row in range(len(work) - 1):
            loading = left = 0.0
            for i in range(count):
                loading += work[-1, i] * work[row, i]
            for i in range(count):
                work[row, i] -= loading * work[-1, i]
                left += work[row, i] ** 2
            loadings[rank, row] = loading
            if row < len(floor) and left > best * floor[row] ** 2:
                pivot, best, norm = row, left / floor[row] ** 2, math.sqrt(left)
        if pivot < 0:
            return rank + 1
        for i in range(count):
            work[-1, i] = work[pivot, i] / norm
    return len(loadings)


@jit
def _reduce(points: Reduced, order: np.ndarray, signs: np.ndarray, least: np.ndarray, out: Reduced) -> None:
    sites, noise, columns, _, starts, _ = points
    axes, width, written, largest = sites.shape[1] - 1, columns.shape[1], 0, 0
    for group in range(len(starts) - 1):
        largest = max(largest, starts[group + 1] - starts[group])
    work, loadings, floor = np.empty((axes + width + 1, largest)), np.empty((axes + 1, axes + width)), np.empty(axes)
    for group in range(len(starts) - 1):
        start, count, weight, power = starts[group], starts[group + 1] - starts[group], 0.0, 0.0
        for i in range(count if count > axes else 0):
            row = order[start + i]
            inverse = 1 / math.sqrt(noise[row])
            work[-1, i] = signal = sites[row, AMPLITUDE] * inverse
            weight, power = weight + signal**2, power + (signal * sites[row, AMPLITUDE]) ** 2
            for axis in range(axes):
                work[axis, i] = signal * (sites[row, axis] - sites[order[start], axis])
            for column in range(width):
                work[axes + column, i] = inverse * columns[row, column]
        norm, corners = math.sqrt(weight), 0
        if power > 0:
            for i in range(count):
                work[-1, i] /= norm
            for axis in range(axes):
                floor[axis] = norm * least[group, axis]
            corners = _orthogonalise(work, count, floor, loadings)
        for corner in range(corners if count > axes else count):
            out.origin[written] = row = order[start + corner * (count <= axes)]
            amplitude = math.sqrt(power / weight) if corners else sites[row, AMPLITUDE]
            out.sites[written, AMPLITUDE] = amplitude
            out.noise[written] = amplitude**2 * corners / weight if corners else noise[row]
            for column in range(axes + width):
                # Helmert's contrasts give the corners of a regular simplex.
                value = loadings[0, column] / norm if corners else 0.0
                for rank in range(max(corner, 1), corners):
                    contrast = (-rank if rank == corner else 1) * math.sqrt(corners / (rank * (rank + 1)))
                    value += signs[group] * contrast * loadings[rank, column] / norm
                if column < axes:
                    out.sites[written, column] = sites[row, column] + value
                else:
                    out.columns[written, column - axes] = amplitude * value if corners else columns[row, column - axes]
            written += 1
        out.starts[group + 1] = written
        for entry in range(width * width if count > axes else 0):
            for i in range(count):
                out.residual[entry // width, entry % width] += (
                    work[axes + entry // width, i] * work[axes + entry % width, i]
                )


def reduce_groups(
    observed: tuple[np.ndarray, np.ndarray, np.ndarray],
    order: np.ndarray,
    starts: np.ndarray,
    signs: np.ndarray,
    least: np.ndarray,
) -> Reduced:
    """Reduce each group of the ``observed`` sites, noise variances and values. Up to d + 1 points stay as they are.

    Parameters
    ----------
    order, starts : ndarray of int
        Group ``g`` is the rows ``order[starts[g] : starts[g + 1]]``.
    signs : ndarray of shape (groups,)
        ±1, which way each simplex points. If neighbours agreed, they would all misread a curvature as the same slope.
    least : ndarray of shape (groups, d + 1)
        The least standard deviation, along each coordinate and in ℓ, that is worth a corner.
    """
    sites, noise, columns = map(np.ascontiguousarray, observed)
    room, residual = int(np.minimum(np.diff(starts), sites.shape[1]).sum()), np.zeros((columns.shape[1],) * 2)
    arrays = [np.empty((room, *array.shape[1:]), array.dtype) for array in (sites, noise, columns, order)]
    out = Reduced._make([*arrays, np.zeros_like(starts), residual])
    _reduce(Reduced(sites, noise, columns, order, starts, residual), order, signs.astype(float), least, out)
    return Reduced._make([*(array[: out.starts[-1]] for array in arrays), out.starts, residual])
