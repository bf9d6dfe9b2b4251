"""The one gate for what accompanies the values: covariates, a background, regions and groups.

Each is resolved once, to a `Layer`. `dnsgp.labelled.lookup` then finds it at the data and at any targets.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dnsgp.cf import edges, georeference, naming, units
from dnsgp.cf.decoding import decode
from dnsgp.cf.layout import with_fixed_positions
from dnsgp.cf.timing import SEASONAL_DIMS
from dnsgp.cf.values import holds_classes
from dnsgp.errors import InputError
from dnsgp.inputs.groups import as_labels, number_groups
from dnsgp.kernels.coordinates import as_floats
from dnsgp.labelled.decoding import screened

_WORDS = {
    "number": "covariate",
    "class": "covariate",
    "background": "background",
    "region": "regions",
    "group": "groups",
}


class Layer(NamedTuple):
    """Without an ``array``, the data and the targets each hold it under its ``name``.

    Attributes
    ----------
    role : {"number", "class", "background", "region", "group"}
        The first two are covariates.
    units : str or None
        Those that it is converted to.
    classes : pandas.Index or None
        The labels of classes, regions or groups. The ``array`` holds their positions in it.
    is_difference : bool
        Whether it converts without the offset of a temperature scale.
    by_stamps : bool
        Whether a month's map holds for the whole month of a climatology, and in a series at its date. Labels up to
        version 3 were fitted so.
    """

    name: str
    array: xr.DataArray | None = None
    role: str = "number"
    units: str | None = None
    classes: Any = None
    is_difference: bool = False
    by_stamps: bool = False

    @property
    def title(self) -> str:
        return f"The {_WORDS[self.role]} {self.name!r}"

    @property
    def option(self) -> str:
        return "covariates" if self.is_covariate else _WORDS[self.role]

    @property
    def is_covariate(self) -> bool:
        return self.role in ("number", "class")

    def numbers(self, array: xr.DataArray) -> xr.DataArray:
        """A user's ``array`` of it, as positions among the classes, or in the layer's units."""
        if self.classes is not None:
            codes = self.classes.get_indexer(as_labels(np.asarray(array.values).ravel())).reshape(array.shape)
            return xr.DataArray(np.where(codes < 0, np.nan, codes), array.coords, array.dims)
        if array.dtype.kind not in "biuf":
            raise InputError(f"{self.title} must hold numbers, but its dtype is {array.dtype}. Convert it.")
        other = "the data" if self.role == "background" else "it, at the data,"
        factor, offset = units.conversion_of(array.attrs, self.units, self.is_difference, self.title, other)
        return array.astype(float) if (factor, offset) == (1, 0) else array.astype(float) * factor + offset


def find_named(holder: Any, name: str) -> xr.DataArray | None:
    """The variable of this name in ``holder``, which may be that variable itself."""
    held = holder.coords if isinstance(holder, xr.DataArray) else holder.variables
    if found := naming.same_names(name, map(str, held)):
        return holder[found[0]]
    return holder if isinstance(holder, xr.DataArray) and naming.same_names(name, [str(holder.name)]) else None


def _placed(array: xr.DataArray) -> xr.DataArray:
    """Return a layer's array in its reference system, on fixed positions, and by month if it came by season."""
    if "season" in array.dims and set(array["season"].values) == {"DJF", "MAM", "JJA", "SON"}:
        seasons = np.roll(np.repeat(["DJF", "MAM", "JJA", "SON"], 3), -1)
        array = array.sel(season=xr.DataArray(seasons, {"month": np.arange(1, 13)})).drop_vars("season")
    return with_fixed_positions(georeference.referenced(array))


def _resolved(given: Any, role: str, data: xr.DataArray) -> Layer:
    if isinstance(given, Layer):
        return given
    if isinstance(given, xr.Dataset) and len(arrays := _listed(given)) == 1:
        given = arrays[0]
    if role == "background" and np.ndim(given) == 0 and not isinstance(given, str | xr.DataArray):
        given = xr.DataArray(as_floats(given, "background"))
    elif role in ("region", "group") and not isinstance(given, str | xr.DataArray) and np.ndim(given):
        dims = data.dims[data.ndim - np.ndim(given) :]
        given = xr.DataArray(np.asarray(given), dims=dims) if len(dims) == np.ndim(given) else given
    if not isinstance(given, str | xr.DataArray):
        raise InputError(
            f"{_WORDS[role]}{'s' * (role == 'number')} must be given as names or DataArrays; received "
            f"{type(given).__name__}. Wrap plain values in a DataArray."
        )
    name = given if isinstance(given, str) else str(given.name or _WORDS[role])
    if (array := find_named(data.coords.to_dataset(), given) if isinstance(given, str) else given) is None:
        raise InputError(
            f"The {_WORDS[role]} {name!r} is needed at the data, which only have {naming.listing(data.coords)}. "
            "Make it a coordinate, or give it as a DataArray (FILE:NAME)."
        )
    role = "class" if role == "number" and holds_classes(array) else role
    # A fixed field often comes with one time, or one band.
    array = array.squeeze(
        [dim for dim, size in array.sizes.items() if size == 1 and dim not in SEASONAL_DIMS], drop=True
    )
    if role in ("number", "background"):
        array = screened(array, name)
        attrs = (data if role == "background" else array).attrs
        layer = Layer(name, None, role, attrs.get("units"), None, units.is_difference(attrs))
    else:
        array = decode(array)
        layer = Layer(name, None, role, None, number_groups(np.asarray(array.values).ravel())[1])
        if role == "region" and layer.classes.dtype.kind == "f" and (layer.classes % 1 != 0).any():
            raise InputError(
                f"regions must be whole numbers or names; received {layer.classes[layer.classes % 1 != 0][0]}."
            )
    return layer if isinstance(given, str) else layer._replace(array=layer.numbers(_placed(array)))


def _listed(covariates: Any) -> list[Any]:
    if isinstance(covariates, list | tuple) and not isinstance(covariates, Layer):
        return [one for item in covariates for one in _listed(item)]
    if isinstance(covariates, xr.Dataset):
        given = edges.with_edges(georeference.referenced(covariates))
        links = itertools.product(given.variables.values(), ("bounds", "climatology"))
        bounds = {name for variable, key in links for name in edges.linked_names(variable, key)}
        return [array for name, array in given.data_vars.items() if array.ndim and name not in bounds]
    return [] if covariates is None else [covariates]


def given_layers(options: Mapping[str, Any]) -> list[tuple[Any, str]]:
    """What the ``options`` name, each with its role. Groups come last, as targets have none."""
    others = [(options.get(_WORDS[role]), role) for role in ("background", "region", "group")]
    return [(one, "number") for one in _listed(options.get("covariates"))] + [
        own for own in others if own[0] is not None
    ]


def read_layers(options: Mapping[str, Any], data: xr.DataArray) -> list[Layer]:
    return [_resolved(given, role, data) for given, role in given_layers(options)]
