"""Steering glibc's allocator. Elsewhere these do nothing.

Dask starts its workers with a trim threshold, under which glibc maps every large array afresh. The page faults then
take a third of the time of benchmarks/space_time.py's cube.
"""

import contextlib
import ctypes
import functools

import psutil

# The options of mallopt.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


def _call(function: str, *arguments: int) -> None:
    with contextlib.suppress(AttributeError, OSError, TypeError):
        getattr(ctypes.CDLL(None), function)(*arguments)


def return_freed_memory() -> None:
    """glibc keeps what threads have freed, which would count against the next stage's memory."""
    _call("malloc_trim", 0)


@functools.cache
def _dasks_threshold() -> int | None:
    """Return the trim threshold that this process started with, unless the user has tuned the allocator further."""
    try:
        # Not os.environ: a LocalCluster writes the threshold there in the client too, after glibc has read it.
        at_start = psutil.Process().environ()
    except psutil.Error:
        return None
    is_tuned = "MALLOC_MMAP_THRESHOLD_" in at_start or "glibc.malloc" in at_start.get("GLIBC_TUNABLES", "")
    threshold = at_start.get("MALLOC_TRIM_THRESHOLD_", "")
    return int(threshold) if threshold.isdigit() and not is_tuned else None


def keep_freed_memory() -> bool:
    """Keep freed memory for reuse until `restore`, and return whether that was done.

    A process that started without Dask's threshold is left alone. Its thresholds adapt, and no call brings that back.
    """
    if _dasks_threshold() is None:
        return False
    # These are the greatest thresholds that glibc would reach by itself.
    _call("mallopt", _TRIM_THRESHOLD, 2**26)
    _call("mallopt", _MMAP_THRESHOLD, 2**25)
    return True


def restore() -> None:
    """Go back to the thresholds that the process started with."""
    if (threshold := _dasks_threshold()) is not None:
        _call("mallopt", _TRIM_THRESHOLD, threshold)
        # This is glibc's default, which Dask leaves as it is.
        _call("mallopt", _MMAP_THRESHOLD, 2**17)
        return_freed_memory()
