"""Partitioning a codes store: sample, learn the centres, sort the codes, calibrate, commit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from dask.system import CPU_COUNT

from sspch_dist import progress
from sspch_dist.cluster.runners import runner_for
from sspch_dist.core.partitions import kmeans
from sspch_dist.core.ranking.hamming import CodeBlock
from sspch_dist.errors import Interrupted, StorageError, notice
from sspch_dist.storage.files import archive, disk, filesystem
from sspch_dist.storage.stores import code_writer, partition_commits, partition_writer
from sspch_dist.storage.stores.code_store import Contents
from sspch_dist.storage.stores.partition_writer import OWN_QUERIES
from sspch_dist.typing import JsonObject

MOST_QUERIES = 2000
FOLD_SHARE = 100  # changes are folded in first if they name more than one item in so many
TRIES = 3


def partition(store: Contents, given: dict[str, np.ndarray], count: int | None, seed: int) -> Contents:
    """The store afterwards. `given` are sample queries, by whether they are of its "own" view or the "other"."""
    for _ in range(TRIES):
        if store.n_changed * FOLD_SHARE > store.base.count:
            store = code_writer.fold(store)
        if not store.base.count:
            notice(f"{store.location} has no codes, so there is nothing to partition.")
            return store
        after = _attempt(store, given, count or kmeans.usual_count(store.base.count), seed)
        if after is not None:
            return after
        store = code_writer.reopened(store)
    raise Interrupted(f"Other jobs keep rewriting {store.location}, so it was not partitioned. Try again.")


def _attempt(store: Contents, given: dict[str, np.ndarray], count: int, seed: int) -> Contents | None:
    """None if another job has rewritten or partitioned the store meanwhile. Adds and removals go on undisturbed."""
    folder = partition_commits.new_folder(store)
    if folder is None:
        return None
    try:
        record = _write(folder, store, given, count, seed)
    except BaseException as error:
        is_overtaken = isinstance(error, Exception) and partition_commits.is_overtaken(store, folder)
        with suppress(StorageError):
            filesystem.remove(folder)
        if is_overtaken:
            return None
        if isinstance(error, OSError):
            raise disk.write_failed(store.location, error) from None
        raise
    return partition_commits.attach(store, folder, record)


def _write(folder: str, store: Contents, given: dict[str, np.ndarray], count: int, seed: int) -> JsonObject:
    base, runner = store.base, runner_for([], [store.location])
    sample = partition_writer.sample(base, runner, max(kmeans.SAMPLE_PER_PARTITION * count, OWN_QUERIES), seed)
    with progress.stage("learn partitions"):
        centres = kmeans.learn(sample, count, seed, CPU_COUNT)
    queries = _sample_queries(store, given, sample, seed)
    record = partition_writer.write(folder, base, centres, queries, runner)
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

    return partition_writer.drawn(blocks(), MOST_QUERIES / max(store.count, 1), seed)
