"""``da.dnsgp``. Importing dnsgp registers it, so the rest loads only on first use."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dnsgp.errors import InputError
from dnsgp.labelled.decoding import decode, map_values
from dnsgp.labelled.sentinels import describe_sentinels, find_sentinels

if TYPE_CHECKING:
    from dnsgp.labelled.job import Job
    from dnsgp.labelled.model import Model
    from dnsgp.model.process import GaussianProcess


def _warn_of_sentinels(values: np.ndarray, name: str) -> np.ndarray:
    if found := find_sentinels(values):
        remedy = f"If so, mask it first: da.where(da != {next(iter(found)):.7g})."
        warnings.warn(f"{describe_sentinels(name, found)} {remedy}", stacklevel=5)
    return values


@xr.register_dataarray_accessor("dnsgp")
class Accessor:
    """Gaussian process regression on a DataArray.

    Its coordinates may be regular, curvilinear, unstructured or a list of stations. Dimensions that they
    do not span, such as time, are independent slices that share one model. A Dask-backed array gives a
    lazy result, though a model is learned at once.
    """

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    def _job(self, gp: Any, coords: Any, geometry: str | None, options: dict[str, Any]) -> "Job":
        from dnsgp.labelled.job import Job

        data = decode(self._data)
        if data.dtype.kind == "f":
            data = data.copy(
                deep=False, data=map_values(data.variable, _warn_of_sentinels, str(data.name or "value")).data
            )
        return Job(data, gp, coords, geometry, options)

    def fill(
        self,
        gp: "GaussianProcess | None" = None,
        *,
        coords: str | Sequence[str] | None = None,
        where: Any = None,
        geometry: str | None = None,
        include_noise: bool = False,
        **options: Any,
    ) -> xr.Dataset:
        """Fill the gaps, and leave the observed cells unchanged.

        Parameters
        ----------
        gp : GaussianProcess, optional
            By default one is learned.
        coords : sequence of str, optional
            One to three coordinates. By default they are found from CF metadata or usual names.
        where : boolean DataArray, optional
            The cells that may be filled, such as the sea. Other gaps stay missing.
        geometry : {"sphere", "euclidean"}, optional
            By default that of ``gp`` or, without one, the sphere for longitude and latitude.
        include_noise : bool
            Give the standard deviation of a new observation, and not of the field.
        noise_std : float or DataArray, optional
            In the data's units. An array gives one value for each observation, and may come with ``gp``.
        outliers : {"keep", "drop"}
            Whether isolated gross outliers, which learning always sets aside, count as missing in the fit too.
        circular : float or False, optional
            The period of values that are angles. By default, that of a CF direction, such as the wind's.
        **options
            ``tol``, ``solver``, ``store``, ``memory_limit`` and ``progress`` go to `GaussianProcess.fit`.
            ``nu``, ``length_scale``, ``amplitude``, ``anisotropy``, ``stationary``,
            ``trend`` and ``seed`` go to `dnsgp.learn`.

        Returns
        -------
        xarray.Dataset
            ``<name>`` and ``<name>_std`` on the array's own coordinates. The std is the field's in a
            filled cell, and the noise's in an observed one.
        """
        job = self._job(gp, coords, geometry, options)
        return job.model(gaps=job.observed.gaps(where)).fill(where=where, include_noise=include_noise)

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
        **options: Any,
    ) -> xr.Dataset:
        """The noise-free field and its standard deviation, on a grid or at any labelled points.

        Parameters
        ----------
        gp, coords, geometry, include_noise, **options
            As for `fill`.
        like : DataArray or Dataset, optional
            A template, whose coordinates the result takes, in their order.
        spacing : float, timedelta or sequence, optional
            The step of a regular grid, or one for each coordinate: degrees on the sphere, days in time.
        region : sequence, optional
            The least and greatest value of each coordinate: (west, east, south, north). By default the
            grid covers the data, on multiples of the spacing.

        Returns
        -------
        xarray.Dataset
            ``<name>`` and ``<name>_std``, with the slices' dimensions and then the grid's.
        """
        job = self._job(gp, coords, geometry, options)
        targets = job.targets(like, spacing, region)
        return job.model(targets=targets).at(targets, include_noise)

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
            With ``grid``, ``fill``, ``predict``, ``plot`` and ``save``.
        """
        if "include_noise" in options:
            raise InputError("include_noise belongs to a prediction. Pass it to the model's grid, fill or predict.")
        job = self._job(gp, coords, geometry, options)
        model = job.model()
        if job.observed.is_large or not job.observed.is_lazy:
            model.groups = list(model.fitted())
        return model
