"""Error bars, covariances, samples and likelihoods against the dense oracle."""

import dask.array as da
import numpy as np
import pytest
from oracle import DenseGP, Spec, rms, varying
from support import SOLVERS, holed_data, no_computing

import dnsgp

# The streaming solver meets rough data in one dimension, where its grid can resolve it.
CASES = {
    "rough": (Spec(0.5, 0.3), 0.03, {"streaming": (1, 300, 3e-3)}),
    "smooth": (Spec(2.5, varying(0.25, 0.35), 1.5), 0.3, {}),
}


@pytest.fixture(scope="module", params=[(case, solver) for case in CASES for solver in SOLVERS], ids="-".join)
def fitted(request):
    case, solver = request.param
    spec, noise, special = CASES[case]
    dim, count, tol = special.get(solver, (2, 900, 1e-4))
    x, y, targets = holed_data(count, dim, noise)
    post = dnsgp.GaussianProcess(spec.kernel(), noise, trend="linear").fit(x, y, solver=solver, tol=tol)
    return post, DenseGP(spec, x, y, noise, "linear"), np.vstack([targets, np.full((1, dim), -0.5)]), tol


def test_std(fitted):
    post, exact, targets, _ = fitted
    error = np.abs(post.predict(targets, return_std=True)[1] / exact.std(targets) - 1)
    assert error.mean() < 0.02
    assert error.max() < 0.06


def test_covariance(fitted):
    post, exact, targets, tol = fitted
    wanted = exact.covariance(targets[115:135])
    assert rms(post.covariance(targets[115:135], targets[118:122]) - wanted[:, 3:7]) < tol
    square = post.covariance(da.from_array(targets[118:122], 3)).compute()
    np.testing.assert_array_equal(square, square.T)
    assert rms(square - wanted[3:7, 3:7]) < tol


def test_likelihood(fitted):
    post, exact, _, _ = fitted
    allowed = 1e-7 if post.report.solver == "dense" else 0.01 * len(exact.y)
    assert post.log_marginal_likelihood() == pytest.approx(exact.log_likelihood(), abs=allowed)


@pytest.mark.parametrize(
    ("count", "points"), [(24, slice(0, 150, 2)), (2000, slice(117, 123))], ids=["fields", "few targets"]
)
def test_sample_moments(fitted, count, points):
    post, exact, targets, _ = fitted
    targets = targets[points]
    deviation = post.sample(targets, count, seed=1) - exact.mean(targets)[:, None]
    # Whitened by the exact covariance, right draws are independent standard normal numbers.
    values, vectors = np.linalg.eigh(exact.covariance(targets))
    white = (vectors.T @ deviation / np.sqrt(np.abs(values))[:, None])[values > 1e-3 * values.max()]
    assert abs(white.mean()) < 4 / np.sqrt(white.size)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)


def test_a_sample_is_one_field_whatever_the_chunks(fitted):
    post, _, targets, tol = fitted
    whole = post.sample(targets, 2, seed=3)
    lazy = post.sample(da.from_array(targets[::-1], (37, -1)), 2, seed=3)
    np.testing.assert_allclose(lazy.compute()[::-1], whole, atol=tol)


def test_dask_targets_stay_lazy(fitted):
    post, _, targets, _ = fitted
    with no_computing():
        mean, std = post.predict(da.from_array(targets, (50, 1)), return_std=True)
    assert mean.chunks == std.chunks == ((50, 50, 50, 11),)
    eager = post.predict(targets, return_std=True)
    np.testing.assert_allclose(mean, eager[0], atol=1e-4)
    np.testing.assert_allclose(std, eager[1], rtol=0.05)


def test_streaming_with_a_whole_factor_is_exact():
    (x, y, targets), spec = holed_data(800), Spec("se", 0.3)
    post, exact = (
        dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x, y, solver="streaming"),
        DenseGP(spec, x, y, 0.1),
    )
    assert post.log_marginal_likelihood() == pytest.approx(exact.log_likelihood(), abs=1e-2)
    np.testing.assert_allclose(post.predict(targets, return_std=True)[1], exact.std(targets), rtol=1e-3)
    far = post.sample([[30.0, 30.0]], 60, seed=0)
    assert np.std(far) == pytest.approx(exact.std(np.array([[30.0, 30.0]]))[0], rel=0.35)


def test_samples_of_several_fields():
    x, y, targets = holed_data(200)
    post = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=0.3), 0.1).fit(x, np.column_stack([y, y + 100]))
    samples = post.sample(targets, 3, seed=0)
    assert samples.shape == (len(targets), 2, 3)
    assert 0.05 < np.std(samples[:, 1] - samples[:, 0] - 100) < 1
