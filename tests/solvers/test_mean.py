"""The promise on the posterior mean, for each solver."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask.system import CPU_COUNT
from oracle import DenseGP, Spec, rms, varying
from scipy import linalg
from sklearn import gaussian_process as sk
from support import SOLVERS, assert_honest, assert_within, holed_data, streaming_only
from threadpoolctl import threadpool_info, threadpool_limits

import dnsgp
from dnsgp.errors import TooLargeError
from dnsgp.solvers import dense
from dnsgp.vecchia import sparse as vecchia


@pytest.mark.parametrize(
    ("dim", "shape", "length", "noise"),
    [
        (1, 0.5, varying(0.05, 0.5), 1e-3),
        (1, "se", 0.05, 1e-3),
        (2, 0.5, 5.0, 1e-2),
        (2, 1.5, varying(0.1, 0.3), 1e-3),
        (2, 2.7, 0.2, 1.0),
        (2, "se", 0.1, 1e-2),
        (3, 1.5, 0.3, 0.1),
    ],
)
def test_iterative_mean(dim, shape, length, noise):
    (x, y, targets), spec = holed_data(2500, dim, noise), Spec(shape, length, varying(0.8, 1.2))
    post = dnsgp.GaussianProcess(spec.kernel(), noise).fit(x, y, solver="iterative")
    assert_honest(post, targets, DenseGP(spec, x, y, noise), 1e-4)


@pytest.mark.parametrize(
    ("dim", "shape", "length", "tol", "summary"),
    [
        (1, 1.5, varying(0.1, 0.3), 1e-4, "grid"),
        (1, "se", 2.0, 1e-6, "grid"),
        (2, 1.5, 0.3, 1e-4, "grid"),
        (2, 2.5, varying(0.2, 0.3), 1e-4, "any"),
        (2, "se", varying(0.15, 0.3), 1e-5, "grid"),
        (3, "se", 0.25, 1e-4, "grid"),
        (3, 2.5, 0.3, 1e-2, "any"),
    ],
)
def test_streaming_mean(dim, shape, length, tol, summary, monkeypatch):
    if summary == "grid":
        streaming_only(monkeypatch, summary)
    (x, y, targets), spec = holed_data(2000, dim, 0.15), Spec(shape, length, varying(0.8, 1.2))
    post = dnsgp.GaussianProcess(spec.kernel(), 0.15).fit(x, y, solver="streaming", tol=tol)
    assert_honest(post, targets, DenseGP(spec, x, y, 0.15), tol)
    assert post.report.passes <= 2 + (tol < 1e-5)


def test_iterative_agrees_with_scikit_learn():
    x, y, targets = holed_data(1200)
    theirs = sk.GaussianProcessRegressor(4 * sk.kernels.Matern([0.2, 0.4], nu=1.5), alpha=0.01, optimizer=None)
    gp = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=[0.2, 0.4], amplitude=2), 0.1, trend=None)
    assert_within(gp.fit(x, y, solver="iterative").predict(targets), theirs.fit(x, y).predict(targets), y, 1e-4)


def test_iterative_across_tiles_agrees_with_streaming():
    x, y, targets = holed_data(30_000, noise=0.2)
    gp = dnsgp.GaussianProcess(dnsgp.Matern(2.5, length_scale=0.15), 0.2)
    tiled = gp.fit(x, y, solver="iterative", tol=1e-3)
    assert len(tiled._solution.tiles) > 1 or CPU_COUNT == 1
    assert_within(tiled.predict(targets), gp.fit(x, y, solver="streaming", tol=1e-4).predict(targets), y, 1e-3)


def test_a_large_dense_factor_avoids_threaded_blas(monkeypatch):
    """Threaded OpenBLAS crashes on matrices too large for a test, so the limit is lowered."""
    threads, factorise = [], linalg.lapack.dpotrf

    def watched(*args, **kwargs):
        threads.extend(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        return factorise(*args, **kwargs)

    monkeypatch.setattr(dense, "_LARGEST_THREADED", 50)
    monkeypatch.setattr(linalg.lapack, "dpotrf", watched)
    with threadpool_limits(2, "blas"):
        dnsgp.GaussianProcess(dnsgp.Matern(), 0.1).fit(*holed_data(100)[:2], solver="dense")
    assert set(threads) == {1}


def test_distant_neighbours_save_iterations_in_a_volume(monkeypatch):
    x, y, _ = holed_data(10_000, 3, noise=0.3)
    gp = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=0.3), 0.3, trend=None)
    mixed = gp.fit(x, y, solver="iterative", tol=1e-2).report.iterations
    monkeypatch.setattr(vecchia, "coarse_share", lambda *_: 0.0)
    assert mixed < 0.8 * gp.fit(x, y, solver="iterative", tol=1e-2).report.iterations


def test_the_quadratic_saves_iterations_on_dense_data(monkeypatch):
    # Distant neighbours cure part of the same fault.
    monkeypatch.setattr(vecchia, "coarse_share", lambda *_: 0.0)
    x, y, _ = holed_data(60_000, noise=0.03)
    gp = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=0.5), 0.03, trend=None)
    drifting = gp.fit(x, y, solver="iterative", tol=1e-2).report.iterations
    monkeypatch.setattr(vecchia, "needs_quadratic", lambda *_: False)
    assert drifting < 0.8 * gp.fit(x, y, solver="iterative", tol=1e-2).report.iterations


def test_a_smooth_varying_kernel_with_little_noise():
    """The weights are thousands of times the data, so any channel that the plan misses shows in the mean."""
    (x, y, targets), spec = holed_data(1500, 1, 0.001), Spec("se", varying(0.1, 0.3))
    post = dnsgp.GaussianProcess(spec.kernel(), 0.001).fit(x, y, solver="iterative")
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.001).mean(targets), y, 1e-4)


def test_small_memory_gives_many_tiles_and_the_same_answer():
    (x, y, targets), spec = holed_data(3000, 3), Spec("se", 0.3)
    post = dnsgp.GaussianProcess(spec.kernel(), 0.3).fit(x, y, solver="iterative", tol=1e-2, memory_limit="6MB")
    assert len(post._solution.tiles) > 2
    mean, std = post.predict(targets, return_std=True)
    exact = DenseGP(spec, x, y, 0.3)
    assert_within(mean, exact.mean(targets), y, 1e-2)
    np.testing.assert_allclose(std, exact.std(targets), rtol=0.06)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("trend", [None, "constant", "linear"])
def test_trend_covariates_per_point_noise_and_several_fields(random, solver, trend):
    (x, y, targets), spec = holed_data(700), Spec("se", 0.25)
    known, wanted = (np.column_stack([np.sin(9 * p[:, 0]), random.normal(size=len(p))]) for p in (x, targets))
    noise, y = (
        random.uniform(0.05, 0.3, len(x)),
        np.column_stack([y + known @ [1, 2] + x[:, 1], 1e-3 * y + 0.002]),
    )
    post = dnsgp.GaussianProcess(spec.kernel(), 9.0, trend=trend).fit(
        x, y, noise_std=noise, covariates=known, solver=solver
    )
    exact = DenseGP(spec, x, y, noise, trend, known)
    mean, std = post.predict(targets, covariates=wanted, return_std=True)
    for field in range(2):
        assert_within(mean[:, field], exact.mean(targets, wanted)[:, field], y[:, field], 1e-4)
        np.testing.assert_allclose(std[:, field], exact.std(targets, wanted), rtol=0.06)
    assert post.log_marginal_likelihood() == pytest.approx(exact.log_likelihood(), abs=0.02 * len(x))
    with pytest.raises(ValueError, match=r"2 covariate.*received none"):
        post.predict(targets)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "region", [([-180, -90], [180, 90], 4000), ([170, 50], [190, 60], 400), ([0, 80], [360, 90], 700)]
)
def test_sphere_with_poles_and_date_line(random, solver, region):
    x, targets = (random.uniform(*region[:2], (count, 2)) for count in (600, 100))
    y = np.sin(np.radians(x[:, 0])) * np.cos(np.radians(x[:, 1])) + 0.02 * random.normal(size=600)
    spec = Spec("se", region[2], 0.3, geometry="sphere")
    gp, exact = (
        dnsgp.GaussianProcess(spec.kernel(), 0.05, geometry="sphere"),
        DenseGP(spec, x, y, 0.05).mean(targets),
    )
    shift = np.array([137.0, 0])
    assert_within(gp.fit(x + shift, y, solver=solver, tol=1e-3).predict(targets + shift - [360, 0]), exact, y, 1e-3)


def test_sphere_with_time_is_the_chord(random):
    frame = pd.DataFrame({"lon": random.uniform(178, 182, 400), "lat": random.uniform(40, 43, 400)})
    frame["time"] = np.datetime64("2020-01-01") + random.integers(0, 240, 400) * np.timedelta64(1, "h")
    y, kernel = (
        np.sin(frame.lat + frame.time.dt.day / 5),
        dnsgp.Matern(2.5, length_scale=[200, 200, np.timedelta64(5, "D")]),
    )
    days = (frame.time - frame.time.min()) / np.timedelta64(1, "D")
    x = np.column_stack([frame.lon, frame.lat, days])
    spec = Spec(2.5, anisotropy=np.diag([200, 200, 5.0]) ** 2, geometry="sphere")
    exact = DenseGP(spec, x[:300], y[:300], 0.1).mean(x[300:])
    gp = dnsgp.GaussianProcess(kernel, 0.1, geometry="sphere")
    assert_within(gp.fit(frame[:300], y[:300], solver="iterative").predict(frame[300:]), exact, y, 1e-4)
    wide = np.column_stack([np.linspace(0, 120, 400), frame.lat, days])
    exact = DenseGP(spec, wide[::2], y[::2], 0.1)
    assert_within(gp.fit(wide[::2], y[::2]).predict(wide[1::2]), exact.mean(wide[1::2]), y, 1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_update_is_the_fit_on_all_the_data(solver):
    (x, y, targets), spec = holed_data(900), Spec(2.5, 0.3)
    y[3], noise = np.nan, np.where(np.arange(len(y)) < 500, 0.1, 0.2)
    first = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x[:500], y[:500], solver=solver)
    before = first.predict(targets)
    second = first.update(da.from_array(x[500:], 100), y[500:], noise_std=noise[500:])
    kept = ~np.isnan(y)
    assert_within(second.predict(targets), DenseGP(spec, x[kept], y[kept], noise[kept]).mean(targets), y[kept], 1e-4)
    assert (second.report.n_dropped, second.report.n_points, second.report.solver) == (1, len(y) - 1, solver)
    np.testing.assert_array_equal(first.predict(targets), before)


def test_streaming_update_explains_what_it_cannot_do(random):
    x, y, _ = holed_data(400, 1)
    gp = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=0.2), 0.1)
    post = gp.fit(x, y, solver="streaming")
    with pytest.raises(ValueError, match=r"leave the box.*targets="):
        post.update([2.0], [0.0])
    assert gp.fit(x, y, solver="streaming", targets=[2.0]).update([2.0], [5.0]).predict([2.0])[0] > 4
    with pytest.raises(dnsgp.Error, match="outgrown the summary"):
        post.update(random.uniform(0.1, 0.9, 5000), random.normal(size=5000), noise_std=1e-3)
    with pytest.raises(ValueError, match="2 column"):
        post.update([0.5], [[1.0, 2.0]])


@pytest.mark.parametrize("unknown_chunks", [False, True])
def test_streaming_reads_each_tiny_chunk_twice(unknown_chunks):
    x, y, _ = holed_data(3000, 1)
    reads = []
    table = da.from_array(np.column_stack([x, y]), (20, 2)).map_blocks(
        lambda b: reads.append(len(b)) or b, meta=np.empty((0, 0))
    )
    table = table[table[:, 0] > -1] if unknown_chunks else table
    post = dnsgp.GaussianProcess(dnsgp.SquaredExponential(length_scale=0.1), 0.1).fit(
        table[:, 0], table[:, 1], solver="streaming"
    )
    assert sum(reads) == 2 * len(x)
    assert post.report.passes == 2


def test_streaming_takes_another_pass_when_the_data_is_rougher_than_the_model(random):
    x, y, spec = random.random((1500, 1)), random.normal(size=1500), Spec(1.5, 0.1)
    post = dnsgp.GaussianProcess(spec.kernel(), 0.02).fit(x, y, solver="streaming")
    assert post.report.passes >= 3
    targets = random.random((200, 1))
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.02).mean(targets), y, 1e-4)


def test_auto_says_what_it_chose_and_why(random):
    x = random.random((300_000, 2))
    y = np.sin(5 * x[:, 0])
    smooth = dnsgp.GaussianProcess(dnsgp.SquaredExponential(length_scale=0.2), 0.3)
    rough = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=0.05), 0.01)
    assert smooth.plan(x[:200], y[:200]).solver == smooth.fit(x[:200], y[:200]).report.solver
    plan = rough.plan(x, y, memory_limit="2GB")
    assert plan.memory < 2e9
    for words in (f"{plan.solver}, chosen because", "dense cannot run", "grids", "channels", "memory", "passes"):
        assert words in str(plan)
    for solver in ("dense", "streaming"):
        with pytest.raises(TooLargeError, match=r"needs [\d.]+ .iB.*memory_limit"):
            rough.fit(x, y, solver=solver, memory_limit="300MB")


def test_satellite_data(data_folder):
    table = pd.read_csv(data_folder / "heaton_satellite.csv.gz")
    test = table[table.train.isna() & table.truth.notna()]
    kernel = dnsgp.Matern(0.5, length_scale=0.35, amplitude=3.8, anisotropy=[[1.83, 0.72], [0.72, 0.83]])
    post = dnsgp.GaussianProcess(kernel, 0.03, trend="linear").fit(table[["lon", "lat"]], table.train)
    assert rms(post.predict(test[["lon", "lat"]]) - test.truth) == pytest.approx(1.3023, abs=1e-4)
    assert post.report.iterations <= 20
