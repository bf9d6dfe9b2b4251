"""The container of a saved model: a Zarr group whose attributes name one complete subgroup of arrays.

A save writes a new subgroup, then the attributes in one atomic step, and only then removes the old
subgroup. So the model at a path is always whole, on object stores too, which cannot rename.
"""

import contextlib
import json
import re
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

from dnsgp.engine.store import ZarrStore, child_url, normalise_url, unique
from dnsgp.errors import InputError, StoreError

FORMAT, VERSION = "dnsgp-model", 6
_SUBGROUP = re.compile(r"arrays-[0-9a-f]{12}")


def _checksum(record: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(record, sort_keys=True).encode())


def _check_destination(root: ZarrStore, overwrite: bool) -> dict[str, Any]:
    """The attributes at a path that may be written to."""
    root.check_writable()
    filesystem, path = root.filesystem()
    attributes = {} if filesystem.isfile(path) else root.read_attributes() or {}
    if attributes.get("format") != FORMAT and (attributes or filesystem.isfile(path) or root.keys()):
        raise InputError(
            f"{root.url} exists and is not a saved dnsgp model, so it is never replaced. Choose another path."
        )
    if attributes.get("model") and not overwrite:
        raise InputError(f"{root.url} already holds a model. Pass overwrite=True to replace it.")
    return attributes


@contextlib.contextmanager
def replacing(path: Any, overwrite: bool, attrs: Mapping[str, Any]) -> Iterator[tuple[ZarrStore, dict[str, Any]]]:
    """A store and a record to fill, which become the model at ``path`` when the block ends."""
    root = ZarrStore(normalise_url(path, "path"))
    try:
        record = {"attrs": json.loads(json.dumps(dict(attrs), allow_nan=False)), "arrays": unique("arrays")}
    except (TypeError, ValueError) as error:
        raise InputError(f"attrs must hold only strings, finite numbers, lists and dicts, but {error}.") from error
    name = record["arrays"]
    if not _check_destination(root, overwrite):
        root.write_attributes({"format": FORMAT, "version": VERSION})
    store = ZarrStore(child_url(root.url, name))
    try:
        store.write_attributes({})
        yield store, record
    except BaseException:
        with contextlib.suppress(OSError):
            root.delete(name)
        raise
    root.write_attributes({"format": FORMAT, "version": VERSION, "model": record, "crc32": _checksum(record)})
    root.delete(*(key for key in root.keys() if key != name and _SUBGROUP.fullmatch(key)))  # noqa: SIM118


def open_archive(path: Any) -> tuple[ZarrStore, dict[str, Any]]:
    """The arrays and the checked record of the model at ``path``."""
    root = ZarrStore(normalise_url(path, "path"))
    attributes = root.read_attributes()
    if attributes is None or attributes.get("format") != FORMAT:
        raise StoreError(f"There is no saved dnsgp model at {root.url}. Give the path that was passed to save.")
    if attributes.get("version") not in range(1, VERSION + 1):
        raise StoreError(
            f"The model at {root.url} has format version {attributes.get('version')}, but this dnsgp reads "
            f"up to version {VERSION}. Upgrade dnsgp to load it."
        )
    record = attributes.get("model")
    if record is None:
        raise StoreError(f"The save to {root.url} was interrupted before it was complete. Save the model again.")
    if attributes.get("crc32") != _checksum(record) or not _SUBGROUP.fullmatch(str(record.get("arrays"))):
        raise StoreError(
            f"The description of the model at {root.url} is damaged: its checksum is wrong. Restore it from a copy."
        )
    return ZarrStore(child_url(root.url, record["arrays"])), record
