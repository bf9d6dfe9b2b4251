"""From what a user names to the files that are meant, and their bytes."""

import glob
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import fsspec
import pyarrow as pa
from fsspec.compression import compr
from fsspec.utils import infer_compression

from dnsgp.cf import naming
from dnsgp.engine.store import normalise_url
from dnsgp.errors import InputError
from dnsgp.storage.staging import ZARR_MARKERS

_DAMAGE = (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, pa.ArrowException)
# What an archive holds beside its data: folders, hidden files and documents.
_NOT_DATA = re.compile(r"/$|(^|/)(\.|__MACOSX/|read_?me|licen[cs]e)|\.(pdf|html?|md|xml)$", re.I)


def expand(pattern: str) -> list[str]:
    """The files that a path or glob names, as absolute paths or URLs, which mean the same to every worker."""
    url = normalise_url(pattern, "The input")
    if "://" in url:
        system, inner = fsspec.core.url_to_fs(url)
        paths = [system.unstrip_protocol(p) for p in sorted(system.glob(inner))] if "*" in inner else [url]
    elif os.path.exists(url):
        paths = [url]
    else:
        found = glob.glob(os.path.expanduser(pattern.removeprefix("file://")), recursive=True)
        paths = sorted(map(os.path.abspath, found))
    if not paths:
        raise InputError(f"No file matches {pattern!r}. Check the path.")
    return [file for path in paths for file in _data_set_files(path) or [path]]


def is_zarr(path: str) -> bool:
    """Whether a folder is a Zarr store."""
    system, inner = fsspec.core.url_to_fs(path)
    return any(system.exists(f"{inner}/{marker}") for marker in ZARR_MARKERS)


def _data_set_files(path: str) -> list[str]:
    """The files of a table that is stored as a folder: Parquet files, and any file in a ``name=value`` partition."""
    system, inner = fsspec.core.url_to_fs(path)
    if not system.isdir(inner) or is_zarr(path):
        return []
    files = []
    for file in sorted(system.find(inner)):
        below = "/" + file[len(inner) :]
        is_data = file.lower().endswith((".parquet", ".parq", ".pq")) or "=" in os.path.dirname(below)
        if is_data and not re.search(r"/[._]", below):
            files.append(system.unstrip_protocol(file) if "://" in path else file)
    return files


def shown(path: str) -> str:
    """A path as short as the user would write it."""
    return path.removeprefix(os.getcwd() + os.sep)


@contextmanager
def reading_from(path: str) -> Iterator[None]:
    """Put the file's name in front of whatever goes wrong in reading it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{shown(path)}: {error}") from error
    except _DAMAGE as error:
        raise InputError(f"{shown(path)} cannot be read, and may be damaged or cut short: {error}") from error


def is_compressed(path: str) -> bool:
    """Whether `open_bytes` has to decompress a file."""
    return infer_compression(path) is not None


def _only_member(archive: zipfile.ZipFile) -> str:
    members = [name for name in archive.namelist() if not _NOT_DATA.search(name)]
    if len(members) != 1:
        raise InputError(
            f"An archive must hold one file of data, but this holds {naming.listing(members)}. "
            "Unpack it, and name the files to read."
        )
    return members[0]


@contextmanager
def open_bytes(path: str) -> Iterator[IO[bytes]]:
    """A file or URL, decompressed according to its extension."""
    system, inner = fsspec.core.url_to_fs(path)
    compression = infer_compression(path)
    with system.open(inner, "rb") as raw:
        if compression == "zip":
            with zipfile.ZipFile(raw) as archive, archive.open(_only_member(archive)) as member:
                yield member
        else:
            yield compr[compression](raw, mode="r")
