"""A job plans for, and runs on, only the workers that its annotations choose."""

import dask
import pytest
from distributed import Client, Scheduler, SpecCluster, Worker
from support import holed_data

import dnsgp
from dnsgp.engine import workspace
from dnsgp.engine.runtime import Resources, cluster_slots
from dnsgp.inputs import tiles

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
WORKERS = {
    "small": {"nthreads": 2, "memory_limit": "1GB", "resources": {"disk": 1}},
    "large": {"nthreads": 1, "memory_limit": "3GB", "resources": {"disk": 2, "licence": 1}},
}


@pytest.fixture(scope="module")
def client():
    workers = {name: {"cls": Worker, "options": LOOPBACK | options} for name, options in WORKERS.items()}
    scheduler = {"cls": Scheduler, "options": LOOPBACK | {"port": 0, "dashboard": False}}
    # The workers share this process's memory, which must not pause them.
    with (
        dask.config.set({f"distributed.worker.memory.{name}": False for name in ("target", "spill", "pause")}),
        SpecCluster(workers, scheduler) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize(
    ("annotations", "expected"),
    [
        ({}, Resources(1e9, 2, 2)),
        ({"workers": "large"}, Resources(3e9, 1, 1)),
        ({"workers": ["127.0.0.1"]}, Resources(1e9, 2, 2)),
        ({"workers": ["absent"], "allow_other_workers": True}, Resources(1e9, 2, 2)),
        ({"workers": lambda key: "large"}, Resources(1e9, 2, 2)),
        ({"resources": {"disk": 2}}, Resources(3e9, 1, 1)),
    ],
)
def test_the_plan_is_for_the_chosen_workers(client, annotations, expected):
    with dask.annotate(**annotations):
        assert Resources.find() == expected
        assert cluster_slots() == (1 if expected.workers == 1 else 3)


def test_a_worker_without_the_resource_is_asked_for_nothing(client, monkeypatch):
    monkeypatch.setattr(tiles, "SMALLEST_TILE", 100)
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 200)
    monkeypatch.setattr(workspace, "_sees", lambda *_, dask_worker: dask_worker.name == "large")
    x, y, targets = holed_data(600)
    gp = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=0.1), 0.3)
    with dask.annotate(resources={"licence": 1}):
        posterior = gp.fit(x, y, solver="iterative", tol=1e-2)
        posterior.predict(targets)
        gp.fit(x, y, solver="dense").predict(targets)
    assert len(posterior._solution.tiles) > 1
    spared = client.cluster.workers["small"]
    assert (spared.status.name, spared.state.executed_count) == ("running", 0)
