"""A preconditioner for a sum of kernels.

A Vecchia factor of the whole sum is poor, since a few neighbours cannot tell a lasting map from the weather. So U is
the factor of one term alone, and the others are Z K_s Zᵀ on a few thousand *nodes*. With W = U Z, by Woodbury,

    (U (K + D) Uᵀ)⁻¹ ≈ I − W (K_s⁻¹ + WᵀW)⁻¹ Wᵀ.

Where a term has more places than nodes, Z interpolates, and the variance that this misses joins the noise in U.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from dnsgp.compiled.jit import jit
from dnsgp.errors import AccuracyError
from dnsgp.kernels.covariance import both_tables, kernel_matrix
from dnsgp.kernels.profiles import Profile
from dnsgp.kernels.terms import Located, prior_variance
from dnsgp.product.places import TermProduct
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, POSITION
from dnsgp.spatial.tree import build_tree
from dnsgp.vecchia.conditionals import LANES, NO_EXTRA, factorise, in_lanes
from dnsgp.vecchia.sparse import build_factor

# The most unknowns of the inner matrix, whose factor takes their cube. With fewer nodes than places, iterations rise
# severalfold in benchmarks/sums.py.
MOST_UNKNOWNS = 6000
# Scattered places get a node for this many of them.
_PLACES_PER_NODE, _FEWEST_NODES = 40, 400
# The nodes that a place is interpolated from, and the neighbours in a row of U. The inner matrix costs the square of
# both, which is half the fit of the casts in benchmarks/sums.py. So many scattered places take the second of each.
_STENCIL, _NEIGHBOURS, _MANY_PLACES = (10, 4), (30, 20), 30_000
# Shares of the prior variance that keep the nodes' matrix, and noise-free data, positive definite.
_NODE_JITTER, _LEAST_NOISE = 1e-7, 1e-10
_ROWS_AT_ONCE = 8192


class Nodes(NamedTuple):
    """A term's nodes.

    Attributes
    ----------
    sites : ndarray of shape (p, d + 2)
    near, weights : ndarray of shape (places, k)
        The nodes that each place is interpolated from, nearest first.
    missed : ndarray of shape (places,)
        The variance that this leaves.
    """

    sites: np.ndarray
    near: np.ndarray
    weights: np.ndarray
    missed: np.ndarray

    @property
    def jitter(self) -> float:
        """The variance that is added at each node."""
        return _NODE_JITTER * float(np.mean(self.sites[:, AMPLITUDE] ** 2)) + 1e-200


def _choose_nodes(profile: Profile, places: np.ndarray, count: int) -> Nodes:
    if count >= len(places):
        return Nodes(places, np.arange(len(places))[:, None], np.ones((len(places), 1)), np.zeros(len(places)))
    order = build_tree(places[:, POSITION], leaf_size=2).order
    sites = places[order[((np.arange(count) + 0.5) * len(places) / count).astype(int)]]
    stencil = max(_STENCIL[len(places) > _MANY_PLACES], places.shape[1])
    near = KDTree(sites[:, POSITION]).query(places[:, POSITION], np.arange(min(stencil, count)) + 1)[1]
    members, joined = in_lanes(np.column_stack([near, count + np.arange(len(places))])), np.vstack([sites, places])
    width, noise = members.shape[1], _NODE_JITTER * joined[:, AMPLITUDE] ** 2 + 1e-200
    scratch, rows = np.empty((1, width * (width + 1) // 2, LANES)), np.empty(members.shape)
    factorise(both_tables(profile), joined, noise, members, NO_EXTRA, scratch, rows)
    rows = rows.transpose(0, 2, 1).reshape(-1, width)[: len(places)]
    return Nodes(sites, near, -rows[:, :-1] / rows[:, -1:], rows[:, -1] ** -2.0)


def _node_counts(products: Sequence[TermProduct], most: int) -> list[int]:
    """The smallest terms get all their places, and the others share what is left."""
    counts, left = [0] * len(products), sum(own.places.waves for own in products)
    for index in np.argsort([len(own.places.sites) for own in products]):
        own = products[index]
        places, points = len(own.places.sites), len(own.places.label)
        is_scattered = not own.term.is_offsets and places > points / 3
        wanted = max(_FEWEST_NODES, places // _PLACES_PER_NODE) if is_scattered else places
        counts[index] = max(min(wanted, places, most // left, most // 6 if is_scattered else most), 1)
        most, left = most - counts[index] * own.places.waves, left - own.places.waves
    return counts


def leading_term(products: Sequence[TermProduct]) -> int | None:
    """The plain term that changes most from one point to the next, if there is any."""

    def innovation(index: int) -> float:
        sites = products[index].places.sites[:: 1 + len(products[index].places.sites) // 4000]
        gaps = KDTree(sites[:, POSITION]).query(sites[:, POSITION], [2])[0][:, 0].clip(max=1e100) / sites[:, LENGTH]
        return float(np.mean(sites[:, AMPLITUDE] ** 2 * (1 - products[index].profile(gaps**2))))

    plain = [i for i, own in enumerate(products) if own.term.component.is_plain and not own.term.is_offsets]
    return max(plain, key=innovation, default=None)


@jit
def _add_squares(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, lower: np.ndarray) -> None:
    """Add WᵀW to a ``lower`` triangle, for sparse rows W whose ``columns`` ascend."""
    for row in range(len(starts) - 1):
        own, at = values[starts[row] : starts[row + 1]], columns[starts[row] : starts[row + 1]]
        for i in range(len(own)):
            out, value = lower[at[i]], own[i]
            for j in range(i + 1):
                out[at[j]] += value * own[j]


class Woodbury:
    """For points with these ``noise`` variances, ``located`` for each of the terms' ``products``.

    Attributes
    ----------
    leading : int or None
        The term that U is the factor of. Without one, U is diagonal.
    nodes : dict
        Of each other term, by its index.
    starts : dict
        Where each such term's unknowns begin. They run over its nodes, and within a node over its waves.
    log_determinant : float
        Of the matrix that the preconditioner inverts.
    """

    def __init__(
        self,
        products: Sequence[TermProduct],
        located: Sequence[Located],
        noise: np.ndarray,
        rank: np.ndarray,
        most: int,
    ) -> None:
        self.leading, count = leading_term(products), len(noise)
        others = [index for index in range(len(products)) if index != self.leading]
        counts = _node_counts([products[i] for i in others], most)
        self.nodes = {
            i: _choose_nodes(products[i].profile, products[i].places.sites, n)
            for i, n in zip(others, counts, strict=True)
        }
        self.starts, self._roots, blocks = dict[int, int](), list[np.ndarray](), [sparse.csr_array((count, 0))]
        noise = noise + _LEAST_NOISE * prior_variance(located) + 1e-200
        for index, nodes in self.nodes.items():
            label, waves = products[index].places.label, located[index].waves
            self.starts[index], noise = sum(block.shape[1] for block in blocks), noise + nodes.missed[label]
            values = nodes.weights[label][:, :, None] * waves[:, None]
            columns = nodes.near[label][:, :, None] * waves.shape[1] + np.arange(waves.shape[1])
            entries = values.ravel(), columns.ravel(), values[0].size * np.arange(count + 1)
            blocks.append(sparse.csr_array(entries, shape=(count, len(nodes.sites) * waves.shape[1])))
            matrix = kernel_matrix(products[index].profile, nodes.sites)
            matrix[np.diag_indices(len(matrix))] += nodes.jitter
            self._roots.append(linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False))
        self._spread = sparse.hstack(blocks, format="csr")
        if self.leading is None:
            self._factor = sparse.diags_array(noise**-0.5, format="csr")
        else:
            is_scattered = any(len(nodes.near) > max(_MANY_PLACES, count / 3) for nodes in self.nodes.values())
            sites, width = located[self.leading].sites, _NEIGHBOURS[is_scattered]
            own = build_factor(products[self.leading].profile, sites, noise, rank, count, width)
            entries = (
                own.values.ravel().astype(float),
                own.columns.ravel().view(np.int32),
                own.values.shape[1] * np.arange(count + 1),
            )
            self._factor = sparse.csr_array(entries, shape=(count, count))
        self._waves = [located[index].waves.shape[1] for index in self.nodes]
        order = build_tree(located[others[0] if others else 0].sites[:, POSITION]).order
        self._inner = self._factorise(order)
        diagonal = self._factor.diagonal()
        self.innovation_std = float(np.mean(diagonal**2) ** -0.5)
        priors = sum(
            waves * np.log(root.diagonal()).sum() for waves, root in zip(self._waves, self._roots, strict=True)
        )
        self.log_determinant = 2 * float(priors + np.log(self._inner.diagonal()).sum() - np.log(diagonal).sum())

    def _factorise(self, order: np.ndarray) -> np.ndarray:
        """The upper Cholesky factor of K_s⁻¹ + WᵀW. The rows' spatial ``order`` keeps their entries in cache."""
        inner = np.zeros((self._spread.shape[1],) * 2)
        for start in range(0, len(order), _ROWS_AT_ONCE):
            rows = self._factor[order[start : start + _ROWS_AT_ONCE]] @ self._spread
            rows.sort_indices()
            _add_squares(rows.indptr, rows.indices.astype(np.uint32), rows.data, inner)
        for start, waves, root in zip(self.starts.values(), self._waves, self._roots, strict=True):
            precision = np.tril(linalg.lapack.dpotri(root, lower=True)[0])
            for wave in range(waves):
                own = slice(start + wave, start + waves * len(root), waves)
                inner[own, own] += precision
        try:
            return linalg.cholesky(inner.T, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError:
            raise AccuracyError("The noise is too small beside the kernel's terms. Raise noise_std.") from None

    def whiten(self, vectors: np.ndarray) -> np.ndarray:
        return self._factor @ vectors

    def whiten_transposed(self, vectors: np.ndarray) -> np.ndarray:
        return self._factor.T @ vectors

    def __call__(self, whitened: np.ndarray) -> np.ndarray:
        if not self.nodes:
            return whitened.copy()
        pull = self._spread.T @ self.whiten_transposed(whitened)
        return whitened - self.whiten(self._spread @ linalg.cho_solve((self._inner, False), pull, check_finite=False))

    def draw(self, random: np.random.Generator, columns: int) -> np.ndarray:
        """Whitened vectors whose covariance is the inverse of the preconditioner."""
        at_nodes = [
            (root @ random.normal(size=(len(root), waves * columns))).reshape(-1, columns)
            for waves, root in zip(self._waves, self._roots, strict=True)
        ]
        signs = random.choice([-1.0, 1.0], (self._spread.shape[0], columns))
        return signs + self.whiten(self._spread @ np.vstack([signs[:0], *at_nodes]))

    def covariance(self) -> np.ndarray:
        """The posterior covariance of the terms at their nodes."""
        upper = np.triu(linalg.lapack.dpotri(self._inner)[0]) if self.nodes else self._inner
        return upper + np.triu(upper, 1).T


def most_unknowns(usable: float) -> int:
    """Within the ``usable`` bytes of a process."""
    return int(min(MOST_UNKNOWNS, math.sqrt(0.3 * usable / 24)))
