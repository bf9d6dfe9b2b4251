"""A mean weighs each cell by its true size, in any order of storage."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import dnsgp

GLOBE = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=300), 1e-4, geometry="sphere")
PLANE = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=1), 1e-4)


def chart(lon, lat, random):
    coords = {"lat": np.array(lat, float), "lon": np.array(lon, float)}
    return xr.DataArray(random.normal(size=(len(lat), len(lon))), coords, name="v")


def mean_of(data, gp=GLOBE, coords=None, **options):
    return data.dnsgp.fit(gp, coords=coords).average(**options).v.values


def by_cosine(data):
    return data.weighted(np.cos(np.radians(data.lat))).mean(["lat", "lon"]).values


@pytest.mark.parametrize("lon", [[-175, -170, 170, 175, 180], [0, 5, 350, 355], [20, 5, 10, 15], [0, 5, 10, 60, 65]])
def test_longitudes_that_wrap_are_shuffled_or_have_holes(lon, random):
    data = chart(lon, [50, 60, 55, 45], random)
    assert mean_of(data) == pytest.approx(by_cosine(data), abs=1e-6)


def test_a_repeated_meridian_counts_once_and_a_pole_has_its_cap(random):
    data = chart(range(0, 360, 60), [60, 75, 90], random)
    data[-1] = 5.0
    bands = np.diff(np.sin(np.radians([52.5, 67.5, 82.5, 90])))
    closed = xr.concat([data, data[:, :1].assign_coords(lon=[360.0])], "lon")
    assert mean_of(closed) == pytest.approx(np.average(data.mean("lon"), weights=bands), abs=1e-6)


def test_months_count_by_their_days_and_a_missing_year_not_at_all(random):
    months = pd.date_range("2001-01-01", periods=30, freq="MS")[np.r_[24:30, 0:6]]
    series = xr.DataArray(random.normal(size=12), {"time": months}, name="v")
    assert mean_of(series, PLANE) == pytest.approx(np.average(series, weights=months.days_in_month), abs=1e-6)


def test_declared_areas_come_before_the_neighbours(random):
    data = chart([0, 5, 10], [0, 5], random)
    areas = xr.DataArray(random.random(data.shape), data.coords)
    dataset = xr.Dataset({"v": data.assign_attrs(cell_measures="area: wet"), "wet": areas})
    assert mean_of(data, like=dataset) == pytest.approx(data.weighted(areas).mean().item(), abs=1e-6)
    assert "wet_std" not in dataset.dnsgp.fill(GLOBE)


def test_a_projection_counts_by_the_area_on_the_ground(random):
    crs = pyproj.CRS(3857)
    coords = {"y": np.linspace(1e6, 1.2e7, 40), "x": [0.0, 1e5], "crs": xr.Variable((), 0, crs.to_cf())}
    data = xr.DataArray(random.normal(size=(40, 2)), coords, ("y", "x"), "v")
    latitude = 2 * np.arctan(np.exp(data.y / 6378137)) - np.pi / 2
    assert mean_of(data, PLANE) == pytest.approx(data.weighted(np.cos(latitude) ** 2).mean().item(), abs=2e-3)


def test_a_curvilinear_cube_with_blocks_that_have_no_position(random):
    data = chart(range(100, 106), range(40, 45), random).expand_dims(time=[0.0, 1.0, 3.0]).copy()
    data += xr.DataArray([0, 1, 2], dims="time")
    sea = xr.DataArray(np.indices((5, 6)).min(axis=0) < 3, dims=("lat", "lon"))
    exact = np.average(by_cosine(data.where(sea)), weights=[1, 1.5, 2])
    lat, lon = (line.where(sea, 0).variable for line in xr.broadcast(data.lat, data.lon))
    mesh = data.where(sea).drop_vars(["lat", "lon"]).assign_coords(nav_lat=lat, nav_lon=lon).rename(lat="j", lon="i")
    gp = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=(300, 300, 1)), 1e-4, geometry="sphere")
    found = mean_of(mesh, gp, ["nav_lon", "nav_lat", "time"], where=mesh[0].notnull())
    assert found == pytest.approx(exact, abs=1e-3)


def test_a_box_from_one_day_averages_the_whole_record(random):
    data = xr.concat(
        [chart([0, 5, 10], [0, 5, 10], random) for _ in range(3)], pd.date_range("2001", periods=3, name="time")
    )
    gp = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=(300, 300, 1)), 1e-4, geometry="sphere")
    found = mean_of(data, gp, ["lon", "lat", "time"], where=data[0, :2, :2].notnull(), keep="time")
    np.testing.assert_allclose(found, by_cosine(data[:, :2, :2]), atol=1e-4)


@pytest.mark.parametrize("curvilinear", [False, True])
def test_a_sea_is_one_region_across_the_seam_of_the_globe(curvilinear, random):
    data = chart(range(15, 360, 30), [-10, 0, 10], random)
    sea = data.notnull() & ~data.lon.isin([105, 255])
    data = data.where(sea & (data.lon < 250)).assign_coords(sea=sea)
    if curvilinear:
        lat, lon = (line.variable for line in xr.broadcast(data.lat, data.lon))
        data = data.drop_vars(["lat", "lon"]).assign_coords(nav_lat=lat, nav_lon=lon).rename(lat="j", lon="i")
    else:
        data = data[:, random.permutation(12)]
    model = data.dnsgp.fit(GLOBE, regions="connected", where=data.sea)
    assert (model.fill(where=data.sea).v.notnull() == data.sea).all()
    assert len(model.reports) == 2


def test_a_mask_in_single_precision_on_another_turn(random):
    data = chart(-159.975 + 0.05 * np.arange(5), 70.025 + 0.05 * np.arange(4), random)
    mask = (data > 0).assign_coords(lon=(data.lon + 360).astype("f4"), lat=data.lat.astype("f4"))
    filled = data.where(data.lat > 70.1).dnsgp.fill(GLOBE, where=mask)
    np.testing.assert_array_equal(filled.v[:2].notnull(), mask[:2])
