"""Dates are dates in any container, and a first guess is read at each value's own time and place."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dnsgp
from dnsgp.errors import InputError

FLAT = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=3), 0.05, trend=None)
CUBE = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=(3, 3, 2)), 0.05, trend=None)
PLANE = xr.DataArray(np.zeros((4, 5)), {"y": np.arange(4.0), "x": np.arange(5.0)}, name="v")
SLOPE = PLANE + PLANE.x + 2 * PLANE.y


def along(times, values):
    return xr.DataArray(np.asarray(values, float), {"time": times}, "time")


def first_guess(data, background, as_cube=False, lazy=False):
    """Return the background at the data's cells: what a model predicts whose amplitude is nearly nothing."""
    lengths = (1, 1, 1) if as_cube else 1
    gp = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=lengths, amplitude=1e-7), 1.0, trend=None)
    coords = ["time", "x", "y"] if as_cube else None
    data = data.chunk() if lazy else data
    like = data if as_cube else PLANE
    return data.dnsgp.grid(gp, coords=coords, like=like, background=background).v.transpose("time", ...).compute()


@pytest.mark.parametrize(("as_cube", "lazy"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_monthly_normals_give_a_smooth_cycle_with_their_means(calendar, as_cube, lazy, random):
    days = xr.date_range("2003-01-01T12", periods=360 if calendar == "360_day" else 365, calendar=calendar)
    months = 10 * np.cos(np.arange(12) / 2) + random.normal(size=12)
    normals = xr.DataArray(months, {"month": np.arange(1, 13)}) + SLOPE
    chosen = slice(None) if as_cube else slice(20, 70)
    found = first_guess((along(days, np.ones(len(days))) + PLANE).rename("v")[chosen], normals, as_cube, lazy)
    np.testing.assert_allclose(found.groupby("time.month").mean().sel(month=2), normals.sel(month=2), atol=2e-3)
    assert abs(found.diff("time")).max() < 0.3


def test_a_dry_month_stays_positive_between_wet_ones():
    normals = xr.DataArray([200.0, 200, 0.1, 0.1, 0.1, 200, 200, 200, 200, 200, 200, 200], dims="month")
    data = (along(pd.date_range("2003-03-01", periods=18, freq="5D"), np.ones(18)) + PLANE).rename("v")
    assert first_guess(data, normals, as_cube=True).min() > 0


@pytest.mark.parametrize("stamp", ["MS", "ME"])
def test_a_monthly_value_gets_the_mean_of_its_month(stamp):
    days = pd.date_range("2004-01-01", "2004-04-30")
    daily = along(days, np.sin(np.arange(len(days)) / 9)) + SLOPE
    monthly = daily.resample(time=stamp).mean().rename("v")
    np.testing.assert_allclose(first_guess(monthly, daily), monthly, atol=1e-9)
    by_day = daily.groupby("time.dayofyear").mean()
    np.testing.assert_allclose(first_guess(monthly, by_day), monthly, atol=1e-9)
    mid_month = monthly.assign_coords(time=pd.date_range("2004-01-01", periods=4, freq="MS") + pd.Timedelta("14D"))
    np.testing.assert_allclose(first_guess(monthly, mid_month), monthly, atol=1e-9)


def test_means_that_are_dated_at_the_end_of_their_bounds():
    starts = pd.date_range("2004-11-01", periods=4, freq="MS")
    data = (along(starts[1:], np.full(3, np.nan)) + PLANE).rename("v")
    data[:, 0, 0] = [11, 12, 1]
    data.time.attrs["bounds"] = "limits"
    dataset = data.to_dataset().assign(limits=(("time", "side"), np.column_stack([starts[:-1], starts[1:]])))
    filled = dataset.dnsgp.fill(FLAT, background=xr.DataArray(np.arange(1.0, 13), dims="month"))
    np.testing.assert_allclose(filled.v[:, -1, -1], [11, 12, 1])
    assert set(filled.variables) == {"v", "v_std", "limits", "time", "x", "y"}


@pytest.mark.parametrize("as_cube", [False, True])
def test_a_forecast_is_read_between_its_valid_times(as_cube):
    runs = pd.date_range("2004-01-01", periods=3, freq="12h")
    steps = pd.to_timedelta([3, 9], "h")
    valid = xr.DataArray(runs, {"time": runs}) + xr.DataArray(steps, {"step": steps})
    forecast = ((valid - runs.values[0]) / np.timedelta64(1, "h") + SLOPE).assign_coords(valid_time=valid)
    data = (along(runs[0] + pd.to_timedelta([4, 12, 20], "h"), np.ones(3)) + PLANE).rename("v")
    np.testing.assert_allclose(first_guess(data, forecast, as_cube), along(data.time, [4, 12, 20]) + SLOPE, atol=1e-9)
    with pytest.raises(InputError, match="lacks some of the times"):
        first_guess(data.assign_coords(time=data.time + pd.Timedelta("1D")), forecast, as_cube)


def test_a_climatology_in_months_since_the_year_zero():
    time = "time", np.arange(12) + 0.5, {"units": "months since 0000-01-01", "climatology": "climatology_bounds"}
    normals = xr.DataArray(np.arange(12.0), {"time": time}) + SLOPE
    data = (along(pd.date_range("2004-05-01", periods=2, freq="MS"), np.ones(2)) + PLANE).rename("v")
    np.testing.assert_allclose(first_guess(data, normals), normals[4:6], atol=1e-9)


def test_a_first_guess_on_a_turned_grid_across_the_date_line(random):
    row, column = np.indices((12, 14))
    lon = 172 + column + 0.3 * row
    lat = -30 + row - 0.2 * column
    coords = {"lon": (("j", "i"), (lon + 180) % 360 - 180), "lat": (("j", "i"), lat)}
    guess = xr.DataArray(lon / 10 + lat, coords, ("j", "i"))
    east, north = random.uniform([177, -28], [184, -23], (20, 2)).T
    stations = xr.DataArray(east / 10 + north, {"lon": ("n", east), "lat": ("n", north)}, "n", "v")
    gp = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=300), 0.1, geometry="sphere")
    model = stations.dnsgp.fit(gp, background=guess)
    found = model.predict([[180.4, -25.3], [0.4, 25.3], [200, -25]])
    np.testing.assert_allclose(found, [18.04 - 25.3, np.nan, np.nan], atol=2e-3)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("spelling", "step"), [("%Y%m%d", "D"), ("%Y%m", "MS"), ("%Y%m%d%H", "7h")])
def test_whole_numbers_that_spell_dates_are_dates(spelling, step, lazy):
    dates = pd.date_range("2003-12-01", periods=40, freq=step)
    values = np.where(np.arange(40) % 5 == 1, np.nan, np.sin(np.arange(40) / 4))
    numbers = dates.strftime(spelling).astype(int).values
    spelled = xr.DataArray(values, {"date": ("row", numbers)}, "row", "v")
    gp = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=5 * (dates[1] - dates[0])), 0.05)
    filled = (spelled.chunk(row=15) if lazy else spelled).dnsgp.fill(gp)
    np.testing.assert_allclose(filled.v, along(dates, values).dnsgp.fill(gp).value, rtol=1e-9)
    np.testing.assert_array_equal(filled.date, numbers)


@pytest.mark.parametrize(("spacing", "first"), [("1MS", "2003-02-01"), ("ME", "2003-02-28"), ("YS", "2003-01-01")])
def test_a_spacing_in_calendar_months(spacing, first):
    series = along(pd.date_range("2003-02-10", periods=50, freq="10D"), np.arange(50))
    found = series.dnsgp.grid(FLAT, spacing=spacing).time
    np.testing.assert_array_equal(found, pd.date_range(first, periods=len(found), freq=spacing))
    assert found.dt.year[-1] == 2004


def test_dates_before_the_gregorian_reform_keep_their_calendar(tmp_path):
    dates = xr.date_range("0850-02-25", periods=9, calendar="standard", use_cftime=True)
    along(dates, np.arange(9)).dnsgp.fit(FLAT).save(tmp_path / "model.zarr")
    assert list(dnsgp.load(tmp_path / "model.zarr").grid(spacing=1).time.values) == list(dates)


def test_time_spans_and_heights_are_converted():
    steps = xr.DataArray(np.arange(9.0), {"lead": pd.to_timedelta(np.arange(9), "D")}, name="v")
    hours = xr.Dataset(coords={"lead": ("lead", [48.0, 72.0], {"units": "hours"})})
    np.testing.assert_allclose(steps.dnsgp.grid(FLAT, like=hours).v, [2, 3], atol=0.02)
    cast = xr.DataArray(np.arange(9.0), {"depth": np.arange(9.0)}, name="v")
    heights = xr.Dataset(coords={"z": ("z", [-2.0, -3.0], {"positive": "up"})})
    np.testing.assert_allclose(cast.dnsgp.grid(FLAT, like=heights).v, [2, 3], atol=0.02)


def test_stations_at_several_times_are_not_pooled_unasked():
    table = (along(pd.date_range("2003", periods=3), [0, 5, 9]) + SLOPE).to_dataframe("v").reset_index()
    rows = table.to_xarray().set_coords(["x", "y", "time"]).v
    with pytest.raises(InputError, match="several fields"):
        rows.dnsgp.fill(FLAT)
    assert rows.dnsgp.fit(FLAT, coords=["x", "y"]).report.n_points == 60
    assert rows.dnsgp.fit(CUBE, coords=["x", "y", "time"]).report.n_points == 60


def test_the_order_of_coords_does_not_change_a_learned_model(random):
    hours = pd.date_range("2003", periods=12, freq="6h")
    data = (along(hours, np.arange(12) % 4) * SLOPE + random.normal(0, 0.1, (12, 4, 5))).rename("v")
    options = {"nu": 1.5, "period": "1D", "static": False, "stationary": True}
    usual = data.dnsgp.fit(coords=["x", "y", "time"], **options)
    turned = data.dnsgp.fit(coords=["time", "y", "x"], **options)
    assert repr(turned.gp) == repr(usual.gp)
    again = data.dnsgp.fit(turned.gp, coords=["y", "time", "x"])
    np.testing.assert_allclose(again.predict([[1.5, 12053.3, 2.5]]), usual.predict([[2.5, 1.5, 12053.3]]))


def test_climatologies_by_hour_and_by_season():
    data = (along(pd.to_datetime(["2003-01-31T21", "2003-02-01T03"]), np.ones(2)) + PLANE).rename("v")
    by_hour = xr.DataArray([0.0, 4, 8, 2], {"hour": [0, 6, 12, 18]}) + SLOPE
    np.testing.assert_allclose(first_guess(data, by_hour), along(data.time, [1, 2]) + SLOPE, atol=1e-8)
    data["time"] = pd.date_range("2003-02-01", periods=2, freq="MS")
    by_season = xr.DataArray([1.0, 3, 2, 4], {"season": ["DJF", "JJA", "MAM", "SON"]}) + SLOPE
    np.testing.assert_allclose(first_guess(data, by_season), along(data.time, [1, 2]) + SLOPE, atol=1e-8)


def test_a_first_guess_whose_positions_are_repeated_for_each_time():
    data = (along(pd.date_range("2003", periods=2), np.ones(2)) + PLANE).rename("v")
    step, row, column = np.indices((3, 7, 8))
    dims = "Time", "south_north", "west_east"
    coords = {"x": (dims, column - 1.0), "y": (dims, row - 1.0), "XTIME": ("Time", pd.date_range("2003", periods=3))}
    guess = xr.DataArray(10 * step + column - 1 + 2 * (row - 1), coords, dims)
    np.testing.assert_allclose(first_guess(data, guess, as_cube=True), along(data.time, [0, 10]) + SLOPE, atol=1e-8)
