"""A worker prepares for dnsgp's tasks when they arrive, and tidies up once they stop.

It needs no word from the client for either, so this also serves workers that join late and clients that are killed.
"""

import gc
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from dnsgp.engine import allocator, cache
from dnsgp.engine.context import current_worker
from dnsgp.engine.resources import worker_memory

Result = TypeVar("Result")

# The allocator may keep a few hundred MB of freed memory for each thread, which only a large worker can spare.
_LARGE_WORKER_BYTES = 2e9


def _is_on_a_large_worker() -> bool:
    worker = current_worker()
    return worker is not None and worker_memory(worker) / worker.state.nthreads >= _LARGE_WORKER_BYTES


class _Housekeeper:
    """Counts the tasks that run in this process. Its thread lives only while there is something left to undo."""

    def __init__(self, interval: float = 0.5, collect_after: float = 3.5) -> None:
        self._interval = interval
        self._collect_after = collect_after
        self._has_collected = False
        self._lock = threading.Lock()
        self._running = 0
        self._last_end = 0.0
        self._keeps_freed_memory = False
        self._is_watching = False

    def begin_task(self) -> None:
        with self._lock:
            self._running += 1
            if not self._keeps_freed_memory and _is_on_a_large_worker():
                self._keeps_freed_memory = allocator.keep_freed_memory()

    def end_task(self) -> None:
        with self._lock:
            self._running -= 1
            self._last_end = time.monotonic()
            self._has_collected = False
            if not self._is_watching and self._has_chores():
                self._is_watching = True
                threading.Thread(target=self._watch, name="dnsgp-housekeeping", daemon=True).start()

    def _has_chores(self) -> bool:
        return self._keeps_freed_memory or bool(cache.remote_jobs())

    def _watch(self) -> None:
        while True:
            time.sleep(self._interval)
            with self._lock:
                if not self._running and time.monotonic() - self._last_end >= self._interval:
                    self._tidy()
                if not self._has_chores():
                    self._is_watching = False
                    return

    def _tidy(self) -> None:
        # By now the client has let go of any model that it sent. Its cache may live on in a reference cycle.
        if not self._has_collected and time.monotonic() - self._last_end >= self._collect_after:
            gc.collect()
            self._has_collected = True
        cache.expire(idle_since=self._last_end)
        if self._keeps_freed_memory:
            allocator.restore()
            self._keeps_freed_memory = False


_housekeeper = _Housekeeper()


def run_task(function: Callable[..., Result], /, *arguments: object) -> Result:
    """Call ``function`` as one of dnsgp's tasks."""
    _housekeeper.begin_task()
    try:
        return function(*arguments)
    finally:
        _housekeeper.end_task()
