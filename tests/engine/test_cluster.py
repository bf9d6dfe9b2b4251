"""The same answers on worker processes, also when one of them dies."""

import contextlib
import io
import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_task_stream
from oracle import DenseGP, Spec, rms, varying
from support import SOLVERS, DieOnce, assert_within, condensed_only, holed_data, local_client

import dnsgp
from dnsgp.engine import waiting
from dnsgp.errors import StoreError
from dnsgp.inputs import tiles
from dnsgp.solvers.condensed import solution as condensed
from dnsgp.solvers.grid import solution as streaming
from dnsgp.solvers.iterative.solution import estimate_iterative


@pytest.fixture(scope="module")
def client():
    with local_client() as client:
        yield client


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(tiles, "SMALLEST_TILE", 300)
    monkeypatch.setattr(streaming, "block_rows", lambda *_: 200)
    monkeypatch.setattr(condensed, "block_rows", lambda *_: 200)


def test_product_does_not_depend_on_the_scheduler(client, random):
    x, v = random.random((3000, 2)), random.normal(size=3000)
    kernel, settings = Spec(1.5, varying(0.2, 0.4)).kernel(), dnsgp.Discretization(n_sigma=4, modes=30)
    with get_task_stream(client) as stream:
        spread = (dnsgp.KernelOperator(kernel, da.from_array(x, (700, 2)), discretization=settings) @ v).compute()
    assert {"type1", "contract", "type2"} <= {str(entry["key"]).split("-")[0] for entry in stream.data}
    with dask.config.set(scheduler="threads"):
        np.testing.assert_allclose(spread, dnsgp.KernelOperator(kernel, x, discretization=settings) @ v, atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_fit_with_a_lambda_on_workers(client, solver, monkeypatch):
    (x, y, targets), spec = (
        holed_data(1200),
        Spec(0.5 if solver == "iterative" else "se", lambda p: 0.3 + 0.1 * p[:, 0]),
    )
    monkeypatch.setattr("sys.stderr", screen := io.StringIO())
    gp, exact = dnsgp.GaussianProcess(spec.kernel(), 0.1), DenseGP(spec, x, y, 0.1)
    post = gp.fit(da.from_array(x, (500, 2)), da.from_array(y, 300), solver=solver, progress=True)
    assert "scan" in screen.getvalue()
    mean, std = da.compute(*post.predict(da.from_array(targets, (90, 2)), return_std=True))
    assert_within(mean, exact.mean(targets), y, 1e-4)
    assert_within(post.predict(targets), exact.mean(targets), y, 1e-4)
    np.testing.assert_allclose(std, exact.std(targets), rtol=0.06)
    assert post.sample(da.from_array(targets, (90, 2)), seed=0).compute().shape == (len(targets), 1)


def test_pseudo_observations_are_solved_and_predict_on_workers(client, monkeypatch):
    condensed_only(monkeypatch)
    monkeypatch.setattr(condensed, "estimate_solve", estimate_iterative)
    (x, y, targets), spec = holed_data(1200), Spec(1.5, lambda p: 0.3 + 0.1 * p[:, 0])
    post = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(da.from_array(x, (500, 2)), y, solver="streaming")
    mean, std = da.compute(*post.predict(da.from_array(targets, (90, 2)), return_std=True))
    exact = DenseGP(spec, x, y, 0.1)
    assert_within(mean, exact.mean(targets), y, 1e-4)
    assert rms(std / exact.std(targets) - 1) < 0.02


def test_the_kernel_is_not_pickled_for_every_block(client, monkeypatch):
    (x, y, _), pickled, getstate = holed_data(3000), [], dnsgp.Matern.__getstate__
    monkeypatch.setattr(dnsgp.Matern, "__getstate__", lambda kernel: pickled.append(1) or getstate(kernel))
    gp, counts = dnsgp.GaussianProcess(dnsgp.Matern(2.5, length_scale=0.3), 0.1), []
    for rows in (1000, 100):
        monkeypatch.setattr(streaming, "block_rows", lambda *_, rows=rows: rows)
        gp.fit(x, y, solver="streaming", tol=1e-2)
        counts.append(len(pickled) - sum(counts))
    assert 0 < counts[1] <= counts[0]


def test_a_fit_inside_every_task_does_not_deadlock(client):
    x, y, targets = holed_data(300)
    gp = dnsgp.GaussianProcess(dnsgp.Matern(length_scale=0.3), 0.1)
    futures = client.map(lambda shift: gp.fit(x, y + shift, solver="iterative").predict(targets) - shift, [0, 1])
    for future in futures:
        assert_within(future.result(timeout=120), DenseGP(Spec(1.5, 0.3), x, y, 0.1).mean(targets), y, 1e-4)


def test_a_store_that_workers_cannot_see_is_named(client):
    x, y, _ = holed_data(100)
    with pytest.raises(StoreError, match="not shared with 2 worker"):
        dnsgp.GaussianProcess(dnsgp.Matern(), 0.1).fit(x, y, solver="iterative", store="memory://only-here")


@pytest.mark.parametrize(
    ("solver", "stage", "nth"),
    [
        ("iterative", "precondition", 4),
        ("streaming", "type1", 2),
        ("streaming", "condense", 2),
        ("streaming", "solve", 1),
    ],
)
def test_a_worker_killed_in_mid_fit_changes_nothing(client, tmp_path, monkeypatch, solver, stage, nth):
    if stage == "condense":
        condensed_only(monkeypatch)
    (x, y, targets), spec = holed_data(1500), Spec(0.5 if solver == "iterative" else "se", 0.3)
    client.wait_for_workers(2, timeout=60)
    client.register_plugin(DieOnce(stage, nth, tmp_path / "died"))
    try:
        post = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x, y, solver=solver)
    finally:
        client.wait_for_workers(2, timeout=60)
        client.unregister_worker_plugin(DieOnce.name)
    assert (tmp_path / "died").exists()
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-4)


def _stages(stream):
    return {str(entry["key"]).strip("('").split("-")[0] for entry in stream.data}


@contextlib.contextmanager
def _killing(client, stage, marker):
    client.wait_for_workers(2, timeout=60)
    client.register_plugin(DieOnce(stage, 1, marker))
    try:
        yield
    finally:
        client.wait_for_workers(2, timeout=60)
        client.unregister_worker_plugin(DieOnce.name)
    assert marker.exists()


def test_a_dense_model_is_factorised_on_workers_and_sent_once(client):
    (x, y, targets), spec = holed_data(1200), Spec(1.5, 0.3)
    post, exact = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x, y, solver="dense"), DenseGP(spec, x, y, 0.1)
    np.testing.assert_allclose(post.predict(targets, return_std=True)[1], exact.std(targets), rtol=1e-6)
    held = set(client.futures)
    np.testing.assert_allclose(post.covariance(targets[:5]), exact.covariance(targets[:5]), atol=1e-9)
    assert post.log_marginal_likelihood() == pytest.approx(exact.log_likelihood())
    assert {key for key in client.futures if "model" in key} == {key for key in held if "model" in key} != set()
    assert "_factor" not in vars(post._solution)


def test_tiles_are_saved_by_workers(client, tmp_path):
    x, y, targets = holed_data(1200)
    post = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=0.3), 0.1).fit(x, y, solver="iterative")
    with get_task_stream(client) as stream:
        post.save(tmp_path / "model")
    assert "save" in _stages(stream)
    assert_within(dnsgp.load(tmp_path / "model").predict(targets), post.predict(targets), y, 1e-4)


def test_learning_and_filling_survive_a_killed_worker(client, tmp_path, random):
    x, y, _ = holed_data(400)
    cube = xr.DataArray(y + random.normal(0, 0.1, (6, len(y))), dims=("day", "point"), name="t")
    cube = cube.where(random.random(cube.shape) < 0.8).assign_coords(x=("point", x[:, 0]), y=("point", x[:, 1]))
    with _killing(client, "learn", tmp_path / "learn"):
        gp = dnsgp.learn(x, y, nu=1.5, stationary=True)
    with _killing(client, "fit", tmp_path / "fill"), get_task_stream(client) as stream:
        filled = cube.dnsgp.fill(gp)
    assert sum("fit" in str(entry["key"]) for entry in stream.data) >= 5
    with dask.config.set(scheduler="threads"):
        assert gp.noise_std == pytest.approx(dnsgp.learn(x, y, nu=1.5, stationary=True).noise_std)
        xr.testing.assert_allclose(filled, cube.dnsgp.fill(gp))


def test_a_job_says_that_its_workers_are_gone_and_goes_on_when_one_returns(monkeypatch):
    (x, y, targets), spec, messages = holed_data(300), Spec(0.5, 0.05), []
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **loopback) as cluster,
        Client(cluster),
    ):
        post = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x, y, solver="iterative", tol=1e-3)
        cluster.scale(0)
        while cluster.workers:
            time.sleep(0.02)
        monkeypatch.setattr(waiting, "PATIENCE", 0.1)
        monkeypatch.setattr(waiting, "warn", lambda message, _: (messages.append(message), cluster.scale(1)))
        assert_within(post.predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-3)
    assert "has had no worker" in messages[0]


@pytest.mark.parametrize(("given", "in_a_job"), [("15s", "1h"), ("5s", "5s")])
def test_a_local_cluster_keeps_restarting_workers_during_a_job_unless_told_otherwise(given, in_a_job, client):
    with dask.config.set({(name := "distributed.deploy.lost-worker-timeout"): given}):
        with waiting.watching_for_workers(client):
            assert dask.config.get(name) == in_a_job
        assert dask.config.get(name) == given


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_fit_waits_for_its_first_worker(adaptive):
    (x, y, targets), spec = holed_data(1000), Spec(0.5, 0.05)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, memory_limit="1GB", **loopback) as cluster, Client(cluster):
        if adaptive:
            cluster.adapt(minimum=0, maximum=2, interval="200ms", wait_count=25)
        else:
            threading.Timer(1.0, cluster.scale, [2]).start()
        with pytest.warns(UserWarning, match="no workers yet"):
            post = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x, y, solver="iterative", tol=1e-3)
        assert post._solution.problem.resources.memory == 1e9
        assert_within(post.predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-3)
