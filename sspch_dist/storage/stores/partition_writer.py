"""Sorting a store's codes by partition, out of core.

Each task of the first step sorts a span of rows into a working file. Each task of the second gathers one file of the
result from a stretch of each of those. Files are cut by place, so no task grows with the size of a partition.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sspch_dist import progress
from sspch_dist.core.ids import NO_ROWS
from sspch_dist.core.partitions.calibration import HITS_NEEDED, Calibration
from sspch_dist.core.partitions.centres import PARTITION, GroupedCentres, bounds_of
from sspch_dist.core.ranking import hamming
from sspch_dist.core.sample import priority
from sspch_dist.storage.files import disk, filesystem
from sspch_dist.storage.files.locations import is_remote
from sspch_dist.storage.files.requests import at_once
from sspch_dist.storage.rows.chunks import checksum
from sspch_dist.storage.rows.spans import Span, split
from sspch_dist.storage.stores import partition_pages as pages
from sspch_dist.storage.stores import partition_store
from sspch_dist.storage.stores.partition_pages import PAGE_ITEMS, Pages
from sspch_dist.storage.stores.partition_store import FOLDER, TABLE, Learned, Table
from sspch_dist.typing import JsonObject

if TYPE_CHECKING:
    import pyarrow as pa

    from sspch_dist.storage.stores.code_base import Base

TASK_BYTES = 2**25  # of items; sorting them takes about four times as much
WORKING = "sorting"
OWN_QUERIES = 1000

Map = Callable[[str, Callable[[Any, Any], Any], Any, Sequence[Any]], Iterable[Any]]  # as a runner's


def in_turn(_stage: str, task: Callable[[Any, Any], Any], shared: Any, work: Sequence[Any]) -> Iterable[Any]:
    return (task(shared, task_input) for task_input in work)


@dataclass(frozen=True)
class _Sorted:
    """A span's working file."""

    path: str
    schema: pa.Schema
    sizes: np.ndarray  # of each partition
    page_offsets: np.ndarray
    watched: np.ndarray  # the partitions of the rows that were asked for


@dataclass(frozen=True)
class Filled:
    sizes: np.ndarray
    checksums: np.ndarray
    page_bytes: np.ndarray
    file_items: int
    watched: np.ndarray


def new_folder(base: Base, generation: int) -> str:
    """Tasks make no folder, so that they fail once theirs has been swept."""
    folder = f"{base.snapshot.folder}/{FOLDER}/{uuid.uuid4().hex[:16]}-for-{generation}"
    filesystem.make_folder(f"{folder}/{WORKING}")
    return folder


def write(
    folder: str,
    base: Base,
    centres: GroupedCentres,
    queries: dict[str, np.ndarray],
    nearest: Callable[[Base, np.ndarray, int], np.ndarray],
    run: Map = in_turn,
) -> JsonObject:
    """Fill the partitions, and calibrate them on each view's sample queries. `nearest` is an exact search."""
    hits = {
        view: hamming.split_keys(nearest(base, codes, min(HITS_NEEDED, base.count))) for view, codes in queries.items()
    }
    watched = np.unique(np.concatenate([rows for _, rows in hits.values()]))
    filled, calibrations = fill(folder, base, centres, run, watched), {}
    for view, (distances, rows) in hits.items():
        gaps = centres.centres.gaps(queries[view], filled.watched[np.searchsorted(watched, rows)])
        calibrations[view] = Calibration.of(distances, gaps)
    return finish(folder, filled, Learned(centres, calibrations, queries.get("other")))


def refill(folder: str, base: Base, earlier: Table) -> JsonObject:
    """A margin is measured from a query's nearest centre, so centres that have lost most of their codes go."""
    centres, sizes, own = earlier.learned.centres, np.zeros_like(earlier.sizes), []
    for codes, rows, _ in base.numbered_items(0, base.n_rows):
        sizes += np.bincount(centres.assign(codes), minlength=len(sizes))
        own.append(codes[priority(rows, 0) < OWN_QUERIES / base.count])
    kept = np.flatnonzero(2 * sizes >= earlier.sizes * min(1, base.count / earlier.sizes.sum()))
    if len(kept) < len(sizes):
        centres = GroupedCentres.of(centres.centres.take(kept), centres.groups)
    other = {} if earlier.learned.queries is None else {"other": earlier.learned.queries}
    return write(folder, base, centres, {"own": np.concatenate(own)} | other, _nearest)


def _nearest(base: Base, queries: np.ndarray, k: int) -> np.ndarray:
    return np.sort(hamming.top_k(queries, (hamming.CodeBlock(*block) for block in base.blocks(0, base.n_rows)), k))


def fill(folder: str, base: Base, centres: GroupedCentres, run: Map = in_turn, watched: np.ndarray = NO_ROWS) -> Filled:
    """Write the codes and their items. `watched` are ascending rows whose partitions the caller wants to know."""
    file_items = max(PAGE_ITEMS, 1 << (TASK_BYTES // (base.item_bytes + 8)).bit_length() - 1)
    spans = split(base.n_rows, base.chunk_rows * max(1, file_items // base.chunk_rows))
    work = [(span, watched[slice(*np.searchsorted(watched, span))]) for span in spans]
    sorted_spans: list[_Sorted] = list(run("sort codes", _sort_span, (folder, base, centres), work))
    sizes = sum((span.sizes for span in sorted_spans), np.zeros(len(centres.centres), np.int64))
    shared = folder, sorted_spans[0].schema
    checksums, page_bytes = zip(
        *run("write partitions", _write_file, shared, _files(sorted_spans, bounds_of(sizes), file_items)), strict=True
    )
    filesystem.remove(f"{folder}/{WORKING}")
    watched = np.concatenate([span.watched for span in sorted_spans])
    return Filled(sizes, np.concatenate(checksums), np.concatenate(page_bytes), file_items, watched)


def finish(folder: str, filled: Filled, learned: Learned) -> JsonObject:
    """Write the table. Returns what the header says of the partitions' layout."""
    Table(learned, filled.sizes, filled.checksums, filled.page_bytes).save(f"{folder}/{TABLE}")
    if not is_remote(folder):
        disk.sync_tree(folder)
        disk.sync(folder.rsplit("/", 2)[0])
    sizes = filled.sizes[filled.sizes > 0]
    return {
        "name": folder.rpartition("/")[2],
        "file_items": filled.file_items,
        "count": len(sizes),
        "largest": int(sizes.max()),
        "imbalance": round(float(len(sizes) * np.square(sizes / sizes.sum()).sum()), 2),
        "calibrated_for": sorted(learned.calibrations),
    }


def is_swept(folder: str) -> bool:
    """Object storage has no empty folders, so it cannot tell."""
    return not is_remote(folder) and not filesystem.exists(folder)


def is_whole(folder: str, base: Base, record: JsonObject) -> bool:
    files = range(-(-base.count // record["file_items"]))
    expected = {TABLE, *(f"{file}.{ending}" for file in files for ending in ("codes", "items"))}
    return expected <= set(filesystem.children(folder))


def _sort_span(job: tuple[str, Base, GroupedCentres], task_input: tuple[Span, np.ndarray]) -> _Sorted:
    import pyarrow as pa

    (folder, base, centres), (span, watched) = job, task_input
    tables = []
    for codes, rows, ids in base.numbered_items(*span):
        progress.check_stop()
        columns = {
            "partition": centres.assign(codes),
            "code": codes,
            "row": rows.astype(partition_store.row_type(base)),
        }
        tables.append(pages.as_table(columns if base.has_row_numbers else columns | {"id": ids}))
    table, path = pa.concat_tables(tables), f"{folder}/{WORKING}/{span[0]}"
    partitions, rows = pages.as_numpy(table["partition"]), pages.as_numpy(table["row"])
    page_bytes = pages.write(path, table.take(np.argsort(partitions, kind="stable")))
    sizes = np.bincount(partitions, minlength=len(centres.centres)).astype(np.int32)
    return _Sorted(path, table.schema, sizes, bounds_of(page_bytes), partitions[np.searchsorted(rows, watched)])


Stretch = tuple[Pages, int, int]  # of a working file: its pages, the items to pass over, and the items to take


def _files(
    spans: Sequence[_Sorted], bounds: np.ndarray, file_items: int
) -> list[tuple[int, list[Stretch], np.ndarray]]:
    """For each file of the result: its number, its stretches, and the bounds of its segments."""
    edges = np.append(np.arange(0, bounds[-1], file_items), bounds[-1])
    cut = np.minimum(np.searchsorted(bounds, edges, "right"), len(bounds) - 1) - 1  # the partition at each edge
    left = edges - bounds[cut]  # how much of it comes before the edge, and is still to be found in later spans
    stretches: list[list[Stretch]] = [[] for _ in edges[1:]]
    for span in spans:
        taken = np.minimum(left, span.sizes[cut])
        left -= taken
        places = (bounds_of(span.sizes)[cut] + taken).tolist()
        for of_file, start, stop in zip(stretches, places, places[1:], strict=False):
            if stop > start:
                offsets = span.page_offsets[start // PAGE_ITEMS : -(-stop // PAGE_ITEMS) + 1]
                of_file.append((Pages(span.path, offsets), start % PAGE_ITEMS, stop - start))
    segments = partition_store.segment_bounds(bounds, file_items)
    firsts = np.searchsorted(segments, edges)
    return [
        (file, of_file, segments[firsts[file] : firsts[file + 1] + 1] - edges[file])
        for file, of_file in enumerate(stretches)
    ]


def _write_file(
    job: tuple[str, pa.Schema], task_input: tuple[int, list[Stretch], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    import pyarrow as pa

    (folder, schema), (file, stretches, segments) = job, task_input

    def read(stretch: Stretch) -> pa.Table:
        return pa.Table.from_batches(stretch[0].read(schema)).slice(*stretch[1:])

    table = pa.concat_tables(at_once(read, stretches))
    table = table.take(np.argsort(pages.as_numpy(table["partition"]).astype(PARTITION), kind="stable"))
    codes = pages.as_numpy(table["code"])
    filesystem.put(f"{folder}/{file}.codes", [codes.reshape(-1).data])
    page_bytes = pages.write(f"{folder}/{file}.items", table.drop_columns(["partition", "code"]))
    return np.array([checksum(part) for part in np.split(codes, segments[1:-1])], np.uint32), page_bytes
