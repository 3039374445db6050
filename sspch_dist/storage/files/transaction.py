"""Writing a store anew: a job claims it, fills a staging folder, and publishes that in one commit."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from typing import Any

from sspch_dist.errors import Interrupted, SspchError, notice
from sspch_dist.storage.files import commits, disk, file_outputs, filesystem, headers, locations, locks, staging
from sspch_dist.storage.files.commits import Claim, State
from sspch_dist.storage.files.headers import METADATA, Header
from sspch_dist.typing import JsonObject, Location


class Output:
    """A store being written: enter, fill `folder`, then `commit`. With a `job` signature, a killed run can resume."""

    def __init__(
        self,
        location: Location,
        kind: str,
        overwrite: bool,
        inputs: Iterable[str | None] = (),
        job: JsonObject | None = None,
    ) -> None:
        self.location = locations.absolute(location)
        self._kind, self._overwrite = kind, overwrite
        check_store_output(self.location, overwrite, inputs)
        digest = job and hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()[:32]
        self._claim = Claim(uuid.uuid4().hex, staging.new_name(), digest or None)
        self._is_filling = False  # from the claim up to the commit
        self.done: dict[int, int] = {}  # first row of each finished span → its count of results

    @property
    def folder(self) -> str:
        return f"{self.location}/{self._claim.draft}"

    @property
    def records(self) -> str:
        """Where tasks call `mark_done`."""
        return staging.records_of(self.location, self._claim.draft)

    def __enter__(self) -> Output:
        with ExitStack() as stack:
            stack.enter_context(locks.store_locked(self.location))
            stack.push(self._end)
            while not self._try_to_claim(State.read(self.location)):
                commits.pause()
            self._is_filling = True
            staging.sweep(self.location)
            headers.write_group(self.folder)
            if not locations.is_remote(self.location):
                disk.close_like_siblings(self.folder, f"{self.location}/{METADATA}")
            self._open = stack.pop_all()
        return self

    def _try_to_claim(self, state: State) -> bool:
        earlier, token, job = state.claim, self._claim.token, self._claim.job
        if state.header is not None and not self._overwrite:  # another writer has finished since the first check
            raise file_outputs.already_exists(self.location)
        if earlier and earlier.job not in (None, job) and not self._overwrite:
            raise SspchError(
                f"{self.location} is the unfinished output of a job with other data, settings or model. "
                "Run that job again to finish it, or start afresh with --overwrite (overwrite=True)."
            )
        self._claim, self.done = Claim(token, staging.new_name(), job), {}
        is_published = earlier and state.header and state.header["folder"] == earlier.draft
        if earlier and job and earlier.job == job and not is_published:
            self.done = staging.finished_spans(staging.records_of(self.location, earlier.draft))
            self._claim = Claim(token, earlier.draft, job) if self.done else self._claim
        return state.commit(state.header, self._claim) is not None

    def allow_resuming(self) -> None:
        """To be called once the arrays exist, before any span is written."""
        if not locations.is_remote(self.folder):
            disk.sync_tree(self.folder)
            os.makedirs(self.records, exist_ok=True)

    def commit(self, **fields: Any) -> Header:
        """Replace whatever the store holds, unless another job has claimed it since."""
        header = headers.new_header(self._kind, **fields)
        while (state := State.read(self.location)).claim == self._claim:
            self._is_filling = False
            if staging.publish(state, self._claim.draft, header, None) is not None:
                return header
            self._is_filling = True
            commits.pause()
        raise file_outputs.taken_over(self.location)

    def confirm(self) -> None:
        if State.read(self.location).claim != self._claim:
            raise file_outputs.taken_over(self.location)

    def discard(self) -> None:
        """In place of `commit`, for a staging folder that was only a step on the way."""
        self._is_filling = False
        self._withdraw(None)

    def __exit__(self, *failure: Any) -> None:
        self._open.__exit__(*failure)

    def _end(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if error is None:
            return
        is_taken_over = False
        with suppress(SspchError):  # the storage may be what failed; the next write sweeps again
            is_taken_over = not self._withdraw(error)
        if is_taken_over and self._is_filling and isinstance(error, Exception):
            # Its staging folder was swept, which explains any other error.
            raise file_outputs.taken_over(self.location) from None
        if isinstance(error, OSError):
            raise disk.write_failed(self.location, error) from None

    def _withdraw(self, error: BaseException | None) -> bool:
        """Give up the claim, unless there is work to resume. False if this job no longer had it."""
        is_over = error is None or (isinstance(error, SspchError) and not isinstance(error, Interrupted))
        while (state := State.read(self.location)).claim == self._claim:
            if self._claim.job and not is_over and staging.finished_spans(self.records):
                if not isinstance(error, KeyboardInterrupt):
                    notice(f"The finished blocks are kept in {self.location}; the same command resumes from them.")
                return True
            if state.header is None:  # only the claim shows that arrays at the root are ours
                staging.sweep(self.location)
            if state.commit(state.header, None) is not None:
                staging.sweep(self.location)
                return True
        staging.sweep(self.location)
        return False


def discard(location: str, header: Header) -> None:
    """Remove a remote store that was only a step on the way, unless another job has come to write it."""
    state = State.read(location)
    if state.claim is None and state.header == header and state.commit(None, None) is not None:
        staging.sweep(location)


def check_store_output(location: str, overwrite: bool, inputs: Iterable[str | None]) -> None:
    """Refuse an output that must not be written."""
    locations.refuse_overlap(location, inputs)
    foreign = [name for name in filesystem.children(location) if not staging.is_litter(location, name)]
    unfinished = headers.is_unfinished(location)  # asked first, as a writer drops its claim only when it publishes
    if headers.read_header(location) is not None:
        if not overwrite:
            raise file_outputs.already_exists(location)
    elif not unfinished and (foreign or filesystem.kind(location) == "file"):
        raise SspchError(
            f"{location} already exists and is not an sspch store, so even --overwrite leaves it alone. "
            "Choose another output, or remove it yourself."
        )
    file_outputs.check_writable(f"{location}/{METADATA}")
