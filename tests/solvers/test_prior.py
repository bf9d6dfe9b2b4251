"""Prior draws against the dense kernel."""

import pickle

import numpy as np
import pytest
from oracle import Spec, varying
from scipy import stats

from dnsgp.errors import InputError
from dnsgp.solvers.prior import PriorDraws
from dnsgp.spatial.sites import make_sites

DRAWS = 400


def draw(spec, x, lengths, count=DRAWS):
    kernel = spec.kernel()
    return PriorDraws(kernel.profile, x.shape[1], lengths, count, seed=3)(make_sites(x, *kernel.fields(x)))


def assert_standard_normal(white):
    """Rows are variables, columns draws. Every bound is about five standard errors."""
    error = white @ white.T / DRAWS - np.eye(len(white))
    assert np.abs(np.diag(error)).max() < 5 * np.sqrt(2 / DRAWS)
    assert np.abs(np.triu(error, 1)).max() < 5 / np.sqrt(DRAWS)
    assert abs(np.diag(error).mean()) < 5 * np.sqrt(2 / white.size) + 0.01
    assert np.abs(white.mean(axis=1)).max() < 5 / np.sqrt(DRAWS)
    assert abs(stats.kurtosis(white, axis=None)) < 5 * np.sqrt(24 / white.size) + 0.1


@pytest.mark.parametrize(
    ("shape", "dim"), [(0.05, 1), (0.5, 2), (2.7, 3), ("se", 3), (((1.0, 0.05, 4.0), (1.0, 0.01, 2.0)), 1)]
)
def test_covariance_is_the_kernel_also_beyond_the_lengths_given(shape, dim):
    x = np.random.default_rng(0).random((25, dim))
    spec = Spec(shape, varying(0.05, 1.0), varying(0.5, 3.0))
    assert_standard_normal(np.linalg.solve(np.linalg.cholesky(spec.matrix(x)), draw(spec, x, (0.1, 0.4))))


@pytest.mark.parametrize(
    ("shape", "dim", "extent"), [(0.5, 2, 1e-3), (1.5, 1, 0.05), (2.5, 3, 0.05), ("se", 1, 6), ("se", 2, 1.5)]
)
def test_what_dense_data_leave_is_gaussian_with_the_right_covariance(shape, dim, extent):
    rng = np.random.default_rng(1)
    x, spec = 50 + extent * rng.random((40, dim)), Spec(shape)
    values = draw(spec, x, (1.0, 1.0)) + 1e-5 * rng.normal(size=(len(x), DRAWS))
    factor = np.linalg.cholesky(spec.matrix(x) + 1e-10 * np.eye(len(x)))
    assert np.median(np.diag(factor)) < 0.02
    assert_standard_normal(np.linalg.solve(factor, values))


def test_a_draw_is_one_function_fixed_by_its_seed():
    rng = np.random.default_rng(2)
    sites = make_sites(1e3 * rng.normal(size=(101, 2)), rng.choice([0.1, 0.3, 2.0], 101), rng.random(101))
    profile = Spec(0.5).kernel().profile
    draws = PriorDraws(profile, 2, (0.1, 0.3), 3, seed=7)
    whole, rows = draws(sites), rng.permutation(101)[:13]
    assert whole.shape == (101, 3)
    assert draws(sites[:0]).shape == (0, 3)
    assert len(pickle.dumps(draws)) < 1000
    np.testing.assert_allclose(pickle.loads(pickle.dumps(draws))(sites[rows]), whole[rows], atol=1e-13)
    np.testing.assert_allclose(PriorDraws(profile, 2, (0.1, 0.3), 5, 7)(sites)[:, :3], whole, atol=1e-13)
    other = PriorDraws(profile, 2, (0.1, 0.3), 3, seed=8)(sites)
    assert np.abs(np.corrcoef(whole.T, other.T) - np.eye(6)).max() < 0.6


def test_units_do_not_matter():
    x = np.random.default_rng(3).random((20, 3))
    small = draw(Spec(1.5, 2.0**-40, 1e-9), x * 2.0**-40, (2.0**-40, 2.0**-40), 2)
    np.testing.assert_allclose(small * 1e9, draw(Spec(1.5), x, (1.0, 1.0), 2), atol=1e-12)


def test_a_bad_seed_is_named():
    with pytest.raises(InputError, match="seed must be an integer of at least 0; received -1"):
        PriorDraws(Spec().kernel().profile, 1, (1.0, 1.0), 1, seed=-1)


def test_a_cube_gets_the_same_draws_as_its_points_one_level_at_a_time(random):
    places, prior = random.random((1500, 2)), PriorDraws(Spec(0.5).kernel().profile, 3, (0.3, 0.6), 2, seed=1)
    levels = [make_sites(np.column_stack([places, np.full(1500, t)]), 0.3 + 0.3 * places[:, 0], 2.0) for t in range(9)]
    np.testing.assert_allclose(prior(np.vstack(levels)), np.vstack([prior(own) for own in levels]), atol=3e-5)
