"""The streaming solver on pseudo-observations. Data this small would get a grid, so most tests rule that out."""

import pickle

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import DenseGP, Spec, rms, varying
from support import assert_honest, assert_within, condensed_only, holed_data, pseudo_observation_count, streaming_only

import dnsgp
from dnsgp.errors import AccuracyError, TooLargeError
from dnsgp.solvers.condensed import sizing as cell_sizing
from dnsgp.solvers.condensed import solution as condensed
from dnsgp.solvers.condensed.cells import Cells, condense, from_observations
from dnsgp.spatial.grouping import Groups
from dnsgp.spatial.sites import make_sites


@pytest.fixture
def forced(monkeypatch):
    condensed_only(monkeypatch)
    monkeypatch.setattr(cell_sizing, "_FREE_PSEUDO_OBSERVATIONS", 1000)


@given(count=st.integers(0, 500), width=st.integers(1, 4))
def test_groups_are_the_distinct_rows(count, width):
    rows = np.random.default_rng(count).normal(size=(count, width)).round()
    groups = Groups(rows)
    assert sorted(map(tuple, groups.keys)) == sorted(set(map(tuple, rows)))
    np.testing.assert_array_equal(groups.keys[groups.label], rows)
    np.testing.assert_array_equal(groups.find(np.vstack([rows, np.full(width, 0.5)])), [*groups.label, -1])


@given(dim=st.integers(1, 3), blocks=st.integers(1, 4), flat=st.booleans())
def test_pseudo_observations_say_the_same_about_every_linear_function(dim, blocks, flat):
    random, cells = np.random.default_rng(dim), Cells(2.0, 0.5, 2.0)
    x = random.random((6000, dim)) * [1, not flat, 1][:dim]
    sites = make_sites(x, random.uniform(1.1, 1.5, len(x)), random.uniform(0.5, 2, len(x)))
    noise, columns = random.uniform(0.1, 1, (len(x), 1)), random.normal(size=(len(x), 2))
    parts = [from_observations(*(a[i::blocks] for a in (sites, noise, columns)), cells, dim) for i in range(blocks)]
    few = condense(parts, cells, dim)

    def moments(sites, noise, columns):
        table = np.column_stack([columns, sites[:, -1:], sites[:, :-1] * sites[:, -1:]])
        return table.T @ (table / noise)

    found = moments(few.sites, few.noise, few.columns)
    found[:2, :2] += few.residual
    np.testing.assert_allclose(found, moments(sites, noise, columns), atol=1e-6)
    assert len(few.sites) <= (dim + 2) * 4**dim
    assert few.log_noise == pytest.approx(np.log(noise).sum())


def tracks(x):
    return np.column_stack([x[:, 0], np.round(3 * x[:, 1]) / 3 + 0.05 * np.sin(6 * x[:, 0])])


CASES = {
    "rough line": (1, Spec(0.5, 1.0), np.asarray, 1e-2),
    "smooth line": (1, Spec("se", varying(0.1, 0.3)), np.asarray, 1e-4),
    "tracks": (2, Spec(1.5, 0.5), tracks, 1e-2),
    "repeated stations": (3, Spec(1.5, varying(0.1, 0.3)), lambda x: np.round(4 * x) / 4, 1e-5),
    "jump in length": (1, Spec(1.5, lambda x: np.where(x[:, 0] > 0.3, 0.1, 0.3)), np.asarray, 1e-3),
    "zero amplitude": (1, Spec(1.5, 0.3, lambda x: np.maximum(2 * x[:, 0] - 0.4, 0)), np.asarray, 1e-3),
}


@pytest.mark.parametrize("case", CASES)
def test_mean_std_and_likelihood(forced, case):
    dim, spec, layout, tol = CASES[case]
    x, y, targets = holed_data(4000, dim, 0.4)
    x = layout(x)
    post = dnsgp.GaussianProcess(spec.kernel(), 0.4).fit(x, y, solver="streaming", tol=tol)
    exact, (_, std) = DenseGP(spec, x, y, 0.4), post.predict(targets, return_std=True)
    assert pseudo_observation_count(post) < 0.8 * len(x)
    assert_honest(post, targets, exact, tol)
    np.testing.assert_allclose(std, exact.std(targets), rtol=0.06)
    assert post.log_marginal_likelihood() == pytest.approx(exact.log_likelihood(), abs=0.01 * len(x))


@pytest.mark.parametrize(("shape", "length"), [(2.5, varying(0.25, 0.4)), ("se", 0.15)])
def test_a_dense_plane_agrees_with_the_grid(monkeypatch, shape, length):
    x, y, targets = holed_data(140_000, 2, 0.3)
    gp = dnsgp.GaussianProcess(Spec(shape, length, varying(0.8, 1.2)).kernel(), 0.3)
    streaming_only(monkeypatch, "grid")
    grid = gp.fit(x, y, solver="streaming", tol=1e-3)
    condensed_only(monkeypatch)
    post = gp.fit(x, y, solver="streaming", tol=5e-3)
    assert pseudo_observation_count(post) < 0.95 * len(x)
    (mean, std), (exact_mean, exact_std) = (fit.predict(targets, return_std=True) for fit in (post, grid))
    assert_within(mean, exact_mean, y, 5e-3)
    assert rms(std / exact_std - 1) < 0.04
    assert post.log_marginal_likelihood() == pytest.approx(grid.log_marginal_likelihood(), abs=0.01 * len(x))


@pytest.fixture(params=["dense", "iterative"])
def inner_solver(request, forced, monkeypatch):
    estimate = getattr(cell_sizing, f"estimate_{request.param}")
    monkeypatch.setattr(condensed, "estimate_solve", estimate)


def test_every_feature_through_blocks_an_update_and_a_save(inner_solver, random, tmp_path, monkeypatch):
    monkeypatch.setattr(condensed, "block_rows", lambda _: 400)
    (x, y, targets), spec = holed_data(3000, 1, 0.3), Spec(1.5, 0.2)
    known, wanted = (np.column_stack([np.sin(9 * p), random.normal(size=len(p))]) for p in (x, targets))
    noise, y = random.uniform(0.2, 0.5, len(x)), np.column_stack([y + known @ [1, 2], 3 * y + 7])
    gp, old = dnsgp.GaussianProcess(spec.kernel(), 9.0, trend="linear"), x[:, 0] < 0.8
    first = gp.fit(
        da.from_array(x[old], 100), y[old], noise_std=noise[old], covariates=known[old], solver="streaming", tol=1e-3
    )
    first.save(tmp_path / "model")
    updated = dnsgp.load(tmp_path / "model").update(x[~old], y[~old], noise_std=noise[~old], covariates=known[~old])
    post, exact = pickle.loads(pickle.dumps(updated)), DenseGP(spec, x, y, noise, "linear", known)
    assert (first.report.passes, post.report.solver, post.report.n_points) == (3, "streaming", len(x))
    assert pseudo_observation_count(post) < 0.8 * len(x)
    mean, std = da.compute(*post.predict(da.from_array(targets, 70), covariates=wanted, return_std=True))
    for field in range(2):
        assert_within(mean[:, field], exact.mean(targets, wanted)[:, field], y[:, field], 1e-3)
    np.testing.assert_allclose(std[:, 0], exact.std(targets, wanted), rtol=0.06)
    assert post.log_marginal_likelihood() == pytest.approx(exact.log_likelihood(), abs=0.01 * len(x))
    assert rms(post.covariance(targets[:8], covariates=wanted[:8]) - exact.covariance(targets[:8], wanted[:8])) < 1e-3
    deviations = (post.sample(targets, 32, seed=0, covariates=wanted) - mean[..., None]) / std[..., None]
    assert rms(deviations) == pytest.approx(1, abs=0.1)


def test_sphere_across_the_date_line(forced, random):
    along, targets = random.uniform(-1, 1, 3000), random.uniform([160, 60], [200, 80], (100, 2))
    x, y = np.column_stack([180 + 20 * along, 70 + 10 * along**2]), np.sin(4 * along) + random.normal(0, 0.2, 3000)
    spec = Spec(2.5, 900.0, geometry="sphere")
    post = dnsgp.GaussianProcess(spec.kernel(), 0.2, geometry="sphere").fit(x, y, solver="streaming", tol=3e-3)
    assert pseudo_observation_count(post) < 0.8 * len(x)
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.2).mean(targets), y, 3e-3)


def test_cells_that_prove_too_coarse_take_one_more_pass_or_raise(forced, monkeypatch):
    (x, y, targets), spec = holed_data(3000, 1), Spec(1.5, 0.1)
    gp, size = dnsgp.GaussianProcess(spec.kernel(), 0.1), condensed.size_cells

    def coarse_at_first(problem, model, caution):
        cells = size(problem, model, caution)
        return cells._replace(side=0.03) if caution == 1 else cells

    monkeypatch.setattr(condensed, "size_cells", coarse_at_first)
    post = gp.fit(x, y, solver="streaming", tol=1e-3)
    assert post.report.passes == 3
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-3)
    monkeypatch.setattr(condensed, "size_cells", lambda problem, model, _: coarse_at_first(problem, model, 1))
    with pytest.raises(AccuracyError, match="could not confirm tol"):
        gp.fit(x, y, solver="streaming", tol=1e-3)


def test_a_second_pass_is_judged_by_the_first_where_doubling_overstates_the_error(forced, monkeypatch):
    (x, y, targets), spec = holed_data(3000, 1), Spec(1.5, 0.1)
    monkeypatch.setattr(
        condensed, "condense", lambda parts, cells, dim, joined=1: condense(parts, cells, dim, joined**8)
    )
    post = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x, y, solver="streaming", tol=1e-2)
    assert post.report.passes == 3
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-2)


def test_a_few_points_leave_room_for_any_update(forced):
    (x, y, targets), spec = holed_data(3000, 1), Spec(1.5, 0.1)
    first = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x[:10], y[:10], solver="streaming", tol=1e-3)
    assert_within(first.update(x[10:], y[10:]).predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-3)


def test_an_update_explains_what_it_cannot_do(forced, random):
    x, y, _ = holed_data(20_000, 1, 0.5)
    post = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=0.2), 0.5).fit(x, y, solver="streaming")
    with pytest.raises(AccuracyError, match="outgrown the summary"):
        post.update(random.uniform(0.1, 0.9, 20_000), random.normal(size=20_000), noise_std=1e-2)
    with pytest.raises(ValueError, match="positive noise_std"):
        post.update([0.5], [0.0], noise_std=0)


def test_a_pass_stops_when_the_pseudo_observations_outgrow_memory(forced, monkeypatch):
    monkeypatch.setattr(cell_sizing.Coarseness, "count", lambda *_: 10)
    x, y, _ = holed_data(20_000)
    with pytest.raises(TooLargeError, match=r"pseudo-observations.*need.*memory_limit"):
        dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=0.1), 0.1).fit(
            x, y, solver="streaming", memory_limit="9MB"
        )


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_a_varying_matern_kernel_in_3d_needs_no_giant_grid(nu):
    (x, y, targets), spec = holed_data(1500, 3), Spec(nu, varying(0.1, 0.2))
    gp, options = dnsgp.GaussianProcess(spec.kernel(), 0.1), {"solver": "streaming", "tol": 1e-2}
    assert "pseudo-observations" in str(gp.plan(x, y, **options))
    assert_within(gp.fit(x, y, **options).predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-2)


@pytest.mark.parametrize(
    ("dim", "count", "spec", "noise", "tol"),
    [
        (1, 1e7, Spec("se", varying(0.01, 0.03)), 0.2, 1e-3),
        (2, 3e6, Spec(1.5, 0.1), 0.1, 3e-3),
        (2, 3e6, Spec(1.5, varying(0.06, 0.17)), 0.1, 3e-3),
        (2, 4e6, Spec("se", varying(0.05, 0.1)), 0.5, 1e-2),
        (3, 1e6, Spec("se", varying(0.3, 0.6)), 0.5, 1e-2),
    ],
)
def test_dense_data_gets_a_small_summary_of_some_kind(dim, count, spec, noise, tol):
    x = da.random.default_rng(0).random((int(count), dim), chunks=(250_000, dim))
    gp = dnsgp.GaussianProcess(spec.kernel(), noise)
    plan = gp.plan(x, da.cos(6 * x[:, 0]), solver="streaming", tol=tol, memory_limit="2GB")
    assert plan.passes == 2
    assert plan.memory < 2e9
    assert plan.stand_ins < count / 4


def test_a_store_is_resumed_in_the_way_that_began_it(tmp_path, monkeypatch):
    (x, y, targets), spec = holed_data(2000, 1), Spec(1.5, 0.2)
    gp = dnsgp.GaussianProcess(spec.kernel(), 0.1)
    condensed_only(monkeypatch)
    gp.fit(x, y, solver="streaming", store=tmp_path)
    monkeypatch.undo()
    post = gp.fit(x, y, store=tmp_path)
    assert post.report.passes == 1
    assert pseudo_observation_count(post) < len(x)
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-4)
