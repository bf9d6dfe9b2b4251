"""From the bytes of a text file to its lines."""

import io
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager

import chardet

from dnsgp.errors import InputError, warn
from dnsgp.io.paths import open_bytes, shown

_SEPARATORS_AS_SPACES = bytes.maketrans(b',;"', b"   ")


def _is_unit(word: bytes) -> bool:
    """Whether a word is like "(µg/m³)" in a code page. UTF-8 never has a byte above 127 on its own."""
    return re.search(rb"[/(\[]", word) is not None and re.search(rb"[\x80-\xff]{2}", word) is None


def _sample(path: str) -> bytes:
    """The words of a whole file that are not ASCII, each once.

    A table is mostly numbers, which drown the few names that show its encoding, and those may come last.
    """
    words: list[bytes] = []
    with open_bytes(path) as stream:
        block = stream.read(2**20)
        # Where zero bytes are part of the characters, cutting at spaces would cut characters in two.
        if b"\0" in block[:4096].rstrip(b"\0\x1a"):
            return block
        while block and len(words) < 50_000:
            block += stream.readline(2**20)
            if not block.isascii():
                words += itertools.filterfalse(bytes.isascii, block.translate(_SEPARATORS_AS_SPACES).split())
            block = stream.read(2**20)
    # Units belong to no language, and would be taken for one.
    return b"".join(word + b"\n" for word in dict.fromkeys(words) if not _is_unit(word))


def find_encoding(path: str) -> str:
    """The name of a text file's encoding. A code page is reported, with some of its words."""
    sample = _sample(path)
    encoding = chardet.detect(sample, prefer_superset=True, empty_input_encoding="cp1252")["encoding"]
    if encoding is None:
        raise InputError(
            "This is a binary file, but not NetCDF, GeoTIFF or Parquet. Convert it to one of those, or to CSV. "
            "If it is text after all, name its --encoding."
        )
    if sample and not encoding.lower().startswith("utf"):
        examples = " ".join(sample.decode(encoding, "replace").split()[:3])
        warn(f"{shown(path)} is not UTF-8, and was read as {encoding}: {examples[:60]!r}.")
    return encoding


@contextmanager
def open_text(path: str, encoding: str) -> Iterator[Iterator[str]]:
    """The lines of a file, with their endings as they are."""
    with open_bytes(path) as stream:
        text = io.TextIOWrapper(stream, encoding, newline="")  # type: ignore[type-var]
        try:
            yield itertools.chain([text.readline().lstrip("\ufeff")], text)
        except UnicodeError as error:
            raise InputError(
                f"The text is not all valid {encoding} ({error}). Name its --encoding, or save it as UTF-8."
            ) from error
