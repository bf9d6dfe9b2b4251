"""An update puts values where they were observed, and once."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import DenseGP, Spec

import dnsgp
from dnsgp.errors import InputError

FLAT = Spec(1.5, 0.5)
CUBE = Spec(1.5, anisotropy=np.diag([0.25, 0.25, 4.0]))
DAYS = pd.date_range("1970-01-01", periods=4)
COORDS = ["x", "y", "time"]
TARGETS = np.random.default_rng(1).random((7, 3)) * [1, 1, 3]


def process(spec):
    return dnsgp.GaussianProcess(spec.kernel(), 0.1)


def stations(random, count=12):
    places = {name: ("station", random.random(count)) for name in "xy"}
    coords = {"time": DAYS, "station": np.arange(count), **places}
    return xr.DataArray(random.normal(size=(4, count)), coords, ("time", "station"), "v")


def oracle(spec, *parts):
    table = pd.concat([part.expand_dims("row").to_dataframe().reset_index() for part in parts]).dropna()
    table["time"] = (table.time - DAYS[0]).dt.days
    return DenseGP(spec, table[COORDS[: 2 + (spec is CUBE)]].to_numpy(float), table.v, 0.1)


def changed(day, how, random):
    """Return one day of the stations as another delivery might hold it."""
    if how == "shuffled":
        return day[random.permutation(12)]
    if how == "unnamed and shuffled":
        return day.drop_vars("station")[random.permutation(12)]
    if how == "moved":
        return day.assign_coords(x=day.x.where(day.station > 3, day.x + 0.2))
    if how == "fewer":
        return day[3:]
    return xr.concat([day, stations(random, 3).sel(time=day.time).assign_coords(station=[20, 21, 22])], "station")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("how", ["shuffled", "unnamed and shuffled", "moved", "fewer", "more"])
@pytest.mark.parametrize("index", [3, 1], ids=["a new day", "a day again"])
def test_a_day_of_other_stations(index, how, lazy, random):
    data = stations(random)
    day = changed(data[index] + 1, how, random)
    first = data[:3].chunk() if lazy else data[:3]
    first = first.drop_vars("station") if "unnamed" in how else first
    others = data[:3].drop_isel(time=[1]) if index == 1 else data[:3]
    cube = first.dnsgp.fit(process(CUBE), coords=COORDS).update(day)
    np.testing.assert_allclose(cube.predict(TARGETS), oracle(CUBE, others, day).mean(TARGETS), atol=1e-6)
    slices = first.dnsgp.fit(process(FLAT)).update(day)
    found = np.asarray(slices.predict(TARGETS[:, :2]))
    np.testing.assert_allclose(found[:, index], oracle(FLAT, day).mean(TARGETS[:, :2]), atol=1e-6)
    np.testing.assert_allclose(found[:, 0], oracle(FLAT, data[0]).mean(TARGETS[:, :2]), atol=1e-6)


def test_a_track_that_overlaps_the_last_delivery(random):
    coords = {name: ("row", random.random(20)) for name in "xy"} | {"time": ("row", DAYS.repeat(5))}
    track = xr.DataArray(random.normal(size=20), coords, "row", "v").rename(row="sample")
    model = track[:12].dnsgp.fit(process(CUBE), coords=COORDS).update(track[8:] + 1)
    np.testing.assert_allclose(model.predict(TARGETS), oracle(CUBE, track[:8], track[8:] + 1).mean(TARGETS), atol=1e-6)


def test_the_same_readings_of_one_map_count_once(random):
    day = stations(random)[0]
    model = day[:8].dnsgp.fit(process(FLAT)).update(day[5:])
    np.testing.assert_allclose(model.predict(TARGETS[:, :2]), oracle(FLAT, day).mean(TARGETS[:, :2]), atol=1e-6)
    with pytest.raises(InputError, match="one map"):
        model.update(stations(random)[1])


def test_a_loaded_model_refuses_a_day_that_it_has(random, tmp_path):
    data = stations(random)
    data[:3].dnsgp.fit(process(CUBE), coords=COORDS).save(tmp_path / "model.zarr")
    model = dnsgp.load(tmp_path / "model.zarr")
    np.testing.assert_allclose(model.update(data[3]).predict(TARGETS), oracle(CUBE, data).mean(TARGETS), atol=1e-6)
    with pytest.raises(InputError, match="already has"):
        model.update(data[2])


def test_a_covariate_and_the_errors_follow_their_day(random):
    data = stations(random).assign_coords(height=("station", random.random(12)))
    day = data[3].assign_coords(height=("station", random.random(12)))[::-1]
    errors = xr.DataArray(random.uniform(0.1, 1, 12), {"station": day.station.values})
    model = data[:3].dnsgp.fit(process(FLAT), covariates="height", noise_std=xr.full_like(data[:3], 0.1))
    exact = DenseGP(FLAT, np.column_stack([day.x, day.y]), day, errors, covariates=day.height)
    found = model.update(day, noise_std=errors).predict(TARGETS[:, :2], covariates=TARGETS[:, 2])
    np.testing.assert_allclose(found[:, 3], exact.mean(TARGETS[:, :2], TARGETS[:, 2]), atol=1e-6)


@pytest.mark.parametrize("mark", [{"units_metadata": "temperature: difference"}, {"long_name": "SST anomaly"}])
def test_a_difference_of_temperatures_has_no_offset(mark, random):
    data = stations(random).assign_attrs(mark, units="K")
    model = (
        data[:3].dnsgp.fit(process(CUBE), coords=COORDS).update((1.8 * data[3]).drop_attrs().assign_attrs(units="degF"))
    )
    np.testing.assert_allclose(model.predict(TARGETS), oracle(CUBE, data).mean(TARGETS), atol=1e-6)
