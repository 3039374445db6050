"""Paths and fsspec URLs as names: made absolute, and compared."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path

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


def beside(location: str, suffix: str) -> str:
    """A hidden name in the same folder."""
    folder, _, name = location.rpartition("/")
    return f"{folder}/.{name}.{suffix}"


def refuse_overlap(output: str, inputs: Iterable[str | None]) -> None:
    def parts(location: str) -> tuple[str, ...]:
        return tuple(location.split("/")) if is_remote(location) else Path(location).resolve().parts

    for source in filter(None, inputs):
        if all(a == b for a, b in zip(parts(output), parts(source), strict=False)):
            raise SspchError(f"The output {output} is, holds or lies inside the input {source}. Choose another output.")
