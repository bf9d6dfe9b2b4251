"""One term of a sum times vectors, as Z K_s Zᵀ. Strengths add up at each place, so a static term costs one map."""

import functools
from collections.abc import Callable
from typing import cast

import numpy as np
from scipy import sparse

from dnsgp.engine.graph import constant
from dnsgp.engine.runtime import Resources
from dnsgp.engine.store import unique
from dnsgp.inputs.tiles import Tiles, local_tiles, tile_count
from dnsgp.kernels.covariance import kernel_matrix
from dnsgp.kernels.profiles import void_width
from dnsgp.kernels.terms import Located, Term
from dnsgp.product.predictor import DualPredictor
from dnsgp.product.tiled import Product, workload
from dnsgp.product.workload import row_norm
from dnsgp.spatial.grouping import Groups
from dnsgp.spatial.neighbour_count import NeighbourCount, measure_neighbour_count
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, POSITION

# Up to this many places, the matrix is simply kept.
_FEW_PLACES = 1500


class Places:
    """The distinct ``sites`` among some located points, and the sparse Z from them to the points.

    Attributes
    ----------
    label : ndarray of shape (n,)
        The place of each point.
    """

    def __init__(self, located: Located) -> None:
        groups, (count, self.waves) = Groups(located.sites), located.waves.shape
        self.sites, self.label = groups.keys.copy(), groups.label
        columns = self.label[:, None] * self.waves + np.arange(self.waves)
        entries = located.waves.ravel(), columns.ravel(), self.waves * np.arange(count + 1)
        self._matrix = sparse.csr_array(entries, shape=(count, len(self.sites) * self.waves))

    def collect(self, vectors: np.ndarray) -> np.ndarray:
        """Zᵀ times ``(n, k)``, as ``(places, waves × k)``."""
        return (self._matrix.T @ vectors).reshape(len(self.sites), -1)

    def hand_out(self, values: np.ndarray) -> np.ndarray:
        """Z times ``(places, waves × k)``, as ``(n, k)``."""
        return self._matrix @ values.reshape(self._matrix.shape[1], -1)


class TermProduct:
    """A term's covariance with some points in this process's memory."""

    def __init__(self, term: Term, located: Located, resources: Resources) -> None:
        self.term, self.profile, self.places = term, term.component.kernel.profile, Places(located)
        self._resources, self._product = resources, cast(Product | None, None)

    @functools.cached_property
    def _neighbour_count(self) -> NeighbourCount:
        sites = self.places.sites
        some = np.random.default_rng(0).permutation(len(sites))[:16_000]
        return measure_neighbour_count(sites[some, POSITION], len(sites))

    @functools.cached_property
    def _tiles(self) -> Tiles:
        sites = self.places.sites
        arrays, void = {"sites": sites, "place": np.arange(len(sites))}, void_width(self.profile, self.lengths)
        return local_tiles(
            arrays, self.term.frame, self._resources, tile_count(len(sites), self._resources, True), void
        )

    @functools.cached_property
    def _dense(self) -> np.ndarray:
        return kernel_matrix(self.profile, self.places.sites, self.places.sites)

    @property
    def lengths(self) -> tuple[float, float]:
        return float(self.places.sites[:, LENGTH].min()), float(self.places.sites[:, LENGTH].max())

    def _by_tile(self, values: np.ndarray) -> list[np.ndarray]:
        return [values[self._tiles.get("place", tile)] for tile in range(len(self._tiles))]

    def _budget(self, strengths: np.ndarray, error: float) -> float:
        """The error allowed in a row of the matrix, for that root-mean-square ``error`` in the result."""
        amplitude = self.places.sites[:, AMPLITUDE]
        size = np.sqrt(np.mean((strengths * amplitude[:, None]) ** 2, axis=0)).max() * amplitude.max()
        floor = 1e-13 * row_norm(self.profile, self.lengths[1], self._neighbour_count)
        return float(np.clip(error / max(size, 1e-300), floor, 1e-3))

    def prepare(self, weights: np.ndarray, error: float, products: int) -> bool:
        """Plan for vectors of the size of ``weights``. Says whether the product became tighter."""
        if self.term.is_offsets or len(self.places.sites) <= _FEW_PLACES:
            return False
        strengths = self.places.collect(weights)
        if self._product and self._product.budget <= 1.01 * self._budget(strengths, error):
            return False
        self._tiles.workspace.release()
        sizes = {"neighbour_count": self._neighbour_count, "products": products, "columns": strengths.shape[1]}
        work = functools.partial(workload, **sizes)  # type: ignore[arg-type]
        self._product = Product.planned(self._tiles, self.profile, work, self._budget(strengths, error))
        return True

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """The term's matrix times ``(n, k)``, after `prepare`."""
        strengths = self.places.collect(vectors)
        if self.term.is_offsets:
            return self.places.hand_out(self.places.sites[:, AMPLITUDE, None] ** 2 * strengths)
        if self._product is None:
            return self.places.hand_out(self._dense @ strengths)
        tasks = self._product([constant(own) for own in self._by_tile(strengths)], strengths.shape[1])
        for tile, values in enumerate(self._tiles.workspace.compute(tasks, "solve")):
            strengths[self._tiles.get("place", tile)] = values
        return self.places.hand_out(strengths)

    def release(self) -> None:
        """Free what products keep."""
        self._product = None
        if "_tiles" in vars(self):
            self._tiles.workspace.release()

    def field(self, weights: np.ndarray, error: float) -> Callable[[Located], np.ndarray]:
        """The function k(targets, points) @ ``weights``, to that root-mean-square ``error``."""
        strengths, name = self.places.collect(weights), unique("strengths")
        for tile, own in enumerate(self._by_tile(strengths)):
            self._tiles.put(name, tile, own)
        sizes = name, strengths.shape[1], self._budget(strengths, error)
        predictor = DualPredictor(self._tiles, self.profile, self._neighbour_count, *sizes)
        predictor.remove_with_owner()
        return functools.partial(_at_targets, predictor=predictor)


def _at_targets(targets: Located, predictor: DualPredictor) -> np.ndarray:
    if not targets.waves.any():
        return np.zeros((len(targets.sites), predictor.columns // targets.waves.shape[1]))
    places = Places(targets)
    return places.hand_out(predictor(places.sites, np.eye(predictor.columns)))
