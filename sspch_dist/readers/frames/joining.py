"""Lining up frames by the names of their rows: in the first view's order, and then what only the second has."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache

import numpy as np

from sspch_dist.core.ids import Lookup
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers.frames.kinds import Frame, is_tabular
from sspch_dist.readers.frames.labels import FrameLabels, cells
from sspch_dist.readers.frames.names import RowNames
from sspch_dist.readers.frames.table import are_numbers, in_memory, selected
from sspch_dist.readers.frames.views import FrameView
from sspch_dist.readers.options import reading
from sspch_dist.readers.pairing.interpretations import Input
from sspch_dist.readers.pairing.join import IdJoin
from sspch_dist.readers.pairing.names import LABELS, Naming
from sspch_dist.readers.table import Trust


@dataclass(frozen=True)
class Joined:
    views: Sequence[FrameView]
    labels: FrameLabels | None
    ids: np.ndarray | None  # from a column; an index only lines the rows up


def joined(views: Sequence[FrameView], labels: FrameLabels | None, goes_by_position: bool) -> Joined:
    """`goes_by_position` says that something else, such as an array of labels, follows the first view's rows."""
    given = [views[0].names, views[1].names, labels.names if labels else None]
    first, second, of_labels = _agreed(given)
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
    return Joined(views, labels, items if is_kept else None)


def labels_for(view: FrameView, labels: FrameLabels) -> FrameLabels:
    """With links, the labels are the first view's."""
    items, _, of_labels = _agreed([view.names, None, labels.names])
    return labels if items is None or of_labels is None else _placed(labels, of_labels, items)


def _placed(labels: FrameLabels, ids: np.ndarray, items: np.ndarray) -> FrameLabels:
    rows = Lookup(ids).positions(items)
    unmatched = len(ids) - int((rows >= 0).sum())
    if unmatched == len(ids):
        raise SspchError(f"No id of y matches an item: it has {ids[0]!r}, and the views {items[0]!r}. Mend them.")
    if unmatched and labels.names and labels.names.title is not None:
        notice(f"{unmatched:,} id(s) in y match no item and are left out.")
    return labels.reordered(rows)


def _agreed(given: Sequence[RowNames | None]) -> list[np.ndarray | None]:
    """The names of the views' rows and of the labels', as far as the rules for files would use them."""
    named = [names for names in given if names]
    are_indexes = all(names.title is None for names in named)
    if are_indexes and all(np.array_equal(names.values, named[0].values) for names in named[1:]):
        return [None] * len(given)
    inputs = [Input(names.owner, [], names.for_joining(are_indexes)) if names else Input("", []) for names in given]
    with ExitStack() as stack:

        @cache
        def join() -> IdJoin:
            return stack.enter_context(IdJoin(stack.enter_context(reading(None))))

        found = [item.ids for item in Naming(inputs, join).for_pairing()]
        for ids in filter(None, found):
            join().require_distinct(ids)
        return [ids.matrix(0, ids.shape[0]) if ids else None for ids in found]


def note_lone_index(frames: Sequence[tuple[RowNames | None, bool]]) -> None:
    """Of each input, its names and whether it has an index. A default one beside a shuffled one may mean anything."""
    has_default = any(has_index and names is None for names, has_index in frames)
    for names in (names for names, _ in frames if has_default and names and names.title is None):
        is_shuffled = names.values.dtype.kind in "iu" and (names.values[1:] < names.values[:-1]).any()
        if is_shuffled and np.array_equal(np.sort(names.values), np.arange(len(names.values))):
            notice(
                f"{names.owner} has a shuffled index beside a default one, which cannot safely be joined, so rows "
                "are paired by position. If the index names the items, align them first: b.loc[a.index]."
            )


def as_row_numbers(pairs: Frame, names: Sequence[RowNames | None]) -> Frame:
    """Links by id become row numbers. Numbers are ids only in a frame of links between views with columns of ids."""
    have_ids = all(each and each.title is not None and each.trust > Trust.POSSIBLE for each in names)
    if is_tabular(pairs):
        frame = in_memory(pairs)
        if are_numbers(frame) and not have_ids:
            return pairs
        pairs = np.column_stack([cells(selected(frame, [j])).astype(object) for j in range(frame.shape[1])])
    elif np.asarray(pairs).dtype.kind not in "OSTU":
        return pairs
    pairs = np.asarray(pairs)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not all(names):
        return pairs  # and is refused
    ends = [
        Lookup(ids.texts).positions(RowNames(pairs[:, v], "pairs").texts) for v, ids in enumerate(filter(None, names))
    ]
    links = np.column_stack(ends)
    is_known = (links >= 0).all(axis=1)
    if not is_known.all():
        example = " to ".join(map(repr, pairs[is_known.argmin()].tolist()))
        if not is_known.any():
            raise SspchError(
                f"No link joins an id of the first view to one of the second: pairs has {example}. Mend them."
            )
        notice(f"{(~is_known).sum():,} link(s) name an unknown id and are left out, such as {example}.")
    return links[is_known]
