"""What glibc does with freed memory. With any other allocator, these do nothing."""

import contextlib
import ctypes
import os

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_DASK_DEFAULT = "65536"
# About where glibc's own thresholds settle in a process that works on arrays.
_REUSED_BYTES, _KEPT_BYTES = 2**24, 2**26


def _call(name: str, *arguments: int) -> None:
    with contextlib.suppress(AttributeError, OSError, TypeError):
        getattr(ctypes.CDLL(None), name)(*arguments)


def return_freed_memory() -> None:
    """glibc keeps what threads have freed, which would count against the next stage's memory."""
    _call("malloc_trim", 0)


def reuse_freed_memory() -> None:
    """Dask has its workers return every array to the system, and faulting the pages in again can double a task's time.

    A threshold that the user has set is left alone.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASK_DEFAULT and "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        _call("mallopt", _M_MMAP_THRESHOLD, _REUSED_BYTES)
        _call("mallopt", _M_TRIM_THRESHOLD, _KEPT_BYTES)
