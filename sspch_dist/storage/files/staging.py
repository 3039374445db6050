"""Staging folders, in which a store's contents are written: records of progress, publication, and the sweep.

Every write has a folder with a new name, so no stray task, second writer or earlier reader can reach another's arrays.
"""

from __future__ import annotations

import os
import re
import uuid
from contextlib import nullcontext, suppress

from sspch_dist.errors import StorageError, notice
from sspch_dist.storage.files import conditional, disk, filesystem, locks
from sspch_dist.storage.files.commits import Claim, State
from sspch_dist.storage.files.headers import CONTENTS, METADATA, PROGRESS, Header
from sspch_dist.storage.files.locations import is_remote

PREFIX = "data-"
STAGING_FOLDER = re.compile(rf"{PREFIX}[0-9a-f]{{16}}(-for-\d+)?|replacement")  # the last is the name in version 1
PARTIAL = re.compile(rf".*{disk.PARTIAL}")


def new_name() -> str:
    return f"{PREFIX}{uuid.uuid4().hex[:16]}"


def records_of(location: str, staged: str) -> str:
    return f"{location}/{PROGRESS}/{staged}"


def mark_done(records: str, start: int, count: int, record: bytes = b"") -> None:
    """Record that the span at `start` is written. The name carries the count, so one listing reads them all."""
    marker = _marker(records, start, count)
    if is_remote(marker):
        filesystem.write(marker, record)
    else:
        with suppress(FileNotFoundError):  # the job is over, and this task has outlived it
            disk.replace(marker, [record], is_durable=bool(record))


def record_of(records: str, start: int, count: int) -> bytes:
    return filesystem.read(_marker(records, start, count))


def _marker(records: str, start: int, count: int) -> str:
    return f"{records}/{start}-{count}.done"


def finished_spans(records: str) -> dict[int, int]:
    """The first row of each, with its count of results."""
    markers = (re.fullmatch(r"(\d+)-(\d+)\.done", marker) for marker in filesystem.children(records))
    return {int(marker[1]): int(marker[2]) for marker in markers if marker}


def is_litter(location: str, name: str) -> bool:
    """Whether a name in a folder without a header is what a writer, a stray task or a new volume has put there."""
    if name == PROGRESS:
        return all(is_litter(f"{location}/{name}", child) for child in filesystem.children(f"{location}/{name}"))
    is_passing = name in (locks.IN_STORE, "lost+found") or PARTIAL.fullmatch(name) or conditional.TURN.fullmatch(name)
    return bool(is_passing or (name.startswith(PREFIX) and STAGING_FOLDER.match(name)))


def publish(state: State, staged: str, header: Header, claim: Claim | None) -> State | None:
    """Commit a filled staging folder as the store's contents, and tidy up. None if another commit came first."""
    location = state.location
    if is_remote(location):
        after = state.commit(header | {"folder": staged}, claim)
    else:
        after = _published_on_disk(state, staged, header, claim)
    if after is None:
        return None
    try:
        sweep(location)
    except StorageError as error:
        notice(f"{location} is complete, but its working files remain until it is next written: {error}")
    return after


def _published_on_disk(state: State, staged: str, header: Header, claim: Claim | None) -> State | None:
    """The arrays end at the root, where plain zarr looks for them. No header may point there while they are moved."""
    location = state.location
    disk.sync_tree(f"{location}/{staged}")
    with suppress(PermissionError):
        disk.sync(os.path.dirname(location))
    in_staging = state.commit(header | {"folder": staged}, claim) if state.header else None
    try:
        _link_at_root(location, staged)
    except (StorageError, OSError):  # the disk has no hard links, or no room; the staging folder serves as well
        return in_staging or state.commit(header | {"folder": staged}, claim)
    with suppress(StorageError) if in_staging else nullcontext():
        return (in_staging or state).commit(header | {"folder": ""}, claim)
    return in_staging


def _link_at_root(location: str, staged: str) -> None:
    mirror, discarded = f"{location}/{new_name()}", f"{location}/{new_name()}"
    disk.link_tree(f"{location}/{staged}", mirror)
    disk.sync_tree(mirror, files=False)
    os.mkdir(discarded)
    for name in CONTENTS.intersection(os.listdir(location)):
        os.rename(f"{location}/{name}", f"{discarded}/{name}")
    for name in set(os.listdir(mirror)) - {METADATA}:
        os.rename(f"{mirror}/{name}", f"{location}/{name}")
    disk.sync(location)


def sweep(location: str) -> None:
    """Delete what no header lists and none ever will. Any writer may, at any time. Names that are not ours stay."""
    # Listed before the header is read: what a later writer makes is then not among them.
    entries, records = filesystem.children(location), filesystem.children(f"{location}/{PROGRESS}")
    state = State.read(location)
    claimed = {state.claim.draft, "claim"} if state.claim else set()
    for name in set(entries) - claimed - _published(state.header):
        is_left_over = (
            STAGING_FOLDER.fullmatch(name) or name in CONTENTS or (PARTIAL.fullmatch(name) and not is_remote(location))
        )
        if is_left_over and not state.may_yet_publish(name):
            filesystem.remove(f"{location}/{name}")
    for name in set(records) - claimed:
        filesystem.remove(f"{location}/{PROGRESS}/{name}")
    if state.claim is None:
        filesystem.remove_if_empty(f"{location}/{PROGRESS}")
    if state.metadata is None and is_remote(location):
        filesystem.remove_if_empty(location)


def _published(header: Header | None) -> frozenset[str]:
    if header is None:
        return frozenset()
    return frozenset([header["folder"]]) if header["folder"] else CONTENTS
