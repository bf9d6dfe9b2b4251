"""Posterior variances under a sum of kernels, from a small dense problem for each group of nearby targets.

Given the observations around a target and the lasting terms at the nodes around it, the other data say little more. So

    var f(x) = var(f(x) | nearby observations, nodes) + gᵀ Σ g,

where g are the kriging weights on the nodes, and Σ is their posterior covariance, which holds all the other times. What
farther data say about the leading term is then taken off, as `LocalVariance` finds it for that term alone.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from dnsgp.errors import warn
from dnsgp.kernels.terms import Located, locate_all, prior_variance, term_matrix
from dnsgp.product.places import TermProduct
from dnsgp.solvers.sums.woodbury import Woodbury
from dnsgp.spatial.sites import POSITION
from dnsgp.spatial.tree import build_tree
from dnsgp.variance.local import LocalVariance

# The most targets in a group, and the observations beyond which it is halved.
_GROUP, _MOST_OBSERVATIONS = 48, 260
# For each target: the nearest observations under the leading term, and under each other term.
_NEAREST, _NEAREST_OTHERWISE = 28, 8
# Each of _LEVELS thinned copies keeps one in _THINNING points of the last, and gives each target _PER_LEVEL neighbours.
_THINNING, _LEVELS, _PER_LEVEL = 6, 3, 4
# The nodes of a term around one target, and around a group.
_NEAREST_NODES, _MOST_NODES, _JITTER = 16, 160, 1e-9
# Farther data also average out the offsets of the groups nearby, which this misses. Where that may be this share of a
# variance, the standard deviation can be over 6% too high (benchmarks/sweep.py).
_MOST_AVERAGED_OUT = 0.12


def _first_distinct(candidates: np.ndarray, count: int) -> np.ndarray:
    return candidates[np.sort(np.unique(candidates, return_index=True)[1])[:count]]


class SumVariance:
    """Variances ``(m,)`` at points, for observations that are ``located`` and have ``noise`` variances."""

    def __init__(
        self, products: Sequence[TermProduct], located: Sequence[Located], noise: np.ndarray, woodbury: Woodbury
    ) -> None:
        self._terms, self._located, self._noise = [own.term for own in products], located, noise
        self._labels = [own.places.label for own in products]
        self._leading, self._nodes, self._starts = woodbury.leading, woodbury.nodes, woodbury.starts
        self._covariance, shuffled = woodbury.covariance(), np.random.default_rng(0).permutation(len(noise))
        self._searches = []
        for index, own in enumerate(located):
            if index == self._leading:
                sizes = [
                    (_PER_LEVEL if level else _NEAREST, len(noise) // _THINNING**level) for level in range(_LEVELS + 1)
                ]
            else:
                needs_data = not self._terms[index].is_offsets and self._nodes[index].missed.any()
                sizes = [(_NEAREST_OTHERWISE * (1 if self._leading is not None else 5), len(noise))] * bool(needs_data)
            for count, size in sizes:
                if size >= count:
                    tree = KDTree(own.sites[shuffled[:size], POSITION], balanced_tree=False, compact_nodes=False)
                    self._searches.append((index, count, tree, shuffled[:size]))
        self._node_trees = {index: KDTree(nodes.sites[:, POSITION]) for index, nodes in self._nodes.items()}
        if self._leading is not None:
            self._alone = LocalVariance(products[self._leading].profile, located[self._leading].sites, noise)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        targets, leading = locate_all(self._terms, points), self._leading
        found = [rows[tree.query(targets[i].sites[:, POSITION], count)[1]] for i, count, tree, rows in self._searches]
        near = np.hstack([np.zeros((len(points), 0), int), *found])
        nodes = {
            index: tree.query(targets[index].sites[:, POSITION], np.arange(min(_NEAREST_NODES, tree.n)) + 1)[1]
            for index, tree in self._node_trees.items()
        }
        order, _, span, _ = build_tree(targets[leading or 0].sites[:, POSITION], leaf_size=1)
        variance, nearby_alone, of_offsets = np.empty((3, len(points)))
        first = min(2 ** (len(points) // _GROUP).bit_length() - 1, len(span) // 2)
        groups = [order[start:stop] for start, stop in span[first : 2 * first + 1] if stop > start]
        while groups:
            if len(rows := groups.pop()) > 1 and len(np.unique(near[rows])) > _MOST_OBSERVATIONS:
                groups += np.array_split(rows, 2)
                continue
            own = [located.take(rows) for located in targets], {index: ones[rows] for index, ones in nodes.items()}
            variance[rows], nearby_alone[rows], of_offsets[rows] = self._group(*own, np.unique(near[rows]))
        if leading is not None and (has_leading := targets[leading].waves[:, 0] > 0).any():
            gain = nearby_alone[has_leading] - self._alone(targets[leading].sites[has_leading])
            variance[has_leading] -= np.clip(gain, 0, None)
            if np.any(of_offsets[has_leading] * gain > _MOST_AVERAGED_OUT * (variance * nearby_alone)[has_leading]):
                warn(
                    "With groups and data this noisy, some standard deviations may be more than 6% off, most likely "
                    "too high. The diagonal of Posterior.covariance is exact.",
                    RuntimeWarning,
                )
        return np.maximum(variance, 0)

    def _at_nodes(self, near: dict[int, np.ndarray], rows: np.ndarray) -> tuple[np.ndarray, list[tuple[int, Located]]]:
        """The unknowns around the targets and the observations ``rows``: their numbers, and each term's as points."""
        numbers, parts = [np.zeros(0, int)], []
        for index, nodes in self._nodes.items():
            own = near[index].T[: 0 if self._terms[index].is_offsets else None]
            of_data = nodes.near[self._labels[index][rows], :3].T
            most = len(rows) if self._terms[index].is_offsets else _MOST_NODES
            chosen = _first_distinct(np.concatenate([own[:6].ravel(), of_data.ravel(), own.ravel()]), most)
            waves = self._located[index].waves.shape[1]
            numbers.append(self._starts[index] + (chosen[:, None] * waves + np.arange(waves)).ravel())
            parts.append(
                (index, Located(np.repeat(nodes.sites[chosen], waves, 0), np.tile(np.eye(waves), (len(chosen), 1))))
            )
        return np.concatenate(numbers), parts

    def _group(self, targets: list[Located], near: dict[int, np.ndarray], rows: np.ndarray) -> tuple[Any, Any, Any]:
        """The variances; those of the leading term alone from the same observations; and the part due to offsets."""
        numbers, parts = self._at_nodes(near, rows)
        count, size, alone = len(rows), len(rows) + len(numbers), 0.0
        # The observations come first, then the nodes, then the targets.
        matrix, at = np.zeros((size, size + len(targets[0].sites))), count
        for index, (term, data) in enumerate(zip(self._terms, self._located, strict=True)):
            nodes = dict(parts).get(index, data.take(slice(0)))
            given = Located(*map(np.vstack, zip(data.take(rows), nodes, strict=True)))
            block = term_matrix(term, given, Located(*map(np.vstack, zip(given, targets[index], strict=True))))
            places = np.r_[:count, at : at + len(nodes.sites)]
            matrix[np.ix_(places, np.r_[places, size : matrix.shape[1]])] += block
            if index in self._nodes:
                # Their covariance holds this jitter too, which the large weights beyond a clump would magnify.
                matrix[places[count:], places[count:]] += self._nodes[index].jitter
            at += len(nodes.sites)
            if index == self._leading:
                alone = prior_variance([targets[index]]) - np.sum(self._whitened(block, rows)[1] ** 2, axis=0)
        lower, whitened = self._whitened(matrix, rows)
        weights = linalg.solve_triangular(
            lower[count:, count:], whitened[count:], trans="T", lower=True, check_finite=False
        )
        doubt = np.sum(weights * (self._covariance[np.ix_(numbers, numbers)] @ weights), axis=0)
        is_offset = [self._terms[index].is_offsets for index, nodes in parts for _ in range(len(nodes.sites))]
        of_offsets = (self._covariance[numbers, numbers] * is_offset) @ weights**2
        return prior_variance(targets) - np.sum(whitened**2, axis=0) + doubt, alone, of_offsets

    def _whitened(self, matrix: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Cholesky factor L of the leading square, with the noise of ``rows``, and L⁻¹ times the other columns."""
        square = matrix[:, : len(matrix)].copy()
        extra = _JITTER * square.diagonal() + np.pad(self._noise[rows], (0, len(square) - len(rows))) + 1e-200
        square[np.diag_indices(len(square))] += extra
        lower = np.linalg.cholesky(square)
        return lower, linalg.solve_triangular(lower, matrix[:, len(matrix) :], lower=True, check_finite=False)
