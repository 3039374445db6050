"""The sample of pairs that ingest sets aside as it writes, so that checking them takes no second read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sspch_dist.core.blocks import VIEWS, Block, stack
from sspch_dist.core.checks.inspection import Inspection, Inspector, Pairs
from sspch_dist.passes.examining import inspector_for
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.spans import split

LINKS_AT_ONCE = 2**18
Picked = list[Pairs]
Picker = Callable[[Block], Picked]


class Sampling:
    """Linked views are written one after the other, so their links are chosen first, and put together at the end."""

    def __init__(self, corpus: Corpus) -> None:
        links, pair_counts = corpus.links, corpus.pair_counts
        self._inspector = inspector_for(corpus.size, corpus.n_rows / 2 if pair_counts is None else pair_counts[1][-1])
        self._inspection, self._view = Inspection(self._inspector.size), 0
        self._links: np.ndarray | None = None
        self._items: list[Picked] = [[], []]
        if links is not None:
            sampled = [(np.empty(0, np.int64), np.empty((0, len(VIEWS)), np.int64))]
            for start, stop in split(corpus.n_rows, LINKS_AT_ONCE):
                index, rows = links.index.matrix(start, stop), np.arange(start, stop)
                chosen = (index >= 0).all(axis=1) & self._inspector.is_sampled(rows)
                sampled.append((rows[chosen], index[chosen]))
            self._rows, self._links = map(np.concatenate, zip(*sampled, strict=True))

    def picker(self, views: Sequence[int]) -> Picker:
        """For the pass that writes these views."""
        if self._links is None:
            return partial(_pairs, self._inspector)
        (self._view,) = views
        return partial(_items, self._view, np.unique(self._links[:, self._view]))

    def add(self, picked: Picked | None) -> None:
        if picked and self._links is None:
            self._inspection += Inspection(self._inspector.size, tuple(picked))
        elif picked:
            self._items[self._view] += picked

    def inspection(self) -> Inspection:
        if self._links is None or not all(self._items):
            return self._inspection
        items = [np.concatenate([part.rows for part in parts]) for parts in self._items]
        is_whole = np.isin(self._links[:, 0], items[0]) & np.isin(self._links[:, 1], items[1])
        places = [np.searchsorted(items[v], self._links[is_whole, v]) for v in VIEWS]
        views = tuple(stack([part.views[0] for part in self._items[v]])[places[v]] for v in VIEWS)
        return Inspection(self._inspector.size, (Pairs(views, self._rows[is_whole]),))


def _pairs(inspector: Inspector, block: Block) -> Picked:
    return list(inspector.inspect(block).parts)


def _items(v: int, wanted: np.ndarray, block: Block) -> Picked:
    view = block.views[v]
    chosen = view.present & np.isin(block.rows, wanted)
    return [Pairs((view.values[view.index[chosen]],), block.rows[chosen])] if chosen.any() else []
