"""The old and the new observations of an update as one array, with every value where it was observed."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import xarray as xr

from dnsgp.cf import zones
from dnsgp.cf.aligning import aligned, matching_rows
from dnsgp.cf.layout import Layout
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.observations import Observations
from dnsgp.labelled.slices import Slices

# The dimension along which the values, their noise and their layers are stacked while they are joined.
_PART = "dnsgppart"


def _stacked(observed: Observations, like: Labels) -> xr.DataArray:
    """Return all that is known at each cell, with the coordinates named as those of the model ``like``."""
    arrays = observed.arrays
    parts = [observed.values, arrays.values] + ([] if arrays.noise is None else [arrays.noise])
    for index in range(len(observed.layers)):
        parts.append(np.broadcast_to(arrays.layers[..., index], observed.values.shape))
    stack = xr.Variable.concat([observed.as_variable(part) for part in parts], _PART)
    names = {name: axis.name for name, axis in zip(observed.layout.variables, like.axes, strict=True)}
    coords = observed.data.coords.variables
    plain = {name: zones.split_off(coord)[0] for name, coord in coords.items() if zones.pandas_dates(coord) is not None}
    stacked = xr.DataArray(stack, observed.data.coords).assign_coords(plain)
    return stacked.rename({old: new for old, new in names.items() if old != new})


def _on_shared_stations(
    old: xr.DataArray, new: xr.DataArray, dim: Hashable, labels: Labels, places: list[np.ndarray]
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return two arrays of stations on the union of their ``places``. A station that has moved is another station."""
    axes = [axis for axis in labels.axes if old[axis.name].dims == (dim,)]
    matches = matching_rows(places[1], places[0], axes, labels.geometry)
    is_first = np.isin(np.arange(len(matches)), np.unique(matches, return_index=True)[1])
    further = np.flatnonzero((matches < 0) | ~is_first)
    count = old.sizes[dim]
    matches[further] = count + np.arange(len(further))
    old_rows = np.append(np.arange(count), np.full(len(further), -1))
    new_rows = np.full(len(old_rows), -1)
    new_rows[matches] = np.arange(len(matches))
    padded = [
        array.isel({dim: rows}).where(xr.Variable(dim, rows >= 0)) for array, rows in ((old, old_rows), (new, new_rows))
    ]
    for name in (name for name in old.coords if name in new.coords and old[name].dims == new[name].dims == (dim,)):
        values = np.concatenate([old[name].values, new[name].values[further]])
        if name in [axis.name for axis in axes] and not labels.axes[0].calendar:
            values = np.append(old[name].values, places[1][further, [axis.name for axis in axes].index(name)])
        later = values.copy()
        if name != dim and name not in [axis.name for axis in axes]:
            later[matches] = new[name].values
        padded = [
            array.assign_coords({name: (dim, held, old[name].attrs)})
            for array, held in zip(padded, (values, later), strict=True)
        ]
    return padded[0], padded[1]


def _concatenated(old: xr.DataArray, new: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Return two arrays joined along ``dim``. A label of ``dim`` that both have takes its values from the new one."""
    unshared = set(old.coords) ^ set(new.coords)
    kept_scalars = {name: old[name].variable for name in unshared if name in old.coords and dim not in old[name].dims}
    old, new = (array.drop_vars(unshared, errors="ignore") for array in (old, new))
    joined = xr.concat([old, new], dim, coords="different", compat="equals", join="exact", combine_attrs="override")
    joined = joined.assign_coords(kept_scalars)
    if dim not in joined.indexes:
        return joined
    positions = old.indexes[dim].get_indexer_for(new.indexes[dim]) if old.indexes[dim].is_unique else []
    rows = np.arange(joined.sizes[dim])
    is_replacing = np.flatnonzero(np.asarray(positions) >= 0)
    rows[np.asarray(positions, int)[is_replacing]] = old.sizes[dim] + is_replacing
    return joined.isel({dim: np.delete(rows, old.sizes[dim] + is_replacing)})


def joined_along(
    old: xr.DataArray, new: xr.DataArray, dims: list[Hashable], placing: set[Hashable]
) -> xr.DataArray | None:
    """Return two arrays joined along the first of the ``dims`` in which alone they differ; None if there is none.

    Cells are the same if they agree in the indexes and in the coordinates that are ``placing`` them.
    """
    if old.ndim != new.ndim:
        return None
    coords = {name: variable for name, variable in old.coords.variables.items() if name in placing or name in old.dims}
    for dim in (dim for dim in dims if dim in new.dims):
        same = aligned(new, coords, old.sizes, [dim])
        if same is not None and same.size == new.size:
            # Positions that agree but for rounding, or for a turn of the globe, must not count as differing.
            shared = {name: variable for name, variable in coords.items() if dim not in variable.dims and variable.ndim}
            return _concatenated(old, same.assign_coords(shared).transpose(*old.dims), dim)
    return None


def _joined_cells(old: Observations, new: Observations, repeated: np.ndarray) -> xr.DataArray | None:
    labels = old.labels
    before = _stacked(old, labels)
    after = _stacked(new, labels)
    names = [axis.name for axis in labels.axes]
    if len(old.sizes) == 1 == len(new.sizes):
        (dim,) = old.sizes
        if new.layout.to_model is not None:
            return None
        before = before.isel({dim: np.delete(np.arange(old.layout.size), repeated)})
        after = after.rename({other: dim for other in new.sizes if other != dim and other in after.dims})
        unshared = set(before.coords) ^ set(after.coords)
        both = [
            array.drop_vars([n for n in unshared if n in array.coords and array[n].ndim]) for array in (before, after)
        ]
        return xr.concat(both, dim, coords="minimal", compat="override", combine_attrs="override")
    dated = [dim for axis in labels.axes if axis.kind == "time" for dim in old.layout.variables[axis.name].dims]
    dims = [*dated[:1], *labels.slice_sizes]
    # Of several dimensions of slices, the one to join along is that whose labels differ.
    joined = joined_along(before, after, dims, set(names))
    listed = [dim for dim in old.layout.sizes if sum(v.dims == (dim,) for v in old.layout.variables.values()) > 1]
    if joined is None and dims and listed and listed[0] in after.dims:
        places = []
        for observed in (old, new):
            points = np.asarray(observed.points).reshape(*observed.layout.sizes.values(), -1)
            stations = np.moveaxis(points, list(observed.layout.sizes).index(listed[0]), 0)
            columns = [index for index, name in enumerate(names) if before[name].dims == (listed[0],)]
            places.append(stations.reshape(len(stations), -1, len(names))[:, 0, columns])
        joined = joined_along(*_on_shared_stations(before, after, listed[0], labels, places), dims, set(names))
    if joined is None and not len(repeated):
        others = [dim for dim in old.layout.sizes if dim not in dims and dim in before.indexes and dim in after.indexes]
        apart = [dim for dim in others if dim in listed or not before.indexes[dim].isin(after.indexes[dim]).any()]
        joined = joined_along(before, after, [dim for dim in apart if dim not in listed], set(names))
    return joined


def join(old: Observations, new: Observations, repeated: np.ndarray) -> Observations | None:
    """Return the old and the new observations together, or None if they make no single array.

    The new ones replace the old at a time that both have, and in a list at the old rows that are ``repeated``.
    """
    stack = _joined_cells(old, new, repeated)
    if stack is None:
        return None
    data = stack.isel({_PART: 0}).rename(old.data.name).assign_attrs(old.data.attrs)
    data = zones.like(data, old.data.coords.variables)
    undated = [axis.name for axis in old.labels.axes if not axis.calendar]
    layout = Layout.of(data, list(old.layout.variables), old.layout.geometry, undated)
    labels = dataclasses.replace(Labels.of(data, layout, old.labels.order), axes=old.labels.axes)
    whole = Observations(data, layout, labels)
    parts = [whole.by_cell(stack.variable.isel({_PART: index})) for index in range(1, stack.sizes[_PART])]
    values = parts.pop(0)
    noise = None if old.arrays.noise is None else parts.pop(0)
    whole.arrays = Slices.of(whole.points, parts)._replace(values=values, noise=noise)
    whole.layers = new.layers
    return whole
