"""Lining up frames by the names of their rows, or by the links that a program holds."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from sspch_dist.core.ids import Lookup
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers.arrays.array_table import ArrayTable
from sspch_dist.readers.frames.frame_labels import FrameLabels
from sspch_dist.readers.frames.frame_table import FrameTable, in_memory
from sspch_dist.readers.frames.kinds import is_tabular
from sspch_dist.readers.frames.views import FrameView, RowNames
from sspch_dist.readers.options import reading
from sspch_dist.readers.pairing.interpretations import Input, Names
from sspch_dist.readers.pairing.join import IdJoin
from sspch_dist.readers.pairing.link_table import LinkedView, LinkFiles, LinkTable
from sspch_dist.readers.pairing.names import FOR_FRAMES, LABELS, Naming
from sspch_dist.readers.table import Kind, Table, Trust
from sspch_dist.readers.working_copies import Counting
from sspch_dist.storage.rows.sources import MemorySource

OWNERS = "the first view", "the second view", "y"

NAME = "pairs"
SAY_WHICH = (
    "If they are ids, give them as text: pairs.astype(str). If they are row numbers, give those rows' ids as text; or "
    "reset the index, if that is what names the rows."
)


@dataclass(frozen=True)
class Joined:
    views: Sequence[FrameView]
    labels: FrameLabels | None
    ids: np.ndarray | None  # from a column; an index only lines the rows up
    doubt: str | None  # see `Pairing`


def joined(
    views: Sequence[FrameView], labels: FrameLabels | None, goes_by_position: bool, indexed: Sequence[bool]
) -> Joined:
    """`goes_by_position` says that something else, such as an array of labels, follows the first view's rows.

    `indexed` says which of the views and the labels have an index, if only a default one.
    """
    given = [views[0].names, views[1].names, labels.names if labels else None]
    (first, second, of_labels), doubt = _agreed(given, indexed)
    items = second if first is None else first
    if first is not None and second is not None and not np.array_equal(first, second):
        items = np.concatenate([first, second[~Lookup(first).contains(second)]])
        if len(items) > len(first) and (goes_by_position or (labels and of_labels is None)):
            raise SspchError(
                "The views are joined on their index or ids, and the second has items that the first lacks. "
                "Give y with that index or those ids, and leave ids out; or align the frames first."
            )
        if any(names and names.title is None for names in given[:LABELS]):
            notice("The views' indexes differ, so their rows are joined on the index, in the first view's order.")
        views = [view.reordered(Lookup(ids).positions(items)) for view, ids in zip(views, (first, second), strict=True)]
    if labels and items is not None and of_labels is not None:
        labels = _placed(labels, of_labels, items)
    is_kept = any(
        names and names.title is not None and ids is not None
        for names, ids in zip(given, (first, second), strict=False)
    )
    return Joined(views, labels, items if is_kept else None, doubt)


def labels_for(view: FrameView, labels: FrameLabels, indexed: Sequence[bool]) -> FrameLabels:
    """With links, the labels are the first view's."""
    (items, _, of_labels), _ = _agreed([view.names, None, labels.names], [indexed[0], False, indexed[LABELS]])
    return labels if items is None or of_labels is None else _placed(labels, of_labels, items)


def _placed(labels: FrameLabels, ids: np.ndarray, items: np.ndarray) -> FrameLabels:
    rows = Lookup(ids).positions(items)
    unmatched = len(ids) - int((rows >= 0).sum())
    if unmatched == len(ids):
        raise SspchError(f"No id of y matches an item: it has {ids[0]!r}, and the views {items[0]!r}. Mend them.")
    if unmatched and labels.names and labels.names.title is not None:
        notice(f"{unmatched:,} id(s) in y match no item and are left out.")
    return labels.reordered(rows)


def _agreed(given: Sequence[RowNames | None], indexed: Sequence[bool]) -> tuple[list[np.ndarray | None], str | None]:
    """The names of the views' rows and of the labels', as far as the rules for files would use them; and any doubt."""
    named = [names for names in given if names]
    defaults = [i for i, names in enumerate(given) if names is None and indexed[i]]
    shuffled = next((names for names in named if defaults and names.is_shuffled_count), None)
    are_indexes = all(names.title is None for names in named) and shuffled is None
    if are_indexes and all(np.array_equal(names.values, named[0].values) for names in named[1:]):
        return [None] * len(given), None
    inputs = [Input(names.owner, [], names.for_joining(are_indexes)) if names else Input("", []) for names in given]
    for i in defaults if shuffled else ():
        count = partial(Counting, [OWNERS[i]], 0, len(shuffled.values if shuffled else ()))
        inputs[i] = Input(OWNERS[i], [], Names(count, Trust.POSSIBLE, f"that of {OWNERS[i]}", "", True, True))
    with ExitStack() as stack:

        @cache
        def join() -> IdJoin:
            return stack.enter_context(IdJoin(stack.enter_context(reading(None))))

        naming = Naming(inputs, join, FOR_FRAMES)
        found = [item.ids for item in naming.for_pairing()]
        for ids in filter(None, found):
            join().require_distinct(ids)
        return [ids.matrix(0, ids.shape[0]) if ids else None for ids in found], naming.doubt


def as_row_numbers(
    pairs: Any, view_names: Sequence[str], names: Sequence[RowNames | None], counts: Sequence[int]
) -> Any:
    """What is no list of links is given back, to be refused."""
    pairs, are_labels = _listed(pairs)
    if pairs.shape[:1] == (0,):
        return np.empty((0, 2), np.int64)
    if isinstance(pairs, np.ndarray) and (pairs.shape[1:] != (2,) or (pairs.dtype.kind in "biuf" and not any(names))):
        return pairs
    with reading(None) as options, IdJoin(options) as join:
        given, views = _link_files(pairs, are_labels, view_names, names, counts, join)
        links = LinkTable(given, views, join).pairs(options.scratch())
        return links.matrix(0, links.shape[0])


def judged_rows(
    pairs: Any, view_names: Sequence[str], names: Sequence[RowNames | None], counts: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The matches and the non-matches. Where rows have names, the pairs are those."""
    pairs, _ = _listed(pairs)
    if pairs.shape[:1] == (0,):
        return np.empty((0, 2), np.int64), np.empty((0, 2), np.int64)
    if isinstance(pairs, np.ndarray) and pairs.shape[1:] != (2,):
        raise SspchError(f"pairs has shape {pairs.shape}; give a row for each pair, with two ids.")
    with reading(None) as options, IdJoin(options) as join:
        return LinkTable(
            *_link_files(pairs, True, view_names, names, counts, join), join, keeps_non_matches=True
        ).judged()


def _listed(pairs: Any) -> tuple[Any, bool]:
    """A frame or an array; and whether it was a MultiIndex, which has no row numbers."""
    are_labels = hasattr(pairs, "to_frame") and hasattr(pairs, "levels")
    pairs = pairs.to_frame(index=False) if are_labels else pairs
    return in_memory(pairs) if is_tabular(pairs) else np.asarray(pairs), are_labels


def _link_files(
    pairs: Any,
    are_labels: bool,
    view_names: Sequence[str],
    names: Sequence[RowNames | None],
    counts: Sequence[int],
    join: IdJoin,
) -> tuple[LinkFiles, list[LinkedView]]:
    if isinstance(pairs, np.ndarray):
        table: Table = ArrayTable(MemorySource(pairs, NAME), NAME, join.options)
        are_numbers = not are_labels and not isinstance(pairs[0, 0], str | bytes)
    else:
        table = FrameTable(pairs, NAME)
        are_numbers = not are_labels and Kind.TEXT not in map(table.kind, table.used_columns()[:2])
    views = []
    for name, own, count in zip(view_names, names, counts, strict=True):
        ids = MemorySource(own.texts, own.owner) if own else None
        if ids and not are_numbers:
            join.require_distinct(ids)
        is_key = own and own.title is not None and own.trust > Trust.POSSIBLE and table.array is None
        aliases = [name, *([own.title] if own and own.title not in (None, "id") else [])]
        views.append(LinkedView(aliases, count, ids, SAY_WHICH if are_numbers and not is_key else None))
    return LinkFiles(NAME, lambda: [(NAME, table)], is_from_program=True), views
