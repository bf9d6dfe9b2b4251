"""How well a labelled model suits its data: cross-validation and the variogram."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.errors import InputError
from dnsgp.labelled import lookup, output, running
from dnsgp.labelled.fitting import Fitting
from dnsgp.labelled.layers import read_layers
from dnsgp.labelled.observations import Observations
from dnsgp.learning import validation
from dnsgp.learning.validation import Validation
from dnsgp.learning.variogram import pooled_variogram

_POOLED_FITS = 12


def _each_fit(
    fitting: Fitting, observed: Observations, most: int | None = None
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each slice in each region, with the arguments of its fit; or the ``most`` of them, evenly spread."""
    data = observed.arrays if observed.is_large else observed.arrays.computed()
    fits = [(index, region) for indices, region in running.jobs(fitting, data) for index in indices]
    for index, region in fits[:: -(-len(fits) // (most or len(fits)))]:
        yield index, fitting.arguments(data, [index], region, fitting.gp.trend)[0]


def cross_validate(fitting: Fitting, observed: Observations, by: Any, options: Mapping[str, Any]) -> Validation:
    if fitting.period:
        raise InputError("Cross-validation is not defined for angles. Validate the components of the direction.")
    if by is not None:
        by = observed.data[by] if isinstance(by, str) and by in observed.data.dims else by
        (layer,) = read_layers({"groups": by}, observed.data)
        by = np.broadcast_to(lookup.read_layer(observed, layer, observed.points), observed.values.shape)
    options = {**options, **{name: value for name, value in fitting.options.items() if name != "store"}}
    labelled, parts = np.full((2, *observed.values.shape), np.nan), []
    for index, given in _each_fit(fitting, observed):
        held = validation.hold_out(fitting.gp, **given, by=None if by is None else by[index], **options)
        if fitting.scale_prior is not None:
            held = held._replace(std=held.std * fitting.using(store=None).gp_scale(given))
        parts.append(held)
        labelled[:, index, held.number] = np.array(held.in_data_units(fitting.gp.transform))[..., 0]
    data = observed.data
    attrs = {"units": data.attrs["units"]} if "units" in data.attrs else {}
    coords = output.without_edges(data.coords.variables)
    residuals, std = (
        xr.DataArray(observed.as_variable(values), coords, name=name, attrs=attrs)
        for values, name in zip(labelled, ("residual", "std"), strict=True)
    )
    return dataclasses.replace(validation.score(parts, fitting.gp.transform), residuals=residuals, std=std)


def variogram(fitting: Fitting, observed: Observations, bins: Any, axis: int | None) -> xr.Dataset:
    fits = [given for _, given in _each_fit(fitting, observed, _POOLED_FITS)]
    result = pooled_variogram(fits, fitting.gp, fitting.gp.geometry, bins, axis, fitting.calendars)
    if "units" not in result.distance.attrs and (own := observed.layout.axes()[axis or 0].attrs.get("units")):
        result.distance.attrs["units"] = own
    return result
