"""GeoTIFF, read and written through rioxarray."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf import georeference, naming
from dnsgp.cf.layout import Axis
from dnsgp.errors import Error, InputError, warn

EXTENSIONS = (".tif", ".tiff")


def require_rioxarray() -> Any:
    """The module, or what to install."""
    try:
        import rioxarray
    except ImportError:
        raise Error("GeoTIFF needs rioxarray, which the 'gis' extra installs: pip install rioxarray") from None
    return rioxarray


def is_tiff(start: bytes) -> bool:
    return start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def open_geotiff(path: str, name: str) -> xr.Dataset:
    """A variable for each band: ``name`` for the only one, and otherwise its description or its number."""
    with georeference.quietly_to_cf(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dataset has no geotransform")
        warnings.filterwarnings("ignore", "(Scales|Offsets) differ across bands")
        chunks = {"band": 1, "y": "auto", "x": -1}
        raster = require_rioxarray().open_rasterio(path, mask_and_scale=True, chunks=chunks, driver="GTiff")
    if "x" not in raster.indexes:
        raise InputError("This raster is rotated. Warp it to a north-up grid first, for example with gdalwarp.")
    described, count = raster.attrs.get("long_name"), raster.sizes["band"]
    names = [described] if isinstance(described, str) else list(described or ())
    if count == 1:
        names = [name]
    elif len(set(filter(None, names))) < count:
        names = [str(number) for number in raster.band.values]
    units = np.broadcast_to(np.array(raster.attrs.get("units"), object), count)
    bands = {}
    for index, band in enumerate(names):
        bands[band] = (("y", "x"), raster.data[index], {"units": units[index]} if units[index] else {})
    mapping = {"spatial_ref": raster.spatial_ref.variable} if raster.rio.crs else {}
    return georeference.referenced(xr.Dataset(bands, {"y": raster.y.values, "x": raster.x.values, **mapping}))


def raster_axes(holder: xr.Dataset | xr.DataArray) -> list[str]:
    """The names of the evenly spaced x and y, which a GeoTIFF must have."""
    require_rioxarray()
    indexed = {str(name): holder[name].attrs for name in holder.indexes}
    marked = [name for mark in "XY" for name, attrs in indexed.items() if attrs.get("axis") == mark]
    names = naming.find_coordinates(indexed) or marked
    if len(names) != 2 or not georeference.geotransform(*(holder[name].variable for name in names)):
        raise InputError(
            "A GeoTIFF holds an evenly spaced grid of at least 2 × 2 cells, but these cells are not one. "
            "Use dnsgp grid --spacing, or write .nc, .zarr or .csv."
        )
    return names


def _around_greenwich(result: xr.Dataset, x: str, y: str) -> xr.Dataset:
    """With longitudes from −180 to 180, where GIS draws the world, unless that would cut the grid in two."""
    turned = result.assign_coords({x: result[x].copy(data=(result[x].values + 180.0) % 360 - 180).variable}).sortby(x)
    is_outside = abs(result[x].values).max() > 180
    return turned if is_outside and georeference.geotransform(turned[x].variable, turned[y].variable) else result


def write_geotiff(result: xr.Dataset, path: str) -> None:
    """North up, with the mean and then the std of each variable as bands. Slices and levels repeat them."""
    x, y = raster_axes(result)
    if not georeference.is_native(result[x].attrs, naming.role(x, result[x].attrs)):
        result = _around_greenwich(result, x, y)
    result = result.sortby(x).sortby(y, ascending=False)
    fields = {name: array for name, array in result.data_vars.items() if {x, y} <= set(array.dims)}
    bands = []
    names = []
    units = []
    for name, array in fields.items():
        array = array.transpose(..., y, x)
        for index in np.ndindex(array.shape[:-2]):
            place = [f"{dim}={array[dim].values[i]}" for dim, i in zip(array.dims, index, strict=False)]
            bands.append(array.data[index])
            names.append(" ".join([str(name), *place]))
            units.append(str(array.attrs.get("units", "")))
    coords = {"y": result[y].values, "x": result[x].values}
    raster = xr.DataArray(np.stack(bands), coords, ("band", "y", "x"), attrs={"long_name": tuple(names)})
    if (crs := _crs(result, [Axis(n, naming.role(n, result[n].attrs), None, result[n].attrs) for n in (x, y)])) is None:
        warn("The GeoTIFF has no reference system, so GIS cannot place it. Name it with --crs.")
    else:
        unit = georeference.unit_in_crs(crs, result[x].attrs.get("units"))
        with georeference.quietly_to_cf():
            raster = raster.assign_coords(x=raster.x * unit, y=raster.y * unit).rio.write_crs(crs)
    tags = {key: value for key, value in result.attrs.items() if key in ("source", "dnsgp_model")}
    raster.rio.write_nodata(np.nan).rio.to_raster(
        path, driver="GTiff", tags=tags, compress="deflate", BIGTIFF="IF_SAFER", windowed=bool(raster.chunks)
    )
    if any(units):
        _write_units(path, units)


def _write_units(path: str, units: Sequence[str]) -> None:
    """Give each band its units, which rioxarray reads but does not write."""
    import rasterio

    with rasterio.open(path, "r+") as file:
        file.units = units


def _crs(result: xr.Dataset, axes: Sequence[Axis]) -> str | None:
    name = georeference.find_mapping(result.coords)
    if name is not None and (crs := georeference.read_crs(result[name])) is not None:
        return str(crs.to_wkt())
    return None if georeference.is_native(axes[0].attrs, axes[0].role) else "EPSG:4326"
