"""Covariates of labelled data. The height is bilinear, so interpolating its grid is exact."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from oracle import DenseGP, Spec, rms
from support import no_computing

import dnsgp
from dnsgp.errors import InputError

SPEC = Spec(1.5, 150.0, geometry="sphere")
GP = dnsgp.GaussianProcess(SPEC.kernel(), 0.1, geometry="sphere")
RANDOM = np.random.default_rng(0)
POINTS, TARGETS = (RANDOM.uniform([6, 45], [10, 48], (count, 2)) for count in (60, 15))


def height(lon, lat):
    return 300 * (lon - 8) * (lat - 46) + 1000


def listed(points, values, dim="station"):
    coords = {"lon": points[:, 0], "lat": points[:, 1], "height": height(*points.T)}
    return xr.DataArray(values, {name: (dim, column) for name, column in coords.items()}, dim, name="t")


def height_grid(lon=(5, 11), lat=(49, 44)):
    grid = xr.Dataset(coords={"lon": np.linspace(*lon, 13), "lat": np.linspace(*lat, 11)})
    return height(grid.lon, grid.lat).T.rename("height")


VALUES = np.sin(POINTS[:, 0]) - 0.0065 * height(*POINTS.T) + RANDOM.normal(0, 0.1, 60)
STATIONS, LIKE = listed(POINTS, VALUES), listed(TARGETS, np.zeros(15), "site")
BARE, BARE_LIKE = STATIONS.drop_vars("height"), LIKE.drop_vars("height")
EXACT = DenseGP(SPEC, POINTS, VALUES, 0.1, covariates=height(*POINTS.T))


def assert_exact(result, atol=1e-6):
    np.testing.assert_allclose(result.t, EXACT.mean(TARGETS, height(*TARGETS.T)), atol=atol)
    np.testing.assert_allclose(result.t_std, EXACT.std(TARGETS, height(*TARGETS.T)), atol=atol)


GRIDS = {
    "array": height_grid(),
    "transposed": height_grid(lon=(11, 5)).T,
    "dataset": height_grid().to_dataset(),
    "list": [height_grid()],
    "other names": height_grid().rename(lon="longitude", lat="latitude").rename(None),
    "lazy": height_grid().chunk(4),
    "a turn further": height_grid().assign_coords(lon=lambda grid: grid.lon + 360),
    "one time": height_grid().expand_dims(time=[np.datetime64("2000-01-01", "ns")]),
}


@pytest.mark.parametrize("form", GRIDS)
def test_a_grid_is_read_at_the_data_and_the_targets(form):
    assert_exact(BARE.dnsgp.grid(GP, like=BARE_LIKE, covariates=GRIDS[form]))


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("by_name", [False, True])
def test_the_data_and_the_targets_may_hold_it(indexed, by_name):
    data = STATIONS.assign_coords(station=np.arange(60)) if indexed else STATIONS
    assert_exact(data.dnsgp.grid(GP, like=LIKE, covariates="height" if by_name else data.height))


def test_names_and_grids_mix():
    data, like = BARE.assign_coords(wave=np.cos(9 * BARE.lat)), BARE_LIKE.assign_coords(wave=np.cos(9 * BARE_LIKE.lat))
    known, wanted = (np.column_stack([np.cos(9 * p[:, 1]), height(*p.T)]) for p in (POINTS, TARGETS))
    result = data.dnsgp.grid(GP, like=like, covariates=["wave", height_grid()])
    exact = DenseGP(SPEC, POINTS, VALUES, 0.1, covariates=known)
    np.testing.assert_allclose(result.t, exact.mean(TARGETS, wanted), atol=1e-6)


def test_a_grid_in_another_reference_system(tmp_path):
    x, y = np.arange(2.4e6, 2.9e6, 5e3), np.arange(1.4e6, 0.9e6, -5e3)
    places = pyproj.Transformer.from_crs(2056, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    grid = xr.DataArray(height(*places), {"y": y, "x": x}, name="height", attrs={"crs": "EPSG:2056"})
    BARE.dnsgp.fit(GP, covariates=grid).save(tmp_path / "model")
    assert_exact(dnsgp.load(tmp_path / "model").grid(like=BARE_LIKE), atol=2e-3)


@pytest.mark.parametrize("covariates", ["height", height_grid()], ids=["name", "grid"])
def test_lazy_data_stays_lazy(covariates):
    with no_computing():
        result = STATIONS.copy(data=STATIONS.chunk(25).data).dnsgp.grid(GP, like=LIKE, covariates=covariates)
    assert_exact(result.compute())
    assert_exact(STATIONS.chunk(25).dnsgp.grid(GP, like=LIKE.chunk(4), covariates=covariates).compute())


@pytest.mark.parametrize("covariates", ["height", height_grid()], ids=["name", "grid"])
def test_a_saved_model_keeps_them(tmp_path, covariates):
    STATIONS.dnsgp.fit(GP, covariates=covariates).save(tmp_path / "model")
    model = dnsgp.load(tmp_path / "model")
    assert_exact(model.grid(like=LIKE if isinstance(covariates, str) else BARE_LIKE))
    given = height(*TARGETS.T) if isinstance(covariates, str) else None
    np.testing.assert_allclose(model.predict(TARGETS, covariates=given), model.grid(like=LIKE).t)
    assert "constant + height" in repr(model)


@pytest.mark.parametrize("lazy", [False, True])
def test_slices_are_filled_with_one_covariate(lazy):
    grid = height_grid()
    cells = np.column_stack([axis.ravel() for axis in np.meshgrid(grid.lon, grid.lat)])
    cube = xr.concat([np.sin(grid.lon + k) - 0.0065 * grid for k in range(2)], "time").transpose(..., "lat", "lon")
    cube = cube.where(np.random.default_rng(1).random(cube.shape) > 0.3).rename("t")
    filled = (cube.chunk(time=1) if lazy else cube).dnsgp.fill(GP, covariates=grid).t.values.reshape(2, -1)
    for values, found in zip(cube.values.reshape(2, -1), filled, strict=True):
        seen = np.isfinite(values)
        exact = DenseGP(SPEC, cells[seen], values[seen], 0.1, covariates=height(*cells[seen].T))
        np.testing.assert_allclose(found[~seen], exact.mean(cells[~seen], height(*cells[~seen].T)), atol=1e-6)
    with pytest.raises(InputError, match=r"does not align.*member"):
        cube.dnsgp.fill(GP, covariates=cube.fillna(0).rename("other").rename(time="member"))


def test_a_lapse_rate_is_recovered(random):
    axis = np.linspace(0, 1, 30)
    relief = xr.DataArray(random.uniform(0, 3000, (30, 30)), {"y": axis, "x": axis}, name="relief")
    truth = (15 - 0.0065 * relief + np.sin(3 * relief.x) * relief.y).rename("t")
    data = (truth + random.normal(0, 0.05, truth.shape)).where(random.random(truth.shape) < 0.2)
    model = data.dnsgp.fit(covariates=relief, stationary=True)
    assert rms(model.grid(like=truth).t - truth) < 0.03
    low, high = model.predict([[0.5, 0.5]] * 2, covariates=[0, 1000])
    assert high - low == pytest.approx(-6.5, abs=0.02)


def test_places_without_a_value_are_left_out():
    with pytest.warns(UserWarning, match=f"{(POINTS[:, 0] > 9.125).sum()} observation"):
        result = BARE.dnsgp.grid(GP, like=BARE_LIKE, covariates=height_grid(lon=(6, 9)))
    np.testing.assert_array_equal(result.t.isnull(), TARGETS[:, 0] > 9.125)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ("height", "needed at the targets"),
        ("depth", "needed at the data"),
        (np.ones(60), "Wrap plain values"),
        (height_grid(lon=(50, 60)), "no value at any observation"),
    ],
)
def test_what_cannot_serve_is_refused(covariates, message):
    with pytest.raises(InputError, match=message):
        STATIONS.dnsgp.grid(GP, spacing=1, covariates=covariates)
