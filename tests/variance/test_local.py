"""Local variances and summaries against the dense process."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracle import DenseGP, Spec, varying

from dnsgp.spatial.sites import AMPLITUDE, make_sites
from dnsgp.variance import local as variance
from dnsgp.variance.cell_tree import summarise
from dnsgp.variance.local import LocalVariance


def sites_of(spec, x):
    return make_sites(x, *spec.kernel().fields(x))


def local(spec, x, noise_std):
    return LocalVariance(spec.kernel().profile, sites_of(spec, x), np.square(noise_std))


def exact_std(spec, x, noise_std, targets):
    return DenseGP(spec, x, np.zeros(len(x)), noise_std, trend=None).std(targets)


def assert_close(variances, exact):
    std = np.sqrt(variances)
    assert (std[exact == 0] == 0).all()
    error = np.abs(std[exact > 0] / exact[exact > 0] - 1)
    assert error.mean() < 0.02
    assert error.max() < 0.06


def scene(layout, dim, count=1000):
    """Data with a hole; targets among them, on them, in the hole, just outside and far outside."""
    rng = np.random.default_rng(0)
    x = rng.random((count, dim))
    if layout == "tracks":
        x[:, 0] = np.round(10 * x[:, 0]) / 10 + 0.02 * np.sin(7 * x[:, 1])
    elif layout == "clusters":
        home = rng.integers(12, size=count - 200)
        x[200:] = x[home] + np.geomspace(1e-4, 0.03, 12)[home, None] * rng.normal(size=(count - 200, dim))
    elif layout == "repeats":
        x = x[rng.integers(count // 3, size=count)]
    x = x[np.linalg.norm(x - 0.4, axis=1) > 0.08 * dim]
    boxes = [(0, 1, 50), (0.3, 0.5, 20), (-0.2, 1.2, 30), (-20, 20, 5)]
    targets = np.vstack([x[:15], *(rng.uniform(low, high, (m, dim)) for low, high, m in boxes)])
    if layout == "sphere":
        x, targets = ((p - 0.5) / np.linalg.norm(2 * p - 1, axis=1)[:, None] for p in (x, targets))
    return x, targets


def patchy(x):
    return np.maximum(0.6 + np.sin(6 * x[:, 0]), 0.0)


def stepped(x):
    return np.where(x[:, 0] + x[:, 1] > 1.1, 0.05, 0.3)


@pytest.mark.parametrize(
    ("spec", "dim", "noise_std", "layout"),
    [
        (Spec(0.5, 0.1), 1, 0.01, "uniform"),
        (Spec("se", 0.05), 1, 0.001, "uniform"),
        (Spec(0.5, 0.2), 2, 0.01, "uniform"),
        (Spec(0.5, 0.2), 2, 0.0, "clusters"),
        (Spec(1.5, 0.3), 2, 1.0, "repeats"),
        (Spec("se", 0.2), 2, 0.3, "uniform"),
        (Spec("se", 0.15), 2, 0.01, "uniform"),
        (Spec(2.5, 0.2), 2, 0.001, "clusters"),
        (Spec(1.5, 0.2), 2, 0.01, "tracks"),
        (Spec(1.5, varying(0.05, 0.5), patchy), 2, 0.1, "uniform"),
        (Spec(2.5, stepped, 1e-9), 2, 1e-10, "uniform"),
        (Spec(1.5, 0.2), 2, "each", "uniform"),
        (Spec(0.5, 0.3), 3, 0.01, "uniform"),
        (Spec(2.5, 0.4), 3, 0.3, "uniform"),
        (Spec(1.5, 0.3), 3, 0.1, "sphere"),
    ],
)
def test_std_matches_the_dense_process(spec, dim, noise_std, layout):
    x, targets = scene(layout, dim)
    if noise_std == "each":
        noise_std = 10 ** np.random.default_rng(1).uniform(-3, 0.5, len(x))
    exact = exact_std(spec, x, noise_std, targets)
    if not np.any(noise_std):
        exact[:15] = 0.0
    assert_close(local(spec, x, noise_std)(sites_of(spec, targets)), exact)


def test_dense_noisy_data_match_their_exact_reduction():
    # Many readings at each of a few places are one reading there with less noise.
    places, targets = scene("uniform", 2, 900)
    spec, x = Spec(1.5, 0.3), np.repeat(places, 100, axis=0)
    x += 1e-7 * np.random.default_rng(2).normal(size=x.shape)
    assert_close(local(spec, x, 1.0)(sites_of(spec, targets)), exact_std(spec, places, 0.1, targets))


@pytest.mark.parametrize("shape", [0.5, "se"])
def test_noiseless_repeats_give_zero_on_the_points_and_no_nan(shape):
    x, targets = scene("repeats", 1, 600)
    spec = Spec(shape, 0.3)
    result = local(spec, x, 0.0)(sites_of(spec, np.vstack([x, targets])))
    assert (result[: len(x)] == 0).all()
    assert ((result >= 0) & (result <= 1)).all()


@pytest.mark.parametrize("count", [1, 2, 3, 5, 9])
def test_a_handful_of_points(count):
    x, targets = scene("uniform", 2, 30)
    spec = Spec(1.5, 0.4, 2.0)
    result = local(spec, x[:count], 0.1)
    np.testing.assert_allclose(np.sqrt(result(sites_of(spec, targets))), exact_std(spec, x[:count], 0.1, targets))
    assert result(np.zeros((0, 4))).shape == (0,)


def test_data_that_tell_nothing_leave_the_prior():
    targets = make_sites(np.zeros((300, 1)), 1.0, 3.0)
    mute = make_sites(np.zeros((9, 1)), 1.0, 0.0)
    for sites, noise in [(mute, 0.0), (mute[:0], 1.0), (targets, np.inf), summarise(mute, 1.0, 4)]:
        assert (LocalVariance(Spec().kernel().profile, sites, noise)(targets) == 9).all()


def test_threads_and_pickles_agree_and_inputs_stay_as_they_were():
    (x, targets), spec = scene("uniform", 2, 400), Spec(0.5, 0.2, 2.0)
    model, sites = local(spec, x, 0.1), sites_of(spec, targets)
    expected = pickle.loads(pickle.dumps(model))(sites)
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(model, [sites] * 4):
            np.testing.assert_allclose(result, expected, rtol=1e-10)
    np.testing.assert_array_equal(sites, sites_of(spec, targets))


def test_running_out_of_pseudo_observations_is_not_silent(monkeypatch):
    (x, targets), spec = scene("uniform", 2, 1500), Spec("se", 0.15)
    monkeypatch.setattr(variance, "_ROUNDS", 2)
    with pytest.warns(RuntimeWarning, match="did not settle"):
        local(spec, x, 0.001)(sites_of(spec, targets))


@pytest.mark.parametrize("seed", range(6))
def test_a_summary_keeps_precision_and_its_centroid(seed):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(300, 2000), rng.integers(4, 300)
    sites = make_sites(rng.normal(size=(size, 1 + seed % 3)) ** 3, rng.uniform(1, 2, size), rng.random(size))
    noise = 10 ** rng.uniform(-3, 0, size)
    few, few_noise = summarise(sites, noise, count)
    assert count // 4 <= len(few) <= count
    assert np.sum(few[:, AMPLITUDE] ** 2 / few_noise) == pytest.approx(np.sum(sites[:, AMPLITUDE] ** 2 / noise))
    centroid = np.average(sites, axis=0, weights=sites[:, AMPLITUDE] ** 2 / noise)
    np.testing.assert_allclose(np.average(few, axis=0, weights=1 / few_noise)[:-2], centroid[:-2], atol=1e-9)
    assert 1 <= few[:, -2].min() <= few[:, -2].max() <= 2
    np.testing.assert_array_equal(summarise(sites, noise, size)[0], sites)


@pytest.mark.parametrize(("shape", "noise_std", "edge"), [(0.5, 0.01, 0.5), (2.5, 0.3, 0.5), ("se", 0.5, 0)])
def test_a_summary_stands_for_far_or_noisy_data(shape, noise_std, edge):
    (x, targets), spec = scene("uniform", 2), Spec(shape, 0.3, varying(1.0, 2.0))
    targets = targets[targets[:, 0] < (edge - 0.15 if edge else np.inf)]
    sites, near = sites_of(spec, x), x[:, 0] < edge
    far, far_noise = summarise(sites[~near], noise_std**2, 100 if edge else 500)
    noise = np.append(np.full(near.sum(), noise_std**2), far_noise)
    model = LocalVariance(spec.kernel().profile, np.vstack([sites[near], far]), noise)
    assert_close(model(sites_of(spec, targets)), exact_std(spec, x, noise_std, targets))
