"""The passes of an evaluation: draw and encode the queries, then count the database by Hamming distance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sspch_dist.cluster import memory, tasks
from sspch_dist.cluster.runners import runner_for_corpus
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS, Block, Rows
from sspch_dist.core.sample import Sampler, first_drawn, priority
from sspch_dist.method.hashing import HashFunction, pack
from sspch_dist.method.model import Model
from sspch_dist.passes.conforming import matched
from sspch_dist.searching import hamming, rerank
from sspch_dist.storage.rows.corpus import Corpus, CorpusSpan
from sspch_dist.storage.rows.linked_corpus import some_links
from sspch_dist.storage.rows.spans import split
from sspch_dist.storage.rows.stored import batches_of


@dataclass(frozen=True)
class Queries:
    values: np.ndarray  # unquantised
    wanted: np.ndarray  # (queries, classes) bool

    @cached_property
    def codes(self) -> np.ndarray:
        return pack(self.values)

    def __add__(self, other: Queries) -> Queries:
        return Queries(np.vstack([self.values, other.values]), np.vstack([self.wanted, other.wanted]))


@dataclass(frozen=True)
class Shortlists:
    """The nearest items of each query, with ties in a seeded random order. Each array is (queries, items)."""

    keys: np.ndarray
    rows: np.ndarray
    scores: np.ndarray  # for re-ranking
    relevant: np.ndarray  # by class

    @classmethod
    def merged(cls, parts: Sequence[Shortlists], size: int) -> Shortlists:
        arrays = [np.hstack(column) for column in zip(*(vars(part).values() for part in parts), strict=True)]
        nearest = np.argsort(arrays[0], axis=1)[:, :size]
        return cls(*(np.take_along_axis(array, nearest, axis=1) for array in arrays))

    def order(self, size: int) -> np.ndarray:
        """Of the first `size`, re-ranked."""
        return np.argsort(-self.scores[:, :size], axis=1, kind="stable")


def _draw(shared: tuple[tuple[HashFunction, ...], Sampler], span: CorpusSpan) -> Block:
    """A sample whose views are the hash functions' values."""
    hashes, sampler = shared
    parts: list[Block] = []
    for block in map(sampler.pick, span.blocks()):
        values = tuple(Rows.packed(hashes[v].values(block.views[v]), block.views[v].present) for v in VIEWS)
        sampler.add(parts, replace(block, views=values))
    return sampler.merge(parts)


@dataclass(frozen=True)
class _Shortlister:
    hashes: tuple[HashFunction, ...]
    queries: list[Queries]
    size: int
    seed: int
    labelled_only: bool

    def of_span(self, span: CorpusSpan) -> list[Shortlists]:
        found: list[list[Shortlists]] = [[], []]
        for block in span.blocks():
            found = [[Shortlists.merged([*found[v], self._of_block(block, v)], self.size)] for v in VIEWS]
        return [found[v][0] for v in VIEWS]

    def _of_block(self, block: Block, v: int) -> Shortlists:
        queries, eligible = self.queries[v], block.views[1 - v].present & (block.labelled | (not self.labelled_only))
        ranks = (priority(block.rows, self.seed) * 2**hamming.ROW_BITS).astype(np.int64)
        items = np.flatnonzero(eligible)[np.argsort(ranks[eligible])]
        codes, size = self.hashes[1 - v].encode(block.views[1 - v][items]), min(self.size, len(items))
        keys = np.empty((len(queries.codes), 0), np.int64)
        if size:
            keys = hamming.top_k(queries.codes, [hamming.CodeBlock(codes, ranks[items])], size)
        places = np.searchsorted(ranks[items], hamming.split_keys(keys)[1])
        labels = sp.csr_array(block.labels[items[places.ravel()]]).tocoo()
        relevant = np.zeros(places.size, bool)
        relevant[labels.row[queries.wanted[labels.row // max(size, 1), labels.col]]] = True
        scores = rerank.shortlist_scores(queries.values, codes[places])
        return Shortlists(keys, block.rows[items[places]], scores, relevant.reshape(places.shape))


def _count(shared: tuple[tuple[HashFunction, ...], list[Queries]], span: CorpusSpan) -> list[np.ndarray]:
    hashes, queries = shared
    counts = [np.zeros((len(queries[v].codes), hashes[v].projection.shape[1] + 1, 3), np.int64) for v in VIEWS]
    for block in span.blocks():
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
        self._model, self._corpus, self._runner = model, replace(corpus, ids=None), runner_for_corpus(corpus)
        footprint = memory.apply_footprint(corpus.size, model, 10 * model.settings.n_bits + corpus.size.row_bytes)
        layout = memory.layout("evaluate", corpus.size, self._runner, footprint, block_rows)
        self._work = tasks.corpus_spans(self._corpus, split(corpus.n_rows, layout.span_rows), layout.block_rows)

    def draw(self, size: int, seed: int) -> Block:
        """Up to `size` labelled items and `size` pairs, as values, in random order."""
        n_labelled = self._corpus.coding.n_labelled if self._corpus.coding else 0
        sampler = Sampler(size, seed, (self._corpus.n_rows, 0, n_labelled))
        return sampler.sample(self._runner.map("queries", _draw, (self._model.hashes, sampler), self._work))

    def count(self, queries: list[Queries]) -> list[np.ndarray]:
        """For view v's queries against the other view: items by (query, distance, unlabelled/other/relevant)."""
        results = self._runner.map("rank", _count, (self._model.hashes, queries), self._work)
        totals = next(results)
        for counts in results:
            totals = [totals[v] + counts[v] for v in VIEWS]
        return totals

    def shortlists(self, queries: list[Queries], size: int, seed: int, labelled_only: bool) -> list[Shortlists]:
        """For view v's queries, among the other view's items."""
        # Not the queries' seed: they are the rows that come first in its order, so their partners would win every tie.
        job = _Shortlister(self._model.hashes, queries, size, seed + 1, labelled_only)
        results = self._runner.map("shortlist", _Shortlister.of_span, job, self._work)
        found = next(results)
        for more in results:
            found = [Shortlists.merged([found[v], more[v]], size) for v in VIEWS]
        return found


@dataclass(frozen=True)
class Partners:
    """A row for each query."""

    values: np.ndarray
    distances: np.ndarray  # of the nearest partner
    nearest: np.ndarray  # how many partners are at that distance
    counts: np.ndarray  # how many there are in all
    query_of: np.ndarray  # for each pair, its query
    partner_rows: np.ndarray  # and the row of its other item

    @classmethod
    def of(cls, encoded: Block, v: int, pairs: np.ndarray, owners: np.ndarray, partner_rows: np.ndarray) -> Partners:
        """From the rows `pairs` of an encoded block, whose items in view v are `owners`."""
        own, other = (encoded.views[w][pairs].matrix() for w in (v, 1 - v))
        apart = np.bitwise_count(pack(own) ^ pack(other)).sum(axis=1, dtype=np.int64)
        _, firsts, query_of, counts = np.unique(owners, return_index=True, return_inverse=True, return_counts=True)
        distances = apart[firsts]
        np.minimum.at(distances, query_of, apart)
        nearest = np.bincount(query_of[apart == distances[query_of]], minlength=len(firsts))
        return cls(own[firsts], distances, nearest, counts, query_of, partner_rows)

    def are_partners(self, rows: np.ndarray) -> np.ndarray:
        """`rows` has some of the database's for each query."""
        n_queries = len(self.values)
        return np.isin(rows * n_queries + np.arange(n_queries)[:, None], self.partner_rows * n_queries + self.query_of)


def of_pairs(sample: Block, v: int, size: int) -> Partners:
    pairs = np.flatnonzero(sample.paired)[:size]
    return Partners.of(sample, v, pairs, pairs, sample.rows[pairs])


def of_links(model: Model, corpus: Corpus, v: int, size: int, seed: int, block_rows: int | None) -> Partners:
    """Up to `size` linked items of view v, each with all its partners."""
    assert corpus.links is not None
    pairs, items = corpus.links.pairs, np.empty(0, np.int64)
    for links in batches_of(pairs):
        items = np.union1d(items, links[:, v])
        items = items[first_drawn(items, seed, size)]
    chosen = np.vstack([links[np.isin(links[:, v], items)] for links in batches_of(pairs)])
    encoded = Scorer(model, some_links(corpus, chosen), block_rows).draw(len(chosen), seed)
    paired = np.flatnonzero(encoded.paired)
    drawn = chosen[encoded.rows[paired]]
    first_row = 0 if v else corpus.links.views[0].shape[0]  # of the other view, as `item_by_item` lays them out
    return Partners.of(encoded, v, paired, drawn[:, v], first_row + drawn[:, 1 - v])
