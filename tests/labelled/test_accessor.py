"""``da.dnsgp`` against a dense GP, in every layout."""

import contextlib
import json
import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import DenseGP, Spec

import dnsgp
from dnsgp.errors import InputError, TooLargeError

SPEC = Spec(1.5, length_scale=600.0, amplitude=2.0, geometry="sphere")
GP = dnsgp.GaussianProcess(SPEC.kernel(), 0.1, geometry="sphere")
FLAT = Spec(1.5, length_scale=5.0, amplitude=2.0)
CLOSE = {"atol": 2e-4, "rtol": 0}


def wave(lon, lat):
    return 10 + np.sin(np.radians(12 * lon)) + np.cos(lat / 3)


def regular(lon=None, times=0):
    lon = xr.DataArray(np.arange(170.0, 191, 2) if lon is None else lon, dims="lon")
    lat = xr.DataArray(np.arange(-8.0, 9, 2), dims="lat")
    data = wave(lon, lat).assign_coords(lon=lon, lat=lat).T.rename("sst")
    if times:
        data = data * xr.DataArray(1.0 + np.arange(times), {"time": pd.date_range("2020-01-01", periods=times)})
        data = data.transpose("time", ...).rename("sst")
    data[..., 3:6, 4:7] = np.nan
    return data.assign_attrs(units="K", standard_name="sea_surface_temperature", valid_range=[0, 1])


def points(data, names=("lon", "lat")):
    return np.column_stack([data[name].broadcast_like(data).transpose(*data.dims).values.ravel() for name in names])


def expected(data, at, spec=SPEC, names=("lon", "lat")):
    seen = np.isfinite(data.values.ravel())
    dense = DenseGP(spec, points(data, names)[seen], data.values.ravel()[seen], 0.1)
    return dense.mean(at), dense.std(at)


def forbid_computing():
    def scheduler(*args, **kwargs):
        raise AssertionError("computed")

    return dask.config.set(scheduler=scheduler)


def curvilinear():
    data = regular()
    lon, lat = xr.broadcast(data.lon, data.lat)
    east = (lon + 0.2 * lat).rename(lon="x", lat="y").variable
    north = (lat - 0.1 * (lon - 180)).rename(lon="x", lat="y").variable
    return xr.DataArray(data.values, dims=("y", "x"), coords={"lon": east, "lat": north}, name="sst")


LAYOUTS = {
    "regular": regular,
    "north to south": lambda: regular().isel(lat=slice(None, None, -1)),
    "longitude first": lambda: regular().T,
    "across the date line": lambda: regular((np.arange(170.0, 191, 2) + 180) % 360 - 180),
    "past 360": lambda: regular(np.arange(350.0, 371, 2)),
    "curvilinear": curvilinear,
    "stacked": lambda: regular().stack(cell=["lon", "lat"]),
    "unstructured": lambda: regular().stack(cell=["lon", "lat"]).reset_index("cell"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_fill_is_the_dense_gp_in_the_gaps_and_the_data_elsewhere(layout):
    data = LAYOUTS[layout]()
    filled, gaps = data.dnsgp.fill(GP), data.isnull().values
    mean, std = expected(data, points(data)[gaps.ravel()])
    assert filled.sst.dims == data.dims
    xr.testing.assert_identical(xr.Dataset(coords=filled.coords), xr.Dataset(coords=data.coords))
    np.testing.assert_array_equal(filled.sst.values[~gaps], data.values[~gaps])
    np.testing.assert_allclose(filled.sst.values[gaps], mean, **CLOSE)
    np.testing.assert_allclose(filled.sst_std.values[gaps], std, rtol=1e-3)
    assert (filled.sst_std.values[~gaps] == 0.1).all()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_grid_has_the_coordinates_and_order_of_its_template(layout):
    data, like = regular(), LAYOUTS[layout]()
    out = data.dnsgp.grid(GP, like=like.expand_dims(time=[7]))
    assert out.sst.dims == like.dims
    xr.testing.assert_identical(xr.Dataset(coords=out.coords), xr.Dataset(coords=like.coords))
    np.testing.assert_allclose(out.sst.values.ravel(), expected(data, points(like))[0], **CLOSE)


@pytest.mark.parametrize(
    ("lon", "west", "east"),
    [
        ((np.arange(170.0, 191, 2) + 180) % 360 - 180, 170, 190),
        (np.arange(350.0, 371, 2) % 360, -10, 10),
        ((np.arange(140.0, 431, 10) + 180) % 360 - 180, -220, 70),
        (np.arange(200.5, 221, 2), 200, 225),
        (np.arange(0.0, 360, 20), 0, 355),
        (np.arange(20.0, 380, 20), 0, 355),
        (np.arange(-180.0, 180, 20), -180, 175),
    ],
)
def test_a_spacing_covers_the_data_the_short_way_round(lon, west, east):
    out = regular(lon).dnsgp.grid(GP, spacing=5)
    np.testing.assert_array_equal(out.lon, np.arange(west, east + 1, 5))
    np.testing.assert_array_equal(out.lat, [-10, -5, 0, 5, 10])
    assert out.lon.units == "degrees_east"


def test_a_region_may_cross_the_date_line():
    data = regular()
    out = data.dnsgp.grid(GP, spacing=(2.5, 0.1), region=(175, -175, 0, 0.3))
    assert out.lon.values.tolist() == [175, 177.5, 180, 182.5, 185]
    assert out.lat.values.tolist() == [0, 0.1, 0.2, 0.3]
    np.testing.assert_allclose(out.sst.values.ravel(), expected(data, points(out.sst))[0], **CLOSE)


def test_coordinates_are_found_by_metadata_and_ordered_for_the_sphere():
    data = regular()
    odd = data.rename(lon="a", lat="b")
    odd["a"] = np.radians(odd.a).assign_attrs(standard_name="longitude", units="radian")
    odd["b"].attrs["units"] = "degrees_N"
    for filled in (odd.dnsgp.fill(GP), data.dnsgp.fill(GP, coords=["lat", "lon"])):
        np.testing.assert_allclose(filled.sst, data.dnsgp.fill(GP).sst, **CLOSE)


def test_a_euclidean_gp_takes_degrees_as_plain_numbers():
    data = regular()
    out = data.dnsgp.grid(dnsgp.GaussianProcess(FLAT.kernel(), 0.1, geometry="euclidean"), like=data)
    np.testing.assert_allclose(out.sst.values.ravel(), expected(data, points(data), FLAT)[0], **CLOSE)


@pytest.fixture
def series():
    data = regular(times=4)
    data[1, 0], data[2] = np.nan, np.nan
    return data


@pytest.mark.filterwarnings("ignore:1 slice")
@pytest.mark.parametrize("chunks", [None, {"time": 1}, {"time": 3, "lon": 4}])
def test_slices_are_independent_and_dask_stays_lazy(series, chunks):
    data = series.transpose("lat", "time", "lon")
    with forbid_computing() if chunks else contextlib.nullcontext():
        data = data.chunk(chunks) if chunks else data
        filled, out = data.dnsgp.fill(GP), data.dnsgp.grid(GP, like=series)
    assert (filled.sst.chunks is None) == (out.sst.chunks is None) == (chunks is None)
    assert filled.sst.dims == data.dims
    filled, out = dask.compute(filled, out)
    for step in (0, 1, 3):
        one = series[step]
        mean = expected(one, points(one))[0].reshape(one.shape)
        np.testing.assert_allclose(out.sst[step], mean, **CLOSE)
        np.testing.assert_allclose(filled.sst[:, step], one.fillna(mean), **CLOSE)
    assert out.sst[2].isnull().all()


def test_slices_with_the_same_gaps_share_a_fit_and_an_empty_one_is_reported(series):
    with pytest.warns(UserWarning, match="1 slice.* no observations"):
        assert len(series.dnsgp.fit(GP).reports) == 2


def test_a_slice_too_large_for_a_task_is_fitted_by_blocks(monkeypatch):
    monkeypatch.setattr("dnsgp.labelled.slices.TASK_CELLS", 40)
    data = regular(times=2)
    for method, options in (("fill", {}), ("grid", {"spacing": 2})):
        lazy = getattr(data.chunk(lon=5).dnsgp, method)(GP, **options)
        assert lazy.sst.chunks
        xr.testing.assert_allclose(lazy.compute(), getattr(data.dnsgp, method)(GP, **options), atol=1e-3)


@pytest.mark.parametrize("task_cells", [40, 1000])
def test_empty_uneven_and_mismatched_chunks(monkeypatch, task_cells):
    monkeypatch.setattr("dnsgp.labelled.slices.TASK_CELLS", task_cells)
    data = LAYOUTS["unstructured"]()
    lazy = data.chunk(cell=(0, 7, 0, 92)).assign_coords(lon=data.lon.variable.chunk(13))
    xr.testing.assert_allclose(lazy.dnsgp.fill(GP).compute(), data.dnsgp.fill(GP), atol=1e-3)


def test_a_huge_dask_template_stays_lazy():
    axes = {"lat": np.linspace(-8, 8, 4000), "lon": np.linspace(170, 190, 4000)}
    like = xr.DataArray(dask.array.zeros((4000, 4000), chunks=500), axes)
    out = regular().dnsgp.grid(GP, like=like)
    assert out.sst.shape == (4000, 4000)
    assert out.sst.data.chunksize[0] < 1000


def test_where_limits_the_filling():
    data = regular(times=2)
    filled = data.dnsgp.fill(GP, where=data.lon < 181)
    still_missing = (data.isnull() & (data.lon > 181)).values
    for values in filled.data_vars.values():
        np.testing.assert_array_equal(values.isnull(), still_missing)


def test_attributes_and_no_packing(tmp_path):
    data = regular()
    data.to_netcdf(tmp_path / "in.nc", encoding={"sst": {"dtype": "i2", "scale_factor": 4e-4, "_FillValue": -1}})
    filled = xr.load_dataarray(tmp_path / "in.nc").dnsgp.fill(GP)
    filled.sst[0, 0] = 400.0
    filled.to_netcdf(tmp_path / "out.nc")
    back = xr.load_dataset(tmp_path / "out.nc")
    assert back.sst[0, 0] == 400
    assert "valid_range" not in back.sst.attrs
    assert back.sst.units == back.sst_std.units == "K"
    assert back.sst_std.standard_name == "sea_surface_temperature standard_error"
    assert json.loads(back.dnsgp_model)["kernel"] == repr(GP.kernel)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_time_as_a_coordinate(calendar):
    days = np.array([0, 1, 2, 5, 6, 9.0])
    dates = xr.date_range("2020-02-25", periods=19, freq="12h", calendar=calendar, use_cftime=calendar != "standard")
    data = xr.DataArray(np.sin(days), {"time": dates[(2 * days).astype(int)]}, name="v")
    gp = dnsgp.GaussianProcess(FLAT.kernel(), 0.1)
    out = data.dnsgp.grid(gp, spacing="12h")
    np.testing.assert_array_equal(out.time, dates)
    np.testing.assert_allclose(out.v, DenseGP(FLAT, days, data, 0.1).mean(np.arange(19) / 2), **CLOSE)
    assert data.dnsgp.grid(gp, spacing=1, region=("2020-02-26", "2020-02-28")).time[0] == dates[2]
    with pytest.raises(InputError, match="plain numbers"):
        data.dnsgp.grid(gp, like=xr.Dataset(coords={"time": days}))


def test_time_beside_longitude_and_latitude_bridges_an_empty_day():
    data = regular(times=3) * 0 + regular().fillna(10)
    data[1] = np.nan
    gp = dnsgp.GaussianProcess(dnsgp.Matern(2.5, length_scale=[600, 600, 30]), 0.01, geometry="sphere")
    filled = data.rename("sst").dnsgp.fill(gp, coords=["time", "lat", "lon"])
    np.testing.assert_allclose(filled.sst[1, 0], data[0, 0], atol=0.02)
    globe = regular(np.arange(0.0, 360, 30), 2)
    assert globe.dnsgp.fill(gp, coords=["lon", "lat", "time"]).sst.notnull().all()


def test_impossible_positions_and_sentinels_are_reported():
    stations = LAYOUTS["unstructured"]()
    mistyped = stations.assign_coords(lon=stations.lon.where(stations.cell != 0, -790))
    with pytest.warns(UserWarning, match="impossible position.*-790"):
        out = mistyped.dnsgp.grid(GP, spacing=4)
    xr.testing.assert_allclose(out, stations[1:].dnsgp.grid(GP, spacing=4))
    with pytest.warns(UserWarning, match="-9999"):
        regular().fillna(-9999).dnsgp.grid(GP, spacing=4)


@pytest.mark.filterwarnings("ignore:1 slice")
@pytest.mark.parametrize("slices", [0, [0, 3], [0, 1, 2, 3]])
def test_a_saved_model_grids_as_before(tmp_path, series, slices):
    model = series[slices].assign_coords(run="a").dnsgp.fit(GP)
    for overwrite in (False, True):
        model.save(tmp_path / "model.zarr", overwrite=overwrite)
    with pytest.raises(dnsgp.Error, match="overwrite"):
        model.save(tmp_path / "model.zarr")
    before = model.grid(spacing=3)
    for loaded in (dnsgp.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model))):
        after = loaded.grid(spacing=3)
        xr.testing.assert_allclose(after, before)
        assert after.sst.attrs == before.sst.attrs
        np.testing.assert_allclose(loaded.predict([[180, 0]])[0], before.sst.sel(lon=180, lat=0))


def test_slices_share_one_learned_model():
    data = regular(times=2)
    filled = data.dnsgp.fill(nu=2.5, stationary=True)
    np.testing.assert_allclose(filled.sst[0], wave(data.lon, data.lat).T, atol=0.3)
    assert json.loads(filled.dnsgp_model)["geometry"] == "sphere"


def test_summaries_keep_names_as_text():
    model = regular().rename("<b>").dnsgp.fit(GP)
    assert "&lt;b&gt;" in model._repr_html_()
    assert "Matern" in repr(model)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.dnsgp.grid(GP), "template.*or a spacing"),
        (lambda d: d.dnsgp.grid(GP, spacing=1, like=d), "either"),
        (lambda d: d.dnsgp.grid(GP, spacing=0), "greater than zero"),
        (lambda d: d.dnsgp.grid(GP, spacing=1, region=(0, 1)), "region must be"),
        (lambda d: d.dnsgp.grid(GP, like=d.values), "like must be"),
        (lambda d: d.dnsgp.grid(GP, like=d.rename(lon="i")), "matches the data's 'lon'"),
        (lambda d: d.dnsgp.fill(GP.kernel), "Wrap a kernel"),
        (lambda d: d.dnsgp.fill(GP, nu=0.5), "already fixes 'nu'"),
        (lambda d: d.dnsgp.fill(GP, geometry="euclidean"), "already fixes 'geometry'"),
        (lambda d: d.dnsgp.fill(GP, tolerance=1), "no option 'tolerance'"),
        (lambda d: d.dnsgp.fill(GP, coords=["lon", "depth"]), "no coordinate 'depth'"),
        (lambda d: d.dnsgp.fill(GP, where=d), "boolean"),
        (lambda d: d.dnsgp.fill(GP, where=d[1:] > 0), "own coordinates"),
        (lambda d: d.rename(lon="a", lat="b").dnsgp.fill(GP), "cannot be told"),
        (lambda d: d.rename(lon="lat", lat="lon").dnsgp.fill(GP), "swapped"),
        (lambda d: (d * np.nan).dnsgp.fill(GP), "no observations"),
        (lambda d: d[:1, :1].dnsgp.fill(), "one place"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call(regular())


@pytest.mark.parametrize("spacing", [1e-4, 1e-9])
def test_a_grid_beyond_memory_is_refused(spacing):
    with pytest.raises(TooLargeError, match="wider"):
        regular().dnsgp.grid(GP, spacing=spacing)
