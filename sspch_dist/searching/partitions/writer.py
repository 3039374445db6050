"""Sorting a store's codes by partition, out of core.

The first step finds each code's partition, which fixes its place. The second sorts each span by place, and the third
gathers the files of the result. Those are cut by place, so no task grows with the size of a partition.
"""

from __future__ import annotations

import uuid
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, starmap
from typing import TYPE_CHECKING

import numpy as np

from sspch_dist.core import progress
from sspch_dist.core.sample import priority
from sspch_dist.readers.options import InThisThread, TaskRunner
from sspch_dist.searching import hamming
from sspch_dist.searching.by_blocks import nearest_keys
from sspch_dist.searching.partitions import reader
from sspch_dist.searching.partitions.calibration import HITS_NEEDED, Calibration
from sspch_dist.searching.partitions.centres import PARTITION, GroupedCentres, bounds_of
from sspch_dist.searching.partitions.reader import FOLDER, PAGE_ITEMS, TABLE, Learned, Table
from sspch_dist.storage.files import disk, filesystem
from sspch_dist.storage.files.locations import is_remote
from sspch_dist.storage.files.sorted_runs import Sort, Sorted
from sspch_dist.storage.rows.chunks import checksum
from sspch_dist.storage.rows.spans import Span, split
from sspch_dist.typing import JsonObject

if TYPE_CHECKING:
    from sspch_dist.searching.code_base import Base

FILE_BYTES = 2**25  # of items; sorting them takes about four times as much
WORKING = "sorting"
OWN_QUERIES = 1000
SAMPLE_SPAN_ROWS = 2**22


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


def sample(base: Base, runner: TaskRunner, size: int, seed: int) -> np.ndarray:
    """About `size` codes, whatever the chunks."""
    spans = list(base.spans(0, base.n_rows, SAMPLE_SPAN_ROWS))
    return np.concatenate(list(runner.map("sample codes", _sample_span, (base, size / base.count, seed), spans)))


def _sample_span(job: tuple[Base, float, int], span: Span) -> np.ndarray:
    base, share, seed = job
    return drawn(starmap(hamming.CodeBlock, base.blocks(*span)), share, seed)


def drawn(blocks: hamming.CodeBlocks, share: float, seed: int) -> np.ndarray:
    return np.concatenate([block.codes[priority(block.numbers, seed) < share] for block in blocks])


def write(
    folder: str,
    base: Base,
    centres: GroupedCentres,
    queries: dict[str, np.ndarray],
    runner: TaskRunner,
) -> JsonObject:
    """Fill the partitions, and calibrate them on each view's sample queries."""
    hits = {
        view: hamming.split_keys(nearest_keys(base, codes, min(HITS_NEEDED, base.count), runner))
        for view, codes in queries.items()
    }
    watched = np.unique(np.concatenate([rows for _, rows in hits.values()]))
    filled, calibrations = fill(folder, base, centres, runner, watched), {}
    for view, (distances, rows) in hits.items():
        gaps = centres.centres.gaps(queries[view], filled.watched[np.searchsorted(watched, rows)])
        calibrations[view] = Calibration.of(distances, gaps)
    return finish(folder, filled, Learned(centres, calibrations, queries.get("other")))


def refill(folder: str, base: Base, earlier: Table) -> JsonObject:
    """A margin is measured from a query's nearest centre, so centres that have lost most of their codes go."""
    centres, sizes, runner = earlier.learned.centres, np.zeros_like(earlier.sizes), InThisThread()
    for codes, _ in base.blocks(0, base.n_rows):
        sizes += np.bincount(centres.assign(codes), minlength=len(sizes))
    kept = np.flatnonzero(2 * sizes >= earlier.sizes * min(1, base.count / earlier.sizes.sum()))
    if len(kept) < len(sizes):
        centres = GroupedCentres.of(centres.centres.take(kept), centres.groups)
    other = {} if earlier.learned.queries is None else {"other": earlier.learned.queries}
    return write(folder, base, centres, {"own": sample(base, runner, OWN_QUERIES, 0)} | other, runner)


def fill(folder: str, base: Base, centres: GroupedCentres, runner: TaskRunner, watched: np.ndarray) -> Filled:
    """Write the codes and their items. `watched` are ascending rows whose partitions the caller wants to know."""
    file_items = max(PAGE_ITEMS, 1 << (FILE_BYTES // (base.item_bytes + 8)).bit_length() - 1)
    spans = split(base.n_rows, base.chunk_rows * max(1, file_items // base.chunk_rows))
    sort, run = Sort(f"{folder}/{WORKING}", file_items), partial(runner.map, writes=True)
    work = [(span, watched[slice(*np.searchsorted(watched, span))]) for span in spans]
    counts, partitions = zip(*run("assign codes", _assign_span, (sort, base, centres), work), strict=True)
    sizes = sum(counts, np.zeros(len(centres.centres), np.int64))
    firsts = accumulate(counts[:-1], initial=bounds_of(sizes)[:-1])
    runs = run("sort codes", _sort_span, (sort, base), list(zip(spans, firsts, strict=True)))
    by_place = sort.finished(runs, partial(run, "sort codes"))

    segments = reader.segment_bounds(bounds_of(sizes), file_items)
    files = [segments[first : last + 1] for first, last in np.searchsorted(segments, split(base.count, file_items))]
    of_files = [(bounds, by_place.reaching(bounds[0], bounds[-1])) for bounds in files]
    checksums, page_bytes = zip(*run("write partitions", _write_file, folder, of_files), strict=True)
    filesystem.remove(sort.folder)
    return Filled(sizes, np.concatenate(checksums), np.concatenate(page_bytes), file_items, np.concatenate(partitions))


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


def _assign_span(job: tuple[Sort, Base, GroupedCentres], task_input: tuple[Span, np.ndarray]) -> tuple[np.ndarray, ...]:
    """The span's count of each partition, and the partitions of its watched rows. All of them go to a working file."""
    (sort, base, centres), (span, watched) = job, task_input
    found = []
    for codes, rows in base.blocks(*span):
        progress.check_stop()
        found.append((centres.assign(codes).astype(PARTITION), hamming.CodeBlock(codes, rows).numbers))
    partitions, rows = map(np.concatenate, zip(*found, strict=True))
    filesystem.put(f"{sort.folder}/{span[0]}.partitions", [partitions.tobytes()])
    sizes = np.bincount(partitions, minlength=len(centres.centres)).astype(np.int32)
    return sizes, partitions[np.searchsorted(rows, watched)]


def _sort_span(job: tuple[Sort, Base], task_input: tuple[Span, np.ndarray]) -> np.ndarray:
    """The input has the first place that this span takes in each partition."""
    (sort, base), (span, firsts) = job, task_input
    partitions = np.frombuffer(filesystem.read(f"{sort.folder}/{span[0]}.partitions"), PARTITION)
    sizes, places = np.bincount(partitions, minlength=len(firsts)), np.empty(len(partitions), np.int64)
    places[np.argsort(partitions, kind="stable")] = np.repeat(firsts - bounds_of(sizes)[:-1], sizes) + np.arange(
        len(places)
    )
    codes, rows, ids = map(np.concatenate, zip(*base.numbered_items(*span), strict=True))
    columns = [codes, rows.astype(reader.row_type(base))]
    return sort.write(span[0], places, columns if base.has_row_numbers else [*columns, ids])


def _write_file(folder: str, task_input: tuple[np.ndarray, Sorted]) -> tuple[np.ndarray, np.ndarray]:
    """The input begins with the places at which the file's segments begin, and that at which it ends."""
    segments, pieces = task_input
    places, *columns = pieces.read()
    order, file = np.argsort(places, kind="stable"), segments[0] // pieces.sort.bucket_rows
    codes, *items = (column[order] for column in columns)
    filesystem.put(f"{folder}/{file}.codes", [codes.reshape(-1).data])
    table = reader.as_table(dict(zip(("row", "id"), items, strict=False)))
    page_bytes = reader.write_pages(f"{folder}/{file}.items", table)
    return np.array([checksum(part) for part in np.split(codes, segments[1:-1] - segments[0])], np.uint32), page_bytes
