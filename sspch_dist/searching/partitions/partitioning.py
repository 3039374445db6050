"""`partition`: sample a store's codes, learn the centres, sort the codes, calibrate, and commit.

The header counts generations of partitions, and a folder's name says which one it is for. Once the header has reached
that generation without naming the folder, no later one can, and so it may be deleted.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from numbers import Integral

import numpy as np
from dask.system import CPU_COUNT

from sspch_dist.cluster.runners import runner_for
from sspch_dist.core import progress
from sspch_dist.errors import Interrupted, SspchError, StorageError, notice
from sspch_dist.searching import code_writer, retrieval
from sspch_dist.searching.code_store import Codes, Contents, contents_of
from sspch_dist.searching.hamming import CodeBlock
from sspch_dist.searching.partitions import writer
from sspch_dist.searching.partitions.centres import MOST_PARTITIONS, SAMPLE_PER_PARTITION, learn_centres, usual_count
from sspch_dist.searching.partitions.writer import OWN_QUERIES
from sspch_dist.storage.files import archive, disk, filesystem, headers, staging
from sspch_dist.storage.files.commits import State
from sspch_dist.typing import Array, JsonObject, Location

MOST_QUERIES = 2000
FOLD_SHARE = 100  # changes are folded in first if they name more than one item in so many
TRIES = 3

FEWEST_QUERIES = 100


def _generation(store: Contents) -> int:
    return int(store.header.get("partitions", {}).get("generation", 0))


def _is_as_before(now: Contents, before: Contents) -> bool:
    return now.base.snapshot == before.base.snapshot and _generation(now) == _generation(before)


def new_folder(store: Contents) -> str | None:
    """None if the store has been rewritten or partitioned since it was read."""

    def attempt(now: Contents) -> str:
        return writer.new_folder(now.base, _generation(now) + 1) if _is_as_before(now, store) else ""

    try:
        return code_writer.in_turn(store, attempt) or None
    except OSError as error:
        raise disk.write_failed(store.location, error) from None


def was_overtaken(store: Contents, folder: str) -> bool:
    """Whether another job has swept the folder, or will. That explains any failure to fill it."""
    try:
        return not _is_as_before(Contents(store.location, store), store) or writer.is_swept(folder)
    except SspchError:
        return False


def attach(store: Contents, folder: str, record: JsonObject) -> Contents | None:
    """The store with these partitions; or None, and their folder is deleted, if it was overtaken."""

    def attempt(now: Contents) -> tuple[Contents | None] | None:
        # The same arrays may have been written anew, which leaves no trace but the loss of the folder.
        if not _is_as_before(now, store) or not writer.is_whole(folder, now.base, record):
            return (None,)
        header = now.header | {
            "format_version": headers.FORMAT_VERSIONS["codes"],
            "changes": now.header.get("changes") or {"base": now.base.snapshot.digest, "files": []},
            "partitions": record | {"generation": _generation(now) + 1, "changed": 0},
        }
        state = State.of(now.location, now.metadata)
        committed = state.commit(header, state.claim)
        if committed is None:
            return None
        with suppress(StorageError):  # the next partitioning sweeps again
            _sweep(folder, _generation(now) + 1)
        return (Contents(now.location, now, metadata=committed.metadata),)

    (after,) = code_writer.in_turn(store, attempt)
    if after is None:
        with suppress(StorageError):
            filesystem.remove(folder)
    return after


def _sweep(folder: str, generation: int) -> None:
    parent, _, kept = folder.rpartition("/")
    for name in set(filesystem.children(parent)) - {kept}:
        made_for = name.rpartition("-for-")[2]
        if re.fullmatch(staging.MADE_FOR, name) and made_for.isdecimal() and int(made_for) <= generation:
            filesystem.remove(f"{parent}/{name}")


def _partition_store(store: Contents, given: dict[str, np.ndarray], count: int | None, seed: int) -> Contents:
    """The store afterwards. `given` are sample queries, by whether they are of its "own" view or the "other"."""
    for _ in range(TRIES):
        if store.n_changed * FOLD_SHARE > store.base.count:
            store = code_writer.fold(store)
        if not store.base.count:
            notice(f"{store.location} has no codes, so there is nothing to partition.")
            return store
        after = _attempt(store, given, count or usual_count(store.base.count), seed)
        if after is not None:
            return after
        store = code_writer.reopened(store)
    raise Interrupted(f"Other jobs keep rewriting {store.location}, so it was not partitioned. Try again.")


def _attempt(store: Contents, given: dict[str, np.ndarray], count: int, seed: int) -> Contents | None:
    """None if another job has rewritten or partitioned the store meanwhile. Adds and removals go on undisturbed."""
    folder = new_folder(store)
    if folder is None:
        return None
    try:
        record = _write(folder, store, given, count, seed)
    except BaseException as error:
        is_overtaken = isinstance(error, Exception) and was_overtaken(store, folder)
        with suppress(StorageError):
            filesystem.remove(folder)
        if is_overtaken:
            return None
        if isinstance(error, OSError):
            raise disk.write_failed(store.location, error) from None
        raise
    return attach(store, folder, record)


def _write(folder: str, store: Contents, given: dict[str, np.ndarray], count: int, seed: int) -> JsonObject:
    base, runner = store.base, runner_for([], [store.location])
    sample = writer.sample(base, runner, max(SAMPLE_PER_PARTITION * count, OWN_QUERIES), seed)
    with progress.stage("learn partitions"):
        centres = learn_centres(sample, count, seed, CPU_COUNT)
    queries = _sample_queries(store, given, sample, seed)
    record = writer.write(folder, base, centres, queries, runner)
    return record | {"learned_from": base.count}


def _sample_queries(
    store: Contents, given: dict[str, np.ndarray], sample: np.ndarray, seed: int
) -> dict[str, np.ndarray]:
    """The other view's are the user's; or else those that were given last time; or else those that `encode` kept."""
    rng = np.random.default_rng(seed)
    found = {"own": sample[rng.permutation(len(sample))[:OWN_QUERIES]]}
    other = given.get("other")
    if other is None and store.partitions is not None:
        with suppress(archive.Damaged):  # partitioning again is the remedy for that
            other = store.partitions.table.learned.queries
    other = store.sample_queries() if other is None else other
    return found | ({} if other is None else {"other": other}) | given


def sample_of(store: Contents, seed: int) -> np.ndarray:
    """About `MOST_QUERIES` of a store's codes, with its changes."""

    def blocks() -> Iterator[CodeBlock]:
        yield CodeBlock(np.empty((0, store.base.n_bytes), np.uint8), first := 0)
        for codes, _ in store.items():
            yield CodeBlock(codes, first)
            first += len(codes)

    return writer.drawn(blocks(), MOST_QUERIES / max(store.count, 1), seed)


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
    after = _partition_store(store, given, n_partitions and int(n_partitions), random_state)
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
            sample_of(asked, seed),
        )
    else:
        view, sample = "other", np.atleast_2d(np.asarray(queries))
        retrieval.check_queries(sample, store.base.n_bytes)
        sample = sample[np.random.default_rng(seed).permutation(len(sample))[:MOST_QUERIES]]
    if len(sample) < FEWEST_QUERIES:
        raise SspchError(
            f"Recall cannot be calibrated on {len(sample)} queries. Give {FEWEST_QUERIES} or more, or none."
        )
    return {view: sample}
