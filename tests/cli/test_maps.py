"""From a table to a map that GIS can place: several values, covariates, masks, transforms and GeoTIFF."""

import os
import re

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner
from oracle import DenseGP, Spec
from scipy.spatial.distance import cdist

from dnsgp.cli import main

FIXED = "--nu 1.5 --length-scale 30000 --amplitude 1 --noise-std 0.1"
SPEC, CORNER = Spec(1.5, 30_000.0), np.array([2_600_000, 1_200_000])
RANDOM = np.random.default_rng(0)
POINTS = CORNER + RANDOM.uniform(0, [90_000, 60_000], (50, 2)).round()
RAIN = np.maximum(4 * np.sin(POINTS[:, 0] / 15_000), 0).round(3)
TO_DEGREES = pyproj.Transformer.from_crs(2056, 4326, always_xy=True)


def height(points):
    return np.prod(points - CORNER, axis=1) / 1e6


TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "rain": RAIN, "height": height(POINTS)})


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("both.csv", index=False)
    TABLE.drop(columns="height").to_csv("rain.csv", index=False)


def run(line, fails=False):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert bool(result.exit_code) == fails, result.output
    return result.output


def read_raster(path):
    """The centres of the pixels as GDAL places them, the bands by name, and the EPSG code."""
    with rasterio.open(path) as raster:
        assert raster.transform.e < 0 < raster.transform.a
        assert np.isnan(raster.nodata)
        centres = np.column_stack(raster.xy(*np.indices(raster.shape).reshape(2, -1)))
        bands = dict(zip(raster.descriptions, raster.read().reshape(raster.count, -1), strict=True))
        return centres, bands, raster.crs and raster.crs.to_epsg()


def write_heights(path, hole=False):
    """A raster that rasterio alone has made. Returns its pixels' centres."""
    placing = rasterio.Affine(10_000, 0, CORNER[0] - 15_000, 0, -10_000, CORNER[1] + 75_000)
    centres = np.column_stack(rasterio.transform.xy(placing, *np.indices((9, 12)).reshape(2, -1)))
    values = np.where(hole & (np.arange(108) % 7 == 3), -9999, height(centres))
    layout = {"width": 12, "height": 9, "count": 1, "dtype": "float64", "nodata": -9999}
    with rasterio.open(path, "w", crs="EPSG:2056", transform=placing, **layout) as raster:
        raster.write(values.reshape(1, 9, 12))
    return centres


def test_a_masked_geotiff_lies_where_its_values_belong():
    run(f"grid rain.csv --crs EPSG:2056 --spacing 5000 --max-distance 8000 {FIXED} -o out.tif")
    centres, bands, code = read_raster("out.tif")
    exact, far = DenseGP(SPEC, POINTS, RAIN, 0.1), cdist(centres, POINTS).min(axis=1) > 8000
    assert (code, list(bands), far.any()) == (2056, ["rain", "rain_std"], True)
    np.testing.assert_allclose(bands["rain"], np.where(far, np.nan, exact.mean(centres)), atol=1e-5)
    np.testing.assert_allclose(bands["rain_std"], np.where(far, np.nan, exact.std(centres)), atol=1e-5)


@pytest.mark.parametrize(("flags", "code"), [("--spacing 0.1", 4326), ("--spacing 8000 --crs EPSG:2056", 2056)])
def test_longitude_and_latitude_onto_either_kind_of_grid(flags, code):
    places = np.column_stack(TO_DEGREES.transform(*POINTS.T))
    pd.DataFrame({"lat": places[:, 1], "lon": places[:, 0], "rain": RAIN}).to_csv("degrees.csv", index=False)
    run(f"grid degrees.csv {flags} {FIXED.replace('30000', '30')} -o out.tif --plot out.png")
    centres, bands, found = read_raster("out.tif")
    centres = centres if code == 4326 else np.column_stack(TO_DEGREES.transform(*centres.T))
    assert found == code
    exact = DenseGP(Spec(1.5, 30.0, geometry="sphere"), places, RAIN, 0.1)
    np.testing.assert_allclose(bands["rain"], exact.mean(centres), atol=1e-5)


@pytest.mark.parametrize(("west", "east", "written"), [(240, 280, -120), (0, 340, -180), (160, 220, 160)])
def test_longitudes_are_written_where_gis_draws_them(west, east, written):
    lon, times = np.arange(west, east + 1, 20), pd.date_range("2020", periods=2)
    values = np.sin(np.radians(lon)) + np.arange(2)[:, None, None] + np.zeros((2, 1))
    xr.DataArray(values, {"time": times, "lat": [0.0, 10], "lon": lon}, name="v").to_netcdf("in.nc")
    run(f"fill in.nc {FIXED} -o out.tif")
    centres, bands, code = read_raster("out.tif")
    assert (centres[0, 0], code, len(bands)) == (written, 4326, 4)
    (second,) = (band for name, band in bands.items() if name.startswith("v time=2020-01-02"))
    np.testing.assert_allclose(second, np.sin(np.radians(centres[:, 0])) + 1, atol=1e-12)


def test_a_raster_without_a_reference_system_says_so():
    assert "--crs" in run(f"grid rain.csv --spacing 20000 {FIXED} -o out.tif")
    assert read_raster("out.tif")[2] is None


def test_a_geotiff_is_filled_in_place():
    centres, seen = write_heights("dem.tif", hole=True), np.arange(108) % 7 != 3
    assert not re.search("lost in conversion|deprecated", run(f"fill dem.tif {FIXED} -o out.tif"))
    found, bands, code = read_raster("out.tif")
    np.testing.assert_allclose(found, centres)
    mean = DenseGP(SPEC, centres[seen], height(centres)[seen], 0.1).mean(centres)
    np.testing.assert_allclose(bands["value"], np.where(seen, height(centres), mean), atol=1e-3)
    assert code == 2056
    run(f"fill out.tif {FIXED} -o again.nc")
    np.testing.assert_array_equal(xr.load_dataset("again.nc").value.values.ravel(), bands["value"])


@pytest.mark.parametrize("covariate", ["dem.tif", "dem.tif:height"])
@pytest.mark.parametrize("saved", [False, True])
def test_a_raster_as_covariate_and_template(covariate, saved):
    centres = write_heights("dem.tif")
    model = f"rain.csv --crs EPSG:2056 --covariate {covariate} {FIXED}"
    if saved:
        run(f"fit {model} -o model.zarr")
    run("predict model.zarr dem.tif -o out.tif" if saved else f"grid {model} --like dem.tif -o out.tif")
    found, bands, code = read_raster("out.tif")
    np.testing.assert_allclose(found, centres)
    exact = DenseGP(SPEC, POINTS, RAIN, 0.1, covariates=height(POINTS))
    np.testing.assert_allclose(bands["rain"], exact.mean(centres, height(centres)), atol=1e-5)
    assert code == 2056


@pytest.mark.parametrize("command", ["fill gaps.csv", "grid gaps.csv --like both.csv"])
def test_a_column_as_covariate(command):
    TABLE.assign(rain=TABLE.rain[10:]).to_csv("gaps.csv", index=False)
    run(f"{command} --covariate height {FIXED} -o out.csv")
    exact = DenseGP(SPEC, POINTS[10:], RAIN[10:], 0.1, covariates=height(POINTS[10:]))
    np.testing.assert_allclose(pd.read_csv("out.csv").rain[:10], exact.mean(POINTS, height(POINTS))[:10], atol=1e-5)


@pytest.mark.parametrize("command", ["fill gaps.csv", "grid gaps.csv --like rain.csv"])
def test_several_values(command):
    gaps = {"rain": np.arange(50) < 10, "height": np.arange(50) > 42}
    TABLE.assign(**{name: TABLE[name].mask(gap) for name, gap in gaps.items()}).to_csv("gaps.csv", index=False)
    run(f"{command} --value rain --value height {FIXED} -o out.csv")
    for name, gap in gaps.items():
        exact = DenseGP(SPEC, POINTS[~gap], TABLE[name][~gap], 0.1)
        np.testing.assert_allclose(pd.read_csv("out.csv")[name][gap], exact.mean(POINTS[gap]), atol=1e-3)


def test_several_values_are_bands_and_one_picture():
    run(f"grid both.csv --value rain --value height --spacing 20000 {FIXED} -o out.tif --plot out.png")
    assert list(read_raster("out.tif")[1]) == ["rain", "rain_std", "height", "height_std"]


def test_a_negative_map_of_positive_data_names_the_remedy():
    line = f"grid rain.csv --spacing 3000 {FIXED} -o out.nc --overwrite"
    said = run(line)
    assert xr.load_dataset("out.nc").rain.min() < 0
    assert "--transform sqrt" in said
    assert "--transform log" not in said
    assert "--transform" not in run(f"{line} --transform sqrt")
    assert xr.load_dataset("out.nc").rain.min() >= 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("grid both.csv --spacing 9000 -o out.nc", "'rain', 'height'"),
        ("grid both.csv --covariate height --spacing 9000 -o out.nc", "FILE:NAME"),
        ("grid rain.csv --spacing 9000 --crs nowhere -o out.tif", "EPSG:"),
        ("grid rain.csv --spacing 9000 --transform log -o out.nc", "sqrt"),
        ("grid rain.csv --spacing 9000 --max-distance 0 -o out.nc", "max_distance"),
        ("fill rain.csv -o out.tif", "evenly spaced"),
        ("fit both.csv --covariate height -o out.zarr --plot out.png", "leave --plot out"),
        ("fit both.csv --value rain --value height -o out.zarr", "one variable"),
    ],
)
def test_what_cannot_be_done_is_refused(line, message):
    assert message in run(f"{line} {FIXED}", fails=True)
    assert sorted(os.listdir()) == ["both.csv", "rain.csv"]
