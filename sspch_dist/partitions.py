"""`partition`: preparing a codes store for searches that read only part of it."""

from __future__ import annotations

from numbers import Integral

import numpy as np

from sspch_dist import retrieval
from sspch_dist.core.partitions.centres import MOST_PARTITIONS
from sspch_dist.errors import SspchError, notice
from sspch_dist.passes import partitioning
from sspch_dist.storage.stores.code_store import Codes, Contents, contents_of
from sspch_dist.typing import Array, Location

FEWEST_QUERIES = 100


def partition(
    codes: Codes | Location,
    queries: Array | Codes | Location | None = None,
    *,
    n_partitions: int | None = None,
    random_state: int = 0,
) -> Codes:
    """Group a store's codes into partitions, so that a search with `recall=` scans only those near its query.

    The work is done by the current `distributed.Client`, or by local threads. The store can be searched and changed
    meanwhile. Its items, their ids and the hits of an exact search stay as they are.

    Parameters
    ----------
    codes : path, URL or Codes
        A store from `encode_to` or `sspch encode`.
    queries : array, path, URL or Codes, optional
        The codes of queries like the real ones, on which recall is calibrated: an array from `encode`, taken to be of
        the other view, or a store. About 2,000 at most are used. By default, codes of the model's training rows, which
        `encode_to` keeps in the store.
    n_partitions : int, optional
        By default, twice the square root of the number of codes. Equal codes stay together, so there may be fewer.
    random_state : int
        The seed of the samples.

    Returns
    -------
    Codes
        The store as it is now. An open `Index` takes the partitions in with `refresh`.

    Examples
    --------
    >>> from sspch_dist import Index, SemiPairedHasher, digits, partition
    >>> (left, right), y = digits.load_halves()
    >>> hasher = SemiPairedHasher(n_bits=32, features="linear", refine=False, random_state=0).fit([left, right], y)
    >>> codes = partition(hasher.encode_to(right, "right.zarr", view=1))
    >>> distances, ids = Index(hasher, codes).search(left[:3], view=0, k=5, recall=0.9)
    >>> ids.shape
    (3, 5)
    """
    if not retrieval.is_store(codes):
        raise SspchError("Only a store can be partitioned. Give the location that `encode_to` wrote.")
    if n_partitions is not None and not (isinstance(n_partitions, Integral) and 1 <= n_partitions <= MOST_PARTITIONS):
        raise SspchError(f"n_partitions is {n_partitions!r}; give a whole number from 1 to {MOST_PARTITIONS:,}.")
    if not (isinstance(random_state, Integral) and random_state >= 0):
        raise SspchError(f"random_state is {random_state!r}; give a whole number from 0 up.")
    store = contents_of(codes.location if isinstance(codes, Codes) else codes)
    given = {} if queries is None else _sampled(queries, store, random_state)
    after = partitioning.partition(store, given, n_partitions and int(n_partitions), random_state)
    if "partitions" in after.header and "other" not in after.header["partitions"]["calibrated_for"]:
        notice(retrieval.NOT_CALIBRATED.format(after.location))
    return Codes.open(after.location)


def _sampled(queries: Array | Codes | Location, store: Contents, seed: int) -> dict[str, np.ndarray]:
    """By whether they are of the store's own view."""
    if retrieval.is_store(queries):
        asked = contents_of(queries)
        asked.check_model(store.header["model_id"])
        view, sample = (
            "own" if asked.header["view"] == store.header["view"] else "other",
            partitioning.sample_of(asked, seed),
        )
    else:
        view, sample = "other", np.atleast_2d(np.asarray(queries))
        retrieval.check_queries(sample, store.base.n_bytes)
        sample = sample[np.random.default_rng(seed).permutation(len(sample))[: partitioning.MOST_QUERIES]]
    if len(sample) < FEWEST_QUERIES:
        raise SspchError(
            f"Recall cannot be calibrated on {len(sample)} queries. Give {FEWEST_QUERIES} or more, or none."
        )
    return {view: sample}
