"""A third coordinate, on levels and off them, in the plane and on the whole globe."""

import numpy as np
import pytest
from oracle import DenseGP, Spec, rms
from support import assert_within

import dnsgp
from dnsgp import costs
from dnsgp.inputs import tiles
from dnsgp.product import planner
from dnsgp.product.kinds import OnLevels
from dnsgp.product.separable import LevelBand, SphereTimeBand

LENGTHS = np.diag([2500.0, 2500.0, 3.0]) ** 2
LEVELS = np.array([0.0, 0.4, 1.0, 1.1, 2.5, 4.0, 7.0, 7.5])


def stretched(x):
    return 1.5 ** np.sin(np.radians(x[:, 1]) + x[:, 2] / 5)


def lively(x):
    return 1 + 0.3 * np.cos(np.radians(x[:, 0])) * np.cos(np.radians(x[:, 1]))


def globe(count, on_levels, seed=0):
    """Points everywhere, the first few at the poles and on the date line."""
    random = np.random.default_rng(seed)
    time = random.choice(LEVELS, count) if on_levels else random.uniform(0, 7.5, count)
    x = np.column_stack([random.uniform(0, 360, count), np.degrees(np.arcsin(random.uniform(-1, 1, count))), time])
    x[:5, :2] = [[0, 90], [77, -90], [180, 10], [-180, 11], [179.9, 89]]
    lon, lat = np.radians(x[:, :2]).T
    return x, np.sin(2 * lon - time / 2) * np.cos(lat) + np.sin(3 * lat) + random.normal(0, 0.1, count)


@pytest.fixture
def by_bands(monkeypatch):
    """Data small enough for the oracle would otherwise get a near field that holds everything, and direct sums."""
    for name in ("PAIR_BUILD", "PAIR_APPLY", "KERNEL_ENTRY"):
        monkeypatch.setattr(costs, name, 300 * getattr(costs, name))


def bands_of(post):
    return post._solution._product.islands[0].plan.bands


@pytest.mark.usefixtures("by_bands")
@pytest.mark.parametrize("on_levels", [True, False], ids=["levels", "tracks"])
@pytest.mark.parametrize("length", [1.0, stretched], ids=["constant", "varying"])
@pytest.mark.parametrize("shape", [0.5, 1.5, "se"])
def test_the_globe_with_time(monkeypatch, shape, length, on_levels):
    kinds = planner.kinds
    monkeypatch.setattr(
        planner, "kinds", lambda work: [k for k in kinds(work) if isinstance(k, OnLevels)] or kinds(work)
    )
    (x, y), spec = globe(1200, on_levels), Spec(shape, length, lively, LENGTHS, "sphere")
    halfway = globe(100, True, 3)[0] + [0, 0, 0.25]
    targets = np.vstack([globe(100, True, 1)[0], globe(100, False, 2)[0], halfway])
    post = dnsgp.GaussianProcess(spec.kernel(), 0.1, geometry="sphere").fit(x, y, solver="iterative")
    assert {type(band) for band in bands_of(post)} == {LevelBand if on_levels else SphereTimeBand}
    exact = DenseGP(spec, x, y, 0.1)
    for part in np.split(targets, 3):
        assert_within(post.predict(part), exact.mean(part), y, 1e-4)
    assert np.mean(np.abs(post.predict(targets, return_std=True)[1] / exact.std(targets) - 1)) < 0.02


@pytest.mark.usefixtures("by_bands")
@pytest.mark.parametrize("local", [False, True], ids=["shared", "local"])
@pytest.mark.parametrize("geometry", ["euclidean", "sphere"])
def test_levels_across_tiles_and_slabs(monkeypatch, random, geometry, local):
    kinds = planner.kinds
    monkeypatch.setattr(
        planner, "kinds", lambda work: [k for k in kinds(work) if isinstance(k, OnLevels) and k.local <= local]
    )
    monkeypatch.setattr("dnsgp.product.operator._LOCAL_BANDS_FROM", 0)
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 500)
    x = globe(2000, False)[0]
    x[:, 2] = random.choice(np.cumsum(random.uniform(0.5, 6, 40)), len(x))
    sheared = np.array([[900, 100, 20], [100, 600, -15], [20, -15, 4.0]])
    spec = Spec(1.5, stretched, 1.0, LENGTHS if geometry == "sphere" else sheared, geometry)
    operator, v = (
        dnsgp.KernelOperator(spec.kernel(), x, geometry=geometry, memory_limit="60MB"),
        random.normal(size=2000),
    )
    bands = operator._product.islands[0].plan.bands
    assert bands
    assert all(isinstance(band, LevelBand) for band in bands)
    assert rms(operator @ v - spec.matrix(x) @ v) < 1e-6 * rms(spec.matrix(x) @ v)


@pytest.mark.parametrize("solver", ["dense", "iterative", "streaming"])
def test_a_global_model_is_sampled_updated_and_saved(solver, tmp_path):
    (x, y), spec, targets = globe(500, False), Spec(1.5, 1.0, 1.0, LENGTHS, "sphere"), globe(40, False, 1)[0]
    gp, exact = dnsgp.GaussianProcess(spec.kernel(), 0.1, geometry="sphere"), DenseGP(spec, x, y, 0.1)
    gp.fit(x[:400], y[:400], solver=solver).update(x[400:], y[400:]).save(tmp_path / "model")
    post = dnsgp.load(tmp_path / "model")
    assert_within(post.predict(targets), exact.mean(targets), y, 1e-4)
    deviation = post.sample(targets, 30, seed=0) - exact.mean(targets)[:, None]
    assert rms(deviation / exact.std(targets)[:, None]) == pytest.approx(1, abs=0.08)


def test_learning_on_the_globe_finds_a_length_in_space_and_one_in_time():
    x, spec = globe(2000, False)[0], Spec(0.5, 1.0, 2.0, LENGTHS, "sphere")
    y = np.linalg.cholesky(spec.matrix(x) + 0.01 * np.eye(len(x))) @ np.random.default_rng(1).normal(size=len(x))
    gp = dnsgp.learn(x, y, geometry="sphere", nu=0.5, stationary=True)
    np.testing.assert_allclose(gp.kernel.anisotropy * gp.kernel.length_scale**2, LENGTHS, rtol=0.6)
    assert 0.92 < dnsgp.cross_validate(gp, x, y, folds=2).coverage < 0.98


def test_many_gaps_in_a_cube_take_their_std_from_one_round(monkeypatch, random):
    monkeypatch.setattr("dnsgp.variance.local._MANY_TARGETS", 100)
    cells = np.indices((22, 22, 8)).reshape(3, -1).T.astype(float)
    is_gap = (random.random(len(cells)) < 0.25) | (np.linalg.norm(cells - [8, 8, 4], axis=1) < 3.5)
    (x, targets), spec = (cells[~is_gap], cells[is_gap]), Spec(0.5, 4.0)
    post = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x, np.sin(x[:, 0]), solver="iterative")
    error = abs(post.predict(targets, return_std=True)[1] / DenseGP(spec, x, np.sin(x[:, 0]), 0.1).std(targets) - 1)
    assert error.mean() < 0.02
    assert error.max() < 0.06
