"""Conjugate gradients on U (K + D) Uᵀ, one graph an iteration, with the vectors in the workspace.

Each iteration reads the state numbered before it and writes its own, so a task can be run twice, a
lost worker costs one iteration at most, and a killed client can go on from the last number it noted.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dnsgp.engine.graph import Node, constant, task, tree_reduce
from dnsgp.product.exact_rows import stored
from dnsgp.product.tiled import Product, total
from dnsgp.solvers.recurrence import step_length
from dnsgp.spatial.sites import AMPLITUDE
from dnsgp.vecchia.preconditioner import Preconditioner
from dnsgp.vecchia.sparse import Factor

_FANOUT = 16


class Sums(NamedTuple):
    """What reaches the client after an iteration, for right-hand sides B and the solution X so far.

    ``residual`` is the squared norm of each column of U (B − (K + D) X); ``gram`` is BᵀX; ``squares``
    is Xᵀa²X, for the amplitudes a, or before the first iteration a guess at it.
    """

    residual: np.ndarray
    gram: np.ndarray
    squares: np.ndarray


def _add_sums(parts: Sequence[Sums]) -> Sums:
    return Sums(*(np.sum(field, axis=0) for field in zip(*parts, strict=True)))


def _add_with_drift(parts: Sequence[tuple[Sums, np.ndarray]]) -> tuple[Sums, np.ndarray]:
    return _add_sums([sums for sums, _ in parts]), np.sum([drift for _, drift in parts], axis=0)


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", first, second)


def _widened(array: np.ndarray, columns: int) -> np.ndarray:
    return array if array.shape[1] == columns else np.pad(array, ((0, 0), (0, columns - array.shape[1])))


class TiledSystem:
    """(K + D) X = B, where the tiles hold B as ``rhs``, and the iterates under keys that start with ``name``."""

    def __init__(self, preconditioner: Preconditioner, rhs: str, name: str, columns: int) -> None:
        self.preconditioner, self.tiles = preconditioner, preconditioner.tiles
        self.rhs, self.name, self.columns = rhs, name, columns

    def _save(self, tile: int, number: int, factor: Factor, x: np.ndarray, t: np.ndarray, p: np.ndarray) -> Sums:
        """Only the leading columns, as many as the direction ``p`` has, go on being solved."""
        z, spill = self.preconditioner.spread(tile, factor, np.ascontiguousarray(t[:, : p.shape[1]]))
        state = np.stack([x, t, _widened(p, self.columns), _widened(z, self.columns)])
        self.tiles.workspace.put_version(f"{self.name}-state", number, tile, state)
        self.tiles.workspace.put_version(f"{self.name}-spill", number, tile, spill)
        solution = (x if number else x + z) * self.tiles.kept("sites", tile)[:, AMPLITUDE, None]
        return Sums(_dots(t, t), self.tiles.kept(self.rhs, tile).T @ x, solution.T @ solution)

    def _load(self, kind: str, number: int, tile: int) -> np.ndarray:
        return self.tiles.workspace.get_version(f"{self.name}-{kind}", number, tile)

    def _take(self, number: int, tile: int) -> np.ndarray:
        """A state that the next will replace. The one before it is no longer needed."""
        for kind in ("state", "spill") if number else ():
            self.tiles.workspace.store.delete_objects(f"{self.name}-{kind}{number - 1}.{tile}")
        return self._load("state", number, tile)

    def _with_noise(self, tile: int, vector: np.ndarray, product: np.ndarray) -> np.ndarray:
        return product + self.tiles.kept("noise", tile) * vector

    def _image(self, tile: int, vector: np.ndarray, terms: list[np.ndarray | None]) -> np.ndarray:
        return self._with_noise(tile, vector, total(terms))

    def _begin(self, tile: int, x: np.ndarray | None, own: np.ndarray, others: list[np.ndarray] | None) -> Sums:
        factor = self.preconditioner.factor(tile)
        t = own if others is None else self.preconditioner.whiten(tile, factor, own, others)
        return self._save(tile, 0, factor, np.zeros_like(t) if x is None else x, t, np.zeros_like(t))

    def _residual(self, tile: int, x: np.ndarray, product: np.ndarray) -> np.ndarray:
        return self.tiles.get(self.rhs, tile) - self._with_noise(tile, x, product)

    def start(self, guess: tuple[str, Product] | None = None, whitened: bool = False) -> Sums:
        """Write state 0: from nothing, or from a stored solution. A ``whitened`` B stands for U B itself."""
        node, count = constant(self), len(self.tiles)
        x: Sequence[Node | None] = [None] * count
        residuals = stored(self.tiles, self.rhs)
        if guess is not None:
            x = solution = stored(self.tiles, guess[0])
            products = guess[1](solution, self.columns)
            residuals = [task("update", TiledSystem._residual, node, i, x[i], products[i]) for i in range(count)]
        halos = [None if whitened else [residuals[j] for j in near] for near in self.preconditioner.neighbours]
        sums = [
            task("precondition", TiledSystem._begin, node, i, x[i], residuals[i], halos[i]).beside(i, count)
            for i in range(count)
        ]
        return self.tiles.workspace.compute([tree_reduce(sums, _add_sums, _FANOUT)], "solve")[0]

    def _direction(self, tile: int, number: int, momentum: np.ndarray) -> np.ndarray:
        _, _, p, z = self._load("state", number, tile)[..., : len(momentum)]
        spills = [self._load("spill", number, other) for other in self.preconditioner.followers[tile]]
        return self.preconditioner.collect(tile, z + momentum * p, spills)

    def _update(
        self,
        tile: int,
        number: int,
        step: np.ndarray,
        p: np.ndarray,
        own: np.ndarray,
        others: list[np.ndarray],
    ) -> Sums:
        x, t, _, _ = self._take(number, tile)
        factor = self.preconditioner.factor(tile)
        change = _widened(self.preconditioner.whiten(tile, factor, own, others), self.columns)
        step = _widened(step[None], self.columns)
        return self._save(tile, number + 1, factor, x + step * _widened(p, self.columns), t - step * change, p)

    def step(
        self, product: Product, number: int, residual: np.ndarray, momentum: np.ndarray
    ) -> tuple[np.ndarray, Sums]:
        """Go from state ``number`` to the next; return the step lengths and the new sums.

        Only the leading columns move, as many as ``residual`` and ``momentum`` have.
        """
        node, tiles = constant(self), range(len(self.tiles))
        p = [
            task("direction", TiledSystem._direction, node, i, number, momentum=momentum).beside(i, len(tiles))
            for i in tiles
        ]
        q = [
            task("update", TiledSystem._image, node, i, p[i], terms).beside(i, len(tiles))
            for i, terms in enumerate(product.terms(p, len(residual)))
        ]
        curvature = tree_reduce([task("update", _dots, p[i], q[i]) for i in tiles], fan=_FANOUT)
        step = task("update", step_length, curvature, residual=residual)
        sums = [
            task("precondition", TiledSystem._update, node, i, number, step, p[i], q[i], [q[j] for j in near]).beside(
                i, len(tiles)
            )
            for i, near in enumerate(self.preconditioner.neighbours)
        ]
        lengths, summed = self.tiles.workspace.compute([step, tree_reduce(sums, _add_sums, _FANOUT)], "solve")
        return lengths, summed

    def _mixed(self, tile: int, number: int, mixing: np.ndarray) -> np.ndarray:
        return self._load("state", number, tile)[0] @ mixing

    def _mixed_residual(self, tile: int, x: np.ndarray, product: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        return self.tiles.kept(self.rhs, tile) @ mixing - self._with_noise(tile, x, product)

    def _replace(
        self, tile: int, number: int, own: np.ndarray, others: list[np.ndarray], change: np.ndarray
    ) -> tuple[Sums, np.ndarray]:
        x, t, p, _ = self._take(number, tile)
        factor, moving = self.preconditioner.factor(tile), own.shape[1]
        true = self.preconditioner.whiten(tile, factor, own, others)
        drift = true - t @ change
        sums = self._save(tile, number + 1, factor, x, np.hstack([true, t[:, moving:]]), p[:, :moving])
        return sums, _dots(drift, drift)

    def refresh(self, product: Product, number: int, mixing: np.ndarray, change: np.ndarray) -> tuple[Sums, np.ndarray]:
        """Go to the next state by giving the leading columns the true residuals of X @ ``mixing``.

        Also returns their squared distance from the recurred residuals, times ``change``.
        """
        node, count = constant(self), len(self.tiles)

        def each(stage: str, method: Any, *columns: Sequence[Any], **fixed: Any) -> list[Node]:
            rows = enumerate(zip(*columns, strict=True))
            return [task(stage, method, node, i, *own, **fixed).beside(i, count) for i, own in rows]

        x = each("update", TiledSystem._mixed, [number] * count, mixing=mixing)
        true = each("update", TiledSystem._mixed_residual, x, product(x, mixing.shape[1]), mixing=mixing)
        halos = [[true[j] for j in near] for near in self.preconditioner.neighbours]
        parts = each("precondition", TiledSystem._replace, [number] * count, true, halos, change=change)
        return self.tiles.workspace.compute([tree_reduce(parts, _add_with_drift, _FANOUT)], "solve")[0]

    def _keep(self, tile: int, number: int, output: str) -> None:
        self.tiles.put(output, tile, self._load("state", number, tile)[0].copy())

    def keep_solution(self, number: int, output: str) -> None:
        """Store the solution of state ``number`` as the tiles' array ``output``."""
        node = constant(self)
        keep = [task("update", TiledSystem._keep, node, i, number, output=output) for i in range(len(self.tiles))]
        self.tiles.workspace.compute(keep, "solve")

    def clear(self) -> None:
        self.tiles.workspace.delete(f"{self.name}-state", f"{self.name}-spill")
