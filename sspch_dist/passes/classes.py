"""A pass over the labels alone, which finds the classes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sspch_dist.cluster import memory, tasks
from sspch_dist.cluster.runners import runner_for
from sspch_dist.storage.rows import labels
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import Span, split


def with_coding(corpus: Corpus) -> Corpus:
    """The corpus with its classes known, after a pass over the labels alone if need be."""
    source = corpus.labels
    if source is None or corpus.coding is not None:
        return corpus
    spans = split(corpus.n_rows, max(2**24 // source.width, source.chunk_rows, corpus.n_rows // memory.MAX_SPANS))
    work = tasks.with_spans(source.parts(spans), spans)
    return replace(
        corpus, coding=labels.coding_from(source, runner_for([source]).map("labels", _classes_in, None, work))
    )


def _classes_in(_shared: None, task_input: tuple[Source, Span]) -> tuple[np.ndarray, int]:
    source, span = task_input
    return labels.classes_in(source, *span)
