"""A model of a labelled variable, which predicts onto labelled targets."""

import collections
import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from dnsgp import checks
from dnsgp.cf import georeference, naming
from dnsgp.cf.layout import Axis, Layout
from dnsgp.engine.runtime import active_client, free_memory
from dnsgp.errors import InputError, TooLargeError
from dnsgp.kernels import transforms
from dnsgp.labelled import diagnostics, lookup, output, plots, running, saving, slices, summaries, updating
from dnsgp.labelled.cells import Cells
from dnsgp.labelled.fitting import Fitting, Group, noise_level
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.layers import Layer
from dnsgp.labelled.observations import Observations
from dnsgp.labelled.slices import Slices
from dnsgp.learning.validation import Validation
from dnsgp.model.posterior import Posterior
from dnsgp.model.process import GaussianProcess
from dnsgp.model.summary import html_table


def count_layers(layers: Sequence[Layer]) -> dict[str, int]:
    """Return how many layers there are of each option that a model may need."""
    return dict(collections.Counter(layer.option for layer in layers if layer.role != "group"))


def fitting_for(
    gp: Any,
    labels: Labels,
    layers: Sequence[Layer],
    options: Mapping[str, Any],
    period: float | None,
    prior: Any = None,
) -> Fitting:
    """Return how to fit the slices. The gp remembers its layers and its angles, since it is no model without them."""
    if gp is not None and (count_layers(layers) or period):
        gp = gp._changed(_origin=gp._origin._replace(needs={**gp._origin.needs, **count_layers(layers)}, period=period))
    roles, names, classes = ([getattr(layer, name) for layer in layers] for name in ("role", "name", "classes"))
    calendars = tuple(axis.calendar for axis in labels.axes)
    # A fit of several slices could only leave a row out of them all, so their outliers are masked beforehand.
    left_out = gp._origin.outliers if gp is not None and labels.n_slices == 1 else None
    return Fitting(gp, options, period, prior, roles, names, classes, calendars, left_out)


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

    fitting: Fitting
    labels: Labels
    observed: Observations | None = None
    # Without these, each use fits the slices anew and lets go of them, or leaves that to Dask.
    groups: list[Group] | None = None
    saved_extent: np.ndarray | None = None
    reports: list[Any] = field(default_factory=list)
    layers: Sequence[Layer] = ()

    @classmethod
    def from_posterior(cls, posterior: Posterior) -> "Model":
        """A posterior of plain arrays, with the usual names for its coordinates and its values."""
        geometry = posterior.gp.geometry
        usual = ["longitude", "latitude", "z"] if geometry == "sphere" else ["x", "y", "z"]
        units = {"longitude": {"units": "degrees_east"}, "latitude": {"units": "degrees_north"}}
        columns = posterior._columns
        posterior = posterior._taking(None)
        axes = []
        for position, calendar in enumerate(posterior.calendars):
            role = (
                "time"
                if calendar
                else (columns and geometry != "sphere" and columns.roles[position]) or usual[position]
            )
            name = columns.names[position] if columns and columns.names else role
            axes.append(Axis(name, role, calendar, units.get(role, {})))
        shape = posterior.predict(posterior.bounds[:1]).shape[1:]
        labels = Labels("value", {}, axes, geometry, dict(zip(["field"], shape, strict=False)), xr.Dataset())
        group = Group(list(range(labels.n_slices)), posterior)
        return cls(Fitting(posterior.gp), labels, groups=[group], saved_extent=posterior.bounds.T)

    @property
    def gp(self) -> GaussianProcess:
        return self.fitting.gp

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

    def fitted(self, targets: Any = None, wanted: Any = None) -> Iterator[Group]:
        """The posteriors, each with the indices of its slices."""
        if self.groups is not None:
            yield from self.groups
            return
        assert self.observed is not None
        data, self.reports = self.observed.arrays if self.observed.is_large else self.observed.arrays.computed(), []
        if self.observed.is_lazy and self.layers:
            running.check_layers(self.fitting, data)
        for group in running.fit_groups(self.fitting, data, targets, wanted):
            self.reports.append(group.posterior.report)
            yield group

    @property
    def posterior(self) -> Posterior:
        """The posterior, for covariances and samples. Slices are its fields, and must have the same gaps."""
        self.groups = self.groups or list(self.fitted())
        if len(self.groups) > 1 and self.groups[0].region is not None:
            raise InputError("Each region has a posterior of its own. Use the model's methods, or fit one region.")
        if len(self.groups[0].slices) != self.labels.n_slices:
            raise InputError("The slices have different gaps, and so no one posterior. Select a slice and fit it.")
        return self.groups[0].posterior._taking(self.labels.columns)

    @property
    def report(self) -> Any:
        """The report of `posterior`."""
        return self.posterior.report

    def _estimate(self, targets: Slices, include_noise: bool, wanted: Any = None, fills: bool = False) -> Any:
        """Return the mean and std ``(2, s, m)``: of the field or, if it ``fills``, of what would have been observed."""
        has_errors = self.observed is not None and self.observed.arrays.noise is not None
        fitting = dataclasses.replace(self.fitting, fills=fills, has_errors=has_errors)
        observed, include_noise, points = self.observed, checks.flag("include_noise", include_noise), targets.points
        small = observed is not None and not observed.is_large and len(points) <= slices.TASK_CELLS
        spread = self.labels.n_slices > 1 and active_client() is not None
        if self.groups is None and observed and small and (observed.is_lazy or spread):
            estimate = running.predict_in_tasks(fitting, observed.arrays, targets, wanted, include_noise)
            return estimate if observed.is_lazy or dask.is_dask_collection(points) else estimate.compute()
        groups = self.fitted(points, wanted)
        return running.predict_groups(fitting, groups, self.labels.n_slices, targets, wanted, include_noise)

    def predict(
        self,
        x_new: Any,
        *,
        return_std: bool = False,
        include_noise: bool = False,
        covariates: Any = None,
        background: Any = None,
        regions: Any = None,
    ) -> Any:
        """The mean, or the mean and std, at plain points ``(m, d)``, as ``(m, *slices)``.

        A table's columns are matched by their names. An array's are in the order of ``coords``, but on the sphere
        they start with longitude and latitude. ``covariates`` ``(m, q)``, ``background`` and ``regions`` ``(m,)`` are
        their values at the points. Those that are grids need not be given.
        """
        given = {"covariates": covariates, "background": background, "regions": regions}
        targets = lookup.at_plain_points(x_new, given, self.labels, self.layers)
        shape = len(targets.points), *self.labels.slice_sizes.values()
        mean, std = (values.T.reshape(shape) for values in self._estimate(targets, include_noise))
        return (mean, std) if return_std else mean

    def grid(
        self,
        *,
        like: Any = None,
        spacing: Any = None,
        region: Sequence[Any] | None = None,
        include_noise: bool = False,
        max_distance: object = None,
    ) -> xr.Dataset:
        """The field and its standard deviation on a grid, or at any labelled points.

        Parameters
        ----------
        like, spacing, region, include_noise, max_distance
            As for ``da.dnsgp.grid``.
        """
        targets = Cells.choose(self.labels, self, like, spacing, region)
        return self.at(targets, include_noise, max_distance)

    def at(self, targets: Cells, include_noise: bool = False, max_distance: object = None) -> xr.Dataset:
        """`grid`, for targets that have been chosen."""
        labels, layout = self.labels, targets.layout
        targets = dataclasses.replace(targets, labels=labels)
        lazy = targets.is_lazy or bool(self.observed and self.observed.is_lazy)
        _check_size(labels.n_slices, layout, lazy)
        if clash := set(labels.slice_sizes) & {*layout.sizes, *layout.variables}:
            raise InputError(
                f"The data has a slice for each {naming.listing(clash)}, and the targets' positions depend on it "
                "too. Rename it in the targets, or select one slice."
            )
        if not (self.observed and self.observed.is_lazy):
            targets.refuse_far(self.extent)
        locations = lookup.at_targets(targets, self.layers, lazy)
        near = None
        if max_distance is not None:
            near = self._observations("max_distance").near(locations.points, max_distance)
        estimate = self._estimate(locations, include_noise, near)
        estimate = estimate if near is None else np.where(near, estimate, np.nan)
        sizes = {**labels.slice_sizes, **layout.sizes}
        mean, std = (xr.Variable(list(sizes), values.reshape(tuple(sizes.values()))) for values in estimate)
        return output.make_result(labels.name, labels.attrs, mean, std, targets.result_coords(), self.gp, include_noise)

    def _observations(self, use: str) -> Observations:
        if self.observed is None:
            raise InputError(
                f"A loaded model does not hold its data's cells, which {use} needs. "
                "da.dnsgp.fit(model.gp), with any covariates, background and regions, gives a model that does."
            )
        return self.observed

    def _cells(self, like: Any, use: str) -> Cells:
        return Cells.choose(self.labels, self, self._observations(f"{use} without like").data if like is None else like)

    def _cells_of_mask(self, where: xr.DataArray) -> Cells:
        """Return the data's cells if a mask lies on them, and otherwise the mask's own, at the data's times."""
        # A mask that was taken from one day still carries that date, which says nothing about what to average.
        axes = [axis.name for axis in self.labels.axes]
        where = where.drop_vars([name for name in where.coords if not where[name].ndim and name in axes])
        if self.observed is None:
            return self._cells(where, "an average")
        if self.observed.same_cells(georeference.referenced(where)) is not None:
            return self._cells(None, "an average")
        variables = self.observed.layout.variables
        for axis in self.labels.axes:
            is_third = axis.kind in ("time", "vertical") and variables[axis.name].dims == (axis.name,)
            if is_third and axis.name not in where.coords and where.ndim < len(self.observed.layout.sizes):
                where = where.expand_dims({axis.name: self.observed.data[axis.name]})
        return self._cells(where, "an average")

    def average(
        self,
        like: Any = None,
        where: Any = None,
        *,
        keep: str | Sequence[str] | None = None,
        include_noise: bool = False,
    ) -> xr.Dataset:
        """The field's mean over an area, and its standard deviation, for each slice.

        Cells are weighted by their area, length or volume: by their ``cell_measures``, their bounds or their
        neighbours. The rows of a list without cell measures count alike.

        Parameters
        ----------
        like : DataArray or Dataset, optional
            The cells. By default the data's own, or those of a ``where`` that does not lie on them.
        where : boolean DataArray, optional
            Which of the cells count, such as a basin.
        keep : str or sequence of str, optional
            Dimensions of the cells that are not averaged over: "time" gives a mean for each time of a cube.
        include_noise : bool
            Give the standard deviation of the mean of new observations, and not of the field's.

        Returns
        -------
        xarray.Dataset
            ``<name>`` and ``<name>_std``, with the slices' dimensions and then those kept.
        """
        is_mask = like is None and isinstance(where, xr.DataArray)
        cells = self._cells_of_mask(where) if is_mask else self._cells(like, "an average")
        return summaries.average(self, cells, where, keep, include_noise)

    def sample(self, n: int, *, like: Any = None, seed: Any = None) -> xr.DataArray:
        """An ensemble of the noise-free field. Each member is one coherent field, however it is chunked.

        Parameters
        ----------
        n : int
            How many members.
        like : DataArray or Dataset, optional
            The cells. By default the data's own, observed or not.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.DataArray
            With a leading dimension ``sample``. It is lazy if the data or ``like`` is.
        """
        targets = self._cells(like, "a sample")
        lazy = targets.is_lazy or bool(self.observed and self.observed.is_lazy)
        _check_size(self.labels.n_slices * checks.whole_number("n", n, minimum=1), targets.layout, lazy)
        members = summaries.sample(self, targets, n, seed, lazy)
        return members.transpose("sample", *self.observed.data.dims) if like is None and self.observed else members

    def cross_validate(self, *, block_size: Any = None, by: Any = None, folds: int = 5, seed: int = 0) -> Validation:
        """Score the model on observations that its fit has not seen. The kernel is not learned again.

        Parameters
        ----------
        block_size, folds, seed
            As for `dnsgp.cross_validate`.
        by : str or DataArray, optional
            A coordinate or a dimension, such as "station". Each of its labels is left out in turn, in place of blocks.

        Returns
        -------
        Validation
            Its ``residuals`` and ``std`` are DataArrays like the data, and missing where nothing was scored.
        """
        options = {"block_size": self.labels.in_model_order(block_size), "folds": folds, "seed": seed}
        return diagnostics.cross_validate(self.fitting, self._observations("cross-validation"), by, options)

    def variogram(self, *, bins: Any = 20, axis: Any = None) -> xr.Dataset:
        """The variogram of the data, less its background and covariates, beside the model's. Slices are pooled.

        Parameters
        ----------
        bins
            As for `dnsgp.variogram`.
        axis : str or int, optional
            A coordinate, such as "time", along which pairs are taken.
        """
        names = [one.name for one in self.labels.axes]
        order = self.labels.columns.order
        if isinstance(axis, str):
            axis = names.index(naming.find_name(axis, names, "coordinate"))
        elif axis in order:
            axis = order.index(axis)
        return diagnostics.variogram(self.fitting, self._observations("a variogram"), bins, axis)

    def update(self, later: xr.DataArray, **given: Any) -> "Model":
        """The model given further observations as well, such as a new day. This one is unchanged.

        The kernel is not learned again. A windowed fit solves only the windows that the new data reaches. A time that
        the model already has gets the new values in place of the old.

        Parameters
        ----------
        later : DataArray or Dataset
            On the model's coordinates.
        **given
            ``noise_std``, ``covariates``, ``background``, ``regions`` and ``groups``, for those that the model's own
            do not cover.

        Returns
        -------
        Model
        """
        return dataclasses.replace(self, **updating.changes(self, later, given), reports=[])

    def fill(self, *, where: object = None, include_noise: bool = False, max_distance: object = None) -> xr.Dataset:
        """The data with its gaps filled.

        Parameters
        ----------
        where, include_noise, max_distance
            As for ``da.dnsgp.fill``.
        """
        observed = self._observations("a fill")
        gaps = observed.gaps(where, max_distance)
        at = observed.arrays
        if observed.is_lazy and not dask.is_dask_collection(at.points):
            at = at._replace(points=dask.array.from_array(at.points, (slices.TASK_CELLS, -1)))
        if observed.is_lazy or gaps.any() or self.fitting.scale_prior:
            estimate = self._estimate(at, include_noise, gaps, fills=True)
        else:
            estimate = np.ones((2, *gaps.shape))
        present = np.isfinite(observed.values)
        mean: Any = np.where(gaps, estimate[0], observed.values)
        noise = at.noise
        if noise is None:
            noise = estimate[1] * noise_level(self.gp, at.points)
        noise = noise * transforms.slope(observed.values, self.gp.transform, noise)
        std: Any = np.where(gaps, estimate[1], np.where(present, noise, np.nan))
        mean, std = map(observed.as_variable, (mean, std))
        coords = observed.data.coords.variables
        return output.make_result(self.labels.name, self.labels.attrs, mean, std, coords, self.gp, include_noise)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as a Zarr store, which `dnsgp.load` and ``dnsgp predict`` read."""
        saving.save(self.labels, self.fitting, self.layers, self.extent, self.fitted(), os.fspath(path), overwrite)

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
            "trend": " + ".join(
                [str(self.gp.trend), *(covariate.name for covariate in self.layers if covariate.is_covariate)]
            ),
            **{layer.option: layer.name for layer in self.layers if not layer.is_covariate},
            "group std": f"{self.gp.group_std:.4g}" * bool(self.gp.group_std),
            "transform": self.gp.transform or "",
            "angles": f"period {self.fitting.period:g}" if self.fitting.period else "",
        }
        return {key: text for key, text in rows.items() if text}

    def __repr__(self) -> str:
        return "\n".join(["<dnsgp model>", *(f"{key:<12} {text}" for key, text in self.summary().items())])

    def _repr_html_(self) -> str:
        return html_table("Model", self.summary()) + (self.gp.candidates._repr_html_() if self.gp.candidates else "")


def _check_size(n_slices: int, layout: Layout, lazy: bool) -> None:
    needed = 8 * layout.size * (2 * n_slices + 3 * len(layout.variables))
    if not lazy and needed > free_memory():
        raise TooLargeError(
            f"{n_slices:,} slice(s) on {layout.size:,} cells need {needed / 1e9:,.1f} GB, more than is free. "
            "Choose a wider spacing, or call .chunk() on the data for a lazy result."
        )
