"""Encoding queries. They are usually few: this process then does it, and Dask is not even imported."""

from __future__ import annotations

import numpy as np

from sspch_dist.checks.drift import Drift
from sspch_dist.errors import notice
from sspch_dist.method.hashing import HashFunction
from sspch_dist.method.model import Model
from sspch_dist.passes.conforming import one_view
from sspch_dist.readers.options import SourceSpan, TaskRunner, parts_of
from sspch_dist.storage.rows.corpus import Corpus

BLOCK_ROWS, BLOCK_BYTES = 8192, 2**25


def query_values(
    model: Model, corpus: Corpus, v: int, runner: TaskRunner | None = None, drift: Drift | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The values of the rows that have the view, and a mask of those."""
    corpus = one_view(model, corpus, v)
    source, function, drift = corpus.views[v], model.hashes[v], drift or Drift.of(model, v)
    assert source is not None
    if runner is None:
        found = [_encoded((function, drift), (source, (0, source.shape[0])))]
    else:
        found = list(runner.map("encode queries", _encoded, (function, drift.in_tasks()), parts_of(source)))
    values, present, have_blanks = zip(*found, strict=True)
    if any(have_blanks):
        notice("A query has no feature other than zero, as when no word of it is known; its hits mean nothing.")
    return np.concatenate(values), _in_corpus(np.concatenate(present), corpus, v)


def _encoded(shared: tuple[HashFunction, Drift], part: SourceSpan) -> tuple[np.ndarray, np.ndarray, bool]:
    """Also whether a sparse row is all zeros."""
    (function, drift), (source, span), has_blanks = shared, part, False
    values, present = [np.empty((0, function.projection.shape[1]), np.float32)], [np.empty(0, bool)]
    for rows in source.blocks(*span, max(1, min(BLOCK_ROWS, int(BLOCK_BYTES / (source.row_bytes + 1))))):
        drift.look(rows)
        values.append(function.values(rows))
        present.append(rows.present)
        has_blanks |= source.sparse and not np.diff(rows.matrix().indptr).all()
    return np.concatenate(values), np.concatenate(present), has_blanks


def _in_corpus(present: np.ndarray, corpus: Corpus, v: int) -> np.ndarray:
    """In the paper's layout, a view's source covers only some of the rows."""
    if len(present) == corpus.n_rows:
        return present
    first = corpus.extents[v].first
    return np.pad(present, (first, corpus.n_rows - first - len(present)))
