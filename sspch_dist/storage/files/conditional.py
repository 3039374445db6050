"""Replacing a small remote file only if it is unchanged: by S3's conditional writes, or else by taking turns."""

from __future__ import annotations

import enum
import random
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sspch_dist.errors import StorageError
from sspch_dist.storage.files import filesystem

TURN = re.compile(r"\.sspch-turn-[0-9a-f]{32}")
TURN_SECONDS = 120  # a turn is three requests, so a writer that keeps one this long is taken for dead


class Outcome(enum.Enum):
    DONE = enum.auto()
    NOT_SENT = enum.auto()  # the file had changed already
    REFUSED = enum.auto()  # perhaps only the repeat of a request that had been carried out


def swap(location: str, expected: bytes | None, contents: bytes | None) -> Outcome:
    """None stands for no file. After a `StorageError` the request may have been carried out, or may yet be."""
    if filesystem.has_conditional_writes(location):
        tag = None if expected is None else filesystem.etag(location)  # first, so that it is never the newer one
        if expected is not None and (tag is None or filesystem.read_if_any(location) != expected):
            return Outcome.NOT_SENT
        return Outcome.DONE if filesystem.write_if(location, tag, contents) else Outcome.REFUSED
    with _turn(location.rpartition("/")[0]):
        if filesystem.read_if_any(location) != expected:
            return Outcome.NOT_SENT
        if contents is None:
            filesystem.remove(location)
        else:
            filesystem.write(location, contents)
    return Outcome.DONE


def pause() -> None:
    """For a random time, so that two writers who have met do not meet again."""
    time.sleep(random.SystemRandom().uniform(0.005, 0.05))


@contextmanager
def _turn(folder: str) -> Iterator[None]:
    """Each writer leaves a marker before it looks for others', so of any two at least one sees the other."""
    first_seen: dict[str, float] = {}
    while True:
        own = f".sspch-turn-{uuid.uuid4().hex}"
        try:
            filesystem.write(f"{folder}/{own}", b"")
            others = [name for name in filesystem.children(folder) if TURN.fullmatch(name) and name != own]
            if not others:
                yield
                return
        finally:
            with suppress(StorageError):
                filesystem.remove(f"{folder}/{own}")
        for name in others:
            if time.monotonic() - first_seen.setdefault(name, time.monotonic()) >= TURN_SECONDS:
                filesystem.remove(f"{folder}/{name}")
        pause()
