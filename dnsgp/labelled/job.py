"""Filling, gridding and fitting a DataArray: what the accessor and the command line share."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dnsgp import checks
from dnsgp.cf import naming
from dnsgp.cf.layout import Layout, choose_coordinates
from dnsgp.cf.values import find_period
from dnsgp.engine.runtime import active_client
from dnsgp.engine.store import normalise_url
from dnsgp.errors import InputError, warn
from dnsgp.inputs.source import Source
from dnsgp.kernels.kernel import Matern
from dnsgp.labelled import angles, coverage, lookup, sharing
from dnsgp.labelled.cells import Cells
from dnsgp.labelled.decoding import as_observations
from dnsgp.labelled.fitting import Fitting
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.layers import Layer
from dnsgp.labelled.model import Model, count_layers, fitting_for
from dnsgp.labelled.normals import Normals, record_dimension
from dnsgp.labelled.observations import Observations
from dnsgp.labelled.running import check_layers
from dnsgp.learning.learn import LEFT_OUT, allows_a_sum
from dnsgp.learning.sample import SCATTERED_ROWS, scatter
from dnsgp.learning.scales import ScalePrior
from dnsgp.model.arranging import suit_model, suit_options
from dnsgp.model.columns import Columns
from dnsgp.model.opening import check_groups, check_noise
from dnsgp.model.process import GaussianProcess
from dnsgp.options import STAGES, of_stage
from dnsgp.solvers.choice import SOLVERS


def _check_options(gp: object, options: Mapping[str, Any]) -> None:
    """Refuse what can be refused without the data. A lazy result fits much later."""
    if unknown := [key for key in options if key not in STAGES]:
        raise InputError(f"There is no option {naming.listing(unknown)}. Choose from {naming.listing(STAGES)}.")
    active_client()
    checks.tolerance(options.get("tol", 0.1))
    checks.one_of("solver", options.get("solver", "auto"), ("auto", *SOLVERS))
    checks.one_of("outliers", options.get("outliers"), (None, "keep", "drop"))
    if gp is not None and not isinstance(gp, GaussianProcess):
        raise InputError(
            f"gp must be a dnsgp.GaussianProcess, or None to learn one; received {type(gp).__name__}. Wrap a "
            "kernel as GaussianProcess(kernel, noise_std)."
        )


def _learning_options(gp: GaussianProcess | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that go to learning. Beside a given ``gp`` there must be none that it fixes."""
    given = of_stage(options, "learn")
    if np.ndim(given.get("noise_std", 0)):
        del given["noise_std"]
    for name in ("static", "period", "outliers"):
        if given.get(name, 0) is None:
            del given[name]
    if given.get("transform") in (None, getattr(gp, "transform", None)):
        given.pop("transform", None)
    if gp is not None and (fixed := [name for name in given if name != "outliers"]):
        raise InputError(f"gp already fixes {naming.listing(fixed)}. Give only gp, or leave gp=None.")
    return given


class Job:
    """Checked observations and options, from which a model is made once its use is known.

    With ``seeks_codes`` the values are searched for codes such as −9999; a file's reader has done that already.
    """

    def __init__(
        self,
        data: xr.DataArray,
        gp: GaussianProcess | None,
        coords: str | Sequence[str] | None,
        geometry: str | None,
        options: Mapping[str, Any],
        where: object = None,
        seeks_codes: bool = True,
    ) -> None:
        _check_options(gp, options)
        self.gp = gp
        self.learning = _learning_options(gp, options)
        self.solving = of_stage(options, "fit")
        if options.get("store") is not None:
            self.solving["store"] = normalise_url(options["store"])
        self.transform = options.get("transform") or getattr(gp, "transform", None)
        data = as_observations(data, seeks_codes)
        layout, order = self._arrange(data, coords, geometry)
        self.labels = Labels.of(data, layout, order)
        self.period = self._find_period(data, options.get("circular"))
        self.observed = Observations(angles.checked(data, self.period), layout, self.labels)
        self.observed.read_options({**options, "where": where}, self.transform)
        self._check_layers()
        if options.get("outliers") == "drop":
            self.observed.values = self._leave_out_outliers("They were dropped, and count as missing.")
        if not self.observed.is_lazy:
            self.observed.counts  # noqa: B018  (refuses a variable with no observations)
            if self.observed.layers:
                check_layers(self.fitting(None), self.observed.arrays)
        self.gp = self.gp or self._stated_model(options.get("groups") is not None)

    def _arrange(
        self, data: xr.DataArray, coords: str | Sequence[str] | None, geometry: str | None
    ) -> tuple[Layout, list[int]]:
        """Return the layout in the model's order and geometry, and where each axis stood in ``coords``."""
        named = Layout.of(data, choose_coordinates(data, coords), "euclidean")
        given = Columns.of_axes(named.axes())
        if self.gp is None:
            self.learning, geometry, columns = suit_options(self.learning, given, geometry, in_kilometres=True)
        else:
            self.gp, columns = suit_model(self.gp, given, geometry)
            geometry = self.gp.geometry
        return named.only(columns.names or (), str(geometry)), columns.order

    def _find_period(self, data: xr.DataArray, circular: object) -> float | None:
        if circular is None and self.gp is not None and self.gp._origin.period:
            return self.gp._origin.period
        return find_period(circular, self.labels.name, data.attrs, data.data)

    def _check_layers(self) -> None:
        """Refuse layers that cannot be used together, and a gp that lacks some."""
        roles = [layer.role for layer in self.observed.layers]
        if self.period and (self.transform or "background" in roles):
            raise InputError(
                "Angles take no transform and no background. Leave it out, or pass circular=False (--circular no)."
            )
        if self.gp is not None:
            check_groups(self.gp, "group" in roles)
            has_errors = self.observed.arrays.noise is not None
            self.gp._origin.check(count_layers(self.observed.layers) | {"noise_std": int(has_errors)})

    def _stated_model(self, has_groups: bool) -> GaussianProcess | None:
        """Return the model that the options state in full, or None if they leave something to learn."""
        given = self.learning
        asks_for_terms = has_groups or any(given.get(name, False) is not False for name in ("static", "period"))
        if asks_for_terms or any(given.get(key) is None for key in ("nu", "length_scale", "amplitude", "noise_std")):
            return None
        shape = {key: given.get(key) for key in ("length_scale", "amplitude", "anisotropy")}
        settings = {"trend": given.get("trend", "constant"), "transform": self.transform}
        gp = GaussianProcess(
            Matern(given["nu"], **shape), given["noise_std"], geometry=self.labels.geometry, **settings
        )
        if self.transform and not self.observed.is_lazy:
            fullest = int(self.observed.counts.argmax())
            source = Source(self.observed.points, self.observed.values[fullest], transform=self.transform)
            rows = scatter(source, SCATTERED_ROWS, SCATTERED_ROWS, gp.geometry, 0)[0]
            check_noise(rows, gp.noise_std, self.transform, gp.geometry)
        return gp._changed(_origin=gp._origin._replace(columns=self.labels.columns))

    def _leave_out_outliers(self, outcome: str) -> Any:
        """Keep the outliers of every slice from the fits, and return the values without them."""
        fixed = {"transform": self.transform, "seed": self.learning.get("seed", 0), "outcome": outcome}
        values = sharing.without_outliers(self.fitting(None), self.observed, **fixed)
        self.observed.arrays = self.observed.arrays._replace(values=values)
        return values

    def fitting(self, gp: GaussianProcess | None, prior: ScalePrior | None = None) -> Fitting:
        return fitting_for(gp, self.labels, self.observed.layers, self.solving, self.period, prior)

    def targets(self, like: Any, spacing: Any, region: Any) -> Cells:
        """The targets that these arguments of ``grid`` mean."""
        return Cells.choose(self.labels, self.observed, like, spacing, region)

    def _smoothed(self, values: xr.DataArray, errors: xr.DataArray) -> xr.DataArray:
        options = {name: self.solving.get(name) for name in ("memory_limit", "progress")}
        options |= {"noise_std": errors, "stationary": True, "tol": 1e-3, "circular": False, "outliers": "keep"}
        # The user never saw these maps, and could do nothing about their odd cells.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            job = Job(
                values, None, list(self.observed.layout.variables)[:2], self.labels.geometry, options, seeks_codes=False
            )
            return job.grid(job.targets(values, None, None), None, False)[job.labels.name]

    def _hand_over_normals(self) -> None:
        """Where a sum of kernels would be tried but for the record's size, take its normals as the background."""
        observed, given, limit = self.observed, self.learning, self.solving.get("memory_limit")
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
            background = normals.background(observed, dim, given.get("transform"), self._smoothed)
            observed.set_layers([Layer("normals", background, "background", observed.data.attrs.get("units"))])
            what = "lasting map and its season" if len(normals.maps) > 1 else "lasting map"
            warn(
                f"The record is too large for a sum of kernels, so its {what} ({normals.explained:.0%} of the "
                "variance) became a fixed background. The std leaves out the error of that, and so is too small in "
                "cells that are seldom or never seen. To choose otherwise, give a background, or pass static=False."
            )

    def model(self, *, targets: Cells | None = None, gaps: Any = None) -> Model:
        """The model, not yet fitted. A learned one is validated for ``targets`` or ``gaps``."""
        gp = self.gp
        prior = None
        observed = self.observed
        if gp is None:
            if gaps is not None:
                self._hand_over_normals()
            hint = targets.sample() if targets else None
            gp, prior = sharing.learn_model(self.fitting(None), observed, self.learning, hint, gaps)
            needs = {} if observed.arrays.noise is None else {"noise_std": 1}
            gp = gp._changed(_origin=gp._origin._replace(needs=needs, columns=self.labels.columns))
        # Learning sees only some slices. The others are searched too if that is cheap, or if it found outliers.
        is_cheap = self.gp is None and observed.values.size <= SCATTERED_ROWS
        if (
            self.labels.n_slices > 1
            and "outliers" not in self.learning
            and (is_cheap or gp._origin.outliers is not None)
        ):
            self._leave_out_outliers(LEFT_OUT)
        if self.learning.get("outliers") == "keep":
            gp = gp._changed(_origin=gp._origin._replace(outliers=None))
        return Model(self.fitting(gp, prior), self.labels, self.observed, layers=self.observed.layers)

    def fill(self, where: object, max_distance: object, include_noise: bool) -> xr.Dataset:
        model = self.model(gaps=self.observed.gaps(where, max_distance))
        return model.fill(where=where, max_distance=max_distance, include_noise=include_noise)

    def grid(self, targets: Cells, max_distance: object, include_noise: bool) -> xr.Dataset:
        self.check_targets(targets, max_distance)
        return self.model(targets=targets).at(targets, include_noise, max_distance)

    def check_targets(self, targets: Cells, max_distance: object) -> None:
        """Refuse, before anything is learned, what a prediction would refuse."""
        if self.observed.layers:
            lookup.at_targets(dataclasses.replace(targets, labels=self.labels), self.observed.layers, lazy=True)
        if max_distance is not None:
            coverage.read_limits(max_distance, self.labels)
        if not self.observed.is_lazy:
            targets.refuse_far(self.observed.extent)
