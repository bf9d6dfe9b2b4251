"""Output that appears whole or not at all, and replaces nothing unasked."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from dnsgp.engine.urls import is_local, normalise_url
from dnsgp.errors import InputError

ZARR_MARKERS = ("zarr.json", ".zgroup")


def extension(path: str) -> str:
    return os.path.splitext(os.path.normpath(path))[1].lower()


def check_destination(path: str, formats: Sequence[str], overwrite: bool) -> None:
    """Refuse, before any work is done, a path that could not or may not be written."""
    if formats and extension(path) not in formats:
        raise InputError(f"{path} must end in {' or '.join(formats)}, which chooses the format.")
    location = normalise_url(path, "The output")
    if not is_local(location):
        raise InputError(f"{path} is a URL, but output goes to a local path. Write it there and copy it.")
    folder = os.path.dirname(location)
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"{path} cannot be written: {folder} is not a writable folder. Create it first.")
    if os.path.isdir(location):
        is_store = any(os.path.exists(os.path.join(location, marker)) for marker in ZARR_MARKERS)
        if not is_store and os.listdir(location):
            raise InputError(f"{path} is a folder and not a Zarr store, so it is never replaced. Choose another.")
    if os.path.lexists(location) and not overwrite:
        raise InputError(f"{path} exists. Pass --overwrite (overwrite=True) to replace it, or choose another.")


@contextmanager
def staged(path: str, overwrite: bool) -> Iterator[str]:
    """A temporary path, which becomes ``path`` if the block ends without an error."""
    final = os.path.realpath(normalise_url(path, "The output"))
    with tempfile.TemporaryDirectory(prefix=".dnsgp-", dir=os.path.dirname(final)) as folder:
        new, old = os.path.join(folder, "new" + extension(path)), os.path.join(folder, "old")
        yield new
        check_destination(path, (), overwrite)
        if not os.path.lexists(final) or (os.path.isfile(final) and os.path.isfile(new)):
            os.replace(new, final)
            return
        try:
            os.rename(final, old)
            os.rename(new, final)
        finally:
            if not os.path.lexists(final):
                os.rename(old, final)
