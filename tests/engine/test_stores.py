"""Working stores: resuming, refusing, cleaning up, and S3."""

import errno
import gc
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import zarr
from oracle import DenseGP, Spec
from support import assert_within, holed_data

import dnsgp
from dnsgp.engine.store import ZarrStore
from dnsgp.engine.workspace import Workspace
from dnsgp.errors import StoreError
from dnsgp.inputs import accumulate, shuffle
from dnsgp.solvers.grid import solution as streaming
from dnsgp.solvers.iterative import krylov
from dnsgp.vecchia import preconditioner

X, Y, TARGETS = holed_data(2400, 1)
SPEC = Spec(1.5, 0.2)
GP = dnsgp.GaussianProcess(SPEC.kernel(), 0.1)
EXACT = DenseGP(SPEC, X, Y, 0.1).mean(TARGETS)
both_solvers = pytest.mark.parametrize("solver", ["iterative", "streaming"])


def fit_until_killed(solver, store):
    """Run in a process of its own, which dies without any clean-up just after noting some progress."""
    remember = Workspace.remember

    def remember_and_die(self, stage, result):
        remember(self, stage, result)
        if stage == "statistics" or (stage == "solve" and result["longest"] == 3):
            os.kill(os.getpid(), signal.SIGKILL)

    Workspace.remember, accumulate._BLOCKS_PER_SLOT, streaming.block_rows = (
        remember_and_die,
        1,
        lambda *_: 400,
    )
    with dask.config.set(num_workers=2):
        GP.fit(X, Y, solver=solver, store=store)


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: calls.append(args) or original(*args, **kwargs))
    return calls


@both_solvers
def test_a_killed_client_resumes_without_repeating_finished_stages(solver, tmp_path, monkeypatch):
    code = "import sys; from engine import test_stores; test_stores.fit_until_killed(*sys.argv[1:])"
    killed = subprocess.run([sys.executable, "-c", code, solver, tmp_path], cwd=Path(__file__).parents[1], timeout=200)
    assert killed.returncode == -signal.SIGKILL
    repeated = [
        count_calls(monkeypatch, *where)
        for where in ((shuffle, "_cut_block"), (shuffle, "_assemble"), (preconditioner, "_factorise"))
    ]
    steps, blocks = (
        count_calls(monkeypatch, krylov.TiledSystem, "step"),
        count_calls(monkeypatch, streaming, "_block_sums"),
    )
    post = GP.fit(X, Y, store=tmp_path)
    assert_within(post.predict(TARGETS), EXACT, Y, 1e-4)
    assert (post.report.solver, repeated) == (solver, [[], [], []])
    if solver == "iterative":
        assert steps[0][2] == 3
    else:
        assert min(rows.number[0] for (rows,) in blocks) == pytest.approx(len(X) / 3, abs=1)
    del steps[:], blocks[:]
    again = GP.fit(X, Y, solver=solver, store=tmp_path)
    assert (again.report.passes, steps, blocks) == (1, [], [])
    assert_within(again.predict(TARGETS), EXACT, Y, 1e-4)


def test_resumed_statistics_keep_the_grid_that_they_were_gathered_on(tmp_path, monkeypatch):
    GP.fit(X, Y, solver="streaming", store=tmp_path)
    size = streaming.size_problem
    monkeypatch.setattr(streaming, "size_problem", lambda problem, caution: size(problem, 10 * caution))
    post = GP.fit(X, Y, solver="streaming", store=tmp_path)
    assert post.report.passes == 1
    assert_within(post.predict(TARGETS), EXACT, Y, 1e-4)


@both_solvers
def test_a_store_of_another_job_is_refused_and_left_alone(solver, tmp_path):
    GP.fit(X, Y, solver=solver, store=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    others = {
        "data": lambda: GP.fit(X, np.append(Y[:-1], Y[-1] + 1e-9), solver=solver, store=tmp_path),
        "length_scale": lambda: dnsgp.GaussianProcess(Spec(1.5, lambda x: 0.21).kernel(), 0.1).fit(
            X, Y, solver=solver, store=tmp_path
        ),
        "kernel": lambda: dnsgp.GaussianProcess(Spec(2.5, 0.2).kernel(), 0.1).fit(X, Y, solver=solver, store=tmp_path),
        "tol": lambda: GP.fit(X, Y, solver=solver, store=tmp_path, tol=1e-5),
        "job": lambda: dnsgp.KernelOperator(SPEC.kernel(), X, store=tmp_path),
    }
    for difference, fit in others.items():
        with pytest.raises(StoreError, match=f"another job: it differs in .*{difference}"):
            fit()
    with pytest.raises(StoreError, match="not dnsgp's"):
        GP.fit(X, Y, solver=solver, store=tmp_path.parent)
    assert before == {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}


@both_solvers
@pytest.mark.parametrize("damage", ["missing chunk", "flipped bit", "newer version"])
def test_damage_to_a_store_is_reported(solver, damage, tmp_path):
    GP.fit(X, Y, solver=solver, store=tmp_path)
    chunk = next(tmp_path.glob("weights.0/c*" if solver == "iterative" else "statistics-*-density/c*"))
    if damage == "missing chunk":
        chunk.unlink()
    elif damage == "flipped bit":
        chunk.write_bytes(bytes([chunk.read_bytes()[0] ^ 4]) + chunk.read_bytes()[1:])
    else:
        metadata = json.loads((tmp_path / "zarr.json").read_text())
        metadata["attributes"]["version"] += 1
        (tmp_path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(StoreError, match="Upgrade" if damage == "newer version" else "missing or damaged"):
        GP.fit(X, Y, solver=solver, store=tmp_path).predict(TARGETS)


def fill_the_disk(monkeypatch):
    def full(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(zarr, "create_array", full)


@both_solvers
def test_a_full_disk_is_reported_and_the_fit_resumes(solver, tmp_path, monkeypatch):
    fill_the_disk(monkeypatch)
    with pytest.raises(StoreError, match="disk is full"):
        GP.fit(X, Y, solver=solver, store=tmp_path)
    monkeypatch.undo()
    assert_within(GP.fit(X, Y, solver=solver, store=tmp_path).predict(TARGETS), EXACT, Y, 1e-4)


def test_a_temporary_store_lives_as_long_as_its_users_and_no_longer(tmp_path, monkeypatch):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        post = GP.fit(X, Y, solver="iterative", memory_limit="10MB")
        lazy, pickled = post.predict(dask.array.from_array(TARGETS)), pickle.dumps(post)
        del post
        gc.collect()
        assert len(list(tmp_path.iterdir())) == 1
        assert_within(lazy.compute(), EXACT, Y, 1e-4)
        del lazy
        gc.collect()
        assert not list(tmp_path.iterdir())
        assert_within(pickle.loads(pickled).predict(TARGETS), EXACT, Y, 1e-4)
        fill_the_disk(monkeypatch)
        with pytest.raises(StoreError):
            GP.fit(X, Y, solver="iterative", memory_limit="10MB")
        assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def bucket():
    import fsspec
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings = {
        "endpoint_url": endpoint,
        "key": "test",
        "secret": "test",
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setitem(fsspec.config.conf, "s3", settings)
        fsspec.filesystem("s3").mkdir("bucket")
        yield "s3://bucket"
    server.stop()


@both_solvers
def test_store_and_model_on_s3(solver, bucket):
    # Few enough points for the factor to be nearly exact, since every iteration is dozens of requests.
    x, y = X[:30], Y[:30]
    GP.fit(x, y, solver=solver, store=f"{bucket}/{solver}")
    post = GP.fit(x, y, solver=solver, store=f"{bucket}/{solver}")
    assert post.report.passes == 1
    for _ in range(2):
        post.save(f"{bucket}/{solver}-model", overwrite=True)
    assert_within(
        dnsgp.load(f"{bucket}/{solver}-model").predict(TARGETS),
        DenseGP(SPEC, x, y, 0.1).mean(TARGETS),
        y,
        1e-4,
    )


def test_a_live_model_notices_that_its_store_holds_another_job(tmp_path):
    (x, y, targets), store = holed_data(600), tmp_path / "work"
    gp = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=0.2), 0.1)
    first = gp.fit(x, y, solver="iterative", store=store)
    shutil.rmtree(store)
    gp.fit(x, -y, solver="iterative", store=store)
    with pytest.raises(dnsgp.errors.StoreError, match="another job"):
        first.predict(targets)


@pytest.mark.parametrize("place", ["disk", "memory://claims"])
def test_only_the_first_claim_on_a_store_holds(tmp_path, place):
    store = ZarrStore(str(tmp_path / place) if place == "disk" else f"{place}/{tmp_path.name}")
    for claim in ("first", "second"):
        store.create_group({"claim": claim})
    assert store.read_attributes() == {"claim": "first"}
