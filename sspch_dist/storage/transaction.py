"""The header of our zarr stores, and how a store is written so that it is never seen half done.

The header is one attribute of the root group, so one atomic write switches a store from unfinished to complete,
on object storage too. A replacement is built in a subgroup while the old contents stay readable.
"""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sspch_dist.errors import SspchError, notice
from sspch_dist.storage import locations
from sspch_dist.storage.locations import Location

FORMAT_VERSIONS = {"dataset": 2, "codes": 1, "propagation": 1, "model": 2, "checkpoint": 2}
REPLACEMENT = "replacement"
PROGRESS = "progress"
METADATA = "zarr.json"


def check_header(header: dict[str, Any], kind: str, location: str) -> None:
    if header.get("kind") != kind:
        raise SspchError(f"{location} holds {header.get('kind')}, not {kind}. Check the order of the arguments.")
    if header["format_version"] > FORMAT_VERSIONS[kind]:
        raise SspchError(
            f"{location} is in {kind} format {header['format_version']}, and this release reads up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade sspch_dist."
        )


def read_header(location: str) -> dict[str, Any] | None:
    """The header, finished or not; None if the place holds no store of ours."""
    fs, path = locations.filesystem(location)
    try:
        return json.loads(fs.cat_file(f"{path}/{METADATA}")).get("attributes", {}).get("sspch")
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, AttributeError):
        raise SspchError(f"{location}/{METADATA} is damaged. Restore the store, or delete and rebuild it.") from None


def open_complete(location: str, kind: str) -> tuple[dict[str, Any], str]:
    """The header of a finished store, and the folder that holds its arrays."""
    header = read_header(location)
    if header is None:
        problem = f"is not an sspch {kind} store" if locations.exists(location) else "does not exist"
        maker = {"dataset": "ingest", "codes": "encode", "propagation": "propagate"}[kind]
        raise SspchError(f"{location} {problem}. Check the path, or make one with `sspch {maker}`.")
    check_header(header, kind, location)
    if not header["complete"]:
        raise SspchError(f"{location} is unfinished: the job that writes it stopped or still runs. Run it again.")
    return header, f"{location}/{header['folder']}".rstrip("/")


def write_group(location: str, header: dict[str, Any] | None = None) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": {"sspch": header} if header else {}}
    with locations.atomic_file(f"{location}/{METADATA}") as file:
        file.write(json.dumps(group, indent=1).encode())


def mark_done(folder: str, start: int, count: int) -> None:
    """Record that the span at `start` is written. The name carries the count, so one listing reads them all."""
    fs, path = locations.filesystem(folder)
    fs.pipe_file(f"{path}/{PROGRESS}/{start}-{count}.done", b"")


class Output:
    """A store being written: fill `folder`, then `commit`. With a `job` signature, a killed run can resume."""

    def __init__(
        self,
        location: Location,
        kind: str,
        overwrite: bool,
        inputs: Iterable[str | None] = (),
        job: dict[str, Any] | None = None,
    ) -> None:
        self.location = locations.absolute(location)
        self._header = {"kind": kind, "format_version": FORMAT_VERSIONS[kind]}
        self._job = json.loads(json.dumps(job))
        self._old = check_store_output(self.location, overwrite, inputs)
        self._replacing = bool(self._old and self._old["complete"])
        self.folder = f"{self.location}/{REPLACEMENT}" if self._replacing else self.location
        unfinished = self._old and not self._replacing
        if unfinished and self._old and self._old.get("job") not in (None, self._job) and not overwrite:
            raise SspchError(
                f"{self.location} is the unfinished output of a job with other data, settings or model. "
                "Run that job again to finish it, or start afresh with --overwrite."
            )
        self.done: dict[int, int] = {}  # first row of each finished span → its count of results

    def __enter__(self) -> Output:
        if self._old and self._replacing and self._old["folder"]:
            self._settle(self._old)
        unfinished = read_header(self.folder)
        if self._job and unfinished and unfinished.get("job") == self._job:
            names = [name for name in locations.children(f"{self.folder}/{PROGRESS}") if name.endswith(".done")]
            self.done = {int(start): int(count) for start, count in (name[:-5].split("-") for name in names)}
        if not self.done:
            _clear(self.folder, keep={METADATA}, first=PROGRESS)
            write_group(self.folder, {**self._header, "complete": False, "job": self._job})
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if error is None or (read_header(self.location) or {}).get("folder") == REPLACEMENT:
            return
        bad_input = isinstance(error, SspchError) and not isinstance(error, Interrupted)
        if self._job is None or bad_input or not locations.children(f"{self.folder}/{PROGRESS}"):
            if not (read_header(self.folder) or {}).get("complete"):
                locations.remove(self.folder)
        elif not isinstance(error, KeyboardInterrupt):
            notice(f"The finished blocks are kept in {self.folder}; the same command resumes from them.")
        if isinstance(error, OSError):
            raise locations.write_failed(self.location, error) from None

    def commit(self, **fields: Any) -> dict[str, Any]:
        header = {**self._header, "complete": True, "folder": REPLACEMENT if self._replacing else "", **fields}
        if self.done and not locations.is_remote(self.folder):
            for leftover in Path(self.folder).rglob("*.partial"):  # the killed run's last writes
                leftover.unlink(missing_ok=True)
        write_group(self.location, header)
        locations.remove(f"{self.folder}/{PROGRESS}")
        if self._replacing:
            self._settle(header)
        return {**header, "folder": ""}

    def _settle(self, header: dict[str, Any]) -> None:
        """Bring a committed replacement up to the root. At every step the header points to whole contents."""
        source = f"{self.location}/{REPLACEMENT}"
        _clear(self.location, keep={METADATA, REPLACEMENT})
        fs, path = locations.filesystem(self.location)
        for name in set(locations.children(source)) - {METADATA, PROGRESS}:
            if locations.is_remote(self.location):
                files = fs.find(f"{path}/{REPLACEMENT}/{name}/")
                fs.copy(files, [path + file.removeprefix(f"{path}/{REPLACEMENT}") for file in files])
            elif os.path.isdir(f"{source}/{name}"):
                shutil.copytree(f"{source}/{name}", f"{path}/{name}", copy_function=_link)
        write_group(self.location, {**header, "folder": ""})
        locations.remove(source)


class Interrupted(SspchError):
    """The cluster failed, not the input: what the job has finished is worth keeping."""


def check_store_output(location: str, overwrite: bool, inputs: Iterable[str | None]) -> dict[str, Any] | None:
    """Refuse an output that must not be written; return the header of the store that is there, if any."""
    locations.refuse_overlap(location, inputs)
    header = read_header(location)
    fs, path = locations.filesystem(location)
    if header is None:
        if fs.isfile(path) or any(not name.endswith(".partial") for name in locations.children(location)):
            raise SspchError(
                f"{location} already exists and is not an sspch store, so even --overwrite leaves it alone. "
                "Choose another output, or remove it yourself."
            )
        locations.check_file_output(f"{location}/{METADATA}", overwrite)
    elif header["complete"] and not overwrite:
        raise locations.already_exists(location)
    return header


def _clear(folder: str, keep: set[str], first: str | None = None) -> None:
    for name in sorted(set(locations.children(folder)) - keep, key=lambda name: name != first):
        locations.remove(f"{folder}/{name}")


def _link(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:  # some network and FAT file systems have no hard links
        shutil.copyfile(source, target)
