"""Replacing the points of each small cell by a few pseudo-observations that say the same about a linear function.

Within a cell, f/a is nearly linear in the position and in ℓ. All that the points say about a linear
function is in their weighted means and covariances, so d + 1 pseudo-observations with the same ones replace any
number of points. Pseudo-observations can be condensed again with others, at no further loss.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import inline, jit
from dnsgp.solvers.condensed.edges import lopsidedness
from dnsgp.spatial.grouping import Groups
from dnsgp.spatial.sites import AMPLITUDE, LENGTH

# The axes of a cell are the first columns of a site: its position, and ℓ.
_AXES = LENGTH + 1
# A spread is ignored if it moves f less than this share of what the curvature across a cell does.
_NEGLIGIBLE = 0.01
# Near an edge of the data, a cell is halved on an axis for each of these that its lopsidedness there exceeds.
# Beyond one dimension, a third halving would cost the solve half as many iterations again.
_HALVED_FROM = {1: (0.3, 0.8, 1.4), 2: (0.6, 1.2), 3: (0.6, 1.2)}
_FINEST = 8


class Cells(NamedTuple):
    """Cubes of ``side``, cut every ``step`` in log ℓ, for a kernel whose greatest ℓ is ``longest``."""

    side: float
    step: float
    longest: float

    def locate(self, sites: np.ndarray) -> np.ndarray:
        """The cell ``(n, 4)`` of each site, as whole numbers, among the smallest cells that an edge gets."""
        index = sites[:, :_AXES] * (_FINEST / self.side)
        index[:, LENGTH] = np.log(sites[:, LENGTH]) / self.step
        return np.floor(index, out=index)


class PseudoObservations(NamedTuple):
    """Observations that stand for others, whose right-hand sides are Y and noise variances D.

    Attributes
    ----------
    cell, sites, noise, columns : ndarray of shapes (m, 4), (m, 5), (m, 1) and (m, columns)
        The cell, site, noise variance and right-hand sides of each.
    residual : ndarray of shape (columns, columns)
        The part of YᵀD⁻¹Y that the pseudo-observations leave out, and that no linear function explains.
    log_noise : ndarray of shape ()
        log |D|.
    """

    cell: np.ndarray
    sites: np.ndarray
    noise: np.ndarray
    columns: np.ndarray
    residual: np.ndarray
    log_noise: np.ndarray


@jit
def _project_out(work: np.ndarray, count: int, loading: np.ndarray) -> None:
    """Take the last row of ``work``, a unit vector, out of the others. ``loading`` is how much each had."""
    for row in range(len(loading)):
        total = 0.0
        for i in range(count):
            total += work[-1, i] * work[row, i]
        for i in range(count):
            work[row, i] -= total * work[-1, i]
        loading[row] = total


@jit
def _factorise(work: np.ndarray, count: int, floor: np.ndarray, loadings: np.ndarray) -> int:
    """Pivoted Gram-Schmidt: the mean, then each axis that spreads over ``floor``. Returns how many steps it took."""
    for rank in range(len(loadings)):
        _project_out(work, count, loadings[rank])
        pivot, best, norm = -1, 1.0, 0.0
        for axis in range(_AXES):
            total = 0.0
            for i in range(count):
                total += work[axis, i] ** 2
            if total > best * floor[axis] ** 2:
                pivot, best, norm = axis, total / floor[axis] ** 2, math.sqrt(total)
        if pivot < 0:
            return rank + 1
        for i in range(count):
            work[-1, i] = work[pivot, i] / norm
    return len(loadings)


@jit
def _corner(loadings: np.ndarray, corners: int, corner: int, sign: float, column: int) -> float:
    """A corner of the regular simplex, by Helmert's contrasts, whose moments are those of the ``loadings``."""
    value = loadings[0, column]
    for rank in range(max(corner, 1), corners):
        contrast = (-rank if rank == corner else 1) * math.sqrt(corners / (rank * (rank + 1)))
        value += sign * contrast * loadings[rank, column]
    return value


@inline
def _copy_row(points: PseudoObservations, row: int, out: PseudoObservations, place: int) -> None:
    for axis in range(_AXES):
        out.cell[place, axis], out.sites[place, axis] = points.cell[row, axis], points.sites[row, axis]
    for column in range(points.columns.shape[1]):
        out.columns[place, column] = points.columns[row, column]
    out.sites[place, AMPLITUDE], out.noise[place, 0] = points.sites[row, AMPLITUDE], points.noise[row, 0]


@jit
def _condense(
    points: PseudoObservations,
    order: np.ndarray,
    starts: np.ndarray,
    signs: np.ndarray,
    keep: int,
    least: np.ndarray,
    out: PseudoObservations,
) -> int:
    _, sites, noise, columns = points[:4]
    width, written = columns.shape[1], 0
    work = np.empty((_AXES + width + 1, np.max(starts[1:] - starts[:-1])))
    loadings, floor = np.empty((_AXES + 1, _AXES + width)), np.empty(_AXES)
    for group in range(len(starts) - 1):
        start, count = starts[group], starts[group + 1] - starts[group]
        first, weight, power = order[start], 0.0, 0.0
        if count <= keep:
            for row in order[start : start + count]:
                _copy_row(points, row, out, written)
                written += 1
            continue
        for i in range(count):
            row = order[start + i]
            inverse = 1 / math.sqrt(noise[row, 0])
            work[-1, i] = signal = sites[row, AMPLITUDE] * inverse
            weight, power = weight + signal**2, power + (signal * sites[row, AMPLITUDE]) ** 2
            for axis in range(_AXES):
                work[axis, i] = signal * (sites[row, axis] - sites[first, axis])
            for column in range(width):
                work[_AXES + column, i] = inverse * columns[row, column]
        norm, corners, sign = math.sqrt(weight), 0, signs[group]
        if power > 0:
            for i in range(count):
                work[-1, i] /= norm
            for axis in range(_AXES):
                floor[axis] = norm * least[axis] * (sites[first, LENGTH] if axis == LENGTH else 1.0)
            corners = _factorise(work, count, floor, loadings)
        for corner in range(corners):
            _copy_row(points, first, out, written)
            out.sites[written, AMPLITUDE] = amplitude = math.sqrt(power / weight)
            for axis in range(_AXES):
                out.sites[written, axis] += _corner(loadings, corners, corner, sign, axis) / norm
            for column in range(width):
                out.columns[written, column] = (
                    amplitude * _corner(loadings, corners, corner, sign, _AXES + column) / norm
                )
            out.noise[written, 0], written = amplitude**2 * corners / weight, written + 1
        for column in range(width):
            for other in range(width):
                total = 0.0
                for i in range(count):
                    total += work[_AXES + column, i] * work[_AXES + other, i]
                out.residual[column, other] += total
    return written


def _merged_cells(points: PseudoObservations, side: float, dim: int, joined: int) -> np.ndarray:
    """The cell of each point, as wide as its distance from an edge allows. A fraction in ℓ tells the shapes apart."""
    whole = Groups(np.floor(points.cell[:, :dim] / _FINEST))
    crowded, halvings = np.flatnonzero(whole.total() > dim + 1), np.zeros(whole.keys.shape)
    if len(crowded):
        weight = points.sites[:, AMPLITUDE] ** 2 / points.noise[:, 0]
        offset = lopsidedness(whole, points.sites[:, :dim].T / side, weight, crowded)
        halvings[crowded] = np.searchsorted(_HALVED_FROM[dim], offset)
    merged = points.cell.copy()
    for axis, column in enumerate(halvings.T):
        merged[:, axis] = np.floor(merged[:, axis] * (2**column / _FINEST)[whole.label])
    merged = np.floor(merged / joined)
    merged[:, LENGTH] += (halvings @ 4.0 ** -np.arange(1, dim + 1))[whole.label]
    return merged


def _join(parts: Sequence[PseudoObservations]) -> PseudoObservations:
    *by_row, residuals, log_noises = zip(*parts, strict=True)
    joined = (np.concatenate(arrays) if len(parts) > 1 else np.ascontiguousarray(arrays[0]) for arrays in by_row)
    return PseudoObservations._make([*joined, np.sum(residuals, axis=0), np.array(sum(log_noises))])


def condense(parts: Sequence[PseudoObservations], cells: Cells, dim: int, joined: int = 1) -> PseudoObservations:
    """Pseudo-observations for all the ``parts``. A cell with no more than ``dim`` + 1 points keeps them as they are.

    With ``joined``, every cell is that many times as wide, and those near an edge stay where they were.
    """
    points = _join(parts)
    if not len(points.cell):
        return points
    groups = Groups(_merged_cells(points, cells.side, dim, joined))
    room = int(np.minimum(groups.total(), _AXES + 1).sum())
    out = PseudoObservations._make([*(np.empty((room, array.shape[1])) for array in points[:4]), *points[4:]])
    least = _NEGLIGIBLE * np.array([cells.side * min(cells.side / cells.longest, 1)] * 3 + [cells.step**2])
    # Simplices that all pointed one way would all misread a curvature as the same slope.
    signs = 1 - 2 * (groups.keys[:, :dim].sum(axis=1) % 2)
    count = _condense(points, *groups.runs(), signs, dim + 1, least, out)
    return PseudoObservations._make([*(array[:count].copy() for array in out[:4]), *out[4:]])


def from_observations(
    sites: np.ndarray, noise: np.ndarray, columns: np.ndarray, cells: Cells, dim: int
) -> PseudoObservations:
    """Pseudo-observations for observations with ``noise`` variances ``(n, 1)`` and right-hand sides ``(n, columns)``."""
    nothing = np.zeros((columns.shape[1],) * 2)
    return condense(
        [PseudoObservations(cells.locate(sites), sites, noise, columns, nothing, np.log(noise).sum())], cells, dim
    )


def widen(points: PseudoObservations, cells: Cells, joined: int) -> tuple[PseudoObservations, Cells]:
    """The same points, placed in cells that join ``joined`` of the present ones on each axis of space."""
    cell = np.floor(points.cell / [joined, joined, joined, 1])
    return points._replace(cell=cell), cells._replace(side=joined * cells.side)
