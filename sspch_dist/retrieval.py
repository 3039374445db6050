"""`search`: exact Hamming search over codes in memory or in a store."""

from __future__ import annotations

import os
from typing import TypeGuard, cast

import numpy as np

from sspch_dist.core.ranking import hamming, hits
from sspch_dist.core.ranking.held import THREADS_PAY_FROM, Held
from sspch_dist.errors import SspchError
from sspch_dist.storage.rows.sources import as_source
from sspch_dist.storage.stores.code_store import Codes, Contents, contents_of
from sspch_dist.typing import Array, Hits, Location

SMALL_STORE = 2**16  # codes; such a store is read whole, once


def search(
    queries: Array | Codes | Location,
    codes: Array | Codes | Location,
    k: int | None = None,
    *,
    radius: int | None = None,
) -> Hits:
    """The codes nearest to each query code, as `(distances, ids)`, ordered by distance and then by row.

    `queries` is a uint8 array of packed codes. `codes` is another (NumPy, zarr or dask), whose ids are row
    numbers, or a store written by `encode_to` (a `Codes` or its location), which gives the user's ids.

    With `k` (10 by default) both results have shape (n_queries, min(k, n_codes)). With `radius` they are lists
    with an array per query, of every code at that distance or nearer; at most `k` of them if both are given.
    """
    if radius is None and type(queries) is np.ndarray and type(codes) is np.ndarray and _is_quick(queries, codes, k):
        keys = hamming.top_k(queries, [hamming.CodeBlock(codes, 0)], k or hits.DEFAULT_K)
        keys.sort()
        return hamming.split_keys(keys)
    stored = contents_of(codes) if is_store(codes) else None
    if is_store(queries):
        asked = queries if isinstance(queries, Codes) else Codes.open(queries)
        if stored is not None:
            stored.check_model(asked.model_id)
        queries = asked.read()[0]
    queries = np.atleast_2d(np.asarray(queries))
    if stored is not None:
        check_queries(queries, stored.base.n_bytes)
        return hits.find(searchable(stored), queries, k, radius)
    source = as_source(codes, "codes", "fill")
    _check_packed(source.shape, source.dtype, "codes")
    check_queries(queries, source.shape[1])
    if isinstance(codes, np.ndarray) and len(queries) * len(codes) < THREADS_PAY_FROM:
        return hits.find(Held.of(np.asarray(codes)), queries, k, radius)
    from sspch_dist.passes.searching import ArrayCodes

    database = cast(hits.Searchable, ArrayCodes(source))  # it is never filtered or re-ranked
    return hits.find(database, queries, k, radius)


def _is_quick(queries: np.ndarray, codes: np.ndarray, k: int | None) -> bool:
    """A small, sound search of plain arrays, which takes less time than the general way's bookkeeping."""
    are_packed = queries.ndim == codes.ndim == 2 and queries.dtype.char == codes.dtype.char == "B"
    if not are_packed or not queries.shape[1] == codes.shape[1] > 0:
        return False
    k = hits.DEFAULT_K if k is None else k
    return type(k) is int and 0 < k <= len(codes) and len(queries) * len(codes) < THREADS_PAY_FROM


def is_store(codes: object) -> TypeGuard[Codes | Location]:
    return isinstance(codes, Codes | str | os.PathLike)


def searchable(stored: Contents) -> hits.Searchable:
    if stored.base.n_rows <= SMALL_STORE:
        return stored.small_copy
    from sspch_dist.passes.searching import StoredCodes

    return StoredCodes(stored)


def check_queries(queries: np.ndarray, n_bytes: int) -> None:
    _check_packed(queries.shape, queries.dtype, "queries")
    if queries.shape[1] != n_bytes:
        raise SspchError(
            f"The queries have {queries.shape[1]} bytes and the codes {n_bytes}. Encode both with one model."
        )


def _check_packed(shape: tuple[int, ...], dtype: np.dtype, name: str) -> None:
    if dtype != np.uint8 or len(shape) != 2 or not shape[1]:
        raise SspchError(
            f"{name} is {dtype} of shape {shape}; give packed codes, a 2-D uint8 array as `encode` returns."
        )
