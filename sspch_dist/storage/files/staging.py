"""Staging folders, in which a store's contents are written: records of progress, publication, and the sweep.

Every write has a folder with a new name, so no stray task, second writer or earlier reader can reach another's arrays.
"""

from __future__ import annotations

import os
import re
import uuid
from contextlib import nullcontext, suppress

from sspch_dist.errors import SspchError, StorageError, notice
from sspch_dist.storage.files import commits, disk, filesystem, locks
from sspch_dist.storage.files.commits import Claim, State
from sspch_dist.storage.files.headers import METADATA, PROGRESS, Header
from sspch_dist.storage.files.locations import is_remote

# What the contents of each kind may have at their top.
CONTENTS = {
    "dataset": {"views", "present", "labels", "ids", "column_names", "chunk_pairs", "links", "file_order"},
    "codes": {"codes", "present", "ids", "queries", "changes", "partitions"},
    "values": {"values", "present", "ids"},
    "embeddings": {"vectors", "present", "ids", "faults", "inputs"},
    "propagation": {"scores", "predicted", "labelled", "present", "ids", "anchor_graph"},
}
_IF_IN_HEADER = {"dataset": ("links",), "codes": ("ids", "queries"), "propagation": ("ids",), "values": ("ids",)}
MADE_FOR = r"[0-9a-f]{16}(-for-\d+)?"
_OUR_FILE = re.compile(
    rf"(.*/)?({re.escape(METADATA)}|[^/]*{disk.PARTIAL})|.*/c(/\d+)*"
    rf"|changes/{MADE_FOR}|partitions/{MADE_FOR}/(table|\d+\.(codes|items)|sorting/\d+)"
)

PREFIX = "data-"
STAGING_FOLDER = re.compile(PREFIX + MADE_FOR)
PARTIAL = re.compile(rf".*{disk.PARTIAL}")
RECORDS = re.compile(rf"{STAGING_FOLDER.pattern}|{PARTIAL.pattern}|claim|[\d-]+(\.done)?")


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
    is_passing = name in (locks.IN_STORE, "lost+found") or PARTIAL.fullmatch(name) or commits.TURN.fullmatch(name)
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
        sweep(location, state.header)
    except StorageError as error:
        notice(f"{location} is complete, but its working files remain until it is next written: {error}")
    return after


def _published_on_disk(state: State, staged: str, header: Header, claim: Claim | None) -> State | None:
    """The arrays end at the root, where plain zarr looks for them. No header may point there while they are moved."""
    location = state.location
    if state.header:
        _refuse_users_arrays(state.header, location, staged)
        earlier = f"{location}/{state.header['folder']}"
        disk.copy_tree_permissions(earlier, f"{location}/{staged}", f"{location}/{METADATA}")
    disk.sync_tree(f"{location}/{staged}")
    with suppress(PermissionError):
        disk.sync(os.path.dirname(location))
    in_staging = state.commit(header | {"folder": staged}, claim) if state.header else None
    try:
        _link_at_root(location, staged, state.header)
    except (StorageError, OSError):  # the disk has no hard links, or no room; the staging folder serves as well
        return in_staging or state.commit(header | {"folder": staged}, claim)
    with suppress(StorageError) if in_staging else nullcontext():
        return (in_staging or state).commit(header | {"folder": ""}, claim)
    return in_staging


def _refuse_users_arrays(earlier: Header, location: str, staged: str) -> None:
    for name in set(os.listdir(f"{location}/{staged}")) - names_of(earlier):
        if not earlier["folder"] and os.path.exists(f"{location}/{name}/{METADATA}"):
            raise SspchError(f"{location}/{name} is no part of the store, and the new one needs its name. Move it.")


def _link_at_root(location: str, staged: str, earlier: Header | None) -> None:
    mirror = f"{location}/{new_name()}"
    disk.link_tree(f"{location}/{staged}", mirror)
    disk.sync_tree(mirror, files=False)
    os.unlink(f"{mirror}/{METADATA}")
    for name in names_of(earlier).intersection(os.listdir(location)):
        remove(location, name)
    _move_into(mirror, location)


def _move_into(source: str, target: str) -> None:
    """A folder that holds files of the user's is shared with them."""
    for name in os.listdir(source):
        if not os.path.lexists(f"{target}/{name}"):
            os.rename(f"{source}/{name}", f"{target}/{name}")
        elif os.path.isdir(f"{source}/{name}") and not os.path.islink(f"{target}/{name}"):
            _move_into(f"{source}/{name}", f"{target}/{name}")
        else:
            raise FileExistsError(f"{target}/{name}")
    disk.sync(target)


def sweep(location: str, replaced: Header | None = None) -> None:
    """Delete what no header lists and none ever will. Any writer may, at any time. Files that are not ours stay."""
    # Listed before the header is read: what a later writer makes is then not among them.
    entries, records = filesystem.children(location), filesystem.children(f"{location}/{PROGRESS}")
    state = State.read(location)
    claimed = {state.claim.draft, "claim"} if state.claim else set()
    at_root = names_of(state.header) | (names_of(replaced) if replaced else set())
    for name in set(entries) - claimed - _published(state.header, at_root):
        if name in at_root:
            remove(location, name)
        elif _is_left_over(location, name) and not state.may_yet_publish(name):
            filesystem.remove(f"{location}/{name}")
    for name in filter(RECORDS.fullmatch, set(records) - claimed):
        filesystem.remove(f"{location}/{PROGRESS}/{name}")
    if state.claim is None:
        filesystem.remove_if_empty(f"{location}/{PROGRESS}")
    if state.metadata is None and is_remote(location):
        filesystem.remove_if_empty(location)


def _is_left_over(location: str, name: str) -> bool:
    if name == "replacement":  # the staging folder of version 1
        return filesystem.exists(f"{location}/{name}/{METADATA}")
    return bool(STAGING_FOLDER.fullmatch(name) or (PARTIAL.fullmatch(name) and not is_remote(location)))


def _published(header: Header | None, at_root: set[str]) -> set[str]:
    if header is None:
        return set()
    return {header["folder"]} if header["folder"] else at_root
