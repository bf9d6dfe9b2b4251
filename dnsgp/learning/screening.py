"""Rows that would mislead the likelihood: copies of one measurement, a place with conflicting values, wild values.

These tests need no model. They compare each row with its nearest neighbours, on axes scaled by their extents.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dnsgp.inputs.source import Rows
from dnsgp.kernels.geometry import extent_units

_NEIGHBOURS = 8
# Distances, as shares of that to the farthest neighbour. Rows closer than the first are at one place. Within the
# second, rows with the very same value are copies, provided that equal values are otherwise rare.
_SAME_PLACE, _ROUNDED_PLACE, _RARE_TIES = 0.02, 0.35, 0.002
# Values agree if they differ by less than this share of what neighbours usually do.
_AGREEMENT = 0.01
# Repeated places measure the noise only if there are this many, or they are this share of all places.
_ENOUGH_REPEATS, _ENOUGH_SHARE = 10, 0.05
# In standard deviations: how far a wild value lies from its neighbours.
GROSS = 6.0
# This many of a wild row's neighbours may be wild too. More than that is a feature of the field.
_COMPANIONS = 2
_FEWEST_PLACES = 20


class Screened(NamedTuple):
    """Row numbers within a sample.

    Attributes
    ----------
    kept : ndarray of int
        The rows to learn from, in their order.
    suspects : ndarray of int
        Those of them that stand far out from their neighbours, and alone.
    conflicts : list of ndarray
        For each place whose values disagree grossly, its rows. Only the middle one is kept.
    """

    kept: np.ndarray
    suspects: np.ndarray
    conflicts: list[np.ndarray]


def _neighbours(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    tree = KDTree(position, balanced_tree=False, compact_nodes=False)
    return tree.query(position, np.arange(min(_NEIGHBOURS, len(position) - 1)) + 2)


def _typical(sizes: np.ndarray) -> np.ndarray:
    """The standard deviation of each column of absolute values, whatever its largest tenth is."""
    return np.quantile(sizes, 0.9, axis=0, method="lower") / 1.645


def _places(y: np.ndarray, distance: np.ndarray, near: np.ndarray) -> np.ndarray:
    """A label for each distinct position, shared by those that only rounding parts."""
    relative, tied = distance / distance[:, -1:], (y[near] == y[:, None]).all(axis=2)
    linked = relative < _SAME_PLACE
    if tied[:, near.shape[1] // 2 :].mean() < _RARE_TIES:
        linked |= tied & (relative < _ROUNDED_PLACE)
    rows, slots = np.nonzero(linked)
    links = sparse.coo_array((np.ones(len(rows)), (rows, near[rows, slots])), shape=(len(y),) * 2)
    return connected_components(links, directed=False)[1]


def _merge_repeats(
    y: np.ndarray, given: np.ndarray, place: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Which rows to keep, and the conflicts. ``step`` is how much each field differs between neighbours.

    Copies would tell the likelihood that there is no noise, and one place with many conflicting values, such as
    the pole row of a wind component, that there is nothing else. Either becomes one row.
    """
    order, counts = np.lexsort((y[:, 0], place)), np.bincount(place)
    starts = np.cumsum(counts) - counts
    span = ((np.maximum.reduceat(y[order], starts) - np.minimum.reduceat(y[order], starts)) / step).max(axis=1)
    span *= np.bincount(place, (given != given[order[starts]][place]).any(axis=1)) > 0
    differing = span > _AGREEMENT
    enough = (
        differing.sum() >= min(_ENOUGH_REPEATS, max(_ENOUGH_SHARE * len(counts), 2)) or len(counts) < _FEWEST_PLACES
    )
    usual = np.median(span[differing]) if enough and differing.any() else 0.0
    replicated = differing & (span <= GROSS * usual)
    keep = replicated[place]
    keep[order[starts + counts // 2]] = True
    conflicts = np.flatnonzero(~replicated & (span > GROSS / 2))
    return keep, [np.sort(order[starts[one] : starts[one] + counts[one]]) for one in conflicts]


def detrended(rows: Rows, geometry: str, trend: str | None) -> Rows:
    """The rows less a least-squares fit of their covariates and any linear trend, which wild values hardly move."""
    columns = np.hstack([rows.covariates, extent_units(rows.x, geometry)[:, : None if trend == "linear" else 0]])
    if not columns.size:
        return rows
    low, high = np.quantile(rows.y, [0.1, 0.9], axis=0)
    columns = (columns - columns.mean(axis=0)) / np.maximum(np.ptp(columns, axis=0), 1e-300)
    slopes, inverse = np.zeros((columns.shape[1], rows.y.shape[1])), np.linalg.pinv(columns)
    # Huber's iteration. One step would clip the true values at an extreme covariate too, such as those on peaks.
    for _ in range(8):
        left = rows.y - columns @ slopes
        slopes += inverse @ np.clip(left - np.median(left, axis=0), 5 * (low - high), 5 * (high - low))
    return rows._replace(y=rows.y - columns @ slopes, covariates=rows.covariates[:, :0])


def screen(rows: Rows, given: np.ndarray, geometry: str) -> Screened:
    """Sort out `detrended` rows, whose points are canonical and whose values were ``given``."""
    position, nothing = extent_units(rows.x, geometry), np.zeros(0, dtype=int)
    # Rounding makes the points of a pole, which differ in their last bits, one point.
    order = np.lexsort((rounded := position.round(11)).T)
    is_new = np.append(True, np.diff(rounded[order], axis=0).any(axis=1))
    distinct, which = order[is_new], np.empty(len(order), dtype=int)
    which[order] = np.cumsum(is_new) - 1
    if len(distinct) < 3:
        return Screened(np.arange(len(order)), nothing, [])
    distance, near = _neighbours(position[distinct])
    y = rows.y[distinct]
    step = np.maximum(np.median(np.abs(y[near[:, -1]] - y), axis=0), 1e-13 * np.abs(rows.y).max(axis=0) + 1e-300)
    keep, conflicts = _merge_repeats(rows.y, given, _places(given[distinct], distance, near)[which], step)
    if len(distinct) < _FEWEST_PLACES:
        return Screened(np.flatnonzero(keep), nothing, conflicts)
    residual = np.abs(rows.y - np.median(y[near], axis=1)[which])
    typical = _typical(residual)
    # Where nine residuals in ten are zero, as for showers on a dry day, there is nothing to compare with.
    size = (residual / np.where(typical > 0, typical, np.inf)).max(axis=1)
    far = np.flatnonzero(keep & (size > GROSS))
    around = np.sort(size[distinct][near[which[far]]], axis=1)[:, -1 - _COMPANIONS]
    return Screened(np.flatnonzero(keep), far[size[far] > GROSS * around], conflicts)
