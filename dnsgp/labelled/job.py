"""Filling, gridding and fitting a DataArray: what the accessor and the command line share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dnsgp import checks
from dnsgp.cf import naming
from dnsgp.engine.runtime import active_client
from dnsgp.engine.store import normalise_url
from dnsgp.errors import InputError
from dnsgp.kernels.kernel import Matern
from dnsgp.labelled import angles, sharing
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.model import Model
from dnsgp.labelled.observations import Observations
from dnsgp.labelled.targets import Targets
from dnsgp.model.process import GaussianProcess
from dnsgp.options import STAGES, of_stage
from dnsgp.slices import coverage
from dnsgp.slices.fitting import Fitting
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
        noise = self.learn_options.pop("noise_std") if np.ndim(options.get("noise_std", 0)) else None
        if self.learn_options.get("transform") in (None, getattr(gp, "transform", None)):
            self.learn_options.pop("transform", None)
        if gp is not None:
            if not isinstance(gp, GaussianProcess):
                raise InputError(
                    "gp must be a dnsgp.GaussianProcess, or None to learn one; received "
                    f"{type(gp).__name__}. "
                    "Wrap a kernel as GaussianProcess(kernel, noise_std)."
                )
            if fixed := [*self.learn_options, *(["geometry"] if geometry not in (None, gp.geometry) else [])]:
                raise InputError(f"gp already fixes {naming.listing(fixed)}. Give only gp, or leave gp=None.")
            geometry = gp.geometry
        self.gp, self.observed = gp, Observations(data, coords, geometry, noise, options.get("covariates"))
        self.labels, self.period = Labels.of(self.observed), angles.find_period(options.get("circular"), data.attrs)
        if self.period and (options.get("transform") or getattr(gp, "transform", None)):
            raise InputError("Angles take no transform. Leave it out, or pass circular=False (--circular no).")
        if outliers == "drop":
            self.observed.values = sharing.without_outliers(self.observed, self.period, options.get("seed", 0))
        if not self.observed.is_lazy:
            self.observed.counts  # noqa: B018  (refuses a variable with no observations)
        given = self.learn_options
        if all(given.get(key) is not None for key in ("nu", "length_scale", "amplitude", "noise_std")):
            shape = {key: given.get(key) for key in ("length_scale", "amplitude", "anisotropy")}
            self.gp = GaussianProcess(
                Matern(given["nu"], **shape),
                given["noise_std"],
                trend=given.get("trend", "constant"),
                geometry=self.observed.layout.geometry,
                transform=given.get("transform"),
            )

    def targets(self, like: Any, spacing: Any, region: Any) -> Targets:
        """The targets that these arguments of ``grid`` mean."""
        return Targets.choose(self.labels, self.observed.layout.geometry, self.observed, like, spacing, region)

    def model(self, *, targets: Targets | None = None, gaps: Any = None) -> Model:
        """The model, not yet fitted. A learned one is validated for ``targets`` or ``gaps``."""
        gp, prior = self.gp, None
        if gp is None:
            hint = targets.sample() if targets else None
            gp, prior = sharing.learn_model(self.observed, self.period, self.learn_options, hint, gaps)
        covariates = self.observed.covariates
        fitting = Fitting(gp, self.fit_options, self.period, prior, len(covariates))
        return Model(fitting, self.labels, self.observed, covariates=covariates)

    def fill(self, where: Any, max_distance: Any, include_noise: bool) -> xr.Dataset:
        model = self.model(gaps=self.observed.gaps(where, max_distance))
        return model.fill(where=where, max_distance=max_distance, include_noise=include_noise)

    def grid(self, targets: Targets, max_distance: Any, include_noise: bool) -> xr.Dataset:
        self.check_targets(targets, max_distance)
        return self.model(targets=targets).at(targets, include_noise, max_distance)

    def check_targets(self, targets: Targets, max_distance: Any) -> None:
        """Refuse, before anything is learned, what a prediction would refuse."""
        if self.observed.covariates:
            targets.table(self.labels, self.observed.covariates, lazy=True)
        if max_distance is not None:
            coverage.read_limits(max_distance, self.labels.axes, self.observed.layout.geometry)
