"""A sum of stationary terms, learned from the exact likelihood of blocks of a few hundred points.

A point's nearest neighbours cannot tell a lasting map from the weather. A block holds the surroundings of one place at
several times, and some blocks are thinned, so that together they see every distance that a prediction crosses.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from dnsgp.compiled.jit import jit
from dnsgp.compiled.table import Table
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


def _shear_entries(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of the first ``count`` entries below the diagonal."""
    rows, columns = np.tril_indices(dim, -1)
    return rows[:count], columns[:count]


@functools.lru_cache(maxsize=8)
def _sheared(dim: int, *shears: float) -> tuple[np.ndarray, np.ndarray]:
    """The unit lower triangle of ``shears``, and the inverse of its normalised rows. Every block asks for them."""
    matrix = np.eye(dim)
    matrix[_shear_entries(dim, len(shears))] = shears
    return matrix, np.linalg.inv(matrix) * np.linalg.norm(matrix, axis=1)


class Ingredient(NamedTuple):
    """A term with its free parameters.

    Attributes
    ----------
    position, waves : ndarray of shapes (n, e) and (n, j)
    axis : ndarray of int, shape (e,)
        Which of its lengths divides each coordinate; empty if they are fixed.
    shears : ndarray
        As in `Parameters`; empty if the axes are not correlated.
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
    shears: np.ndarray
    logs: np.ndarray
    length: np.ndarray | None = None
    has_free_amplitude: bool = True

    def scaled(self, rows: np.ndarray) -> np.ndarray:
        return self.position[rows] * np.exp(-self.logs[1:][self.axis]) if len(self.axis) else self.position[rows]

    @property
    def mixing(self) -> np.ndarray:
        """Makes the term isotropic in its `scaled` coordinates."""
        return _sheared(self.position.shape[1], *self.shears.tolist())[1]

    def by_shears(self, by_mixing: np.ndarray) -> np.ndarray:
        """The gradient in the shears, from that in the `mixing`."""
        sheared, mixing = _sheared(self.position.shape[1], *self.shears.tolist())
        squares = np.sum(sheared**2, axis=1)
        by_norms = np.sum(by_mixing * mixing, axis=0) / squares
        gradient = by_norms[:, None] * sheared - (mixing / np.sqrt(squares)).T @ by_mixing @ mixing.T
        return gradient[_shear_entries(len(sheared), len(self.shears))]

    def add_to(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Add its covariance among ``rows`` to the lower triangle. Returns that, and its slope in r², both packed."""
        place, waves = self.mixing @ self.scaled(rows).T, self.waves[rows].T * np.exp(self.logs[0])
        length = np.zeros(0) if self.length is None else self.length[rows]
        return _add_triangle(matern_table(self.nu), place, np.ascontiguousarray(waves), length, matrix)


@jit
def _add_triangle(
    table: Table, place: np.ndarray, waves: np.ndarray, length: np.ndarray, matrix: np.ndarray
) -> np.ndarray:
    count = len(matrix)
    packed, gaps, scaled = np.zeros((2, count * (count + 1) // 2)), np.empty(count), np.empty(count)
    for i in range(count):
        own = slice(i * (i + 1) // 2, (i + 1) * (i + 2) // 2)
        value, slope, r2, q = packed[0, own], packed[1, own], gaps[: i + 1], scaled[: i + 1]
        r2[:] = 0.0
        for column in place:
            for j in range(i + 1):
                r2[j] += (column[i] - column[j]) ** 2
        for wave in waves:
            for j in range(i + 1):
                value[j] += wave[i] * wave[j]
        if len(length):
            for j in range(i + 1):
                inverse = 2 / (length[i] ** 2 + length[j] ** 2)
                overlap = np.sqrt(length[i] * length[j] * inverse)
                q[j], value[j] = r2[j] * inverse, value[j] * overlap ** len(place)
        multiply_with_slope(table, q if len(length) else r2, value, slope)
        for j in range(i + 1):
            matrix[i, j] += value[j]
            slope[j] /= r2[j] + 1e-200
    return packed


@jit
def _pulled(pull: np.ndarray, packed: np.ndarray, place: np.ndarray) -> tuple[float, np.ndarray]:
    """Σ pull × value over both triangles, and the gradient of half that in the ``place`` ``(e, n)``."""
    total, by_place, at, by_r2 = 0.0, np.zeros(place.shape), 0, np.empty(len(pull))
    for i in range(len(pull)):
        for j in range(i):
            total += 2 * pull[i, j] * packed[0, at + j]
            by_r2[j] = 2 * pull[i, j] * packed[1, at + j]
        total, at = total + pull[i, i] * packed[0, at + i], at + i + 1
        for axis in range(len(place)):
            own = 0.0
            for j in range(i):
                force = by_r2[j] * (place[axis, i] - place[axis, j])
                by_place[axis, j] -= force
                own += force
            by_place[axis, i] += own
    return total, by_place


@dataclass(frozen=True)
class Recipe:
    """``ingredients`` and a noise, whose variance is ``exp(2 log_noise)`` plus the ``floor`` of each row."""

    ingredients: Sequence[Ingredient]
    log_noise: float
    floor: np.ndarray
    loss: float = np.inf
    # The fields that the first ingredient holds, as in `Parameters`.
    layers: Mapping[str, list[np.ndarray]] = field(default_factory=dict)

    def flat(self) -> np.ndarray:
        """The noise, each ingredient's logarithms, and the first one's shears."""
        logs = (own.logs for own in self.ingredients)
        return np.concatenate([[max(self.log_noise, -30.0)], *logs, self.ingredients[0].shears])

    def at(self, vector: np.ndarray) -> "Recipe":
        *parts, shears = np.split(vector[1:], np.cumsum([len(own.logs) for own in self.ingredients]))
        first, *others = (own._replace(logs=logs) for own, logs in zip(self.ingredients, parts, strict=True))
        log_noise = vector[0] if np.isfinite(self.log_noise) else -np.inf
        return replace(self, ingredients=[first._replace(shears=shears), *others], log_noise=log_noise)

    def noise(self, rows: np.ndarray) -> np.ndarray:
        return (
            self.floor[rows]
            + np.exp(2 * self.log_noise)
            + NOISE_FLOOR**2 * sum(np.exp(2 * own.logs[0]) for own in self.ingredients) / 4
        )

    def matrix(self, rows: np.ndarray, constant: float = 0.0) -> tuple[np.ndarray, list[np.ndarray]]:
        """The lower triangle of the observations' covariance, and what each ingredient added."""
        matrix = np.full((len(rows), len(rows)), constant)
        matrix[np.diag_indices(len(rows))] += self.noise(rows)
        return matrix, [own.add_to(matrix, rows) for own in self.ingredients]

    def block_loss(self, rows: np.ndarray, values: np.ndarray, mean_variance: float) -> tuple[float, np.ndarray]:
        """The negative log likelihood of one block, and its gradient laid out as `flat`."""
        (matrix, parts), fields = self.matrix(rows, mean_variance), values.shape[1]
        upper, failed = linalg.lapack.dpotrf(matrix.T, clean=False, overwrite_a=True)
        if failed:
            return 1e10, np.zeros(len(self.flat()))
        weights = linalg.cho_solve((upper, False), values[rows], check_finite=False)
        loss = fields * np.log(upper.diagonal()).sum() + np.sum(weights * values[rows]) / 2
        inverse = linalg.lapack.dpotri(upper, overwrite_c=True)[0]
        pull = linalg.blas.dsyrk(-1.0, weights, beta=fields, c=inverse, overwrite_c=True).T
        gradient, by_shears = [np.trace(pull) * np.exp(2 * self.log_noise)], list[float]()
        for own, packed in zip(self.ingredients, parts, strict=True):
            scaled = (own.scaled(rows) - own.scaled(rows[:1])).T
            by_amplitude, by_place = _pulled(pull, packed, own.mixing @ scaled)
            gradient.append(by_amplitude)
            if len(own.axis):
                gradient.extend(np.bincount(own.axis, -np.sum(own.mixing.T @ by_place * scaled, axis=1)))
            if len(own.shears):
                by_shears.extend(own.by_shears(by_place @ scaled.T))
        return float(loss), np.array(gradient + by_shears)

    def optimise(self, problem: LearningProblem, blocks: Sequence[np.ndarray], evaluations: int) -> "Recipe":
        origin, points = self.flat(), sum(map(len, blocks)) * problem.values.shape[1]
        length, size = np.log([min(problem.spacing, 1.0) / 30, 3 * LONGEST]), np.log([1e-4, 100.0])
        ranges = [(*size, np.isfinite(self.log_noise))]
        for own in self.ingredients:
            ranges += [(*size, own.has_free_amplitude), *[(*length, True)] * (len(own.logs) - 1)]
        low, high, free = np.transpose(ranges + [(-np.inf, np.inf, True)] * len(self.ingredients[0].shears))
        step, mean_variance = free * 4 / np.sqrt(points), _MEAN_VARIANCE * bool(problem.basis.size)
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
        errors, std = np.empty((len(members), values.shape[1])), np.empty(len(members))
        for index, rows in enumerate(row[row >= 0] for row in members):
            upper = linalg.lapack.dpotrf(self.matrix(rows)[0].T, clean=False, overwrite_a=True)[0]
            errors[index], std[index] = linalg.lapack.dtrtrs(upper, values[rows], trans=1)[0][-1], upper[-1, -1]
        return Prediction(errors, std)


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
