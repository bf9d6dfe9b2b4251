"""Where a graph that is submitted from here would run: on a cluster's workers, on Dask's threads, or in this thread."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypedDict

import dask
from dask.system import CPU_COUNT

from dnsgp.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Worker

_thread = threading.local()


def current_worker() -> "Worker | None":
    """Return the worker whose task this thread is running, if any."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].get_worker()
    return None


@contextlib.contextmanager
def synchronous() -> Iterator[None]:
    """Run every graph in this thread, as code called from a task must, or workers would wait on each other."""
    before = getattr(_thread, "synchronous", False)
    _thread.synchronous = True
    try:
        yield
    finally:
        _thread.synchronous = before


def is_synchronous() -> bool:
    return getattr(_thread, "synchronous", False) or current_worker() is not None


@contextlib.contextmanager
def one_of_many(tasks: int) -> Iterator[None]:
    """Within one of ``tasks`` whole jobs in a graph. Those that run side by side share the memory."""
    before = jobs_side_by_side()
    _thread.sharing = 1 if threading.current_thread() is threading.main_thread() else min(tasks, local_threads())
    try:
        with synchronous() if _thread.sharing > 1 else contextlib.nullcontext():
            yield
    finally:
        _thread.sharing = before


def jobs_side_by_side() -> int:
    """Return how many jobs on Dask's threads share this process's memory. See `one_of_many`."""
    return getattr(_thread, "sharing", 1)


def local_threads() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


def active_client() -> Any:
    """The `distributed.Client` that would run a graph submitted from here, or None."""
    if "distributed" not in sys.modules or is_synchronous():
        return None
    scheduler = dask.config.get("scheduler", None)
    client = scheduler if isinstance(scheduler, sys.modules["distributed"].Client) else None
    if scheduler in (None, "dask.distributed", "distributed"):
        with contextlib.suppress(ValueError):
            client = sys.modules["distributed"].get_client()
    if client is not None and client.asynchronous:
        raise InputError(
            "The active Dask Client is asynchronous, but dnsgp waits for its results. "
            "Create the Client without asynchronous=True."
        )
    return client


class WorkerInfo(TypedDict):
    """What the scheduler says of one worker."""

    name: str | int
    host: str
    nthreads: int
    memory_limit: int | None
    resources: dict[str, float]


def chosen_workers(client: "Client") -> dict[str, WorkerInfo]:
    """Return, by address, the workers that `dask.annotate` leaves to the job. Dask's own queries ignore annotations."""
    annotations = dask.get_annotations()
    workers = client.scheduler_info(n_workers=-1)["workers"]
    # An annotation may be a function of each task's key, and then says nothing of the whole job.
    needed = annotations.get("resources")
    if needed and not callable(needed):
        workers = {address: info for address, info in workers.items() if _has_resources(info, needed)}
    names = annotations.get("workers")
    if names in (None, [], ()) or callable(names):
        return workers
    if isinstance(names, str | int):
        names = [names]
    named = {address: info for address, info in workers.items() if _spellings(address, info).intersection(names)}
    if not named and annotations.get("allow_other_workers"):
        return workers
    return named


def _has_resources(worker: WorkerInfo, needed: dict[str, float]) -> bool:
    return all(worker["resources"].get(name, 0) >= amount for name, amount in needed.items())


def _spellings(address: str, worker: WorkerInfo) -> set[str | int]:
    """Return the ways in which ``workers=`` can name a worker."""
    without_protocol = address.rpartition("://")[2]
    return {address, without_protocol, worker["host"], worker["name"]}
