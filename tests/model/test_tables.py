"""Tables and arrays pass the same gate as labelled data, and a model remembers what it was learned with."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import DenseGP, Spec, SumSpec

import dnsgp
from dnsgp.errors import InputError
from dnsgp.sklearn import KrigingRegressor

RANDOM = np.random.default_rng(3)
POINTS = RANDOM.random((80, 3)) * [40, 20, 10] + [160, 40, 12000]
POINTS[:, 2] = POINTS[:, 2].round()
VALUES = np.sin(POINTS[:, 0] / 9) + POINTS[:, 2] % 3 + RANDOM.normal(0, 0.1, 80)
TABLE = pd.DataFrame({"Date": pd.to_datetime(POINTS[:, 2], unit="D"), "Lat": POINTS[:, 1], "Lon": POINTS[:, 0]})
GLOBE = Spec(1.5, anisotropy=np.diag([900.0, 900, 3]) ** 2, geometry="sphere")
QUICK = {"nu": 1.5, "stationary": True}


@pytest.mark.parametrize("lengths", [(900, 900, 3), (3, 900, 900)])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_kernel_in_kilometres_on_named_columns_is_on_the_sphere(lengths, lazy, tmp_path):
    table = dask.dataframe.from_pandas(TABLE, npartitions=2) if lazy else TABLE
    dnsgp.GaussianProcess(dnsgp.Matern(length_scale=lengths), 0.1).fit(table, VALUES).save(tmp_path / "model.zarr")
    model = dnsgp.load(tmp_path / "model.zarr")
    exact = DenseGP(GLOBE, POINTS, VALUES, 0.1).mean(POINTS)
    renamed = pd.DataFrame(
        {"longitude": TABLE.Lon - 360, "id": 1, "time": TABLE.Date.dt.strftime("%Y%m%d").astype(int)}
    )
    for targets in (table, POINTS[:, ::-1], renamed.assign(latitude=TABLE.Lat)):
        np.testing.assert_allclose(model.predict(targets), exact, atol=1e-6)
    np.testing.assert_allclose(model.bounds[0], POINTS.min(axis=0)[::-1])


def test_lengths_that_could_be_degrees_are_refused():
    gp = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=50), 0.1)
    table = TABLE[["Lon", "Lat"]]
    for call in (gp.fit, KrigingRegressor(gp).fit, lambda x, y: dnsgp.learn(x, y, length_scale=50)):
        with pytest.raises(InputError, match="geometry"):
            call(table, VALUES)
    found = KrigingRegressor(gp, geometry="euclidean").fit(table, VALUES).predict(table)
    np.testing.assert_allclose(found, DenseGP(Spec(1.5, 50), POINTS[:, :2], VALUES, 0.1).mean(POINTS[:, :2]), atol=1e-6)


def test_a_static_term_finds_the_time_and_lengths_follow_their_axes():
    weather = Spec(1.5, anisotropy=np.diag([9.0, 5, 2]) ** 2)
    lasting = Spec(0.5, anisotropy=np.diag([20.0, 7]) ** 2)
    exact = DenseGP(SumSpec([(weather, False, None), (lasting, True, None)]), POINTS, VALUES, 0.1).mean(POINTS)
    kernel = dnsgp.Matern(length_scale=(2, 5, 9)) + dnsgp.Static(dnsgp.Matern(0.5, length_scale=(7, 20)))
    table = TABLE.set_axis(["time", "y", "x"], axis=1)
    model = dnsgp.GaussianProcess(kernel, 0.1).fit(table, VALUES)
    np.testing.assert_allclose(model.predict(table), exact, atol=1e-6)
    np.testing.assert_allclose(model.gp.fit(table[["y", "x", "time"]], VALUES).predict(table), exact, atol=1e-6)


def test_every_entry_learns_one_model_from_any_order():
    usual = dnsgp.learn(TABLE[["Lon", "Lat", "Date"]], VALUES, static=False, **QUICK)
    assert usual.geometry == "sphere"
    assert repr(dnsgp.learn(TABLE, VALUES, static=False, **QUICK)) == repr(usual)
    wide = TABLE.assign(one=1.0)[["one", "Date", "Lat", "Lon"]]
    assert repr(KrigingRegressor(static=False, **QUICK).fit(wide, VALUES).gp_) == repr(usual)
    scores = [dnsgp.cross_validate(usual, table, VALUES) for table in (TABLE, TABLE[["Lat", "Lon", "Date"]])]
    assert scores[0] == scores[1]
    assert dnsgp.variogram(TABLE, VALUES).distance.attrs["units"] == "km"


@pytest.mark.parametrize(
    "extra",
    [
        {"covariates": POINTS[:, 1:]},
        {"background": POINTS[:, 1] / 50},
        {"noise_std": np.linspace(0.1, 0.3, 80)},
        {"groups": np.arange(80) % 4},
    ],
    ids=lambda extra: min(extra),
)
def test_a_fit_that_lacks_what_was_learned_with_is_refused(extra, tmp_path):
    x = POINTS[:, 0]
    dnsgp.learn(x, VALUES, **extra, **QUICK).fit(x, VALUES, **extra).save(tmp_path / "model.zarr")
    gp = dnsgp.load(tmp_path / "model.zarr").gp
    series = xr.DataArray(VALUES, {"x": x})
    for call in (gp.fit, gp.plan, lambda *data: dnsgp.cross_validate(gp, *data), lambda *_: series.dnsgp.fill(gp)):
        with pytest.raises(InputError, match=min(extra)):
            call(x, VALUES)


def test_covariates_are_matched_by_name_and_rows_are_never_mispaired():
    gp = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=9), 0.1)
    x = pd.Series(POINTS[:, 0])
    terms = pd.DataFrame({"height": POINTS[:, 1], "slope": POINTS[:, 2] % 3})
    model = gp.fit(x[:60], VALUES[:60], covariates=terms[:60]).update(
        x[60:], VALUES[60:], covariates=terms[60:].iloc[:, ::-1]
    )
    exact = DenseGP(Spec(1.5, 9), x, VALUES, 0.1, covariates=terms).mean(x, terms)
    np.testing.assert_allclose(model.predict(x, covariates=terms[["slope", "height"]]), exact, atol=1e-6)
    with pytest.raises(InputError, match="same names"):
        model.predict(x, covariates=terms.set_axis(["a", "b"], axis=1))
    with pytest.raises(InputError, match="different orders"):
        gp.fit(x, pd.Series(VALUES).sort_values())


@pytest.mark.parametrize(
    "labels",
    [
        {"member": ("member", [0.5, 1.5], {"units": "months since 1955-01-01"})},
        {"member": ("member", [1, 2], {"units": "days since 1955-01-01"})},
        {"member": pd.to_timedelta([1, 2], "h")},
        xr.Coordinates.from_pandas_multiindex(
            pd.MultiIndex.from_tuples([("a", 1), ("b", 1)], names=["k", "n"]), "member"
        ),
    ],
)
def test_the_labels_of_slices_come_back_from_a_saved_model(labels, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    data = xr.DataArray([VALUES, 2 * VALUES], {"x": POINTS[:, 0]}, ("member", "x"), "v").assign_coords(labels)
    data[0, 0] = np.nan
    soil = xr.DataArray(np.where(POINTS[:, 1] > 50, b"clay", b"sand"), dims="x")
    data = data.assign_coords(soil=soil)
    model = data.dnsgp.fit(dnsgp.GaussianProcess(dnsgp.Matern(length_scale=9), 0.1), coords="x", covariates="soil")
    model.save("~/model.zarr")
    xr.testing.assert_allclose(dnsgp.load("~/model.zarr").grid(like=data), model.grid(like=data))


@pytest.mark.parametrize("names", [("dec_lat_va", "dec_long_va"), ("SITELAT", "SITELNG"), ("latitude", "other")])
def test_latitude_first_under_unusual_names(names):
    table = TABLE.assign(Date=TABLE.Date.dt.strftime("%Y%m%d%H").astype(int)).set_axis(["MESS", *names], axis=1)
    found = dnsgp.GaussianProcess(GLOBE.kernel(), 0.1, geometry="sphere").fit(table, VALUES).predict(table)
    np.testing.assert_allclose(found, DenseGP(GLOBE, POINTS, VALUES, 0.1).mean(POINTS), atol=1e-6)


def test_the_estimator_never_takes_a_longitude_as_a_covariate():
    gp = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=900), 0.1)
    table = pd.DataFrame({"height": POINTS[:, 2] % 3, "lat": TABLE.Lat, "lon": TABLE.Lon})
    exact = DenseGP(Spec(1.5, 900, geometry="sphere"), POINTS[:, :2], VALUES, 0.1, covariates=table.height)
    found = KrigingRegressor(gp, n_coordinates=2).fit(table, VALUES).predict(table)
    np.testing.assert_allclose(found, exact.mean(POINTS[:, :2], table.height), atol=1e-6)


def survey():
    random = np.random.default_rng(3)
    table = pd.DataFrame({"x": random.uniform(0, 5, 60), "y": random.uniform(0, 5, 60)})
    return table, np.sin(table.x + table.y).to_numpy()


def test_dates_in_iso_text_are_dates():
    table, values = survey()
    dates = pd.date_range("2023-06-01", periods=60, freq="h", tz="UTC")
    gp = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=(1, 1, 0.5)), 0.1)
    parsed = table.assign(time=dates)
    text = table.assign(time=dates.tz_convert("Asia/Tokyo").strftime("%Y-%m-%dT%H:%M:%S+09:00"))
    np.testing.assert_allclose(gp.fit(text, values).predict(text), gp.fit(parsed, values).predict(parsed), atol=1e-9)


def test_the_estimator_leaves_out_masked_values():
    table, values = survey()
    is_masked = np.arange(60) % 7 == 0
    estimator = KrigingRegressor(dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=1.0), 0.1))
    expected = estimator.fit(table[~is_masked], values[~is_masked]).predict(table)
    found = estimator.fit(table, np.ma.array(values * ~is_masked, mask=is_masked)).predict(table)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_residuals_of_a_lazy_table_reach_its_last_row():
    table, values = survey()
    lazy = dask.dataframe.from_pandas(table.assign(value=np.append(values[:-2], [np.nan] * 2)), npartitions=2)
    gp = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=1.0), 0.1)
    assert dnsgp.cross_validate(gp, lazy[["x", "y"]], lazy["value"]).residuals.shape == (60,)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_errors_in_the_datas_units_are_refused_under_a_logarithm(scale):
    table, values = survey()
    values = scale * np.exp(values)
    gp = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=1.0), 0.1, transform="log")
    with pytest.raises(InputError, match="Divide errors in the data's units by y"):
        gp.fit(table, values, noise_std=0.1 * values)
    assert gp.fit(table, values, noise_std=np.full(60, 0.01)).report.n_points == 60


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%Y-%m-%d", None])
def test_a_lazy_series_of_dates_is_one_axis(spelling):
    dates = pd.Series(pd.date_range("2021-01-20", periods=60), name="date")
    values = np.sin(np.arange(60) / 5)
    spelled = dates if spelling is None else dates.dt.strftime(spelling)
    spelled = spelled.astype(int) if spelling == "%Y%m%d" else spelled
    gp = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=10.0), 0.1)
    found = gp.fit(dask.dataframe.from_pandas(spelled, npartitions=2), values).predict(dates)
    np.testing.assert_allclose(found, gp.fit(dates, values).predict(dates), atol=1e-6)
