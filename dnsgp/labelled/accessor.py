"""``da.dnsgp`` and ``ds.dnsgp``. Importing dnsgp registers them, so the rest loads only on first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from dnsgp.errors import InputError, warn

if TYPE_CHECKING:
    from dnsgp.labelled.job import Job
    from dnsgp.labelled.model import Model
    from dnsgp.model.process import GaussianProcess


@xr.register_dataarray_accessor("dnsgp")
class Accessor:
    """Gaussian process regression on a DataArray.

    Its coordinates may be regular, curvilinear, unstructured or a list of stations. Dimensions that they
    do not span, such as time, are independent slices that share one model. A Dask-backed array gives a
    lazy result, though a model is learned at once.
    """

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    def _job(
        self,
        gp: "GaussianProcess | None",
        coords: str | Sequence[str] | None,
        geometry: str | None,
        options: dict[str, Any],
        where: object = None,
    ) -> "Job":
        from dnsgp.labelled.job import Job

        if where is None and isinstance(options.get("regions"), str) and options["regions"] == "connected":
            where = (options := dict(options)).pop("where", None)
        return Job(self._data, gp, coords, geometry, options, where)

    def fill(
        self,
        gp: "GaussianProcess | None" = None,
        *,
        coords: str | Sequence[str] | None = None,
        where: object = None,
        geometry: str | None = None,
        include_noise: bool = False,
        max_distance: object = None,
        **options: Any,
    ) -> xr.Dataset:
        """Fill the gaps, and leave the observed cells unchanged.

        Parameters
        ----------
        gp : GaussianProcess, optional
            By default one is learned.
        coords : sequence of str, optional
            One to three coordinates. By default they are found from CF metadata or usual names. Their order says
            only in which order lengths and steps for each are given.
        where : boolean DataArray, optional
            The cells that may be filled, such as the sea. Other gaps stay missing. It is no barrier: see ``regions``.
        geometry : {"sphere", "euclidean"}, optional
            By default the one that ``gp`` names, or else the sphere for longitude and latitude.
        include_noise : bool
            Give the standard deviation of a new observation, and not of the field.
        max_distance : float or sequence, optional
            Cells farther than this from every observation of their slice stay missing: km on the sphere, days in
            time. One number leaves time, and a third coordinate on the sphere, free; or give one for each coordinate.
        covariates : str, DataArray, Dataset or list, optional
            Further terms of the trend, such as elevation. A grid is interpolated at the data and at the targets. A
            name means a coordinate that the data and ``like`` both have. They may vary as ``background`` does. One
            of names, categories or CF flags gives an offset for each class.
        background : float, str or DataArray, optional
            A first guess in the data's units: a map, a cube, one for each slice, or a climatology. It is read at each
            cell's own place and time. The process models the departure from it, after any transform, and results
            include it.
        regions : str or DataArray, optional
            A label for each place, as whole numbers or names. Regions share the model, but no data. "connected"
            takes the connected parts of ``where``, which `grid` and `fit` then accept too.
        groups : str or DataArray, optional
            A label for each observation, such as its pass. Each gets an offset, which a grid leaves out and a filled
            cell includes.
        noise_std : float or DataArray, optional
            An array gives the error of each observation in the data's units, and may come with ``gp``. One number is
            the model's noise, in the units after any transform.
        outliers : {None, "keep", "drop"}
            Isolated gross outliers are left out of learning and of its fits, but stay in the filled array. "keep"
            has the fits use them, and "drop" fills their cells too.
        circular : float or False, optional
            The period of values that are angles. By default, directions are found by their names, units and range.
        **options
            ``tol``, ``solver``, ``store``, ``memory_limit`` and ``progress`` go to `GaussianProcess.fit`.
            ``nu``, ``length_scale``, ``amplitude``, ``anisotropy``, ``stationary``,
            ``static``, ``period``, ``trend``, ``transform`` and ``seed`` go to `dnsgp.learn`.

        Returns
        -------
        xarray.Dataset
            ``<name>`` and ``<name>_std`` on the array's own coordinates. The std is the field's in a
            filled cell, and the noise's in an observed one.
        """
        return self._job(gp, coords, geometry, options, where).fill(where, max_distance, include_noise)

    def grid(
        self,
        gp: "GaussianProcess | None" = None,
        *,
        coords: str | Sequence[str] | None = None,
        like: xr.DataArray | xr.Dataset | None = None,
        spacing: Any = None,
        region: Sequence[Any] | None = None,
        geometry: str | None = None,
        include_noise: bool = False,
        max_distance: object = None,
        **options: Any,
    ) -> xr.Dataset:
        """The noise-free field and its standard deviation, on a grid or at any labelled points.

        Parameters
        ----------
        gp, coords, geometry, include_noise, max_distance, **options
            As for `fill`.
        like : DataArray or Dataset, optional
            A template, whose coordinates the result takes, in their order.
        spacing : float, timedelta or sequence, optional
            The step of a regular grid, or one for each coordinate: degrees on the sphere, days in time.
        region : sequence, optional
            (west, east, south, north), and then the least and greatest of any third coordinate. By default the
            grid covers the data, on multiples of the spacing.

        Returns
        -------
        xarray.Dataset
            ``<name>`` and ``<name>_std``, with the slices' dimensions and then the grid's.
        """
        job = self._job(gp, coords, geometry, options)
        return job.grid(job.targets(like, spacing, region), max_distance, include_noise)

    def fit(
        self,
        gp: "GaussianProcess | None" = None,
        *,
        coords: str | Sequence[str] | None = None,
        geometry: str | None = None,
        **options: Any,
    ) -> "Model":
        """Fit a model that can be gridded many times, plotted and saved.

        Parameters
        ----------
        gp, coords, geometry, **options
            As for `fill`.

        Returns
        -------
        Model
            With ``grid``, ``fill``, ``predict``, ``average``, ``sample``, ``cross_validate``, ``variogram``,
            ``update``, ``plot`` and ``save``.
        """
        if misplaced := {"include_noise", "max_distance"} & set(options):
            raise InputError(f"{min(misplaced)} belongs to a prediction. Pass it to the model's grid or fill.")
        job = self._job(gp, coords, geometry, options)
        model = job.model()
        if job.observed.is_large or not job.observed.is_lazy:
            model.groups = list(model.fitted())
        return model


@xr.register_dataset_accessor("dnsgp")
class DatasetAccessor:
    """``da.dnsgp``, for each numeric variable on the coordinates. Each variable has a model of its own.

    Any option may be a dict that gives its value for some of the variables, as in ``circular={"wind_direction": 360}``.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def _jobs(
        self,
        gp: "GaussianProcess | None",
        coords: str | Sequence[str] | None,
        geometry: str | None,
        options: Any,
        where: object = None,
    ) -> tuple[list["Job"], Any]:
        """A job for each variable, and the dimensions that they span. Masks, errors and covariates get none."""
        from dnsgp.cf.variables import find_variables
        from dnsgp.labelled.variables import by_variable, helpers

        dataset, names, spanned = find_variables(
            self._dataset, coords, geometry, helpers(self._dataset, options, where)
        )
        empty = [name for name in names if not dataset[name].chunks and dataset[name].isnull().all()]
        if 0 < len(empty) < len(names):
            warn(f"Every value of {empty} is missing, so only the other variables are modelled.")
            names = [name for name in names if name not in empty]
        own = by_variable(options, {name: dataset[name] for name in names})
        return [Accessor(dataset[name])._job(gp, coords, geometry, own[name], where) for name in names], spanned

    def _beside(self, results: list[xr.Dataset], rest: xr.Dataset) -> xr.Dataset:
        from dnsgp.labelled.variables import merge_results

        merged = merge_results(results)
        were_variables = [n for n in merged.coords if n in self._dataset.data_vars and n not in merged.indexes]
        merged = merged.reset_coords([name for name in were_variables if merged[name].ndim])
        rest = rest.rename(
            {name: f"{name}_given" for name in rest.data_vars if name in merged and str(name).endswith("_std")}
        )
        rest = rest.drop_vars(list(merged.variables), errors="ignore")
        return merged.merge(rest, compat="override", join="override").assign_attrs(rest.attrs | merged.attrs)

    def fill(
        self,
        gp: "GaussianProcess | None" = None,
        *,
        coords: str | Sequence[str] | None = None,
        where: object = None,
        geometry: str | None = None,
        include_noise: bool = False,
        max_distance: object = None,
        **options: Any,
    ) -> xr.Dataset:
        """Fill the gaps of each variable, add its ``<name>_std``, and keep everything else.

        A ``<name>_std`` that was there already becomes ``<name>_std_given``.

        The arguments are those of ``da.dnsgp.fill``.
        """
        jobs, _ = self._jobs(gp, coords, geometry, options, where)
        return self._beside([job.fill(where, max_distance, include_noise) for job in jobs], self._dataset)

    def grid(
        self,
        gp: "GaussianProcess | None" = None,
        *,
        coords: str | Sequence[str] | None = None,
        like: xr.DataArray | xr.Dataset | None = None,
        spacing: Any = None,
        region: Sequence[Any] | None = None,
        geometry: str | None = None,
        include_noise: bool = False,
        max_distance: object = None,
        **options: Any,
    ) -> xr.Dataset:
        """Each variable and its ``<name>_std`` on one grid. What does not depend on the old cells is kept.

        The arguments are those of ``da.dnsgp.grid``.
        """
        from dnsgp.labelled.variables import shared_targets

        jobs, spanned = self._jobs(gp, coords, geometry, options)
        targets = shared_targets(jobs, like, spacing, region)
        results = [job.grid(targets, max_distance, include_noise) for job in jobs]
        return self._beside(results, self._dataset.drop_dims(spanned))
