"""What the data says about the features of nested cells.

Within a cell the field is ψ(x)ᵀβ with β ~ N(0, I), so all that its points say is in Σ ψψᵀ/σ² and Σ ψy/σ². A small cell
needs few features, which makes those sums cheap. A parent's features are ψ(x)ᵀB within each child, so its sums are
Σ BᵀGB and Σ Bᵀb.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dnsgp.kernels.covariance import kernel_matrix
from dnsgp.kernels.profiles import Profile
from dnsgp.solvers.lowrank.pivots import Skeleton
from dnsgp.spatial.sites import AMPLITUDE

_ROWS_AT_ONCE = 2048
# Directions with less signal than this, over the noise, say nothing even far outside the data.
_NEGLIGIBLE = 1e-10


class FeatureSums(NamedTuple):
    """A ``skeleton``, the upper triangle of Σ ψψᵀ/σ² ``(r, r)``, and Σ ψy/σ² ``(r, columns)``."""

    skeleton: Skeleton
    gram: np.ndarray
    data: np.ndarray

    def first(self, count: int) -> "FeatureSums":
        return FeatureSums(self.skeleton.first(count), self.gram[:count, :count], self.data[:count])


def _add_squares(gram: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return linalg.blas.dsyrk(1.0, columns, 1.0, gram, overwrite_c=True) if columns.size else gram


def merge(profile: Profile, parent: Skeleton, children: Iterable[FeatureSums], width: int) -> FeatureSums:
    """The sums of ``parent``, from those of the cells inside it.

    Each child becomes a few observations, and both sums use the same features of those. Rounding then multiplies what
    the fit leaves of the data, and not the data themselves.
    """
    rank = len(parent.pivots)
    gram, data = np.zeros((rank, rank), order="F"), np.zeros((rank, width))
    for child in children:
        cross = kernel_matrix(profile, parent.pivots, child.skeleton.pivots)
        root, order, kept, _ = linalg.lapack.dpstrf(child.gram, tol=_NEGLIGIBLE)
        if not kept:
            continue
        weighted = child.skeleton.weights(np.triu(root[:kept])[:, np.argsort(order)].T).T @ cross.T
        values = linalg.solve_triangular(root[:kept, :kept], child.data[order[:kept] - 1], "T", check_finite=False)
        features = parent.whiten(weighted.T)
        gram, data = _add_squares(gram, features), data + features @ values
    return FeatureSums(parent, gram, data)


class Hierarchy(NamedTuple):
    """Lattices of cells over a ``box`` ``(2, d)``. Each has at most twice the cells of the last along every axis.

    Attributes
    ----------
    shapes : ndarray of shape (levels, d)
        From the coarsest to the finest.
    pivots : ndarray of shape (total, d + 2)
        Of every cell, level by level.
    ranks : ndarray of shape (cells,)
    """

    box: np.ndarray
    shapes: np.ndarray
    pivots: np.ndarray
    ranks: np.ndarray

    def cells(self, level: int) -> Iterator[tuple[int, ...]]:
        return np.ndindex(*self.shapes[level])

    @property
    def gathered(self) -> int:
        """The level at which blocks are added up. It takes no more memory than the coarsest, and spares a merge."""
        return min(1, len(self.shapes) - 1)

    def _index(self, level: int, cell: tuple[int, ...]) -> int:
        return int(self.shapes[:level].prod(axis=1).sum() + np.ravel_multi_index(cell, self.shapes[level]))

    def _inside(self, level: int, cell: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        split = self.shapes[level + 1] // self.shapes[level]
        return itertools.product(*(range(i * parts, (i + 1) * parts) for i, parts in zip(cell, split, strict=True)))

    def _sums(self, profile: Profile, level: int, cell: tuple[int, ...], arrays: dict[str, np.ndarray]) -> FeatureSums:
        index = self._index(level, cell)
        return FeatureSums(self.skeleton(profile, level, cell), arrays[f"gram{index}"], arrays[f"data{index}"])

    def skeleton(self, profile: Profile, level: int, cell: tuple[int, ...]) -> Skeleton:
        index = self._index(level, cell)
        start = int(self.ranks[:index].sum())
        return Skeleton.of(profile, self.pivots[start : start + self.ranks[index]])

    def _of_cell(
        self,
        profile: Profile,
        level: int,
        cell: tuple[int, ...],
        of_leaf: Callable[[tuple[int, ...]], FeatureSums | None],
    ) -> FeatureSums | None:
        """Not nested in `gather`: a function that calls itself there would keep the block's points in a cycle."""
        if level == len(self.shapes) - 1:
            return of_leaf(cell)
        inside = self._inside(level, cell)
        children = [sums for child in inside if (sums := self._of_cell(profile, level + 1, child, of_leaf)) is not None]
        if not children:
            return None
        return merge(profile, self.skeleton(profile, level, cell), children, children[0].data.shape[1])

    def gather(
        self, profile: Profile, x: np.ndarray, sites: np.ndarray, noise: np.ndarray, columns: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The sums of the `gathered` level, and the ``"unexplained"`` and the whole Σ a²/σ² of the points."""
        shape, width = self.shapes[-1], columns.shape[1]
        place = (x - self.box[0]) / np.maximum(self.box[1] - self.box[0], 1e-300)
        leaf = np.ravel_multi_index(tuple(np.clip(place * shape, 0, shape - 1).astype(int).T), shape)
        order = np.argsort(leaf, kind="stable")
        starts, unexplained = np.searchsorted(leaf[order], np.arange(shape.prod() + 1)), 0.0

        def of_points(skeleton: Skeleton, members: np.ndarray) -> FeatureSums:
            nonlocal unexplained
            rank = len(skeleton.pivots)
            gram, data = np.zeros((rank, rank), order="F"), np.zeros((rank, width))
            for start in range(0, len(members), _ROWS_AT_ONCE):
                rows = members[start : start + _ROWS_AT_ONCE]
                scaled = sites[rows]
                scaled[:, AMPLITUDE] /= noise[rows]
                features = skeleton.features(profile, scaled).T
                unexplained += np.sum(scaled[:, AMPLITUDE] ** 2 - np.einsum("ij,ij->j", features, features))
                gram, data = _add_squares(gram, features), data + features @ (columns[rows] / noise[rows, None])
            return FeatureSums(skeleton, gram, data)

        def of_leaf(cell: tuple[int, ...]) -> FeatureSums | None:
            index = np.ravel_multi_index(cell, shape)
            members = order[starts[index] : starts[index + 1]]
            return of_points(self.skeleton(profile, len(self.shapes) - 1, cell), members) if len(members) else None

        arrays = {}
        for cell in self.cells(self.gathered):
            sums, index = self._of_cell(profile, self.gathered, cell, of_leaf), self._index(self.gathered, cell)
            rank = self.ranks[index]
            arrays[f"gram{index}"] = np.zeros((rank, rank)) if sums is None else sums.gram
            arrays[f"data{index}"] = np.zeros((rank, width)) if sums is None else sums.data
        return arrays | {"unexplained": np.array([unexplained, np.sum((sites[:, AMPLITUDE] / noise) ** 2)])}

    def lift(self, profile: Profile, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The ``arrays`` of `gather`, with the sums of the coarsest cells in place of those that they hold."""
        if not self.gathered:
            return arrays
        lifted = {name: array for name, array in arrays.items() if not name.startswith(("gram", "data"))}
        for index, cell in enumerate(self.cells(0)):
            children = [self._sums(profile, 1, child, arrays) for child in self._inside(0, cell)]
            sums = merge(profile, self.skeleton(profile, 0, cell), children, children[0].data.shape[1])
            lifted |= {f"gram{index}": sums.gram, f"data{index}": sums.data}
        return lifted

    def coarsest(self, profile: Profile, arrays: dict[str, np.ndarray]) -> Iterator[FeatureSums]:
        """The sums that `lift` returned."""
        return (self._sums(profile, 0, cell, arrays) for cell in self.cells(0))
