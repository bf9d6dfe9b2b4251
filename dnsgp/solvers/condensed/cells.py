"""Condensing the points of each small cell to a few pseudo-observations, by `dnsgp.spatial.moments`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.solvers.condensed.edges import lopsidedness
from dnsgp.spatial.grouping import Groups, nearby_order
from dnsgp.spatial.moments import reduce_groups
from dnsgp.spatial.sites import AMPLITUDE, LENGTH

# A spread is ignored if it moves f less than this share of what the curvature across a cell does.
_NEGLIGIBLE = 0.01
# Near an edge of the data, a cell is halved on an axis for each of these that its lopsidedness there exceeds.
# Beyond one dimension, a third halving would cost the solve half as many iterations again.
_HALVED_FROM = (0.3, 0.8, 1.4), (0.6, 1.2)
_FINEST = 8
# Rows are first gathered by cubes of this many cells a side. In random order, cache misses double the time of a pass
# in benchmarks/streaming.py.
_GATHERED = 16


class Cells(NamedTuple):
    """Cubes of ``side``, cut every ``step`` in log ℓ, for a kernel whose greatest ℓ is ``longest``."""

    side: float
    step: float
    longest: float

    def locate(self, sites: np.ndarray) -> np.ndarray:
        """The cell ``(n, d + 1)`` of each site, as whole numbers, among the smallest cells that an edge gets."""
        index = sites[:, :AMPLITUDE] * (_FINEST / self.side)
        index[:, -1] = np.log(sites[:, LENGTH]) / self.step
        return np.floor(index, out=index)


class PseudoObservations(NamedTuple):
    """Observations that stand for others, whose right-hand sides are Y and noise variances D.

    Attributes
    ----------
    cell, sites, noise, columns : ndarray of shapes (m, d + 1), (m, d + 2), (m, 1) and (m, columns)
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
def _coarsened(cell: np.ndarray, label: np.ndarray, scale: np.ndarray, shape: np.ndarray, joined: int) -> np.ndarray:
    merged, dim = np.empty_like(cell), scale.shape[1]
    for i in range(len(cell)):
        for axis in range(dim):
            merged[i, axis] = np.floor(np.floor(cell[i, axis] * scale[label[i], axis]) / joined)
        merged[i, dim] = np.floor(cell[i, dim] / joined) + shape[label[i]]
    return merged


def _merged_cells(points: PseudoObservations, side: float, dim: int, joined: int) -> np.ndarray:
    """The cell of each point, as wide as its distance from an edge allows. A fraction in ℓ tells the shapes apart."""
    whole = Groups(np.floor(points.cell[:, :dim] / _FINEST))
    crowded, halvings = np.flatnonzero(whole.total() > dim + 1), np.zeros(whole.keys.shape)
    if len(crowded):
        weight = points.sites[:, AMPLITUDE] ** 2 / points.noise[:, 0]
        offset = lopsidedness(whole, points.sites[:, :dim].T / side, weight, crowded)
        halvings[crowded] = np.searchsorted(_HALVED_FROM[dim > 1], offset)
    shape = halvings @ 4.0 ** -np.arange(1, dim + 1)
    return _coarsened(points.cell, whole.label, np.exp2(halvings) / _FINEST, shape, joined)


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
    order, starts = groups.runs()
    least = np.full((len(groups.keys), dim + 1), _NEGLIGIBLE * cells.side * min(cells.side / cells.longest, 1))
    least[:, -1] = _NEGLIGIBLE * cells.step**2 * points.sites[order[starts[:-1]], LENGTH]
    signs = 1 - 2 * (groups.keys[:, :dim].sum(axis=1) % 2)
    few = reduce_groups((points.sites, points.noise[:, 0], points.columns), order, starts, signs, least)
    arrays = few.sites.copy(), few.noise[:, None].copy(), few.columns.copy()
    return PseudoObservations(points.cell[few.origin], *arrays, points.residual + few.residual, points.log_noise)


def from_observations(
    sites: np.ndarray, noise: np.ndarray, columns: np.ndarray, cells: Cells, dim: int
) -> PseudoObservations:
    """Condense observations with ``noise`` variances ``(n, 1)`` and right-hand sides ``(n, columns)``."""
    nothing, order = np.zeros((columns.shape[1],) * 2), nearby_order(sites[:, :dim], _GATHERED * cells.side)
    sites, noise, columns = (array.take(order, axis=0) for array in (sites, noise, columns))
    return condense(
        [PseudoObservations(cells.locate(sites), sites, noise, columns, nothing, np.log(noise).sum())], cells, dim
    )


def widen(points: PseudoObservations, cells: Cells, joined: int) -> tuple[PseudoObservations, Cells]:
    """The same points, placed in cells that join ``joined`` of the present ones on each axis of space."""
    cell = np.floor(points.cell / np.append(np.full(points.cell.shape[1] - 1, joined), 1))
    return points._replace(cell=cell), cells._replace(side=joined * cells.side)
