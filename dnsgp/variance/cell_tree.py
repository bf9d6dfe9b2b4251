"""A tree of cells, each with a few pseudo-observations that carry nearly the information of all its points.

A posterior variance depends on the data only through sums Σ (a/η)² g(x)², for functions g of amplitude 1. Where g is
nearly linear across a cell, the pseudo-observations of `dnsgp.spatial.moments` give the same sum.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dnsgp.spatial.grouping import joined_ranges
from dnsgp.spatial.moments import reduce_groups
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, POSITION, make_sites
from dnsgp.spatial.tree import build_tree

# The relative noise variance that stands for none, so that precisions stay finite.
NOISELESS = 1e-40
# A cell ignores a spread under these shares of its size, and of its length scale.
_THIN, _EVEN_LENGTH = 1e-3, 0.05
# A cell stands for its points if its centre is this many of its sizes from every target.
_DISTANT = 2.2


class CellTree(NamedTuple):
    """The nodes of a `Tree`. The pseudo-observations of a leaf are its own observations.

    Attributes
    ----------
    sites, noise : ndarray of shapes (m, d + 2) and (m,)
        The pseudo-observations of all the nodes, with amplitude 1, and their noise variances.
    starts : ndarray of shape (nodes + 1,)
        Where each node's begin.
    size : ndarray of shape (nodes,)
        The diagonal of each node, counting a change of length scale as a distance up to its own size.
    span, box : ndarray
        As in `Tree`.
    rows : ndarray of shape (n,)
        The observation at each position that ``span`` counts.
    """

    sites: np.ndarray
    noise: np.ndarray
    starts: np.ndarray
    size: np.ndarray
    span: np.ndarray
    box: np.ndarray
    rows: np.ndarray

    def pseudo_observations(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites and the noise variances that stand for some nodes."""
        rows = joined_ranges(self.starts[nodes], self.starts[nodes + 1])
        return self.sites[rows], self.noise[rows]

    def crown(self, least: int) -> "CellTree":
        """The levels whose nodes have at ``least`` so many observations. It takes little memory."""
        nodes = min(2 ** max(len(self.rows) // least, 1).bit_length() - 1, len(self.size))
        kept = [self.sites[: self.starts[nodes]], self.noise[: self.starts[nodes]], self.starts[: nodes + 1]]
        kept += [self.size[:nodes], self.span[:nodes], self.box[:nodes]]
        return CellTree._make([*(array.copy() for array in kept), self.rows.astype(np.int32)])

    def seen_from(self, targets: KDTree) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that are distant from all ``targets``, and the rows of the observations that those leave."""
        nodes, distant = np.zeros(1, dtype=int), []
        while True:
            is_close = targets.query(self.box[nodes].mean(axis=1), eps=0.1)[0] < _DISTANT * self.size[nodes]
            distant.append(nodes[~is_close])
            close = nodes[is_close]
            if not len(close) or close[0] >= len(self.size) // 2:
                return np.concatenate(distant), self.rows[joined_ranges(*self.span[close].T)]
            nodes = (2 * close[:, None] + [1, 2]).ravel()


def build_cells(sites: np.ndarray, noise_variance: np.ndarray | float) -> CellTree | None:
    """The cells of the observations at ``sites``, or None if they tell nothing, as at zero amplitude."""
    with np.errstate(all="ignore"):
        precision = np.minimum(sites[:, AMPLITUDE] ** 2 / np.abs(noise_variance), 1 / NOISELESS)
    useful, dim = np.flatnonzero(precision > NOISELESS), sites.shape[1] - 2
    if not len(useful):
        return None
    order, position, span, box = build_tree(sites[useful, POSITION], leaf_size=max(dim + 1, 4))
    sites, noise = make_sites(position, sites[useful[order], LENGTH], 1.0), 1 / precision[useful[order]]
    starts = np.append(span[len(span) // 2 :, 0], len(sites))
    shortest, longest = (bound.reduceat(sites[:, LENGTH], starts[:-1]) for bound in (np.minimum, np.maximum))
    size, levels = np.linalg.norm(box[:, 1] - box[:, 0], axis=1), list[tuple[np.ndarray, ...]]()
    # From the leaves upwards, each node reduces what its two children have.
    for count in 2 ** np.arange(len(span).bit_length())[::-1]:
        own = size[count - 1 : 2 * count - 1]
        if levels:
            shortest, longest = shortest.reshape(-1, 2).min(axis=1), longest.reshape(-1, 2).max(axis=1)
            least = np.column_stack([*[_THIN * own + 1e-150] * dim, _EVEN_LENGTH * shortest])
            signs = 1 - 2 * (np.bitwise_count(np.arange(count)).astype(int) % 2)
            few = reduce_groups((sites, noise, sites[:, :0]), np.arange(len(sites)), starts[::2].copy(), signs, least)
            sites, noise, starts = few.sites, few.noise, few.starts
            sites[:, LENGTH] = sites[:, LENGTH].clip(*(np.repeat(end, np.diff(starts)) for end in (shortest, longest)))
        own[:] = np.hypot(own, np.minimum(longest - shortest, own))
        levels.append((sites, noise, np.diff(starts)))
    sites, noise, counts = (np.concatenate(arrays[::-1]) for arrays in zip(*levels, strict=True))
    return CellTree(sites, noise, np.append(0, np.cumsum(counts)), size, span, box, useful[order])


def summarise(sites: np.ndarray, noise_variance: np.ndarray | float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About ``count`` observations, from cells of like size, that stand for these in a posterior variance.

    Parameters
    ----------
    sites : ndarray of shape (n, d + 2)
    noise_variance : float or ndarray of shape (n,)
    count : int
        No more than this (or d + 2) come back. That many or fewer are returned as they are.

    Returns
    -------
    sites : ndarray of shape (cells, d + 2)
        Pseudo-observations have amplitude 1. They may be joined with raw sites, and summarised again.
    noise_variance : ndarray of shape (cells,)
    """
    if len(sites) <= count:
        return sites, np.full(len(sites), noise_variance, dtype=float)
    cells = build_cells(sites, noise_variance)
    if cells is None:
        return sites[:0], np.zeros(0)
    parents = len(cells.size) // 2
    # No node is larger than its parent, so opening the largest first always leaves a partition.
    largest = np.argsort(-cells.size[:parents], kind="stable")[: max(count // max(sites.shape[1], 4) - 1, 0)]
    opened = np.zeros(len(cells.size), dtype=bool)
    opened[largest] = cells.size[largest] > 0
    reached = np.append(True, np.repeat(opened[:parents], 2))
    return cells.pseudo_observations(np.flatnonzero(reached & ~opened))
