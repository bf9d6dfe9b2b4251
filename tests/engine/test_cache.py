"""Cached items last as long as their job, and no longer."""

import pickle
import threading
import time
from unittest import mock

from dnsgp.engine import cache, housekeeping


def copy_of_a_lost_job():
    """What a worker holds once the client is gone."""
    return pickle.loads(pickle.dumps(cache.Cache(100)))


def test_a_lost_job_expires_unasked_and_a_local_one_does_not(monkeypatch):
    expire = cache.expire
    monkeypatch.setattr(cache, "expire", lambda idle_since: expire(idle_since, shortest=0))
    monkeypatch.setattr(housekeeping, "_housekeeper", housekeeping._Housekeeper(interval=0.01))
    local = cache.Cache(100)
    lost = copy_of_a_lost_job()
    local.offer("key", "kept", 1)
    housekeeping.run_task(lost.offer, "key", "left behind", 1)
    deadline = time.monotonic() + 30
    while lost.find("key") and time.monotonic() < deadline:
        time.sleep(0.01)
    assert (local.find("key"), lost.find("key")) == ("kept", None)


def test_a_job_that_a_worker_began_expires_too(monkeypatch):
    monkeypatch.setattr(cache, "current_worker", mock.Mock())
    begun_in_a_task = cache.Cache(100)
    begun_in_a_task.offer("key", "left behind", 1)
    cache.expire(idle_since=time.monotonic(), shortest=0, longest=0)
    assert begun_in_a_task.find("key") is None


def test_a_long_job_may_wait_as_long_as_it_has_worked():
    remote = copy_of_a_lost_job()
    remote.offer("key", "kept", 1)
    cache._shares[remote._job].began -= 100
    cache.expire(idle_since=time.monotonic() - 40)
    assert remote.find("key") == "kept"
    cache.expire(idle_since=time.monotonic() - 60)
    assert remote.find("key") is None


def test_workers_are_told_when_a_job_is_dropped(monkeypatch):
    original = cache.Cache(100)
    job = pickle.loads(pickle.dumps(original))._job
    told = threading.Event()
    client = mock.Mock(status="running")
    client.run.side_effect = lambda function, name, **_: name == job and told.set()
    monkeypatch.setattr(cache, "active_client", lambda: client)
    del original
    assert told.wait(30)
