"""The folders that a store's contents are written in, their records of progress, and clearing them away.

Every write has a folder with a new name, so no stray task, second writer or earlier reader can reach another's arrays.
What is left to guard is deletion, which must spare whatever another writer may yet resume or publish. Each side leaves
its mark before it looks for the other's, so at least one of them sees the other.
"""

from __future__ import annotations

import json
import re
import time
import uuid
from contextlib import suppress
from pathlib import Path

from sspch_dist.storage import disk, filesystem
from sspch_dist.storage.claims import Claim
from sspch_dist.storage.headers import CLAIM, METADATA, PROGRESS, read_header
from sspch_dist.storage.locations import is_remote
from sspch_dist.typing import JsonObject

DRAFT = re.compile(r"data-[0-9a-f]{16}")
SEAL = re.compile(rf"({DRAFT.pattern})\.(\d+)\.[0-9a-f]+\.sealed")
FIRST_RELEASES_DRAFT = "replacement"
JOB = "job.json"
SEAL_SECONDS = 3600  # a writer that has not published by then is taken for dead


def new_name() -> str:
    return f"data-{uuid.uuid4().hex[:16]}"


def mark_done(records: str, start: int, count: int) -> None:
    """Record that the span at `start` is written. The name carries the count, so one listing reads them all."""
    marker = f"{records}/{start}-{count}.done"
    if is_remote(marker):
        filesystem.write(marker, b"")
    else:
        with suppress(FileNotFoundError):  # the job is over, and this task has outlived it
            Path(marker).touch()


def is_litter(location: str, name: str) -> bool:
    """Whether a name in a folder without a header is what a stray task or a killed writer left."""
    if name == PROGRESS:
        return all(is_litter(f"{location}/{name}", child) for child in filesystem.children(f"{location}/{name}"))
    return bool(DRAFT.fullmatch(name) or SEAL.fullmatch(name) or re.search(f"{disk.PARTIAL}$", name))


class Drafts:
    """Those of one store, as one writer sees them. An `exclusive` writer holds a lock, so no other is alive."""

    def __init__(self, location: str, exclusive: bool) -> None:
        self._location, self._exclusive = location, exclusive
        self.claim = Claim(location, f"{location}/{CLAIM}")

    def records(self, name: str) -> str:
        return f"{self._location}/{PROGRESS}/{name}"

    def jobs(self) -> JsonObject:
        """For each draft that can be resumed, the signature of its job."""
        names = filter(DRAFT.fullmatch, filesystem.children(f"{self._location}/{PROGRESS}"))
        found = {name: filesystem.read_if_any(f"{self.records(name)}/{JOB}") for name in names}
        return {name: json.loads(job) for name, job in found.items() if job}

    def record_job(self, name: str, job: object) -> None:
        filesystem.write(f"{self.records(name)}/{JOB}", json.dumps(job).encode())

    def done(self, name: str) -> dict[int, int]:
        """The first row of each finished span, with its count of results."""
        markers = (re.fullmatch(r"(\d+)-(\d+)\.done", marker) for marker in filesystem.children(self.records(name)))
        return {int(marker[1]): int(marker[2]) for marker in markers if marker}

    def seal(self, name: str) -> str | None:
        """Check the claim, and keep the draft from any later writer's sweep until the returned file is removed."""
        seal = None
        if not self._exclusive:
            seal = f"{self.records(name)}.{int(time.time())}.{self.claim.token}.sealed"
            filesystem.write(seal, b"")
        if not self.claim.holds():
            if seal is not None:
                filesystem.remove(seal)
            raise self.claim.lost()
        return seal

    def root_arrays(self, names: list[str]) -> list[str]:
        """Those of the store's entries that are contents at its root."""
        others = (METADATA, PROGRESS, FIRST_RELEASES_DRAFT)
        return [name for name in names if name not in others and not is_litter(self._location, name)]

    def sweep(self, spared: str | None = None) -> None:
        """Delete all but the published contents, sealed drafts and `spared`. Only the claim's holder may."""
        # Listed first: what a later writer makes is then not among them.
        entries = filesystem.children(self._location)
        records = filesystem.children(f"{self._location}/{PROGRESS}")
        self.claim.check()
        for name in records:
            in_passing = not self._exclusive and re.search(f"{disk.PARTIAL}$", name)
            if name not in (spared, "claim") and not self._sealed([name]) and not in_passing:
                filesystem.remove(f"{self._location}/{PROGRESS}/{name}")
        self.claim.check()  # a writer who claims from now on finds nothing to resume
        kept = {METADATA, PROGRESS, spared, *self._sealed(filesystem.children(f"{self._location}/{PROGRESS}"))}
        header = read_header(self._location)  # after the seals: one that is gone has been published
        if header is not None:
            kept |= {header["folder"]} if header["folder"] else set(self.root_arrays(entries))
        for name in entries:
            in_passing = not self._exclusive and re.search(f"{disk.PARTIAL}$", name)
            if name not in kept and not in_passing:
                filesystem.remove(f"{self._location}/{name}")

    def close(self) -> None:
        self.claim.release()
        filesystem.remove_if_empty(f"{self._location}/{PROGRESS}")
        filesystem.remove_if_empty(self._location)

    def _sealed(self, names: list[str]) -> set[str]:
        seals = [] if self._exclusive else filter(None, map(SEAL.fullmatch, names))
        return {seal[1] for seal in seals if time.time() - int(seal[2]) < SEAL_SECONDS}
