"""One fit: for the slices that share their gaps and layers, within one region."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dask.array
import numpy as np
import pandas as pd

from dnsgp.engine.urls import child_url
from dnsgp.errors import warn
from dnsgp.kernels.coordinates import Calendars
from dnsgp.labelled import angles
from dnsgp.labelled.slices import Slices
from dnsgp.learning.scales import ScalePrior
from dnsgp.model.posterior import Posterior
from dnsgp.model.process import GaussianProcess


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
    left_out : ndarray, optional
        Outliers, as `dnsgp.model.origin.Origin` holds them.
    fills : bool
        Whether predictions stand beside observations, and so estimate what would have been observed.
    has_errors : bool
        Whether the observations came with their own errors.
    """

    gp: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    period: float | None = None
    scale_prior: ScalePrior | None = None
    roles: Sequence[str] = ()
    names: Sequence[str] = ()
    classes: Sequence[Any] = ()
    calendars: Calendars | None = None
    left_out: np.ndarray | None = None
    fills: bool = False
    has_errors: bool = False

    def using(self, **options: Any) -> "Fitting":
        return replace(self, options={**self.options, **options})

    def layer(self, role: str, layers: Any) -> Any:
        """The column of ``layers`` that has this role, or None."""
        return layers[..., self.roles.index(role)] if role in self.roles else None

    def is_usable(self, data: Slices) -> Any:
        """Which values ``(s, n)`` have a position, and every layer but a group."""
        usable = np.isfinite(data.values) & np.isfinite(data.points).all(axis=1)
        needed = len(self.roles) - ("group" in self.roles)
        return usable & np.isfinite(data.layers[..., :needed]).all(axis=2) if needed else usable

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
        """The data of one fit, as `dnsgp.model.opening.open_source` takes it, and its regressors."""
        points, layers, values = data.points, data.of_slice(slices[0]), data.values[slices]
        noise, used = None if data.noise is None else data.noise[slices[0]], None
        if self.roles:
            used = self.is_usable(data.take(slices[:1]))[0]
            used = used if region is None else used & (self.layer("region", layers) == region)
            values = np.where(used, values, np.nan)
        if regressors is None:
            regressors = self.regressors(layers, used, trend, data.varies or region is not None)
        groups = self.layer("group", layers)
        if groups is not None:
            groups = pd.Categorical.from_codes(np.nan_to_num(np.asarray(groups), nan=-1).astype(int), self.classes[-1])
        given = {"x": points, "y": as_fields(values, self.period), "noise_std": noise, "groups": groups}
        if self.left_out is not None:
            given["left_out"] = self.left_out
        return given | self.trend_at(layers, regressors), regressors

    def fit(self, data: Slices, slices: list[int], region: float | None = None) -> Group:
        """One fit for some ``slices`` that have the same gaps, noise and layers."""
        (given, regressors), options = self.arguments(data, slices, region, self.gp.trend), dict(self.options)
        if options.get("store") is not None:
            # A store serves one fit, so each gets a folder.
            marks = [
                given["y"],
                *(own for own in [given["noise_std"]] if own is not None),
                *[slices[0]] * data.varies,
            ]
            options["store"] = child_url(options["store"], dask.base.tokenize(*marks)[:16])
        posterior = self.gp._fit(given, **options)._with_calendars(self.calendars)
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
        return float(self.scale_prior.scales(*self.gp._fit(given, **self.options).misfit())[0])

    def served(self, group: Group, targets: Slices) -> Any:
        """Which of the ``targets`` ``(m,)`` lie in the group's region; True if there are no regions."""
        return group.region is None or self.layer("region", targets.of_slice(group.slices[0])) == group.region

    def at_targets(self, group: Group, targets: Slices, index: int, wanted: Any = True) -> tuple[Any, dict[str, Any]]:
        """The points, NaN where they are not ``wanted`` or served, and their trend's arguments for one slice."""
        points, layers, used = targets.points, targets.of_slice(index), wanted & self.served(group, targets)
        if used is not True:
            points, layers = (np.where(used[:, None], own, np.nan) for own in (points, layers))
        for regressor in group.regressors:
            if regressor.classes is not None:
                layers = _checked(layers, _warn_of_classes, regressor, self.names[regressor.layer])
                points = np.where(np.isin(layers[:, regressor.layer, None], regressor.classes), points, np.nan)
        trend = self.trend_at(layers, group.regressors)
        return points, trend

    def predict(self, group: Group, targets: Slices, index: int, wanted: Any, include_noise: bool) -> tuple[Any, Any]:
        """Return a group's means and standard deviations ``(m, slices)``, with the layers of the slice ``index``."""
        points, trend = self.at_targets(group, targets, index, wanted)
        posterior = group.posterior
        if not (self.fills and (self.gp.transform or "group" in self.roles)):
            return self.as_values(
                group, posterior.predict(points, return_std=True, include_noise=include_noise, **trend)
            )
        numbers = self.layer("group", targets.of_slice(index))
        if numbers is not None:
            # The posterior numbers only the groups that it has seen. Any other has an offset that is quite unknown.
            seen = posterior._labels.get_indexer(self.classes[-1])
            renumbered = np.append(np.where(seen < 0, len(posterior._labels), seen), -1).astype(float)
            positions: Any = np.where(np.isnan(numbers), -1, numbers).astype(int)
            is_lazy = dask.is_dask_collection(positions)
            numbers = positions.map_blocks(renumbered.take, meta=np.empty(0)) if is_lazy else renumbered[positions]
        both = posterior._predict_observations(points, numbers, include_noise, not self.has_errors, **trend)
        return self.as_values(group, both)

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
