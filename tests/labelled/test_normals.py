"""A record too large for a sum of kernels hands its lasting map and its season over as a background."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dnsgp
from dnsgp.labelled.job import Job
from dnsgp.labelled.normals import Normals, record_dimension

COORDS = ["x", "y", "time"]


@pytest.fixture(autouse=True)
def too_large(monkeypatch):
    monkeypatch.setattr(sys.modules[dnsgp.learn.__module__], "_SUM_BYTES", 1e12)


def observe(data, coords):
    return Job(data, None, coords, None, {}).observed


def record(random, size, times=125):
    """The whole cube, and its clouds. One cell is never seen."""
    axes = {"y": np.arange(6.0), "time": pd.date_range("2001-01-01", periods=times, freq="3D"), "x": np.arange(7.0)}
    cube = xr.DataArray(random.normal(0, 0.05, (6, times, 7)), axes, name="v")
    weather = xr.DataArray(random.normal(size=(2, times)), dims=["wave", "time"])
    cube += 0.3 * (weather[0] * np.sin(cube.x / 3) + weather[1] * np.cos(cube.y / 3))
    lasting = xr.DataArray(random.normal(size=(6, 7)), dims=["y", "x"]) + np.cos(cube.time.dt.dayofyear / 58.1) * cube.y
    clouds = cube.copy(data=random.random(cube.shape) < 0.4)
    clouds[2, :, 3] = True
    return (cube + size * lasting).rename("v"), clouds


@pytest.mark.parametrize("transform", [None, "log"])
def test_each_cell_gets_its_least_squares_fit(transform, random):
    cube, clouds = record(random, 1)
    observed = observe((np.exp(cube) if transform else cube).where(~clouds).chunk(time=20), COORDS)
    normals, series = Normals.of(observed, "time", transform, True), cube[4, :, 1][~clouds[4, :, 1]]
    phase = 2 * np.pi * (series.time.values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D") / 365.25
    design = np.column_stack([phase * 0 + 1, np.cos(phase), np.cos(2 * phase), np.sin(phase), np.sin(2 * phase)])
    np.testing.assert_allclose(normals.maps[:, 4, 1], np.linalg.lstsq(design, series.values)[0], atol=1e-3)
    assert np.isnan(normals.maps[:, 2, 3]).all()
    assert normals.points == (~clouds).sum()
    assert len(Normals.of(observed, "time", transform, False).maps) == 1


def test_a_fill_says_that_it_took_them_and_is_as_good_as_with_the_true_ones(random):
    (cube, clouds), (weather, _) = record(random, 1), record(np.random.default_rng(0), 0)
    given, options = cube.where(~clouds), {"coords": COORDS, "stationary": True, "nu": 1.5, "tol": 1e-2}
    with pytest.warns(UserWarning, match="lasting map and its season .* became a fixed background"):
        filled = given.chunk(time=50).dnsgp.fill(**options).compute()
    ideal = given.dnsgp.fill(background=cube - weather, **options)
    errors = [float((own.v - cube).where(clouds & ~clouds.all("time")).std()) for own in (filled, ideal)]
    assert errors[0] < 1.6 * errors[1] < 0.15
    assert filled.v.notnull().all()


def test_weather_alone_and_short_records_have_none(random):
    cube, clouds = record(random, 0)
    assert not Normals.of(observe(cube.where(~clouds), COORDS), "time", None, True).are_useful
    assert record_dimension(observe(cube[:, :30], COORDS)) is None
    assert record_dimension(observe(cube, ["x", "y"])) is None
