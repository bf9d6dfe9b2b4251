"""Masks by distance, and averages over an area."""

import numpy as np
import pytest
import xarray as xr
from oracle import DenseGP, Spec
from scipy.spatial.distance import cdist

import dnsgp
from dnsgp.errors import InputError
from dnsgp.labelled import slices

SPEC = Spec(1.5, 3000.0, geometry="sphere")
GP = dnsgp.GaussianProcess(SPEC.kernel(), 0.1, geometry="sphere")
LON, LAT, DAYS = np.arange(150.0, 220, 6), np.arange(0.0, 85, 8), np.array([0, 1, 5])
CELLS = np.column_stack([axis.ravel() for axis in np.meshgrid(LON, LAT)])
RANDOM = np.random.default_rng(0)
SEEN = RANDOM.random((3, len(CELLS))) < 0.08
VALUES = np.where(SEEN, np.sin(CELLS[:, 1] / 20) + RANDOM.normal(0, 0.1, SEEN.shape), np.nan)
TIMES = np.datetime64("2020-01-01", "ns") + DAYS * np.timedelta64(1, "D")
CUBE = xr.DataArray(VALUES.reshape(3, len(LAT), -1), {"time": TIMES, "lat": LAT, "lon": LON}, name="v")


def great_circles():
    lon, lat = np.radians(CELLS).T
    cosines = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon - lon[:, None])
    return 6371 * np.arccos(cosines.clip(-1, 1))


@pytest.mark.parametrize("size", ["eager", "lazy", "large"])
@pytest.mark.parametrize("method", ["fill", "grid"])
def test_max_distance_is_kilometres_from_each_slices_data(method, size, monkeypatch):
    if size == "large":
        monkeypatch.setattr(slices, "TASK_CELLS", 80)
    data, like = CUBE if size == "eager" else CUBE.chunk(time=1), {"like": CUBE[0]} if method == "grid" else {}
    near = np.array([great_circles()[seen].min(axis=0) <= 1000 for seen in SEEN]).reshape(CUBE.shape)
    masked, whole = getattr(data.dnsgp, method)(GP, max_distance=1000, **like), getattr(CUBE.dnsgp, method)(GP, **like)
    assert 0.2 < near.mean() < 0.8
    xr.testing.assert_allclose(masked.compute(), whole.where(xr.DataArray(near, CUBE.coords)))


@pytest.mark.parametrize(("limit", "days"), [(1000, np.inf), ([1000, 1000, "30h"], 1.25)])
def test_max_distance_in_space_and_time(limit, days):
    gp = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=(3000, 3000, 4)), 0.1, geometry="sphere")
    filled = CUBE.dnsgp.fill(gp, coords=["lon", "lat", "time"], max_distance=limit)
    apart = np.hypot(np.tile(great_circles(), (3, 3)) / 1000, cdist(*[np.repeat(DAYS, len(CELLS))[:, None]] * 2) / days)
    np.testing.assert_array_equal(filled.v.notnull().values.ravel(), apart[SEEN.ravel()].min(axis=0) <= 1)


def test_max_distance_for_each_coordinate_of_a_plane():
    gp = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=20), 0.1, geometry="euclidean")
    filled = CUBE[0].dnsgp.fill(gp, coords=["lon", "lat"], max_distance=(13, 7))
    near = cdist(CELLS / [13, 7], CELLS[SEEN[0]] / [13, 7]).min(axis=1) <= 1
    np.testing.assert_array_equal(filled.v.notnull().values.ravel(), near)


@pytest.mark.parametrize("limit", [0, -1, np.nan, "far", (1, 2), (1, 1, 1)])
def test_a_senseless_max_distance_is_refused(limit):
    with pytest.raises(InputError, match="max_distance"):
        CUBE.dnsgp.grid(GP, spacing=10, max_distance=limit)


def exact_averages(inside):
    weights = np.cos(np.radians(CELLS[:, 1])) * inside
    weights /= weights.sum()
    fits = [DenseGP(SPEC, CELLS[seen], values[seen], 0.1) for seen, values in zip(SEEN, VALUES, strict=True)]
    return [[weights @ f.mean(CELLS) for f in fits], [np.sqrt(weights @ f.covariance(CELLS) @ weights) for f in fits]]


@pytest.mark.parametrize("lazy", [False, True])
def test_averages_are_weighted_by_area(lazy):
    model = (CUBE.chunk(time=1) if lazy else CUBE).dnsgp.fit(GP)
    basin = (CUBE.lat > 30) & (CUBE.lon < 190)
    whole, part = model.average(), model.average(where=basin)
    np.testing.assert_allclose([whole.v, whole.v_std], exact_averages(1), rtol=1e-6)
    np.testing.assert_allclose([part.v, part.v_std], exact_averages(basin.values.ravel()), rtol=1e-6)
    np.testing.assert_array_equal(part.time, TIMES)
    band = model.average(where=CUBE.lat > 30)
    np.testing.assert_allclose([band.v, band.v_std], exact_averages(CELLS[:, 1] > 30), rtol=1e-6)


def test_a_loaded_model_averages_over_a_template(tmp_path):
    CUBE[0].dnsgp.fit(GP).save(tmp_path / "model")
    model = dnsgp.load(tmp_path / "model")
    found = model.average(like=CUBE[0].T)
    np.testing.assert_allclose([found.v, found.v_std], np.array(exact_averages(1))[:, 0], rtol=1e-6)
    with pytest.raises(InputError, match="loaded model"):
        model.average()
    with pytest.raises(InputError, match="boolean"):
        model.average(like=CUBE[0], where=CUBE[0])


def test_a_mask_may_differ_between_slices_and_be_empty_for_some():
    where = ((CUBE.lat > 30) & (CUBE.time > TIMES[0])).broadcast_like(CUBE)
    found = CUBE.dnsgp.fit(GP).average(where=where)
    np.testing.assert_allclose(found.v, [np.nan, *exact_averages(CELLS[:, 1] > 30)[0][1:]], rtol=1e-6)
    with pytest.raises(InputError, match="selects none"):
        CUBE.dnsgp.fit(GP).average(where=CUBE.lat > 90)
