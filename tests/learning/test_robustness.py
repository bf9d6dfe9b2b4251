"""A few wild, repeated or conflicting rows do not change what is learned."""

import json
import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from oracle import rms

import dnsgp
from dnsgp.cli import main

OPTIONS = {"nu": 1.5, "stationary": True}
ROUTES = ("arrays", "lazy", "shell")


def field(x):
    return np.cos(4 * x[:, 0] - 1) + np.sin(6 * x[:, 0] * x[:, 1])


def survey(noise=0.1, count=200):
    random = np.random.default_rng(7)
    x = random.random((count, 2))
    return x, field(x) + random.normal(0, noise, count)


def learned(route, x, y, geometry="euclidean"):
    """The amplitude and the noise that one entry point learns."""
    if route in ("arrays", "dask"):
        arrays = (x, y) if route == "arrays" else (da.from_array(x, (90, 2)), da.from_array(y, 90))
        gp = dnsgp.learn(*arrays, geometry=geometry, **OPTIONS)
    elif route == "shell":
        pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "v": y}).to_csv("in.csv", index=False)
        line = f"fit in.csv --value v --nu 1.5 --stationary --geometry {geometry} --missing none -o model.zarr"
        result = CliRunner().invoke(main, line, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        gp = dnsgp.load("model.zarr").gp
    else:
        data = xr.DataArray(y, {"x": ("row", x[:, 0]), "y": ("row", x[:, 1])}, "row")
        gp = (data.chunk(90) if route == "lazy" else data).dnsgp.fit(geometry=geometry, **OPTIONS).gp
    return gp.kernel.amplitude, gp.noise_std


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:.*outlier")
@pytest.mark.parametrize(
    ("route", "errors"),
    [
        *[(route, [60, -45]) for route in (*ROUTES, "dask", "eager")],
        ("arrays", [15]),
        ("arrays", [1e9]),
        ("arrays", [30, 3e3, -3e5]),
    ],
    ids=str,
)
def test_wild_rows_are_set_aside(route, errors):
    x, y = survey()
    y[: len(errors)] += errors
    amplitude, noise = learned(route, x, y)
    assert noise == pytest.approx(0.1, rel=0.25)
    assert 0.5 < amplitude < 3


def test_the_warning_names_the_rows_and_their_values():
    x, y = survey()
    y[[12, 150]] = 77, -41
    with pytest.warns(UserWarning, match=r"2 outlier.*row 12 is 77 .*row 150 is -41 "):
        dnsgp.learn(x, y, **OPTIONS)


@pytest.mark.filterwarnings("error")
def test_a_peak_that_its_neighbours_confirm_is_no_outlier():
    x, y = survey(count=400)
    y += 12 * np.exp(-np.sum((x - 0.5) ** 2, axis=1) / 0.01)
    assert dnsgp.learn(x, y, **OPTIONS).fit(x, y).predict(x).max() == pytest.approx(y.max(), abs=0.3)


@pytest.mark.parametrize(
    ("route", "shift"), [*[(route, 1e-6) for route in ROUTES], ("arrays", 0), ("arrays", 1e-12), ("arrays", 1e-4)]
)
def test_copies_of_a_measurement_do_not_hide_the_noise(route, shift, random):
    x, y = survey(noise=0.3)
    copies = x[:80] + random.uniform(-shift, shift, (80, 2))
    assert learned(route, np.vstack([x, copies]), np.append(y, y[:80]))[1] == pytest.approx(0.3, rel=0.2)


def test_true_replicates_do_show_the_noise(random):
    x = np.repeat(survey(count=50)[0], 4, axis=0)
    assert learned("arrays", x, field(x) + random.normal(0, 0.2, 200))[1] == pytest.approx(0.2, rel=0.2)


@pytest.mark.filterwarnings("ignore:.*conflicting")
@pytest.mark.parametrize("route", ROUTES)
def test_many_values_at_a_pole_are_not_taken_for_noise(route):
    x = np.column_stack([axis.ravel() for axis in np.meshgrid(np.arange(0, 360, 15.0), np.arange(0, 91, 10.0))])
    lon, lat = np.radians(x).T
    y = 5 * np.sin(lon) * np.sin(lat) ** 2 + np.cos(2 * lon) * np.cos(lat)
    assert learned(route, x, y, "sphere")[1] < 0.05


def test_one_place_with_conflicting_values_is_named():
    x, y = survey(noise=0.02)
    x[:25], y[:25] = (0.25, 0.75), np.linspace(-6, 6, 25)
    with pytest.warns(UserWarning, match=re.escape("25 rows from -6 to 6 at (0.25, 0.75)")):
        assert learned("arrays", x, y)[1] < 0.05


@pytest.mark.parametrize("lazy", [False, True])
def test_a_model_learned_with_noise_for_each_row_is_fitted_with_it(lazy, random):
    x, noise = survey()[0], np.resize([0.02, 3.0], 200)
    data = xr.DataArray(field(x) + random.normal(0, noise), {"x": ("row", x[:, 0]), "y": ("row", x[:, 1])}, "row", "v")
    found = (data.chunk(90) if lazy else data).dnsgp.grid(like=data, noise_std=data.copy(data=noise), **OPTIONS)
    assert rms(found.v.values - field(x)) < 0.08
    assert json.loads(found.dnsgp_model)["noise_std"] == pytest.approx(rms(noise))
