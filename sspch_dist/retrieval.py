"""`search`: exact Hamming search over codes in memory or in a store."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from sspch_dist.cluster import tasks
from sspch_dist.cluster.runner import Runner
from sspch_dist.core.ranking import hamming
from sspch_dist.errors import SspchError
from sspch_dist.storage.code_store import Codes
from sspch_dist.storage.sources import Source, Span, as_source

BLOCK_CODES = 2**20
MIN_SPAN_CODES = 2**16
DEFAULT_K = 10


def search(queries: Any, codes: Any, k: int | None = None, *, radius: int | None = None) -> tuple[Any, Any]:
    """The codes nearest to each query code, as `(distances, ids)`, ordered by distance and then by row.

    `queries` is a uint8 array of packed codes. `codes` is another (NumPy, zarr or dask), whose ids are row
    numbers, or a store written by `encode_to` (a `Codes` or its location), which gives the user's ids.

    With `k` (10 by default) both results have shape (n_queries, min(k, n_codes)). With `radius` they are lists
    with an array per query, of every code at that distance or nearer; at most `k` of them if both are given.
    """
    queries, database = _opened(queries), _opened(codes)
    if isinstance(queries, Codes):
        if isinstance(database, Codes):
            check_model(database, queries.model_id)
        queries = queries.read()[0]
    if not isinstance(database, Codes):
        database = as_source(database, "codes", "fill")
        _check_packed(database.shape, database.dtype, "codes")
    queries = np.atleast_2d(np.asarray(queries))
    _check_packed(queries.shape, queries.dtype, "queries")
    n_codes, n_bytes = (len(database), database._codes.shape[1]) if isinstance(database, Codes) else database.shape
    if queries.shape[1] != n_bytes:
        raise SspchError(
            f"The queries have {queries.shape[1]} bytes and the codes {n_bytes}. Encode both with one model."
        )
    for name, value, least in (("k", k, 1), ("radius", radius, 0)):
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise SspchError(f"{name} is {value!r}; it must be a whole number from {least} up.")

    if radius is not None and k is None:
        hits = np.concatenate(
            [np.empty((0, 2), np.int64), *_bounded(_scan(database, partial(hamming.within, queries, radius=radius)))]
        )
        hits = hits[np.lexsort((hits[:, 1], hits[:, 0]))]
        query_of, keys = hits[:, 0], hits[:, 1]
    else:
        keys = _nearest(queries, database, min(k or DEFAULT_K, n_codes))
        if radius is None:
            return _resolved(keys, database)
        near = hamming.split_keys(keys)[0] <= radius
        query_of, keys = np.nonzero(near)[0], keys[near]
    starts = np.searchsorted(query_of, np.arange(len(queries)))
    distances, ids = (np.split(column, starts)[1:] for column in _resolved(keys, database))
    return distances, ids


def check_model(codes: Codes, model_id: str) -> None:
    if codes.model_id != model_id:
        raise SspchError(
            f"{codes.location} was encoded by another model ({codes.model_id}, not {model_id}), so its codes are "
            "stale for this one and the distances would mean nothing. Encode it again with this model."
        )


def _opened(codes: Any) -> Any:
    return Codes.open(codes) if isinstance(codes, str | os.PathLike) else codes


def _check_packed(shape: tuple[int, ...], dtype: np.dtype, name: str) -> None:
    if dtype != np.uint8 or len(shape) != 2 or not shape[1]:
        raise SspchError(
            f"{name} is {dtype} of shape {shape}; give packed codes, a 2-D uint8 array as `encode` returns."
        )


def _resolved(keys: np.ndarray, database: Codes | Source) -> tuple[np.ndarray, np.ndarray]:
    distances, rows = hamming.split_keys(keys)
    return distances, database._ids_of(rows) if isinstance(database, Codes) else rows


def _nearest(queries: np.ndarray, database: Codes | Source, k: int) -> np.ndarray:
    hamming.check_hit_count(len(queries) * k)
    keys = np.empty((len(queries), 0), np.int64)
    for heaps in _scan(database, partial(hamming.top_k, queries, k=k)) if k else ():
        keys = np.sort(np.hstack([keys, heaps]), axis=1)[:, :k]
    return keys


def _bounded(results: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    total = 0
    for hits in results:
        hamming.check_hit_count(total := total + len(hits))
        yield hits


def _scan(database: Codes | Source, kernel: Any) -> Iterator[np.ndarray]:
    """One long span per thread: the k-th best distance tightens as a span goes on, and little is then rescanned."""
    if isinstance(database, Codes):
        runner, n_rows, chunk = Runner([], [database.location]), database._codes.shape[0], database._codes.chunk_rows
    else:
        runner, n_rows, chunk = Runner([database]), database.shape[0], database.chunk_rows
    wanted = max(MIN_SPAN_CODES, -(-n_rows // runner.threads))
    spans = tasks.split(n_rows, -(-min(wanted, (4 if runner.from_graph else 64) * BLOCK_CODES) // chunk) * chunk)
    parts = [database] * len(spans) if isinstance(database, Codes) else database.parts(spans)
    return runner.map("search", _search_span, kernel, tasks.with_spans(parts, spans))


def _search_span(kernel: Any, piece: tuple[Codes | Source, Span]) -> np.ndarray:
    database, (start, stop) = piece
    if isinstance(database, Codes):
        return kernel(database._blocks(start, stop))
    step = max(1, BLOCK_CODES // database.chunk_rows) * database.chunk_rows
    return kernel((database.matrix(first, min(first + step, stop)), first) for first in range(start, stop, step))
