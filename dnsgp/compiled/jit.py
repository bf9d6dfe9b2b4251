"""One set of numba options for the whole package."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from dnsgp.compiled.disk_cache import DiskCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Serial and nogil, because Dask supplies the threads. The fast-math flags keep NaN and infinity.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# A wrapper for C would take a good share of the time to compile, and nothing calls it.
_OPTIONS["no_cfunc_wrapper"] = True


class _Notice(event.Listener):
    """Says once, on a terminal, why a first run is slow. Code that comes from the disk cache raises no event."""

    said = False

    def on_start(self, compiling: Any) -> None:
        # Others' functions come here too, and one made by exec has no module.
        is_ours = str(getattr(compiling.data["dispatcher"].py_func, "__module__", "")).startswith("dnsgp.")
        if is_ours and not self.said and sys.stderr is not None and sys.stderr.isatty():
            self.said = True
            print("dnsgp is compiling its inner loops, once for this installation.", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        """Required of a listener."""


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


def jit(function: Function) -> Function:
    """Compile on first use, with a disk cache where some folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):
        compiled._cache = DiskCache(function)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile a small helper into its callers."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))
