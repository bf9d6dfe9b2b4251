"""Anisotropy that turns from place to place, and the warp that makes it constant.

1. Each term of the likelihood takes its distances after the local map A = [[c + s₁, s₂], [s₂, c − s₁]], with
   c = √(1 + s₁² + s₂²), so that det A = 1. The shears s₁ and s₂ are penalised splines.
2. A map g with Dg A⁻¹ a rotation times a number turns every local ellipse into a circle. In the plane one exists (the
   Beltrami equation), and least squares on a grid finds it: a conformal energy, with a weak pull towards the identity.
"""

import logging

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from dnsgp.kernels.warp import SplineWarp
from dnsgp.learning.estimate import Parameters
from dnsgp.learning.likelihood import Terms
from dnsgp.learning.objective import Objective, descend
from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.scores import SIGNIFICANT, advantage
from dnsgp.learning.splines import Splines

logger = logging.getLogger(__name__)

TERMS = 12_000
_TERMS_PER_CELL, _LAYER_STD = 40, 0.15
# The least gain in held-out log likelihood per term for which a warp is tried.
_WORTHWHILE = 0.02
_NODES, _PULLS = 66, (1e-3, 5e-3, 3e-2, 0.2)


def _local_maps(shears: np.ndarray) -> np.ndarray:
    """A ``(n, 2, 2)`` from ``shears`` ``(n, 2)``."""
    (first, second), middle = shears.T, np.sqrt(1 + np.sum(shears**2, axis=1))
    return np.moveaxis(np.array([[middle + first, second], [second, middle - first]]), 2, 0)


class _LocalTerms:
    """Terms that each have their own copy of their members, so that each can have its own metric."""

    def __init__(
        self, problem: LearningProblem, members: np.ndarray, model: Parameters, splines: Splines, level: int
    ) -> None:
        present = members >= 0
        rows, self._term = members[present], np.nonzero(present)[0]
        copies = np.where(present, np.cumsum(present).reshape(members.shape) - 1, -1)
        self._terms = Terms(copies, problem.values[rows], np.zeros((len(rows), 0)))
        shared = problem.terms(members)
        sites, noise, _ = Objective(problem, shared).sites(model)
        own = np.searchsorted(shared.rows, rows)
        self._sites, self._noise, self._nu = sites[own], noise[own], model.nu
        self._offsets = self._sites[:, :2] - sites[shared.predicted][self._term, :2]
        self._splines, self._level, self._design = splines, level, splines.design(members[:, -1], level)

    def _move(self, coefficients: np.ndarray) -> np.ndarray:
        shears = self._design @ coefficients
        self._sites[:, :2] = np.einsum("nij,nj->ni", _local_maps(shears)[self._term], self._offsets)
        return shears

    def losses(self, coefficients: np.ndarray) -> np.ndarray:
        self._move(coefficients)
        return self._terms.predict(self._nu, self._sites, self._noise).losses

    def fit(self) -> np.ndarray:
        """The spline coefficients ``(size, 2)`` of the shears."""
        splines, level, (x, y) = self._splines, self._level, self._offsets.T
        seen = splines.split(self._design.sum(axis=0), level)
        steps = np.concatenate([(part.ravel() + _LAYER_STD**-2) ** -0.5 for part in seen])
        ends = np.cumsum([part.size for part in seen])[:-1]

        def combined(point: np.ndarray) -> np.ndarray:
            layers = [
                [a.reshape(b.shape) for a, b in zip(np.split(own, ends), seen, strict=True)]
                for own in point.reshape(2, -1) * steps
            ]
            return np.column_stack([splines.combine(own).ravel() for own in layers])

        def function(point: np.ndarray) -> tuple[float, np.ndarray]:
            shears = self._move(combined(point))
            loss, gradient = self._terms.loss(self._nu, self._sites, self._noise)
            u, v = gradient[:, :2].T
            trace, first, second = (np.bincount(self._term, w) for w in (u * x + v * y, u * x - v * y, u * y + v * x))
            by_shear = np.array([first, second]) + trace * shears.T / np.sqrt(1 + np.sum(shears**2, axis=1))
            by_layer = [
                np.concatenate([part.ravel() for part in splines.split(own @ self._design, level)]) for own in by_shear
            ]
            scores = point.reshape(2, -1) * steps / _LAYER_STD
            return loss + np.sum(scores**2) / 2, ((by_layer + scores / _LAYER_STD) * steps).ravel()

        unbounded = np.full(2 * len(steps), np.inf)
        return combined(descend(function, -unbounded, unbounded, 12, 1.0)[0])


def _conformal_displacement(maps: np.ndarray, weight: np.ndarray, edges: np.ndarray, pull: float) -> np.ndarray:
    """g − identity at the nodes ``(2, N, N)``, in whitened coordinates. A cell's ``edges`` are the columns."""
    step, start, end = (
        sparse.eye_array(_NODES - 1, _NODES, k=1) - sparse.eye_array(_NODES - 1, _NODES),
        *(sparse.eye_array(_NODES - 1, _NODES, k=k) for k in (0, 1)),
    )
    inverse, blocks, goals = np.linalg.inv(maps), [], []
    # Differences from two opposite corners of each cell leave no chequerboard unseen.
    for corner in (start, end):
        along = sparse.kron(step, corner), sparse.kron(corner, step)
        slopes = [sum(row * part for row, part in zip(column, along, strict=True)) for column in np.linalg.inv(edges).T]
        a, b = (sum(sparse.diags_array(weight * inverse[:, k, j]) @ slopes[k] for k in (0, 1)) for j in (0, 1))
        blocks += [[a, -b], [b, a], *([pull**0.5 * s, None] for s in slopes), *([None, pull**0.5 * s] for s in slopes)]
        goals += [
            weight * (inverse[:, 1, 1] - inverse[:, 0, 0]),
            -2 * weight * inverse[:, 0, 1],
            np.zeros(4 * len(weight)),
        ]
    system = sparse.block_array(blocks, format="csr")
    normal = system.T @ system
    normal += 1e-10 * normal.diagonal().mean() * sparse.eye_array(normal.shape[0])
    return spsolve(normal.tocsc(), system.T @ np.concatenate(goals), permc_spec="MMD_AT_PLUS_A").reshape(
        2, _NODES, _NODES
    )


def _straighten(
    problem: LearningProblem, model: Parameters, splines: Splines, coefficients: np.ndarray
) -> SplineWarp | None:
    """The warp for the fitted shears, or None if even a stiff one folds."""
    box = np.array([problem.x[:, :2].min(axis=0), problem.x[:, :2].max(axis=0)])
    side, middles = (box[1] - box[0]) / (_NODES - 2), np.indices((_NODES - 1,) * 2).reshape(2, -1).T
    points = np.column_stack([box[0] + middles * side, np.tile(problem.x[0, 2:], (len(middles), 1))])
    shears = np.column_stack([np.log(splines.field(np.exp(own))(points)) for own in coefficients])
    # Where there is no data, the map is free to be whatever suits the rest.
    counts, _ = np.histogramdd((problem.x[:, :2] - box[0]) / side, _NODES - 1, [(-0.5, _NODES - 1.5)] * 2)
    weight = np.where(ndimage.maximum_filter(counts, 7) > 0, 1.0, 0.1).ravel()
    whitening = (model.whitening(problem) / problem.axis_units)[:2, :2]
    some = problem.x[problem.priority[:2000]]
    for pull in _PULLS:
        moved = _conformal_displacement(_local_maps(shears), weight, whitening * side, pull)
        warp = SplineWarp(np.tensordot(np.linalg.inv(whitening), moved, 1), box)
        # Undo the average stretch, which belongs to the anisotropy, and restore the data's area.
        slopes = [
            (warp(some + step) - warp(some - step))[:, :2] / (2 * step.sum())
            for step in np.eye(2, some.shape[1]) * side[:, None] / 100
        ]
        jacobians = np.stack(slopes, axis=2)
        undo = np.linalg.inv(jacobians.mean(axis=0))
        undo /= np.sqrt(abs(np.linalg.det(undo @ jacobians).mean()))
        nodes = (np.indices((_NODES,) * 2) - 0.5 - (_NODES - 2) / 2) * side[:, None, None]
        image = np.tensordot(undo, nodes + warp.displacement, 1)
        warp = SplineWarp(image - image.mean(axis=(1, 2), keepdims=True) - nodes, box)
        if not warp.folds():
            return warp
    return None


def learn_warp(problem: LearningProblem, members: np.ndarray, model: Parameters) -> SplineWarp | None:
    """A warp of the first two coordinates, if a turning anisotropy predicts held-out terms clearly better."""
    lengths = np.linalg.norm(model.root_in_units(problem), axis=1)
    splines = Splines(problem.x, problem.geometry, np.eye(2, problem.dim), lengths[:2])
    levels = [j for j in (2, 3, 4, 5) if splines.occupied(members[:, -1], j) * _TERMS_PER_CELL <= len(members)]
    if not levels or not np.ptp(problem.x[:, :2], axis=0).all():
        return None
    halves = [
        _LocalTerms(problem, members[problem.rank[members[:, -1]] % 2 == i], model, splines, levels[-1]) for i in (0, 1)
    ]
    first = halves[0].fit()
    turned, plain = halves[1].losses(first), halves[1].losses(0 * first)
    logger.debug("a turning anisotropy gains %.4f", np.mean(plain - turned))
    if advantage(turned + _WORTHWHILE, plain) < SIGNIFICANT:
        return None
    return _straighten(
        problem,
        model,
        splines,
        _LocalTerms(problem, members, model, splines, levels[-1]).fit().T.reshape(2, *splines.shape(levels[-1])),
    )
