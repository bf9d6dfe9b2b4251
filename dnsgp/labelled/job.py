"""Filling, gridding and fitting a DataArray: what the accessor and the command line share."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dnsgp import checks
from dnsgp.cf import naming
from dnsgp.engine.runtime import active_client
from dnsgp.engine.store import normalise_url
from dnsgp.errors import InputError, warn
from dnsgp.kernels.kernel import Matern
from dnsgp.labelled import angles, sharing
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.model import Model, fitting_for
from dnsgp.labelled.normals import Normals, record_dimension
from dnsgp.labelled.observations import Observations
from dnsgp.labelled.targets import Targets
from dnsgp.learning.learn import allows_a_sum
from dnsgp.learning.scales import ScalePrior
from dnsgp.model.process import GaussianProcess
from dnsgp.options import STAGES, of_stage
from dnsgp.slices import coverage
from dnsgp.slices.fitting import Fitting
from dnsgp.slices.running import check_layers
from dnsgp.solvers.choice import SOLVERS


class Job:
    """Checked observations and options, from which a model is made once its use is known."""

    def __init__(
        self,
        data: xr.DataArray,
        gp: GaussianProcess | None,
        coords: str | Sequence[str] | None,
        geometry: str | None,
        options: Mapping[str, Any],
        where: Any = None,
    ) -> None:
        if unknown := [key for key in options if key not in STAGES]:
            raise InputError(f"There is no option {naming.listing(unknown)}. Choose from {naming.listing(STAGES)}.")
        self.learn_options, self.fit_options = of_stage(options, "learn"), of_stage(options, "fit")
        # A lazy result fits much later, so what can be checked and resolved is done now.
        active_client()
        checks.tolerance(options.get("tol", 0.1))
        checks.one_of("solver", options.get("solver", "auto"), ("auto", *SOLVERS))
        if options.get("store") is not None:
            self.fit_options["store"] = normalise_url(options["store"])
        outliers = checks.one_of("outliers", options.get("outliers", "keep"), ("keep", "drop"))
        if np.ndim(options.get("noise_std", 0)):
            del self.learn_options["noise_std"]
        for name in ("static", "period"):
            if self.learn_options.get(name, 0) is None:
                del self.learn_options[name]
        if self.learn_options.get("transform") in (None, getattr(gp, "transform", None)):
            self.learn_options.pop("transform", None)
        if gp is not None:
            if not isinstance(gp, GaussianProcess):
                raise InputError(
                    f"gp must be a dnsgp.GaussianProcess, or None to learn one; received {type(gp).__name__}. Wrap a "
                    "kernel as GaussianProcess(kernel, noise_std)."
                )
            if fixed := [*self.learn_options, *(["geometry"] if geometry not in (None, gp.geometry) else [])]:
                raise InputError(f"gp already fixes {naming.listing(fixed)}. Give only gp, or leave gp=None.")
            geometry = gp.geometry
        transform = options.get("transform") or getattr(gp, "transform", None)
        self.gp, self.observed = gp, Observations(data, coords, geometry, {**options, "where": where}, transform)
        self.labels, self.period = (
            Labels.of(self.observed, coords),
            angles.find_period(options.get("circular"), data.attrs),
        )
        self._check(options, transform)
        if outliers == "drop":
            self.observed.values = sharing.without_outliers(self.fitting(None), self.observed, options.get("seed", 0))
        if not self.observed.is_lazy:
            self.observed.counts  # noqa: B018  (refuses a variable with no observations)
            if self.observed.layers:
                check_layers(self.fitting(None), self.observed.arrays)
        given = self.learn_options
        lengths = self.labels.in_model_order(given.get("length_scale"))
        # Lengths on the sphere are equal east and north, which shows the order that they are in.
        if lengths is not given.get("length_scale") and len(lengths) == 3 and lengths[0] == lengths[1]:
            given["length_scale"] = lengths
        is_simple = not any(
            options.get(name) is not None and options[name] is not False for name in ("static", "period", "groups")
        )
        if is_simple and all(given.get(key) is not None for key in ("nu", "length_scale", "amplitude", "noise_std")):
            shape = {key: given.get(key) for key in ("length_scale", "amplitude", "anisotropy")}
            self.gp = GaussianProcess(
                Matern(given["nu"], **shape),
                given["noise_std"],
                trend=given.get("trend", "constant"),
                geometry=self.observed.layout.geometry,
                transform=given.get("transform"),
            )

    def _check(self, options: Mapping[str, Any], transform: str | None) -> None:
        """Refuse options that cannot be used together, and point out what cannot be meant."""
        observed, roles = self.observed, [layer.role for layer in self.observed.layers]
        if self.period and (transform or "background" in roles):
            raise InputError(
                "Angles take no transform and no background. Leave it out, or pass circular=False (--circular no)."
            )
        if self.gp is not None and "group" in roles and not self.gp.group_std:
            raise InputError("groups needs a gp with a positive group_std. Give it one, or leave gp=None to learn it.")
        if missing := [name for name in getattr(self.gp, "needs", ()) if options.get(name) is None]:
            warn(
                f"This gp comes from a model with {' and '.join(missing)}, and describes only what that leaves. Pass "
                "it again."
            )
        may_be_angle = options.get("circular") is None and not self.period and not observed.is_lazy
        if may_be_angle and angles.looks_like_angle(observed.name, observed.data.attrs):
            values = observed.values[np.isfinite(observed.values)]
            if len(values) and values.min() >= -180 and values.max() <= 360 and np.ptp(values) > 180:
                warn(
                    f"{observed.name!r} looks like a direction, but is taken as a plain number, so 359 and 1 average "
                    "to 180. If it is one, pass circular=360 (--circular 360), and otherwise circular=False."
                )

    def fitting(self, gp: GaussianProcess | None, prior: ScalePrior | None = None) -> Fitting:
        return fitting_for(gp, self.labels, self.observed.layers, self.fit_options, self.period, prior)

    def targets(self, like: Any, spacing: Any, region: Any) -> Targets:
        """The targets that these arguments of ``grid`` mean."""
        return Targets.choose(self.labels, self.observed.layout.geometry, self.observed, like, spacing, region)

    def _smoothed(self, values: xr.DataArray, errors: xr.DataArray) -> xr.DataArray:
        options = {name: self.fit_options.get(name) for name in ("memory_limit", "progress")}
        options |= {"noise_std": errors, "stationary": True, "tol": 1e-3, "circular": False}
        # The user never saw these maps, and could do nothing about their odd cells.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            job = Job(values, None, list(self.observed.layout.variables)[:2], self.observed.layout.geometry, options)
            return job.grid(job.targets(values, None, None), None, False)[job.labels.name]

    def _hand_over_normals(self) -> None:
        """Where a sum of kernels would be tried but for the record's size, take its normals as the background."""
        observed, given, limit = self.observed, self.learn_options, self.fit_options.get("memory_limit")
        is_open = not any(given.get(name) is not None for name in ("static", "length_scale", "amplitude", "anisotropy"))
        if not is_open or given.get("period") or observed.layers or self.period:
            return
        if (dim := record_dimension(observed)) is None or allows_a_sum(observed.layout.size, limit):
            return
        normals = Normals.of(observed, dim, given.get("transform"), "period" not in given)
        if allows_a_sum(normals.points, limit):
            return
        given["static"] = False
        if normals.are_useful:
            observed.set_background(normals.background(observed, dim, given.get("transform"), self._smoothed))
            what = "lasting map and its season" if len(normals.maps) > 1 else "lasting map"
            warn(
                f"The record is too large for a sum of kernels, so its {what} ({normals.explained:.0%} of the "
                "variance) became a fixed background. The std leaves out the error of that, and so is too small in "
                "cells that are seldom or never seen. To choose otherwise, give a background, or pass static=False."
            )

    def model(self, *, targets: Targets | None = None, gaps: Any = None) -> Model:
        """The model, not yet fitted. A learned one is validated for ``targets`` or ``gaps``."""
        gp, prior = self.gp, None
        if gp is None:
            if gaps is not None:
                self._hand_over_normals()
            hint = targets.sample() if targets else None
            gp, prior = sharing.learn_model(self.fitting(None), self.observed, self.learn_options, hint, gaps)
        return Model(self.fitting(gp, prior), self.labels, self.observed, layers=self.observed.layers)

    def fill(self, where: Any, max_distance: Any, include_noise: bool) -> xr.Dataset:
        model = self.model(gaps=self.observed.gaps(where, self.labels.in_model_order(max_distance)))
        return model.fill(where=where, max_distance=max_distance, include_noise=include_noise)

    def grid(self, targets: Targets, max_distance: Any, include_noise: bool) -> xr.Dataset:
        self.check_targets(targets, max_distance)
        return self.model(targets=targets).at(targets, include_noise, max_distance)

    def check_targets(self, targets: Targets, max_distance: Any) -> None:
        """Refuse, before anything is learned, what a prediction would refuse."""
        if self.observed.layers:
            targets.locations(self.labels, self.observed.layers, lazy=True)
        if max_distance is not None:
            coverage.read_limits(
                self.labels.in_model_order(max_distance), self.labels.axes, self.observed.layout.geometry
            )
