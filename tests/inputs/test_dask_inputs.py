"""Dask tables stay aligned, and paths and stores mean the same to the workers as to the user."""

import asyncio
import gc
import os
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from distributed import Client, Event, get_task_stream
from oracle import DenseGP, Spec
from support import assert_within, holed_data, local_client

import dnsgp
from dnsgp.cli import main
from dnsgp.engine import runtime

SPEC, (X, Y, TARGETS) = Spec(1.5, 0.3), holed_data(300)
GP, EXACT = dnsgp.GaussianProcess(SPEC.kernel(), 0.1), DenseGP(SPEC, X, Y, 0.1).mean(TARGETS)
FIXED = "--nu 1.5 --length-scale 0.3 --amplitude 1 --noise-std 0.1"


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with local_client() as client:
        client.run(os.chdir, tmp_path_factory.mktemp("workers"))
        yield client


@pytest.fixture(autouse=True)
def away_from_the_workers(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("method", "step"), [("disk", "merge"), ("disk", "shuffle"), ("p2p", "merge")])
def test_columns_of_a_shuffled_table_stay_aligned(method, step, random, monkeypatch):
    monkeypatch.setattr(runtime, "_MANY_BLOCKS", 1)
    height, noise = random.normal(size=len(X)), random.uniform(0.05, 0.5, len(X))
    rows = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "v": Y + 2 * height, "height": height, "noise": noise})
    rows["key"] = random.permutation(len(X))
    where = {} if method == "p2p" else {"scheduler": "threads", "num_workers": 4}
    with dask.config.set({"dataframe.shuffle.method": method, **where}):
        if step == "merge":
            left, right = rows[["key", "a", "b", "noise"]], rows[["key", "v", "height"]][::-1].reset_index(drop=True)
            table = dd.from_pandas(left, 3).merge(dd.from_pandas(right, 3), on="key", broadcast=False)
        else:
            table = dd.from_pandas(rows, 3).shuffle("key")
        post = GP.fit(table[["a", "b"]], table.v, noise_std=table.noise, covariates=table[["height"]])
        found = post.predict(TARGETS, covariates=TARGETS[:, :1])
        table = table.persist()
        at_rows = post.predict(table[["a", "b"]], covariates=table.height).compute()
        rows_found = table.compute()
    exact = DenseGP(SPEC, X, rows.v, noise, covariates=height)
    assert_within(found, exact.mean(TARGETS, TARGETS[:, :1]), rows.v, 1e-4)
    assert_within(at_rows, exact.mean(rows_found[["a", "b"]].values, rows_found.height.values), rows.v, 1e-4)


def test_learning_from_a_shuffled_table():
    rows = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "v": Y, "key": np.arange(len(X))})
    with dask.config.set({"dataframe.shuffle.method": "disk", "scheduler": "threads", "num_workers": 4}):
        table = dd.from_pandas(rows, 8).shuffle("key")
        assert dnsgp.learn(table[["a", "b"]], table.v, nu=2.5, stationary=True).noise_std == pytest.approx(0.1, rel=0.3)


def test_relative_zarr_arrays_are_the_users():
    for name, values in (("x.zarr", X), ("y.zarr", Y), ("targets.zarr", TARGETS)):
        zarr.create_array(name, data=values, chunks=(150, *values.shape[1:]))
    post = GP.fit(zarr.open_array("x.zarr"), zarr.open_array("y.zarr"))
    assert_within(np.asarray(post.predict(zarr.open_array("targets.zarr"))), EXACT, Y, 1e-4)


@pytest.mark.parametrize("route", ["arrays", "accessor"])
def test_a_relative_store_is_where_the_user_was(client, route, tmp_path_factory, monkeypatch):
    options, store = {"solver": "iterative", "store": "work"}, Path("work").absolute()
    if route == "arrays":
        lazy = GP.fit(da.from_array(X, (150, 2)), Y, **options).predict(da.from_array(TARGETS))
    else:
        data = xr.DataArray(Y, {"x": ("row", X[:, 0]), "y": ("row", X[:, 1])}, "row", "v").chunk()
        like = xr.Dataset(coords={"x": ("at", TARGETS[:, 0]), "y": ("at", TARGETS[:, 1])})
        lazy = data.dnsgp.grid(GP, like=like, **options).v.data
    monkeypatch.chdir(tmp_path_factory.mktemp("later"))
    assert_within(lazy.compute(), EXACT, Y, 1e-4)
    assert list(store.rglob("zarr.json"))
    assert not any([os.listdir(), *client.run(os.listdir).values()])


def test_scheduler_runs_a_command_on_the_cluster_with_the_users_files(client):
    data = xr.DataArray([Y, -Y], {"x": ("row", X[:, 0]), "y": ("row", X[:, 1])}, ("day", "row"), "v")
    data.to_netcdf("in.nc")
    pd.DataFrame(TARGETS, columns=["x", "y"]).to_parquet("at.parquet")
    line = f"grid in.nc --value v --like at.parquet {FIXED} -o out.zarr --scheduler {client.scheduler.address}"
    with get_task_stream(client) as stream:
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert any("fit-slices" in str(entry["key"]) or "store" in str(entry["key"]) for entry in stream.data)
    assert_within(xr.open_zarr("out.zarr").v.values, np.stack([EXACT, -EXACT]), Y, 1e-4)
    assert "only one" in CliRunner().invoke(main, [*line.split(), "--workers=1"]).stderr


def held_back(block, name):
    Event(name).wait(60)
    return block


def test_a_persisted_prediction_outlives_its_posterior(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        post = GP.fit(X, Y, solver="iterative", memory_limit="10MB")
    assert os.listdir()
    targets = da.from_array(TARGETS, (80, 2)).map_blocks(held_back, "dropped", meta=TARGETS[:0])
    try:
        running = post.predict(targets).persist()
        del post
        gc.collect()
    finally:
        Event("dropped").set()
    assert_within(running.compute(), EXACT, Y, 1e-4)


def test_load_keeps_its_working_copy_in_the_store_that_is_named():
    with dask.config.set(scheduler="threads"):
        GP.fit(X, Y, solver="iterative").save("model.zarr")
    post = dnsgp.load("model.zarr", store="work")
    assert os.listdir("work")
    assert_within(post.predict(da.from_array(TARGETS, (80, 2))).compute(), EXACT, Y, 1e-4)
    del post
    gc.collect()
    assert_within(dnsgp.load("model.zarr").predict(TARGETS), EXACT, Y, 1e-4)


@pytest.mark.parametrize(
    "job",
    [
        lambda: GP.fit(da.from_array(X), Y),
        lambda: dnsgp.learn(da.from_array(X), Y),
        lambda: xr.DataArray(Y, {"x": X[:, 0]}).chunk().dnsgp.fill(),
    ],
    ids=["fit", "learn", "accessor"],
)
def test_an_asynchronous_client_is_refused(client, job):
    async def attempt():
        async with Client(client.scheduler.address, asynchronous=True):
            with pytest.raises(dnsgp.Error, match="asynchronous"):
                job()

    asyncio.run(attempt())
