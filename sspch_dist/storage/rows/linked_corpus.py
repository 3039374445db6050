"""Corpora that are made of others: views that links join, and some rows in any order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Matrix, stack
from sspch_dist.errors import notice
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import Coded, LabelCoding, count_labelled
from sspch_dist.storage.rows.links import GATHERED_ROWS, Gathered, LinkIndex, Links
from sspch_dist.storage.rows.sources import MemorySource, Source, gathered

MANY_READS, LARGE_BYTES = 4, 2**28


def link_by_link(links: Links, names: Sequence[str], classes: Sequence[str]) -> Corpus:
    """What training sees: a row for each link, and one for each item that has none."""
    views, second = [Gathered(links.views[v], links.index, v) for v in VIEWS], links.views[1]
    if links.index.second_reads > MANY_READS and not second.in_memory:
        views[1].chunk_rows = max(second.chunk_rows, GATHERED_ROWS)  # fewer rows at once would read as many chunks
        if second.shape[0] * second.row_bytes > LARGE_BYTES:
            notice(
                f"Linked rows lie far apart in {second.name}, so a pass over the links reads it "
                f"{links.index.second_reads:.0f} times. Put linked rows near each other; `sspch ingest --pairs` "
                "does so for views with ids."
            )
    corpus = replace(Corpus.of(views, names), links=links, pair_counts=links.index.pair_counts)
    labels = links.labels and Gathered(links.labels, links.index, 0)
    return _with_labels(corpus, links, labels, LabelCoding(tuple(classes), 0))


def item_by_item(corpus: Corpus) -> Corpus:
    """Every item of either view once, unpaired. An item of view 1 has the labels of all that it is linked to."""
    links = corpus.links
    if links is None:
        return corpus
    items = Corpus.of(links.views, corpus.view_names, paired=0)
    items = replace(items, location=corpus.location, column_names=corpus.column_names)
    labels = links.labels and _ItemLabels(links.labels, links.index, links.views[1].shape[0])
    return _with_labels(items, links, labels, corpus.coding)


def by_first_view(corpus: Corpus) -> Corpus:
    """For a pass that gives a row for each item of view 0, from all the rows that it is in."""
    if corpus.links is None:
        return corpus
    return replace(corpus, n_rows=corpus.links.views[0].shape[0], by_items=corpus.links.index, ids=corpus.links.ids[0])


def some_links(corpus: Corpus, pairs: np.ndarray) -> Corpus:
    """A row for each of these links, without labels."""
    assert corpus.links is not None
    views = [Gathered(corpus.links.views[v], MemorySource(pairs, "links"), v) for v in VIEWS]
    return replace(Corpus.of(views, corpus.view_names), column_names=corpus.column_names)


def _with_labels(corpus: Corpus, links: Links, labels: Source | None, coding: LabelCoding | None) -> Corpus:
    if coding is None or labels is None:
        return replace(corpus, coding=coding)
    labels = links.kept_alike(labels)
    return replace(corpus, labels=labels, coding=replace(coding, n_labelled=count_labelled(labels)))


class _ItemLabels(Source):
    """Those of view 0's items, and then of view 1's, each of which has the labels of all that it is linked to."""

    def __init__(self, labels: Source, index: LinkIndex, n_second: int) -> None:
        self._stand_for(labels)
        self._labels, self._index, self.shape = labels, index, (labels.shape[0] + n_second, labels.width)

    def matrix(self, start: int, stop: int) -> Matrix:
        n_first = self._labels.shape[0]
        own = [self._labels.matrix(start, min(stop, n_first))] if start < n_first else []
        inherited = [self._inherited(max(start - n_first, 0), stop - n_first)] if stop > n_first else []
        return stack([*own, *inherited])

    def _inherited(self, start: int, stop: int) -> Matrix:
        links = self._index.links_to(start, stop)
        cells = np.ones(len(links), bool), (links[:, 1] - start, np.arange(len(links)))
        owners = sp.csr_array(cells, shape=(stop - start, len(links)))
        return (owners @ gathered(self._labels, links[:, 0]).spread()).sorted_indices()


def some_rows(corpus: Corpus, rows: np.ndarray) -> Corpus:
    """Without labels or ids."""
    if corpus.links is not None:
        return some_links(corpus, corpus.links.index.entries(rows).reshape(-1, len(VIEWS)))
    own = np.column_stack([rows - extent.first for extent in corpus.extents])
    index = MemorySource(np.where((own >= 0) & (own < [extent.count for extent in corpus.extents]), own, -1), "rows")
    views = [Gathered(view, index, v) for v, view in enumerate(corpus.views) if view]
    return replace(Corpus.of(views, corpus.view_names), column_names=corpus.column_names)


def subset(corpus: Corpus, rows: np.ndarray) -> Corpus:
    """With the labels, whose classes are known, and the ids. Those two are light, and are held in memory."""
    found = replace(some_rows(corpus, rows), class_values=corpus.class_values)
    if corpus.ids is not None and len(np.unique(rows)) == len(rows):
        found = replace(found, ids=MemorySource(corpus.ids.entries(rows), "ids"))
    if corpus.labels is None or not corpus.classes:
        return found
    labels = MemorySource(gathered(Coded(corpus.labels, corpus.coding), rows).spread(), corpus.labels.name)
    return replace(found, labels=labels, coding=LabelCoding(corpus.classes, count_labelled(labels)))
