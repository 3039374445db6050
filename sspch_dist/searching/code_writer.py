"""Changing a codes store. A change is a new file, and takes effect in one write of the header."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import chain, count
from typing import TypeVar

import numpy as np

from sspch_dist.core.ids import TEXT, Lookup, as_numbers
from sspch_dist.errors import Interrupted, SspchError, StorageError, notice
from sspch_dist.searching import code_base
from sspch_dist.searching.code_base import Base, Change
from sspch_dist.searching.code_store import Contents, write_sample_queries
from sspch_dist.searching.held import Held
from sspch_dist.storage.files import archive, commits, disk, filesystem, headers, locks, staging
from sspch_dist.storage.files.commits import State
from sspch_dist.storage.files.locations import is_remote
from sspch_dist.storage.rows.chunks import Appender
from sspch_dist.storage.rows.column_names import listed

# The changes are folded into the arrays once they name a quarter as many items, within these bounds.
FOLD_SHARE, FOLD_FROM, FOLD_BY = 4, 2**14, 2**20
# Removed items stand in the way of every search near them, so far fewer will do.
REMOVED_SHARE, REMOVED_FROM = 100, 2**12
PATIENCE = 60  # seconds, for another writer
FEWEST_TRIES = 5  # however long each takes
CHANGED_VERSION = 2  # of the format; only partitions need a later one

Items = Iterable[tuple[np.ndarray, np.ndarray]]  # codes and ids
Result = TypeVar("Result")


def apply(known: Contents, make: Callable[[Contents], Change]) -> Contents:
    """The store after a change, which is made afresh if another writer comes first."""

    def attempt(now: Contents) -> Contents | None:
        change = make(now)
        if not len(change):
            return now
        after = _log(now, change)
        return _folded(after) if after is not None and _is_due_for_folding(now, after) else after

    return in_turn(known, attempt)


def _is_due_for_folding(before: Contents, after: Contents) -> bool:
    """Without a lock, rewrites would keep undoing each other, so only the change that crosses the line tries one."""
    limit = np.clip(after.base.n_rows // FOLD_SHARE, FOLD_FROM, FOLD_BY)
    removed_limit = np.clip(after.base.n_rows // REMOVED_SHARE, REMOVED_FROM, FOLD_BY)
    was, now = (moment.n_changed // limit + moment.n_removed // removed_limit for moment in (before, after))
    return bool(now > (was if is_remote(after.location) else 0))


def _folded(after: Contents) -> Contents:
    """Housekeeping: it gives way to any other commit, and its failure is not the change's."""
    try:
        now = Contents(after.location, after)
        if now.base is not after.base:
            return after
        return _rewrite(now, Lookup(None), []) or now
    except SspchError as error:
        notice(f"The change is made, but {after.location} could not be rewritten with it: {error}")
        return after


def remove(known: Contents, ids: np.ndarray, held: Held | None) -> Contents:
    """Unknown ids are reported if the store is `held` in memory; to find them otherwise would take a pass over it."""
    ids = np.unique(ids)
    unknown = ids[held.positions(ids) < 0].tolist() if held else []
    if unknown:
        notice(f"{len(unknown):,} id(s) are not in {known.location}, and are passed over: {listed(unknown, 5)}.")
    if len(unknown) == len(ids):
        return known
    return apply(known, lambda now: Change.removing(ids, now.base.n_bytes))


def absorb(known: Contents, batch: Contents) -> tuple[Contents, int]:
    """Add a store that is too large for a change. Rows without ids are numbered on, from the second result."""

    def attempt(now: Contents) -> tuple[Contents, int] | None:
        if batch.base.has_row_numbers:
            first = first_new_number(now)
            after = _rewrite(now, Lookup(None), ((codes, first + rows) for codes, rows in batch.items()))
        else:
            after = _rewrite(now, batch.base.loaded().ids, batch.items())
        return None if after is None else (after, now.next_number)

    return in_turn(known, attempt)


def fold(known: Contents) -> Contents:
    """Rewrite the arrays with the changes in them."""
    return in_turn(known, lambda now: _rewrite(now, Lookup(None), []) if now.log else now)


def first_new_number(store: Contents) -> int:
    if not store.numbered:
        raise SspchError(f"The items of {store.location} have ids, so new ones need them too. Give ids (--ids FILE).")
    return store.next_number


def in_turn(known: Contents, attempt: Callable[[Contents], Result | None]) -> Result:
    """`attempt` gives None if another writer's commit came first."""
    give_up_at = time.monotonic() + PATIENCE
    with _locked(known.location, give_up_at):
        for tries in count(1):
            known = reopened(known)
            result = attempt(known)
            if result is not None:
                return result
            if tries >= FEWEST_TRIES and time.monotonic() > give_up_at:
                break
            commits.pause()
    raise Interrupted(f"Other jobs keep changing {known.location}, so this change was not made. Try again.")


def reopened(known: Contents) -> Contents:
    """The store as it is now, if it still holds codes of the same kind."""
    now = Contents(known.location, known)
    now.check_model(known.header["model_id"])
    if now.header["view"] != known.header["view"]:
        raise SspchError(f"{now.location} now holds the view {now.header['view']!r}. Open it again.")
    return now


@contextmanager
def _locked(location: str, give_up_at: float) -> Iterator[None]:
    with ExitStack() as stack:
        while True:
            try:
                stack.enter_context(locks.store_locked(location))
                break
            except locks.Busy:
                if time.monotonic() > give_up_at:
                    raise
                commits.pause()
        yield


def _log(now: Contents, change: Change) -> Contents | None:
    state, snapshot = State.of(now.location, now.metadata), now.base.snapshot
    *kept, merged = code_base.followed_by(now.log, change)
    merged = replace(merged, name=state.new_name())
    numbers = as_numbers(change.ids[~change.removed])
    record = {
        "base": snapshot.digest,
        "since": now.since or merged.name,
        "files": [each.name for each in (*kept, merged)],
        "numbered": bool(now.numbered and (numbers >= 0).all()),
        "next": max(now.next_number, int(numbers.max(initial=-1)) + 1),
    }
    merged.save(snapshot.folder)
    header = now.header | {"format_version": max(CHANGED_VERSION, now.header["format_version"]), "changes": record}
    committed = state.commit(header, state.claim)
    if committed is None:
        return None  # a later sweep takes its file
    after = Contents(now.location, now, [merged], committed.metadata)
    with suppress(StorageError):  # the next change sweeps again
        _sweep(after, committed)
    return after


def _sweep(now: Contents, state: State) -> None:
    folder = f"{now.base.snapshot.folder}/{code_base.FOLDER}"
    for name in set(filesystem.children(folder)) - {change.name for change in now.log}:
        is_ours = re.fullmatch(staging.MADE_FOR, name) or staging.PARTIAL.fullmatch(name)
        if is_ours and not state.may_yet_publish(name):
            filesystem.remove(f"{folder}/{name}")


def _rewrite(now: Contents, gone: Lookup, new: Items) -> Contents | None:
    """New arrays, of what the store holds without `gone`, and then `new`. Another job's claim is left as it is."""
    state = State.of(now.location, now.metadata)
    staged = state.new_name(staging.PREFIX)
    try:
        header = _with_partitions(now, staged, _fill(now, staged, gone, new))
    except BaseException as error:
        with suppress(StorageError):
            filesystem.remove(f"{now.location}/{staged}")  # no commit has named it
        if isinstance(error, Exception) and headers.read_metadata(now.location) != now.metadata:
            return None  # another writer's sweep took the staging folder, or the arrays that were being read
        raise
    try:
        committed = staging.publish(state, staged, header, state.claim)
    except OSError as error:
        raise disk.write_failed(now.location, error) from None
    if committed is None:
        with suppress(StorageError):
            staging.sweep(now.location)
        return None
    try:
        return Contents(now.location, metadata=committed.metadata)
    except SspchError as error:  # an error would have the caller make the change again
        notice(f"The change is made, but {now.location} could not be read again: {error}")
        return now


def _fill(now: Contents, staged: str, gone: Lookup, new: Items) -> headers.Header:
    folder, numbered = f"{now.location}/{staged}", now.numbered
    kept = ((codes[live], ids[live]) for codes, ids in now.items() for live in [~gone.contains(ids)])
    if numbered and gone.ids is not None:
        new = list(new)
        numbered = all((as_numbers(ids) >= 0).all() for _, ids in new)
    try:
        headers.write_group(folder)
        codes_array = Appender(f"{folder}/codes", np.uint8, compress=False, row_shape=(now.base.n_bytes,))
        ids_array = Appender(f"{folder}/ids", np.int64 if numbered else str)
        present, n_rows, next_number = Appender(f"{folder}/present", bool), 0, now.next_number
        for codes, ids in chain(kept, new):
            ids = as_numbers(ids) if numbered else ids.astype(TEXT)
            for array, values in ((codes_array, codes), (ids_array, ids), (present, np.ones(len(ids), bool))):
                array.add(values)
            n_rows += len(ids)
            next_number = max(next_number, int(ids.max(initial=-1)) + 1) if numbered else 0
        for array in (codes_array, ids_array, present):
            array.close()
        if (queries := now.sample_queries()) is not None:
            write_sample_queries(folder, queries)
    except OSError as error:
        raise disk.write_failed(now.location, error) from None
    kept_keys = ("bits", "model_id", "view", "originals", "queries")
    described = {key: now.header[key] for key in kept_keys if key in now.header} | {"format_version": CHANGED_VERSION}
    return headers.new_header("codes", rows=n_rows, codes=n_rows, ids=True, **described, next=next_number, stamp=staged)


def _with_partitions(now: Contents, staged: str, header: headers.Header) -> headers.Header:
    """The new arrays are sorted into the partitions that the old ones had, and recall is measured again."""
    if now.partitions is None or not header["codes"]:
        return header
    from sspch_dist.searching.partitions import writer

    base, earlier = Base(header, headers.Snapshot.of_scratch(f"{now.location}/{staged}")), now.partitions.record
    try:
        table = now.partitions.table
    except archive.Damaged as error:
        notice(f"{now.location} loses its partitions. {error}")
        return header
    try:
        folder = writer.new_folder(base, earlier["generation"])
        record = writer.refill(folder, base, table)
    except OSError as error:
        raise disk.write_failed(now.location, error) from None
    changed = earlier["changed"] + max(now.n_changed, base.count - now.base.count)
    return header | {
        "format_version": headers.FORMAT_VERSIONS["codes"],
        "partitions": earlier | record | {"changed": changed, "changed_at_calibration": changed},
    }
