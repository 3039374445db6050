"""The one step by which a store changes: its header is replaced. docs/commits.md states the protocol.

On a disk the caller holds the store's lock. Elsewhere a commit is conditional on the state that it follows, and the
header's file also holds the claim and the ids of the last commits, so that one write settles all three.
"""

from __future__ import annotations

import enum
import json
import random
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass

from sspch_dist.errors import StorageError
from sspch_dist.storage.files import filesystem, headers, requests
from sspch_dist.storage.files.headers import CLAIM, METADATA, Header
from sspch_dist.storage.files.locations import is_remote

TURN = re.compile(r"\.sspch-turn-[0-9a-f]{32}")
TURN_SECONDS = 120  # a turn is three requests, so a writer that keeps one this long is taken for dead

REMEMBERED = 512  # commits; over a minute's worth at the rate that S3 can take them
_MADE_FOR = re.compile(r"-for-(\d+)")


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


class Uncertain(StorageError):
    """A commit was sent, and whether it took effect cannot be learned."""


@dataclass(frozen=True)
class Claim:
    """Names the job that is writing the store anew, or was killed while it did."""

    token: str  # of one run of the job
    draft: str  # the staging folder that it fills; the field's name is stored
    job: str | None  # a digest of its data and settings, if it can be resumed


@dataclass(frozen=True)
class State:
    """A store between two commits."""

    location: str
    metadata: bytes | None  # the header's file
    header: Header | None  # None until contents are first published
    claim: Claim | None
    number: int = 0  # of the last commit; a disk counts none
    recent: tuple[str, ...] = ()  # the ids of the last commits

    @classmethod
    def read(cls, location: str) -> State:
        return cls.of(location, headers.read_metadata(location))

    @classmethod
    def of(cls, location: str, metadata: bytes | None) -> State:
        header = headers.header_in(metadata, location)
        if not is_remote(location):
            return cls(location, metadata, header, _claim_on_disk(location))
        log = headers.log_in(metadata, location)
        if log is None:
            return cls(location, metadata, header, None)
        claim = Claim(**log["claim"]) if log["claim"] else None
        return cls(location, metadata, header, claim, log["number"], tuple(log["recent"].split()))

    def new_name(self, prefix: str = "") -> str:
        """For a file or folder that only the very next commit may publish."""
        return f"{prefix}{uuid.uuid4().hex[:16]}-for-{self.number + 1}"

    def may_yet_publish(self, name: str) -> bool:
        """Whether a later commit can list something that this state does not. Under a lock there is no other writer."""
        made_for = _MADE_FOR.search(name)
        return is_remote(self.location) and made_for is not None and int(made_for[1]) > self.number

    def commit(self, header: Header | None, claim: Claim | None) -> State | None:
        """The next state. None if another commit came first: this one has then not taken effect, and never will."""
        return self._commit_remotely(header, claim) if is_remote(self.location) else self._commit_on_disk(header, claim)

    def _commit_on_disk(self, header: Header | None, claim: Claim | None) -> State:
        metadata = self.metadata
        if header != self.header:
            metadata = headers.group(header)
            filesystem.write(f"{self.location}/{METADATA}", metadata)
        if claim is None and self.claim is not None:
            filesystem.remove(f"{self.location}/{CLAIM}")
        elif claim is not None and claim != self.claim:
            filesystem.write(f"{self.location}/{CLAIM}", json.dumps(asdict(claim)).encode())
        return State(self.location, metadata, header, claim)

    def _commit_remotely(self, header: Header | None, claim: Claim | None) -> State | None:
        number, recent = self.number + 1, (*self.recent, uuid.uuid4().hex[:12])[-REMEMBERED:]
        log = {"number": number, "recent": " ".join(recent), "claim": claim and asdict(claim)}
        metadata = headers.group(header, log) if header or claim else None
        after = State(self.location, metadata, header, claim, number, recent)
        give_up_at, was_sent = time.monotonic() + requests.patience(), False
        while True:
            failure = None
            try:
                outcome = swap(f"{self.location}/{METADATA}", self.metadata, metadata)
            except StorageError as error:
                outcome, failure = Outcome.REFUSED, error
            if outcome is Outcome.DONE:
                return after
            was_sent |= outcome is Outcome.REFUSED
            if not was_sent:
                return None
            now = self._read_back(failure)
            if now.metadata != self.metadata:  # so a request that is still on its way will be refused
                return after if now._follows(after) else None
            if failure is not None or time.monotonic() > give_up_at:
                raise self._uncertain(failure or "The storage keeps refusing the write.")
            pause()  # a 409. The same commit goes again, since the first request may yet land

    def _read_back(self, failure: StorageError | None) -> State:
        try:
            return State.read(self.location)
        except StorageError as error:
            raise self._uncertain(failure or error) from None

    def _follows(self, sent: State) -> bool:
        """Whether `sent` is this state or an earlier one."""
        if sent.metadata is None:
            return self.metadata is None
        since = self.number - sent.number
        if not 0 <= since < len(self.recent):
            raise self._uncertain(f"The storage's reply was lost, and {self.location} has changed too much since.")
        return self.recent[-1 - since] == sent.recent[-1]

    def _uncertain(self, cause: object) -> Uncertain:
        if self.header is None:
            return Uncertain(str(cause))
        return Uncertain(
            f"{cause} The store is whole, but may or may not have this write. "
            "Rows that have no ids would count twice if they were added again, so look first."
        )


def _claim_on_disk(location: str) -> Claim | None:
    with suppress(ValueError, TypeError):  # there is none, or it is an earlier release's
        return Claim(**json.loads(filesystem.read_if_any(f"{location}/{CLAIM}") or b""))
    return None
