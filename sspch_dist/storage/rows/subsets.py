"""Some rows of a corpus, in any order, read where they lie."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sspch_dist.core.blocks import VIEWS
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import Coded, LabelCoding, count_labelled
from sspch_dist.storage.rows.linked_corpus import some_links
from sspch_dist.storage.rows.links import Gathered
from sspch_dist.storage.rows.sources import MemorySource, gathered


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
