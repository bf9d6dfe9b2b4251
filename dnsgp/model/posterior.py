"""The fitted model."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from dask.utils import format_bytes
from scipy import special

from dnsgp import checks
from dnsgp.engine.records import named
from dnsgp.engine.store import MemoryStore
from dnsgp.errors import InputError, TooLargeError
from dnsgp.inputs.groups import labels_from_json, labels_to_json
from dnsgp.inputs.source import Source, is_lazy, open_array
from dnsgp.inputs.targets import TargetPoints
from dnsgp.kernels import transforms
from dnsgp.kernels.coordinates import Calendars, as_floats
from dnsgp.model.columns import Columns, covariates_by_name
from dnsgp.model.kriging import (
    Predictor,
    Reporting,
    group_offsets,
    joint_covariance,
    joint_samples,
    log_likelihood,
    mean_function,
    sample_function,
    uncertain_function,
    weighted_averages,
)
from dnsgp.model.opening import check_pairing, check_values, open_source, screened_column
from dnsgp.model.origin import Origin
from dnsgp.model.summary import Report, html_table
from dnsgp.model.updating import with_more
from dnsgp.solvers.choice import solve
from dnsgp.solvers.problem import Problem, misfit
from dnsgp.solvers.protocol import Solution
from dnsgp.solvers.remote import Placement
from dnsgp.storage import archive, models

# With more samples than targets, a solve for each target is cheaper than one for each sample.
_MANY_SAMPLES, _FEW_TARGETS = 64, 2000


def _report(solution: Solution, passes: int) -> Report:
    scan = solution.problem.scan
    return Report(solution.name, solution.iterations, passes, float(solution.error), scan.dropped, scan.count)


def condition(gp: Any, problem: Problem, source: Source, solver: str) -> "Posterior":
    """Solve ``problem`` with the named solver or, for "auto", the best that can keep its tolerance."""
    solution = solve(problem, source, solver)
    return Posterior(gp, solution, _report(solution, source.passes), source.shape("y") == (), solver)._given(source)


class Posterior:
    """A Gaussian process conditioned on data. Make one with `GaussianProcess.fit` or `dnsgp.load`.

    It never changes, several threads may use it at once, and it can be pickled. Methods that take
    points return lazy Dask arrays for Dask input, and NumPy arrays otherwise. A target with a
    missing coordinate or covariate gives NaN.

    Attributes
    ----------
    gp : GaussianProcess
        The prior.
    report : Report
        The solver, its iterations and passes, the estimated error, and the rows dropped.
    attrs : dict
        Whatever was given to `save`, after `dnsgp.load`.
    scales : ndarray of shape (k,)
        For each field, the factor on the amplitude and the noise of `gp`. It is 1, except for slices of
        labelled data whose amplitude and noise were learned.
    """

    def __init__(
        self,
        gp: Any,
        solution: Solution,
        report: Report,
        flat: bool,
        solver: str,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        self.gp, self.report, self.attrs = gp, report, dict(attrs or {})
        self._solution, self._flat, self._solver = solution, flat, solver
        self._placement = Placement(solution)
        self.scales = np.ones(solution.problem.design.fields)
        self._labels: Any = None
        self._has_background = False
        self._columns: Columns | None = None
        self._covariate_names: list[str] | None = None
        self._calendars = solution.problem.scan.calendars

    def _given(self, source: Source) -> "Posterior":
        self._labels = source.labels
        self._has_background = source.shape("background") is not None
        return self

    def _taking(self, columns: Columns | None, covariate_names: list[str] | None = None) -> "Posterior":
        """Return a copy that finds its axes among these ``columns`` of a user's points, and its covariates by name."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other._columns = columns
        other._covariate_names = covariate_names
        return other

    def _with_calendars(self, calendars: Calendars | None) -> "Posterior":
        """Return itself, now taking dates in those coordinates that were given as days in these ``calendars``."""
        self._calendars = calendars or self._calendars
        return self

    def _arranged(self, x: Any) -> Any:
        return x if self._columns is None else self._columns.arrange(x)

    @property
    def _sampled_points(self) -> np.ndarray:
        """The points of a large random sample of the data; of small data, all of them."""
        return self._solution.problem.scan.pilot.x

    @property
    def _user_order(self) -> np.ndarray:
        """For each column of the user's points, its axis in the model."""
        return np.argsort(range(len(self._calendars)) if self._columns is None else self._columns.order)

    @functools.cached_property
    def group_offsets(self) -> Any:
        """The posterior mean of each group's offset, as a pandas Series by label; for k fields, a DataFrame.

        It is in the units of ``y`` after any transform, and empty if the fit had no groups.
        """
        import pandas as pd

        if self._labels is None:
            return pd.Series(name="offset", dtype=float)
        values = self._placement.call("offsets", group_offsets, len(self._labels))
        return (
            pd.Series(values[:, 0], self._labels, name="offset") if self._flat else pd.DataFrame(values, self._labels)
        )

    @property
    def bounds(self) -> np.ndarray:
        """The least and greatest coordinates of the data, with shape ``(2, d)``; dates are days since 1970."""
        return self._solution.problem.scan.coordinates[:, self._user_order]

    @property
    def calendars(self) -> tuple[str | None, ...]:
        """For each coordinate, the calendar of its dates, or None if it held plain numbers."""
        return tuple(self._calendars[axis] for axis in self._user_order)

    def _check_background(self, background: Any) -> None:
        if self._has_background != (background is not None):
            had, remedy = ("a", "Pass its values here too") if self._has_background else ("no", "Leave it out")
            raise InputError(f"The model was fitted with {had} background. {remedy}.")

    def _targets(
        self, x: Any, covariates: Any, background: Any = None, needs_trend: bool = True, groups: Any = None
    ) -> TargetPoints:
        """Return checked targets. Any numbers of ``groups`` ``(m,)`` become the first of their covariates."""
        check_pairing({"x_new": x, "covariates": covariates, "background": background})
        x = self._arranged(x)
        if not needs_trend:
            return TargetPoints(x, None, self._calendars, 0)
        self._check_background(background)
        covariates = covariates_by_name(covariates, self._covariate_names)
        if self._columns is not None:
            covariates = screened_column(covariates, "covariates")
            background = screened_column(background, "background")
        if background is not None:
            forward = functools.partial(transforms.forward, transform=self.gp.transform)
            guess = open_array(background)
            background = (
                guess.map_blocks(forward, dtype=float) if is_lazy(guess) else forward(as_floats(guess, "background"))
            )
        count = self._solution.problem.scan.pilot.covariates.shape[1]
        if groups is not None:
            covariates = groups[:, None] if covariates is None else np.hstack([groups[:, None], covariates])
            covariates = covariates.rechunk({1: -1}) if is_lazy(covariates) else covariates
            count += 1
        return TargetPoints(x, covariates, self._calendars, count, background)

    def misfit(self) -> tuple[np.ndarray, int]:
        """rᵀ(K + D)⁻¹r ``(k,)`` for each field's residual r from its trend, and the degrees of freedom.

        Where the model is right, the first is about the second.
        """
        problem = self._solution.problem
        return misfit(self._solution.gram, problem.design), problem.scan.count - problem.design.terms

    def predict(
        self,
        x_new: Any,
        *,
        return_std: bool = False,
        covariates: Any = None,
        include_noise: bool = False,
        term: int | None = None,
        background: Any = None,
    ) -> Any:
        """The posterior mean of the noise-free field.

        Parameters
        ----------
        x_new : array_like of shape (m, d) or (m,)
        return_std : bool
            Also return the standard deviation, which includes the trend's uncertainty but not the
            noise. It is exact where the solver has a dense factor, and otherwise good to about 2%.
        covariates : array_like of shape (m, q), optional
            Needed if the fit had them.
        include_noise : bool
            Give the standard deviation of a new observation, and not of the field.
        term : int, optional
            Give the part of ``gp.kernel.terms[term]`` alone, without the trend. The parts add up before a transform
            is undone, so they are in the transformed units.
        background : array_like of shape (m,), optional
            Needed if the fit had one. Results include it.

        Returns
        -------
        mean : array of shape (m,) or (m, k)
            In the units of ``y``. With a transform it is the true mean, not the median; and if the noise was
            learned, the mean of what would be observed, so that totals are unbiased.
        std : array of the same shape
            Only with ``return_std``.
        """
        targets, fields = self._targets(x_new, covariates, background, term is None), len(self.scales)
        report = self._reporting(include_noise)
        if term is not None:
            count = len(self.gp.kernel.terms)
            if checks.whole_number("term", term, minimum=-count) >= count:
                raise InputError(
                    f"term must be from 0 to {count - 1}, as the kernel has {count} term(s); received {term}."
                )
            term, report = int(term) % count, report._replace(transform=None)
        if not (return_std or report.transform):
            values = self._placement.map("predict", targets, functools.partial(mean_function, term=term), fields)
        else:
            moments = functools.partial(uncertain_function, method=Predictor.moments, term=term, report=report)
            values = self._placement.map("predict", targets, moments, 2 * fields)
        mean, std = (
            values[:, start] if self._flat else values[:, start : start + fields]
            for start in (0, values.shape[1] - fields)
        )
        return (mean, std) if return_std else mean

    def _predict_observations(
        self, x: Any, groups: Any, include_noise: bool, has_nugget: bool, covariates: Any, background: Any
    ) -> tuple[Any, Any]:
        """Return the mean and std ``(m, k)`` of what would be observed at ``x``, with the offsets of any ``groups``."""
        targets = self._targets(x, covariates, background, groups=groups)
        fixed: dict[str, Any] = {
            "report": self._reporting(include_noise, has_nugget),
            "with_offsets": groups is not None,
        }
        moments = functools.partial(uncertain_function, method=Predictor.moments, **fixed)
        fields = len(self.scales)
        values = self._placement.map("predict", targets, moments, 2 * fields)
        return values[:, :fields], values[:, fields:]

    def _reporting(self, include_noise: bool, has_nugget: bool = False) -> Reporting:
        noise: Any = self._solution.problem.design.noise_std
        if self.gp.noise_field is not None and noise == self.gp.noise_std:
            noise = self.gp.noise_at
        if checks.flag("include_noise", include_noise):
            return Reporting(self.scales, noise, self.gp.transform)
        counts_nugget = self.gp.transform and (has_nugget or self.gp._origin.has_nugget)
        return Reporting(self.scales, 0.0, self.gp.transform, noise if counts_nugget else 0.0)

    def quantile(
        self, x_new: Any, q: Any, *, covariates: Any = None, include_noise: bool = False, background: Any = None
    ) -> Any:
        """Quantiles of the field, or of a new observation, in the units of ``y``.

        Parameters
        ----------
        x_new, covariates, include_noise, background
            As for `predict`.
        q : float or sequence of float
            Probabilities, from 0 to 1.

        Returns
        -------
        array of shape (m,) or (len(q), m)
            With a last axis of length k for k fields.

        Examples
        --------
        >>> import dnsgp
        >>> post = dnsgp.GaussianProcess(dnsgp.Matern(), 0.1, transform="log").fit([0.0, 1.0], [2.0, 8.0])
        >>> post.quantile([0.5], [0.05, 0.5, 0.95]).round(1).ravel()
        array([2., 4., 8.])
        """
        levels = as_floats(q, "q")
        if levels.ndim > 1 or not levels.size or not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"q must be a probability from 0 to 1, or a sequence of them; received {q!r}.")
        fields, scores, report = len(self.scales), special.ndtri(levels.ravel()), self._reporting(include_noise)
        build = functools.partial(uncertain_function, method=Predictor.quantiles, report=report, scores=scores)
        values = self._placement.map(
            "predict", self._targets(x_new, covariates, background), build, fields * len(scores)
        )
        rows = [values[:, i] if self._flat else values[:, i : i + fields] for i in range(0, values.shape[1], fields)]
        return np.stack(rows) if levels.ndim else rows[0]

    def average(
        self, x_new: Any, weights: Any = None, *, covariates: Any = None, background: Any = None
    ) -> tuple[Any, Any]:
        """The weighted mean of the noise-free field over some points, and its standard deviation. It takes one solve.

        With a transform, the standard deviation is good to first order in that of the transformed field.

        Parameters
        ----------
        x_new, covariates, background
            As for `predict`. They are read into memory, and points with a missing entry are left out.
        weights : array_like of shape (m,), optional
            Such as areas; they are scaled to sum to 1. By default they are equal.

        Returns
        -------
        mean, std : float, or ndarray of shape (k,)

        Examples
        --------
        >>> import numpy as np, dnsgp
        >>> x = np.linspace(0, 1, 50)
        >>> mean, std = dnsgp.GaussianProcess(dnsgp.Matern(), 0.1).fit(x, 2 * x).average(x)
        >>> round(mean, 3), round(std, 3)
        (1.0, 0.014)
        """
        mean, std, total = self._averages(x_new, weights, covariates=covariates, background=background)[:, :, 0]
        if not total[0] > 0:
            raise InputError("An average needs at least one complete point, and weights whose sum is positive.")
        return (float(mean[0]), float(std[0])) if self._flat else (mean, std)

    def _averages(
        self, x_new: Any, weights: Any = None, part: Any = 0, *, include_noise: bool = False, **trend: Any
    ) -> np.ndarray:
        """As `average`, for each whole number in ``part`` ``(m,)``. Parts that lie far apart share one solve.

        Returns
        -------
        ndarray of shape (3, k, parts)
            The means, their standard deviations, and the sums of the weights that were used.
        """
        x, extra = self._targets(x_new, trend.get("covariates"), trend.get("background")).arrays()
        shares, part = (
            np.ones(len(x)) if weights is None else as_floats(weights, "weights"),
            np.broadcast_to(part, len(x)),
        )
        if shares.shape != (len(x),) or not np.isfinite(shares).all():
            raise InputError(
                f"weights must be {len(x)} finite numbers, one for each point; received shape {shares.shape}."
            )
        used = np.isfinite(x).all(axis=1) & np.isfinite(extra).all(axis=1) & (shares != 0)
        totals = np.bincount(part, shares * used, 1)
        out, used = np.full((3, len(self.scales), len(totals)), np.nan), used & (totals > 0)[part]
        out[2], (present, number) = totals, np.unique(part[used], return_inverse=True)
        if used.any():
            arguments = self._reporting(include_noise), x[used], extra[used], shares[used] / totals[part[used]], number
            out[:2, :, present] = self._placement.call("average", weighted_averages, *arguments)
        return out

    def covariance(self, x_a: Any, x_b: Any = None, *, covariates: Any = None) -> Any:
        """The posterior covariance of the noise-free field. It takes a solve for each point of the smaller set.

        Parameters
        ----------
        x_a : array_like of shape (m, d)
        x_b : array_like of shape (p, d), optional
            Defaults to ``x_a``.
        covariates : array_like or a pair of them, optional
            At ``x_a``. With ``x_b``, the pair ``(at x_a, at x_b)``, or both stacked in that order.

        Returns
        -------
        array of shape (m, p)
            In the squared units of ``y``, after any transform. Of several fields, field ``j`` has
            ``scales[j] ** 2`` times this.
        """
        at_a, at_b = covariates, None
        if x_b is not None and covariates is not None:
            is_pair = isinstance(covariates, tuple | list) and len(covariates) == 2 and np.ndim(covariates[0])
            at_a, at_b = covariates if is_pair else (covariates[: len(x_a)], covariates[len(x_a) :])
        count = self._solution.problem.scan.pilot.covariates.shape[1]
        pairs = [(x_a, at_a)] + ([] if x_b is None else [(x_b, at_b)])
        sets = [
            TargetPoints(self._arranged(x), covariates_by_name(terms, self._covariate_names), self._calendars, count)
            for x, terms in pairs
        ]
        shape = (sets[0].known_count(), sets[-1].known_count())
        self._refuse_large("This covariance matrix", 32 * shape[0] * shape[1])
        matrix = TargetPoints.jointly("covariance", sets, self._placement.bound(sets, joint_covariance), shape)
        return matrix * self.scales[0] ** 2 if self._flat else matrix

    def sample(
        self, x_new: Any, n_samples: int = 1, *, seed: Any = None, covariates: Any = None, background: Any = None
    ) -> Any:
        """Draws of the noise-free field from the posterior.

        Each draw is one coherent field, fixed by ``seed`` however ``x_new`` is chunked.

        Parameters
        ----------
        x_new : array_like of shape (m, d) or (m,)
        n_samples : int
        seed : int or numpy.random.Generator, optional
        covariates, background
            As for `predict`.

        Returns
        -------
        array of shape (m, n_samples) or (m, k, n_samples)
        """
        checks.whole_number("n_samples", n_samples, minimum=1)
        random = checks.generator(seed)
        targets, design = self._targets(x_new, covariates, background), self._solution.problem.design
        width, scales = design.fields * n_samples, np.repeat(self.scales, n_samples)
        if not targets.lazy:
            self._refuse_large("These samples", 16 * int(targets.count) * width)
        if n_samples >= _MANY_SAMPLES and (count := targets.known_count()) <= min(n_samples, _FEW_TARGETS):
            draw = self._placement.bound([targets], joint_samples, random.normal(size=(count, width)) * scales)
            values = TargetPoints.jointly("sample", [targets], draw, (count, width))
        else:
            fixed: dict[str, Any] = {
                "seed": int(random.integers(2**63)),
                "normal": random.normal(size=(design.terms, width)),
            }
            values = self._placement.map(
                "sample", targets, functools.partial(sample_function, scales=scales, **fixed), width
            )
        values = transforms.inverse(values, self.gp.transform)
        if self._flat:
            return values
        return np.stack([values[:, start : start + n_samples] for start in range(0, width, n_samples)], axis=1)

    def _refuse_large(self, what: str, size: int) -> None:
        if size > (usable := self._solution.problem.resources.usable):
            raise TooLargeError(
                f"{what} would need {format_bytes(size)}, and {format_bytes(int(usable))} is available. "
                "Ask for fewer points at a time; predict(return_std=True) gives the variances of any number."
            )

    @functools.cached_property
    def _log_likelihood(self) -> float:
        return self._placement.call("likelihood", log_likelihood, self.scales)

    def log_marginal_likelihood(self) -> float:
        """The log likelihood of the data, summed over the fields; with a trend, the restricted one.

        It is exact where the solver has a dense factor. Otherwise the determinant is a seeded
        stochastic estimate, within 0.01 for each point.
        """
        return self._log_likelihood

    def update(
        self,
        x_more: Any,
        y_more: Any,
        *,
        noise_std: Any = None,
        covariates: Any = None,
        groups: Any = None,
        background: Any = None,
    ) -> "Posterior":
        """The posterior given more data as well. This one is unchanged.

        A streaming fit adds to its summary, and a windowed one solves only the windows that the new points reach. The
        other solvers refit from the points that they keep.

        Parameters
        ----------
        x_more, y_more, noise_std, covariates, groups, background
            As for `GaussianProcess.fit`, with the same columns as before.

        Returns
        -------
        Posterior
        """
        data = {"x": x_more, "y": y_more, "noise_std": noise_std, "groups": groups, "background": background}
        data["covariates"] = covariates_by_name(covariates, self._covariate_names)
        if y_more is None:
            raise InputError("y_more is None, but must hold the observed values, with shape (n,) or (n, k).")
        check_values(y_more)
        check_pairing(data)
        if noise_std is None and "noise_std" in self.gp._origin.needs:
            raise InputError("The model has a noise for each observation, so the new ones need noise_std too.")
        return self._update(data | {"x": self._arranged(x_more), "seeks_codes": True})

    def _update(self, data: Mapping[str, Any]) -> "Posterior":
        """Return the posterior given more ``data`` that has passed a gate, as the arguments of `open_source`."""
        solution = self._solution
        groups = data["groups"]
        self._check_background(data["background"])
        if (groups is None) != (self._labels is None):
            had, remedy = ("groups", "Label the new points too") if groups is None else ("no groups", "Leave them out")
            raise InputError(f"The model was fitted with {had}. {remedy}.")
        source, noise = open_source(self.gp, **data, default=solution.problem.design.noise_std, labels=self._labels)
        solution = with_more(self.gp, solution, source, noise, self._calendars, self._solver)
        posterior = Posterior(self.gp, solution, _report(solution, source.passes), self._flat, self._solver, self.attrs)
        posterior.scales = self.scales
        return posterior._given(source)._with_calendars(self._calendars)._taking(self._columns, self._covariate_names)

    def _record(self, store: Any, attrs: Mapping[str, Any]) -> dict[str, Any]:
        """Write the arrays to ``store``, and return everything else but the kernel."""
        state = {
            "report": named(
                self.report, ("solver", "iterations", "passes", "estimated_error", "n_dropped", "n_points")
            ),
            "flat": self._flat,
            "scales": self.scales.tolist(),
            "asked_solver": self._solver,
            "attrs": dict(attrs),
            "groups": None if self._labels is None else labels_to_json(self._labels),
            "background": self._has_background,
            "covariate_names": self._covariate_names,
            "origin": self.gp._origin.to_json(),
        }
        if self._columns is not None:
            state |= self._columns.to_json()
        return {**state, **models.write_solution(self._solution, store), "calendars": list(self._calendars)}

    @classmethod
    def _from_record(
        cls, gp: Any, record: dict[str, Any], store: Any, scratch: str | None = None, memory_limit: Any = None
    ) -> "Posterior":
        gp = gp._changed(_origin=Origin.from_json(record.get("origin")))
        solution = models.read_solution(gp, record, store, scratch, memory_limit)
        self = cls(gp, solution, Report(**record["report"]), record["flat"], record["asked_solver"], record["attrs"])
        self.scales, self._has_background = np.array(record.get("scales", self.scales)), record.get("background", False)
        self._labels = labels_from_json(record["groups"]) if record.get("groups") else None
        return self._taking(Columns.from_json(record), record.get("covariate_names"))

    def save(self, path: Any, *, overwrite: bool = False, attrs: Mapping[str, Any] | None = None) -> None:
        """Write the model as a Zarr store, which `dnsgp.load` reads without the original data.

        A Python function used as a field is not stored: `dnsgp.load` asks for it again.

        Parameters
        ----------
        path : str or path
            A path or fsspec URL.
        overwrite : bool
            Replace a saved model, once the new one is complete. Nothing else is ever replaced.
        attrs : dict, optional
            Notes that JSON can hold. They come back as `attrs`.
        """
        with archive.replacing(path, overwrite, self.attrs if attrs is None else attrs) as (store, record):
            record["prior"] = models.write_prior(self.gp, self._solution.problem.scan, store)
            record.update(self._record(store, record["attrs"]))

    def __reduce__(self) -> tuple[Any, ...]:
        # By value, because a temporary store does not outlive this process.
        store = MemoryStore()
        return Posterior._from_record, (self.gp, self._record(store, self.attrs), store)

    def __repr__(self) -> str:
        return f"<Posterior of {self.gp!r}: {self.report!r}>"

    def _repr_html_(self) -> str:
        return html_table("Posterior", self.gp._settings() | self.report.rows())
