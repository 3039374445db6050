"""Which files in a store's folder are ours. No other is ever deleted."""

from __future__ import annotations

import os
import re
from contextlib import suppress

from sspch_dist.storage.files import disk, filesystem
from sspch_dist.storage.files.headers import METADATA, Header
from sspch_dist.storage.files.locations import is_remote

# What the contents of each kind may have at their top.
CONTENTS = {
    "dataset": {"views", "present", "labels", "ids", "column_names", "chunk_pairs", "links", "file_order"},
    "codes": {"codes", "present", "ids", "queries", "changes", "partitions"},
    "embeddings": {"vectors", "present", "ids", "faults", "inputs"},
    "propagation": {"scores", "predicted", "labelled", "present", "ids", "anchor_graph"},
}
_IF_IN_HEADER = {"dataset": ("links",), "codes": ("ids", "queries"), "propagation": ("ids",)}
MADE_FOR = r"[0-9a-f]{16}(-for-\d+)?"
_OUR_FILE = re.compile(
    rf"(.*/)?({re.escape(METADATA)}|[^/]*{disk.PARTIAL})|.*/c(/\d+)*"
    rf"|changes/{MADE_FOR}|partitions/{MADE_FOR}/(table|\d+\.(codes|items)|sorting/\d+)"
)


def names_of(header: Header | None) -> set[str]:
    """Without a header, those of any kind."""
    if header is None:
        return set().union(*CONTENTS.values())
    absent = {name for name in _IF_IN_HEADER.get(header["kind"], ()) if header.get(name, False) is False}
    return CONTENTS.get(header["kind"], set()) - absent


def is_ours(path: str) -> bool:
    """Of a file under one of those names, from the store's root."""
    return bool(_OUR_FILE.fullmatch(path))


def remove(location: str, name: str) -> None:
    """One of a store's `names_of`, less any files that the user has put there."""
    folder = f"{location}/{name}"
    if filesystem.kind(folder) != "directory" or os.path.islink(folder):
        return
    files = filesystem.descendants(folder)
    ours = [file for file in files if is_ours(f"{name}/{file}")]
    if len(ours) == len(files):
        filesystem.remove(folder)
        return
    for file in ours:
        filesystem.remove(f"{folder}/{file}")
    for parent, _, _ in () if is_remote(folder) else os.walk(folder, topdown=False):
        with suppress(OSError):
            os.rmdir(parent)
