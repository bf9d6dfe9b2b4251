"""Grids as satellites and GIS deliver them: in groups, in granules, and with their dates in their names."""

import gzip
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dnsgp.errors import InputError
from dnsgp.io.filenames import find_dates
from dnsgp.io.writing import write_result

GRID = xr.DataArray(np.arange(12.0).reshape(3, 4), {"y": [25.0, 15.0, 5.0], "x": [0.0, 10.0, 20.0, 30.0]}, name="v")


def swath(lines=3, pixels=4, west=0.0):
    line, pixel = np.meshgrid(np.arange(lines), np.arange(pixels), indexing="ij")
    positions = {"lon": west + pixel + line / 8, "lat": 40.0 + line}
    fields = positions | {"v": positions["lon"] * positions["lat"]}
    return xr.Dataset({name: (("line", "pixel"), values) for name, values in fields.items()})


def assert_is_swath(data, count):
    assert int(data.count()) == count
    xr.testing.assert_allclose(data.variable, (data.lon * data.lat).transpose(*data.dims).variable)


@pytest.mark.parametrize("store", ["in.nc", "in.zarr"])
@pytest.mark.parametrize(
    ("values", "positions", "name"),
    [("a", "a", "v"), ("a/b/c", "/", "b/c/V"), ("a", "geo", "/a/v"), ("/", "geo", "v"), ("a", "a/extra/geo", "a/v")],
)
@pytest.mark.filterwarnings("ignore:Consolidated")
def test_values_find_their_positions_in_any_group(reader, store, values, positions, name):
    groups = {values: swath()[["v"]], positions: swath()[["lon", "lat"]]} if values != positions else {values: swath()}
    tree = xr.DataTree.from_dict(groups)
    tree.to_netcdf(store) if store == "in.nc" else tree.to_zarr(store)
    assert_is_swath(reader().read([store], name).data, 12)
    assert reader().only_value(store) == "v"


def test_groups_may_name_their_dimensions_differently(reader):
    positions = swath()[["lon", "lat"]].rename(line="phony_dim_2", pixel="phony_dim_3")
    xr.DataTree.from_dict({"data": swath()[["v"]], "geo": positions}).to_netcdf("in.nc")
    found = reader().read(["in.nc"], "v", ["geo/lon", "geo/lat"])
    assert found.coords == ["lon", "lat"]
    assert_is_swath(found.data, 12)


def test_a_name_in_two_groups_needs_its_group(reader):
    xr.DataTree.from_dict({"left": swath(), "right": swath(west=9), "right/errors": swath()[["v"]]}).to_netcdf("in.nc")
    with pytest.raises(InputError, match="'left/v', 'right/v'"):
        reader().read(["in.nc"], "v")
    found = reader().read(["in.nc"], "right/v")
    assert found.data.lon.min() == 9
    np.testing.assert_array_equal(reader().read_beside("right/errors/v", found), swath().v)


@pytest.mark.parametrize("second", [(5, 4), (3, 6), (2, 7)])
@pytest.mark.parametrize(
    "extra", ["nothing", "numbered lines", "a time", "a dimension of time", "a time for each line"]
)
def test_granules_of_any_size_join(reader, second, extra):
    for number, granule in enumerate([swath(), swath(*second, west=9)]):
        lines = granule.sizes["line"]
        times = pd.date_range(f"2022-05-0{number + 1}", periods=lines, freq="s")
        if extra == "numbered lines":
            granule = granule.assign_coords({dim: np.arange(size) for dim, size in granule.sizes.items()})
        elif extra == "a time":
            granule = granule.assign_coords(time=times[0])
        elif extra == "a dimension of time":
            granule["v"] = granule.v.expand_dims(time=times[:1])
        elif extra == "a time for each line":
            granule = granule.assign_coords(time=("line", times))
        granule.to_netcdf(f"{number}.nc")
    assert_is_swath(reader().read(["*.nc"], "v").data, 12 + second[0] * second[1])


def test_odd_variables_beside_the_value_do_no_harm(reader):
    GRID.expand_dims(time=pd.to_datetime(["2022-05-01"]), member=1, height=1).to_netcdf("in.nc", format="NETCDF3_64BIT")
    with netCDF4.Dataset("in.nc", "a") as file:
        file.createVariable("member", "i4")
        file.createVariable("height", "f4")
        file.createVariable("kernel", "f4", ("x", "x"))
        file.createVariable("age", "f4", "x").units = "months since launch"
    Path("in.nc.gz").write_bytes(gzip.compress(Path("in.nc").read_bytes()))
    data = reader().read(["in.nc.gz"], "v").data
    assert data.time.dtype.kind == "M"
    np.testing.assert_array_equal(data.squeeze(), GRID)


def test_months_from_different_origins_are_not_joined(reader):
    for year in (2001, 2002):
        time = xr.Variable("time", [0, 1], {"units": f"months since {year}-01-01"})
        GRID.expand_dims(time=2).assign_coords(time=time).to_netcdf(f"{year}.nc")
    with pytest.warns(UserWarning, match="stays numbers"), pytest.raises(InputError, match="same units"):
        reader().read(["*.nc"], "v")


@pytest.mark.parametrize(
    ("form", "step"),
    [
        ("lst_%Y-%m-%d.tif", "9D"),
        ("chirps-v2.0.%Y.%m.%d.tif", "9D"),
        ("LC08_L2SP_196027_%Y%m%d_20240101_02_T1.TIF", "9D"),
        ("S2A_%Y%m%dT%H%M%S_N0509_R108.tif", "100003s"),
        ("radar%Y%m%d%H%M.asc", "5min"),
        ("t2m_%Y-%m-%d_%Hh.tif", "7h"),
        ("MOD13A2.A%Y%j.h18v04.061.2021048123456.tif", "16D"),
        ("ndvi_doy%Y%j_aid0001.tif", "16D"),
        ("snow_%d-%m-%Y.tif", "9D"),
        ("snow_%m%d%Y.tif", "9D"),
        ("rain %d%b%Y.tif", "9D"),
        ("v1/%Y/%m/%d/band4.tif", "9D"),
        ("prec_%Y%m.tif", "MS"),
        ("prec_%B_%Y.tif", "MS"),
        ("cover_1981-2010_%Y.tif", "YS"),
    ],
)
def test_dates_in_names(form, step):
    dates = pd.date_range("2020-12-01", periods=6, freq=step)
    np.testing.assert_array_equal(find_dates([f"/data/{date:{form}}" for date in dates], None, needed=True), dates)


def test_names_with_unclear_dates_or_none():
    names = ["a_01-02-2020.tif", "a_01-03-2020.tif"]
    with pytest.raises(InputError, match="--date-order"):
        find_dates(names, None, needed=True)
    assert find_dates(names, "mdy", needed=True)[1] == np.datetime64("2020-01-03")
    with pytest.raises(InputError, match="date in its file's name"):
        find_dates(["a1.tif", "a2.tif"], None, needed=True)


@pytest.mark.parametrize("coords", [(), ("x", "y", "date")])
def test_tiles_with_dates_in_their_names_make_a_cube(reader, coords):
    for day, name in ((14, "14Jan2020"), (2, "02Feb2020")):
        (GRID[:, :2] + day).to_netcdf(f"west_{name}.nc")
        (GRID[:, 2:] + day).to_netcdf(f"east_{name}.nc")
    data = reader().read(["*.nc"], "v", coords).data
    time = data[data.dims[0]]
    np.testing.assert_array_equal(time, pd.to_datetime(["2020-01-14", "2020-02-02"]))
    np.testing.assert_array_equal(data, time.dt.day + GRID)


def test_numbers_in_the_names_of_tiles_are_no_years(reader):
    GRID[:, :2].to_netcdf("tile_2000.nc")
    GRID[:, 2:].to_netcdf("tile_2020.nc")
    xr.testing.assert_equal(reader().read(["*.nc"], "v").data, GRID)


@pytest.mark.filterwarnings("ignore:The GeoTIFF has no reference system")
def test_each_band_keeps_its_units_scale_and_offset(reader):
    rasterio = pytest.importorskip("rasterio")
    bands = {"rain": GRID.assign_attrs(units="mm"), "t": GRID.assign_attrs(units="°C"), "share": GRID}
    write_result(xr.Dataset(bands), "out.tif", overwrite=False)
    assert [reader().read(["out.tif"], name).data.attrs.get("units") for name in bands] == ["mm", "°C", None]
    for scales, offsets in (((1, 2, 3), (5, 5, 5)), ((2, 2, 2), (4, 5, 6)), ((1, 2, 3), (4, 5, 6))):
        with rasterio.open("out.tif", "r+") as file:
            file.scales = scales
            file.offsets = offsets
        np.testing.assert_array_equal(reader().read(["out.tif"], "t").data, 2 * GRID + 5)
