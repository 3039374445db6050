"""Paths and fsspec URLs as names: made absolute, and compared."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

from sspch_dist.errors import SspchError
from sspch_dist.typing import Location


def is_remote(location: str) -> bool:
    return "://" in location


def absolute(location: Location) -> str:
    """The form that means the same place on every worker."""
    text = os.fspath(location).removeprefix("file://").removeprefix("local://")
    if not is_remote(text):
        return os.path.abspath(os.path.expanduser(text))
    if re.search(r"://[^/]*:.*@|\?.*=", text):
        # The URL is not echoed: locations end up in messages, task graphs and logs.
        raise SspchError(
            "A URL holds credentials or a query string. Give the plain URL, and set the credentials in the "
            "environment or in fsspec's configuration, on the workers too."
        )
    return text.rstrip("/")


def real(location: str) -> str:
    """Without links."""
    return location if is_remote(location) else os.path.realpath(location)


def beside(location: str, suffix: str) -> str:
    """A hidden name in the same folder."""
    folder, _, name = location.rpartition("/")
    return f"{folder}/.{name}.{suffix}"


def refuse_overlap(output: str, inputs: Iterable[str | None]) -> None:
    places_of = cache(_places)
    own, *around = places_of(_canonical(output))
    for source in filter(None, inputs):
        path = _canonical(source)
        places = [_place(path), *places_of(path.rpartition("/")[0])]
        if own in places or places[0] in around:
            raise SspchError(f"The output {output} is, holds or lies inside the input {source}. Choose another output.")


def _canonical(location: str) -> str:
    """One spelling for each place: without links, and under its file system's first name."""
    if not is_remote(location):
        return os.path.realpath(location)
    import fsspec
    from fsspec.implementations.local import LocalFileSystem

    url = location.rpartition("::")[2]  # what comes before is a cache
    try:
        fs, path = fsspec.core.url_to_fs(url)
    except (ImportError, ValueError):  # whoever opens it says what to install
        return url
    if isinstance(fs, LocalFileSystem):
        return os.path.realpath(path)
    protocol = fs.protocol if isinstance(fs.protocol, str) else fs.protocol[0]
    host = url.partition("://")[2].partition("/")[0]
    path = path.strip("/")
    return f"{protocol}://{path if path.partition('/')[0] == host else f'{host}/{path}'.strip('/')}"


def _places(path: str) -> list[object]:
    """Of the path, and of each folder around it."""
    parts = path.split("/")
    return [_place("/".join(parts[:count]) or "/") for count in range(len(parts), 0, -1)]


def _place(path: str) -> object:
    """On a disk, a bind mount or another case of the letters gives one thing a second name."""
    if not is_remote(path) and os.path.isabs(path):
        with suppress(OSError):
            found = os.stat(path)
            # Replacing one of a file's hard links leaves the others as they are.
            if found.st_ino and (stat.S_ISDIR(found.st_mode) or found.st_nlink == 1):
                return found.st_dev, found.st_ino
    return path
