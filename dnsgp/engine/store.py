"""Named arrays, in this process's memory or in a Zarr store with checksums."""

import contextlib
import errno
import functools
import glob
import io
import json
import math
import os
import shutil
import tempfile
import tokenize
import uuid
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
import numpy as np
from dask.utils import format_bytes

from dnsgp.engine.urls import child_url, fsspec_arguments, is_local, normalise_url, without_caches
from dnsgp.errors import StoreError

__all__ = ["MemoryStore", "Store", "ZarrStore", "child_url", "is_local", "normalise_url", "shortfall", "unique"]

_CHUNK_BYTES = 2**25
_REMEDIES = {
    **dict.fromkeys(
        (errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "The disk is full: free some space, or use a larger one"
    ),
    errno.ENOTEMPTY: "Another run of this job is writing there: let it finish",
}


class MemoryStore:
    """Arrays held by this process. Tasks that write to it must run here."""

    in_memory = True

    def __init__(self, arrays: dict[str, np.ndarray] | None = None) -> None:
        self._arrays = dict(arrays or {})

    def put(self, key: str, array: np.ndarray) -> None:
        self._arrays[key] = array

    def get(self, key: str) -> np.ndarray:
        return self._arrays[key]

    def delete(self, *keys: str) -> None:
        for key in keys:
            self._arrays.pop(key, None)

    put_object, get_object, delete_objects = put, get, delete

    def keys(self) -> list[str]:
        return list(self._arrays)


def _checksum(array: np.ndarray, claim: str | None) -> int:
    """Of the claim and then the array's bytes, so that another job's array never passes for this one's."""
    import google_crc32c

    start = google_crc32c.value((claim or "").encode())
    return google_crc32c.extend(start, np.ascontiguousarray(array).reshape(-1).view(np.uint8))


def _temporary_folder() -> str:
    return normalise_url(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


class ZarrStore:
    """Arrays in a flat Zarr group at a path or fsspec URL.

    Zarr reads a missing chunk as zeros, so each array carries a digest of all its bytes.
    A copy in another process refers to the same files. A working store has a ``claim``, a random text that marks
    every array as its job's.
    """

    in_memory = False

    def __init__(self, url: str, claim: str | None = None) -> None:
        # A cache would go on serving the old attributes and arrays after they were replaced.
        self.url = without_caches(url)
        self.claim = claim

    @classmethod
    def temporary(cls, parent: str | None = None) -> "ZarrStore":
        """A store inside ``parent``, or Dask's temporary directory. It is removed with this object or by `discard`."""
        if parent is None:
            parent = _temporary_folder()
            with _explained("create a temporary store in", parent):
                store = cls(tempfile.mkdtemp(prefix="dnsgp-", dir=parent))
        else:
            store = cls(child_url(parent, unique("dnsgp")))
            store.check_writable()
        _temporary[store] = weakref.finalize(store, _remove, *store.filesystem())
        store.write_attributes({})
        return store

    @property
    def is_temporary(self) -> bool:
        return self in _temporary

    def discard(self) -> None:
        """Remove the files now, if they are temporary."""
        if self.is_temporary:
            _temporary[self]()

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system and the store's path in it."""
        import fsspec

        url, options = fsspec_arguments(self.url)
        with _explained("open", self.url):
            return fsspec.url_to_fs(url, use_listings_cache=False, **options)

    def check_writable(self) -> None:
        """Refuse the kinds of URL at which files cannot be replaced one by one."""
        if "::" in self.url or self.url.startswith(("http://", "https://")):
            raise StoreError(
                f"Cannot write to {self.url}: archives and web addresses can only be read. "
                "Write to a folder or an object store, and then pack or upload that."
            )

    def _for_zarr(self, key: str | None = None) -> dict[str, Any]:
        """Return the arguments with which Zarr opens this group, or its array ``key``."""
        url, options = fsspec_arguments(self.url if key is None else child_url(self.url, key))
        return {"store": url, "storage_options": options or None, "zarr_format": 3}

    def put(self, key: str, array: np.ndarray) -> None:
        import zarr
        from zarr.codecs import Crc32cCodec

        pieces = max(1, math.ceil(array.nbytes / _CHUNK_BYTES))
        chunks = [max(1, size) for size in array.shape]
        if chunks:
            longest = int(np.argmax(chunks))
            chunks[longest] = math.ceil(chunks[longest] / pieces)
        checksum = _checksum(array, self.claim)
        # Rooted at the array, so that concurrent writers share no metadata. These numbers do not compress.
        create = functools.partial(
            zarr.create_array,
            **self._for_zarr(key),
            shape=array.shape,
            dtype=array.dtype,
            chunks=tuple(chunks),
            chunk_key_encoding={"name": "default", "separator": "."},
            compressors=[Crc32cCodec()],
            attributes={"crc32c": checksum},
            config={"write_empty_chunks": True},
        )
        with _explained(f"write {key!r} to", self.url):
            try:
                stored = create()
            except (zarr.errors.ContainsArrayError, FileExistsError):
                # A task that runs again must not delete what others are reading. Each chunk is replaced atomically.
                stored = zarr.open_array(**self._for_zarr(key), mode="r+")
                if (stored.attrs.get("crc32c"), stored.shape, stored.dtype) != (checksum, array.shape, array.dtype):
                    self.delete(key)
                    stored = create()
            stored[...] = array

    def get(self, key: str) -> np.ndarray:
        import zarr

        try:
            stored = zarr.open_array(**self._for_zarr(key), mode="r")
            if stored.dtype.kind not in "biufc":
                raise ValueError(f"it holds {stored.dtype}, not numbers")
            array = np.asarray(stored[...])
            if _checksum(array, self.claim) != stored.attrs.get("crc32c"):
                raise ValueError("its checksum is wrong, so a chunk is missing or altered")
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self._damaged(key, error) from error
        return array

    def delete(self, *keys: str) -> None:
        filesystem, root = self.filesystem()
        for key in keys:
            with _explained(f"remove {key!r} from", self.url), contextlib.suppress(FileNotFoundError):
                _remove_tree(filesystem, f"{root}/{key}")

    def put_object(self, key: str, array: np.ndarray) -> None:
        """`put` in one request, for short-lived arrays: a ``.npy`` file followed by its checksum."""
        np.save(buffer := io.BytesIO(), array, allow_pickle=False)
        buffer.write(_checksum(array, self.claim).to_bytes(4, "little"))
        (filesystem, root), name = self.filesystem(), f"{key}.npy"
        # An object store writes a whole object or none. A disk needs a rename for that.
        first = f"{unique(name)}.partial" if is_local(self.url) else name
        with _explained(f"write {key!r} to", self.url):
            filesystem.pipe_file(f"{root}/{first}", buffer.getvalue())
            if first != name:
                os.replace(f"{root}/{first}", f"{root}/{name}")

    def get_object(self, key: str) -> np.ndarray:
        filesystem, root = self.filesystem()
        try:
            content = filesystem.cat_file(f"{root}/{key}.npy")
            array = np.load(io.BytesIO(content), allow_pickle=False)
            if _checksum(array, self.claim) != int.from_bytes(content[-4:], "little"):
                raise ValueError("its checksum is wrong")
        except FileNotFoundError:
            # Workspace formats 1 and 2 kept these as Zarr arrays.
            return self.get(key)
        except (OSError, ValueError, EOFError, SyntaxError, tokenize.TokenError) as error:
            raise self._damaged(key, error) from error
        return np.asarray(array)

    def delete_objects(self, *keys: str) -> None:
        filesystem, root = self.filesystem()
        for key in keys:
            with contextlib.suppress(FileNotFoundError):
                filesystem.rm_file(f"{root}/{key}.npy")

    def check_claim(self) -> None:
        """Refuse to go on if the store was deleted, and another job may have taken its place."""
        if (self.read_attributes() or {}).get("claim") != self.claim:
            raise StoreError(
                f"The store {self.url} was deleted or now holds another job, so this fit's arrays are gone. Fit again "
                "with a store of its own. To keep a model beyond its store, save it first."
            )

    def _damaged(self, key: str, error: Exception) -> StoreError:
        if self.claim is not None:
            self.check_claim()
        return StoreError(
            f"The array {key!r} in {self.url} is missing or damaged ({error}). "
            "Restore it from a copy, or delete the store and fit again."
        )

    def entries(self) -> list[str]:
        """Everything directly inside the store, whoever wrote it."""
        filesystem, root = self.filesystem()
        with _explained("list", self.url):
            found = filesystem.ls(root, detail=False) if filesystem.exists(root) else []
        return [path.rstrip("/").rpartition("/")[2] for path in found]

    def keys(self) -> list[str]:
        return [name for name in self.entries() if name != "zarr.json" and not name.endswith(".partial")]

    def read_attributes(self) -> dict[str, Any] | None:
        """The group's attributes, or None where there is no group."""
        import zarr

        try:
            return dict(zarr.open_group(**self._for_zarr(), mode="r", use_consolidated=False).attrs)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, KeyError, TypeError, ImportError) as error:
            raise StoreError(f"Could not read {self.url} as a Zarr group ({error}). Check the path.") from error

    def create_group(self, attributes: dict[str, Any]) -> None:
        """Make the group unless there is one. Of several processes that try at once, only one succeeds."""
        filesystem, root = self.filesystem()
        content = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()
        with _explained("write to", self.url), contextlib.suppress(FileExistsError):
            if not is_local(self.url):
                # A conditional request, which S3, GCS and Azure refuse if the object exists.
                filesystem.pipe_file(f"{root}/zarr.json", content, mode="create")
            else:
                os.makedirs(root, exist_ok=True)
                _create_file(f"{root}/zarr.json", content)

    def write_attributes(self, attributes: dict[str, Any]) -> None:
        """Replace the group's attributes in one atomic write, creating the group if need be."""
        import zarr

        with _explained("write to", self.url):
            group = zarr.open_group(**self._for_zarr(), mode="a", attributes=attributes, use_consolidated=False)
            if dict(group.attrs) != attributes:
                group.attrs.put(attributes)


def _create_file(path: str, content: bytes) -> None:
    """Raises FileExistsError if there is one. A hard link makes the file appear whole."""
    partial = Path(f"{unique(path)}.partial")
    try:
        partial.write_bytes(content)
        try:
            os.link(partial, path)
        except OSError:
            # Either the file exists, which this reports too, or the file system has no links.
            with open(path, "xb") as file:
                file.write(content)
    finally:
        partial.unlink(missing_ok=True)


def _remove_tree(filesystem: Any, path: str) -> None:
    # Except on the local disk, fsspec's rm takes brackets and stars in a path for a pattern.
    if glob.has_magic(path) and "file" not in filesystem.protocol:
        for file in filesystem.find(path):
            filesystem.rm_file(file)
    else:
        filesystem.rm(path, recursive=True)


def _remove(filesystem: Any, path: str) -> None:
    with contextlib.suppress(OSError):
        _remove_tree(filesystem, path)


Store = MemoryStore | ZarrStore

# Outside the objects, so that a copy sent to a worker does not own the files.
_temporary: "weakref.WeakKeyDictionary[ZarrStore, weakref.finalize]" = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def _explained(action: str, url: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ImportError, ValueError) as error:
        remedy = _REMEDIES.get(getattr(error, "errno", 0), "Check the path and its permissions")
        raise StoreError(f"Could not {action} {url} ({error}). {remedy}, and run again.") from error


def shortfall(url: str | None, size: float) -> str | None:
    """Say so if the disk under a store, or under temporary ones for None, is too small for ``size`` bytes."""
    path = _temporary_folder() if url is None else without_caches(url)
    # A store that is in use may hold most of those bytes already.
    if not is_local(path) or (url is not None and os.path.exists(os.path.join(path, "zarr.json"))):
        return None
    while not os.path.exists(path):
        if path == os.path.dirname(path):
            raise StoreError(f"The drive {path} does not exist. Give a store on one that does.")
        path = os.path.dirname(path)
    free = shutil.disk_usage(path).free
    return f"{path} has {format_bytes(free)} free" if size > free else None


def unique(prefix: str) -> str:
    """A key that nothing else uses."""
    return f"{prefix}-{uuid.uuid4().hex[:12]}"
