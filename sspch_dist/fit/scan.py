"""The one pass of training: every block becomes statistics, and a few of its rows join the sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np

from sspch_dist.cluster import tasks
from sspch_dist.cluster.runner import TASKS_AHEAD, Runner, subtree_sizes
from sspch_dist.core import progress
from sspch_dist.core.blocks import Block
from sspch_dist.core.sample import Sampler
from sspch_dist.fit.checkpoint import Checkpoint, Saver
from sspch_dist.link.found_pairs import FoundPairs, first_rows, in_parts
from sspch_dist.link.working_rows import LinkedRows
from sspch_dist.method import tuning
from sspch_dist.method.features import ViewMap
from sspch_dist.method.inspection import Inspection, Inspector
from sspch_dist.method.model import ScanSummary
from sspch_dist.method.seen_items import SeenItems, keys_of
from sspch_dist.method.statistics import Statistics
from sspch_dist.storage.files.sorted_runs import Sorted
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.rows.corpus import Corpus, CorpusSpan
from sspch_dist.storage.rows.spans import split

LIGHT_FEATURES = 800  # in both views together; the sums are then about 20 MB
MIN_ROW_BYTES = 2048  # a narrow row takes as long as a wide one, so its tasks get no more rows
HEAVY_TASKS_AHEAD = 1.5  # of larger sums, a worker should hold one finished beside the one in hand, and no more


@dataclass(frozen=True)
class ScanJob:
    maps: tuple[ViewMap, ...]
    sampler: Sampler
    first_row: int  # rows are numbered after those of earlier batches
    unit_labels: bool
    inspector: Inspector = field(default_factory=Inspector)


def scan_span(job: ScanJob, span: CorpusSpan) -> ScanSummary:
    labels = span.label_matrix()
    statistics = Statistics(classes=np.unique(labels.indices))
    parts: list[Block] = []
    keys, entries, inspection = _keys(span), [], Inspection()
    for block in span.blocks(labels):
        statistics.add_block(block, job.maps, job.unit_labels)
        job.sampler.add(parts, job.sampler.pick(replace(block, rows=block.rows + job.first_row)))
        inspection += job.inspector.inspect(block)
        if keys is not None:
            entries.append(SeenItems.of(block, keys[block.rows - span.bounds[0]]))
    n_rows = span.bounds[1] - span.bounds[0]
    return ScanSummary(statistics, job.sampler.merge(parts), n_rows, SeenItems.merged(entries), inspection)


def _keys(span: CorpusSpan) -> np.ndarray | None:
    """The rows' keys among the `SeenItems`. Linked rows have no ids, and come with their keys instead."""
    if span.ids is None:
        return None
    step = max(span.ids.chunk_rows, VECTOR_CHUNK)
    start, stop = span.bounds
    batches = (span.ids.matrix(first, min(first + step, stop)) for first in range(start, stop, step))
    return np.concatenate([ids if ids.dtype == np.uint64 else keys_of(ids) for ids in batches])


def _fresh_sum(sampler: Sampler, classes: np.ndarray, parts: Sequence[ScanSummary]) -> ScanSummary:
    """The parts stay as they are: a task's inputs may be used again, and may be read-only."""
    total = ScanSummary(Statistics(classes=classes), parts[0].sample.take(parts[0].sample.rows[:0]), 0)
    for part in parts:
        total.absorb(part, sampler)
    return total


def combined(sampler: Sampler, parts: Sequence[ScanSummary]) -> ScanSummary:
    return _fresh_sum(sampler, reduce(np.union1d, (part.statistics.classes for part in parts)), parts)


def _tasks_ahead(job: ScanJob) -> float:
    return HEAVY_TASKS_AHEAD if sum(view.n_features for view in job.maps) > LIGHT_FEATURES else TASKS_AHEAD


def scan_corpus(corpus: Corpus, runner: Runner, job: ScanJob, state: Checkpoint, saver: Saver) -> ScanSummary:
    """Finish the scan that `state` describes.

    The workers add up the spans in fixed subtrees, and the driver adds the subtrees in row order. So the total
    is the same to the last bit on any cluster, no span can count twice, and the running total is the checkpoint.
    """
    spans = split(corpus.n_rows, state.span_rows)
    ids = corpus.ids if corpus.links is None else corpus.links.row_keys()
    work = tasks.corpus_spans(replace(corpus, ids=ids), spans[state.done :], state.block_rows)
    classes = np.arange(len(corpus.classes))
    combine = partial(combined, job.sampler)
    if runner.from_graph:
        total = _fresh_sum(job.sampler, classes, [runner.reduce("scan", scan_span, job, work, combine)])
        total.statistics.unpack()
        return total
    if state.summary is not None:
        state.summary.statistics.pack()
        state.summary.statistics.classes = classes
    sizes = subtree_sizes(len(spans), state.done)
    with saver.on_interruption(state):
        subtrees = runner.map_subtrees("scan", scan_span, job, work, combine, sizes, _tasks_ahead(job))
        for part, size in zip(subtrees, sizes, strict=True):
            if state.summary is None:
                state.summary = _fresh_sum(job.sampler, classes, [part])
            else:
                state.summary.absorb(part, job.sampler)
            state.done += size
            saver.save(state, only_if_due=state.done < len(spans))
    assert state.summary is not None  # a corpus has rows
    state.summary.statistics.unpack()
    return state.summary


def scan_pairs(pairs: FoundPairs, job: ScanJob, n_classes: int, block_rows: int) -> ScanSummary:
    """The sums and the sample of the links that a fit has found. Of very many links, a fair share stands for all."""
    scanned = first_rows(pairs.pieces, tuning.SCANNED_LINKS)
    work = in_parts(scanned, MIN_ROW_BYTES)
    parts = pairs.runner.map("scan links", _scan_links, (job, block_rows), work, _tasks_ahead(job))
    total = _fresh_sum(job.sampler, np.arange(n_classes), [next(parts)])
    for part in parts:
        total.absorb(part, job.sampler)
    for sums in total.statistics.sums.values():
        sums *= len(pairs) / len(scanned)
    total.statistics.unpack()
    return total


def _scan_links(shared: tuple[ScanJob, int], pieces: Sorted) -> ScanSummary:
    job, block_rows = shared
    pairs = LinkedRows.read(pieces).as_pairs()
    statistics = Statistics(classes=np.unique(pairs.labels.indices))
    for start, stop in split(len(pairs), block_rows):
        progress.check_stop()
        statistics.add_block(pairs.take(np.arange(start, stop)), job.maps)
    return ScanSummary(statistics, job.sampler.merge([pairs]), 0)
