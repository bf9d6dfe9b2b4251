"""Variables of NetCDF files and Zarr stores."""

import re
import warnings
from collections.abc import Sequence

import netCDF4
import numpy as np
import xarray as xr
import zarr

from dnsgp.cf import edges, georeference, naming
from dnsgp.cf.decoding import decode
from dnsgp.cf.variables import refuse_ragged
from dnsgp.errors import InputError, warn
from dnsgp.io import filenames, groups


def is_netcdf(start: bytes) -> bool:
    return start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def _open_dataset(path: str, engine: str, group: str | None, decode_times: bool | dict[str, bool]) -> xr.Dataset:
    """One group, without any single number that has the name of a dimension. NetCDF allows those; xarray does not."""
    dropped: list[str] = []
    while True:
        try:
            return xr.open_dataset(
                path,
                engine=engine,
                group=group,
                chunks={},
                decode_coords="all",
                decode_times=decode_times,  # type: ignore[arg-type]
                decode_timedelta=False,
                drop_variables=dropped,
            )
        except ValueError as error:
            clash = re.search(r"dimension '(.*)' already exists as a scalar", str(error))
            if not clash or clash[1] in dropped:
                raise InputError(f"xarray cannot open it ({error}). Correct that, or export it again.") from error
            dropped.append(clash[1])


def _open_group(path: str, engine: str, group: str | None) -> xr.Dataset:
    """One group, lazily, in which only the variables whose times cannot be decoded stay numbers."""
    try:
        return _open_dataset(path, engine, group, decode_times=True)
    except InputError as error:
        if "decode time" not in str(error):
            raise
    variables = _open_dataset(path, engine, group, decode_times=False).variables
    undated = [str(name) for name, variable in variables.items() if not _decodes(variable)]
    # Bounds take their units from their coordinate.
    undated += [variables[name].encoding["bounds"] for name in undated if "bounds" in variables[name].encoding]
    return _open_dataset(path, engine, group, decode_times=dict.fromkeys(undated, False) or False)


def _decodes(variable: xr.Variable) -> bool:
    try:
        xr.coders.CFDatetimeCoder().decode(variable)
    except ValueError:
        return False
    return True


def _subgroups(group: netCDF4.Dataset) -> list[str]:
    return [path for child in group.groups.values() for path in (child.path, *_subgroups(child))]


def _group_paths(path: str, engine: str) -> list[str]:
    """The paths of the groups below a file's root."""
    if engine == "zarr":
        members = zarr.open_group(path, mode="r").members(max_depth=None)
        return [f"/{name}" for name, member in members if isinstance(member, zarr.Group)]
    with netCDF4.Dataset(path) as file:
        return _subgroups(file)


def open_gridded(path: str, engine: str, value: str | None, coords: Sequence[str]) -> xr.Dataset:
    """A lazy Dataset. Of a file with groups, it holds what lies on the cells of ``value``."""
    with warnings.catch_warnings():
        # Remarks on consolidated metadata, absent cell measures and the like concern no result.
        warnings.simplefilter("ignore")
        root = _open_group(path, engine, None)
        others = {group: _open_group(path, engine, group) for group in _group_paths(path, engine)}
    return (
        groups.flatten({"/": root, **others}, value, coords)
        if any(group.variables for group in others.values())
        else root
    )


def has_time(dataset: xr.Dataset) -> bool:
    """Whether a file has a dimension or a coordinate of time, or a single date. A field named "t" is none."""
    candidates = {str(name): v.attrs for name, v in dataset.variables.items() if name in dataset.coords or not v.ndim}
    is_named = any(naming.role(str(dim), {}) == "time" for dim in dataset.dims) or "time" in dataset
    return is_named or bool(naming.with_role("time", candidates))


def _share_cells(datasets: Sequence[xr.Dataset]) -> bool:
    """Whether some files have the same labels on their cells, and so are not merely tiles or levels."""
    labels = [[coord.values.tolist() for coord in dataset.coords.values() if coord.ndim <= 1] for dataset in datasets]
    return labels[0] in labels[1:]


def dates_from_names(
    datasets: Sequence[xr.Dataset], paths: Sequence[str], coords: Sequence[str], order: str | None
) -> xr.DataArray | None:
    """The date in the name of each file, if the files have no time and need one. It is named as in ``coords``."""
    if any(map(has_time, datasets)):
        return None
    wanted = [name for name in coords if naming.role(name, {}) == "time"]
    is_stack = all(dataset.indexes for dataset in datasets) and _share_cells(datasets)
    dates = filenames.find_dates(paths, order, needed=bool(wanted)) if wanted or is_stack else None
    if dates is None:
        return None
    # Names may differ in something else, such as the member of an ensemble.
    if any(_share_cells([datasets[i] for i in np.flatnonzero(dates == date).tolist()]) for date in np.unique(dates)):
        if wanted and all(dataset.indexes for dataset in datasets):
            raise InputError("Several files have the same cells and the same date in their names. Give one for each.")
        if not wanted:
            return None
    return xr.DataArray(dates, dims="file", name=wanted[0] if wanted else "time")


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
    data = edges.with_edges(dataset).set_coords([n for n in attached if n in beside])[name]
    for coord in data.coords.values():
        if coord.dtype.kind in "iuf" and " since " in str(coord.attrs.get("units")):
            warn(f"{coord.name!r} counts {coord.attrs['units']}, which are no exact dates, so it stays numbers.")
    return decode(data.drop_vars(name, errors="ignore"))
