"""One fit: for the slices that share their gaps and layers, within one region."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dask.array
import numpy as np
import pandas as pd

from dnsgp.errors import warn
from dnsgp.kernels.coordinates import Calendars
from dnsgp.learning.scales import ScalePrior
from dnsgp.model.posterior import Posterior
from dnsgp.model.process import GaussianProcess
from dnsgp.slices import angles
from dnsgp.slices.locations import Locations, Slices

# The most cells in one task's slices. A larger slice is fitted by many tasks, and not inside one.
TASK_CELLS = 2**21
# Under a transform, a covariate this many times its range beyond the data's is likely to give absurd values.
_FAR_BEYOND = 1.0


class Regressor(NamedTuple):
    """A layer among the covariates of a fit.

    One of ``classes`` gives a column for each, but for the first ``skipped`` that the trend's constant stands for.
    """

    layer: int
    classes: list[float] | None = None
    skipped: int = 0

    def columns(self, layers: Any) -> Any:
        own = layers[:, self.layer, None]
        if self.classes is None:
            return own
        return np.where(np.isin(own, self.classes), 1.0 * (own == np.array(self.classes[self.skipped :])), np.nan)


class Group(NamedTuple):
    """The indices of some slices, and the posterior that has them as its fields.

    Attributes
    ----------
    least_angles : list of float, optional
        For angles: where each slice's range starts, at zero or half a period below.
    region : float, optional
        The number of the only region that it serves.
    """

    slices: list[int]
    posterior: Posterior
    least_angles: list[float] | None = None
    region: float | None = None
    regressors: Sequence[Regressor] = ()


def as_fields(values: Any, period: float | None) -> Any:
    """Slices ``(s, n)`` as the ``y`` of a fit."""
    if period is not None:
        return angles.components(values.T, period)
    return values[0] if len(values) == 1 else values.T


def present(values: Any, used: Any) -> list[float]:
    """The distinct finite ``values`` among the ``used`` ones."""
    found = np.asarray(np.unique(np.where(used & np.isfinite(values), values, -1)))
    return found[found >= 0].tolist()


def _warn_of_range(covariates: np.ndarray, seen: np.ndarray) -> np.ndarray:
    low, high = seen + np.outer([-1, 1], _FAR_BEYOND * np.ptp(seen, axis=0))
    if (far := (covariates < low) | (covariates > high)).any():
        column = far.any(axis=0).argmax()
        warn(
            f"A covariate reaches {covariates[far[:, column], column][0]:.4g} at the targets, but only "
            f"{seen[0, column]:.4g} to {seen[1, column]:.4g} at the data. Under a transform its effect there can be "
            "absurd: clip it, or transform it too."
        )
    return covariates


def _warn_of_classes(layers: np.ndarray, regressor: Regressor, name: str) -> np.ndarray:
    own = layers[:, regressor.layer]
    if (np.isfinite(own) & ~np.isin(own, regressor.classes or ())).any():
        warn(
            f"Some targets have a class of {name!r} that no observation has, so its offset is unknown and they stay "
            "missing."
        )
    return layers


def _checked(array: Any, check: Any, *arguments: Any) -> Any:
    is_lazy = dask.is_dask_collection(array)
    return (
        array.map_blocks(functools.partial(_apply, check, arguments), meta=np.empty((0, 0)))
        if is_lazy
        else check(array, *arguments)
    )


def _apply(check: Any, arguments: tuple[Any, ...], block: np.ndarray) -> np.ndarray:
    return check(block, *arguments)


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
    roles, names, classes : sequence
        Of each layer; see `dnsgp.labelled.layers.Layer`.
    calendars : tuple, optional
        Of the coordinates, which the points hold as days.
    """

    gp: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    period: float | None = None
    scale_prior: ScalePrior | None = None
    roles: Sequence[str] = ()
    names: Sequence[str] = ()
    classes: Sequence[Any] = ()
    calendars: Calendars | None = None

    def using(self, **options: Any) -> "Fitting":
        return replace(self, options={**self.options, **options})

    def layer(self, role: str, layers: Any) -> Any:
        """The column of ``layers`` that has this role, or None."""
        return layers[..., self.roles.index(role)] if role in self.roles else None

    def is_usable(self, data: Slices) -> Any:
        """Which values ``(s, n)`` have a position, and every layer but a group."""
        usable = np.isfinite(data.values) & np.isfinite(data.at.points).all(axis=1)
        needed = len(self.roles) - ("group" in self.roles)
        return usable & np.isfinite(data.at.layers[..., :needed]).all(axis=2) if needed else usable

    def regressors(self, layers: Any, used: Any, trend: str | None, is_part: bool) -> list[Regressor]:
        """In one slice or region among others, a covariate may happen to be constant, and then says nothing."""
        found, has_constant = [], trend is not None
        for index, role in enumerate(self.roles):
            if role == "class":
                found.append(Regressor(index, present(layers[:, index], used), int(has_constant)))
                has_constant = True
            elif role == "number" and is_part:
                low, high = dask.compute(
                    np.where(used, layers[:, index], np.inf).min(), np.where(used, layers[:, index], -np.inf).max()
                )
                found += [Regressor(index)] * bool(high > low or (high and not has_constant))
            elif role == "number":
                found.append(Regressor(index))
        return found

    def trend_at(self, layers: Any, regressors: Sequence[Regressor]) -> dict[str, Any]:
        """The ``covariates`` and the ``background`` that a posterior takes."""
        columns = [own for regressor in regressors if (own := regressor.columns(layers)).shape[1]]
        covariates: Any = np.concatenate(columns, axis=1) if columns else None
        covariates = covariates.rechunk({1: -1}) if dask.is_dask_collection(covariates) else covariates
        return {"covariates": covariates, "background": self.layer("background", layers)}

    def arguments(
        self,
        data: Slices,
        slices: list[int],
        region: float | None,
        trend: str | None,
        regressors: Sequence[Regressor] | None = None,
    ) -> tuple[dict[str, Any], Sequence[Regressor]]:
        """The data of one fit, as `GaussianProcess.fit` takes it, and its regressors."""
        points, layers, values = data.at.points, data.at.of_slice(slices[0]), data.values[slices]
        noise, used = None if data.noise is None else data.noise[slices[0]], None
        if self.roles:
            used = self.is_usable(data.take(slices[:1]))[0]
            used = used if region is None else used & (self.layer("region", layers) == region)
            values = np.where(used, values, np.nan)
        if regressors is None:
            regressors = self.regressors(layers, used, trend, data.at.varies or region is not None)
        groups = self.layer("group", layers)
        if groups is not None:
            groups = pd.Categorical.from_codes(np.nan_to_num(np.asarray(groups), nan=-1).astype(int), self.classes[-1])
        given = {"x": points, "y": as_fields(values, self.period), "noise_std": noise, "groups": groups}
        return given | self.trend_at(layers, regressors), regressors

    def fit(self, data: Slices, slices: list[int], region: float | None = None) -> Group:
        """One fit for some ``slices`` that have the same gaps, noise and layers."""
        (given, regressors), options = self.arguments(data, slices, region, self.gp.trend), dict(self.options)
        if options.get("store") is not None:
            # A store serves one fit, so each gets a folder.
            marks = [
                given["y"],
                *(own for own in [given["noise_std"]] if own is not None),
                *[slices[0]] * data.at.varies,
            ]
            options["store"] += "/" + dask.base.tokenize(*marks)[:16]
        posterior = self.gp.fit(**given, **options).with_calendars(self.calendars)
        if self.scale_prior is not None:
            misfit, freedom = posterior.misfit()
            # An angle's two fields have one scale, and only their motion along the circle is free.
            scales = self.scale_prior.scales(misfit.reshape(-1, len(slices)).mean(axis=0), freedom)
            posterior.scales = np.tile(scales, len(misfit) // len(slices))
        least = None
        if self.period is not None:
            least = np.where(np.asarray((data.values[slices] < 0).any(axis=1)), -self.period / 2, 0.0).tolist()
        return Group(slices, posterior, least, region, regressors)

    def gp_scale(self, given: Mapping[str, Any]) -> float:
        """The scale that the `scale_prior` gives one slice, from the arguments of its fit."""
        assert self.scale_prior is not None
        return float(self.scale_prior.scales(*self.gp.fit(**given, **self.options).misfit())[0])

    def served(self, group: Group, targets: Locations) -> Any:
        """Which of the ``targets`` ``(m,)`` lie in the group's region; True if there are no regions."""
        return group.region is None or self.layer("region", targets.of_slice(group.slices[0])) == group.region

    def at_targets(
        self, group: Group, targets: Locations, index: int, wanted: Any = True
    ) -> tuple[Any, dict[str, Any]]:
        """The points, NaN where they are not ``wanted`` or served, and their trend's arguments for one slice."""
        points, layers, used = targets.points, targets.of_slice(index), wanted & self.served(group, targets)
        if used is not True:
            points, layers = (np.where(used[:, None], own, np.nan) for own in (points, layers))
        for regressor in group.regressors:
            if regressor.classes is not None:
                layers = _checked(layers, _warn_of_classes, regressor, self.names[regressor.layer])
                points = np.where(np.isin(layers[:, regressor.layer, None], regressor.classes), points, np.nan)
        trend = self.trend_at(layers, group.regressors)
        if self.gp.transform and trend["covariates"] is not None:
            trend["covariates"] = _checked(trend["covariates"], _warn_of_range, group.posterior.covariate_bounds)
        return points, trend

    def as_values(self, group: Group, both: Any) -> tuple[Any, Any]:
        """A posterior's means and standard deviations as those of the slices, each ``(m, slices)``."""
        mean, std = (values[:, None] if values.ndim == 1 else values for values in both)
        if self.period is None:
            return mean, std
        return angles.direction(mean, std, self.period, np.array(group.least_angles))


def noise_level(gp: GaussianProcess, points: Any) -> Any:
    """The model's noise at ``points`` ``(n, d)``, lazily for Dask points."""
    if gp.noise_field is None:
        return gp.noise_std
    if dask.is_dask_collection(points):
        return points.map_blocks(gp.noise_at, drop_axis=1, meta=np.empty(0))
    return gp.noise_at(points)
