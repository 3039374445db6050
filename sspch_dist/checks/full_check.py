"""The full check of a corpus: one pass, or spans from all along a huge one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from sspch_dist.checks import findings
from sspch_dist.checks.examining import Examination, is_constant
from sspch_dist.checks.findings import Finding, some
from sspch_dist.checks.likeness import FEWEST_PAIRS
from sspch_dist.cluster import memory, tasks
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.runners import runner_for_corpus
from sspch_dist.core import progress
from sspch_dist.core.blocks import VIEWS, Block, Rows
from sspch_dist.core.checksums import checksums
from sspch_dist.core.sample import priority
from sspch_dist.method.inspection import Inspection, Inspector
from sspch_dist.method.shared_space import lie_together
from sspch_dist.method.usual import Usual, wide_columns, without_outliers
from sspch_dist.passes.sampling import ShortSpans, spread_sample, with_coding
from sspch_dist.storage.rows.corpus import Corpus, CorpusSpan
from sspch_dist.storage.rows.spans import Span, split
from sspch_dist.typing import JsonObject

MOST_HASHES = 2**16

MOST_CHECKED_BYTES = 2**32  # that are read unless every row is asked for
SAMPLE_PAIRS, SAMPLE_BYTES = 16_000, 2**26
FIRST_ROWS = 2000
TINY_CLASS, NOTABLE_REPEATS = 5, 0.01
CURVE_POINTS, PAIRS_PER_POINT = 200, 40


def row_hashes(rows: Rows) -> np.ndarray:
    """In [0, 1), and equal for equal rows."""
    return priority(checksums(rows, np.dtype(np.float32)), 0)


@dataclass(frozen=True)
class Duplicates:
    hashes: np.ndarray  # rising
    counts: np.ndarray
    first_rows: np.ndarray
    n_rows: int

    @classmethod
    def of(cls, hashes: np.ndarray, rows: np.ndarray) -> Duplicates:
        return cls(hashes, np.ones(len(rows), np.int64), rows, len(rows))._merged()

    def __add__(self, later: Duplicates) -> Duplicates:
        mine, theirs = ((part.hashes, part.counts, part.first_rows) for part in (self, later))
        hashes, counts, rows = map(np.concatenate, zip(mine, theirs, strict=True))
        return Duplicates(hashes, counts, rows, self.n_rows + later.n_rows)._merged()

    def _merged(self) -> Duplicates:
        hashes, firsts, owners = np.unique(self.hashes, return_index=True, return_inverse=True)
        counts = np.bincount(owners, self.counts).astype(np.int64)
        return Duplicates(
            hashes[:MOST_HASHES], counts[:MOST_HASHES], self.first_rows[firsts[:MOST_HASHES]], self.n_rows
        )

    @property
    def share(self) -> float:
        """Of the rows that repeat an earlier one."""
        n_distinct = len(self.hashes) if len(self.hashes) < MOST_HASHES else (MOST_HASHES - 1) / self.hashes[-1]
        return max(0.0, 1 - float(n_distinct) / self.n_rows) if self.n_rows and self.counts.max() > 1 else 0.0


@dataclass(frozen=True)
class _Tally:
    inspection: Inspection
    duplicates: tuple[Duplicates, ...]  # of each view, and of the pairs
    class_sizes: np.ndarray
    n_rows: int

    @classmethod
    def of(cls, block: Block, inspector: Inspector) -> _Tally:
        hashes = np.zeros((len(VIEWS), len(block)))
        for v, view in enumerate(block.views):
            hashes[v, view.present] = row_hashes(view)
        kinds = [(hashes[v], block.views[v].present) for v in VIEWS] + [((hashes[0] + 2 * hashes[1]) % 1, block.paired)]
        duplicates = tuple(Duplicates.of(keys[chosen], block.rows[chosen]) for keys, chosen in kinds)
        class_sizes = np.bincount(block.labels.indices, minlength=block.labels.shape[1])
        return cls(inspector.inspect(block), duplicates, class_sizes, len(block))

    def __add__(self, later: _Tally) -> _Tally:
        duplicates = tuple(map(add, self.duplicates, later.duplicates))
        sizes, n_rows = self.class_sizes + later.class_sizes, self.n_rows + later.n_rows
        return _Tally(self.inspection + later.inspection, duplicates, sizes, n_rows)


def _tallied(inspector: Inspector, spans: Sequence[CorpusSpan]) -> _Tally:
    return reduce(add, (_Tally.of(block, inspector) for span in spans for block in span.blocks()))


def check(corpus: Corpus, every_row: bool, block_rows: int | None) -> JsonObject:
    corpus = with_coding(corpus)
    runner, row_bytes = runner_for_corpus(corpus), corpus.size.row_bytes
    layout = memory.layout("check", corpus.size, runner, memory.Footprint(0, SAMPLE_BYTES, 2 * row_bytes), block_rows)
    first_rows = int(np.clip(memory.SAMPLE_BYTES / row_bytes, 256, FIRST_ROWS))
    sample, pair_share = spread_sample(ShortSpans(corpus), runner, first_rows, layout.block_rows)
    usual = [Usual.learn(view.matrix()[:FIRST_ROWS]) for view in sample.views]
    spans = split(corpus.n_rows, layout.span_rows) if every_row else _some_spans(corpus, layout.span_rows)
    n_pairs = pair_share * sum(stop - start for start, stop in spans)
    inspector = Inspector(int(np.clip(SAMPLE_BYTES / row_bytes, first_rows, SAMPLE_PAIRS)), n_pairs, tuple(usual))
    tally = _pass(corpus, runner, inspector, spans, layout.block_rows)
    examination = Examination(corpus, tally.inspection, pair_share * corpus.n_rows, runner, is_thorough=True)
    is_whole = tally.n_rows == corpus.n_rows
    with progress.stage("judge"):
        found = [*examination.of_values(has_outliers=True), *examination.of_pairing()]
    shares_space = lie_together(sample)
    found += _of_few_pairs(corpus, sample, len(examination.pairs))
    found += _of_columns(corpus, sample, usual)
    found += _of_duplicates(corpus, tally.duplicates)
    found += _of_classes(corpus.classes, tally.class_sizes) if is_whole else []
    likeness = examination.likeness
    return {
        "ok": not any(finding.serious for finding in found),
        "rows": corpus.n_rows,
        "rows_read": tally.n_rows,
        "pairs_compared": len(examination.pairs),
        "likeness": likeness and float(likeness.wide.mean()),
        "shared_space": shares_space,
        "findings": [finding.to_json() for finding in sorted(found, key=lambda finding: not finding.serious)],
        "curve": _curve(examination),
    }


def _some_spans(corpus: Corpus, span_rows: int) -> list[Span]:
    share = MOST_CHECKED_BYTES / (corpus.n_rows * corpus.size.row_bytes)
    if share >= 1:
        return split(corpus.n_rows, span_rows)
    edges = ShortSpans(corpus).edges.tolist()
    numbers = np.linspace(0, len(edges) - 2, max(2, int(share * len(edges)))).astype(int)
    return [(edges[number], edges[number + 1]) for number in np.unique(numbers)]


def _pass(corpus: Corpus, runner: Runner, inspector: Inspector, spans: Sequence[Span], block_rows: int) -> _Tally:
    work = tasks.in_turns(replace(corpus, ids=None), spans, block_rows)
    return reduce(add, runner.map("check", _tallied, inspector, work))


def _of_few_pairs(corpus: Corpus, sample: Block, n_pairs: int) -> Iterator[Finding]:
    if n_pairs >= FEWEST_PAIRS:
        return
    for name, view in zip(corpus.view_names, sample.views, strict=True):
        if is_constant(view.matrix()):
            yield findings.constant_view(name)
    message = f"Only {n_pairs} of the rows that were read have both views, too few to test the pairing. "
    remedy = "Check the ids or the pairing. Training needs pairs, unless the views share a space (--shared-space)."
    yield Finding("few_pairs", n_pairs < 2, message + remedy, {"count": n_pairs})


def _of_columns(corpus: Corpus, sample: Block, usual: Sequence[Usual | None]) -> Iterator[Finding]:
    remedy = "The default method allows for that. With linear features or PCA, standardise the columns first."
    for v, names in enumerate(corpus.column_names):
        wide = wide_columns(without_outliers(sample.views[v], usual[v]).matrix()).tolist()
        if wide:
            yield findings.wide_columns(corpus.view_names[v], [names[j] for j in wide] if names else wide, remedy)


def _of_duplicates(corpus: Corpus, duplicates: Sequence[Duplicates]) -> Iterator[Finding]:
    """Links repeat their items by design."""
    for view, found in zip((*corpus.view_names, None), duplicates, strict=True):
        if found.share < NOTABLE_REPEATS or (view and corpus.links):
            continue
        commonest = int(found.counts.argmax())
        row, copies = int(found.first_rows[commonest]), int(found.counts[commonest])
        if view is None:
            subject, remedy = "pairs", "They count twice in training. Look for a shard that was given twice."
        else:
            subject = f"rows of view {view!r}"
            remedy = "That is harmless if the items share those features, but not if the row is a placeholder."
        message = f"{found.share:.0%} of the {subject} repeat an earlier one: row {row:,} occurs {copies:,} times. "
        yield Finding("duplicates", False, message + remedy, {"view": view, "share": found.share, "row": row})


def _of_classes(classes: Sequence[str], sizes: np.ndarray) -> Iterator[Finding]:
    tiny = [name for name, size in zip(classes, sizes, strict=True) if size < TINY_CLASS]
    if tiny:
        message = (
            f"{len(tiny):,} of the {len(classes):,} classes have fewer than {TINY_CLASS} rows, too few to learn from: "
            f"{some(list(map(repr, tiny)))}. Look for misspellings, and merge or label more of the rest."
        )
        yield Finding("tiny_classes", False, message, {"classes": tiny})


def _curve(examination: Examination) -> list[JsonObject]:
    rows, likeness = examination.pairs.rows, examination.likeness
    if likeness is None:
        return []
    parts = np.array_split(np.arange(len(rows)), min(CURVE_POINTS, max(1, len(rows) // PAIRS_PER_POINT)))
    return [
        {
            "row": int(rows[part].mean()),
            "likeness": float(likeness.wide[part].mean()),
            "among_neighbours": float(likeness.near[part].mean()),
        }
        for part in parts
    ]
