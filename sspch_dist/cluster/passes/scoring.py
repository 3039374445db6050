"""The passes of an evaluation: draw and encode the queries, then count the database by Hamming distance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sspch_dist.cluster import memory, tasks
from sspch_dist.cluster.matching import matched
from sspch_dist.cluster.runner import Runner
from sspch_dist.core.blocks import VIEWS, Block, Rows
from sspch_dist.core.hashing import HashFunction
from sspch_dist.core.model import Model
from sspch_dist.core.ranking import hamming
from sspch_dist.core.sample import Sampler
from sspch_dist.storage.corpus import Corpus, Piece


@dataclass(frozen=True)
class Queries:
    codes: np.ndarray  # packed
    wanted: np.ndarray  # (queries, classes) bool

    def __add__(self, other: Queries) -> Queries:
        return Queries(np.vstack([self.codes, other.codes]), np.vstack([self.wanted, other.wanted]))


def _draw(shared: tuple[tuple[HashFunction, ...], Sampler], piece: Piece) -> Block:
    """A sample whose views are codes."""
    hashes, sampler = shared
    parts: list[Block] = []
    for block in map(sampler.pick, piece.blocks()):
        codes = tuple(Rows.masked(hashes[v].encode(block.views[v]), block.views[v].present) for v in VIEWS)
        sampler.add(parts, replace(block, views=codes))
    return sampler.merge(parts)


def _count(shared: tuple[tuple[HashFunction, ...], list[Queries]], piece: Piece) -> list[np.ndarray]:
    hashes, queries = shared
    counts = [np.zeros((len(queries[v].codes), hashes[v].projection.shape[1] + 1, 3), np.int64) for v in VIEWS]
    for block in piece.blocks():
        for v in VIEWS:
            targets = block.views[1 - v]
            present = np.flatnonzero(targets.present)
            codes = hashes[1 - v].encode(targets[present])
            hamming.count_by_distance(
                queries[v].codes, queries[v].wanted, codes, sp.csr_array(block.labels[present]), counts[v]
            )
    return counts


class Scorer:
    def __init__(self, model: Model, corpus: Corpus, block_rows: int | None) -> None:
        corpus = matched(model, corpus)
        self._model, self._corpus, self._runner = model, replace(corpus, ids=None), Runner.for_corpus(corpus)
        footprint = memory.apply_footprint(corpus, model, 10 * model.settings.n_bits + memory.row_bytes(corpus))
        layout = memory.layout("evaluate", corpus, self._runner, footprint, block_rows)
        self._pieces = tasks.pieces(self._corpus, tasks.split(corpus.n_rows, layout.span_rows), layout.block_rows)

    def draw(self, size: int, seed: int) -> Block:
        """Up to `size` labelled items and `size` pairs, encoded, in random order."""
        n_labelled = self._corpus.coding.n_labelled if self._corpus.coding else 0
        sampler = Sampler(size, seed, (self._corpus.n_rows, 0, n_labelled))
        parts: list[Block] = []
        for part in self._runner.map("queries", _draw, (self._model.hashes, sampler), self._pieces):
            sampler.add(parts, part)
        return sampler.merge(parts)

    def count(self, queries: list[Queries]) -> list[np.ndarray]:
        """For view v's queries against the other view: items by (query, distance, unlabelled/other/relevant)."""
        results = self._runner.map("rank", _count, (self._model.hashes, queries), self._pieces)
        totals = next(results)
        for counts in results:
            totals = [totals[v] + counts[v] for v in VIEWS]
        return totals
