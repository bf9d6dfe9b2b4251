"""The same variable from several gridded files, as one array."""

from collections.abc import Hashable, Sequence

import xarray as xr

from dnsgp.cf import naming
from dnsgp.cf.aligning import in_same_system
from dnsgp.errors import InputError


def _check_alike(parts: Sequence[xr.DataArray]) -> None:
    first = parts[0]
    if len({str(part.attrs.get("units")) for part in parts}) > 1 or len({part.dims for part in parts}) > 1:
        raise InputError(f"The files disagree on the units or dimensions of {first.name!r}. Make them agree.")
    if not all(in_same_system(part, first.coords) for part in parts):
        raise InputError("The files are in different reference systems (CRS). Reproject them to one, as gdalwarp does.")
    for name in first.coords:
        units = {str(part[name].attrs.get("units")) for part in parts if name in part.coords}
        if len(units) > 1 and any(" since " in text for text in units):
            raise InputError(
                f"The files count {name!r} in {naming.listing(sorted(units))}, which cannot be turned into dates. "
                "Give them all the same units, or count in days."
            )


def _swath_dims(part: xr.DataArray) -> list[Hashable]:
    """The lines and pixels of an array whose longitude and latitude are given for each cell."""
    candidates = {str(name): coord.attrs for name, coord in part.coords.items() if coord.ndim >= 2}
    positions = [name for role in ("longitude", "latitude") for name in naming.with_role(role, candidates)]
    return [dim for dim in part.dims if any(dim in part[name].dims[-2:] for name in positions)]


def _padded(parts: Sequence[xr.DataArray], dims: Sequence[Hashable]) -> list[xr.DataArray]:
    """The parts at one size along ``dims``, with empty cells added, and without labels that differ along them."""
    for dim in dims:
        size = max(part.sizes[dim] for part in parts)
        labels = [name for name in _differing(parts) if parts[0][name].dims == (dim,)]
        # The time of each line is kept, because it may be a coordinate of the model.
        unneeded = [name for name in labels if parts[0][name].dtype.kind != "M"]
        parts = [part.drop_vars(unneeded, errors="ignore") for part in parts]
        parts = [part.pad({dim: (0, size - part.sizes[dim])}, keep_attrs=True) for part in parts]
    return list(parts)


def _differing(parts: Sequence[xr.DataArray]) -> list[Hashable]:
    """The coordinates of at most one dimension that are not the same in all parts."""
    return [
        name
        for name, coord in parts[0].coords.items()
        if coord.ndim <= 1 and not all(name in p.coords and coord.variable.equals(p[name].variable) for p in parts)
    ]


def join_variables(parts: Sequence[xr.DataArray]) -> xr.DataArray:
    """The same variable from several files, joined along the dimension in which they differ."""
    first = parts[0]
    if len(parts) == 1:
        return first
    _check_alike(parts)
    differing = _differing(parts)
    dims = {first[name].dims[0] for name in differing if first[name].ndim}
    swath = _swath_dims(first)
    uneven = [dim for dim in swath if len({part.sizes[dim] for part in parts}) > 1]
    if uneven or (dims & set(swath)):
        # Granules follow one another along their times, if they have such a dimension, and else along their lines.
        dims = dims - set(swath) or {next(dim for dim in swath if dim in uneven or dim in dims)}
        parts = _padded(parts, [dim for dim in swath if dim not in dims])
    try:
        if len(dims) > 1:
            tiles = [part.to_dataset() for part in parts]
            return xr.combine_by_coords(tiles, join="exact", combine_attrs="override")[first.name]
        dim = dims.pop() if dims else differing[0] if differing else "file"
        joined = xr.concat(parts, dim, coords="different", compat="equals", join="exact")
    except ValueError as error:
        raise InputError(
            f"The files cannot be joined into one array ({error}). They must share their cells, or be tiles of one "
            "grid, or granules of a swath. Put them on one grid first, or save their cells as tables."
        ) from error
    in_order = dim not in joined.indexes or joined.indexes[dim].is_monotonic_increasing
    return joined if in_order or naming.role(str(dim), joined[dim].attrs) != "time" else joined.sortby(dim)
