"""Sums of kernels, static and cyclic terms and groups, against the dense oracle."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from oracle import DenseGP, Spec, SumSpec, rms
from support import assert_within

import dnsgp
from dnsgp.errors import InputError
from dnsgp.solvers.sums import solution

SOLVERS = ["dense", "iterative"]


def record(count=700, layout="stations", geometry="euclidean", seed=0):
    """A model of weather, a map and a season; data drawn from it; and targets at old and new places."""
    random, size = np.random.default_rng(seed), 9000 if geometry == "sphere" else 1
    places = random.random((40 if layout == "stations" else count, 2))
    x, targets = (
        np.column_stack([places[np.arange(count) % len(places)], 30 * random.random(count)]),
        random.random((90, 3)) * [1, 1, 30],
    )
    targets[:40, :2] = places[:40]
    if geometry == "sphere":
        x, targets = (own * [300, 120, 1] - [150, 60, 0] for own in (x, targets))
    weather = Spec(0.5, 1.0, 0.6, np.diag([0.3 * size, 0.3 * size, 2.0]) ** 2, geometry)
    climate = Spec(1.5, 0.3 * size, 1.0, geometry=geometry)
    spec = SumSpec(
        [(weather, False, None), (climate, True, None), (Spec(2.5, 0.5 * size, 0.8, geometry=geometry), True, 12)],
        geometry,
    )
    y = np.linalg.cholesky(spec.matrix(x) + 0.04 * np.eye(count)) @ random.normal(size=count) + 5
    return spec, x, y, targets


def model(spec, **options):
    return dnsgp.GaussianProcess(spec.kernel(), 0.2, geometry=spec.geometry, **options)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(solution, "_DENSE_VARIANCE", 0)
    monkeypatch.setattr("dnsgp.product.places._FEW_PLACES", 100)


def assert_std(found, exact):
    off = np.abs(found / exact - 1)
    assert off.mean() < 0.02
    assert off.max() < 0.06


@pytest.mark.parametrize("geometry", ["euclidean", "sphere"])
@pytest.mark.parametrize("layout", ["stations", "casts"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_mean_std_and_likelihood(solver, layout, geometry, as_if_large):
    spec, x, y, targets = record(900, layout, geometry)
    post, exact = model(spec).fit(x, y, solver=solver), DenseGP(spec, x, y, 0.2)
    mean, std = post.predict(targets, return_std=True)
    assert post.report.solver == solver
    assert_within(mean, exact.mean(targets), y, 1e-4)
    assert_std(std, exact.std(targets))
    assert post.log_marginal_likelihood() == pytest.approx(exact.log_likelihood(), abs=0.01 * len(x))
    assert rms(spec.kernel()(x[:50], targets, geometry=geometry) - spec.matrix(x[:50], targets)) < 1e-10


@pytest.mark.parametrize("solver", SOLVERS)
def test_terms_covariances_averages_and_samples(solver):
    spec, x, y, targets = record(400)
    post, exact = model(spec).fit(x, y, solver=solver), DenseGP(spec, x, y, 0.2)
    for index, term in enumerate(spec.terms):
        assert_within(post.predict(targets, term=index), SumSpec([term]).matrix(targets, x) @ exact.alpha, y, 1e-4)
    covariance = exact.covariance(targets)
    assert rms(post.covariance(targets[:9]) - covariance[:9, :9]) < 2e-4
    assert post.average(targets) == pytest.approx((exact.mean(targets).mean(), covariance.mean() ** 0.5), rel=1e-3)
    scores = (post.sample(targets, 60, seed=0) - exact.mean(targets)[:, None]) / exact.std(targets)[:, None]
    assert rms(scores) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("groups", [7, 300])
def test_groups_have_offsets_that_predictions_leave_out(solver, groups, random, as_if_large, tmp_path):
    x, spec, number = random.random((900, 2)), Spec(1.5, 0.3), np.arange(900) % groups
    y = np.sin(5 * x[:, 0]) + random.normal(0, 0.4, groups)[number] + random.normal(0, 0.1, 900)
    labels, targets = np.array([f"pass {n:03}" for n in number]), random.random((60, 2))
    gp = dnsgp.GaussianProcess(spec.kernel(), 0.1, group_std=0.4)
    first = gp.fit(x[:800], y[:800], groups=pd.Categorical(labels[:800]), solver=solver)
    first.update(x[800:], y[800:], groups=labels[800:]).save(tmp_path / "m.zarr")
    post, exact = dnsgp.load(tmp_path / "m.zarr"), DenseGP(spec, x, y, 0.1, groups=number, group_std=0.4)
    mean, std = post.predict(targets, return_std=True)
    assert_within(mean, exact.mean(targets), y, 1e-4)
    assert_std(std, exact.std(targets))
    assert list(post.group_offsets.index) == sorted(set(labels))
    assert_within(post.group_offsets.to_numpy(), 0.16 * np.bincount(number, exact.alpha), y, 1e-3)


@pytest.mark.parametrize("terms", [[1], [2], [1, 2], [1, 0], [0, 0]])
def test_any_kernels_add(terms, as_if_large):
    whole, x, y, targets = record(500)
    spec = SumSpec([whole.terms[index] for index in terms])
    mean, std = model(spec).fit(x, y, solver="iterative").predict(targets, return_std=True)
    exact = DenseGP(spec, x, y, 0.2)
    assert_within(mean, exact.mean(targets), y, 1e-4)
    assert_std(std, exact.std(targets))


def test_a_series_with_a_season(random):
    x, spec = 100 * random.random((300, 1)), SumSpec([(Spec(0.5, 3.0), False, None), (Spec("se", 60.0), False, 12)])
    y = np.sin(x[:, 0] * np.pi / 6) + random.normal(0, 0.2, 300)
    for solver in SOLVERS:
        assert_within(
            model(spec).fit(x, y, solver=solver).predict(x + 1), DenseGP(spec, x, y, 0.2).mean(x + 1), y, 1e-4
        )


def test_functions_in_several_terms_are_saved_and_lazy_data_is_fitted(tmp_path):
    spec, x, y, targets = record(300)
    lengths = [lambda p: 1 + 0.01 * p[:, 2], lambda p: 0.2 + 0.2 * p[:, 0]]
    spec.terms[0][0].length_scale, spec.terms[1][0].length_scale = lengths
    post = model(spec).fit(da.from_array(x, (100, 3)), da.from_array(y, 100))
    post.save(tmp_path / "m.zarr")
    for other in (dnsgp.load(tmp_path / "m.zarr", length_scale=lengths[::-1]), pickle.loads(pickle.dumps(post))):
        assert_within(other.predict(da.from_array(targets)).compute(), DenseGP(spec, x, y, 0.2).mean(targets), y, 1e-4)
        assert "Cyclic(Static(Matern" in repr(other)


def test_the_operator_of_a_sum(random):
    spec, x, _, _ = record(600)
    v = random.normal(size=(600, 2))
    matrix, exact = dnsgp.KernelOperator(spec.kernel(), x, tol=1e-5), spec.matrix(x) @ v
    assert rms(matrix @ v - exact) < 1e-5 * rms(exact)
    assert rms((matrix @ da.from_array(v[:, 0], 200)).compute() - exact[:, 0]) < 1e-5 * rms(exact)


def test_a_background_is_taken_off_after_the_transform(random):
    x, spec = random.random((200, 2)), Spec(1.5, 0.3)
    guess, y = np.exp(np.sin(40 * x[:, 0])), np.exp(np.sin(40 * x[:, 0]) + x[:, 1])
    post = dnsgp.GaussianProcess(spec.kernel(), 0.1, transform="log").fit(x, y, background=guess)
    wanted = guess * np.exp(DenseGP(spec, x, x[:, 1], 0.1).mean(x))
    assert post.quantile(x, 0.5, background=guess) == pytest.approx(wanted, rel=1e-4)
    with pytest.raises(InputError, match="fitted with a background"):
        post.predict(x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda gp, x: dnsgp.GaussianProcess(dnsgp.Static(gp.kernel), 0.1).fit(x, x), "at least 2 coordinates"),
        (lambda gp, x: dnsgp.Cyclic(gp.kernel, period=0), "period must be"),
        (lambda gp, x: gp.kernel + 1, "kernel must be"),
        (lambda gp, x: gp.fit(x, x, groups=[1, 2]), r"groups has shape \(2,\)"),
        (lambda gp, x: gp.fit(x, x, groups=["a", None, "b", "b"]), "no label in row 1"),
        (lambda gp, x: dnsgp.GaussianProcess(gp.kernel, 0.1).fit(x, x, groups=x), "group_std"),
        (lambda gp, x: gp.fit(x, x, groups=x, solver="streaming"), "one plain kernel"),
        (lambda gp, x: gp.fit(x, x, groups=x).predict(x, term=1), "term must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call(dnsgp.GaussianProcess(dnsgp.Matern(), 0.1, group_std=0.1), np.arange(4.0))
