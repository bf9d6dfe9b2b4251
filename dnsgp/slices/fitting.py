"""Independent slices on the same points. Those with the same gaps share one fit."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
from tqdm.auto import tqdm

from dnsgp.engine.runtime import cluster_slots, one_of_many
from dnsgp.errors import warn
from dnsgp.learning.scales import ScalePrior
from dnsgp.model.posterior import Posterior
from dnsgp.model.process import GaussianProcess
from dnsgp.slices import angles

# The most cells in one task's slices. A larger slice is fitted by many tasks, and not inside one.
TASK_CELLS = 2**21
_HINT_POINTS = 20_000


class Slices(NamedTuple):
    """Values ``(s, n)`` at points ``(n, d + q)``, with any standard deviations ``(s, n)`` of their noise.

    Here, points and targets carry their q covariates as further columns.
    """

    points: Any
    values: Any
    noise: Any = None


class Group(NamedTuple):
    """The indices of some slices, and the posterior that has them as its fields.

    Attributes
    ----------
    least_angles : list of float, optional
        For angles: where each slice's range starts, at zero or half a period below.
    """

    slices: list[int]
    posterior: Posterior
    least_angles: list[float] | None = None


@dataclass(frozen=True)
class Fitting:
    """How every slice is fitted. It travels with the tasks.

    Attributes
    ----------
    options : mapping
        For `GaussianProcess.fit`.
    period : float, optional
        Of values that are angles.
    scale_prior : ScalePrior, optional
        Without it, every slice has the amplitude and the noise of ``gp``.
    """

    gp: GaussianProcess
    options: Mapping[str, Any] = field(default_factory=dict)
    period: float | None = None
    scale_prior: ScalePrior | None = None
    covariates: int = 0

    def split(self, table: Any) -> tuple[Any, Any]:
        """The points, and their covariates or None."""
        return (table[:, : -self.covariates], table[:, -self.covariates :]) if self.covariates else (table, None)

    def using(self, **options: Any) -> "Fitting":
        return replace(self, options={**self.options, **options})

    def fit(self, data: Slices, slices: list[int]) -> Group:
        """One fit for some ``slices`` that have the same gaps and noise."""
        fields, options = as_fields(data.values[slices], self.period), dict(self.options)
        noise = None if data.noise is None else data.noise[slices[0]]
        if options.get("store") is not None:
            # A store serves one fit, so each gets a folder.
            options["store"] += "/" + dask.base.tokenize(fields, *[noise] * (noise is not None))[:16]
        points, covariates = self.split(data.points)
        posterior = self.gp.fit(points, fields, noise_std=noise, covariates=covariates, **options)
        if self.scale_prior is not None:
            misfit, freedom = posterior.misfit()
            # An angle's two fields have one scale, and only their motion along the circle is free.
            scales = self.scale_prior.scales(misfit.reshape(-1, len(slices)).mean(axis=0), freedom)
            posterior.scales = np.tile(scales, len(misfit) // len(slices))
        if self.period is None:
            return Group(slices, posterior)
        is_signed = np.asarray((data.values[slices] < 0).any(axis=1))
        return Group(slices, posterior, np.where(is_signed, -self.period / 2, 0.0).tolist())

    def predict(self, group: Group, targets: Any, include_noise: bool) -> tuple[Any, Any]:
        """The mean and std ``(m, slices)``."""
        points, covariates = self.split(targets)
        both = group.posterior.predict(points, return_std=True, covariates=covariates, include_noise=include_noise)
        return self._as_values(group, both)

    def average(self, group: Group, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The mean and std ``(2, slices)`` of the weighted mean over the targets."""
        points, covariates = self.split(targets)
        both = group.posterior.average(points, weights, covariates=covariates)
        return np.vstack(self._as_values(group, np.reshape(both, (2, 1, -1))))

    def _as_values(self, group: Group, both: Any) -> tuple[Any, Any]:
        mean, std = (values[:, None] if values.ndim == 1 else values for values in both)
        return (
            (mean, std)
            if self.period is None
            else angles.direction(mean, std, self.period, np.array(group.least_angles))
        )


def as_fields(values: Any, period: float | None) -> Any:
    """Slices ``(s, n)`` as the ``y`` of a fit."""
    if period is not None:
        return angles.components(values.T, period)
    return values[0] if len(values) == 1 else values.T


def noise_level(gp: GaussianProcess, points: Any) -> Any:
    """The model's noise at ``points`` ``(n, d)``, lazily for Dask points."""
    if gp.noise_field is None:
        return gp.noise_std
    if dask.is_dask_collection(points):
        return points.map_blocks(gp.noise_at, drop_axis=1, meta=np.empty(0))
    return gp.noise_at(points)


def same_gaps(values: np.ndarray, noise: np.ndarray | None = None) -> list[list[int]]:
    """The indices of the slices ``(s, n)``, gathered by their gaps and noise. Empty slices are left out."""
    groups: dict[bytes, list[int]] = {}
    for index, row in enumerate(values):
        observed = np.isfinite(row)
        if observed.any():
            pattern = np.packbits(observed).tobytes() + (b"" if noise is None else noise[index, observed].tobytes())
            groups.setdefault(hashlib.sha256(pattern).digest(), []).append(index)
    return list(groups.values())


def sample_rows(points: np.ndarray) -> np.ndarray | None:
    """Enough of the finite points to show where they lie; None if there are none."""
    if len(points) > _HINT_POINTS:
        points = points[np.sort(np.random.default_rng(0).choice(len(points), _HINT_POINTS, replace=False))]
    points = points[np.isfinite(points).all(axis=1)]
    return points if len(points) else None


def _hint(fitting: Fitting, targets: Any, wanted: Any, slices: list[int]) -> Any:
    """The targets of some slices, which set their frame and weigh on the choice of solver."""
    if targets is None:
        return None
    targets = fitting.split(targets)[0]
    if fitting.options.get("store") is not None and not dask.is_dask_collection(targets):
        # A store knows its job by this sample, so it must stay the same.
        return sample_rows(targets if wanted is None else targets[wanted.any(axis=0)])
    if dask.is_dask_collection(targets) or wanted is None:
        return targets if targets.shape[1] == 3 or not dask.is_dask_collection(targets) else None
    own = targets[wanted[slices].any(axis=0)]
    return own[np.isfinite(own).all(axis=1)]


def fit_groups(fitting: Fitting, data: Slices, targets: Any = None, wanted: Any = None) -> Iterator[Group]:
    """Fit the slices, a group at a time, so that only one need be held. The rest is as for `predict_groups`."""
    if dask.is_dask_collection(data.values):
        counts = np.isfinite(data.values).sum(axis=1).compute() if len(data.values) > 1 else [1]
        groups = [[int(index)] for index in np.flatnonzero(counts)]
    else:
        data = data._replace(values=np.where(np.isfinite(data.points).all(axis=1), data.values, np.nan))
        groups = same_gaps(data.values, data.noise)
    if empty := len(data.values) - sum(map(len, groups)):
        warn(f"{empty:,} slice(s) have no observations, and stay missing.")
    if len(groups) > 1:
        # One bar for all the fits, in place of a flicker of short ones.
        shown, fitting = fitting.options.get("progress"), fitting.using(progress=False)
        groups = tqdm(groups, "slices", unit="fit", leave=False, disable=None if shown is None else not shown)
    for slices in groups:
        yield fitting.using(targets=_hint(fitting, targets, wanted, slices)).fit(data, slices)


def predict_groups(
    fitting: Fitting, groups: Iterable[Group], n_slices: int, targets: Any, wanted: Any, include_noise: bool
) -> Any:
    """The mean and std ``(2, s, m)`` at targets ``(m, d)``, lazily for Dask targets.

    ``wanted`` ``(s, m)``, if given, marks the gaps to fill. Other cells get the slice's scale in place of a std.
    """
    lazy = dask.is_dask_collection(targets)
    shape = (2, len(targets))
    rows = [
        dask.array.full(shape, np.nan, chunks=(2, targets.chunks[0])) if lazy else np.full(shape, np.nan)
    ] * n_slices
    for group in groups:
        at = targets if wanted is None else np.where(wanted[group.slices].any(axis=0)[:, None], targets, np.nan)
        mean, std = fitting.predict(group, at, include_noise)
        for column, index in enumerate(group.slices):
            scale = group.posterior.scales[column]
            own = std[:, column] if wanted is None else np.where(wanted[index], std[:, column], scale)
            rows[index] = np.stack([mean[:, column], own])
    return np.stack(rows, axis=1)


def _fit_and_predict(
    values: np.ndarray,
    noise: np.ndarray | None,
    points: np.ndarray,
    targets: np.ndarray,
    wanted: np.ndarray | None,
    fitting: Fitting,
    include_noise: bool,
    tasks: int,
) -> np.ndarray:
    with one_of_many(tasks):
        groups = fit_groups(fitting.using(progress=False), Slices(points, values, noise), targets, wanted)
        return predict_groups(fitting, groups, len(values), targets, wanted, include_noise)


def predict_in_tasks(fitting: Fitting, data: Slices, targets: Any, wanted: Any, include_noise: bool) -> Any:
    """As `fit_groups` and then `predict_groups`, but wholly lazy: a task for each chunk of slices."""
    most = max(8 * TASK_CELLS // max(len(data.points), len(targets)), 1)
    if slots := cluster_slots():
        # Slices differ in cost, so each slot gets a few chunks.
        most = min(most, math.ceil(len(data.values) / (4 * slots)))
    values = dask.array.asarray(data.values)
    values = values.rechunk((values.chunks[0] if values.chunksize[0] <= most else most, -1))

    def by_slice(array: Any, index: str) -> tuple[Any, str | None]:
        return (None, None) if array is None else (dask.array.asarray(array).rechunk((values.chunks[0], -1)), index)

    return dask.array.blockwise(
        _fit_and_predict,
        "rsm",
        *(values, "sn"),
        *by_slice(data.noise, "sn"),
        *(dask.array.asarray(data.points).rechunk(-1), "nd"),
        *(dask.array.asarray(targets).rechunk(-1), "me"),
        *by_slice(wanted, "sm"),
        fitting=fitting,
        include_noise=include_noise,
        tasks=values.numblocks[0],
        new_axes={"r": 2},
        concatenate=True,
        meta=np.empty((0, 0, 0)),
        token="fit-slices",
    )
