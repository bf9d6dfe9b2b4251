"""The posterior under a sum of kernels, as k(x, X) α, with all the points in one process. Its sites are *points*."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from dask.utils import format_bytes
from scipy import linalg

from dnsgp import costs
from dnsgp.engine import progress
from dnsgp.engine.graph import Node, add, constant
from dnsgp.engine.records import named, read_record, write_record
from dnsgp.engine.runtime import single_threaded_blas
from dnsgp.engine.store import Store
from dnsgp.errors import AccuracyError, warn
from dnsgp.inputs.scan import mix
from dnsgp.inputs.source import ROW_ARRAYS, Rows, Source
from dnsgp.kernels.covariance import direct_product
from dnsgp.kernels.terms import Located, Term, as_points, locate_all, prior_variance, sum_matrix
from dnsgp.product.places import Places, TermProduct
from dnsgp.solvers.dense import ROUNDING, checked_rounding, cholesky, estimate_dense
from dnsgp.solvers.dual import refined_variances, row_noise
from dnsgp.solvers.iterative.sizing import estimate_iterative
from dnsgp.solvers.prior import PriorDraws
from dnsgp.solvers.problem import Problem, SiteFunction, detrending, probe_norm
from dnsgp.solvers.protocol import Estimate, Saved
from dnsgp.solvers.recurrence import LANCZOS_REDUCTION, Recurrence, estimate_log_determinant, step_length
from dnsgp.solvers.remote import solved
from dnsgp.solvers.sums.variance import SumVariance
from dnsgp.solvers.sums.woodbury import Woodbury, most_unknowns
from dnsgp.spatial.sites import LENGTH, POSITION, bounds
from dnsgp.spatial.tree import build_tree

# The share of tol for the iteration, for the products in it, and for evaluating the mean.
_SOLVER_SHARE, _PRODUCT_SHARE, _MEAN_SHARE = 0.5, 0.3, 0.2
_MOST_ITERATIONS, _PATIENCE, _EXPECTED_ITERATIONS, _ATTEMPTS = 3000, 200, 25, 4
_CHECKED_ROWS, _COLUMNS_AT_ONCE = 48, 16
# Up to this many points, a dense factor gives variances sooner than local problems do.
# Under a smooth kernel those are up to 5% off, so there it is used for longer.
_DENSE_VARIANCE, _DENSE_SMOOTH_VARIANCE = 3000, 8000
_REMEDY = "Raise noise_std or tol, or average points that nearly coincide."


def _at_points(points: np.ndarray, terms: Sequence[Term], fields: Sequence[Callable[..., np.ndarray]]) -> np.ndarray:
    return add([field(own) for field, own in zip(fields, locate_all(terms, points), strict=True)])


def _prior_draws(points: np.ndarray, terms: Sequence[Term], priors: Sequence[list[PriorDraws]]) -> np.ndarray:
    places = [Places(own) for own in locate_all(terms, points)]
    pairs = zip(places, priors, strict=True)
    return add([own.hand_out(np.hstack([wave(own.sites) for wave in waves])) for own, waves in pairs])


def _difference(points: np.ndarray, first: SiteFunction, second: SiteFunction) -> np.ndarray:
    return first(points) - second(points)


def _dense_variance(points: np.ndarray, terms: Sequence[Term], data: list[Located], lower: np.ndarray) -> np.ndarray:
    variance, step = np.empty(len(points)), max(256, 2**21 // len(lower))
    for start in range(0, len(points), step):
        own = locate_all(terms, points[start : start + step])
        whitened = linalg.solve_triangular(lower, sum_matrix(terms, own, data).T, lower=True, check_finite=False)
        variance[start : start + step] = prior_variance(own) - np.sum(whitened**2, axis=0)
    return np.maximum(variance, 0)


class SumSolution:
    """What the two solvers share. A subclass says how (K + D) α = b is solved."""

    name: ClassVar[str]
    record_key: ClassVar[str] = "terms"
    stage: ClassVar[str] = "terms"
    handicap: ClassVar[float] = 1.0
    takes_points: ClassVar[bool] = True
    local: ClassVar[bool] = True

    def __init__(self, problem: Problem, data: Rows) -> None:
        self.problem, self.data, self.terms = problem, data, problem.design.sum_terms
        self.noise = problem.design.noise(data) ** 2
        self.weights, self.gram = np.zeros((2, 0, 0))
        self.iterations, self.error = 0, 0.0

    @staticmethod
    def suits(problem: Problem) -> bool:
        return bool(problem.design.sum_terms)

    @classmethod
    def fit(cls, problem: Problem, source: Source) -> Self:
        return solved(cls.of_rows, problem, Rows.join(source.map_blocks("read", lambda rows: rows)))

    @classmethod
    def of_rows(cls, problem: Problem, data: Rows, weights: np.ndarray | None = None) -> Self:
        """Solve for rows in memory, unless their ``weights`` are known."""
        order = build_tree(problem.design.kernel.sites(data.x, problem.design.frame)[:, POSITION]).order
        self = cls(problem, data.take(order)._replace(dropped=data.dropped))
        columns = problem.design.columns(self.data)
        if weights is None:
            with single_threaded_blas:
                self.weights, self.iterations, self.error = self._solve(columns, problem.design.fields, problem.tol)
        else:
            self.weights = weights[order]
        self.gram = (columns.T @ self.weights + self.weights.T @ columns) / 2
        return self

    def weights_of(self, data: Rows) -> np.ndarray:
        """The weights in the order of ``data``, which holds the same rows."""
        return self.weights[np.argsort(self.data.number)][np.argsort(np.argsort(data.number))]

    def write(self, store: Store) -> tuple[dict[str, Any], dict[str, Any]]:
        return {self.record_key: write_record(store, self.record_key, named(self.data, ROW_ARRAYS))}, {
            "weights": self.weights
        }

    @classmethod
    def read(cls, problem: Problem, saved: Saved) -> Self:
        arrays = read_record(saved.store, cls.record_key, saved.record[cls.record_key])
        self = cls(problem, Rows(**arrays, dropped=problem.scan.dropped, calendars=problem.scan.calendars))
        self.weights, (self.gram, self.iterations, self.error) = saved.state["weights"], saved.outcome
        return self

    def rows(self) -> list[Node]:
        return [constant(self.data._replace(noise=np.sqrt(self.noise)), "read")]

    def updated(self, problem: Problem, source: Source) -> Self:
        raise NotImplementedError("It keeps its rows, and so is fitted anew.")

    def offsets(self, mixing: np.ndarray, count: int) -> np.ndarray:
        """The posterior mean ``(count, j)`` of each group's offset."""
        totals = [np.bincount(np.asarray(self.data.group, int), own, count) for own in (self.weights @ mixing).T]
        return self.problem.design.group_std**2 * np.transpose(totals)

    @functools.cached_property
    def _points(self) -> np.ndarray:
        return as_points(self.data.x, self.problem.design.frame.geometry, self.data.group)

    @functools.cached_property
    def _located(self) -> list[Located]:
        return locate_all(self.terms, self._points)

    @functools.cached_property
    def _amplitude(self) -> float:
        """The prior standard deviation in error bounds: its maximum on the data, or its norm at the probes if more."""
        around = prior_variance(locate_all(self.terms, self.problem.design.points(self.problem.probe_points)))
        return max(math.sqrt(prior_variance(self._located).max()), probe_norm(np.sqrt(around)), 1e-150)

    def _term_products(self, located: Sequence[Located]) -> list[TermProduct]:
        resources = dataclasses.replace(self.problem.resources, workers=1)
        return [TermProduct(term, own, resources) for term, own in zip(self.terms, located, strict=True)]

    @functools.cached_property
    def _products(self) -> list[TermProduct]:
        return self._term_products(self._located)

    @functools.cached_property
    def _lower(self) -> np.ndarray:
        matrix = sum_matrix(self.terms, self._located, self._located)
        matrix[np.diag_indices(len(matrix))] += self.noise
        return cholesky(matrix)

    def _solve(self, rhs: np.ndarray, fields: int, tol: float) -> tuple[np.ndarray, int, float]:
        """α, the iterations, and the error of the mean of the first ``fields`` columns, less a trend in the others."""
        raise NotImplementedError

    def _field(self, weights: np.ndarray, error: float, products: list[TermProduct] | None = None) -> SiteFunction:
        fields = [own.field(weights, error / len(self.terms)) for own in products or self._products]
        return functools.partial(_at_points, terms=self.terms, fields=fields)

    def mean(self, mixing: np.ndarray) -> SiteFunction:
        unit = np.abs(mixing).max(axis=0).min()
        return self._field(self.weights @ mixing, _MEAN_SHARE * self.problem.tol * min(unit, self.problem.scale))

    def variance(self) -> SiteFunction:
        return functools.partial(_dense_variance, terms=self.terms, data=self._located, lower=self._lower)

    def _conditioned(self, rhs: np.ndarray, error: float) -> SiteFunction:
        """x ↦ k(x, X) (K + D)⁻¹ rhs, to that ``error``."""
        parts = np.array_split(rhs, math.ceil(rhs.shape[1] / _COLUMNS_AT_ONCE), axis=1)
        return self._field(np.hstack([self._solve(own, own.shape[1], error)[0] for own in parts]), _MEAN_SHARE * error)

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if len(second) > len(first):
            return self.covariance(second, first).T
        right = locate_all(self.terms, second)
        matrix = sum_matrix(self.terms, locate_all(self.terms, first), right)
        error = self.problem.tol / 2 * self._amplitude * min(self._amplitude, self.problem.scale)
        for start in range(0, len(second), _COLUMNS_AT_ONCE):
            own = [located.take(slice(start, start + _COLUMNS_AT_ONCE)) for located in right]
            explained = self._conditioned(sum_matrix(self.terms, self._located, own), error)
            matrix[:, start : start + _COLUMNS_AT_ONCE] -= explained(first)
        return matrix

    def covariance_with_sum(self, sites: np.ndarray, weights: np.ndarray, error: float) -> SiteFunction:
        total = self._field(weights, error / 100, self._term_products(locate_all(self.terms, sites)))
        return functools.partial(_difference, first=total, second=self._conditioned(total(self._points), error))

    def variances_of_sums(self, sites: np.ndarray, weights: np.ndarray, part: np.ndarray) -> np.ndarray:
        return refined_variances(self, sites, weights, part, self._amplitude)

    def draws(self, count: int, seed: int) -> SiteFunction:
        """Matheron's rule, as for one kernel. Each wave of each term is a prior draw of its own."""
        seeds, priors = iter(np.random.SeedSequence(seed).generate_state(1024).tolist()), []
        # The pilot, unlike the rows, is the same in every window of a record.
        for term, own in zip(self.terms, locate_all(self.terms, self.problem.design.sample), strict=True):
            sizes = term.frame.dim, tuple(bounds(own.sites)[:, LENGTH]), count
            priors.append([PriorDraws(term.component.kernel.profile, *sizes, next(seeds)) for _ in own.waves.T])
        prior = functools.partial(_prior_draws, terms=self.terms, priors=priors)
        observed = prior(self._points) + np.sqrt(self.noise)[:, None] * row_noise(self.data.number, next(seeds), count)
        fitted = self._conditioned(observed, self.problem.tol * self._amplitude)
        return functools.partial(_difference, first=prior, second=fitted)


class DenseSum(SumSolution):
    """By a Cholesky factor of the whole matrix."""

    name = "dense"

    @staticmethod
    def estimate(problem: Problem) -> Estimate:
        plain = estimate_dense(problem)
        more = (len(problem.design.sum_terms) + 1) * problem.scan.count**2 * costs.KERNEL_ENTRY
        return dataclasses.replace(plain, seconds=plain.seconds + more, form="dense sum")

    def _solve(self, rhs: np.ndarray, fields: int, tol: float) -> tuple[np.ndarray, int, float]:
        weights = linalg.cho_solve((self._lower.T, False), rhs, check_finite=False)
        size = (
            ROUNDING * self._amplitude**2 * np.linalg.norm(weights @ detrending(rhs.T @ weights, fields), axis=0).max()
        )
        signs = np.random.default_rng(0).choice([-size, size], (len(weights), 2))
        probes = locate_all(self.terms, self.problem.design.points(self.problem.probe_points[::4]))
        moved = sum_matrix(self.terms, probes, self._located) @ linalg.cho_solve(
            (self._lower.T, False), signs, False, False
        )
        return weights, 0, checked_rounding(probe_norm(moved) + float(size), max(tol, self.problem.tol))

    def log_determinant(self) -> float:
        return float(2 * np.log(self._lower.diagonal()).sum())


class IterativeSum(SumSolution):
    """By conjugate gradients on the sum of the terms' products."""

    name = "iterative"

    @staticmethod
    def estimate(problem: Problem) -> Estimate:
        alone = estimate_iterative(
            dataclasses.replace(problem, resources=dataclasses.replace(problem.resources, workers=1), store=None)
        )
        count, terms = problem.scan.count, len(problem.design.sum_terms)
        unknowns = min(most_unknowns(problem.resources.usable), count * terms)
        memory = count * (700 + 150 * terms + 100 * problem.design.width) + 24.0 * unknowns**2
        refusal = None
        if memory > problem.resources.usable:
            refusal = f"a sum of kernels on {count:,} points needs {format_bytes(int(memory))} in one process"
        seconds = 2 * alone.seconds + costs.FLOP * unknowns**3 / 3 + 5 * problem.local_variance_seconds
        return dataclasses.replace(alone, seconds=seconds, memory=memory, refusal=refusal, form="iterative sum")

    @functools.cached_property
    def _woodbury(self) -> Woodbury:
        rank = mix(self.data.number.astype(np.uint64) + np.uint64(1)) / 2.0**64
        return Woodbury(self._products, self._located, self.noise, rank, most_unknowns(self.problem.resources.usable))

    def _multiply(self, vectors: np.ndarray) -> np.ndarray:
        return add([self.noise[:, None] * vectors, *(product(vectors) for product in self._products)])

    def _prepare(self, weights: np.ndarray, error: float) -> bool:
        """Plan products whose own errors move the mean by ``error``. Says whether any became tighter."""
        allowed = error / self._gain / len(self.terms) ** 0.5
        # Beyond this share of a point's variance given its neighbours, the matrix may not stay positive definite.
        allowed = min(allowed, 0.02 * self._woodbury.innovation_std**2 * np.sqrt(np.mean(weights**2, axis=0)).max())
        return any([product.prepare(weights, allowed, _EXPECTED_ITERATIONS) for product in self._products])  # noqa: C419

    @property
    def _gain(self) -> float:
        """A bound on the 2-norm of kriging weights, by which errors in the data reach the mean."""
        return 2 + self._amplitude / self._woodbury.innovation_std

    def _steps(self, whitened: np.ndarray) -> Iterator[tuple[Recurrence, np.ndarray]]:
        """Conjugate gradients on U (K + D) Uᵀ. Yields the recurrence and α, and ends at negative curvature."""
        own, r, weights = self._woodbury, whitened.copy(), np.zeros(whitened.shape)
        z, p = own(r), np.zeros(r.shape)
        recurrence = Recurrence([np.einsum("ij,ij->j", r, z)])
        while True:
            yield recurrence, weights
            p = z + recurrence.momentum * p
            q = own.whiten(self._multiply(direction := own.whiten_transposed(p)))
            if np.any((step := step_length(np.einsum("ij,ij->j", p, q), recurrence.residuals[-1])) < 0):
                return
            weights += step * direction
            r -= step * q
            recurrence.record(step, np.abs(np.einsum("ij,ij->j", r, z := own(r))))

    def _iterate(self, rhs: np.ndarray, start: np.ndarray, fields: int, tol: float) -> tuple[np.ndarray, int, float]:
        """From ``start``, until |δμ| ≤ a √(rᵀ(K + D)⁻¹r) is within ``tol``. Negative curvature gives an error of ∞."""
        residual, best = rhs - self._multiply(start) if start.any() else rhs, (math.inf, 0)
        with progress.bar("solve", None) as bar:
            for recurrence, change in self._steps(self._woodbury.whiten(residual)):
                energy, done = recurrence.error_energy(), recurrence.iterations
                mixing = np.abs(detrending(rhs.T @ (start + change), fields))
                error = self._amplitude * float((energy @ mixing).max())
                # The trend's own columns are needed for its error bars.
                if done > 1 and error <= tol and self._amplitude * energy.max() <= max(100 * tol, error):
                    return start + change, done, error
                best = min(best, (error, done)) if done else best
                if done > min(_MOST_ITERATIONS, 2 * best[1] + _PATIENCE):
                    raise AccuracyError(
                        f"After {done} iterations the mean's error had only reached {best[0]:.1e}, above "
                        f"tol={self.problem.tol:g}: the noise is tiny for points this dense. {_REMEDY}"
                    )
                if bar is not None:
                    bar.update()
        return start, done, math.inf

    def _product_error(self, weights: np.ndarray) -> float:
        """How far the products' errors may move the mean, from a few exact rows."""
        rows = np.random.default_rng(0).choice(len(weights), min(_CHECKED_ROWS, len(weights)), replace=False)
        off = np.zeros((len(rows), weights.shape[1]))
        for product, located in zip(self._products, self._located, strict=True):
            chosen = Places(located.take(rows))
            exact = direct_product(product.profile, chosen.sites, product.places.sites, product.places.collect(weights))
            off += product(weights)[rows] - chosen.hand_out(exact)
        return self._gain * float(np.sqrt(np.mean(off**2, axis=0)).max())

    def _solve(self, rhs: np.ndarray, fields: int, tol: float) -> tuple[np.ndarray, int, float]:
        own, weights, longest, allowed = self._woodbury, np.zeros(rhs.shape), 0, _PRODUCT_SHARE * tol
        self._prepare(guess := own.whiten_transposed(own(own.whiten(rhs))), allowed / 2)
        for _ in range(_ATTEMPTS):
            weights, iterations, left = self._iterate(rhs, weights, fields, _SOLVER_SHARE * tol)
            longest, off = max(longest, iterations), self._product_error(weights @ detrending(rhs.T @ weights, fields))
            if (error := left + off) <= (1 - _MEAN_SHARE) * tol:
                return weights, longest, error
            allowed /= 100 if math.isinf(left) else max(4 * off / allowed, 10)
            if not self._prepare(guess, allowed):
                break
        raise AccuracyError(
            f"With the most accurate product the mean's error only reached {error:.1e}, so tol={self.problem.tol:g} "
            f"cannot be kept. {_REMEDY}"
        )

    @functools.cached_property
    def _variance(self) -> SiteFunction:
        count, leading = len(self.noise), self.terms[0].component.kernel.profile
        is_smooth, room = leading.smoothness >= 2, math.sqrt(self.problem.resources.usable / 24)
        if count <= max(_DENSE_VARIANCE, min(_DENSE_SMOOTH_VARIANCE, room) * is_smooth):
            return super().variance()
        if is_smooth:
            warn(
                "Under a sum of kernels or groups whose first term is this smooth, standard deviations may be several "
                "per cent off. The diagonal of Posterior.covariance is exact; nu=1.5 or less avoids the problem.",
                RuntimeWarning,
            )
        return SumVariance(self._products, self._located, self.noise, self._woodbury)

    def variance(self) -> SiteFunction:
        return self._variance

    def log_determinant(self) -> float:
        def run(seed: int, columns: int) -> Recurrence:
            start = self._woodbury.draw(np.random.default_rng(seed), columns)
            self._prepare(self._woodbury.whiten_transposed(self._woodbury(start)), 1e-3 * self._amplitude)
            for recurrence, _ in itertools.islice(self._steps(start), _MOST_ITERATIONS):
                if recurrence.reduced_by(LANCZOS_REDUCTION):
                    return recurrence
            raise AccuracyError(f"The estimate of the log likelihood did not converge. {_REMEDY}")

        if len(self.noise) <= _DENSE_VARIANCE:
            return float(2 * np.log(self._lower.diagonal()).sum())
        return self._woodbury.log_determinant + estimate_log_determinant(run, len(self.noise))
