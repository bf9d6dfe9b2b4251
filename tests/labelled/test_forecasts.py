"""Forecasts, periods and time zones, as targets, in updates and in saved models."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dnsgp
from dnsgp import GaussianProcess, Matern

DATES = pd.date_range("2001-01-20", periods=3, freq="7D")
CUBE = xr.DataArray(
    np.random.default_rng(0).normal(size=(3, 4, 4)),
    {"time": DATES, "y": np.arange(4.0), "x": np.arange(4.0)},
    name="v",
)
IN_TIME = GaussianProcess(Matern(1.5, length_scale=(2, 2, 10)), 0.1)
IN_SPACE = GaussianProcess(Matern(1.5, length_scale=2), 0.1)
BY_START = CUBE.assign_coords(time=DATES - pd.Timedelta("2D"), valid_time=("time", DATES))
BY_STEP = CUBE.assign_coords(time=DATES - DATES[0]).rename(time="step")
BY_STEP = BY_STEP.assign_coords(time=DATES[0], valid_time=("step", DATES))
SPELLINGS = {
    "by start": (BY_START, "valid_time"),
    "by step": (BY_STEP, "valid_time"),
    "zone": (CUBE.assign_coords(time=DATES.tz_localize("UTC")), "time"),
    "periods": (CUBE.assign_coords(time=DATES.to_period("D")), "time"),
    "zone by step": (BY_STEP.assign_coords(valid_time=("step", DATES.tz_localize("UTC"))), "valid_time"),
}


def fitted(cube, time="time"):
    return cube.dnsgp.fit(IN_TIME, coords=["x", "y", time])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_targets_stand_where_their_values_hold(spelling, lazy):
    targets = SPELLINGS[spelling][0]
    model = fitted(CUBE)
    found = model.grid(like=targets.copy(data=targets.variable.chunk().data) if lazy else targets)
    np.testing.assert_allclose(found.v.values, model.grid(like=CUBE).v.values, atol=1e-6)


def test_a_model_along_the_starts_of_forecasts_keeps_to_them():
    found = fitted(BY_START).grid(like=BY_START)
    np.testing.assert_allclose(found.v.values, fitted(CUBE).grid(like=CUBE).v.values, atol=1e-6)


@pytest.mark.parametrize("later", [2, slice(2, None)])
@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_an_update_adds_or_replaces_one_time(spelling, count, later):
    cube, time = SPELLINGS[spelling]
    first = cube.copy()
    first[2] += 1
    found = fitted(first[:count], time).update(cube[later]).grid(like=CUBE)
    np.testing.assert_allclose(found.v.values, fitted(CUBE).grid(like=CUBE).v.values, atol=1e-4)


@pytest.mark.parametrize("chosen", [0, slice(None)])
@pytest.mark.parametrize(
    "months",
    [
        pd.date_range("2001-02", periods=3, freq="MS", tz="Asia/Tokyo"),
        pd.date_range("2001-02", periods=3, freq="MS", tz="UTC+09:00"),
        pd.period_range("2001-02", periods=3, freq="M"),
    ],
)
def test_saved_slices_keep_their_zone_or_their_periods(months, chosen, tmp_path):
    cube = CUBE.assign_coords(time=months)[chosen]
    climatology = xr.DataArray(np.arange(12.0), {"month": np.arange(1, 13)})
    model = cube.dnsgp.fit(IN_SPACE, background=climatology)
    model.save(tmp_path / "model")
    before = model.grid(spacing=1)
    after = dnsgp.load(tmp_path / "model").grid(spacing=1)
    np.testing.assert_allclose(after.v.values, before.v.values, atol=1e-6)
    assert after.time.variable.equals(cube.time.variable)
