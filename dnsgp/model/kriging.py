"""Universal kriging: the zero-mean solution of every column, combined with a flat prior on the trend.

With H the trend's terms, C = K + D and r(x) = h(x) − HᵀC⁻¹k(x), the trend adds r(x)ᵀβ to the mean and
r(x)ᵀ(HᵀC⁻¹H)⁻¹r(x') to the covariance (Rasmussen and Williams 2006, section 2.7).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dnsgp.errors import AccuracyError, InputError
from dnsgp.kernels import transforms
from dnsgp.kernels.fields import Field
from dnsgp.kernels.profiles import reach
from dnsgp.kernels.terms import as_points
from dnsgp.solvers.problem import Design, SiteFunction, detrending, misfit
from dnsgp.solvers.protocol import Solution
from dnsgp.spatial.sites import LENGTH, POSITION, bounds

# Averages whose points are correlated by less than this, even before any data, share a solve.
_UNCORRELATED = 3e-3


def _trend_factor(solution: Solution, fields: int) -> np.ndarray:
    """L with LLᵀ = HᵀC⁻¹H."""
    information = solution.gram[fields:, fields:]
    try:
        return np.linalg.cholesky((information + information.T) / 2)
    except np.linalg.LinAlgError:
        raise AccuracyError(
            "The uncertainty of the trend is lost in rounding. Use trend=None, a tighter tol or solver='iterative'."
        ) from None


class Reporting(NamedTuple):
    """What turns the zero-mean solution's variance into a user's error bars.

    Attributes
    ----------
    noise : float or callable
        The standard deviation to add, or a function that gives it at points.
    nugget : float or callable
        Likewise, that of detail which raises the mean under a transform, and is no part of the error bars.
    """

    scales: np.ndarray
    noise: Field
    transform: str | None
    nugget: Field = 0.0

    def at(self, level: Field, x: np.ndarray) -> np.ndarray:
        """Return the ``noise`` or the ``nugget`` of each field ``(m, k)`` at the points ``x``."""
        return (level(x) if callable(level) else np.full(len(x), level))[:, None] * self.scales


@dataclass(frozen=True, eq=False)
class Predictor:
    """Evaluates the posterior at a block of points. It holds only what tasks need.

    Attributes
    ----------
    mixing : ndarray of shape (terms, j)
        Combinations of the trend's terms: the first k are the fields' means, and any others whiten r(x).
    fitted : SiteFunction
        The zero-mean solution's part of the same j values.
    extra : SiteFunction or None
        Its variance or its draws.
    term : int or None
        The only term of the kernel that is wanted, without the trend.
    covariate_bounds : ndarray of shape (2, q)
        The least and the greatest of each covariate at the data.
    with_offsets : bool
        Whether the first column of the covariates is the number of a group, whose offset is wanted too.

    Covariates may have one more column at the end, which holds the transformed background.
    """

    design: Design
    mixing: np.ndarray
    fitted: SiteFunction
    locate: Callable[[np.ndarray, int | None], np.ndarray]
    covariate_bounds: np.ndarray
    extra: SiteFunction | None = None
    term: int | None = None
    with_offsets: bool = False

    @classmethod
    def of(
        cls, solution: Solution, uncertain: bool, extra: SiteFunction | None = None, term: int | None = None
    ) -> "Predictor":
        design = solution.problem.design
        fields, trend = design.fields, design.trend
        columns = detrending(solution.gram, fields) * trend.scale
        mixing = trend.estimate - columns[fields:]
        if uncertain:
            whitening = np.linalg.inv(_trend_factor(solution, fields)).T
            columns = np.hstack([columns, np.vstack([np.zeros((fields, design.terms)), -whitening])])
            mixing = np.hstack([mixing, whitening])
        return cls(
            design,
            mixing,
            solution.mean(columns),
            design.points if solution.takes_points else design.sites,
            bounds(solution.problem.scan.pilot.covariates),
            extra,
            term,
        )

    def parts(self, x: np.ndarray, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sites, the means ``(m, k)``, and the factor ``(m, terms)`` of the trend's covariance."""
        count = self.covariate_bounds.shape[1]
        if self.with_offsets:
            sites = as_points(x, self.design.frame.geometry, covariates[:, 0])
            covariates = covariates[:, 1:]
        else:
            sites = self.locate(x, self.term)
        values = self.fitted(sites)
        if self.term is None:
            values = values + self.design.trend.basis(x, covariates[:, :count]) @ self.mixing
            values[:, : self.design.fields] += covariates[:, count:].sum(axis=1, keepdims=True)
        return sites, values[:, : self.design.fields], values[:, self.design.fields :]

    def mean_and_std(self, x: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The means and, if there is a variance, a last column with the standard deviation."""
        sites, means, doubt = self.parts(x, covariates)
        if self.extra is None:
            return means
        return np.column_stack([means, np.sqrt(self.extra(sites) + np.vecdot(doubt, doubt))])

    def _check_reach(self, x: np.ndarray, covariates: np.ndarray) -> None:
        """Refuse covariates so far beyond the data's that, once a transform is undone, their effect is absurd."""
        given = covariates[:, int(self.with_offsets) :][:, : self.covariate_bounds.shape[1]]
        within = np.clip(given, *self.covariate_bounds)
        trend = self.design.trend
        excess = (trend.basis(x, given) - trend.basis(x, within)) @ self.mixing[:, : self.design.fields] / trend.scale
        if excess.max(initial=0) > 3:
            row = excess.max(axis=1).argmax()
            column = np.abs(given - within)[row].argmax()
            low, high = self.covariate_bounds[:, column]
            raise InputError(
                f"A covariate reaches {given[row, column]:.4g} at the targets, but only {low:.4g} to {high:.4g} at the "
                "data, and under a transform its effect there is absurd. Clip it to that range, or give its logarithm "
                "or its root as the covariate."
            )

    def normal_parts(self, x: np.ndarray, covariates: np.ndarray, report: Reporting) -> tuple[np.ndarray, np.ndarray]:
        """The means and standard deviations ``(m, k)`` in the model's own units."""
        if report.transform and self.covariate_bounds.size:
            self._check_reach(x, covariates)
        both = self.mean_and_std(x, covariates)
        return both[:, :-1], np.hypot(both[:, -1:] * report.scales, report.at(report.noise, x))

    def moments(self, x: np.ndarray, covariates: np.ndarray, report: Reporting) -> np.ndarray:
        """The k means and then the k standard deviations, in the units of the observations."""
        mean, std = self.normal_parts(x, covariates, report)
        return np.hstack(transforms.moments(mean, std, report.transform, report.at(report.nugget, x))[:2])

    def quantiles(self, x: np.ndarray, covariates: np.ndarray, report: Reporting, scores: np.ndarray) -> np.ndarray:
        """The k fields at each standard normal score in turn."""
        mean, std = self.normal_parts(x, covariates, report)
        return np.hstack(
            [transforms.inverse(mean + np.where(std == 0, 0, score) * std, report.transform) for score in scores]
        )

    def samples(self, x: np.ndarray, covariates: np.ndarray, normal: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Draws ``(m, k · samples)``, given their scales and the trend's normal numbers ``(terms, k · samples)``."""
        sites, means, doubt = self.parts(x, covariates)
        deviation = doubt @ normal + (0 if self.extra is None else self.extra(sites))
        return np.repeat(means, len(scales) // self.design.fields, axis=1) + scales * deviation


def mean_function(solution: Solution, term: int | None = None) -> Any:
    return Predictor.of(solution, False, term=term).mean_and_std


def uncertain_function(
    solution: Solution, method: Any, term: int | None = None, with_offsets: bool = False, **fixed: Any
) -> Any:
    """A ``method`` of the `Predictor` that has the variance."""
    predictor = replace(Predictor.of(solution, True, solution.variance(), term), with_offsets=with_offsets)
    return functools.partial(method, predictor, **fixed)


def group_offsets(solution: Solution, count: int) -> np.ndarray:
    """The posterior mean ``(count, k)`` of each group's offset."""
    design = solution.problem.design
    return solution.offsets(detrending(solution.gram, design.fields) * design.trend.scale, count)


def sample_function(solution: Solution, seed: int, normal: np.ndarray, scales: np.ndarray) -> Any:
    predictor = Predictor.of(solution, True, solution.draws(len(scales), seed))
    return functools.partial(predictor.samples, normal=normal, scales=scales)


def log_likelihood(solution: Solution, scales: np.ndarray) -> float:
    """The restricted log likelihood, summed over the fields (Rasmussen and Williams, equation 2.45)."""
    design = solution.problem.design
    trend_volume = 2 * (np.log(np.diag(_trend_factor(solution, design.fields))).sum() + design.trend.log_volume)
    constant = (solution.problem.scan.count - design.terms) * np.log(2 * math.pi * scales**2)
    squares = misfit(solution.gram, design) / scales**2
    return -0.5 * float(np.sum(squares + solution.log_determinant() + trend_volume + constant))


def joint_covariance(solution: Solution, *sets: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The covariance within one set of (points, covariates), or between two; NaN for missing targets."""
    predictor, known, parts = Predictor.of(solution, True), [], []
    for x, covariates in sets:
        known.append(np.isfinite(x).all(axis=1) & np.isfinite(covariates).all(axis=1))
        if not known[-1].any():
            return np.full((len(sets[0][0]), len(sets[-1][0])), np.nan)
        parts.append(predictor.parts(x[known[-1]], covariates[known[-1]]))
    values = solution.covariance(parts[0][0], parts[-1][0]) + parts[0][2] @ parts[-1][2].T
    matrix = np.full((len(known[0]), len(known[-1])), np.nan)
    matrix[np.ix_(known[0], known[-1])] = (values + values.T) / 2 if len(sets) == 1 else values
    return matrix


def joint_samples(solution: Solution, normal: np.ndarray, targets: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Draws from the covariance matrix of a few targets, given standard ``normal`` numbers."""
    covariance, out = joint_covariance(solution, targets), np.full(normal.shape, np.nan)
    if (known := ~np.isnan(np.diag(covariance))).any():
        values, vectors = np.linalg.eigh(covariance[np.ix_(known, known)])
        # The symmetric root, unlike the eigenvectors, does not jump when the matrix moves by rounding.
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        means = Predictor.of(solution, False).parts(targets[0][known], targets[1][known])[1]
        out[known] = np.repeat(means, normal.shape[1] // means.shape[1], axis=1) + root @ normal[known]
    return out


def _apart(design: Design, x: np.ndarray, members: list[np.ndarray]) -> list[list[int]]:
    """The parts with these ``members``, in batches within which they lie too far apart to be correlated."""
    if design.sum_terms or len(members) == 1:
        return [[part] for part in range(len(members))]
    boxes = np.array([bounds(design.sites(x[rows])) for rows in members])
    far, (low, high) = (
        reach(design.kernel.profile, _UNCORRELATED) * boxes[:, 1, LENGTH].max(),
        boxes[..., POSITION].swapaxes(0, 1),
    )
    batch = np.full(len(members), -1)
    for part in range(len(members)):
        gaps = np.linalg.norm(np.maximum(np.maximum(low - high[part], low[part] - high), 0), axis=1)
        batch[part] = np.setdiff1d(np.arange(part + 1), batch[gaps < far])[0]
    return [np.flatnonzero(batch == own).tolist() for own in range(batch.max() + 1)]


def weighted_averages(
    solution: Solution, report: Reporting, x: np.ndarray, covariates: np.ndarray, weights: np.ndarray, part: np.ndarray
) -> np.ndarray:
    """The mean and standard deviation ``(2, k, parts)`` of Σ weights · f(x) over each ``part``.

    Its variance is wᵀKw − wᵀk(x, X) C⁻¹ k(X, x) w plus the trend's part, which takes one solve. With a transform, w is
    multiplied by the mean slope of the inverse, and what that leaves of each point's variance is taken as independent.
    """
    predictor = Predictor.of(solution, True, solution.variance() if report.transform else None)
    sites, means, doubt = predictor.parts(x, covariates)
    members = np.split(np.argsort(part, kind="stable"), np.cumsum(np.bincount(part))[:-1])
    batches, total = _apart(solution.problem.design, x, members), sparse.csr_array((weights, (part, np.arange(len(x)))))

    def variances(slope: np.ndarray) -> np.ndarray:
        found = np.sum((total @ (slope[:, None] * doubt)) ** 2, axis=1)
        for batch in batches:
            rows = np.concatenate([members[own] for own in batch])
            found[batch] += np.maximum(
                solution.variances_of_sums(sites[rows], (weights * slope)[rows], np.searchsorted(batch, part[rows])), 0
            )
        return found

    noise = report.at(report.noise, x)
    if report.transform is None:
        linear, alone = variances(np.ones(len(x)))[:, None] * report.scales**2, noise**2
    else:
        normal = predictor.normal_parts(x, covariates, report)
        means, std, slope = transforms.moments(*normal, report.transform, report.at(report.nugget, x))
        linear = np.transpose([variances(column) for column in slope.T]) * report.scales**2
        alone = np.maximum(std**2 - slope**2 * (normal[1] ** 2 - noise**2), 0)
    return np.array([(total @ means).T, np.sqrt(linear + total.power(2) @ alone).T])
