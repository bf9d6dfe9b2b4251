"""Local paths and fsspec URLs.

A URL may be a chain of links, as ``zip://m.zarr::s3://bucket/m.zip`` is. Each link opens what the next one names. A
cache, as in ``simplecache::s3://bucket/m.zarr``, is a link with no path of its own. An HTTP link may end in a query.
"""

import os
from urllib.parse import parse_qs

from dnsgp.errors import InputError

_CACHES = ("simplecache", "filecache", "blockcache", "cached")


def is_local(url: str) -> bool:
    """Return whether the result of `normalise_url` is a plain path, which the functions of `os` can take."""
    return "://" not in url and "::" not in url


def normalise_url(location: object, name: str = "store") -> str:
    """Return a path or URL with any local path in it made absolute, so that workers in other folders agree on it."""
    text = os.fspath(location) if isinstance(location, str | os.PathLike) else None
    if not isinstance(text, str) or not text:
        raise InputError(f"{name} must be a path or a URL; received {location!r}.")
    *outer, last = text.split("::")
    last = last.removeprefix("file://")
    if "://" not in last:
        last = os.path.abspath(os.path.expanduser(last))
        if outer:
            last = f"file://{last}"
    return "::".join(_without_final_slash(link) for link in [*outer, last])


def child_url(url: str, name: str) -> str:
    """Return the path or URL of the entry ``name`` inside the folder at ``url``."""
    links = url.split("::")
    position = _count_caches(links)
    folder, query = _split_query(links[position])
    if "://" not in folder and position < len(links) - 1:
        # The bare protocol of zip::m.zip stands for the archive's root.
        folder += "://"
    if not folder.endswith("/"):
        folder += "/"
    links[position] = f"{folder}{name}?{query}" if query else f"{folder}{name}"
    return "::".join(links)


def without_caches(url: str) -> str:
    """Return the URL of the files themselves, behind any caches at the head of a chain."""
    links = url.split("::")
    return "::".join(links[_count_caches(links) :]).removeprefix("file://")


def fsspec_arguments(url: str) -> tuple[str, dict[str, object]]:
    """Return a URL to which Zarr may append keys, and the options that send its query with each request."""
    if "::" in url:
        return url, {}
    folder, query = _split_query(url)
    if not query:
        return url, {}
    return folder, {"params": parse_qs(query, keep_blank_values=True)}


def _count_caches(links: list[str]) -> int:
    count = 0
    while count < len(links) - 1 and links[count].removesuffix("://") in _CACHES:
        count += 1
    return count


def _split_query(link: str) -> tuple[str, str]:
    # Elsewhere a question mark may be part of a name.
    if not link.startswith(("http://", "https://")):
        return link, ""
    folder, _, query = link.partition("?")
    return folder, query


def _without_final_slash(link: str) -> str:
    protocol, separator, path = link.partition("://")
    if not separator or _split_query(link)[1]:
        return link
    return f"{protocol}://{path.rstrip('/')}"
