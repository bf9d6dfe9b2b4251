"""Slices with their own scales, observations with their own noise, and values that are angles."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from oracle import DenseGP, Spec, rms

import dnsgp
from dnsgp.cli import main

ROUTES = ("eager", "lazy", "shell")
AXIS = np.arange(12.0)
CELLS = np.column_stack([axis.ravel() for axis in np.meshgrid(AXIS, AXIS)])
SPEC, SHAPE = Spec(1.5, 4.0), {"nu": 1.5, "length_scale": 4.0, "stationary": True}
FIXED = SHAPE | {"amplitude": 1.0, "noise_std": 0.1}
SIZES = np.array([0, 0.02, 1, 50])


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stack(values, **attrs):
    return xr.DataArray(np.reshape(values, (-1, 12, 12)), {"y": AXIS, "x": AXIS}, ("day", "y", "x"), "q", attrs)


def fill(route, data, **options):
    if route != "shell":
        return (data.chunk(day=1) if route == "lazy" else data).dnsgp.fill(**options).compute()
    file = data.to_dataset()
    if isinstance(options.get("noise_std"), xr.DataArray):
        file["error"], options["noise"] = options.pop("noise_std"), "error"
    file.to_netcdf("in.nc")
    flags = [f"--{key.replace('_', '-')}" + f"={value}" * (value is not True) for key, value in options.items()]
    result = CliRunner().invoke(main, ["fill", "in.nc", "--value=q", "-o", "out.nc", *flags], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return xr.load_dataset("out.nc")


@pytest.fixture(scope="module")
def days():
    """Noisy draws from the prior times `SIZES`, and the same with gaps. The constant day is the fullest."""
    random = np.random.default_rng(3)
    draws = np.linalg.cholesky(SPEC.matrix(CELLS) + 0.04 * np.eye(144)) @ random.normal(size=(144, 4))
    whole = stack((draws * SIZES).T)
    return whole, whole.where(random.random(whole.shape) > np.reshape([0.02, 0.35, 0.35, 0.35], (4, 1, 1)))


@pytest.mark.parametrize("route", ROUTES)
def test_each_slice_has_error_bars_of_its_own_size(days, route):
    whole, holed = days
    found = fill(route, holed, **SHAPE, include_noise=True)
    np.testing.assert_allclose(found.q[0], 0, atol=1e-9)
    for day in (1, 2, 3):
        errors = ((found.q - whole) / found.q_std)[day].values[holed[day].isnull()]
        assert 0.65 < rms(errors) < 1.4


@pytest.mark.parametrize("route", ROUTES)
def test_a_given_model_is_not_scaled(days, route):
    found, gaps = fill(route, days[1], **FIXED), days[1][3].isnull().values.ravel()
    exact = DenseGP(SPEC, CELLS[~gaps], days[1][3].values.ravel()[~gaps], 0.1)
    np.testing.assert_allclose(found.q_std[3].values.ravel()[gaps], exact.std(CELLS[gaps]), rtol=1e-4)


@pytest.mark.parametrize("same_gaps", [True, False])
def test_scales_survive_saving(days, same_gaps):
    model = days[not same_gaps][1:].dnsgp.fit(**SHAPE)
    np.testing.assert_allclose(model.scales / model.scales[1], SIZES[1:], rtol=0.35)
    model.save("model.zarr")
    loaded, before = dnsgp.load("model.zarr"), model.grid(spacing=2.5, include_noise=True)
    xr.testing.assert_allclose(loaded.scales, model.scales)
    xr.testing.assert_allclose(loaded.grid(spacing=2.5, include_noise=True), before)
    line = "predict model.zarr --spacing 2.5 --include-noise -o out.nc"
    assert CliRunner().invoke(main, line, catch_exceptions=False).exit_code == 0
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), before)


@pytest.mark.parametrize(
    ("dims", "route"), [*[(("day", "y", "x"), route) for route in ROUTES], (("x", "y"), "shell"), (("day",), "lazy")]
)
def test_each_observation_is_weighted_by_its_own_noise(dims, route, random):
    data = stack(np.where(np.arange(144) % 7, random.normal(size=(2, 144)), np.nan))
    noise = xr.DataArray(random.uniform(0.02, 2, [data.sizes[dim] for dim in dims]), dims=dims)
    found, seen = fill(route, data, **FIXED | {"noise_std": noise}), np.arange(144) % 7 > 0
    for day in range(2):
        own = noise.broadcast_like(data).transpose(*data.dims)[day].values.ravel()
        exact = DenseGP(SPEC, CELLS[seen], data[day].values.ravel()[seen], own[seen])
        np.testing.assert_allclose(found.q[day].values.ravel()[~seen], exact.mean(CELLS[~seen]), atol=1e-4)
        np.testing.assert_allclose(found.q_std[day].values.ravel(), np.where(seen, own, exact.std(CELLS)), rtol=1e-4)


def bearings(period, least=0.0):
    """Angles that pass through the end of their range, and the same with gaps."""
    turns = np.stack([(CELLS[:, 0] - 5.3) / 40 + CELLS[:, 1] / 300, (5.4 - CELLS[:, 1]) / 50])
    whole = stack(turns * period % period + least)
    return whole, whole.where((np.arange(144) % 5 > 0).reshape(12, 12))


def around(difference, period):
    return abs((difference + period / 2) % period - period / 2)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("period", "least", "attrs", "options"),
    [
        (360, 0, {"standard_name": "sea_surface_wave_from_direction"}, {}),
        (360, -180, {"standard_name": "sea_water_velocity_to_direction"}, {}),
        (2 * np.pi, 0, {"standard_name": "wind_to_direction", "units": "radian"}, {}),
        (24, 0, {}, {"circular": 24}),
    ],
    ids=["from", "signed", "radians", "hours"],
)
def test_angles_are_filled_the_short_way_round(period, least, attrs, options, route):
    whole, holed = bearings(period, least)
    model = {"nu": 2.5, "length_scale": 20, "amplitude": period / 4, "noise_std": period / 3000}
    found = fill(route, holed.assign_attrs(attrs), **model, **options)
    assert around(found.q - whole, period).max() < period / 300
    assert least <= found.q.min() <= found.q.max() <= least + period
    assert 0 < found.q_std.min() <= found.q_std.max() < period / 100


@pytest.mark.parametrize("route", ROUTES)
def test_a_direction_can_be_declared_a_plain_number(route):
    holed = bearings(360)[1]
    found = fill(route, holed.assign_attrs(standard_name="wind_from_direction"), **FIXED, circular=False)
    xr.testing.assert_allclose(found, holed.dnsgp.fill(**FIXED))


def test_learned_angles_survive_saving():
    whole, holed = bearings(360)
    whole[1], holed[1] = whole[1] - 180, holed[1] - 180
    model = holed.dnsgp.fit(circular=360, nu=2.5, stationary=True)
    model.save("model.zarr")
    found = dnsgp.load("model.zarr").grid(like=whole[0])
    xr.testing.assert_allclose(found, model.grid(like=whole[0]), atol=1e-5)
    np.testing.assert_allclose(found.q, whole, atol=0.5)
