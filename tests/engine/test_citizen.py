"""What users tell Dask still holds inside a fit, and what workers say reaches users."""

import logging

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from support import assert_within, holed_data

import dnsgp

GP = dnsgp.GaussianProcess(dnsgp.Matern(2.5, length_scale=0.3), 0.1)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "protocol": "tcp://"}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        yield client


def test_a_table_shuffled_peer_to_peer_is_fitted(client):
    x, y, targets = holed_data(800)
    table = dd.from_pandas(pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "v": y}), 20).shuffle("a", shuffle_method="p2p")
    assert_within(GP.fit(table[["a", "b"]], table.v).predict(targets), GP.fit(x, y).predict(targets), y, 1e-4)


def test_excluded_workers_stay_idle(client):
    x, y, _ = holed_data(800)
    first, second = sorted(client.nthreads())

    def executed():
        return client.run(lambda dask_worker: dask_worker.state.executed_count)[second]

    before = executed()
    with dask.annotate(workers=[first], allow_other_workers=False):
        GP.fit(x, y, solver="iterative", tol=1e-2)
    assert executed() == before


def test_a_warning_from_a_task_reaches_the_user(client):
    axis = np.linspace(0, 1, 12)
    data = xr.DataArray(np.add.outer(axis, axis), {"y": axis, "x": axis}, name="v")
    data[3, 3:9], data[8, 8] = -9999, np.nan
    with pytest.warns(UserWarning, match="-9999"):
        data.chunk().dnsgp.fill(GP).compute()


def test_a_lazy_fill_gives_each_key_one_task(client, caplog, monkeypatch, tmp_path):
    monkeypatch.setattr("dnsgp.labelled.slices.TASK_CELLS", 200)
    random, axis = np.random.default_rng(0), np.arange(12.0)
    cube = xr.DataArray(random.normal(size=(12, 12, 12)), {"time": axis, "y": axis, "x": axis}, name="v")
    cube = cube.where(random.random(cube.shape) < 0.7).chunk(time=4)
    gp, logger = (
        dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=2), 0.3),
        logging.getLogger("distributed.scheduler"),
    )
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    monkeypatch.setattr(logger, "level", logging.WARNING)
    for coords in (["x", "y"], ["x", "y", "time"]):
        filled = cube.dnsgp.fill(gp, coords=coords)
        filled.to_zarr(tmp_path / "out.zarr", mode="w", consolidated=False)
        assert xr.load_dataset(tmp_path / "out.zarr", engine="zarr", consolidated=False).v.notnull().all()
    assert "different `run_spec`" not in caplog.text
