"""Further observations for a labelled model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf import edges, georeference, times, units, zones
from dnsgp.cf.aligning import matching_rows
from dnsgp.cf.decoding import decode
from dnsgp.cf.grids import extent
from dnsgp.cf.matching import match_layout
from dnsgp.cf.naming import find_name, listing
from dnsgp.errors import InputError
from dnsgp.inputs.groups import number_groups
from dnsgp.labelled import angles, joining, running
from dnsgp.labelled.decoding import as_observations, screened
from dnsgp.labelled.fitting import Fitting, Group, present
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.layers import Layer, given_layers
from dnsgp.labelled.observations import Observations
from dnsgp.labelled.slices import Slices

_GIVEN = ("noise_std", "covariates", "background", "regions", "groups")


def _as_the_data(later: object, labels: Labels, period: float | None) -> xr.DataArray:
    """Return the new data in the model's units."""
    if isinstance(later, xr.Dataset):
        later = edges.with_edges(later)[find_name(labels.name, map(str, later.data_vars), "variable")]
    if not isinstance(later, xr.DataArray):
        raise InputError(f"later must be a DataArray on the model's coordinates; received {type(later).__name__}.")
    data = as_observations(later.rename(labels.name), seeks_codes=True)
    wanted = labels.attrs.get("units")
    is_difference = units.is_difference(labels.attrs)
    factor, offset = units.conversion_of(data.attrs, wanted, is_difference, "The new data", "the model's")
    if (factor, offset) != (1, 0):
        data = (data * factor + offset).assign_attrs(data.attrs, units=labels.attrs["units"])
    return angles.checked(data, period)


def _with_dimensions(data: xr.DataArray, labels: Labels, old: Observations | None) -> xr.DataArray:
    """Return the new data with a single time or slice along the dimension that it has in the old."""
    for name in (*(axis.name for axis in labels.axes), *labels.slice_sizes):
        if name not in data.coords or data[name].ndim:
            continue
        old_dims = old.data[name].dims if old is not None and name in old.data.coords else ()
        dim = old_dims[0] if len(old_dims) == 1 and old_dims[0] not in data.dims else name
        along = {name, dim} & set(data.coords)
        if old is not None:
            along |= {
                other
                for other, coord in old.data.coords.items()
                if coord.dims == (dim,) and other in data.coords and not data[other].ndim
            }
        coords = {}
        for other in along:
            single = data[other].variable
            dates = zones.pandas_dates(single)
            coords[other] = (dim, single.values[None] if dates is None else dates, single.attrs)
        data = data.drop_vars(along).expand_dims(dim).assign_coords(coords)
    # xarray drops the zone of a single date, but a climatology is read by the local clock.
    return data if old is None else zones.like(data, old.data.coords.variables)


def _later_layers(before: Sequence[Layer], later: xr.DataArray, given: Mapping[str, Any]) -> list[Layer]:
    """Return the model's layers, with the arrays that are ``given`` anew. Groups may have further labels."""
    layers = list(before)
    for option in _GIVEN[1:]:
        places = [index for index, layer in enumerate(layers) if layer.option == option]
        new = [array for array, _ in given_layers({option: given.get(option)})]
        if option == "groups" and places and not new:
            new = [layers[places[0]].name]
        if new and len(new) != len(places):
            raise InputError(f"The model has {len(places)} layer(s) of {option}, but {len(new)} were given.")
        names = [layers[place].name for place in places]
        new_names = [array if isinstance(array, str) else getattr(array, "name", None) for array in new]
        if set(names) == set(new_names) and len(set(names)) == len(names):
            new = [new[new_names.index(name)] for name in names]
        for place, array in zip(places, new, strict=False):
            if isinstance(array, str) and array not in later.coords:
                raise InputError(f"The new data needs the coordinate {array!r}, or {option}= with its values.")
            layer = layers[place]
            array = later[array] if isinstance(array, str) else xr.DataArray(array)
            array = screened(array, layer.name) if layer.classes is None else decode(array)
            if option == "groups":
                layer = layer._replace(classes=number_groups(array.values.ravel(), layer.classes)[1])
            layers[place] = layer._replace(array=layer.numbers(georeference.referenced(array)))
    return layers


def _kept_layer(before: Layer, after: Layer) -> Layer:
    """Return a layer for later targets: with the old times and the new, where those make one array."""
    if before.array is None or after.array is None or before.array is after.array:
        return after._replace(array=before.array)
    time = times.find_time(before.array.coords.variables)
    dims = list(before.array[time].dims if time else before.array.dims if before.array.ndim == 1 else ())
    later = after.array
    if len(dims) == 1 and dims[0] in later.coords and dims[0] not in later.dims:
        later = later.expand_dims(dims[0])
    joined = joining.joined_along(before.array, later, dims[:1], set(before.array.coords))
    return after if joined is None else after._replace(array=joined)


def _observe(later: xr.DataArray, labels: Labels, options: Mapping[str, Any], transform: str | None) -> Observations:
    layout = match_layout(later, labels.axes, labels.geometry, labels.slice_coords.coords)
    found = Labels.of(later, layout)
    if further := set(found.slice_sizes) - set(labels.slice_sizes):
        raise InputError(f"The new data has the further dimension(s) {listing(further)}. Select from them.")
    # Its points are in the model's reference system, in which layers are looked up.
    mappings = {n: v for n, v in labels.slice_coords.variables.items() if georeference.is_grid_mapping(v)}
    coords = found.slice_coords.drop_vars(filter(None, [georeference.find_mapping(found.slice_coords.variables)]))
    new = Observations(
        later, layout, replace(labels, slice_sizes=found.slice_sizes, slice_coords=coords.assign_coords(mappings))
    )
    new.read_options(options, transform)
    return new


def _refuse_another_time(labels: Labels, new: Observations) -> None:
    """Refuse to merge another time into the model of one map."""
    coords = [held.slice_coords.variables for held in (labels, new.labels)]
    names = [times.find_time(held) for held in coords]
    if labels.slice_sizes or None in names or any(axis.calendar for axis in labels.axes):
        return
    before, after = (held[name].values for held, name in zip(coords, names, strict=True))
    if before != after:
        raise InputError(
            f"The model is one map, of {str(before)[:19]}, and the new data is of {str(after)[:19]}. Fit the first "
            "with time as a dimension, or drop the new time coordinate to pool both as one field."
        )


def _repeats(model: Any, new: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Return which new cells the model has seen already, and their rows among the old ones.

    With a time, a cell is the same if its coordinates are. Without one, a second reading of a place is a further
    observation, unless it has the same value too. A loaded model knows a random sample of its rows.
    """
    labels = model.labels
    values = np.asarray(new.values[0])
    points = np.where(np.isfinite(values)[:, None], np.asarray(new.points), np.nan)
    has_time = any(axis.kind == "time" for axis in labels.axes)
    if model.observed is None or model.observed.is_lazy:
        known = np.vstack([group.posterior._sampled_points for group in model.fitted()])
        matches = matching_rows(points, known, labels.axes, labels.geometry) if has_time else np.full(len(points), -1)
        return matches >= 0, np.zeros(0, int)
    before = model.observed.values[0]
    known = np.where(np.isfinite(before)[:, None], model.observed.points, np.nan)
    matches = matching_rows(points, known, labels.axes, labels.geometry)
    is_repeat = (matches >= 0) & (has_time | np.isclose(values, before[matches], rtol=1e-6, atol=0))
    return is_repeat, matches[is_repeat]


def _shares_a_time(old: Observations, new: Observations) -> bool:
    """Return whether two cubes have a time in common."""
    for before, after, axis in zip(old.layout.variables, new.layout.variables, old.labels.axes, strict=True):
        if axis.kind == "time" and old.layout.variables[before].ndim == 1 < len(old.layout.sizes):
            known = old.layout.only([before], "euclidean").points()
            return bool(np.isin(new.layout.only([after], "euclidean").points(), known).any())
    return False


def _with_more(model: Any, fitting: Fitting, data: Slices, noise: object) -> list[Group]:
    """Return the model's posteriors, each given the new observations of its region."""
    groups = {group.region: group for group in model.fitted()}
    if model.layers:
        running.check_layers(fitting, data)
    regions: Sequence[float | None] = [None]
    if "region" in fitting.roles:
        regions = present(fitting.layer("region", data.of_slice(0)), fitting.is_usable(data)[0])
    for region in regions if bool(np.isfinite(data.values).any()) else ():
        if (group := groups.get(region)) is None:
            groups[region] = fitting.fit(data, [0], region)
            continue
        given = fitting.arguments(data, [0], region, model.gp.trend, group.regressors)[0]
        if noise is not None and data.noise is None:
            given["noise_std"] = noise
        groups[region] = group._replace(posterior=group.posterior._update(given))
    return list(groups.values())


def changes(model: Any, later: object, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Model` that differ once it has seen the ``later`` data too."""
    if unknown := set(given) - set(_GIVEN):
        raise InputError(f"update has no option {listing(unknown)}. It takes {listing(_GIVEN)}.")
    labels = model.labels
    old = model.observed
    data = _with_dimensions(_as_the_data(later, labels, model.fitting.period), labels, old)
    noise: Any = given.get("noise_std")
    has_errors = "noise_std" in model.gp._origin.needs or (old is not None and old.arrays.noise is not None)
    if noise is None and has_errors:
        raise InputError("The model has a noise for each observation, so the new ones need noise_std too.")
    layers = _later_layers(model.layers, data, given)
    errors = xr.DataArray(noise).broadcast_like(data) if has_errors and not np.ndim(noise) else noise
    new = _observe(data, labels, {"covariates": layers, "noise_std": errors}, model.gp.transform)
    _refuse_another_time(labels, new)
    changed: dict[str, Any] = {
        "fitting": replace(model.fitting, classes=[layer.classes for layer in layers]),
        "layers": [_kept_layer(before, after) for before, after in zip(model.layers, layers, strict=True)],
    }
    is_repeat, repeated = (np.zeros(0, bool), np.zeros(0, int)) if labels.slice_sizes else _repeats(model, new)
    is_joinable = old is not None and (noise is None or has_errors)
    whole = joining.join(old, new, repeated) if is_joinable else None
    if whole is not None:
        changed |= {"observed": whole, "labels": whole.labels}
    has_time = any(axis.kind == "time" for axis in labels.axes)
    if whole is not None and (labels.slice_sizes or (has_time and is_repeat.any()) or _shares_a_time(old, new)):
        return changed | {"groups": None}
    if labels.slice_sizes:
        raise InputError(
            "A model of slices is updated by joining the new data to its own along one dimension. That needs the "
            "same grid coordinates and kind of noise_std, and a model that was not loaded. Fit the new slices with "
            "model.gp instead."
        )
    if has_time and is_repeat.any():
        raise InputError(
            "The model already has observations at some of the new places and times, which must not count twice. To "
            "replace them, put the new values into the record and fit that with model.gp."
        )
    arrays = new.arrays if new.is_large else new.arrays.computed()
    arrays = arrays._replace(values=np.where(is_repeat, np.nan, arrays.values))
    covered = np.vstack([np.linspace(model.extent[:, 0], model.extent[:, 1], 25), np.asarray(arrays.points)])
    groups = _with_more(model, changed["fitting"], arrays, noise)
    return changed | {"observed": whole, "groups": groups, "saved_extent": extent(covered, labels.geometry)}
