"""A disk cache for compiled code that is safe to share and never stale.

numba's own cache looks only at the file of the function itself, and numbers its files through an index that two
processes can race for. Here a file's name is a hash of all that went into it, so there is no index.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
import zlib
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


def _ingredients(module: str, found: dict[str, bytes]) -> dict[str, bytes]:
    """The source and constants of a module, and of those whose compiled functions and named tuples it imports."""
    names = vars(sys.modules[module])
    constants = [(name, value) for name, value in names.items() if type(value) in (int, float, tuple, slice)]
    found[module] = Path(names["__file__"]).read_bytes() + repr(constants).encode()
    for value in list(names.values()):
        is_named_tuple = isinstance(value, type) and issubclass(value, tuple)
        home = value.__module__ if is_named_tuple or numba.extending.is_jitted(value) else None
        if home in sys.modules and home not in found:
            _ingredients(home, found)
    return found


@functools.cache
def _stamp(module: str) -> str:
    options = Path(__file__).with_name("jit.py").read_bytes()
    sources = [source for _, source in sorted(_ingredients(module, {}).items())]
    return hashlib.sha256(b"".join([numba.__version__.encode(), options, *sources])).hexdigest()[:16]


class _Files:
    """One file for each signature and processor: a pickle, then its checksum. Any failure is a cache miss."""

    def __init__(self, folder: str, name: str, module: str) -> None:
        self._folder, self._name, self._module = Path(folder), name, module

    def _path(self, key: Any) -> Path:
        variant = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{_stamp(self._module)}.{variant}.nbc"

    def load(self, key: Any) -> Any:
        with contextlib.suppress(OSError, KeyError):
            content = self._path(key).read_bytes()
            if len(content) > 4 and zlib.crc32(content[:-4]).to_bytes(4) == content[-4:]:
                return pickle.loads(content[:-4])
        return None

    def save(self, key: Any, data: Any) -> None:
        partial, content = self._folder / f"{uuid.uuid4().hex}.partial", dumps(data)
        try:
            partial.write_bytes(content + zlib.crc32(content).to_bytes(4))
            os.replace(partial, self._path(key))
        finally:
            partial.unlink(missing_ok=True)
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            if _stamp(self._module) not in path.name:
                path.unlink(missing_ok=True)

    def flush(self) -> None:
        """Required by numba. Nothing is held back."""


class DiskCache(FunctionCache):
    """numba's choice of folder and its serialisation, with our files. Raises RuntimeError if no folder is writable."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        name = f"{function.__module__}.{function.__name__}.{sys.implementation.cache_tag}"
        self._cache_file = _Files(self.cache_path, name, function.__module__)

    def save_overload(self, sig: Any, data: Any) -> None:
        # A full disk costs the next run a compilation, and this run nothing.
        with contextlib.suppress(OSError, KeyError):
            super().save_overload(sig, data)
