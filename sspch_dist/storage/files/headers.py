"""The header of our zarr stores, and reading the contents that it describes and no others."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from sspch_dist.errors import SspchError
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.locations import is_remote
from sspch_dist.storage.files.requests import ABSENT, retried
from sspch_dist.typing import JsonObject

FORMAT_VERSIONS = {
    "dataset": 4,
    "codes": 3,
    "partitions": 1,
    "change": 1,
    "embeddings": 2,
    "propagation": 1,
    "values": 1,
    "model": 4,
    "statistics": 1,
    "checkpoint": 3,
}
METADATA = "zarr.json"
PROGRESS = "progress"
CLAIM = f"{PROGRESS}/claim"
LOG = "sspch_log"  # beside the header, on remote storage: the claim, and the last commits
MAKERS = {"dataset": "ingest", "codes": "encode", "embeddings": "embed", "propagation": "propagate", "values": "encode"}

Header = JsonObject


def check_header(header: Header, kind: str, location: str) -> None:
    if header.get("kind") != kind:
        raise SspchError(f"{location} holds {header.get('kind')}, not {kind}. Check the order of the arguments.")
    if header["format_version"] > FORMAT_VERSIONS[kind]:
        raise SspchError(
            f"{location} is in {kind} format {header['format_version']}, and this release reads up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade sspch_dist."
        )


def new_header(kind: str, **fields: object) -> Header:
    return {"kind": kind, "format_version": FORMAT_VERSIONS[kind], "complete": True, "folder": "", **fields}


def read_metadata(location: str) -> bytes | None:
    return filesystem.read_if_any(f"{location}/{METADATA}")


def _attribute(name: str, metadata: bytes | None, location: str) -> JsonObject | None:
    try:
        return None if metadata is None else json.loads(metadata).get("attributes", {}).get(name)
    except (ValueError, AttributeError):
        raise SspchError(f"{location}/{METADATA} is damaged. Restore the store, or delete and rebuild it.") from None


def _parsed(metadata: bytes | None, location: str) -> Header | None:
    return _attribute("sspch", metadata, location)


def log_in(metadata: bytes | None, location: str) -> JsonObject | None:
    return _attribute(LOG, metadata, location)


def header_in(metadata: bytes | None, location: str) -> Header | None:
    header = _parsed(metadata, location)
    return header if header and header["complete"] else None


def read_header(location: str) -> Header | None:
    """None if the place holds no finished store of ours."""
    return header_in(read_metadata(location), location)


def is_unfinished(location: str) -> bool:
    """Whether a job has begun to write a first store here."""
    metadata = read_metadata(location)
    header = _parsed(metadata, location)
    if header is not None:
        return not header["complete"]  # as version 1 marked it
    return log_in(metadata, location) is not None or filesystem.exists(f"{location}/{CLAIM}")


def find_header(location: str) -> Header | None:
    """As `read_header`, for a place that may hold other things too; an unfinished store is refused."""
    header = read_header(location)
    if header is None and is_unfinished(location):
        raise _unfinished(location)
    return header


def _unfinished(location: str) -> SspchError:
    return SspchError(f"{location} is unfinished: the job that writes it stopped or still runs. Run it again.")


def group(header: Header | None = None, log: JsonObject | None = None) -> bytes:
    """The metadata of a zarr group."""
    attributes = {name: value for name, value in (("sspch", header), (LOG, log)) if value}
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}, indent=1).encode()


def write_group(location: str) -> None:
    filesystem.write(f"{location}/{METADATA}", group())


class Replaced(SspchError):
    """A store has other arrays than when it was opened."""


@dataclass(frozen=True)
class Snapshot:
    """A store as it was when its header was read. It is small enough to travel in every task."""

    location: str
    folder: str  # which holds the arrays
    digest: str | None  # of the header

    @classmethod
    def of_scratch(cls, folder: str) -> Snapshot:
        """A job's own working copies, which have no header and no other writer."""
        return cls(folder, folder, None)

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Around every read. Only at the root on a disk do new arrays take the names of old ones."""
        if self.digest is None:
            yield
            return
        try:
            if is_remote(self.location) or self.folder != self.location:
                yield
            else:
                with self._same_header_throughout():
                    yield
        except SspchError:
            if _digest(read_metadata(self.location)) != self.digest:
                raise self._replaced() from None
            raise

    @contextmanager
    def _same_header_throughout(self) -> Iterator[None]:
        """A header is replaced before its arrays are. Held open, its file cannot be mistaken for a later one."""
        path = f"{self.location}/{METADATA}"
        failure = f"Could not read {path}"
        try:
            with retried(lambda: open(path, "rb", buffering=0), failure) as file:
                metadata = retried(lambda: os.pread(file.fileno(), os.fstat(file.fileno()).st_size, 0), failure)
                if _digest(metadata) != self.digest:
                    raise self._replaced()
                yield
                if not retried(lambda: os.path.samestat(os.fstat(file.fileno()), os.stat(path)), failure):
                    self._check_only_changed()
        except ABSENT:
            raise self._replaced() from None

    def _check_only_changed(self) -> None:
        metadata = filesystem.read(f"{self.location}/{METADATA}")
        if _changed_base(metadata) != self.digest:
            raise self._replaced()

    def _replaced(self) -> Replaced:
        return Replaced(
            f"{self.location} was replaced or removed after it was opened. Open it again, or run the command again."
        )


def _changed_base(metadata: bytes | None) -> str | None:
    """A change to a codes store leaves its arrays alone, and records the digest that their header had."""
    if metadata is None or b'"changes": {' not in metadata:
        return None
    with suppress(ValueError, LookupError):
        return json.loads(metadata)["attributes"]["sspch"]["changes"]["base"]
    return None


def _digest(metadata: bytes | None) -> str:
    if metadata is not None and f'"{LOG}": {{'.encode() in metadata:  # a claim changes no contents
        with suppress(ValueError, LookupError):
            metadata = group(json.loads(metadata)["attributes"]["sspch"])
    return _changed_base(metadata) or hashlib.sha256(metadata or b"").hexdigest()


def open_complete(location: str, kind: str) -> tuple[Header, Snapshot]:
    return complete_in(read_metadata(location), location, kind)


def complete_in(metadata: bytes | None, location: str, kind: str) -> tuple[Header, Snapshot]:
    header = _parsed(metadata, location)
    if header is None:
        if is_unfinished(location):
            raise _unfinished(location)
        problem = f"is not an sspch {kind} store" if filesystem.exists(location) else "does not exist"
        raise SspchError(f"{location} {problem}. Check the path, or make one with `sspch {MAKERS[kind]}`.")
    check_header(header, kind, location)
    if not header["complete"]:
        raise _unfinished(location)
    return header, Snapshot(location, f"{location}/{header['folder']}".rstrip("/"), _digest(metadata))
