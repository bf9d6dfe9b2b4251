"""Steering glibc's allocator. Elsewhere these do nothing."""

import contextlib
import ctypes
import os
import threading
from collections.abc import Iterator

# The options of mallopt, and glibc's default for both.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _DEFAULT_BYTES = -1, -3, 2**17
# The greatest thresholds that glibc would reach by itself.
_REUSING = {_TRIM_THRESHOLD: 2**26, _MMAP_THRESHOLD: 2**25}

_lock = threading.Lock()
_reusers: list[None] = []


def _call(function: str, *arguments: int) -> None:
    with contextlib.suppress(AttributeError, OSError, TypeError):
        getattr(ctypes.CDLL(None), function)(*arguments)


def return_freed_memory() -> None:
    """glibc keeps what threads have freed, which would count against the next stage's memory."""
    _call("malloc_trim", 0)


@contextlib.contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """For one long task on a Dask worker. Afterwards the worker's own setting holds again.

    Dask starts its workers with a trim threshold, under which glibc maps every large array afresh. The page faults then
    take a third of the time of benchmarks/space_time.py's cube.
    """
    setting = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not setting.isdigit() or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        yield
        return
    with _lock:
        _reusers.append(None)
        for option, size in _REUSING.items():
            _call("mallopt", option, size)
    try:
        yield
    finally:
        with _lock:
            _reusers.pop()
            if not _reusers:
                _call("mallopt", _TRIM_THRESHOLD, int(setting))
                _call("mallopt", _MMAP_THRESHOLD, _DEFAULT_BYTES)
                return_freed_memory()
