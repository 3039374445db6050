"""Self-labelling: the closed form's surest guesses at the classes of unlabelled rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core import tuning
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.hashing import HashFunction
from sspch_dist.core.solve.classes import discriminants

BLOCK_ROWS = 1024


def with_guessed_labels(rows: Block, functions: Sequence[HashFunction], labelled: Block) -> Block:
    """The surest of `rows`, which have one view each, by discriminant analysis of the `labelled` rows' values."""
    values = [functions[v].values(labelled.views[v]) for v in VIEWS]
    classifiers = discriminants(labelled, values, labelled.labels.sum(axis=0))
    assert classifiers is not None  # the counts are these very rows'
    classes, is_kept = np.zeros(len(rows), np.int32), np.zeros(len(rows), bool)
    for v in (v for v in VIEWS if rows.views[v].present.any()):
        members, values_of_view = np.flatnonzero(rows.views[v].present), functions[v].values(rows.views[v])
        parts = np.split(values_of_view, range(BLOCK_ROWS, len(members), BLOCK_ROWS))  # there may be many classes
        best = [(odds.argmax(axis=1), odds.max(axis=1)) for odds in map(classifiers[v].probabilities, parts)]
        classes[members], confidence = map(np.concatenate, zip(*best, strict=True))
        is_kept[members] = _are_surest(classes[members], confidence)
    parts_of_labels = np.ones(len(rows), bool), classes, np.arange(len(rows) + 1)
    return Block(rows.views, sp.csr_array(parts_of_labels, rows.labels.shape), rows.rows).take(is_kept)


def _are_surest(classes: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    order = np.lexsort((-confidence, classes))
    rank_in_class = np.empty(len(order), np.int64)
    rank_in_class[order] = np.arange(len(order)) - np.searchsorted(classes[order], classes[order])
    return rank_in_class < tuning.GUESSED_SHARE * np.bincount(classes)[classes]
