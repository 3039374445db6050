"""A model's way from rows of text to sparse features: the terms that it has met, and their weights."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.method import tuning
from sspch_dist.method.text.kinds import KINDS, N_TERMS
from sspch_dist.method.text.terms import Frequencies, Terms

MOST_TERMS, SPARE_COLUMNS = 2**18, 2**12  # all other terms share the spare ones, so that an update can learn them


@dataclass(frozen=True, eq=False)
class Vocabulary:
    terms: np.ndarray  # rising; each has a column
    weights: np.ndarray  # of those
    salts: np.ndarray  # of the text's columns
    with_letters: bool

    @classmethod
    def of(cls, frequencies: Frequencies, salts: np.ndarray, with_letters: bool) -> Vocabulary:
        counts = frequencies.counts
        repeated = np.flatnonzero(counts > 1)
        terms = np.sort(repeated[np.argsort(-counts[repeated], kind="stable")[:MOST_TERMS]]).astype(np.int32)
        of_kinds = np.array(tuning.TERM_WEIGHTS, np.float32)[terms % len(KINDS)]
        return cls(terms, frequencies.rarities()[terms] * of_kinds, salts, with_letters)

    def __call__(self, x: sp.csr_array) -> sp.csr_array:
        """Rows of unit length."""
        columns, weights = _tables(self)
        rows = Terms.of(x, self.with_letters, self.salts).weighted(weights).rows()
        shape = x.shape[0], len(self.terms) + SPARE_COLUMNS
        features = sp.csr_array((rows.data, columns[rows.indices], rows.indptr), shape=shape)
        features.sum_duplicates()
        lengths = np.sqrt(features.power(2).sum(axis=1))
        features.data /= np.repeat(lengths, np.diff(features.indptr))
        return features


@lru_cache(2)  # and not a member, or they would be sent with every task
def _tables(vocabulary: Vocabulary) -> tuple[np.ndarray, np.ndarray]:
    """Each term's column and weight."""
    n_known = len(vocabulary.terms)
    columns = np.tile(
        np.repeat(n_known + np.arange(SPARE_COLUMNS, dtype=np.int32), len(KINDS)),
        N_TERMS // len(KINDS) // SPARE_COLUMNS,
    )
    columns[vocabulary.terms] = np.arange(n_known)
    weights = np.full(N_TERMS, tuning.UNKNOWN_TERM_WEIGHT, np.float32)
    weights[vocabulary.terms] = vocabulary.weights
    return columns, weights


def salts_of(column_names: Sequence[str]) -> np.ndarray:
    return np.array([zlib.crc32(name.encode()) for name in column_names], np.uint64)
