"""`cross_validate` against held-out predictions of the dense oracle."""

import datetime

import dask.array as da
import numpy as np
import pytest
from oracle import DenseGP, Spec, rms
from scipy import integrate, stats

import dnsgp
from dnsgp.learning import validation
from dnsgp.learning.scores import crps

SPEC = Spec(1.5, 0.3)


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    x = random.random((400, 2))
    x[:2] = [[0, 0], [0.999, 0.999]]
    y = np.linalg.cholesky(SPEC.matrix(x) + 0.1**2 * np.eye(400)) @ random.normal(size=(400, 2))
    return dnsgp.GaussianProcess(SPEC.kernel(), 0.1), x, y


def test_crps_is_its_defining_integral():
    below = integrate.quad(lambda t: stats.norm.cdf(t, scale=2) ** 2, -np.inf, 1.3)[0]
    above = integrate.quad(lambda t: stats.norm.sf(t, scale=2) ** 2, 1.3, np.inf)[0]
    scores = crps(np.array([1.3, -4.0, 0.0]), np.array([2.0, 0.0, 0.0]))
    np.testing.assert_allclose(scores, [below + above, 4, 0])


def test_scores_match_the_oracle_when_each_block_is_a_fold(data):
    gp, x, y = data
    random = np.random.default_rng(1)
    noise, height = random.uniform(0.05, 0.2, 400), random.normal(size=(400, 1))
    block = (x // [0.5, 0.34]) @ [3, 1]
    errors, std = np.empty(y.shape), np.empty((400, 1))
    for held in block == np.arange(6)[:, None]:
        oracle = DenseGP(SPEC, x[~held], y[~held], noise[~held], covariates=height[~held])
        errors[held] = y[held] - oracle.mean(x[held], height[held])
        std[held, 0] = np.hypot(oracle.std(x[held], height[held]), noise[held])
    scores = dnsgp.cross_validate(gp, x, y, block_size=[0.5, 0.34], folds=9, noise_std=noise, covariates=height)
    assert (scores.n_points, scores.n_blocks) == (400, 6)
    assert (scores.rmse, scores.mae) == pytest.approx((rms(errors), np.abs(errors).mean()), rel=1e-6)
    assert scores.crps == pytest.approx(crps(errors, std).mean(), rel=1e-6)
    assert scores.coverage == np.mean(np.abs(errors) < 1.959964 * std)


def test_the_true_model_is_calibrated_and_larger_blocks_are_harder(data):
    gp, x, y = data
    default = dnsgp.cross_validate(gp, x, y)
    assert 0.91 < default.coverage < 0.99
    assert default == dnsgp.cross_validate(gp, da.from_array(x, 150), da.from_array(y, 99))
    assert default != dnsgp.cross_validate(gp, x, y, seed=1)
    assert dnsgp.cross_validate(gp, x, y, block_size=0.4).rmse > 1.3 * default.rmse


def test_large_data_is_fitted_whole_and_scored_on_a_sample(data, monkeypatch):
    gp, x, y = data
    options = {"block_size": 0.2, "folds": 3, "noise_std": np.full(400, 0.1), "covariates": x[:, 0] ** 2}
    whole = dnsgp.cross_validate(gp, x, y, **options)
    monkeypatch.setattr(validation, "SCORED_ROWS", 300)
    sampled = dnsgp.cross_validate(gp, da.from_array(x, 150), y, **options)
    assert 250 < sampled.n_points < 350
    assert sampled.rmse == pytest.approx(whole.rmse, rel=0.2)


def test_blocks_in_kilometres_and_days(data):
    _, x, y = data
    sphere = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=33.0), 0.1, geometry="sphere")
    assert dnsgp.cross_validate(sphere, x + np.array([179.5, 0]), y[:, 0], block_size=40).n_blocks == 9
    dates = np.datetime64("2020-01-01") + np.arange(70)
    series = np.where(np.arange(70) == 3, np.nan, np.sin(np.arange(70) / 5))
    gp = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=10.0), 0.1)
    scores = dnsgp.cross_validate(gp, dates, series, block_size=datetime.timedelta(weeks=1))
    assert (scores.n_points, scores.n_blocks) == (69, 10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"block_size": 5}, "one block"),
        ({"block_size": 0}, "block_size must be"),
        ({"block_size": [1, 2, 3]}, "one for each axis"),
        ({"folds": 1}, "folds must be"),
        ({"gp": dnsgp.Matern()}, "must be a GaussianProcess"),
        ({"y": np.full(400, np.nan)}, "two complete rows"),
    ],
)
def test_bad_input_is_explained(data, change, message):
    with pytest.raises(dnsgp.Error, match=message):
        dnsgp.cross_validate(**dict(zip(("gp", "x", "y"), data, strict=True)) | change)
