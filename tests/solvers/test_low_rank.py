"""The streaming solver on pivots, against the dense oracle."""

import gc
import pickle
import weakref

import dask.array as da
import numpy as np
import pytest
from oracle import DenseGP, Spec, rms, varying
from support import assert_within, holed_data, streaming_only

import dnsgp
from dnsgp.errors import InputError
from dnsgp.solvers import choice
from dnsgp.solvers.grid.solution import FourierSolution
from dnsgp.solvers.lowrank import sizing, solution
from dnsgp.solvers.protocol import Estimate

SPEC = Spec("se", varying(0.35, 0.5), lambda p: 1 + 0.3 * p[:, 0])


@pytest.fixture
def on_pivots(monkeypatch):
    streaming_only(monkeypatch, "lowrank")
    monkeypatch.setattr(solution, "block_rows", lambda _: 700)


@pytest.mark.parametrize(
    ("dim", "spec", "tol"),
    [
        (2, SPEC, 1e-2),
        (2, SPEC, 3e-5),
        (2, Spec("se", 0.3, anisotropy=[[1.0, 0.5], [0.5, 0.6]]), 1e-4),
        (3, Spec("se", lambda p: 0.6 + 0.1 * np.sin(2 * p[:, 0])), 1e-4),
    ],
)
def test_the_mean_keeps_tol_in_the_box_and_around_it(on_pivots, monkeypatch, random, dim, spec, tol):
    # Three levels of cells, as many points would get.
    monkeypatch.setattr(sizing, "_pass_seconds", lambda _, outline: abs(len(outline.shapes) - (5 - dim)))
    x, y, targets = holed_data(1500, dim)
    noise, around = random.uniform(0.05, 0.2, len(x)), random.random((200, dim))
    around[:, 0] = np.where(random.random(200) < 0.5, -0.25 * around[:, 0], 1 + 0.25 * around[:, 0])
    gp, exact = dnsgp.GaussianProcess(spec.kernel(), 0.1, trend="linear"), DenseGP(spec, x, y, noise, "linear")
    post = gp.fit(da.from_array(x, (400, dim)), y, noise_std=noise, solver="streaming", tol=tol)
    for points in (targets, around):
        mean, std = post.predict(points, return_std=True)
        assert_within(mean, exact.mean(points), y, tol)
        np.testing.assert_allclose(std, exact.std(points), rtol=0.02)


def test_uncertainty_updates_and_saving(on_pivots, tmp_path):
    x, y, targets = holed_data(1200)
    gp, exact, few = dnsgp.GaussianProcess(SPEC.kernel(), 0.1), DenseGP(SPEC, x, y, 0.1), targets[::12]
    first = gp.fit(x[:600], y[:600], solver="streaming", targets=[[0, 0], [1, 1]], tol=3e-5)
    first.save(tmp_path / "model")
    loaded = dnsgp.load(tmp_path / "model", length_scale=SPEC.length_scale, amplitude=SPEC.amplitude)
    post, covariance = loaded.update(x[600:], y[600:]), exact.covariance(few)
    assert_within(post.predict(targets), exact.mean(targets), y, 3e-5)
    np.testing.assert_allclose(post.covariance(few), covariance, atol=1e-3 * covariance.max())
    assert post.average(few)[1] == pytest.approx(np.sqrt(covariance.mean()), rel=0.01)
    assert post.log_marginal_likelihood() == pytest.approx(exact.log_likelihood(), abs=0.01)
    draws = post.sample(targets, 200, seed=0)
    assert rms(draws.std(axis=1) / exact.std(targets) - 1) < 0.12
    assert rms((draws.mean(axis=1) - exact.mean(targets)) / exact.std(targets)) < 0.15
    with pytest.raises(InputError, match="leave the box"):
        post.update(x[:5] + 1, y[:5])


def test_a_store_resumes_with_its_own_pivots(on_pivots, monkeypatch, tmp_path):
    (x, y, targets), gp = holed_data(1000), dnsgp.GaussianProcess(dnsgp.SquaredExponential(length_scale=0.3), 0.1)
    first = gp.fit(x, y, solver="streaming", store=tmp_path)
    for name in ("choose_pivots", "_block_sums"):
        monkeypatch.setattr(solution, name, lambda *_, **__: pytest.fail("the work was repeated"))
    again = pickle.loads(pickle.dumps(gp.fit(x, y, solver="streaming", store=tmp_path)))
    np.testing.assert_allclose(again.predict(targets), first.predict(targets), atol=1e-7)


def test_a_rough_length_scale_falls_back_on_the_grid(monkeypatch):
    monkeypatch.setattr(choice, "SOLUTIONS", {key: choice.SOLUTIONS[key] for key in ("grid", "lowrank")})
    monkeypatch.setattr(FourierSolution, "estimate", lambda *_: Estimate("streaming", 1e4, 0, form="grid"))
    monkeypatch.setattr(sizing, "_modelled_rank", lambda *_: 5)
    (x, y, targets), spec = holed_data(800), Spec("se", lambda p: 0.2 + 0.08 * np.sin(300 * p[:, 0]))
    gp = dnsgp.GaussianProcess(spec.kernel(), 0.1)
    assert gp.plan(x, y, solver="streaming").pivots
    post = gp.fit(x, y, solver="streaming", tol=1e-3)
    assert isinstance(post._solution, FourierSolution)
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-3)


def test_a_block_is_freed_without_the_garbage_collector(on_pivots, monkeypatch):
    blocks, gather = [], solution.Hierarchy.gather

    def watched(cells, profile, x, sites, *rest):
        blocks.append(weakref.ref(sites))
        return gather(cells, profile, x, sites, *rest)

    monkeypatch.setattr(solution.Hierarchy, "gather", watched)
    gc.disable()
    try:
        dnsgp.GaussianProcess(SPEC.kernel(), 0.1).fit(*holed_data(500)[:2], solver="streaming")
        assert {block() for block in blocks} == {None}
    finally:
        gc.enable()


def test_rounding_spares_a_mean_that_extrapolates_a_great_signal(on_pivots, random):
    x, around, spec = random.random((2000, 2)), random.random((200, 2)), Spec("se", varying(0.15, 0.2))
    y, around[:, 0] = np.cos(9 * x[:, 0] * x[:, 1]) + random.normal(0, 3e-4, 2000), 1 + 0.15 * around[:, 0]
    post = dnsgp.GaussianProcess(spec.kernel(), 3e-4).fit(x, y, solver="streaming", tol=1e-3)
    assert_within(post.predict(around), DenseGP(spec, x, y, 3e-4).mean(around), y, 1e-3)
