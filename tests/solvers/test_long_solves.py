"""What the iterative solver does only for many points, made to happen for few."""

import numpy as np
import pytest
from oracle import DenseGP, Spec, rms, varying
from support import assert_within, holed_data

import dnsgp
from dnsgp.inputs import shuffle, tiles
from dnsgp.solvers.iterative import krylov, sizing, solution, state


@pytest.fixture
def as_if_large(monkeypatch):
    """Takes every economy of a large solve, and lists the shape of the columns' mixing at each refresh."""
    for module in (sizing, solution):
        monkeypatch.setattr(module, "MANY_POINTS", 0)
    monkeypatch.setattr(solution, "loose_budget", lambda profile, work, budget, contrast: (0.05 / contrast, None))
    shapes, refresh = [], krylov.TiledSystem.refresh

    def listed(system, product, number, mixing, change):
        shapes.append(mixing.shape)
        return refresh(system, product, number, mixing, change)

    monkeypatch.setattr(krylov.TiledSystem, "refresh", listed)
    return shapes


@pytest.mark.parametrize(
    ("dim", "spec", "noise"),
    [
        (2, Spec(0.5, varying(0.1, 0.5)), 0.02),
        (2, Spec("se", 0.1), 0.1),
        (3, Spec(1.5, 0.8), 0.3),
        (2, Spec(2.5, 0.3), 0.01),
    ],
)
def test_measured_stopping_and_looser_products_keep_tol(as_if_large, dim, spec, noise):
    x, y, targets = holed_data(2500, dim, noise)
    post = dnsgp.GaussianProcess(spec.kernel(), noise).fit(x, y, solver="iterative")
    assert as_if_large, "no residual was refreshed"
    exact = DenseGP(spec, x, y, noise).mean(targets)
    assert_within(post.predict(targets), exact, y, 1e-4)
    assert rms(post.predict(targets) - exact) / y.std() < post.report.estimated_error + 2e-5


def test_a_frozen_trend_keeps_the_mean_and_the_error_bars(as_if_large):
    (x, y, targets), spec = holed_data(2500, 2, 0.05), Spec(0.5, varying(0.3, 0.5))
    targets, y = 1.6 * targets - 0.3, y + 3 * x[:, 0]
    post = dnsgp.GaussianProcess(spec.kernel(), 0.05, trend="linear").fit(x, y, solver="iterative")
    assert as_if_large[-1] == (4, 1)
    exact, (mean, std) = DenseGP(spec, x, y, 0.05, trend="linear"), post.predict(targets, return_std=True)
    assert_within(mean, exact.mean(targets), y, 1e-4)
    assert np.mean(abs(std / exact.std(targets) - 1)) < 0.02
    assert rms(post.covariance(targets[:16]) - exact.covariance(targets[:16])) < 1e-4


@pytest.mark.parametrize("loose", [None, 0.05])
@pytest.mark.parametrize("trend_error", [0.02, 0.2])
def test_a_frozen_trend_is_refreshed_when_its_coefficients_move(as_if_large, monkeypatch, loose, trend_error):
    monkeypatch.setattr(solution, "loose_budget", lambda *arguments: (loose and loose / arguments[-1], None))
    monkeypatch.setattr(state, "_TREND_ERROR", trend_error)
    monkeypatch.setattr(state, "_TREND_SLACK", np.inf)
    (x, y, targets), spec = holed_data(2500, 2, 0.05), Spec(0.5, varying(0.3, 0.5))
    post = dnsgp.GaussianProcess(spec.kernel(), 0.05, trend="linear").fit(x, y, solver="iterative", tol=1e-5)
    assert as_if_large[-1] == (4, 1)
    assert post.report.iterations < 40
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.05, trend="linear").mean(targets), y, 1e-5)


def test_a_product_too_loose_to_be_positive_is_tightened(as_if_large, monkeypatch):
    monkeypatch.setattr(solution, "loose_budget", lambda profile, work, budget, contrast: (30 / contrast, None))
    (x, y, targets), spec = holed_data(2500, 2, 0.02), Spec(1.5, 0.2)
    post = dnsgp.GaussianProcess(spec.kernel(), 0.02).fit(x, y, solver="iterative")
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.02).mean(targets), y, 1e-4)


def test_a_solve_resumes_after_a_refresh(as_if_large, monkeypatch, tmp_path):
    (x, y, targets), spec, step = holed_data(2500, 2, 0.05), Spec(0.5, 0.3), krylov.TiledSystem.step
    gp = dnsgp.GaussianProcess(spec.kernel(), 0.05, trend="linear")
    with monkeypatch.context() as patch:
        patch.setattr(krylov.TiledSystem, "step", lambda *arguments: 1 / 0 if as_if_large else step(*arguments))
        with pytest.raises(ZeroDivisionError):
            gp.fit(x, y, solver="iterative", store=tmp_path)
    exact = DenseGP(spec, x, y, 0.05, trend="linear").mean(targets)
    assert_within(gp.fit(x, y, solver="iterative", store=tmp_path).predict(targets), exact, y, 1e-4)


def test_a_shuffle_in_rounds_gives_the_same_fit(monkeypatch, tmp_path):
    monkeypatch.setattr(shuffle, "_FAN", 2)
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 500)
    (x, y, targets), spec = holed_data(2500), Spec(0.5, 0.2)
    post = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x, y, solver="iterative", store=tmp_path)
    assert len(shuffle.round_spans(len(post._solution.tiles))) == 3
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-4)
    assert not list(tmp_path.glob("piece*"))


@pytest.mark.parametrize("count", [1, 64, 65, 2500, 4096, 100_000])
def test_no_round_cuts_more_ways_than_the_fan(count):
    spans = np.array([count, *shuffle.round_spans(count)])
    assert spans[-1] == 1
    assert np.all(np.ceil(spans[:-1] / spans[1:]) <= 64)
