"""Filling, gridding and fitting a DataArray: what the accessor and the command line share."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from dnsgp.errors import InputError
from dnsgp.kernels import checks
from dnsgp.kernels.kernel import Matern
from dnsgp.labelled import cf, slices
from dnsgp.labelled.model import Labels, Model
from dnsgp.labelled.observations import Observations
from dnsgp.labelled.targets import Targets
from dnsgp.model.process import GaussianProcess

_LEARN_OPTIONS = ("nu", "length_scale", "amplitude", "anisotropy", "noise_std", "stationary", "trend", "seed")
_FIT_OPTIONS = ("tol", "solver", "store", "memory_limit", "progress")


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
        if unknown := [key for key in options if key not in _LEARN_OPTIONS + _FIT_OPTIONS]:
            raise InputError(
                f"There is no option {cf.listing(unknown)}. Choose from {cf.listing(_LEARN_OPTIONS + _FIT_OPTIONS)}."
            )
        self.learn_options = {key: options[key] for key in _LEARN_OPTIONS if key in options}
        self.fit_options = {key: options[key] for key in _FIT_OPTIONS if key in options}
        if "tol" in options:
            checks.tolerance(options["tol"])
        if gp is not None:
            if not isinstance(gp, GaussianProcess):
                raise InputError(
                    "gp must be a dnsgp.GaussianProcess, or None to learn one; received "
                    f"{type(gp).__name__}. "
                    "Wrap a kernel as GaussianProcess(kernel, noise_std)."
                )
            if fixed := [*self.learn_options, *(["geometry"] if geometry not in (None, gp.geometry) else [])]:
                raise InputError(f"gp already fixes {cf.listing(fixed)}. Give only gp, or leave gp=None.")
            geometry = gp.geometry
        self.gp, self.observed = gp, Observations(data, coords, geometry)
        self.labels = Labels.of(self.observed)
        if not self.observed.is_lazy:
            slices.fullest_slice(self.observed.values, self.observed.points, self.observed.name)
        given = self.learn_options
        if all(given.get(key) is not None for key in ("nu", "length_scale", "amplitude", "noise_std")):
            shape = {key: given.get(key) for key in ("length_scale", "amplitude", "anisotropy")}
            self.gp = GaussianProcess(
                Matern(given["nu"], **shape),
                given["noise_std"],
                trend=given.get("trend", "constant"),
                geometry=self.observed.layout.geometry,
            )

    def targets(self, like: Any, spacing: Any, region: Any) -> Targets:
        """The targets that these arguments of ``grid`` mean."""
        geometry = self.observed.layout.geometry
        return Targets.choose(self.labels.axes, geometry, self.observed, like, spacing, region)

    def model(self, *, targets: Targets | None = None, gaps: Any = None) -> Model:
        """The model, not yet fitted. A learned one is validated for ``targets`` or ``gaps``."""
        gp = self.gp
        if gp is None:
            hint = targets.sample() if targets else None
            gp = self.observed.learn(self.learn_options, targets=hint, gaps=gaps)
        return Model(gp, self.labels, self.observed, self.fit_options)
