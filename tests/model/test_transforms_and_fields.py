"""Averages, quantiles, transforms, warps and noise fields, and their saved forms."""

import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from oracle import DenseGP, Spec, rms, varying
from scipy import stats
from support import assert_within, holed_data, streaming_only

import dnsgp
from dnsgp.errors import InputError
from dnsgp.kernels.warp import SplineWarp

X, Y, TARGETS = holed_data(400)
SPEC = Spec(2.5, 0.3)
INVERSES = {"log": np.exp, "sqrt": lambda z: np.maximum(z, 0) ** 2}


def swirl(points):
    offsets = points[:, 0] - 0.5 + 1j * (points[:, 1] - 0.5)
    turned = offsets * np.exp(1.5j * np.exp(-8 * abs(offsets) ** 2))
    return np.column_stack([turned.real, 1.5 * turned.imag])


def noise(points):
    return 0.1 + 0.2 * points[:, 0].clip(0, 1)


NOISE_GRID = xr.DataArray([[0.1, 0.1], [0.3, 0.3]], {"x": [0.0, 1], "y": [0.0, 1]})


every_solver = pytest.mark.parametrize(
    ("solver", "shape"),
    [("dense", 2.5), ("iterative", 2.5), ("grid", "se"), ("condensed", 2.5), ("lowrank", "se")],
    indirect=["solver"],
)


@pytest.fixture
def solver(request, monkeypatch):
    """A kind of streaming summary is forced."""
    if request.param in ("dense", "iterative"):
        return request.param
    streaming_only(monkeypatch, request.param)
    return "streaming"


@every_solver
def test_averages(random, solver, shape):
    spec = Spec(shape, 0.3)
    known, wanted, weights = np.sin(9 * X[:, 1]), np.sin(9 * TARGETS[:, 1]), random.random(len(TARGETS))
    y = np.column_stack([Y + known, 3 * Y])
    post = dnsgp.GaussianProcess(spec.kernel(), 0.1, trend="linear").fit(X, y, covariates=known, solver=solver)
    exact, shares = DenseGP(spec, X, y, 0.1, "linear", known), weights / weights.sum()
    mean, std = post.average(TARGETS, weights, covariates=wanted)
    np.testing.assert_allclose(mean, shares @ exact.mean(TARGETS, wanted), atol=1e-4)
    np.testing.assert_allclose(std, np.sqrt(shares @ exact.covariance(TARGETS, wanted) @ shares), rtol=0.01)


@pytest.mark.parametrize("weights", [np.ones(3), np.zeros(len(TARGETS)), np.full(len(TARGETS), np.nan)])
def test_senseless_weights_are_refused(weights):
    with pytest.raises(InputError, match="weights"):
        dnsgp.GaussianProcess(SPEC.kernel(), 0.1).fit(X, Y).average(TARGETS, weights)


@pytest.mark.parametrize("transform", INVERSES)
def test_transforms_against_monte_carlo(random, transform):
    z, targets, levels = abs(Y), TARGETS[::8], np.array([0.05, 0.5, 0.9])
    post = dnsgp.GaussianProcess(SPEC.kernel(), 0.2, transform=transform).fit(X, INVERSES[transform](z))
    exact = DenseGP(SPEC, X, z, 0.2)
    field = random.multivariate_normal(exact.mean(targets), exact.covariance(targets), 100_000)
    for include_noise in (False, True):
        draws = INVERSES[transform](field + include_noise * random.normal(0, 0.2, field.shape))
        mean, std = post.predict(targets, return_std=True, include_noise=include_noise)
        assert (abs(mean - draws.mean(axis=0)) < 0.02 * std).all()
        np.testing.assert_allclose(std, draws.std(axis=0), rtol=0.04)
        quantiles = post.quantile(targets, levels, include_noise=include_noise)
        assert (abs(quantiles - np.quantile(draws, levels, axis=0)) < 0.04 * std).all()
    averages, (mean, std) = INVERSES[transform](field).mean(axis=1), post.average(targets)
    assert mean == pytest.approx(averages.mean(), abs=0.02 * std)
    assert std == pytest.approx(averages.std(), rel=0.05)
    samples = post.sample(targets, 4000, seed=0)
    assert samples.min() >= 0
    assert samples.mean() == pytest.approx(mean, abs=0.1 * std)


def test_quantiles_of_several_fields_at_lazy_targets():
    y = np.column_stack([Y, -2 * Y])
    post, exact = dnsgp.GaussianProcess(SPEC.kernel(), 0.1).fit(X, y), DenseGP(SPEC, X, y, 0.1)
    law = stats.norm(exact.mean(TARGETS), exact.std(TARGETS)[:, None])
    found = post.quantile(da.from_array(TARGETS, 50), [0.1, 0.8]).compute()
    np.testing.assert_allclose(found, [law.ppf(0.1), law.ppf(0.8)], atol=1e-6)
    np.testing.assert_allclose(post.quantile(TARGETS, 0.8), law.ppf(0.8), atol=1e-6)
    with pytest.raises(InputError, match="probability"):
        post.quantile(TARGETS, 95)


@pytest.mark.parametrize(("transform", "value", "other"), [("log", 0, "sqrt"), ("sqrt", -1, "log")])
def test_a_value_that_a_transform_cannot_take(transform, value, other):
    with pytest.raises(InputError, match=other):
        dnsgp.GaussianProcess(SPEC.kernel(), 0.1, transform=transform).fit([0, 1], [1, value])


def test_cross_validation_scores_in_the_units_of_the_data():
    x, z = X[:40], Y[:40]
    scores = dnsgp.cross_validate(
        dnsgp.GaussianProcess(SPEC.kernel(), 0.1, transform="log"), x, np.exp(z), folds=40, block_size=1e-3
    )
    fits = [DenseGP(SPEC, np.delete(x, i, 0), np.delete(z, i), 0.1) for i in range(40)]
    means = [np.exp(fit.mean(x[[i]]) + (fit.std(x[[i]]) ** 2 + 0.01) / 2)[0] for i, fit in enumerate(fits)]
    assert scores.rmse == pytest.approx(rms(means - np.exp(z)), rel=0.01)


@every_solver
def test_a_warp_and_a_noise_function_keep_tol_through_a_save(solver, shape, tmp_path):
    spec = Spec(shape, varying(0.3, 0.4), varying(0.8, 1.2), warp=swirl)
    gp, exact = dnsgp.GaussianProcess(spec.kernel(), noise), DenseGP(spec, X, Y, noise(X))
    gp.fit(X, Y, solver=solver, tol=1e-3).save(tmp_path / "model")
    functions = {"length_scale": spec.length_scale, "amplitude": spec.amplitude, "warp": swirl, "noise_std": noise}
    mean, std = dnsgp.load(tmp_path / "model", **functions).predict(TARGETS, return_std=True, include_noise=True)
    assert_within(mean, exact.mean(TARGETS), Y, 1e-3)
    np.testing.assert_allclose(std, np.hypot(exact.std(TARGETS), noise(TARGETS)), rtol=0.04)
    for name in ("warp", "noise_std"):
        with pytest.raises(InputError, match=f"{name}=function"):
            dnsgp.load(tmp_path / "model", **functions | {name: None})
        with pytest.raises(InputError, match=f"{name} differs"):
            dnsgp.load(tmp_path / "model", **functions | {name: lambda p, name=name: 2 * functions[name](p)})


def test_a_spline_warp_a_noise_grid_and_a_transform_are_saved_whole(random, tmp_path):
    warp = SplineWarp(random.normal(0, 0.03, (2, 6, 6)), np.array([[0.0, 0], [1, 1]]))
    spec = Spec(2.5, 0.3, warp=warp)
    gp = dnsgp.GaussianProcess(spec.kernel(), NOISE_GRID, transform="log")
    gp.fit(X[:300], np.exp(Y[:300])).save(tmp_path / "model")
    post = pickle.loads(pickle.dumps(dnsgp.load(tmp_path / "model"))).update(X[300:], np.exp(Y[300:]))
    assert_within(np.log(post.quantile(TARGETS, 0.5)), DenseGP(spec, X, Y, noise(X)).mean(TARGETS), Y, 1e-4)
    np.testing.assert_allclose(post.gp.noise_at(TARGETS), noise(TARGETS))
    assert 0.1 < post.gp.noise_std == gp.noise_std < 0.3


def least_determinant(warp):
    lattice = np.stack(np.meshgrid(*[np.linspace(-0.2, 1.2, 200)] * 2), axis=-1).reshape(-1, 2)
    return np.linalg.det(np.stack([(warp(lattice + h) - warp(lattice)) / 1e-6 for h in 1e-6 * np.eye(2)], -1)).min()


def test_every_fold_is_noticed(random):
    warps = [SplineWarp(random.normal(0, s, (2, 6, 6)), np.array([[0.0, 0], [1, 1]])) for s in np.linspace(0, 0.2, 30)]
    accepted = [warp for warp in warps if not warp.folds()]
    assert 5 < len(accepted) < 25
    assert min(map(least_determinant, accepted)) > 0


def test_a_learned_warp_does_not_fold(random):
    x, waves = random.random((3000, 2)), random.normal(size=(2, 200)) * [[4], [30]]
    y = np.cos(swirl(x) @ waves + random.uniform(0, 7, 200)).sum(axis=1) / 10 + random.normal(0, 0.05, len(x))
    assert least_determinant(dnsgp.learn(x, y, nu=2.5).kernel.warp) > 0
