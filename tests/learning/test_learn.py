"""`learn` on data drawn from known models."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import DenseGP, Spec, rms, varying

import dnsgp


def simulate(spec, n, noise, dim=2, seed=0, fields=(), x=None):
    random = np.random.default_rng(seed)
    x = random.random((n, dim)) if x is None else x
    field = np.linalg.cholesky(spec.matrix(x) + 1e-10 * np.eye(n)) @ random.normal(size=(n, *fields))
    return x, field + noise * random.normal(size=field.shape)


def assert_solved(gp, x, y, solver="auto"):
    """The fit of a learned model agrees with the dense oracle."""
    kernel = gp.kernel
    spec = Spec(kernel.nu, kernel.length_scale, kernel.amplitude, kernel.anisotropy, gp.geometry)
    expected = DenseGP(spec, x, y, gp.noise_std, gp.trend).mean(x[:50])
    assert rms(gp.fit(x, y, solver=solver).predict(x[:50]) - expected) <= 1e-4 * np.std(y)


@pytest.fixture(scope="module")
def small():
    return simulate(Spec(1.5, 0.2, 2.0), 200, 0.2)


@pytest.fixture(scope="module")
def patchy():
    spec = Spec(1.5, varying(0.04, 0.2))
    x, y = simulate(spec, 2000, 0.05)
    return spec, x, y, dnsgp.learn(x, y)


def test_a_varying_length_scale_is_recovered(patchy):
    spec, x, _, gp = patchy
    assert np.corrcoef(np.log(gp.kernel.length_scale(x)), np.log(spec.length_scale(x)))[0, 1] > 0.9
    assert gp.kernel.nu == 1.5
    assert gp.noise_std == pytest.approx(0.05, rel=0.2)


def test_learned_fields_are_solved_and_saved(patchy, tmp_path):
    _, x, y, gp = patchy
    x, y = x[:400], y[:400]
    assert_solved(gp, x, y, "iterative")
    posterior = gp.fit(x, y)
    posterior.save(tmp_path / "model.zarr")
    targets = np.array([[0.3, 0.4], [1.1, -0.1]])
    np.testing.assert_allclose(dnsgp.load(tmp_path / "model.zarr").predict(targets), posterior.predict(targets))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(gp)).kernel(targets), gp.kernel(targets))


def test_stationary_switches_the_fields_off(patchy):
    kernel = dnsgp.learn(*patchy[1:3], nu=1.5, stationary=True).kernel
    assert isinstance(kernel.length_scale, float)
    assert isinstance(kernel.amplitude, float)


@pytest.mark.parametrize("dim", [1, 3])
def test_fields_in_other_dimensions(dim):
    shortest = {1: 0.005, 3: 0.1}[dim]
    spec = Spec(1.5, lambda x: shortest * 6 ** x[:, 0])
    x, y = simulate(spec, 1200, 0.03, dim)
    learned = dnsgp.learn(x, y, nu=1.5).kernel.length_scale(x)
    assert np.corrcoef(np.log(learned), np.log(spec.length_scale(x)))[0, 1] > 0.9


@pytest.mark.parametrize(("nu", "seed"), [(0.5, 1), (1.5, 2), (2.5, 3)])
def test_stationary_data_stays_flat_and_its_parameters_are_found(nu, seed):
    anisotropy = np.array([[2.0, 1.0], [1.0, 1.0]])
    gp = dnsgp.learn(*simulate(Spec(nu, 0.08, 3.0, anisotropy), 1200, 0.1, seed=seed))
    assert gp.kernel.nu == nu
    assert gp.kernel.length_scale == pytest.approx(0.08, rel=0.3)
    assert gp.kernel.amplitude == pytest.approx(3.0, rel=0.3)
    np.testing.assert_allclose(gp.kernel.anisotropy, anisotropy, atol=0.3)


@pytest.mark.parametrize("gridded", [False, True])
def test_units_and_offsets_change_nothing(gridded):
    grid = np.indices((25, 24)).reshape(2, -1).T / 24 if gridded else None
    x, y = simulate(Spec(0.5, 0.2, lambda x: 6 ** x[:, 0]), 600, 0.1, x=grid)
    scale, offset = np.array([1e4, 1e-3]), np.array([5e6, -7.0])
    plain, moved = dnsgp.learn(x, y), dnsgp.learn(x * scale + offset, 1e-9 * (y + 1e4))
    assert callable(plain.kernel.amplitude)
    assert moved.noise_std == pytest.approx(1e-9 * plain.noise_std, rel=1e-3)
    np.testing.assert_allclose(moved.kernel(x[:40] * scale + offset) * 1e18, plain.kernel(x[:40]), rtol=1e-3)


def test_the_seed_fixes_the_result_whatever_the_container(small):
    x, y = small
    expected = repr(dnsgp.learn(x, y, seed=3, targets=x + 0.01))
    lazy = da.from_array(x, (37, 1)), da.from_array(y, 90)
    assert repr(dnsgp.learn(*lazy, seed=3, targets=lazy[0] + 0.01)) == expected
    assert repr(dnsgp.learn(pd.DataFrame(x), pd.Series(y), seed=3, targets=x + 0.01)) == expected


def test_missing_rows_and_repeated_records_are_left_out(small):
    x, y = small
    expected = dnsgp.learn(x, y, nu=1.5)
    gaps = dnsgp.learn(np.vstack([x, [[np.nan, 0], [9, 9]]]), np.append(y, [1, np.nan]), nu=1.5)
    assert repr(gaps) == repr(expected)
    twice = dnsgp.learn(np.tile(x, (2, 1)), np.tile(y, 2), nu=1.5)
    assert twice.noise_std == pytest.approx(expected.noise_std, rel=0.15)


def test_replicates_measure_the_noise():
    random = np.random.default_rng(0)
    x = np.repeat(random.random((12, 2)), 40, axis=0)
    y = np.sin(5 * x[:, 0]) + 0.1 * random.normal(size=len(x))
    assert dnsgp.learn(x, y).noise_std == pytest.approx(0.1, rel=0.1)


def test_given_parameters_stay_fixed(small):
    x, y = small
    gp = dnsgp.learn(x, y, nu=0.8, length_scale=0.3, amplitude=1.5, noise_std=0.25, trend=None)
    assert repr(gp) == repr(dnsgp.GaussianProcess(dnsgp.Matern(0.8, length_scale=0.3, amplitude=1.5), 0.25, trend=None))

    per_axis = dnsgp.learn(x, y, length_scale=[0.2, 0.25])
    np.testing.assert_array_equal(per_axis.kernel.anisotropy, np.diag([0.2, 0.25]) ** 2)
    assert per_axis.kernel.length_scale == 1
    assert per_axis.kernel.amplitude == pytest.approx(2, rel=0.35)

    stretched = dnsgp.learn(x, y, nu=1.5, anisotropy=100 * np.eye(2))
    np.testing.assert_array_equal(stretched.kernel.anisotropy, 100 * np.eye(2))
    assert stretched.kernel.length_scale == pytest.approx(0.02, rel=0.35)

    grid = xr.DataArray(np.full((2, 2), 2.0), coords={"x": [0, 1], "y": [0, 1]})
    function = varying(0.19, 0.21)
    fields = dnsgp.learn(x, y, nu=1.5, length_scale=function, amplitude=grid)
    assert fields.kernel.length_scale is function
    np.testing.assert_allclose(fields.kernel.amplitude(x), 2.0)
    assert fields.noise_std == pytest.approx(0.2, rel=0.3)


def test_noise_per_point_discounts_the_bad_points():
    noise = np.where(np.arange(400) % 2, 0.05, 5.0)
    x, y = simulate(Spec(1.5, 0.15), 400, noise)
    gp = dnsgp.learn(x, y, nu=1.5, noise_std=noise)
    assert gp.noise_std == pytest.approx(rms(noise))
    assert gp.kernel.length_scale == pytest.approx(0.15, rel=0.35)


def test_several_fields_pool_their_evidence():
    gp = dnsgp.learn(*simulate(Spec(1.5, 0.2, 2.0), 100, 0.3, fields=(20,)))
    assert gp.kernel.nu == 1.5
    assert (gp.kernel.length_scale, gp.kernel.amplitude, gp.noise_std) == pytest.approx((0.2, 2, 0.3), rel=0.15)


def test_the_trend_and_covariates_are_no_part_of_the_kernel(small):
    x, y = small
    height = np.random.default_rng(5).normal(size=len(x))
    options = {"nu": 1.5, "trend": "linear", "covariates": height}
    plain, tilted = dnsgp.learn(x, y, **options), dnsgp.learn(x, y + 50 * height + x @ [300, -20], **options)
    np.testing.assert_allclose(tilted.kernel(x[:9]), plain.kernel(x[:9]), rtol=1e-5)


@pytest.mark.parametrize(("half_width", "length"), [(180, 2000.0), (10, 200.0)])
def test_on_the_sphere_across_the_date_line(half_width, length):
    unit = np.random.default_rng(0).uniform(-1, 1, (900, 2))
    x = unit * [half_width, half_width / 2] + [180, 0]
    spec = Spec(1.5, length, lambda x: 3 ** (2 * x[:, 1] / half_width), geometry="sphere")
    y = simulate(spec, len(x), 0.05, x=x)[1]
    gp = dnsgp.learn(x, y, nu=1.5, geometry="sphere")
    assert gp.kernel.anisotropy is None
    assert np.median(gp.kernel.fields(x)[0]) == pytest.approx(length, rel=0.35)
    assert np.corrcoef(np.log(gp.kernel.amplitude(x)), x[:, 1])[0, 1] > 0.9
    np.testing.assert_allclose(gp.kernel.amplitude(x - [360, 0]), gp.kernel.amplitude(x))
    assert_solved(gp, x, y)


def test_longitude_latitude_and_time():
    unit, y = simulate(Spec(1.5, 0.3, lambda x: 8 ** x[:, 2]), 900, 0.05, dim=3)
    dates = np.datetime64("2020-01-01") + (unit[:, 2] * 30 * 86400).astype("timedelta64[s]")
    x = pd.DataFrame({"lon": 178 + 4 * unit[:, 0], "lat": 4 * unit[:, 1], "time": dates})
    gp = dnsgp.learn(x[:800], y[:800], nu=1.5, geometry="sphere", targets=x[800:])
    east, north, days = np.sqrt(np.diag(gp.kernel.anisotropy))
    assert (east / days, north / days) == pytest.approx((445 / 30,) * 2, rel=0.25)
    # The data fixes only a/ℓ^ν, so either field may carry the change in time.
    length, amplitude = (f(x) if callable(f) else f for f in (gp.kernel.length_scale, gp.kernel.amplitude))
    assert np.corrcoef(np.log(amplitude / length**1.5), unit[:, 2])[0, 1] > 0.9
    assert rms(gp.fit(x[:800], y[:800]).predict(x[800:]) - y[800:]) < 0.4 * y.std()


def test_a_long_thin_domain_keeps_its_isotropy():
    x = np.random.default_rng(0).random((900, 2)) * [40, 1]
    anisotropy = dnsgp.learn(*simulate(Spec(1.5, 0.7), 900, 0.05, x=x), nu=1.5).kernel.anisotropy
    np.testing.assert_allclose(anisotropy, np.eye(2), atol=0.25)


def test_the_gaps_to_fill_choose_the_smoothness():
    """The field is smooth between neighbours but rough across a hole, which no single ν describes."""
    x = np.linspace(0, 1, 3000)[:, None]
    random = np.random.default_rng(0)
    walk = np.convolve(np.cumsum(random.normal(size=3040)), np.hanning(15), "same")[20:-20]
    y = walk + 0.01 * random.normal(size=3000)
    holes = np.arange(3000) % 300 >= 240
    near = dnsgp.learn(x[~holes], y[~holes], stationary=True, targets=x[~holes] + 1e-4)
    far = dnsgp.learn(x[~holes], y[~holes], stationary=True, targets=x[holes])
    assert near.kernel.nu == 2.5
    assert far.kernel.nu < 2.5


@pytest.mark.parametrize(("n", "dim"), [(60, 1), (500, 2), (300, 3)])
def test_pure_noise_is_called_noise(n, dim):
    random = np.random.default_rng(n)
    x, y = random.random((n, dim)), 7 + 3 * random.normal(size=n)
    gp = dnsgp.learn(x, y)
    assert gp.noise_std == pytest.approx(y.std(), rel=0.1)
    assert gp.fit(x, y).predict(x).std() < 0.2 * y.std()


@pytest.mark.parametrize(("value", "trend"), [(0.0, "constant"), (0.1, "linear"), (-3e8, "constant"), (4.0, None)])
def test_constant_values_are_predicted(small, value, trend):
    x, y = small[0], np.full(200, value)
    mean, std = dnsgp.learn(x, y, trend=trend).fit(x, y).predict([[0.5, 0.5]], return_std=True)
    assert mean[0] == pytest.approx(value, rel=1e-3, abs=1e-12)
    assert std[0] <= 1e-2 * max(abs(value), 1e-3)


@pytest.mark.parametrize("n", [3, 4, 7, 13])
@pytest.mark.parametrize("dim", [1, 3])
def test_a_few_points_give_a_model(n, dim):
    x = np.random.default_rng(n).random((n, dim))
    y = np.sin(3 * x.sum(axis=1))
    gp = dnsgp.learn(x, y)
    assert 0.1 * y.std() < np.hypot(gp.kernel.amplitude, gp.noise_std) < 30 * y.std()
    assert_solved(gp, x, y)


@pytest.mark.parametrize("direction", [(1, 0), (1, 2), (0, 1, 1)])
def test_points_on_a_line(direction):
    t, y = simulate(Spec(1.5, 0.1), 200, 0.1, dim=1)
    gp = dnsgp.learn(5 + t * direction, y)
    assert gp.noise_std == pytest.approx(0.1, rel=0.25)
    assert_solved(gp, 5 + t * direction, y)


def test_an_exact_smooth_function_gives_a_bounded_solvable_model():
    x = np.random.default_rng(0).random((1000, 2))
    y = x[:, 0] ** 2 + x[:, 1]
    gp = dnsgp.learn(x, y)
    length, amplitude = gp.kernel.fields(x)
    assert length.max() * np.sqrt(np.diag(gp.kernel.anisotropy)).max() <= 10
    assert gp.noise_std >= 0.999e-3 * rms(amplitude)
    assert_solved(gp, x, y, "iterative")


def test_a_given_noise_of_zero_interpolates(small):
    x = small[0]
    y = np.sin(4 * x[:, 0]) * x[:, 1]
    gp = dnsgp.learn(x, y, noise_std=0)
    assert gp.noise_std == 0
    np.testing.assert_allclose(gp.fit(x, y).predict(x), y, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [0.0, 1.0], "y": [1.0, 2.0]}, "at least 3 complete rows"),
        ({"x": np.ones((9, 2)), "y": np.arange(9.0)}, r"at 1 location\(s\)"),
        ({"x": np.eye(4)[:, :3], "y": np.arange(4.0), "trend": "linear"}, "at least 6"),
        ({"y": np.full(200, np.nan)}, "received 0"),
        ({"y": None}, "y is None"),
        ({"y": np.zeros(7)}, "shape"),
        ({"nu": 0}, "nu must be"),
        ({"noise_std": -1}, "noise_std must be"),
        ({"length_scale": [1, 2, 3]}, "3 axes"),
        ({"length_scale": [1, 2], "anisotropy": np.eye(2)}, "only one of them"),
        ({"anisotropy": np.eye(2), "geometry": "sphere"}, "no anisotropy"),
        ({"amplitude": lambda x: 0 * x[:, 0]}, "amplitude is zero"),
        ({"trend": "cubic"}, "trend must be"),
        ({"stationary": "no"}, "stationary must be"),
        ({"seed": -1}, "seed must be"),
        ({"targets": np.zeros((5, 3))}, "targets has 3 coordinate"),
        ({"targets": np.zeros((2, 9))}, "targets has shape"),
    ],
)
def test_bad_input_is_explained(small, change, message):
    with pytest.raises(dnsgp.Error, match=message) as caught:
        dnsgp.learn(**{"x": small[0], "y": small[1], **change})
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize("targets", [np.zeros((0, 2)), [[np.nan, 1.0]], [[1e9, 1e9]], [[0.5, 0.5]]])
def test_odd_targets_are_harmless(small, targets):
    assert dnsgp.learn(*small, targets=targets).noise_std == pytest.approx(0.2, rel=0.4)


def test_heavy_tails_widen_the_error_bars_to_their_coverage(monkeypatch):
    """Amplitude bursts too short for a field leave errors that a Gaussian likelihood under-covers."""
    random = np.random.default_rng(0)
    x = np.arange(2000.0)
    y = np.cumsum(np.where(random.random(2000) < 0.08, random.choice([-1.0, 1.0], 2000), 0.0))
    y += 0.01 * random.normal(size=2000)
    held = random.random(2000) < 0.1

    def coverage():
        gp = dnsgp.learn(x[~held], y[~held], nu=0.5, stationary=True, targets=x[held])
        mean, std = gp.fit(x[~held], y[~held]).predict(x[held], return_std=True)
        return np.mean(np.abs(mean - y[held]) < 1.96 * np.hypot(std, gp.noise_std))

    widened = coverage()
    monkeypatch.setattr("dnsgp.learning.search._WIDEST", 1.0)
    assert coverage() < 0.9 < widened
