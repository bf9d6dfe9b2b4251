"""What an analyst makes of a labelled model, each against the dense oracle. test_respellings.py combines them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import DenseGP, Spec, SumSpec

import dnsgp
from dnsgp.errors import InputError

SPEC = Spec(1.5, anisotropy=np.diag([9.0, 9.0, 400.0]))
GP, FLAT = dnsgp.GaussianProcess(SPEC.kernel(), 0.1), dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=3), 0.1)
COORDS = ["x", "y", "time"]


def cube(times=5):
    random, time = np.random.default_rng(0), pd.date_range("2001-01-05", periods=times, freq="12D")
    grid = xr.Dataset(coords={"time": time, "y": np.arange(6.0), "x": np.arange(7.0)})
    values = (np.sin(grid.x / 2 + grid.time.dt.dayofyear / 20) + grid.y / 4 + 4).transpose("time", "y", "x")
    values = values + random.normal(0, 0.1, values.shape)
    return values.where(random.random(values.shape) > 0.3).rename("v").assign_attrs(units="K")


def points(data):
    table = data.to_dataframe().reset_index()
    return np.column_stack([table.x, table.y, (table.time - pd.Timestamp("1970")) / pd.Timedelta("1D")])


def oracle(data, spec=SPEC, seen=True):
    seen = data.notnull().values.ravel() & seen
    return DenseGP(spec, points(data)[seen], data.values.ravel()[seen], 0.1)


@pytest.mark.parametrize("count", [365, 366])
def test_a_daily_climatology_is_taken_off_and_put_back(count, random):
    data = cube()
    normal = xr.DataArray(
        random.normal(size=(count, 6, 7)), {"dayofyear": 1 + np.arange(count), "y": data.y, "x": data.x}
    )
    guess = normal.values[data.time.dt.dayofyear.values - 1]
    found = data.dnsgp.grid(GP, coords=COORDS, like=data, background=normal)
    np.testing.assert_allclose(found.v.values.ravel(), oracle(data - guess).mean(points(data)) + guess.ravel(), 1e-6)


def test_what_cannot_be_used_is_named():
    data = cube()
    with pytest.raises(InputError, match="lacks the month 2"):
        data.dnsgp.fill(GP, coords=COORDS, background=xr.DataArray([1.0, 2.0], {"month": [1, 3]}))
    with pytest.raises(InputError, match="does not align"):
        data.dnsgp.fill(FLAT, regions=xr.DataArray([1, 2, 3], dims="basin"))
    with pytest.warns(UserWarning, match="'east' have no observations"):
        found = data.where(data.x < 4).dnsgp.fill(FLAT, regions=xr.where(data.x + 0 * data.y < 4, "west", "east"))
    assert (found.v.isnull() == (data.x >= 4)).all()


def test_connected_regions_stop_at_land_and_cross_the_date_line():
    lon, lat = np.arange(-175.0, 180, 10), np.arange(-20.0, 21, 10)
    sea = xr.DataArray(~np.isin(lon, (-85, 25)) & (lat[:, None] < 99), {"lat": lat, "lon": lon})
    is_atlantic = (sea.lon > -85) & (sea.lon < 25)
    data = xr.where(is_atlantic, 25.0, 15.0).where(sea & (sea.lon < 100) & (sea.lat != 0)).rename("v")
    gp = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=3000), 0.1, geometry="sphere")
    found = data.dnsgp.fill(gp, where=sea, regions="connected").v
    xr.testing.assert_allclose(found, xr.where(is_atlantic, 25.0, 15.0).where(sea).transpose(*found.dims))


@pytest.mark.parametrize("solver", ["dense", "iterative", "windowed"])
def test_a_mean_series_and_an_ensemble_of_a_sum(solver):
    data, spec = cube(), SumSpec([(SPEC, False, None), (Spec(0.5, 2.0, 0.5), True, None)])
    model = data.dnsgp.fit(dnsgp.GaussianProcess(spec.kernel(), 0.1), coords=COORDS, solver=solver)
    exact, weights = oracle(data, spec), np.kron(np.eye(5), np.full(42, 1 / 42))
    mean, covariance = exact.mean(points(data)), exact.covariance(points(data))
    series, members = model.average(keep="time"), model.sample(400, seed=1)
    np.testing.assert_allclose(series.v, weights @ mean, atol=1e-3)
    np.testing.assert_allclose(series.v_std, np.diag(weights @ covariance @ weights.T) ** 0.5, rtol=0.02)
    assert members.dims == ("sample", *data.dims)
    np.testing.assert_allclose(members.mean(["x", "y"]).std("sample"), series.v_std, rtol=0.15)
    np.testing.assert_allclose(members.std("sample").values.ravel(), covariance.diagonal() ** 0.5, rtol=0.2)


@pytest.mark.parametrize("most_rows", [5000, 90])
def test_leaving_out_each_label_is_a_fit_without_it(monkeypatch, most_rows):
    """With few rows allowed at once, the closed formula gives way to windows, or to a fit for each label."""
    monkeypatch.setattr("dnsgp.learning.leaving_out._MOST_ROWS", most_rows)
    monkeypatch.setattr("dnsgp.learning.leaving_out._FIRST_ROWS", most_rows)
    data = cube()
    result, x = data.dnsgp.fit(GP, coords=COORDS).cross_validate(by="x"), points(data)
    assert result.n_blocks == 7
    assert (result.residuals.notnull() == data.notnull()).all()
    for column in (0, 3):
        exact, out = oracle(data, seen=x[:, 0] != column), x[x[:, 0] == column]
        np.testing.assert_allclose(
            result.residuals[..., column].values.ravel(), data[..., column].values.ravel() - exact.mean(out), atol=5e-3
        )
        std = np.where(data[..., column].notnull().values.ravel(), np.hypot(exact.std(out), 0.1), np.nan)
        np.testing.assert_allclose(result.std[..., column].values.ravel(), std, rtol=0.03)


def test_a_long_record_of_stations_is_left_out_by_windows(monkeypatch, random):
    monkeypatch.setattr("dnsgp.learning.leaving_out._MOST_ROWS", 500)
    monkeypatch.setattr("dnsgp.learning.leaving_out._FIRST_ROWS", 400)
    monkeypatch.setattr(dnsgp.GaussianProcess, "fit", None)
    x = np.column_stack([np.tile(random.random((6, 2)), (200, 1)), np.repeat(np.arange(200.0), 6)])
    spec = SumSpec([(Spec(0.5, anisotropy=np.diag([0.25, 0.25, 2])), False, None), (Spec(1.5, 0.4), True, None)])
    y, station = random.normal(size=len(x)), np.arange(len(x)) % 6
    found = dnsgp.cross_validate(dnsgp.GaussianProcess(spec.kernel(), 0.3), x, y, by=station)
    exact, out = DenseGP(spec, x[station != 2], y[station != 2], 0.3), station == 2
    np.testing.assert_allclose(found.residuals[out], y[out] - exact.mean(x[out]), atol=2e-3)
    np.testing.assert_allclose(found.std[out], np.hypot(exact.std(x[out]), 0.3), rtol=2e-3)


def test_the_variogram_is_that_of_all_pairs(random):
    x, y, edges = random.random((200, 2)) * 9, random.normal(size=200), np.arange(5.0)
    found, (i, j) = dnsgp.variogram(x, y, gp=FLAT, bins=edges), np.triu_indices(200, 1)
    bins = np.digitize(np.linalg.norm(x[i] - x[j], axis=1), edges) - 1
    model = 1.01 - Spec(1.5, 3.0).matrix(x)[i, j]
    np.testing.assert_array_equal(found.pairs, np.bincount(bins)[:4])
    np.testing.assert_allclose(found.semivariance, [np.mean((y[i] - y[j])[bins == k] ** 2) / 2 for k in range(4)])
    np.testing.assert_allclose(found.model, [model[bins == k].mean() for k in range(4)], rtol=0.05)
    assert dnsgp.plot_variogram(found).axes


def test_a_models_variogram_in_space_and_along_time():
    data = cube()
    model = data.dnsgp.fit(GP, coords=COORDS)
    along = model.variogram(axis="time", bins=[6, 18]).semivariance
    np.testing.assert_allclose(along, (data.diff("time") ** 2).mean() / 2)
    steps = np.concatenate([data.diff(dim).values.ravel() for dim in "xy"])
    np.testing.assert_allclose(model.variogram(bins=[0.5, 1.2]).semivariance, np.nanmean(steps**2) / 2)


@pytest.mark.parametrize("saved", [False, True])
def test_a_new_day_gives_the_model_of_the_whole_record(saved, tmp_path):
    data = cube()
    model = data[:4].dnsgp.fit(GP, coords=COORDS, solver="windowed")
    if saved:
        model.save(tmp_path / "model.zarr")
        model = dnsgp.load(tmp_path / "model.zarr")
    found = model.update(data[4]).grid(like=data)
    np.testing.assert_allclose(found.v.values.ravel(), oracle(data).mean(points(data)), atol=1e-3)


def test_a_cubes_plot_names_its_time_once():
    model = cube().dnsgp.fit(GP, coords=COORDS)
    figure = model.plot(model.fill(), time=1)
    assert " ".join([figure.get_suptitle(), *(axes.get_title() for axes in figure.axes)]).count("2001-01-17") == 1
