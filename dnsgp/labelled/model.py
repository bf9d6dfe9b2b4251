"""A model of a labelled variable, which predicts onto labelled targets."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from dnsgp import checks
from dnsgp.cf import naming
from dnsgp.cf.layout import Axis, Layout
from dnsgp.engine.runtime import active_client, free_memory
from dnsgp.errors import InputError, TooLargeError
from dnsgp.kernels import transforms
from dnsgp.kernels.coordinates import check_calendars, read_points
from dnsgp.labelled import output, plots, saving
from dnsgp.labelled.covariates import Covariate, with_covariates
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.observations import Observations
from dnsgp.labelled.targets import Targets
from dnsgp.model.posterior import Posterior
from dnsgp.model.process import GaussianProcess
from dnsgp.model.summary import html_table
from dnsgp.slices import coverage
from dnsgp.slices import fitting as slices


@dataclass(eq=False, repr=False)
class Model:
    """A Gaussian process conditioned on a labelled variable. ``da.dnsgp.fit()`` makes one.

    Attributes
    ----------
    gp : GaussianProcess
        The model that all the slices share, given or learned. Each has it times its entry in `scales`.
    reports : list
        The report of each fit that this process has made, one for each set of slices with the same gaps.
    """

    fitting: slices.Fitting
    labels: Labels
    observed: Observations | None = None
    # Without these, each use fits the slices anew and lets go of them, or leaves that to Dask.
    groups: list[slices.Group] | None = None
    saved_extent: np.ndarray | None = None
    reports: list[Any] = field(default_factory=list)
    covariates: list[Covariate] = field(default_factory=list)

    @classmethod
    def from_posterior(cls, posterior: Posterior) -> "Model":
        """A posterior of plain arrays, with the usual names for its coordinates and its values."""
        on_sphere = posterior.gp.geometry == "sphere"
        usual = ["longitude", "latitude", "z"] if on_sphere else ["x", "y", "z"]
        units = {"longitude": {"units": "degrees_east"}, "latitude": {"units": "degrees_north"}}
        names = ["time" if dated else name for name, dated in zip(usual, posterior.calendars, strict=False)]
        axes = [Axis(n, n, dated, units.get(n, {})) for n, dated in zip(names, posterior.calendars, strict=True)]
        shape = posterior.predict(posterior.bounds[:1]).shape[1:]
        labels = Labels("value", {}, axes, dict(zip(["field"], shape, strict=False)), xr.Dataset())
        group = slices.Group(list(range(labels.n_slices)), posterior)
        return cls(slices.Fitting(posterior.gp), labels, groups=[group], saved_extent=posterior.bounds.T)

    @property
    def gp(self) -> GaussianProcess:
        return self.fitting.gp

    @property
    def fit_options(self) -> Mapping[str, Any]:
        return self.fitting.options

    @property
    def scales(self) -> xr.DataArray:
        """For each slice, the factor on the amplitude and the noise of `gp`; NaN for an empty one."""
        scales, sizes = np.full(self.labels.n_slices, np.nan), self.labels.slice_sizes
        for group in self.fitted():
            scales[group.slices] = group.posterior.scales[: len(group.slices)]
        return xr.DataArray(scales.reshape(tuple(sizes.values())), self.labels.slice_coords.coords, list(sizes))

    @property
    def extent(self) -> np.ndarray:
        """The region ``(d, 2)`` that `grid` covers by default."""
        return self.observed.extent if self.observed else np.asarray(self.saved_extent)

    def fitted(self, targets: Any = None, wanted: Any = None) -> Iterator[slices.Group]:
        """The posteriors, each with the indices of its slices."""
        if self.groups is not None:
            yield from self.groups
            return
        assert self.observed is not None
        data = self.observed.arrays if self.observed.is_large else slices.Slices(*dask.compute(*self.observed.arrays))
        self.reports = []
        for group in slices.fit_groups(self.fitting, data, targets, wanted):
            self.reports.append(group.posterior.report)
            yield group

    @property
    def posterior(self) -> Posterior:
        """The posterior, for covariances and samples. Slices are its fields, and must have the same gaps."""
        self.groups = self.groups or list(self.fitted())
        if len(self.groups[0].slices) != self.labels.n_slices:
            raise InputError("The slices have different gaps, and so no one posterior. Select a slice and fit it.")
        return self.groups[0].posterior

    @property
    def report(self) -> Any:
        """The report of `posterior`."""
        return self.posterior.report

    def _estimate(self, targets: Any, include_noise: bool, wanted: Any = None) -> Any:
        """The mean and std ``(2, s, m)``."""
        observed, include_noise = self.observed, checks.flag("include_noise", include_noise)
        small = observed is not None and not observed.is_large and len(targets) <= slices.TASK_CELLS
        spread = self.labels.n_slices > 1 and active_client() is not None
        if self.groups is None and observed and small and (observed.is_lazy or spread):
            estimate = slices.predict_in_tasks(self.fitting, observed.arrays, targets, wanted, include_noise)
            return estimate if observed.is_lazy or dask.is_dask_collection(targets) else estimate.compute()
        return slices.predict_groups(
            self.fitting, self.fitted(targets, wanted), self.labels.n_slices, targets, wanted, include_noise
        )

    def predict(
        self, x_new: Any, *, return_std: bool = False, include_noise: bool = False, covariates: Any = None
    ) -> Any:
        """The mean, or the mean and std, at plain points ``(m, d)``, as ``(m, *slices)``.

        ``covariates`` ``(m, q)`` are their values at the points. Those that are grids need not be given.
        """
        if not dask.is_dask_collection(x_new):
            x_new, calendars = read_points(x_new, "x_new")
            check_calendars(calendars, tuple(axis.calendar for axis in self.labels.axes), "x_new")
        else:
            x_new = x_new.compute_chunk_sizes() if np.isnan(x_new.shape[0]) else x_new
            x_new = x_new.reshape(len(x_new), -1)
        if covariates is None:
            labels, nowhere = self.labels, Layout({}, {}, self.gp.geometry)
            beside = labels.slice_coords.coords
            x_new = with_covariates(x_new, self.covariates, xr.Dataset(), nowhere, labels.axes, beside, "points")
        elif np.size(covariates) == len(x_new) * len(self.covariates) and np.shape(covariates)[0] == len(x_new):
            x_new = np.concatenate([x_new, np.reshape(covariates, (len(x_new), -1))], axis=1)
        else:
            raise InputError(
                f"covariates must have shape {(len(x_new), len(self.covariates))}; received {np.shape(covariates)}."
            )
        mean, std = (
            v.T.reshape(len(x_new), *self.labels.slice_sizes.values()) for v in self._estimate(x_new, include_noise)
        )
        return (mean, std) if return_std else mean

    def grid(
        self,
        *,
        like: Any = None,
        spacing: Any = None,
        region: Sequence[Any] | None = None,
        include_noise: bool = False,
        max_distance: Any = None,
    ) -> xr.Dataset:
        """The field and its standard deviation on a grid, or at any labelled points.

        Parameters
        ----------
        like, spacing, region, include_noise, max_distance
            As for ``da.dnsgp.grid``.
        """
        targets = Targets.choose(self.labels, self.gp.geometry, self, like, spacing, region)
        return self.at(targets, include_noise, max_distance)

    def at(self, targets: Targets, include_noise: bool = False, max_distance: Any = None) -> xr.Dataset:
        """`grid`, for targets that have been chosen."""
        labels, layout = self.labels, targets.layout
        lazy = targets.is_lazy or bool(self.observed and self.observed.is_lazy)
        _check_size(labels.n_slices, layout, lazy)
        if clash := set(labels.slice_sizes) & {*layout.sizes, *layout.variables}:
            raise InputError(
                f"The data has a slice for each {naming.listing(clash)}, and the targets' positions depend on it "
                "too. Rename it in the targets, or select one slice."
            )
        table, near = targets.table(labels, self.covariates, lazy), None
        if max_distance is not None:
            near = self._observations("max_distance").near(self.fitting.split(table)[0], max_distance)
        estimate = self._estimate(table, include_noise, near)
        estimate = estimate if near is None else np.where(near, estimate, np.nan)
        sizes = {**labels.slice_sizes, **layout.sizes}
        mean, std = (xr.Variable(list(sizes), values.reshape(tuple(sizes.values()))) for values in estimate)
        return output.make_result(labels.name, labels.attrs, mean, std, targets.coords(labels), self.gp, include_noise)

    def _observations(self, use: str) -> Observations:
        if self.observed is None:
            raise InputError(
                f"A loaded model does not hold its data's cells, which {use} needs. "
                "Use da.dnsgp.fill(model.gp) or da.dnsgp.grid(model.gp)."
            )
        return self.observed

    def _averaged_cells(self, like: Any, where: Any) -> Targets:
        if like is None and isinstance(where, xr.DataArray):
            try:
                return Targets.choose(self.labels, self.gp.geometry, self, where, None, None)
            except InputError:
                # A mask such as lat > 30 has no cells of its own.
                if self.observed is None:
                    raise
        like = self._observations("an average without like").data if like is None else like
        return Targets.choose(self.labels, self.gp.geometry, self, like, None, None)

    def average(self, like: Any = None, where: Any = None) -> xr.Dataset:
        """The field's mean over an area, and its standard deviation, for each slice.

        The cells of a grid are weighted by their area (or length, or volume), and the rows of a list alike.

        Parameters
        ----------
        like : DataArray or Dataset, optional
            The cells. By default those of ``where``, or else the data's own.
        where : boolean DataArray, optional
            Which of the cells count, such as a basin.

        Returns
        -------
        xarray.Dataset
            ``<name>`` and ``<name>_std``, with the slices' dimensions.
        """
        labels, targets = self.labels, self._averaged_cells(like, where)
        weights = np.broadcast_to(coverage.cell_sizes(targets.layout), (labels.n_slices, targets.layout.size))
        if where is not None:
            weights = weights * targets.mask(where, labels)
        if not weights.any():
            raise InputError("An average needs at least one cell, but where selects none. Check its region.")
        table, both = targets.table(labels, self.covariates, lazy=False), np.full((2, labels.n_slices), np.nan)
        for group in self.fitted(table[weights.any(axis=0)]):
            own, which = np.unique(weights[group.slices], axis=0, return_inverse=True)
            missing = np.full((2, len(group.slices)), np.nan)
            averages = [self.fitting.average(group, table, row) if row.any() else missing for row in own]
            both[:, group.slices] = np.transpose([averages[i][:, column] for column, i in enumerate(which.ravel())])
        mean, std = (xr.Variable(list(labels.slice_sizes), v.reshape(tuple(labels.slice_sizes.values()))) for v in both)
        attrs = labels.attrs | {"cell_methods": f"{labels.attrs.get('cell_methods', '')} area: mean".strip()}
        return output.make_result(labels.name, attrs, mean, std, labels.slice_coords.variables, self.gp, False)

    def fill(self, *, where: Any = None, include_noise: bool = False, max_distance: Any = None) -> xr.Dataset:
        """The data with its gaps filled.

        Parameters
        ----------
        where, include_noise, max_distance
            As for ``da.dnsgp.fill``.
        """
        observed = self._observations("a fill")
        gaps, table = observed.gaps(where, max_distance), observed.table
        if observed.is_lazy and not dask.is_dask_collection(table):
            table = dask.array.from_array(table, (slices.TASK_CELLS, -1))
        if observed.is_lazy or gaps.any() or self.fitting.scale_prior:
            estimate = self._estimate(table, include_noise, gaps)
        else:
            estimate = np.ones((2, *gaps.shape))
        present = np.isfinite(observed.values)
        mean: Any = np.where(gaps, estimate[0], observed.values)
        noise = observed.noise
        if noise is None:
            noise = estimate[1] * slices.noise_level(self.gp, self.fitting.split(table)[0])
        noise = noise * transforms.slope(observed.values, self.gp.transform, noise)
        std: Any = np.where(gaps, estimate[1], np.where(present, noise, np.nan))
        sizes = {**observed.slice_sizes, **observed.layout.sizes}
        mean, std = (
            xr.Variable(list(sizes), values.reshape(tuple(sizes.values()))).transpose(*observed.data.dims)
            for values in (mean, std)
        )
        coords = {name: coord.variable for name, coord in observed.data.coords.items()}
        return output.make_result(self.labels.name, self.labels.attrs, mean, std, coords, self.gp, include_noise)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as a Zarr store, which `dnsgp.load` and ``dnsgp predict`` read."""
        saving.save(self.labels, self.fitting, self.covariates, self.extent, self.fitted(), os.fspath(path), overwrite)

    def plot(self, result: xr.Dataset, **indices: int) -> Any:
        """Draw the observations, a result's mean and std, and any length scale, noise or anisotropy that varies.

        Parameters
        ----------
        result : xarray.Dataset
            From `grid` or `fill`.
        **indices : int
            The slice to show, such as ``time=3``. By default, the first that has values.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot(plots.Subject(self.gp, self.labels, self.observed, self.extent), result, indices)

    def summary(self) -> dict[str, str]:
        """What the model is, in words."""
        labels = self.labels
        unit = " km" if self.gp.geometry == "sphere" else ""
        rows = {
            "variable": labels.name + (f" ({labels.attrs['units']})" if "units" in labels.attrs else ""),
            "coordinates": ", ".join(axis.name for axis in labels.axes)
            + (f"; sphere, lengths in{unit}" if unit else ""),
            "slices": ", ".join(f"{dim}: {size:,}" for dim, size in labels.slice_sizes.items()),
            "kernel": repr(self.gp.kernel),
            "noise std": f"{self.gp.noise_std:.4g}",
            **self.gp.variogram(),
            "trend": " + ".join([str(self.gp.trend), *(covariate.name for covariate in self.covariates)]),
            "transform": self.gp.transform or "",
            "angles": f"period {self.fitting.period:g}" if self.fitting.period else "",
        }
        return {key: text for key, text in rows.items() if text}

    def __repr__(self) -> str:
        return "\n".join(["<dnsgp model>", *(f"{key:<12} {text}" for key, text in self.summary().items())])

    def _repr_html_(self) -> str:
        return html_table("Model", self.summary())


def _check_size(n_slices: int, layout: Layout, lazy: bool) -> None:
    needed = 8 * layout.size * (2 * n_slices + 3 * len(layout.variables))
    if not lazy and needed > free_memory():
        raise TooLargeError(
            f"{n_slices:,} slice(s) on {layout.size:,} cells need {needed / 1e9:,.1f} GB, more than is free. "
            "Choose a wider spacing, or call .chunk() on the data for a lazy result."
        )
