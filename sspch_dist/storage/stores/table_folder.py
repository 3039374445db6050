"""An output that is a folder of Parquet files. docs/commits.md says how it comes to appear whole or not at all."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from sspch_dist.errors import SspchError
from sspch_dist.storage.files import disk, file_outputs, filesystem, locations, locks
from sspch_dist.storage.files.requests import at_once
from sspch_dist.storage.files.transaction import Output
from sspch_dist.typing import JsonObject

if TYPE_CHECKING:
    import pyarrow as pa

SUCCESS = "_SUCCESS"
GUARD = "UNFINISHED"
GUARD_TEXT = b"The job that writes this folder has not finished. Run it again.\n"
OUR_FILE = re.compile(rf"part-(\d{{12}}|{GUARD})-[0-9a-f]{{16}}\.parquet")


def check(location: str, overwrite: bool, inputs: Iterable[str | None] = ()) -> None:
    """Refuse an output that must not be written."""
    locations.refuse_overlap(location, inputs)
    names = [name for name in filesystem.children(location) if name != SUCCESS and not name.startswith(".")]
    if not all(map(OUR_FILE.fullmatch, names)) or filesystem.kind(location) == "file":
        raise SspchError(
            f"{location} already exists and is not a folder of tables that sspch wrote, so even --overwrite leaves it "
            "alone. Choose another output, or remove it yourself."
        )
    if names and not overwrite and not any(GUARD in name for name in names):
        raise file_outputs.already_exists(location)
    file_outputs.check_writable(location)


def part_name(staged: str, first_row: int | None) -> str:
    """Without a row, the guard's. No two jobs' files have one name."""
    return f"part-{GUARD if first_row is None else f'{first_row:012}'}-{staged.rpartition('-')[2]}.parquet"


def write_part(folder: str, first_row: int, table: pa.Table, header: JsonObject) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    sink, path = pa.BufferOutputStream(), f"{folder}/parts/{part_name(folder, first_row)}"
    pq.write_table(table.replace_schema_metadata({"sspch": json.dumps(header)}), sink, write_page_checksum=True)
    filesystem.put(path, [sink.getvalue()])
    disk.sync_files([path], folder)


@contextmanager
def staged(location: str, overwrite: bool, inputs: Iterable[str | None], job: JsonObject | None) -> Iterator[Output]:
    """A hidden store beside the folder, whose staging folder takes the parts. A killed job resumes there."""
    check(location, overwrite, inputs)
    staging = locations.beside(locations.real(location), "sspch-parts")
    with locks.name_locked(location):
        try:
            with Output(staging, "tables", overwrite=True, job=job) as output:
                filesystem.make_folder(f"{output.folder}/parts")
                if not locations.is_remote(location):
                    disk.copy_permissions(location, staging)
                present = set(filesystem.children(f"{output.folder}/parts"))
                output.done = {row: n for row, n in output.done.items() if part_name(output.folder, row) in present}
                if not output.done:  # a run may have been killed just after it moved its parts
                    filesystem.remove(f"{output.folder}/present")
                yield output
        finally:
            filesystem.remove_if_empty(staging)


def publish(output: Output, first_rows: Sequence[int], location: str, overwrite: bool) -> None:
    location, parts = locations.real(location), f"{output.folder}/parts"
    output.confirm()
    check(location, overwrite)
    if not _renamed(parts, location):
        _copy_behind_guard(output, [part_name(output.folder, row) for row in first_rows], location)
    output.discard()


def _renamed(parts: str, location: str) -> bool:
    if locations.is_remote(location) or filesystem.children(location):
        return False
    filesystem.put(f"{parts}/{SUCCESS}", [])
    disk.copy_permissions(location, parts)
    disk.sync_tree(parts)
    try:
        os.rename(parts, location)
    except OSError:  # a mount point, say
        return False
    with suppress(PermissionError):
        disk.sync(os.path.dirname(location))
    return True


def _copy_behind_guard(output: Output, names: Sequence[str], location: str) -> None:
    """The guard is named like a part but is no Parquet, so every reader fails while it is there."""
    guard = part_name(output.folder, None)
    filesystem.write(f"{location}/{guard}", GUARD_TEXT)
    filesystem.remove(f"{location}/{SUCCESS}")
    earlier = [] if locations.is_remote(location) else sorted(filter(OUR_FILE.fullmatch, os.listdir(location)))[:1]

    def copy(name: str) -> None:
        filesystem.copy(f"{output.folder}/parts/{name}", f"{location}/{name}")
        for like in earlier:
            disk.copy_permissions(f"{location}/{like}", f"{location}/{name}")

    list(at_once(copy, names))
    listed = set(filter(OUR_FILE.fullmatch, filesystem.children(location)))  # first: a later job's are not among them
    try:
        output.confirm()
    except SspchError:
        _remove(location, names)
        _remove(location, [guard])
        raise
    _remove(location, listed - {guard, *names})
    _remove(location, [guard])
    filesystem.write(f"{location}/{SUCCESS}", b"")


def _remove(location: str, names: Iterable[str]) -> None:
    list(at_once(filesystem.remove, (f"{location}/{name}" for name in names)))
