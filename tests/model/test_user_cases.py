"""Small inputs of the kinds that trip up kriging libraries."""

import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import cftime
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from oracle import DenseGP, Spec
from support import SOLVERS, assert_within, holed_data, no_computing

import dnsgp

SMOOTH = Spec(2.5, 0.3)
every_solver = pytest.mark.parametrize("solver", SOLVERS)


def check(solver, x, y, targets, spec=SMOOTH, noise=0.1, tol=1e-4):
    post = dnsgp.GaussianProcess(spec.kernel(), noise).fit(x, y, solver=solver, tol=tol)
    assert_within(post.predict(targets), DenseGP(spec, x, y, noise).mean(targets), y, tol)
    return post


def test_few_points_onto_a_huge_lazy_grid():
    x, y, _ = holed_data(100)
    post = dnsgp.GaussianProcess(SMOOTH.kernel(), 0.1).fit(x, y)
    axis = da.linspace(0, 1, 4000, chunks=100)
    grid = da.stack([a.ravel() for a in da.meshgrid(axis, axis.rechunk(-1), indexing="ij")], axis=1)
    with no_computing():
        mean = post.predict(grid)
    assert mean.shape == (16_000_000,)
    rows = slice(8_000_000, 8_400_000, 1001)
    assert_within(mean[rows].compute(), DenseGP(SMOOTH, x, y, 0.1).mean(grid[rows].compute()), y, 1e-4)


@every_solver
def test_one_location_twice(solver):
    x, y = np.array([0.0, 0.4, 0.4, 1.0]), np.array([0.0, 1.0, 2.0, 0.5])
    check(solver, x, y, np.linspace(0, 1, 9))
    with pytest.raises(
        ValueError,
        match="positive noise" if solver == "streaming" else r"Rows \[1, 2\] are duplicates of .*0.4",
    ):
        dnsgp.GaussianProcess(SMOOTH.kernel(), 0).fit(x, y, solver=solver)


@every_solver
def test_missing_rows_are_dropped_and_counted(solver):
    x = np.array([0.0, 0.2, np.nan, 0.7, 1.0, np.inf])
    y = np.ma.masked_equal([1.0, np.nan, 5.0, -99.0, 2.0, 3.0], -99.0)
    gp = dnsgp.GaussianProcess(SMOOTH.kernel(), 0.1)
    post = gp.fit(x, y, solver=solver)
    assert post.report.n_dropped == 4
    mean = post.predict([0.3, np.nan, -np.inf])
    assert mean[0] == pytest.approx(DenseGP(SMOOTH, [0.0, 1.0], [1.0, 2.0], 0.1).mean([0.3])[0], abs=5e-5)
    assert np.isnan(mean[1:]).all()
    assert post.predict(np.zeros(0)).shape == (0,)
    with pytest.raises(ValueError, match="All 3 rows"):
        gp.fit(x[1:4], y[1:4], solver=solver)


@every_solver
@pytest.mark.parametrize("y", [[4.0], [4.0, 4.0, 4.0], [0.0, 0.0, 0.0]])
def test_one_point_and_constant_values(solver, y):
    post = dnsgp.GaussianProcess(SMOOTH.kernel(), 0.1).fit([0.1, 0.5, 0.6][: len(y)], y, solver=solver)
    mean, std = post.predict([0.1, 0.3, 9.0], return_std=True)
    np.testing.assert_allclose(mean, y[0], atol=1e-9)
    np.testing.assert_allclose(std, DenseGP(SMOOTH, [0.1, 0.5, 0.6][: len(y)], y, 0.1).std([0.1, 0.3, 9.0]), rtol=0.02)


@pytest.mark.parametrize("solver", SOLVERS[:2])
def test_noise_free_data_is_interpolated(solver):
    x, y, _ = holed_data(400, noise=0)
    mean, std = (
        dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=0.3), 0)
        .fit(x, y, solver=solver)
        .predict(x, return_std=True)
    )
    assert_within(mean, y, y, 1e-4)
    np.testing.assert_allclose(std, 0, atol=1e-4)


@every_solver
def test_far_targets_get_the_prior_not_a_periodic_image(solver):
    x = np.linspace(-1, 1, 300)
    post = dnsgp.GaussianProcess(SMOOTH.kernel(), 0.1, trend=None).fit(x, 2 + np.sin(4 * x), solver=solver)
    line = np.linspace(-25, 25, 2001)
    exact = DenseGP(SMOOTH, x, 2 + np.sin(4 * x), 0.1, None)
    np.testing.assert_allclose(post.predict(line), exact.mean(line), atol=2e-4)
    mean, std = post.predict([-20, 0], return_std=True)
    assert (mean[0], std[0]) == pytest.approx((0, 1))
    assert mean[1] == pytest.approx(post.predict([0])[0], abs=1e-9)


@every_solver
def test_target_with_an_unseen_length_scale(solver):
    x, spec, targets = (
        np.linspace(0, 1, 300),
        Spec(2.5, lambda p: 0.2 * np.exp(p[:, 0])),
        np.array([-0.4, 0.5, 1.5]),
    )
    gp, y = dnsgp.GaussianProcess(spec.kernel(), 0.1), np.sin(6 * x)
    if solver == "streaming":
        with pytest.raises(ValueError, match="targets="):
            gp.fit(x, y, solver=solver).predict(targets)
    post = gp.fit(x, y, solver=solver, targets=targets if solver == "streaming" else None)
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-4)


def test_many_targets_with_unseen_length_scales_get_their_own_plan():
    x, spec = np.linspace(0, 1, 1500), Spec(1.5, lambda p: 0.2 * np.exp(p[:, 0]))
    targets, y = np.linspace(-1, 2, 100_000), np.sin(6 * x)
    mean = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x, y, solver="iterative").predict(targets)
    assert_within(mean[::300], DenseGP(spec, x, y, 0.1).mean(targets[::300]), y, 1e-4)


@every_solver
@pytest.mark.parametrize(
    ("offset", "unit", "level", "size"),
    [(5e6, 1e3, 1e4, 1.0), (1.7e9, 3600.0, 0.0, 1e-9), (0.0, 1e-8, -1e9, 1e7)],
)
def test_units_and_offsets(solver, offset, unit, level, size):
    x, y, targets = holed_data(400)
    gp = dnsgp.GaussianProcess(
        dnsgp.SquaredExponential(length_scale=0.3 * unit, amplitude=size), 0.1 * size, trend="linear"
    )
    mean, std = gp.fit(offset + unit * x, level + size * y, solver=solver).predict(
        offset + unit * targets, return_std=True
    )
    exact = DenseGP(Spec("se", 0.3), x, y, 0.1, "linear")
    assert_within((mean - level) / size, exact.mean(targets), y, 1e-4)
    np.testing.assert_allclose(std / size, exact.std(targets), rtol=0.06)


@every_solver
def test_dates_and_calendars(solver):
    days, spec = np.arange(0, 120, 2), Spec(2.5, 20.0)
    y, gp = np.sin(days / 9), dnsgp.GaussianProcess(spec.kernel(), 0.1)
    exact = DenseGP(spec, days, y, 0.1).mean(days + 1)
    dates = pd.Series(pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(days, "D"))
    later = np.datetime64("2020-01-02", "s") + days * np.timedelta64(1, "D")
    assert_within(gp.fit(dates, y, solver=solver).predict(later), exact, y, 1e-4)
    noleap = cftime.num2date(days, "days since 2020-01-01", "noleap")
    post = gp.fit(noleap, y, solver=solver)
    assert_within(post.predict(cftime.num2date(days, "days since 2020-01-02", "noleap")), exact, y, 1e-4)
    with pytest.raises(ValueError, match=r"'standard' calendar.*'noleap'"):
        post.predict(later)


@every_solver
def test_dense_points_with_tiny_noise_converge_or_explain(random, solver):
    x = np.sort(random.random(400))
    gp = dnsgp.GaussianProcess(dnsgp.SquaredExponential(length_scale=0.3), 1e-8)
    with pytest.raises(dnsgp.Error, match=r"(?i)raise noise_std"):
        gp.fit(x, random.normal(size=400), solver=solver)


@every_solver
@pytest.mark.parametrize("layout", ["line", "plane", "clusters", "tracks"])
def test_awkward_layouts(random, solver, layout):
    t = random.random(700)
    x = {
        "line": np.outer(t, [1.0, 0.5]),
        "plane": np.column_stack([t, random.random(700), np.full(700, 3.0)]),
        "clusters": random.random((4, 2))[random.integers(4, size=700)] + 1e-3 * random.normal(size=(700, 2)),
        "tracks": np.column_stack([t, random.integers(4, size=700) / 4 + 0.05 * t]),
    }[layout]
    targets = random.uniform(x.min(0), x.max(0), (100, x.shape[1]))
    check(solver, x, np.sin(5 * x[:, 0]) + 0.1 * random.normal(size=700), targets, Spec("se", 0.3))


@every_solver
@pytest.mark.parametrize("kind", ["empty and mismatched", "unknown", "unknown and mismatched", "unknown beside numpy"])
def test_any_dask_chunks(solver, kind):
    x, y, targets = holed_data(300, 1)
    lazy_x, lazy_y = da.from_array(x, ((0, 7, 0, len(x) - 7), 1)), da.from_array(y, len(x) // 4 + 1)
    if kind != "empty and mismatched":
        lazy_x = lazy_x[lazy_x[:, 0] > -1]
        lazy_y = {"unknown": lazy_y.rechunk(((0, 7, 0, len(x) - 7),)), "unknown and mismatched": lazy_y}.get(kind)
        lazy_y = y if lazy_y is None else lazy_y[lazy_y > -9]
    post = dnsgp.GaussianProcess(SMOOTH.kernel(), 0.1).fit(lazy_x, lazy_y, solver=solver)
    lazy_targets = da.from_array(targets, ((0, 60, 100), 1))
    for points in (lazy_targets, lazy_targets[lazy_targets[:, 0] > -9]):
        assert_within(post.predict(points).compute(), DenseGP(SMOOTH, x, y, 0.1).mean(targets), y, 1e-4)


@every_solver
def test_one_model_from_four_threads_and_from_a_pickle(solver):
    x, y, targets = holed_data(500)
    post = check(solver, x, y, targets, Spec("se", lambda p: 0.3 + 0.01 * p[:, 0]))

    def use(model):
        return np.concatenate([*model.predict(targets, return_std=True), model.covariance(targets[:2]).ravel()])

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(use, [post] * 4))
    for result in [*results[1:], use(pickle.loads(pickle.dumps(post)))]:
        np.testing.assert_allclose(result, results[0], atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.ones((2, 9))}, r"\(2, 9\).*\(9,\).*x.T"),
        ({"x": np.ones((2, 3)), "y": np.ones(3)}, r"\(2, 3\).*\(3,\).*x.T"),
        ({"x": np.ones((9, 4))}, "d = 1, 2 or 3"),
        ({"x": np.ones((0, 2)), "y": []}, "at least one point"),
        ({"y": ["a"] * 9}, "real numbers"),
        ({"y": np.full(9, np.inf)}, "infinite"),
        ({"y": np.ones((9, 2, 2))}, r"\(9, 2, 2\)"),
        ({"noise_std": -np.ones(9)}, "not negative"),
        ({"covariates": np.ones(9)}, "cannot determine"),
        ({"solver": "fast"}, "'auto', 'dense'"),
        ({"tol": 2}, "below 1"),
        ({"store": 3}, "path or a URL"),
        ({"targets": np.ones((4, 3))}, "3 coordinate"),
    ],
)
def test_bad_input_is_explained(random, change, message):
    with pytest.raises(dnsgp.Error, match=message) as caught:
        dnsgp.GaussianProcess(SMOOTH.kernel(), 0.1).fit(**{"x": random.random((9, 2)), "y": np.arange(9.0), **change})
    assert isinstance(caught.value, ValueError)


def test_html_keeps_users_text_as_text():
    class Field:
        def __call__(self, x):
            return np.ones(len(x))

        def __repr__(self):
            return "<script>alert(1)</script>"

    gp = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=Field()), 0.1)
    for shown in (gp, gp.fit([0, 1], [0, 1])):
        assert "&lt;script&gt;" in shown._repr_html_()
        assert "<script>" not in shown._repr_html_()
    assert "dense" in gp.plan([0, 1], [0, 1])._repr_html_()


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (None, False), (False, False)])
def test_progress_is_off_unless_interactive_or_asked_for(monkeypatch, progress, shown):
    monkeypatch.setattr("sys.stderr", screen := io.StringIO())
    x, y, _ = holed_data(200)
    dnsgp.GaussianProcess(SMOOTH.kernel(), 0.1).fit(x, y, solver="iterative", progress=progress)
    assert ("solve" in screen.getvalue()) == shown
