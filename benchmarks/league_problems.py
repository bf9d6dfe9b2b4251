"""The problems of league.py. Each takes the folder of data and a generator, and returns one random `Split`."""

from typing import NamedTuple

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from dnsgp.kernels.geometry import embed

PROBLEMS, SET_ASIDE = {}, set()
_ROWS = 5000


class Split(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    held: np.ndarray
    geometry: str = "euclidean"
    # Whether the last coordinate counts days of a record that spans years.
    years: bool = False


def problem(function):
    """Every third is set aside: no rule of learning may be shaped by its score."""
    if len(PROBLEMS) % 3 == 2:
        SET_ASIDE.add(function.__name__)
    PROBLEMS[function.__name__] = function
    return function


def _in_holes(x, random, geometry="euclidean", count=25):
    """About a fifth of the rows, in round holes."""
    places = embed(x[:, :2], geometry)
    gaps = KDTree(places[random.choice(len(x), count)]).query(places)[0]
    return gaps < np.quantile(gaps, 0.2)


def _in_spells(label, random):
    distinct, which = np.unique(label, return_inverse=True, axis=0)
    return (random.random(len(distinct)) < 0.2)[which.ravel()]


def _rows(table, columns, random):
    table = table[columns].dropna()
    values = table.iloc[np.sort(random.permutation(len(table))[:_ROWS])].to_numpy(float)
    return values[:, :-1], values[:, -1]


def _map(table, columns, random, geometry="euclidean"):
    x, y = _rows(table, columns, random)
    return Split(x, y, _in_holes(x, random, geometry), geometry)


def _cells(path, name):
    return xr.load_dataset(path, decode_times=False)[name].to_dataframe().reset_index()


def _waves(x, lengths, random, nu=1.5):
    """A Matérn field of variance 1, from random waves."""
    frequencies = random.normal(size=(x.shape[1], 1000)) / np.sqrt(random.gamma(nu, 1 / nu, 1000))
    return np.cos(x / lengths @ frequencies + random.uniform(0, 2 * np.pi, 1000)).sum(axis=1) / np.sqrt(500)


def _noisy(x, field, random, noise=0.1, held=None, **more):
    return Split(x, field + random.normal(0, noise, len(x)), _in_holes(x, random) if held is None else held, **more)


# Real maps


@problem
def land_temperature(data, random):
    return _map(pd.read_csv(data / "heaton_satellite.csv.gz"), ["lon", "lat", "truth"], random)


@problem
def western_rain(data, random):
    table = pd.read_csv(data / "us_west_precip_1997.csv")
    return _map(table, ["longitude", "latitude", "log.annual.ppt"], random, "sphere")


@problem
def swiss_relief(data, random):
    return _map(_cells(data / "netcdf/sic97_elevation.nc", "elevation"), ["x", "y", "elevation"], random)


@problem
def swiss_rain(data, random):
    return _map(pd.read_csv(data / "sic97_rain.csv"), ["x", "y", "rainfall"], random)


@problem
def ocean_front(data, random):
    return _map(pd.read_csv(data / "brazil_malvinas_sst.csv.gz"), ["lon", "lat", "sst"], random)


@problem
def cloud_tops(data, random):
    return _map(_cells(f"{iris_sample_data.path}/toa_brightness_stereographic.nc", "data"), ["x", "y", "data"], random)


# Real tracks


@problem
def sea_level_tracks(data, random):
    level = xr.load_dataarray(data / "netcdf/agulhas_sea_level.nc").astype(float)
    number, along, side = (axis.ravel() for axis in np.meshgrid(range(-6, 26), np.arange(0.2, 13.5, 0.12), (-1, 1)))
    x = np.column_stack([1.6 * (number + random.random()) + side * 0.4 * along, along])
    x += [float(level.longitude[0]), float(level.latitude[0])]
    y = level.interp(longitude=("n", x[:, 0]), latitude=("n", x[:, 1])).values
    seen, held = np.isfinite(y), _in_spells(number * 2 + (side > 0), random)
    return _noisy(x[seen], y[seen], random, 0.02, held[seen], geometry="sphere")


@problem
def wind_tracks(data, random):
    table = pd.read_csv(data / "jason3_wind.csv.gz", parse_dates=["time"])
    table["day"] = (table.time - table.time.min()).dt.total_seconds() / 86_400
    x, y = _rows(table[table.day < 1.7], ["lon", "lat", "day", "windspeed"], random)
    return Split(x, y, _in_spells(x[:, 2] * 300 // 1, random), "sphere")


@problem
def flight_lines(data, random):
    table = pd.read_csv(data / "britain-magnetic.csv.xz")
    table = table[table.longitude.between(-5, -4) & table.latitude.between(56.5, 57.2)]
    table = table.assign(line=table["line-number-segment"].factorize()[0])
    x, y = _rows(table, ["longitude", "latitude", "line", "total_field_anomaly_nt"], random)
    return Split(x[:, :2] * [61, 111], y, _in_spells(x[:, 2], random))


# Real stations, casts and cubes


def _air_quality(data, first):
    table = _cells(data / "netcdf/de_pm10_2005.nc", "pm10")
    table["day"], table["log"] = table.time.factorize(sort=True)[0], np.log(table.pm10.clip(lower=1))
    return table[table.day.between(first, first + 70)]


@problem
def station_outages(data, random):
    x, y = _rows(_air_quality(data, 100), ["x", "y", "day", "log"], random)
    return Split(x, y, _in_spells(x // [1, 1, 5], random))


@problem
def new_stations(data, random):
    x, y = _rows(_air_quality(data, 200), ["x", "y", "day", "log"], random)
    return Split(x, y, _in_spells(x[:, :2], random))


@problem
def ship_casts(data, random):
    table = pd.read_csv(data / "secchi.csv.gz", parse_dates=["time"])
    table = table[table.time.dt.year.between(1965, 1984) & (table.longitude > 8)]
    x, y = _rows(
        table.assign(day=(table.time - table.time.min()).dt.days), ["longitude", "latitude", "day", "depth"], random
    )
    return Split(x, y, _in_spells(x[:, 2] // 20, random), "sphere", True)


@problem
def floats(data, random):
    table = pd.read_csv(data / "argo2016.csv.gz")
    x, y = _rows(table[table.lon.between(140, 240) & (table.lat > 0)], ["lon", "lat", "day", "temp200"], random)
    return Split(x, y, _in_holes(x, random, "sphere", 100), "sphere")


@problem
def sea_temperature(data, random):
    table = _cells(f"{iris_sample_data.path}/ostia_monthly.nc", "surface_temperature")
    table = table[table.longitude.between(50, 80)].assign(day=table.time / 24)
    x, y = _rows(table, ["longitude", "latitude", "day", "surface_temperature"], random)
    return Split(x, y, _in_spells(x // [6, 90, 60], random), "sphere", True)


@problem
def climate_model(data, random):
    table = _cells(f"{iris_sample_data.path}/A1B_north_america.nc", "air_temperature")
    table["year"] = table.time.factorize(sort=True)[0]
    x, y = _rows(table[table.year < 20], ["longitude", "latitude", "year", "air_temperature"], random)
    return Split(x, y, _in_spells(x // [15, 15, 1], random), "sphere")


# Generated


@problem
def stationary_map(data, random):
    return _noisy(x := random.random((3000, 2)), _waves(x, [0.1, 0.2], random), random)


@problem
def varying_amplitude(data, random):
    return _noisy(x := random.random((3000, 2)), _waves(x, 0.1, random) * np.exp(2 * x[:, 0] - 1), random)


@problem
def varying_length(data, random):
    x = random.random((3000, 2))
    return _noisy(x, _waves((x - 0.5) * np.linalg.norm(x - 0.5, axis=1)[:, None], 0.05, random, 2.5), random)


@problem
def passing_weather(data, random):
    x = np.column_stack([random.random((4000, 2)), random.integers(30, size=4000)])
    return _noisy(x, _waves(x, [0.3, 0.3, 3], random, 0.5), random, held=_in_spells(x // [0.3, 0.3, 1], random))


@problem
def unchanging_map(data, random):
    x = random.random((3000, 3))
    return _noisy(x, _waves(x[:, :2], 0.1, random), random, 0.3)


@problem
def map_and_season(data, random):
    x = np.column_stack([np.tile(random.random((60, 2)), (60, 1)), np.repeat(np.arange(60) * 20.0, 60)])
    season = (1 + _waves(x[:, :2], 0.5, random)) * np.cos(2 * np.pi * x[:, 2] / 365.25)
    field = _waves(x[:, :2], 0.1, random) + season + 0.5 * _waves(x, [0.4, 0.4, 30], random, 0.5)
    return _noisy(x, field, random, held=_in_spells(x // [0.5, 0.5, 100], random), years=True)
