"""Overlapping windows give the posterior of the whole record."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from oracle import DenseGP, Spec, SumSpec, rms
from support import assert_within

import dnsgp
from dnsgp.solvers.windowed import record, sizing
from dnsgp.solvers.windowed.functions import Windows

SPEC = Spec(0.5, 1.0, 1.0, np.diag([0.4, 0.4, 1.5]) ** 2)


def days(random, count=1500, length=120):
    x, targets = (random.random((n, 3)) * [1, 1, length] for n in (count, 150))
    return x, np.sin(4 * x[:, 0] + x[:, 2] / 2) + x[:, 2] / 100 + random.normal(0, 0.2, count), targets


def fit(x, y, spec=SPEC, trend="constant", **options):
    gp = dnsgp.GaussianProcess(
        spec.kernel(), 0.2, trend=trend, geometry=spec.geometry, group_std=0.3 * ("groups" in options)
    )
    return gp.fit(x, y, solver="windowed", **options)


def assert_posterior(post, exact, targets, tol=1e-4, covariates=None):
    mean, std = post.predict(targets, return_std=True, covariates=covariates)
    assert len(post._solution.windows) > 1
    assert_within(mean, exact.mean(targets, covariates), exact.y, tol)
    np.testing.assert_allclose(std, exact.std(targets, covariates), rtol=0.04)


@pytest.mark.parametrize("dense_points", [0, 2500])
@pytest.mark.parametrize("trend", [None, "linear"])
def test_mean_and_std_with_a_trend_and_a_covariate(trend, dense_points, random, monkeypatch):
    monkeypatch.setattr(record, "_DENSE_POINTS", dense_points)
    x, y, targets = days(random)
    targets[:30] += [0.4, 0, 1]
    post = fit(x, y, trend=trend, covariates=np.cos(x[:, 1]))
    assert_posterior(post, DenseGP(SPEC, x, y, 0.2, trend, np.cos(x[:, 1])), targets, covariates=np.cos(targets[:, 1]))


def test_every_method(random, tmp_path):
    x, y, targets = days(random)
    fit(x, y).save(tmp_path / "m.zarr")
    post, exact = pickle.loads(pickle.dumps(dnsgp.load(tmp_path / "m.zarr"))), DenseGP(SPEC, x, y, 0.2)
    assert_posterior(post, exact, targets)
    covariance = exact.covariance(targets)
    assert post.report.solver == "windowed"
    assert rms(post.covariance(targets, targets[:20]) - covariance[:, :20]) < 1e-4
    assert post.average(targets) == pytest.approx((exact.mean(targets).mean(), covariance.mean() ** 0.5), rel=2e-3)
    assert post.log_marginal_likelihood() == pytest.approx(exact.log_likelihood(), abs=0.1)
    edge = post._solution.record.cuts.edges[2][0]
    draws = post.sample(np.vstack([targets, [[0.5, 0.5, edge - 1e-9], [0.5, 0.5, edge + 1e-9]]]), 20, seed=0)
    assert rms(draws[-1] - draws[-2]) < 2e-3
    assert rms((draws[:-2] - exact.mean(targets)[:, None]) / exact.std(targets)[:, None]) == pytest.approx(1, abs=0.07)


def test_a_long_gap_and_a_margin_that_starts_too_narrow(random, monkeypatch):
    monkeypatch.setattr(sizing, "_SCREENED", 0.05)
    x, y, targets = days(random)
    kept, spec = np.abs(x[:, 2] - 60) > 9, Spec(1.5, 1.0, 1.0, np.diag([0.4, 0.4, 6]) ** 2)
    post = fit(x[kept], y[kept], spec)
    assert_posterior(post, DenseGP(spec, x[kept], y[kept], 0.2), targets)
    assert max(window.widths[2] for window in post._solution.windows.values()) > 3


def test_dense_data_gets_narrow_margins_that_keep_tol(random, monkeypatch):
    monkeypatch.setattr(sizing, "_WORTH_MEASURING", 0)
    x = np.indices((5, 5, 90), float).reshape(3, -1).T / [8, 8, 3]
    y, targets = np.sin(4 * x[:, 0] + x[:, 2]) + random.normal(0, 0.2, len(x)), random.random((150, 3)) * x.max(axis=0)
    post = fit(x, y)
    assert post._solution.record.cuts.margins[2] < 0.8 * sizing.choose_cuts(post._solution.problem).margins[2]
    assert_posterior(post, DenseGP(SPEC, x, y, 0.2), targets)


def test_blocks_of_targets_share_an_opened_window_though_the_cache_is_full(random, monkeypatch):
    x, y, _ = days(random)
    post, opened, real = fit(x, y), [], Windows.opened
    monkeypatch.setattr(Windows, "opened", lambda self, core: opened.append(core) or real(self, core))
    monkeypatch.setattr(post._solution.workspace.cache, "_budget", 150_000)
    for day in range(0, 120, 5):
        post.predict([[0.5, 0.5, day]])
    assert opened == sorted(post._solution.windows)


@pytest.mark.parametrize("spec", [SPEC, SumSpec([(SPEC, False, None), (Spec(1.5, 0.5), True, None)])])
def test_the_gaps_of_a_grid_are_filled_without_opening_a_window(spec, random, monkeypatch):
    cells = np.indices((90, 5, 5), float).reshape(3, -1).T / [3, 8, 3]
    cells, seen = cells if isinstance(spec, SumSpec) else cells[:, ::-1] * [0.4, 1, 1], random.random(len(cells)) < 0.6
    x, y = cells[seen], np.sin(cells[seen].sum(axis=1)) + random.normal(0, 0.2, seen.sum())
    post, exact, opened, real = fit(x, y, spec), DenseGP(spec, x, y, 0.2), [], Windows.opened
    monkeypatch.setattr(Windows, "opened", lambda self, core: opened.append(core) or real(self, core))
    assert_within(post.predict(cells[~seen]), exact.mean(cells[~seen]), y, 1e-4)
    assert len(post._solution.windows) > 1
    assert not opened
    mixed = cells[:200] + 0.01 * (np.arange(200) % 2)[:, None]
    assert_within(post.predict(mixed), exact.mean(mixed), y, 1e-4)
    parts = sum(post.predict(cells[:50], term=term) for term in range(len(post.gp.kernel.terms)))
    assert np.ptp(post.predict(cells[:50]) - parts) < 1e-3


def test_cuts_in_space_when_memory_is_short(random, monkeypatch):
    monkeypatch.setattr(sizing, "capacity", lambda problem: 500)
    x, targets, spec = random.random((2000, 2)), random.random((200, 2)), Spec(1.5, 0.02)
    y = np.sin(40 * x[:, 0]) + random.normal(0, 0.2, 2000)
    post = fit(x, y, spec, tol=1e-3)
    assert min(post._solution.record.cuts.shape) > 1
    assert_posterior(post, DenseGP(spec, x, y, 0.2), targets, 1e-3)


def test_lasting_terms_are_cut_in_space_and_groups_have_their_offsets(random):
    x, y, targets = days(random, length=10)
    x[:, 0], targets[:, 0], groups = 40 * x[:, 0], 40 * targets[:, 0], (40 * x[:, 0]).astype(int)
    spec = SumSpec([(SPEC, False, None), (Spec(1.5, 0.5), True, None), (Spec(0.5, 0.5), True, 4)])
    post, exact = fit(x, y, spec, groups=groups), DenseGP(spec, x, y, 0.2, groups=groups, group_std=0.3)
    assert_posterior(post, exact, targets)
    assert_within(post.group_offsets.to_numpy(), 0.09 * np.bincount(groups, exact.alpha), y, 1e-3)


def test_an_update_solves_only_the_last_windows(random):
    x, y, targets = days(random)
    old = x[:, 2] < 80
    first = fit(x[old], y[old])
    post = first.update(x[~old], y[~old])
    assert post._solution.windows[0, 0, 0] is first._solution.windows[0, 0, 0]
    assert len(post._solution.windows) > len(first._solution.windows)
    assert_posterior(post, DenseGP(SPEC, x, y, 0.2), targets)
    assert_posterior(first, DenseGP(SPEC, x[old], y[old], 0.2), targets)


def test_a_stopped_fit_goes_on_from_its_store(random, tmp_path, monkeypatch):
    (x, y, targets), solves, solution = days(random), [], record.Record.solution

    def counted(*arguments, **options):
        solves.append(None)
        if len(solves) == 3:
            raise RuntimeError("stopped")
        return solution(*arguments, **options)

    monkeypatch.setattr(record.Record, "solution", counted)
    data = da.from_array(x, (400, 3)), da.from_array(y, 400)
    with pytest.raises(RuntimeError):
        fit(*data, store=tmp_path / "work")
    assert_posterior(fit(*data, store=tmp_path / "work"), DenseGP(SPEC, x, y, 0.2), targets)
    solves[:] = [None] * 3
    assert fit(*data, store=tmp_path / "work").report.passes == 1
    assert len(solves) == 3


def test_a_fit_with_measured_margins_goes_on_with_other_workers(random, tmp_path, monkeypatch):
    monkeypatch.setattr(sizing, "_WORTH_MEASURING", 0)
    x = np.indices((5, 5, 90), float).reshape(3, -1).T / [8, 8, 3]
    y, targets = np.sin(4 * x[:, 0] + x[:, 2]) + random.normal(0, 0.2, len(x)), random.random((150, 3)) * x.max(axis=0)
    first = fit(x, y, store=tmp_path / "work")
    with dask.config.set(num_workers=5):
        again = fit(x, y, store=tmp_path / "work")
    assert again._solution.record.cuts.to_json() == first._solution.record.cuts.to_json()
    assert_posterior(again, DenseGP(SPEC, x, y, 0.2), targets)
