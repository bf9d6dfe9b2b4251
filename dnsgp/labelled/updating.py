"""Further observations for a labelled model."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf import georeference, units
from dnsgp.cf.decoding import decode
from dnsgp.cf.layout import match_layout
from dnsgp.cf.naming import listing
from dnsgp.errors import InputError
from dnsgp.inputs.groups import number_groups
from dnsgp.labelled.decoding import screened
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.layers import Layer, given_layers
from dnsgp.labelled.observations import Observations
from dnsgp.slices import running
from dnsgp.slices.fitting import present
from dnsgp.spatial.sites import bounds, union

_GIVEN = ("noise_std", "covariates", "background", "regions", "groups")


def _as_the_data(later: Any, labels: Labels) -> xr.DataArray:
    """In the data's units, and with a single time as a dimension of length 1."""
    if not isinstance(later, xr.DataArray):
        raise InputError(f"later must be a DataArray on the model's coordinates; received {type(later).__name__}.")
    later = screened(later, labels.name).rename(labels.name)
    factor, offset = units.conversion(
        later.attrs.get("units"), labels.attrs.get("units"), "The new data", "the model's"
    )
    if (factor, offset) != (1, 0):
        later = (later * factor + offset).assign_attrs(later.attrs, units=labels.attrs["units"])
    single = [
        name
        for name in (*(axis.name for axis in labels.axes), *labels.slice_sizes)
        if name in later.coords and not later[name].ndim
    ]
    return later.expand_dims(single)


def _joined(old: Any, new: Any) -> xr.DataArray | None:
    """Along the one dimension in which they differ, if there is one."""
    if set(old.dims) != set(new.dims):
        return None
    dims = [
        d
        for d in old.dims
        if old.ndim == 1 or old.sizes[d] != new.sizes[d] or not old[d].variable.equals(new[d].variable)
    ]
    with contextlib.suppress(ValueError):
        if len(dims) == 1:
            joined = xr.concat(
                [old, new.transpose(*old.dims)],
                dims[0],
                coords="minimal",
                compat="override",
                join="exact",
                combine_attrs="override",
            )
            return (
                joined if dims[0] not in joined.indexes or joined.indexes[dims[0]].is_unique or old.ndim == 1 else None
            )
    return None


def _later_layers(layers: Any, later: xr.DataArray, given: Mapping[str, Any]) -> list[Layer]:
    """The model's layers, with the arrays that are ``given`` anew. Groups may have further labels."""
    layers = list(layers)
    for option in _GIVEN[1:]:
        places, new = (
            [i for i, layer in enumerate(layers) if layer.option == option],
            [one for one, _ in given_layers({option: given.get(option)})],
        )
        if option == "groups" and places and not new:
            new = [layers[places[0]].name]
        if new and len(new) != len(places):
            raise InputError(f"The model has {len(places)} layer(s) of {option}, but {len(new)} were given.")
        for place, one in zip(places, new, strict=False):
            if isinstance(one, str) and one not in later.coords:
                raise InputError(f"The new data needs the coordinate {one!r}, or {option}= with its values.")
            array, layer = later[one] if isinstance(one, str) else decode(xr.DataArray(one)), layers[place]
            if option == "groups":
                layer = layer._replace(classes=number_groups(array.values.ravel(), layer.classes)[1])
            layers[place] = layer._replace(array=layer.numbers(array))
    return layers


def _whole(model: Any, later: xr.DataArray, layers: list[Layer], noise: Any) -> Observations | None:
    """The old and the new cells together, if they make one array."""
    if (old := model.observed) is None or (data := _joined(old.data, later)) is None:
        return None
    options, whole = {}, []
    for before, after in zip(model.layers, layers, strict=True):
        is_same = before.array is after.array or before.array is None
        whole.append(after._replace(array=before.array if is_same else _joined(before.array, after.array)))
    if old.given_noise is not None:
        options["noise_std"] = _joined(
            old.given_noise.broadcast_like(old.data), xr.DataArray(noise).broadcast_like(later)
        )
    with contextlib.suppress(InputError):
        return Observations(
            data, list(old.layout.variables), old.layout.geometry, {"covariates": whole, **options}, model.gp.transform
        )
    return None


def changes(model: Any, later: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `Model` that differ once it has seen the ``later`` data too."""
    if unknown := set(given) - set(_GIVEN):
        raise InputError(f"update has no option {listing(unknown)}. It takes {listing(_GIVEN)}.")
    labels, later, noise = model.labels, _as_the_data(later, model.labels), given.get("noise_std")
    if noise is None and model.observed is not None and model.observed.noise is not None:
        raise InputError("The model has a noise for each observation, so the new ones need noise_std too.")
    layers = _later_layers(model.layers, later, given)
    whole, fitting = (
        _whole(model, later, layers, noise),
        replace(model.fitting, classes=[layer.classes for layer in layers]),
    )
    if labels.slice_sizes:
        if whole is None:
            raise InputError(
                "A model of slices is updated by joining the new data to its own along one dimension. That needs the "
                "same other coordinates, and a model that was not loaded. Fit the new slices with model.gp instead."
            )
        return {
            "observed": whole,
            "labels": replace(Labels.of(whole), order=labels.order),
            "groups": None,
            "fitting": fitting,
            "layers": whole.layers,
        }
    layout = match_layout(georeference.referenced(later), labels.axes, model.gp.geometry, labels.slice_coords.coords)
    new = Observations(
        later, layout, model.gp.geometry, {"covariates": layers, "noise_std": noise}, model.gp.transform, labels.axes
    )
    if new.slice_sizes:
        raise InputError(f"The new data has the further dimension(s) {listing(new.slice_sizes)}. Select from them.")
    data, groups = (
        new.arrays if new.is_large else new.arrays.computed(),
        {group.region: group for group in model.fitted()},
    )
    if layers:
        running.check_layers(fitting, data)
    regions = (
        present(fitting.layer("region", data.at.of_slice(0)), fitting.is_usable(data)[0])
        if "region" in fitting.roles
        else [None]
    )
    for region in regions if bool(np.isfinite(data.values).any()) else ():
        if (group := groups.get(region)) is None:
            groups[region] = fitting.fit(data, [0], region)
            continue
        own = fitting.arguments(data, [0], region, model.gp.trend, group.regressors)[0]
        own["noise_std"] = noise if not getattr(noise, "ndim", 0) else own["noise_std"]
        groups[region] = group._replace(posterior=group.posterior.update(own.pop("x"), own.pop("y"), **own))
    extent = union(
        [model.extent.T, bounds(np.asarray(data.at.points)[np.isfinite(np.asarray(data.at.points)).all(axis=1)])]
    ).T
    if model.gp.geometry == "sphere":
        extent[0] = model.extent[0]
    return {
        "observed": whole,
        "groups": list(groups.values()),
        "saved_extent": extent,
        "fitting": fitting,
        "layers": whole.layers if whole else layers,
    }
