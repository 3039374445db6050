"""Giving a codes store new partitions in one commit. They are written without the lock, so changes go on meanwhile.

The header counts generations of partitions, and a folder's name says which one it is for. Once the header has reached
that generation without naming the folder, no later one can, and so it may be deleted.
"""

from __future__ import annotations

import re
from contextlib import suppress

from sspch_dist.errors import SspchError, StorageError
from sspch_dist.storage.files import disk, filesystem, headers, own_files
from sspch_dist.storage.files.commits import State
from sspch_dist.storage.stores import code_writer, partition_writer
from sspch_dist.storage.stores.code_store import Contents
from sspch_dist.typing import JsonObject


def _generation(store: Contents) -> int:
    return int(store.header.get("partitions", {}).get("generation", 0))


def _is_as_before(now: Contents, before: Contents) -> bool:
    return now.base.snapshot == before.base.snapshot and _generation(now) == _generation(before)


def new_folder(store: Contents) -> str | None:
    """None if the store has been rewritten or partitioned since it was read."""

    def attempt(now: Contents) -> str:
        return partition_writer.new_folder(now.base, _generation(now) + 1) if _is_as_before(now, store) else ""

    try:
        return code_writer.in_turn(store, attempt) or None
    except OSError as error:
        raise disk.write_failed(store.location, error) from None


def is_overtaken(store: Contents, folder: str) -> bool:
    """Whether another job has swept the folder, or will. That explains any failure to fill it."""
    try:
        return not _is_as_before(Contents(store.location, store), store) or partition_writer.is_swept(folder)
    except SspchError:
        return False


def attach(store: Contents, folder: str, record: JsonObject) -> Contents | None:
    """The store with these partitions; or None, and their folder is deleted, if it was overtaken."""

    def attempt(now: Contents) -> tuple[Contents | None] | None:
        # The same arrays may have been written anew, which leaves no trace but the loss of the folder.
        if not _is_as_before(now, store) or not partition_writer.is_whole(folder, now.base, record):
            return (None,)
        header = now.header | {
            "format_version": headers.FORMAT_VERSIONS["codes"],
            "changes": now.header.get("changes") or {"base": now.base.snapshot.digest, "files": []},
            "partitions": record | {"generation": _generation(now) + 1, "changed": 0},
        }
        state = State.of(now.location, now.metadata)
        committed = state.commit(header, state.claim)
        if committed is None:
            return None
        with suppress(StorageError):  # the next partitioning sweeps again
            _sweep(folder, _generation(now) + 1)
        return (Contents(now.location, now, metadata=committed.metadata),)

    (after,) = code_writer.in_turn(store, attempt)
    if after is None:
        with suppress(StorageError):
            filesystem.remove(folder)
    return after


def _sweep(folder: str, generation: int) -> None:
    parent, _, kept = folder.rpartition("/")
    for name in set(filesystem.children(parent)) - {kept}:
        made_for = name.rpartition("-for-")[2]
        if re.fullmatch(own_files.MADE_FOR, name) and made_for.isdecimal() and int(made_for) <= generation:
            filesystem.remove(f"{parent}/{name}")
