"""`search`: Hamming search over codes in memory or in a store."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, TypeGuard, TypeVar, cast

import numpy as np

from sspch_dist.errors import SspchError, notice
from sspch_dist.searching import code_store, code_writer, hits
from sspch_dist.searching.code_store import Codes, Contents, contents_of
from sspch_dist.searching.held import Held
from sspch_dist.storage.files.headers import Replaced
from sspch_dist.storage.rows.sources import as_source
from sspch_dist.typing import Array, Hits, Location

if TYPE_CHECKING:
    from sspch_dist.searching.partitions.in_memory import MarginFor

Answer = TypeVar("Answer")
REOPENINGS = 20
SMALL_STORE = 2**16  # codes; such a store is read whole, once
NOT_CALIBRATED = (
    "Recall in {} is calibrated on its own codes alone, so queries of the other view get an exact search. "
    "Encode some of those, and give them to `sspch partition` as --queries (queries=)."
)


def search(
    queries: Array | Codes | Location,
    codes: Array | Codes | Location,
    k: int | None = None,
    *,
    radius: int | None = None,
    recall: float | None = None,
) -> Hits:
    """Find the codes that are nearest to each query code, by Hamming distance.

    Parameters
    ----------
    queries : array, Codes, str or path
        Packed codes, as `SemiPairedHasher.encode` gives them, or a store of them.
    codes : array, Codes, str or path
        The codes to search. The ids of a NumPy, zarr or dask array are its row numbers; a store has its own.
        Only a store says which model made it, so only stores are checked against each other.
    k : int, optional
        The number of hits for each query: 10 by default, or no limit if there is a `radius`.
    radius : int, optional
        Give the items at this Hamming distance or nearer.
    recall : float, optional
        Scan a partitioned store only in part, to find about this share of the exact hits.
        By default the search is exact.

    Returns
    -------
    distances, ids : ndarray of shape (n_queries, k)
        Nearest first, and in stored order among equals. There are fewer columns if there are fewer items. With a
        `radius`, each is a list with an array for each query.

    Notes
    -----
    A search gives at most 50 million hits in all. `sspch search -o` writes any number.

    Examples
    --------
    >>> import numpy as np
    >>> from sspch_dist import search
    >>> codes = np.array([[0b1111], [0b0001], [0b0011]], dtype=np.uint8)
    >>> distances, rows = search(codes[1:2], codes, k=2)
    >>> distances.tolist(), rows.tolist()
    ([[0, 1]], [[1, 2]])
    """
    return search_as(None, queries, codes, k, radius, recall)


def search_as(
    view: str | None,
    queries: Array | Codes | Location,
    codes: Array | Codes | Location,
    k: int | None,
    radius: int | None,
    recall: float | None,
) -> Hits:
    """`search`, where the name of the queries' view may be known."""
    check_recall(recall)
    if recall is not None and not is_store(codes):
        notice("An array of codes has no partitions, so the search is exact. `partition` prepares a store for recall.")
    model_id = None
    if is_store(queries):
        asked = queries if isinstance(queries, Codes) else Codes.open(queries)
        queries, view, model_id = asked.read()[0], asked.view, asked.model_id
    packed = queries = np.atleast_2d(np.asarray(queries))

    def in_store(stored: Contents) -> Hits:
        stored.check_model(model_id or stored.header["model_id"])
        check_queries(packed, stored.base.n_bytes)
        return hits.find(searchable(stored, recall, view), packed, k, radius)

    if is_store(codes):
        return in_store(contents_of(codes)) if isinstance(codes, Codes) else on_latest(contents_of(codes), in_store)
    source = np.asarray(codes) if type(codes) in (np.ndarray, np.memmap) else as_source(codes, "codes", "fill")
    _check_packed(source.shape, source.dtype, "codes")
    check_queries(queries, source.shape[1])
    if isinstance(source, np.ndarray):
        from dask.system import CPU_COUNT

        return hits.find(Held.of(source, threads=CPU_COUNT), queries, k, radius)
    from sspch_dist.searching.by_blocks import ArrayCodes

    database = cast(hits.Searchable, ArrayCodes(source))  # it is never filtered or re-ranked
    return hits.find(database, queries, k, radius)


def on_latest(stored: Contents, question: Callable[[Contents], Answer]) -> Answer:
    """Asked again, if a writer folds the store's changes into new arrays meanwhile."""
    for _ in range(REOPENINGS):
        with suppress(Replaced):
            return question(stored)
        stored = code_writer.reopened(stored)
    return question(stored)


def is_store(codes: object) -> TypeGuard[Codes | Location]:
    return isinstance(codes, Codes | str | os.PathLike)


def searchable(stored: Contents, recall: float | None = None, view: str | None = None) -> hits.Searchable:
    """`view` is the name of the queries' view; by default they are of the other one."""
    margin_for = margins(stored, recall, view)
    if stored.base.n_rows <= SMALL_STORE:
        return stored.small_copy
    if margin_for is not None and stored.partitions is not None:
        from sspch_dist.searching.partitions.by_reads import ProbedStore

        return ProbedStore(stored, stored.partitions, margin_for)
    from sspch_dist.searching.by_blocks import StoredCodes

    return StoredCodes(stored)


def check_recall(recall: object) -> None:
    if recall is not None and (isinstance(recall, bool) or not isinstance(recall, Real) or not 0 < float(recall) <= 1):
        raise SspchError(f"recall is {recall!r}; give a share above 0 and up to 1, such as 0.95.")


def margins(stored: Contents, recall: float | None, view: str | None) -> MarginFor | None:
    """How wide to search for a number of hits. None if the search is to be exact."""
    if recall is None or recall == 1:
        return None
    if "partitions" not in stored.header:
        notice(f"{stored.location} has no partitions, so the search is exact. `sspch partition` makes them.")
        return None
    kind = "own" if view == stored.header["view"] else "other"
    if kind not in stored.header["partitions"]["calibrated_for"]:
        notice(NOT_CALIBRATED.format(stored.location))
        return None
    if not code_store.is_calibrated(stored):
        notice(f"{stored.location} has changed since it was calibrated, so the search is exact. Run `sspch partition`.")
        return None
    return partial(_margin, stored, kind, recall)


def _margin(stored: Contents, kind: str, recall: float, k: int | None) -> int | None:
    assert stored.partitions is not None
    margin = None if k is None else stored.partitions.table.learned.calibrations[kind].margin(k, recall)
    if margin is None:
        asked = "a radius without k" if k is None else f"{k:,} hits at a recall of {recall:g}"
        notice(f"The partitions are not calibrated for {asked}, so the search is exact.")
    return margin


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
