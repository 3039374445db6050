"""The queries of partner recall: items, with how far away their nearest partners are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sspch_dist.core.blocks import Block
from sspch_dist.core.hashing import pack
from sspch_dist.core.model import Model
from sspch_dist.core.sample import first_drawn
from sspch_dist.passes.scoring import Scorer
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.linked_corpus import some_links
from sspch_dist.storage.rows.stored import batches_of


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
