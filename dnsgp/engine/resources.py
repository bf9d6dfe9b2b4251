"""The memory and the threads that a job may plan with."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import psutil
from dask.utils import parse_bytes

from dnsgp import checks
from dnsgp.engine.context import (
    WorkerInfo,
    active_client,
    chosen_workers,
    current_worker,
    is_synchronous,
    jobs_side_by_side,
    local_threads,
)
from dnsgp.engine.waiting import wait_for_a_worker
from dnsgp.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Worker

# What an idle worker holds once NumPy, FINUFFT and numba's compiled code are loaded.
_IDLE_BYTES = 350e6


@dataclass(frozen=True)
class Resources:
    """The bytes of memory of one worker, its threads, and the number of workers."""

    memory: float
    threads: int
    workers: int

    @classmethod
    def find(cls, memory_limit: str | float | None = None) -> "Resources":
        """What the active cluster or this machine offers, or ``memory_limit`` a worker."""
        threads = 1
        workers = 1
        limits: list[float] = []
        sharing = jobs_side_by_side()
        if (client := active_client()) is not None:
            known = _workers_to_plan_for(client, may_wait=memory_limit is None)
            threads = max((info["nthreads"] for info in known), default=1)
            workers = max(len(known), 1)
            limits = [info["memory_limit"] for info in known if info["memory_limit"]]
        elif not is_synchronous():
            threads = local_threads()
        elif (worker := current_worker()) is not None:
            limits = [worker_memory(worker)]
            sharing = worker.state.nthreads
        if memory_limit is None:
            return cls(min(limits, default=_machine_memory() / workers) / sharing, threads, workers)
        try:
            asked = parse_bytes(memory_limit) if isinstance(memory_limit, str) else memory_limit
        except ValueError as error:
            raise InputError(f"memory_limit must be bytes or a size like '2GB'; received {memory_limit!r}.") from error
        return cls(min([checks.positive_number("memory_limit", asked), *limits]) / sharing, threads, workers)

    @property
    def slots(self) -> int:
        """How many tasks run at once."""
        return self.threads * self.workers

    @property
    def wide_slots(self) -> int:
        """The slots that are worth filling with repeated work: all of a wide cluster's, or else one."""
        return self.slots if self.workers > 2 else 1

    @property
    def usable(self) -> float:
        """A worker pauses at 80% of its limit, and some of that is Python itself."""
        return max(0.75 * self.memory - _IDLE_BYTES, 0.4 * self.memory)

    @property
    def task_bytes(self) -> float:
        return min(0.5 * self.usable / self.threads, 2e9)

    @property
    def cache_bytes(self) -> float:
        """What one worker may keep between products."""
        return 0.3 * self.usable


def cluster_slots() -> int:
    """How many tasks the active cluster runs at once, counting on two while it has no workers; 0 without one."""
    client = active_client()
    if client is None:
        return 0
    return sum(info["nthreads"] for info in chosen_workers(client).values()) or 2


def _workers_to_plan_for(client: "Client", may_wait: bool) -> list[WorkerInfo]:
    workers = chosen_workers(client)
    if not workers and may_wait:
        wait_for_a_worker(client)
        # The scheduler also knows workers by their host's aliases, which `chosen_workers` cannot match.
        workers = chosen_workers(client) or client.scheduler_info(n_workers=-1)["workers"]
    return list(workers.values())


def worker_memory(worker: "Worker") -> float:
    """Return the bytes that a worker in this process may use."""
    return worker.memory_manager.memory_limit or _machine_memory()


@functools.cache
def _machine_memory() -> float:
    from distributed.system import MEMORY_LIMIT

    return float(MEMORY_LIMIT)


def free_memory() -> float:
    """The bytes that this process may still take, within the limit of any container."""
    return min(psutil.virtual_memory().available, _machine_memory() - psutil.Process().memory_info().rss)
