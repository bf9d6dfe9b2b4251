"""Codes, angles, classes, outliers and transformed values, through every entry point."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import DenseGP, Spec

import dnsgp
from dnsgp.cf.units import conversion
from dnsgp.cf.values import find_period
from dnsgp.errors import InputError
from dnsgp.sklearn import KrigingRegressor

SPEC = Spec(1.5, 0.4)
GP = dnsgp.GaussianProcess(SPEC.kernel(), 0.1)
X = np.random.default_rng(2).random((120, 2))
FIELD = np.sin(4 * X[:, 0]) + X[:, 1]
TARGETS = X[:20] + 0.01
QUICK = {"nu": 1.5, "stationary": True}
ENTRIES = {
    "arrays": lambda y: GP.fit(X, y).predict(TARGETS),
    "dask": lambda y: GP.fit(dask.array.from_array(X), dask.array.from_array(y)).predict(TARGETS),
    "estimator": lambda y: KrigingRegressor(GP).fit(X, y).predict(TARGETS),
    "xarray": lambda y: labelled(y).dnsgp.fit(GP).predict(TARGETS),
    "update": lambda y: (
        GP.fit(X[1::10], y[1::10]).update(*(np.delete(a, np.s_[1::10], 0) for a in (X, y))).predict(TARGETS)
    ),
}


def labelled(values, name="v", **attrs):
    return xr.DataArray(values, {"x": ("n", X[:, 0]), "y": ("n", X[:, 1])}, "n", name, attrs)


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_sure_code_is_missing_and_a_doubtful_one_is_refused(entry):
    coded = np.arange(120) % 10 == 0
    with pytest.warns(UserWarning, match="-9999.*counts as missing"):
        found = ENTRIES[entry](np.where(coded, -9999, 5 + FIELD))
    np.testing.assert_allclose(found, DenseGP(SPEC, X[~coded], 5 + FIELD[~coded], 0.1).mean(TARGETS), atol=1e-6)
    with pytest.raises(InputError, match="-99 "):
        ENTRIES[entry](np.where(coded, -99, 5 + FIELD))
    with pytest.raises(InputError, match="holds 0 "):
        ENTRIES[entry](np.where(coded, 0, 1013 + FIELD))


def test_a_code_in_the_covariate_of_a_target_leaves_it_missing():
    height = 100 + 50 * X[:, 0] ** 2
    with pytest.warns(UserWarning, match="-9999"):
        found = GP.fit(X, FIELD, covariates=height).predict(X, covariates=np.append(-9999, height[1:]))
    np.testing.assert_array_equal(np.isnan(found), np.arange(120) == 0)


@pytest.mark.parametrize(
    ("name", "attrs", "period"),
    [
        ("WindDir", {}, 360),
        ("dd", {"units": "degree"}, 360),
        ("v", {"long_name": "Heading", "units": "rad"}, 2 * np.pi),
    ],
)
def test_a_direction_is_an_angle_unasked(name, attrs, period):
    truth = (FIELD - 0.7) * period / 12
    data = labelled(truth % period, name, **attrs)
    found = data.dnsgp.fit(GP).predict(X)
    assert np.abs((found - truth + period / 2) % period - period / 2).max() < period / 100
    with pytest.raises(InputError, match="looks like an angle"):
        GP.fit(X, data)


def test_what_may_or_may_not_be_an_angle():
    degrees = 30 * (FIELD - 0.7) % 360
    with pytest.raises(InputError, match="circular"):
        labelled(degrees, "sw_dir").dnsgp.fill(GP)
    with pytest.raises(InputError, match="angle"):
        KrigingRegressor(GP).fit(X, pd.Series(degrees, name="wind_direction"))
    with pytest.raises(InputError, match="880"):
        labelled(np.where(X[:, 0] < 0.1, 880, degrees), "wdir").dnsgp.fill(GP)
    degree_days = labelled(degrees, "dd", units="K day").dnsgp.fit(GP)
    np.testing.assert_allclose(degree_days.predict(TARGETS), DenseGP(SPEC, X, degrees, 0.1).mean(TARGETS), atol=1e-4)


def test_classes_are_refused_and_flags_among_measurements_are_missing():
    classes = np.where(FIELD > 0.5, 1, 4)
    with pytest.raises(InputError, match="classes"):
        labelled(classes, flag_values=[1, 4]).dnsgp.grid(GP, spacing=0.5)
    with pytest.raises(InputError, match="classes"):
        dnsgp.learn(X, pd.Series(classes, dtype="category"))
    land = X[:, 0] > 0.8
    found = labelled(np.where(land, 254, FIELD), flag_values=[251, 254], units="%").dnsgp.fit(GP).predict(TARGETS)
    np.testing.assert_allclose(found, DenseGP(SPEC, X[~land], FIELD[~land], 0.1).mean(TARGETS), atol=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_values_that_run_past_their_valid_range_are_not_replaced(lazy):
    data = labelled(FIELD, valid_min=0.0)
    with pytest.raises(InputError, match="valid range"):
        (data.chunk(n=60) if lazy else data).dnsgp.fill(GP).compute()


def test_the_scales_of_a_rasters_bands_are_applied():
    stored = xr.concat([labelled(FIELD), labelled(FIELD)], pd.Index([1, 2], name="band"))
    stored.attrs = {"scales": (0.5, 2.0), "offsets": (0.0, 10.0)}
    np.testing.assert_allclose(stored.dnsgp.fill(GP).v, [0.5 * FIELD, 2 * FIELD + 10])
    np.testing.assert_allclose(stored.sel(band=2).dnsgp.fill(GP).v, 2 * FIELD + 10)


@pytest.mark.filterwarnings("ignore:1 outlier")
def test_learning_and_the_fit_treat_an_outlier_alike(random, tmp_path):
    y = 20 + FIELD + random.normal(0, 0.05, 120)
    y[3] /= 10
    gp = dnsgp.learn(X, y, **QUICK)
    gp.fit(X, y).save(tmp_path / "model.zarr")
    for model in (gp, dnsgp.load(tmp_path / "model.zarr").gp):
        assert abs(model.fit(X, y).predict(X[3:4]) - 20 - FIELD[3]) < 0.2
    assert dnsgp.learn(X, y, outliers="keep", **QUICK).fit(X, y).report.n_points == 120
    days = xr.concat([labelled(y), labelled(20 + FIELD + random.normal(0, 0.05, 120))], "day").dnsgp.fit(**QUICK)
    assert np.abs(days.predict(X[3:4]) - 20 - FIELD[3]).max() < 0.2
    assert days.fill().v[0, 3] == y[3]


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_a_learned_nugget_counts_in_totals(transform, random):
    x = random.random((600, 2))
    z = 0.3 * np.sin(4 * x[:, 0]) + random.normal(0, 0.9, 600)
    y = np.exp(z) if transform == "log" else np.maximum(z + 1, 0) ** 2
    model = dnsgp.learn(x, y, transform=transform, **QUICK).fit(x, y)
    assert model.predict(x + 0.01).mean() == pytest.approx(y.mean(), rel=0.1)
    assert model.average(x)[0] == pytest.approx(model.predict(x).mean())


def test_errors_under_a_transform_are_in_the_datas_units():
    y = 100 * np.exp(FIELD)
    gp = dnsgp.GaussianProcess(SPEC.kernel(), 0.1, transform="log")
    exact = DenseGP(SPEC, X, np.log(y), 0.2)
    expected = np.exp(exact.mean(TARGETS) + exact.std(TARGETS) ** 2 / 2)
    for errors in (labelled(0.2 * y), labelled(np.full(120, 0.2), units="1")):
        np.testing.assert_allclose(labelled(y).dnsgp.fit(gp, noise_std=errors).predict(TARGETS), expected, rtol=1e-6)
    for call in (
        lambda: gp.fit(X, y, noise_std=0.2 * y),
        lambda: dnsgp.learn(X, y, transform="log", noise_std=5),
        lambda: labelled(y).dnsgp.fill(transform="log", nu=1.5, length_scale=0.4, amplitude=1, noise_std=5),
    ):
        with pytest.raises(InputError, match="units of the log"):
            call()


def test_a_covariate_is_not_carried_to_absurd_values(random):
    height = random.random(120)
    model = dnsgp.GaussianProcess(SPEC.kernel(), 0.1, transform="log").fit(X, np.exp(3 * height), covariates=height)
    assert model.predict(X[:1], covariates=[1.3]) == pytest.approx(np.exp(3.9), rel=0.05)
    with pytest.raises(InputError, match="covariate reaches 9"):
        model.predict(X[:1], covariates=[9.0])


@pytest.mark.parametrize("solver", ["dense", "iterative", "windowed"])
def test_a_filled_cell_has_the_offset_of_its_group(solver, random):
    labels = np.arange(120) % 5
    gaps = (random.random(120) < 0.2) | (labels == 1)
    y = FIELD + np.array([1, 0, -1, 2, 0])[labels]
    gp = dnsgp.GaussianProcess(SPEC.kernel(), 0.1, group_std=1)
    data = labelled(np.where(gaps, np.nan, y)).assign_coords(sensor=("n", labels))
    filled = data.dnsgp.fill(gp, groups="sensor", solver=solver)
    # A huge constant stands for the flat prior of the trend.
    prior = SPEC.matrix(X) + np.equal.outer(labels, labels) + 1e6
    weights = np.linalg.solve(prior[~gaps][:, ~gaps] + 0.01 * np.eye((~gaps).sum()), prior[~gaps][:, gaps])
    np.testing.assert_allclose(filled.v[gaps], y[~gaps] @ weights, atol=1e-3)
    variance = prior.diagonal()[gaps] - np.sum(weights * prior[~gaps][:, gaps], axis=0)
    np.testing.assert_allclose(filled.v_std[gaps], np.sqrt(variance), rtol=0.06)


def test_a_remark_in_place_of_units_leaves_a_direction_an_angle():
    directions = np.random.default_rng(0).normal(0, 40, 200) % 360
    assert find_period(None, "Direction (True)", {}, directions) == 360
    assert find_period(None, "Direction (m)", {}, directions) is None


@pytest.mark.parametrize("units", ["1", "1e-3", "0.001", "PSU", "PSS-78"])
def test_practical_salinity_is_one_scale(units):
    assert conversion(units, "1e-3", "It") == (1, 0)
    assert conversion("g/kg", "1", "It") == (0.001, 0)
