"""Changing a codes store. A change is a new file, and takes effect in one write of the header."""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain

import numpy as np

from sspch_dist.core.ids import TEXT, Lookup, as_numbers
from sspch_dist.core.ranking.held import Held
from sspch_dist.errors import Interrupted, SspchError, StorageError, notice
from sspch_dist.storage import changes, claims, filesystem, headers
from sspch_dist.storage.changes import Change
from sspch_dist.storage.chunks import Appender
from sspch_dist.storage.code_store import Contents
from sspch_dist.storage.column_names import listed
from sspch_dist.storage.drafts import SEAL_SECONDS
from sspch_dist.storage.transaction import Output

# The changes are folded into the arrays once they name a quarter as many items, within these bounds.
FOLD_SHARE, FOLD_FROM, FOLD_BY = 4, 2**14, 2**20
PATIENCE = 60  # seconds, for another writer
RECENT = 32  # changes that the header remembers, by which a writer whose answer was lost learns its fate

Items = Iterable[tuple[np.ndarray, np.ndarray]]  # codes and ids


def apply(known: Contents, make: Callable[[Contents], Change]) -> Contents:
    """The store after a change, which is made afresh if another writer comes first."""

    def attempt(now: Contents, exclusive: bool) -> Contents | None:
        change = make(now)
        if not len(change):
            return now
        after = _log(now, change, exclusive)
        if after is None or not _is_due_for_folding(now, after, exclusive):
            return after
        try:
            return _rewrite(after, Lookup(None), []) or Contents(after.location, after)
        except StorageError as error:
            notice(f"The change is made, but {after.location} could not be rewritten with it: {error}")
            return after

    return _in_turn(known, attempt)


def _is_due_for_folding(before: Contents, after: Contents, exclusive: bool) -> bool:
    """Without a lock, rewrites would keep undoing each other, so only the change that crosses the line tries one."""
    limit = np.clip(after.base.n_rows // FOLD_SHARE, FOLD_FROM, FOLD_BY)
    was, now = (sum(map(len, moment.log)) // limit for moment in (before, after))
    return bool(now > (0 if exclusive else was))


def remove(known: Contents, ids: np.ndarray, held: Held | None) -> Contents:
    """Unknown ids are reported if the store is `held` in memory; to find them otherwise would take a pass over it."""
    ids = np.unique(ids)
    unknown = ids[held.positions(ids) < 0].tolist() if held else []
    if unknown:
        notice(f"{len(unknown):,} id(s) are not in {known.location}, and are passed over: {listed(unknown, 5)}.")
    if len(unknown) == len(ids):
        return known
    return apply(known, lambda now: Change.removing(ids, now.base.n_bytes))


def absorb(known: Contents, batch: Contents) -> Contents:
    """Add a store that is too large for a change. If it has no ids, its rows are numbered on."""

    def attempt(now: Contents, _exclusive: bool) -> Contents | None:
        if batch.base.has_row_numbers:
            first = first_new_number(now)
            return _rewrite(now, Lookup(None), ((codes, first + rows) for codes, rows in batch.items()))
        return _rewrite(now, batch.base.loaded().ids, batch.items())

    return _in_turn(known, attempt)


def first_new_number(store: Contents) -> int:
    if not store.numbered:
        raise SspchError(f"The items of {store.location} have ids, so new ones need them too. Give ids (--ids FILE).")
    return store.next_number


def _in_turn(known: Contents, attempt: Callable[[Contents, bool], Contents | None]) -> Contents:
    model_id, view, give_up_at = known.header["model_id"], known.header["view"], time.monotonic() + PATIENCE
    with _locked(known.location, give_up_at) as exclusive:
        while True:
            known = Contents(known.location, known)
            known.check_model(model_id)
            if known.header["view"] != view:
                raise SspchError(f"{known.location} now holds the view {known.header['view']!r}. Open it again.")
            changed = attempt(known, exclusive)
            if changed is not None:
                return changed
            if time.monotonic() > give_up_at:
                raise Interrupted(f"Other jobs keep changing {known.location}, so this change was not made. Try again.")
            _pause()


@contextmanager
def _locked(location: str, give_up_at: float) -> Iterator[bool]:
    with ExitStack() as stack:
        while True:
            try:
                exclusive = stack.enter_context(claims.locked(location))
                break
            except Interrupted:
                if time.monotonic() > give_up_at:
                    raise
                _pause()
        yield exclusive


def _pause() -> None:
    time.sleep(random.SystemRandom().uniform(0.005, 0.05))


def _log(now: Contents, change: Change, exclusive: bool) -> Contents | None:
    snapshot, log = now.base.snapshot, changes.followed_by(now.log, change)
    numbers = as_numbers(change.ids[~change.removed])
    record = {
        "base": snapshot.digest,
        "since": now.since or change.name,
        "files": [each.name for each in log],
        "numbered": bool(now.numbered and (numbers >= 0).all()),
        "next": max(now.next_number, int(numbers.max(initial=-1)) + 1),
        "recent": [*now.header.get("changes", {}).get("recent", ()), change.name][-RECENT:],
    }
    log[-1].save(snapshot.folder)
    header = now.header | {"format_version": headers.FORMAT_VERSIONS["codes"], "changes": record}
    is_published = headers.replace_header(now.location, now.header, header)
    after = Contents(now.location, now, log[-1:])
    if not is_published and change.name not in after.header.get("changes", {}).get("recent", ()):
        with suppress(StorageError):
            filesystem.remove(f"{snapshot.folder}/{changes.FOLDER}/{log[-1].name}")
        return None
    with suppress(StorageError):  # the next change sweeps again
        _sweep(after, {each.name for each in now.log}, exclusive)
    return after


def _sweep(now: Contents, earlier: set[str], exclusive: bool) -> None:
    """Without a lock, a file that no header has listed may be one that another writer is about to publish."""
    folder = f"{now.base.snapshot.folder}/{changes.FOLDER}"
    for name in set(filesystem.children(folder)) - {change.name for change in now.log}:
        made_at = name.lstrip(".").partition("-")[0]
        is_old = made_at.isdecimal() and time.time() - int(made_at) > SEAL_SECONDS
        if exclusive or name in earlier or is_old:
            filesystem.remove(f"{folder}/{name}")


def _rewrite(now: Contents, gone: Lookup, new: Items) -> Contents | None:
    """New arrays, of what the store holds without `gone`, and then `new`."""
    kept = ((codes[live], ids[live]) for codes, ids in now.items() for live in [~gone.contains(ids)])
    numbered = now.numbered
    if numbered and gone.ids is not None:
        new = list(new)
        numbered = all((as_numbers(ids) >= 0).all() for _, ids in new)
    try:
        with Output(now.location, "codes", overwrite=True) as output:
            codes_array = Appender(f"{output.folder}/codes", np.uint8, compress=False, row_shape=(now.base.n_bytes,))
            ids_array = Appender(f"{output.folder}/ids", np.int64 if numbered else str)
            present, count, next_number = Appender(f"{output.folder}/present", bool), 0, now.next_number
            for codes, ids in chain(kept, new):
                ids = as_numbers(ids) if numbered else ids.astype(TEXT)
                for array, values in ((codes_array, codes), (ids_array, ids), (present, np.ones(len(ids), bool))):
                    array.add(values)
                count += len(ids)
                next_number = max(next_number, int(ids.max(initial=-1)) + 1) if numbered else 0
            for array in (codes_array, ids_array, present):
                array.close()
            described = {key: now.header[key] for key in ("bits", "model_id", "view", "originals") if key in now.header}
            output.commit(
                now.header, rows=count, codes=count, ids=True, **described, next=next_number, stamp=output.name
            )
    except SspchError as error:
        lost_claim = type(error) is Interrupted
        if not lost_claim and headers.read_header(now.location) == now.header:
            raise
        return None
    return Contents(now.location)
