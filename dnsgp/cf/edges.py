"""The bounds and the areas of cells (CF 7.1 and 7.2), as coordinates that a DataArray can carry.

A bounds variable has a dimension that the values lack, so xarray drops it from a DataArray. Its two columns, the
*edges*, lie on the coordinate's own dimension, and so follow the values through selections, joins and saved models.
"""

from collections.abc import Hashable, Mapping

import xarray as xr

from dnsgp.cf import naming

_MARK = "dnsgp_edge"


def linked_names(variable: xr.Variable | xr.DataArray, key: str) -> list[str]:
    """Return the variables that an attribute such as ``cell_measures`` names, also once xarray has decoded it."""
    text = str(variable.encoding.get(key) or variable.attrs.get(key) or "")
    return [word for word in text.replace(":", ": ").split() if not word.endswith(":")]


def is_edge(variable: xr.Variable | xr.DataArray) -> bool:
    """Return whether a coordinate was made by `with_edges`."""
    return _MARK in variable.attrs


def with_edges(dataset: xr.Dataset) -> xr.Dataset:
    """Return the Dataset with its cells' areas, and the edges of its 1-D coordinates, as coordinates."""
    variables = dataset.variables
    measures = {name for variable in variables.values() for name in linked_names(variable, "cell_measures")}
    found = {}
    for name, variable in variables.items():
        bounds = next((variables[key] for key in linked_names(variable, "bounds") if key in variables), None)
        if bounds is None or variable.ndim > 1 or bounds.ndim != variable.ndim + 1:
            continue
        bounds = bounds.to_base_variable().transpose(*variable.dims, ...)
        for side in range(2) if bounds.shape[-1] == 2 else ():
            # One word, so that no search for "time" or "lon" finds it.
            label = f"dnsgp{('first', 'last')[side]}{naming.plain(str(name))}"
            found[label] = xr.Variable(variable.dims, bounds[..., side].values, {_MARK: f"{side} {name}"})
    return dataset.set_coords(measures & set(variables)).assign_coords(found)


def find_edges(coords: Mapping[Hashable, xr.Variable], name: Hashable) -> tuple[xr.Variable, xr.Variable] | None:
    """Return the two edges of a coordinate, or None if it has none."""
    marked = {variable.attrs.get(_MARK): variable for variable in coords.values()}
    return (marked[f"0 {name}"], marked[f"1 {name}"]) if {f"0 {name}", f"1 {name}"} <= set(marked) else None
