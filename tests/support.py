"""Data, clusters and probes that several test modules use."""

import contextlib
import os
import signal

import dask
import numpy as np
from distributed import Client, LocalCluster, WorkerPlugin
from oracle import rms

from dnsgp.solvers import choice

SOLUTIONS = dict(choice.SOLUTIONS)
SOLVERS = ("dense", "iterative", "streaming")


def holed_data(count, dim=2, noise=0.1, seed=0):
    """Points in the unit cube around a hole, their noisy values, and targets in the hole and just outside."""
    random = np.random.default_rng(seed)
    x = random.random((count, dim))
    x = x[np.linalg.norm(x - 0.5, axis=1) > 0.08 * dim]
    y = np.cos(6 * x[:, 0] + 8 * x[:, -1] ** 2) + noise * random.normal(size=len(x))
    targets = np.vstack([random.uniform(-0.04, 1.04, (120, dim)), random.uniform(0.45, 0.55, (30, dim)), x[:10]])
    return x, y, targets


def assert_within(found, exact, y, tol):
    """The promise on the mean."""
    assert np.shape(found) == np.shape(exact)
    assert rms(found - exact) <= tol * np.std(y)


def assert_honest(post, targets, exact, tol):
    """The promise on the mean, and a report that does not understate the error."""
    error = rms(post.predict(targets) - exact.mean(targets)) / np.std(exact.y)
    rounding = 1e-10
    assert error - rounding <= post.report.estimated_error <= tol


def streaming_only(monkeypatch, kind):
    """Leave the streaming solver one kind of summary."""
    kept = {key: one for key, one in SOLUTIONS.items() if one.name != "streaming" or key == kind}
    monkeypatch.setattr(choice, "SOLUTIONS", kept)


def condensed_only(monkeypatch):
    """Make the streaming solver condense the points, however cheap a grid would be."""
    streaming_only(monkeypatch, "condensed")


def pseudo_observation_count(post):
    return post._solution.dual.tiles.count


@contextlib.contextmanager
def no_computing():
    """Fail if anything runs a Dask graph."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        yield


@contextlib.contextmanager
def local_client(**options):
    """Two one-thread worker processes, listening on loopback only."""
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        # Or the cluster closes, for good, a worker that is away again when it checks on an earlier loss.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


class DieOnce(WorkerPlugin):
    """Kills the first worker to start its ``nth`` task of a stage. The marker file spares all others."""

    name = "die-once"

    def __init__(self, stage, nth, marker):
        self.stage, self.remaining, self.marker = stage, nth, marker

    def transition(self, key, start, finish, **kwargs):
        if finish == "executing" and str(key).lstrip("('").startswith(self.stage):
            self.remaining -= 1
            if self.remaining == 0 and not self.marker.exists():
                self.marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
