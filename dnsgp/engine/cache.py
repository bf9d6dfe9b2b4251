"""What a process keeps between products: things that a task can always make again."""

import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

from dnsgp.engine.allocator import return_freed_memory

# Large items stop short of the budget, to leave room for small ones that save more for each byte.
_LARGE_SHARE, _LARGE_BYTES = 0.85, 4e6

_lock = threading.RLock()
_making: "weakref.WeakValueDictionary[Hashable, Any]" = weakref.WeakValueDictionary()
_owners: OrderedDict[str, dict[Hashable, tuple[Any, float]]] = OrderedDict()


def _forget(owner: str) -> None:
    with _lock:
        _owners.pop(owner, None)


def _bytes_held() -> float:
    return sum(size for items in list(_owners.values()) for _, size in items.values())


class Cache:
    """One job's share of the cache of whichever process a copy of this object is in.

    A job sweeps its tiles in turn, so evicting its oldest item would never score a hit: it keeps
    what came first, and evicts only other jobs, unless it asks to `make_room`.
    """

    def __init__(self, budget: float) -> None:
        self._owner, self._budget = uuid.uuid4().hex, budget
        weakref.finalize(self, _forget, self._owner)

    def has_room(self, size: float, is_dear: bool = False) -> bool:
        """Whether an item of ``size`` bytes fits, once other jobs have made way. A dear one counts as small."""
        limit = self._budget * (_LARGE_SHARE if size > _LARGE_BYTES and not is_dear else 1)
        with _lock:
            for other in [owner for owner in _owners if owner != self._owner]:
                if _bytes_held() + size > limit >= size:
                    _forget(other)
            return _bytes_held() + size <= limit

    def make_room(self, size: float) -> None:
        """Evict this job's own oldest items, for a job that moves through its data once."""
        with _lock:
            while not self.has_room(size) and (items := _owners.get(self._owner)):
                del items[next(iter(items))]

    def find(self, key: Hashable) -> Any:
        with _lock:
            return _owners.get(self._owner, {}).get(key, (None,))[0]

    def offer(self, key: Hashable, value: Any, size: float, is_dear: bool = False) -> None:
        with _lock:
            _owners.get(self._owner, {}).pop(key, None)
            if self.has_room(size, is_dear):
                _owners.setdefault(self._owner, {})[key] = value, size
                _owners.move_to_end(self._owner)

    def get(self, key: Hashable, make: Callable[[], Any], size: Callable[[Any], float], is_dear: bool = False) -> Any:
        """The kept item, or a new one that is kept if it fits."""
        with _lock:
            making = _making.setdefault((self._owner, key), threading.RLock())
        # A second thread waits for the first, in place of making the same.
        with making:
            value = self.find(key)
            if value is None:
                value = make()
                self.offer(key, value, size(value), is_dear)
        return value

    def clear(self) -> None:
        _forget(self._owner)
        return_freed_memory()
