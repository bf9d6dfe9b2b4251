"""Only a large worker that started with Dask's threshold keeps freed memory, and only while tasks come."""

import time
from types import SimpleNamespace
from unittest import mock

import pytest

from dnsgp.engine import allocator, housekeeping

DASKS = {"MALLOC_TRIM_THRESHOLD_": "65536"}
RESTORED = mock.call("mallopt", -1, 65536)


def worker(memory, threads):
    return SimpleNamespace(memory_manager=SimpleNamespace(memory_limit=memory), state=SimpleNamespace(nthreads=threads))


@pytest.fixture
def start(monkeypatch):
    """A function that poses as a process with a start-up environment and a worker, and returns the calls to glibc."""

    def start(environment, running_on):
        monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
        monkeypatch.setattr("psutil.Process.environ", lambda _: environment)
        monkeypatch.setattr(allocator, "_dasks_threshold", allocator._dasks_threshold.__wrapped__)
        monkeypatch.setattr(allocator, "_call", mock.Mock())
        monkeypatch.setattr(housekeeping, "current_worker", lambda: running_on)
        monkeypatch.setattr(housekeeping, "_housekeeper", housekeeping._Housekeeper(interval=0.01))
        return allocator._call.call_args_list

    return start


def test_the_workers_setting_returns_after_the_last_task(start):
    calls = start(DASKS, worker(8e9, 2))

    def long_task():
        with pytest.raises(ZeroDivisionError):
            housekeeping.run_task(divmod, 1, 0)
        time.sleep(0.1)
        assert calls
        assert RESTORED not in calls

    housekeeping.run_task(long_task)
    deadline = time.monotonic() + 30
    while housekeeping._housekeeper._keeps_freed_memory and time.monotonic() < deadline:
        time.sleep(0.01)
    assert RESTORED in calls


@pytest.mark.parametrize(
    ("environment", "running_on"),
    [
        pytest.param(DASKS, None, id="a client"),
        pytest.param({}, worker(8e9, 1), id="a worker in the user's process"),
        pytest.param(DASKS, worker(8e9, 8), id="little memory for each thread"),
        pytest.param(DASKS | {"MALLOC_MMAP_THRESHOLD_": "1000000"}, worker(8e9, 1), id="the user's threshold"),
    ],
)
def test_other_processes_are_left_alone(start, environment, running_on):
    calls = start(environment, running_on)
    housekeeping.run_task(int)
    assert not [call for call in calls if call.args[0] == "mallopt"]
