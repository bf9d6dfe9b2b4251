"""Steering glibc's allocator. Elsewhere these do nothing."""

import contextlib
import ctypes
import os
import threading
import uuid
from collections.abc import Iterator
from typing import Any

# The options of mallopt, and glibc's default for both.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _DEFAULT_BYTES = -1, -3, 2**17
# The greatest thresholds that glibc would reach by itself.
_REUSING = {_TRIM_THRESHOLD: 2**26, _MMAP_THRESHOLD: 2**25}

_lock = threading.Lock()
_reusers: set[str] = set()


def _call(function: str, *arguments: int) -> None:
    with contextlib.suppress(AttributeError, OSError, TypeError):
        getattr(ctypes.CDLL(None), function)(*arguments)


def return_freed_memory() -> None:
    """glibc keeps what threads have freed, which would count against the next stage's memory."""
    _call("malloc_trim", 0)


def set_reusing(user: str, is_wanted: bool) -> None:
    """Keep freed memory for reuse while any ``user`` wants that. Afterwards a Dask worker's own setting holds again.

    Dask starts its workers with a trim threshold, under which glibc maps every large array afresh. The page faults then
    take a third of the time of benchmarks/space_time.py's cube.
    """
    setting = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not setting.isdigit() or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        return
    with _lock:
        (_reusers.add if is_wanted else _reusers.discard)(user)
        options = _REUSING if _reusers else {_TRIM_THRESHOLD: int(setting), _MMAP_THRESHOLD: _DEFAULT_BYTES}
        for option, size in options.items():
            _call("mallopt", option, size)
    if not is_wanted:
        return_freed_memory()


@contextlib.contextmanager
def reusing_freed_memory(client: Any = None) -> Iterator[None]:
    """`set_reusing` for one long task in this process, or for many on the workers of a ``client``."""
    user = uuid.uuid4().hex

    def tell(is_wanted: bool) -> None:
        if client is None:
            set_reusing(user, is_wanted)
        elif client.status == "running":
            client.run(set_reusing, user, is_wanted, on_error="ignore")

    tell(True)
    try:
        yield
    finally:
        tell(False)
