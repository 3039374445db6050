"""From query codes to hits, wherever the codes that are searched may be."""

from __future__ import annotations

from numbers import Integral
from typing import Protocol

import numpy as np

from sspch_dist.errors import SspchError
from sspch_dist.searching import hamming
from sspch_dist.searching.held import Held
from sspch_dist.typing import Hits

DEFAULT_K = 10


class Searchable(Protocol):
    most_hits: int

    def nearest(self, queries: np.ndarray, k: int) -> np.ndarray:
        """Each query's smallest keys, in order: k, or all that there are."""

    def within(self, queries: np.ndarray, radius: int) -> np.ndarray:
        """A (query, key) row for each hit."""

    def codes_at(self, positions: np.ndarray) -> np.ndarray: ...

    def ids_at(self, positions: np.ndarray) -> np.ndarray: ...

    def only(self, wanted: np.ndarray) -> Held: ...


def check_limits(k: int | None, radius: int | None) -> None:
    for name, value, least in (("k", k, 1), ("radius", radius, 0)):
        if value is not None and not (isinstance(value, int | Integral) and value >= least):
            raise SspchError(f"{name} is {value!r}; it must be a whole number from {least} up.")


def find(
    database: Searchable, queries: np.ndarray, k: int | None, radius: int | None, values: np.ndarray | None = None
) -> Hits:
    """With the queries' unquantised `values`, the hits are re-ranked."""
    check_limits(k, radius)
    if radius is not None and k is None:
        found = database.within(queries, radius)
        query_of, keys = found[np.lexsort((found[:, 1], found[:, 0]))].T
        if values is not None:
            from sspch_dist.searching import rerank

            scores = rerank.scores(values, query_of, database.codes_at(hamming.split_keys(keys)[1]))
            keys = keys[np.lexsort((-scores, query_of))]
        return _by_query(database, query_of, keys, len(queries))
    k = int(k or DEFAULT_K)
    keys = _nearest(database, queries, k) if values is None else _reranked(database, queries, k, radius, values)
    if radius is None:
        return _resolved(database, keys)
    near = hamming.split_keys(keys)[0] <= radius
    return _by_query(database, np.nonzero(near)[0], keys[near], len(queries))


def like(database: Searchable, ids: np.ndarray, k: int | None, radius: int | None, among: Searchable) -> Hits:
    """The hits of stored items, less the items themselves."""
    check_limits(k, radius)
    items = database.only(ids)
    positions = items.positions(ids)
    if (positions < 0).any():
        unknown = ids[positions < 0].tolist()
        raise SspchError(f"No item has the id {unknown[0]!r}. Ids are compared as text: check case and leading zeros.")
    k = DEFAULT_K if k is None and radius is None else k
    distances, found = find(among, items.codes_at(positions), k and k + 1, radius)
    others = [np.flatnonzero(row.astype(ids.dtype) != own)[:k] for row, own in zip(found, ids, strict=True)]
    if radius is not None:
        return list(map(np.take, distances, others)), list(map(np.take, found, others))
    width = min(map(len, others), default=0)
    kept = np.array([row[:width] for row in others], np.int64).reshape(len(others), width)
    return np.take_along_axis(distances, kept, 1), np.take_along_axis(found, kept, 1)


def _nearest(database: Searchable, queries: np.ndarray, k: int) -> np.ndarray:
    k = min(k, database.most_hits)
    hamming.check_hit_count(len(queries) * k)
    return database.nearest(queries, k) if k and len(queries) else np.empty((len(queries), k), np.int64)


def _reranked(database: Searchable, queries: np.ndarray, k: int, radius: int | None, values: np.ndarray) -> np.ndarray:
    from sspch_dist.searching import rerank

    keys = _nearest(database, queries, rerank.shortlist_size(k))
    distances, positions = hamming.split_keys(keys)
    scores = rerank.shortlist_scores(values, database.codes_at(positions))
    if radius is not None:
        scores[distances > radius] = -np.inf
    return np.take_along_axis(keys, np.argsort(-scores, axis=1, kind="stable")[:, :k], axis=1)


def _resolved(database: Searchable, keys: np.ndarray) -> Hits:
    distances, positions = hamming.split_keys(keys)
    return distances, database.ids_at(positions)


def _by_query(database: Searchable, query_of: np.ndarray, keys: np.ndarray, n_queries: int) -> Hits:
    starts = np.searchsorted(query_of, np.arange(n_queries))
    distances, ids = (np.split(column, starts)[1:] for column in _resolved(database, keys))
    return distances, ids
