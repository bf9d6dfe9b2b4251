"""The groups of a NetCDF file or a Zarr store, as one Dataset around the variable that is wanted."""

import posixpath
from collections.abc import Hashable, Mapping, Sequence

import xarray as xr

from dnsgp.cf import naming
from dnsgp.errors import InputError


def bare_name(name: str) -> str:
    """The name of a variable without its groups."""
    return name.rpartition("/")[2]


def _matches(wanted: str, paths: Sequence[str]) -> list[str]:
    """The paths of the variables that a name means. It may start with some or all of their groups."""
    folder, _, name = wanted.rpartition("/")
    ending = folder.casefold() if folder.startswith("/") else f"/{folder.casefold()}".rstrip("/")
    inside = [path for path in paths if posixpath.dirname(path).casefold().endswith(ending)]
    names = naming.same_names(name, map(bare_name, inside))
    found = [path for path in inside if bare_name(path) in names]
    return [path for path in found if path.lstrip("/") == wanted.lstrip("/")] or found


def _distance(home: str, group: str) -> tuple[int, int]:
    """The steps from one group to another, down and then up. CF looks for a name upward first."""
    steps = posixpath.relpath(group, home).split("/")
    up = steps.count("..")
    return len(steps) - up - steps.count("."), up


def _on_cells(variable: xr.Variable, value: xr.Variable) -> xr.Variable | None:
    """A variable of another group with the dimensions of the ``value``; None if it does not lie on its cells."""
    if all(value.sizes.get(dim) == size for dim, size in variable.sizes.items()):
        return variable
    # Plain HDF5 names no dimensions, and each group may name its own.
    is_field = variable.ndim >= min(value.ndim, 2) and not isinstance(variable, xr.IndexVariable)
    if is_field and not set(variable.dims) & set(value.dims) and variable.shape == value.shape[-variable.ndim :]:
        return xr.Variable(value.dims[-variable.ndim :], variable.data, variable.attrs, variable.encoding)
    return None


def _find_value(wanted: str | None, variables: Mapping[str, xr.Variable], fields: Sequence[str]) -> str:
    if wanted is None:
        unplaced = [path for path in fields if naming.role(bare_name(path), variables[path].attrs) is None]
        return max(unplaced or fields or variables, key=lambda path: variables[path].size)
    found = _matches(wanted, list(variables))
    if len(found) == 1:
        return found[0]
    choice = naming.listing(path.lstrip("/") for path in found or fields)
    if found:
        raise InputError(f"Several groups have a variable {wanted!r}. Name one with its group: {choice}.")
    raise InputError(f"No group has a variable {wanted!r}. Choose from: {choice}.")


def flatten(groups: Mapping[str, xr.Dataset], value: str | None, coords: Sequence[str]) -> xr.Dataset:
    """The group of ``value``, by default the largest variable, with whatever lies on its cells in the others.

    Of variables with one name, the one in ``coords`` or else the nearest is kept. Equally near ones keep their paths.
    """
    variables: dict[str, xr.Variable] = {}
    declared = set()
    for group, dataset in groups.items():
        variables |= {posixpath.join(group, str(name)): variable for name, variable in dataset.variables.items()}
        declared |= {posixpath.join(group, str(name)) for name in dataset.coords}
    fields = [path for path, v in variables.items() if path not in declared and v.ndim and v.dtype.kind in "biuf"]
    chosen = _find_value(value, variables, fields)
    home = posixpath.dirname(chosen)
    named = [_find_value(coord, variables, fields) for coord in coords if "/" in coord]
    rivals: dict[str, list[tuple[tuple[int, int], str, xr.Variable]]] = {}
    for path, variable in variables.items():
        group = posixpath.dirname(path)
        placed = variable if group == home else _on_cells(variable, variables[chosen])
        distance = (-1, 0) if path in named else _distance(home, group)
        # A single number in a group aside, such as an instrument's time, says nothing about these cells.
        if placed is not None and (placed.ndim or distance[0] <= 0):
            rivals.setdefault(bare_name(path), []).append((distance, path, placed))
    merged: dict[Hashable, xr.Variable] = {}
    merged_coords = []
    for name, claims in rivals.items():
        least = min(distance for distance, _, _ in claims)
        nearest = [(path, placed) for distance, path, placed in claims if distance == least]
        for path, placed in nearest:
            label = name if len(nearest) == 1 else path.lstrip("/")
            if placed.ndim or label not in variables[chosen].dims:
                merged[label] = placed.to_base_variable()
            if path in declared and label in merged:
                merged_coords.append(label)
    return xr.Dataset(merged, attrs=groups["/"].attrs | groups[home].attrs).set_coords(merged_coords)
