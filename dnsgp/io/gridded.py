"""Variables of NetCDF files and Zarr stores."""

import warnings
from collections.abc import Sequence
from typing import Any

import xarray as xr

from dnsgp.cf import georeference, naming
from dnsgp.cf.aligning import in_same_system
from dnsgp.cf.decoding import decode
from dnsgp.cf.variables import refuse_ragged
from dnsgp.errors import InputError, warn


def is_netcdf(start: bytes) -> bool:
    return start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def open_gridded(path: str, engine: str) -> xr.Dataset:
    """A lazy Dataset, in which times that cannot be decoded stay numbers."""
    options: dict[str, Any] = {
        "engine": engine,
        "chunks": {},
        "decode_coords": "all",
        "decode_timedelta": False,
    }
    with warnings.catch_warnings():
        # Remarks on consolidated metadata, absent cell measures and the like concern no result.
        warnings.simplefilter("ignore")
        try:
            return xr.open_dataset(path, **options)
        except ValueError as error:
            if "decode time" not in str(error):
                raise
        dataset = xr.open_dataset(path, decode_times=False, **options)
    warn(f"The times in {path} cannot be decoded, and stay plain numbers.")
    return dataset


def select_variable(dataset: xr.Dataset, value: str, coords: Sequence[str]) -> xr.DataArray:
    """One variable, with the named coordinates, or those that the file forgot to declare, attached."""
    if value not in dataset or not all(
        naming.with_role(role, {str(n): c.attrs for n, c in dataset[value].coords.items()})
        for role in ("longitude", "latitude")
    ):
        refuse_ragged(dataset)
    dataset = (
        georeference.referenced(dataset)
        if value not in dataset or not dataset[value].encoding.get("grid_mapping")
        else dataset
    )
    fields = [str(name) for name, v in dataset.data_vars.items() if v.ndim and v.dtype.kind in "biuf"]
    name = value if value in dataset.variables else naming.find_name(value, fields, "numeric variable")
    if dataset[name].dtype.kind not in "biuf":
        raise InputError(f"{name!r} does not hold numbers. Choose from: {naming.listing(fields)}.")
    dims = set(dataset[name].dims)
    beside = {str(n): v.attrs for n, v in dataset.variables.items() if n != name and set(v.dims) <= dims}
    if coords:
        names = [*beside, *(str(dim) for dim in dims if dim not in beside)]
        attached = [naming.find_name(coord, names, f"coordinate of {name!r} called") for coord in coords]
    else:
        declared = {n: attrs for n, attrs in beside.items() if n in dataset.coords and dataset[n].ndim}
        has_position = all(naming.with_role(role, declared) for role in ("longitude", "latitude"))
        attached = [] if has_position else naming.find_coordinates(beside)
    data = dataset.set_coords([n for n in attached if n in beside])[name]
    return decode(data.drop_vars(name, errors="ignore"))


def join_variables(parts: Sequence[xr.DataArray]) -> xr.DataArray:
    """The same variable from several files, joined along the dimension in which they differ."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if len({str(part.attrs.get("units")) for part in parts}) > 1 or len({part.dims for part in parts}) > 1:
        raise InputError(f"The files disagree on the units or dimensions of {first.name!r}. Make them agree.")
    if not all(in_same_system(part, first.coords) for part in parts):
        raise InputError("The files are in different reference systems (CRS). Reproject them to one, as gdalwarp does.")
    differing = [
        name
        for name, coord in first.coords.items()
        if coord.ndim <= 1 and not all(name in p.coords and coord.variable.equals(p[name].variable) for p in parts)
    ]
    dims = {first[name].dims[0] for name in differing if first[name].ndim}
    try:
        if len(dims) > 1:
            tiles = [part.to_dataset() for part in parts]
            return xr.combine_by_coords(tiles, join="exact", combine_attrs="override")[first.name]
        dim = dims.pop() if dims else differing[0] if differing else "file"
        joined = xr.concat(parts, dim, coords="different", compat="equals", join="exact")
    except ValueError as error:
        raise InputError(f"The files cannot be joined into one array ({error}). Give them one by one.") from error
    in_order = dim not in joined.indexes or joined.indexes[dim].is_monotonic_increasing
    return joined if in_order or naming.role(str(dim), joined[dim].attrs) != "time" else joined.sortby(dim)
