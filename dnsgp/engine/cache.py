"""What a process keeps between products: things that a task can always make again.

A job's items go when its `Cache` is dropped. Workers are told of that, but a killed client tells nobody, so there they
also `expire`.
"""

import contextlib
import gc
import threading
import time
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from dnsgp.engine.allocator import return_freed_memory
from dnsgp.engine.context import active_client, current_worker

# Large items stop short of the budget, to leave room for small ones that save more for each byte.
_LARGE_SHARE = 0.85
_LARGE_BYTES = 4e6


@dataclass
class _Share:
    """One job's items, each with its size in bytes, and the time at which the first came."""

    items: dict[Hashable, tuple[Any, float]] = field(default_factory=dict)
    began: float = field(default_factory=time.monotonic)


_lock = threading.RLock()
_making: "weakref.WeakValueDictionary[Hashable, Any]" = weakref.WeakValueDictionary()
_shares: OrderedDict[str, _Share] = OrderedDict()
# The living jobs that the user began in this process, outside any worker's task, and those copied to another process.
_local_jobs: set[str] = set()
_sent_jobs: set[str] = set()


def _forget(job: str) -> None:
    with _lock:
        _shares.pop(job, None)


def _bytes_held() -> float:
    with _lock:
        return sum(size for share in list(_shares.values()) for _, size in share.items.values())


def _free(job: str) -> None:
    """Forget a job, and hand its memory back to the system."""
    if job in _shares:
        _forget(job)
        # Items may refer to each other in circles, and an idle worker would not look for those.
        gc.collect()
        return_freed_memory()


def _free_on_workers(job: str) -> None:
    # The cluster may be closing, and then its caches go with it.
    with contextlib.suppress(Exception):
        client = active_client()
        if client is not None and client.status == "running":
            client.run(_free, job, on_error="ignore")


def _end(job: str) -> None:
    _forget(job)
    _local_jobs.discard(job)
    if job in _sent_jobs:
        _sent_jobs.discard(job)
        # A finalizer may run inside the client's event loop, so it must not wait for the workers itself.
        messenger = threading.Timer(1.0, _free_on_workers, [job])
        messenger.daemon = True
        messenger.start()


def remote_jobs() -> list[str]:
    """Return the jobs that have items here, but whose user is in another process or gone."""
    return [job for job in list(_shares) if job not in _local_jobs]


def expire(idle_since: float, shortest: float = 3.0, longest: float = 300.0) -> None:
    """Free each remote job for which this process has now been idle as long as it had worked, within these seconds.

    A worker may only be waiting for slower ones. Making the items again then costs no more than that wait did.
    """
    idle = time.monotonic() - idle_since
    for job in remote_jobs():
        share = _shares.get(job)
        if share is not None and idle >= min(max(idle_since - share.began, shortest), longest):
            _free(job)


class Cache:
    """One job's share of the cache of whichever process a copy of this object is in.

    A job sweeps its tiles in turn, so evicting its oldest item would never score a hit: it keeps
    what came first, and evicts only other jobs, unless it asks to `make_room`.
    """

    def __init__(self, budget: float) -> None:
        self._job = uuid.uuid4().hex
        self._budget = budget
        if current_worker() is None:
            _local_jobs.add(self._job)
        weakref.finalize(self, _end, self._job).atexit = False

    def __getstate__(self) -> dict[str, object]:
        if self._job in _local_jobs:
            _sent_jobs.add(self._job)
        return vars(self)

    def _items(self) -> dict[Hashable, tuple[Any, float]]:
        share = _shares.get(self._job)
        return {} if share is None else share.items

    def has_room(self, size: float, is_expensive: bool = False) -> bool:
        """Whether an item of ``size`` bytes fits, once other jobs have made way.

        Items that are small, or expensive to make again, may also use the last part of the budget.
        """
        limit = self._budget * (_LARGE_SHARE if size > _LARGE_BYTES and not is_expensive else 1)
        with _lock:
            for job in list(_shares):
                if job != self._job and _bytes_held() + size > limit >= size:
                    _forget(job)
            return _bytes_held() + size <= limit

    def make_room(self, size: float) -> None:
        """Evict this job's own oldest items, for a job that moves through its data once."""
        with _lock:
            while not self.has_room(size) and (items := self._items()):
                del items[next(iter(items))]

    def find(self, key: Hashable) -> Any:
        with _lock:
            return self._items().get(key, (None,))[0]

    def offer(self, key: Hashable, value: Any, size: float, is_expensive: bool = False) -> None:
        with _lock:
            self._items().pop(key, None)
            if self.has_room(size, is_expensive):
                _shares.setdefault(self._job, _Share()).items[key] = value, size
                _shares.move_to_end(self._job)

    def get(
        self, key: Hashable, make: Callable[[], Any], size: Callable[[Any], float], is_expensive: bool = False
    ) -> Any:
        """The kept item, or a new one that is kept if it fits."""
        with _lock:
            making = _making.setdefault((self._job, key), threading.RLock())
        # A second thread waits for the first, in place of making the same.
        with making:
            value = self.find(key)
            if value is None:
                value = make()
                self.offer(key, value, size(value), is_expensive)
        return value

    def clear(self) -> None:
        """Free the job's items in this process."""
        _forget(self._job)
        return_freed_memory()
