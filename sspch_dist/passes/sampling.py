"""Reading a corpus in part: a sample from a few chunks, spread from end to end; or its labels alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sspch_dist.cluster import memory, tasks
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.runners import runner_for
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.sample import Sampler
from sspch_dist.errors import SspchError, notice
from sspch_dist.storage.rows import labels
from sspch_dist.storage.rows.corpus import Corpus, CorpusSpan
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import Span, split

WHOLE_ROWS = 20_000  # a corpus this small is sampled whole, so its model does not depend on its chunks
READ_SHARE = 0.25
MIN_SPANS, MAX_SPANS, MIN_SPAN_ROWS = 8, 96, 256
AMPLE_SPANS = 24  # past so many, half of that share is read
SPANS_PER_TASK = 16
ENOUGH_PAIRS = 32


def sample_spans(sampler: Sampler, spans: Sequence[CorpusSpan]) -> tuple[Block, int]:
    """The sample of some spans, and the number of pairs in them."""
    parts: list[Block] = []
    pairs = 0
    for span in spans:
        for block in span.blocks():
            sampler.add(parts, sampler.pick(block))
            pairs += int(block.paired.sum())
    return sampler.merge(parts), pairs


class ShortSpans:
    """A corpus cut into its shortest spans: the fewest whole chunks that are worth a read. No ids are read."""

    def __init__(self, corpus: Corpus) -> None:
        self._corpus, self.n_rows, self.pair_counts = replace(corpus, ids=None), corpus.n_rows, corpus.pair_counts
        span_rows = -(-MIN_SPAN_ROWS // corpus.chunk_rows) * corpus.chunk_rows
        self.edges = np.r_[np.arange(0, corpus.n_rows, span_rows), corpus.n_rows]
        self.lengths, self.count = np.diff(self.edges), len(self.edges) - 1

    @cached_property
    def may_have_pairs(self) -> np.ndarray:
        """A mask of the spans."""
        if self.pair_counts is None:
            return np.ones(self.count, bool)
        return np.diff(np.interp(self.edges, *self.pair_counts)) > 0

    def batches(self, numbers: np.ndarray, per_task: int, block_rows: int) -> list[tasks.TaskInput]:
        """For each task, a list of some of these spans."""
        bounds = [(int(self.edges[number]), int(self.edges[number + 1])) for number in numbers]
        work = tasks.corpus_spans(self._corpus, bounds, block_rows)
        return [tasks.deferred(_listed, work[i : i + per_task]) for i in range(0, len(work), per_task)]


def _stratified(cumulative: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Spans at evenly spaced, jittered quantiles of a weight, so that a sorted corpus is seen from end to end."""
    targets = (np.arange(count) + rng.random(count)) / count * cumulative[-1]
    return np.unique(np.searchsorted(cumulative, targets, side="right") - 1)


def _first_spans(spans: ShortSpans, rng: np.random.Generator) -> np.ndarray:
    n_spans = spans.count
    wanted = np.clip(AMPLE_SPANS, READ_SHARE / 2 * n_spans, READ_SHARE * n_spans)
    count = min(n_spans, int(np.clip(wanted, MIN_SPANS, MAX_SPANS)))
    if spans.n_rows <= WHOLE_ROWS or count == n_spans:
        return np.arange(n_spans)
    chosen = _stratified(np.arange(n_spans + 1), count, rng)
    if spans.pair_counts is not None:
        pairs_before = np.interp(spans.edges, *spans.pair_counts)
        # Where an even spread would find few pairs, half of the reads go to where they are.
        if (np.diff(pairs_before)[chosen] > 0).sum() < count / 3 and pairs_before[-1]:
            chosen = np.union1d(chosen[::2], _stratified(pairs_before, count // 2, rng))
    return chosen


def draw_sample(
    spans: ShortSpans, runner: Runner, size: int, seed: int, block_rows: int, needs_pairs: bool = True
) -> tuple[Block, float]:
    """A sample in random order, and the number of pairs in the corpus, exact or estimated."""
    rng = np.random.default_rng(seed)
    numbers, read = _first_spans(spans, rng), np.zeros(spans.count, bool)
    known_pairs = None if spans.pair_counts is None else int(spans.pair_counts[1][-1])
    parts: list[Block] = []
    pairs = 0
    while len(numbers) and (known_pairs != 0 or not needs_pairs):
        read[numbers] = True
        sampler = Sampler(size, seed, (int(spans.lengths[read].sum()), 0, 0))
        pairs += _read_into(parts, sampler, spans, numbers, runner, block_rows)
        if pairs >= min(ENOUGH_PAIRS, known_pairs or ENOUGH_PAIRS) or (not needs_pairs and _has_both_views(parts)):
            break
        unread = ~read & spans.may_have_pairs if needs_pairs else ~read
        numbers = np.sort(rng.permutation(np.flatnonzero(unread))[: read.sum()])
    if not needs_pairs and not _has_both_views(parts):
        raise SspchError("One of the views has fewer than two rows. Check its source.")
    if pairs < 2 and needs_pairs:
        raise SspchError(
            f"{'Only one item has' if pairs else 'No item has'} both views, and without pairs nothing links the "
            "views. Check the pairing (NaN rows, --paired, ids), or add paired items. If the views already lie in one "
            "space, as CLIP's do, pass --shared-space (shared_space=True)."
        )
    if read.mean() > 2 * READ_SHARE and read.sum() > MIN_SPANS and spans.n_rows > WHOLE_ROWS and known_pairs is None:
        notice(
            "Pairs are rare, so finding anchors took an extra read. A store from `sspch ingest` records where they are."
        )
    return sampler.merge(parts), known_pairs or pairs * spans.n_rows / spans.lengths[read].sum()


def spread_sample(spans: ShortSpans, runner: Runner, size: int, block_rows: int) -> tuple[Block, float]:
    """A sample in random order, whatever the first reads find; and the share of rows that are pairs, or a guess."""
    numbers = _first_spans(spans, np.random.default_rng(0))
    n_read, parts = int(spans.lengths[numbers].sum()), list[Block]()
    sampler = Sampler(size, 0, (n_read, 0, 0))
    n_pairs = _read_into(parts, sampler, spans, numbers, runner, block_rows)
    share = n_pairs / n_read if spans.pair_counts is None else spans.pair_counts[1][-1] / spans.n_rows
    return sampler.merge(parts), share


def _read_into(
    parts: list[Block], sampler: Sampler, spans: ShortSpans, numbers: np.ndarray, runner: Runner, block_rows: int
) -> int:
    """Add the samples of the spans that have these numbers. Returns how many pairs those have in all."""
    batches, n_pairs = spans.batches(numbers, 1 if runner.from_graph else SPANS_PER_TASK, block_rows), 0
    for part, count in runner.map("sample", sample_spans, sampler, batches):
        sampler.add(parts, part)
        n_pairs += count
    return n_pairs


def _has_both_views(parts: Sequence[Block]) -> bool:
    return all(sum(part.views[v].present.sum() for part in parts) >= 2 for v in VIEWS)


def _listed(*spans: CorpusSpan) -> list[CorpusSpan]:
    return list(spans)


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
