"""Counting how many cells of a corpus's text have each term."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sspch_dist.cluster.runner import Runner
from sspch_dist.core import text
from sspch_dist.core.blocks import VIEWS
from sspch_dist.method.text.kinds import N_TERMS
from sspch_dist.method.text.terms import Frequencies, Terms
from sspch_dist.passes.sampling import ShortSpans
from sspch_dist.storage.rows.corpus import CorpusSpan

TASK_ROWS, BLOCK_ROWS = 2**15, 2048
NO_SALTS = (None, None)
Counted = tuple[int, np.ndarray, np.ndarray]  # the rows, their terms, and the terms' counts


def term_frequencies(
    spans: ShortSpans,
    runner: Runner,
    with_letters: bool = True,
    salts: Sequence[np.ndarray | None] = NO_SALTS,
    most_rows: float = np.inf,
) -> list[Frequencies]:
    """Of each view; none are counted in one that is no text. About `most_rows` are read, from end to end."""
    count = math.ceil(spans.count * min(1, most_rows / max(spans.n_rows, 1)))
    numbers = np.unique(np.linspace(0, spans.count - 1, count).round().astype(int))
    per_task = 1 if runner.from_graph else max(1, TASK_ROWS // int(spans.lengths.max(initial=1)))
    n_rows, counts = [0, 0], np.zeros((len(VIEWS), N_TERMS), np.int64)
    for parts in runner.map(
        "count terms", _counted, (with_letters, salts), spans.batches(numbers, per_task, BLOCK_ROWS)
    ):
        for v, (rows, terms, of_terms) in enumerate(parts):
            n_rows[v] += rows
            counts[v, terms] += of_terms
    return list(map(Frequencies, n_rows, counts))


def _counted(how: tuple[bool, Sequence[np.ndarray | None]], spans: Sequence[CorpusSpan]) -> list[Counted]:
    (with_letters, salts), n_rows = how, [0, 0]
    counts = np.zeros((len(VIEWS), N_TERMS), np.int32)
    for block in (block for span in spans for block in span.blocks()):
        for v, view in enumerate(block.views):
            if text.is_text(view.values) and view.present.any():
                np.add.at(counts[v], Terms.of(view.matrix(), with_letters, salts[v]).cells.indices, np.int32(1))
                n_rows[v] += int(view.present.sum())
    used = list(map(np.flatnonzero, counts))
    return [(n_rows[v], used[v].astype(np.int32), counts[v, used[v]]) for v in VIEWS]
