"""Which variables of a Dataset are fields to model."""

from collections.abc import Collection, Hashable, Sequence

import xarray as xr

from dnsgp.cf import edges, georeference, naming
from dnsgp.cf.layout import Layout, choose_coordinates
from dnsgp.cf.values import holds_classes
from dnsgp.errors import InputError


def refuse_ragged(dataset: xr.Dataset) -> None:
    """CF's ragged arrays keep the positions on another dimension than the values."""
    if found := [
        name for name, v in dataset.variables.items() if {"sample_dimension", "instance_dimension"} & set(v.attrs)
    ]:
        raise InputError(
            f"This is a ragged array: {found[0]!r} says which station or profile each value belongs to. Expand the "
            "positions to one for each value first, for example with cf_xarray or numpy.repeat."
        )


def find_variables(
    dataset: xr.Dataset, coords: str | Sequence[str] | None, geometry: str | None, roles: Collection[Hashable] = ()
) -> tuple[xr.Dataset, list[Hashable], set[Hashable]]:
    """The Dataset with its positions and ``roles`` as coordinates, the variables to model, and the dimensions spanned.

    Flags, bounds and the standard deviations of other variables are not modelled.
    """
    refuse_ragged(dataset)
    names = {str(name): variable.attrs for name, variable in dataset.variables.items() if variable.ndim}
    wanted = naming.find_coordinates(names) if coords is None else [coords] if isinstance(coords, str) else coords
    found = [name for one in (*wanted, *roles) for name in naming.same_names(str(one), names)]
    dataset = edges.with_edges(georeference.referenced(dataset).set_coords(found))
    links = ("bounds", "climatology", "ancillary_variables")
    linked = {name for v in dataset.variables.values() for key in links for name in edges.linked_names(v, key)}
    numeric = [
        name
        for name, array in dataset.data_vars.items()
        if array.ndim and array.dtype.kind in "iuf" and name not in linked
        if not holds_classes(array) and str(name).removesuffix("_std") + "_std" != name
    ]
    if not numeric:
        raise InputError(f"There is no numeric variable among {naming.listing(dataset.data_vars)}. Convert one.")
    largest = dataset[max(numeric, key=lambda name: dataset[name].size)]
    spanned = set(Layout.of(largest, choose_coordinates(largest, coords), geometry or "euclidean").sizes)
    return dataset, [name for name in numeric if spanned <= set(dataset[name].dims)], spanned
