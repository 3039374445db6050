"""Writing a store so that it is never seen half done: a draft is filled, and one write of the header publishes it."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from typing import Any

from sspch_dist.errors import Interrupted, SspchError, StorageError, notice
from sspch_dist.storage import claims, disk, drafts, filesystem, locations
from sspch_dist.storage.headers import (
    FORMAT_VERSIONS,
    METADATA,
    Header,
    is_unfinished,
    read_header,
    replace_header,
    write_group,
)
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
        self._kind, self._overwrite, self._job = kind, overwrite, json.loads(json.dumps(job))
        check_store_output(self.location, overwrite, inputs)
        self.name = drafts.new_name()
        self._may_be_published = self._committed = False
        self.done: dict[int, int] = {}  # first row of each finished span → its count of results

    @property
    def folder(self) -> str:
        return f"{self.location}/{self.name}"

    @property
    def records(self) -> str:
        """Where tasks call `mark_done`."""
        return self._drafts.records(self.name)

    def __enter__(self) -> Output:
        with ExitStack() as stack:
            self._exclusive = stack.enter_context(claims.locked(self.location))
            self._drafts = drafts.Drafts(self.location, self._exclusive)
            check_store_output(self.location, self._overwrite, ())  # another writer may have finished since
            if not self._overwrite and any(job != self._job for job in self._drafts.jobs().values()):
                raise SspchError(
                    f"{self.location} is the unfinished output of a job with other data, settings or model. "
                    "Run that job again to finish it, or start afresh with --overwrite."
                )
            try:
                self._begin()
            except BaseException:
                with suppress(SspchError):
                    if filesystem.children(self.location) == [drafts.PROGRESS]:
                        self._drafts.close()
                raise
            self._lock = stack.pop_all()
        return self

    def _begin(self) -> None:
        self._drafts.claim.take()
        for name, job in self._drafts.jobs().items():
            done = self._drafts.done(name) if job == self._job else None
            if done:
                self.name, self.done = name, done
                break
        self._drafts.sweep(spared=self.name)
        write_group(self.folder)

    def allow_resuming(self) -> None:
        """To be called once the arrays exist, before any span is written."""
        if not locations.is_remote(self.folder):
            disk.sync_tree(self.folder)
        if self._job is not None:
            self._drafts.record_job(self.name, self._job)

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        with self._lock:
            if error is None or self._committed:
                return
            taken_over = False
            with suppress(SspchError):  # the storage may be what failed; the next write sweeps again
                taken_over = not self._drafts.claim.holds()
                self._withdraw(error, taken_over)
        if taken_over and isinstance(error, Exception) and not self._may_be_published:
            raise self._drafts.claim.lost() from None
        if isinstance(error, OSError):
            raise disk.write_failed(self.location, error) from None

    def _withdraw(self, error: BaseException, taken_over: bool) -> None:
        if taken_over:
            if self._job is None and not self._may_be_published:  # so no other writer can have resumed it
                filesystem.remove(self.folder)
            return
        bad_input = isinstance(error, SspchError) and not isinstance(error, Interrupted)
        if self._job is None or bad_input or not self._drafts.done(self.name):
            self._drafts.sweep()
            self._drafts.close()
        elif not isinstance(error, KeyboardInterrupt):
            notice(f"The finished blocks are kept in {self.location}; the same command resumes from them.")

    def commit(self, in_place_of: Header | None = None, /, **fields: Any) -> Header:
        """With `in_place_of`, only if that is still the store's header."""
        header = {"kind": self._kind, "format_version": FORMAT_VERSIONS[self._kind], "complete": True, "folder": ""}
        header |= fields
        if not locations.is_remote(self.folder):
            disk.sync_tree(self.folder)
        mirror = self._mirror() if self._exclusive else None
        replacing = read_header(self.location) is not None
        if replacing and not self._overwrite:
            raise self._drafts.claim.lost()
        seal = self._drafts.seal(self.name)
        self._may_be_published = True
        if mirror is not None and not replacing:
            self._publish_at_root(mirror, header)
        elif in_place_of is None:
            write_group(self.location, header | {"folder": self.name})
        elif not replace_header(self.location, in_place_of, header | {"folder": self.name}):
            self._confirm_published(seal)
        self._committed = True
        try:
            if mirror is not None and replacing:
                with suppress(StorageError, OSError):  # the store is whole either way
                    self._publish_at_root(mirror, header)
            if seal is not None:
                filesystem.remove(seal)
            self._drafts.sweep()
            self._drafts.close()
        except StorageError as error:
            notice(f"{self.location} is complete, but its working files remain until it is next written: {error}")
        except Interrupted:
            pass  # the writer who holds the claim now will sweep
        return header

    def _confirm_published(self, seal: str | None) -> None:
        """A write whose answer was lost fails when it is tried again."""
        if (read_header(self.location) or {}).get("folder") != self.name:
            self._may_be_published = False
            if seal is not None:
                filesystem.remove(seal)
            raise self._drafts.claim.lost()

    def _mirror(self) -> str | None:
        """The draft again, by hard links, if the disk has them."""
        mirror = f"{self.location}/{drafts.new_name()}"
        try:
            disk.link_tree(self.folder, mirror)
        except OSError:
            return None
        disk.sync_tree(mirror, files=False)
        return mirror

    def _publish_at_root(self, mirror: str, header: Header) -> None:
        """Put the arrays where plain zarr looks for them. The header must not point at the root meanwhile."""
        discarded = f"{self.location}/{drafts.new_name()}"
        os.mkdir(discarded)
        for name in self._drafts.root_arrays(os.listdir(self.location)):
            os.rename(f"{self.location}/{name}", f"{discarded}/{name}")
        for name in self._drafts.root_arrays(os.listdir(mirror)):
            os.rename(f"{mirror}/{name}", f"{self.location}/{name}")
        disk.sync(self.location)
        write_group(self.location, header)
        with suppress(PermissionError):
            disk.sync(os.path.dirname(self.location))


def check_store_output(location: str, overwrite: bool, inputs: Iterable[str | None]) -> None:
    """Refuse an output that must not be written."""
    locations.refuse_overlap(location, inputs)
    foreign = [name for name in filesystem.children(location) if not drafts.is_litter(location, name)]
    unfinished = is_unfinished(location)  # asked first, as a writer drops its claim only after it has published
    if read_header(location) is not None:
        if not overwrite:
            raise claims.already_exists(location)
    elif not unfinished and (foreign or filesystem.kind(location) == "file"):
        raise SspchError(
            f"{location} already exists and is not an sspch store, so even --overwrite leaves it alone. "
            "Choose another output, or remove it yourself."
        )
    claims.check_writable(f"{location}/{METADATA}")
