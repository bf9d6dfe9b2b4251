"""A sum of stationary terms, learned from the exact likelihood of blocks of a few hundred points.

A point's nearest neighbours cannot tell a lasting map from the weather. A block holds the surroundings of one place at
several times, and some blocks are thinned, so that together they see every distance that a prediction crosses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from dnsgp.compiled.jit import jit
from dnsgp.learning.estimate import NOISE_FLOOR
from dnsgp.learning.gradient import matern_table, multiply_with_slope
from dnsgp.learning.likelihood import Prediction
from dnsgp.learning.objective import LONGEST, descend
from dnsgp.learning.problem import LearningProblem

_BLOCK_POINTS, _WHOLE_POINTS = 360, 1300
# How many times a block's surroundings are taken at, in turn.
_ANCHORS = (3, 8, 24)
# Stands for the flat prior on a block's mean, in units of the data's variance.
_MEAN_VARIANCE = 4.0
# Weak priors on the logarithms, about their starting values.
_PRIOR_STD = 2.5
_PROBES_AT_ONCE = 200


class Ingredient(NamedTuple):
    """A term with its free parameters.

    Attributes
    ----------
    position, waves : ndarray of shapes (n, e) and (n, j)
    axis : ndarray of int, shape (e,)
        Which of its lengths divides each coordinate; empty if they are fixed.
    mixing : ndarray of shape (e, e)
        Applied after that.
    logs : ndarray
        Of its amplitude, and then its lengths.
    length : ndarray of shape (n,) or None
        A given field of length scales.
    """

    name: str
    nu: float
    position: np.ndarray
    waves: np.ndarray
    axis: np.ndarray
    mixing: np.ndarray
    logs: np.ndarray
    length: np.ndarray | None = None
    has_free_amplitude: bool = True

    def scaled(self, rows: np.ndarray) -> np.ndarray:
        return self.position[rows] * np.exp(-self.logs[1:][self.axis]) if len(self.axis) else self.position[rows]

    def covariance(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Among ``rows`` ``(..., w)``: the matrices, their derivatives in log r², and r²."""
        place, waves = self.scaled(rows) @ self.mixing.T, self.waves[rows] * np.exp(self.logs[0])
        r2, value = (
            _squared_gaps(place.reshape(-1, *place.shape[-2:])).reshape(*rows.shape, -1),
            waves @ waves.swapaxes(-1, -2),
        )
        if self.length is not None:
            length = self.length[rows][..., None]
            s2 = (length**2 + length.swapaxes(-1, -2) ** 2) / 2
            r2, value = r2 / s2, value * (length * length.swapaxes(-1, -2) / s2) ** (place.shape[-1] / 2)
        multiply_with_slope(
            matern_table(self.nu), r2.ravel(), value.reshape(-1), (slope := np.empty(r2.shape)).reshape(-1)
        )
        return value, slope, r2


@jit
def _squared_gaps(place: np.ndarray) -> np.ndarray:
    out = np.zeros((len(place), place.shape[1], place.shape[1]))
    for batch in range(len(place)):
        for column in np.ascontiguousarray(place[batch].T):
            for i in range(len(column)):
                for j in range(len(column)):
                    out[batch, i, j] += (column[i] - column[j]) ** 2
    return out


@dataclass(frozen=True)
class Recipe:
    """``ingredients`` and a noise, whose variance is ``exp(2 log_noise)`` plus the ``floor`` of each row."""

    ingredients: Sequence[Ingredient]
    log_noise: float
    floor: np.ndarray
    loss: float = np.inf

    def flat(self) -> np.ndarray:
        return np.concatenate([[max(self.log_noise, -30.0)], *(own.logs for own in self.ingredients)])

    def at(self, vector: np.ndarray) -> "Recipe":
        parts = np.split(vector[1:], np.cumsum([len(own.logs) for own in self.ingredients])[:-1])
        ingredients = [own._replace(logs=logs) for own, logs in zip(self.ingredients, parts, strict=True)]
        return replace(self, ingredients=ingredients, log_noise=vector[0] if np.isfinite(self.log_noise) else -np.inf)

    def noise(self, rows: np.ndarray) -> np.ndarray:
        return (
            self.floor[rows]
            + np.exp(2 * self.log_noise)
            + NOISE_FLOOR**2 * sum(np.exp(2 * own.logs[0]) for own in self.ingredients) / 4
        )

    def block_loss(self, rows: np.ndarray, values: np.ndarray, mean_variance: float) -> tuple[float, np.ndarray]:
        """The negative log likelihood of one block, and its gradient laid out as `flat`."""
        parts, fields = [own.covariance(rows) for own in self.ingredients], values.shape[1]
        matrix = sum(part[0] for part in parts) + np.diag(self.noise(rows)) + mean_variance
        upper, failed = linalg.lapack.dpotrf(matrix.T, overwrite_a=True)
        if failed:
            return 1e10, np.zeros(len(self.flat()))
        weights = linalg.cho_solve((upper, False), values[rows], check_finite=False)
        loss = fields * np.log(upper.diagonal()).sum() + np.sum(weights * values[rows]) / 2
        half = linalg.lapack.dpotri(upper, overwrite_c=True)[0]
        pull = fields * (half + half.T - np.diag(half.diagonal())) - weights @ weights.T
        gradient = [np.trace(pull) * np.exp(2 * self.log_noise)]
        for own, (value, slope, r2) in zip(self.ingredients, parts, strict=True):
            gradient.append(np.vdot(pull, value))
            if len(own.axis):
                by_r2, scaled = pull * slope / (r2 + 1e-200), own.scaled(rows) - own.scaled(rows[:1])
                place = scaled @ own.mixing.T
                by_place = 2 * (by_r2.sum(axis=1)[:, None] * place - by_r2 @ place)
                gradient.extend(np.bincount(own.axis, -np.sum(by_place @ own.mixing * scaled, axis=0)))
        return float(loss), np.array(gradient)

    def optimise(self, problem: LearningProblem, blocks: Sequence[np.ndarray], evaluations: int) -> "Recipe":
        origin, points = self.flat(), sum(map(len, blocks)) * problem.values.shape[1]
        is_length = np.concatenate([[False], *(np.arange(len(own.logs)) > 0 for own in self.ingredients)])
        free = np.concatenate(
            [
                [np.isfinite(self.log_noise)],
                *((np.arange(len(o.logs)) > 0) | o.has_free_amplitude for o in self.ingredients),
            ]
        )
        step, mean_variance = free * 4 / np.sqrt(points), _MEAN_VARIANCE * bool(problem.basis.size)
        low = np.where(is_length, np.log(min(problem.spacing, 1.0) / 30), np.log(1e-4))
        high = np.where(is_length, np.log(3 * LONGEST), np.log(100.0))
        origin = np.where(free, origin.clip(low, high), origin)

        def function(point: np.ndarray) -> tuple[float, np.ndarray]:
            own, away = self.at(origin + step * point), step * point / _PRIOR_STD
            losses, gradients = zip(
                *(own.block_loss(rows, problem.values, mean_variance) for rows in blocks), strict=True
            )
            return sum(losses) + away @ away / 2, (np.sum(gradients, axis=0) + away / _PRIOR_STD) * step

        limits = ((limit - origin) / np.where(free, step, np.inf) for limit in (low, high))
        point, _ = descend(function, next(limits), next(limits), evaluations, 0.2)
        best = self.at(origin + step * point)
        return replace(best, loss=sum(best.block_loss(rows, problem.values, mean_variance)[0] for rows in blocks))

    def predict(self, members: np.ndarray, values: np.ndarray) -> Prediction:
        """The last of each row of ``members`` from the others; −1 pads."""
        errors, std = [], []
        for rows in np.array_split(members, -(-len(members) // _PROBES_AT_ONCE)):
            present, diagonal = rows >= 0, np.arange(rows.shape[1])
            matrices = sum(own.covariance(rows)[0] for own in self.ingredients) * (
                present[:, None] & present[:, :, None]
            )
            matrices[:, diagonal, diagonal] += self.noise(rows)
            last = np.linalg.solve(matrices, 1.0 * (diagonal == diagonal[-1])[None, :, None])[..., 0]
            std.append(last[:, -1] ** -0.5)
            errors.append(np.einsum("pw,pwk->pk", last, values[rows]) * std[-1][:, None])
        return Prediction(np.concatenate(errors), np.concatenate(std))


def choose_blocks(problem: LearningProblem, whitening: np.ndarray, count: int, has_time: bool) -> list[np.ndarray]:
    """The rows of about ``count`` blocks. Small slices are taken whole."""
    random, blocks = np.random.default_rng([problem.seed, 2]), []
    for rows in problem.slice_rows:
        if len(rows) <= _WHOLE_POINTS / len(problem.slice_rows) ** 0.5:
            blocks.append(rows)
            continue
        rows, each = random.permutation(rows), min(-(-count // len(problem.slice_rows)), 3 * len(rows) // _BLOCK_POINTS)
        sizes = np.geomspace(len(rows), max(min(len(rows), 3 * _BLOCK_POINTS), len(rows) / 100), 3).astype(int)
        trees = [
            KDTree(problem.untied[rows[:size]] @ whitening.T, balanced_tree=False, compact_nodes=False)
            for size in sizes
        ]
        for index in range(each):
            anchors = _ANCHORS[index % len(_ANCHORS)] if has_time else 1
            centres = np.tile(problem.untied[rows[index]], (anchors, 1))
            centres[1:, -1] = problem.untied[random.choice(rows, anchors - 1), -1]
            near = trees[(0, 0, 1, 0, 2)[index % 5]].query(
                centres @ whitening.T, min(_BLOCK_POINTS // anchors, len(rows))
            )[1]
            blocks.append(rows[np.unique(near)])
    return blocks
