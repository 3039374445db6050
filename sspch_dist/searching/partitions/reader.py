"""Reading a codes store's partitions: a second copy of its codes, ordered by partition. docs/formats.md has the layout.

A code's place is its number in that order. A segment is the part of a partition that lies in one file.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from sspch_dist.core.ids import TEXT
from sspch_dist.errors import SspchError
from sspch_dist.searching.code_base import Base
from sspch_dist.searching.partitions.calibration import Calibration
from sspch_dist.searching.partitions.centres import Centres, GroupedCentres, bounds_of
from sspch_dist.searching.partitions.in_memory import Partitioned
from sspch_dist.storage.files import archive, filesystem, headers
from sspch_dist.storage.files.archive import Damaged
from sspch_dist.storage.files.locations import is_remote
from sspch_dist.storage.files.requests import at_once
from sspch_dist.storage.rows.chunks import CHECKSUM_BYTES, checksum
from sspch_dist.typing import JsonObject

if TYPE_CHECKING:
    import pyarrow as pa

PAGE_ITEMS = 1024

Item = TypeVar("Item")
Result = TypeVar("Result")
FOLDER, TABLE = "partitions", "table"
PAGES_AT_ONCE = 64


def damaged(path: str, reason: str) -> Damaged:
    return Damaged(f"{path} is damaged ({reason}). Run `sspch partition` again, or search without --recall.")


def as_table(columns: Mapping[str, np.ndarray]) -> pa.Table:
    import pyarrow as pa

    def column(values: np.ndarray) -> pa.Array:
        return pa.array(values.tolist(), pa.large_string()) if values.dtype == TEXT else pa.array(values)

    return pa.table({name: column(values) for name, values in columns.items()})


def as_numpy(column: pa.Array) -> np.ndarray:
    import pyarrow as pa

    return np.array(column.to_pylist(), TEXT) if pa.types.is_large_string(column.type) else column.to_numpy()


def write_pages(path: str, table: pa.Table) -> np.ndarray:
    """Returns the bytes of each page."""
    pages = [batch.serialize() for batch in table.combine_chunks().to_batches(PAGE_ITEMS)]
    filesystem.put(path, [part for page in pages for part in (memoryview(page), _checksum(page))])
    return np.array([len(page) + CHECKSUM_BYTES for page in pages], np.int64)


def _checksum(page: pa.Buffer | np.ndarray) -> bytes:
    return checksum(np.frombuffer(page, np.uint8)).to_bytes(CHECKSUM_BYTES, "little")


@dataclass(frozen=True)
class Pages:
    """Consecutive pages of a file."""

    path: str
    offsets: np.ndarray  # where each begins, and where the last ends

    def read(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        import pyarrow as pa

        contents = np.empty(self.offsets[-1] - self.offsets[0], np.uint8)
        if not filesystem.read_into(self.path, int(self.offsets[0]), contents.data):
            raise damaged(self.path, "it is missing or cut short")
        for page in np.split(contents, self.offsets[1:-1] - self.offsets[0]):
            body = page[:-CHECKSUM_BYTES].copy()  # Arrow needs it aligned
            if _checksum(body) != page[-CHECKSUM_BYTES:].tobytes():
                raise damaged(self.path, "a checksum does not match")
            yield pa.ipc.read_record_batch(pa.py_buffer(body), schema)


@dataclass(frozen=True)
class Learned:
    """What is kept when the same partitions are filled again."""

    centres: GroupedCentres
    calibrations: dict[str, Calibration]  # for queries of the store's "own" view and, if it had any, of the "other"
    queries: np.ndarray | None  # those of the other view


@dataclass(frozen=True)
class Table:
    learned: Learned
    sizes: np.ndarray  # of each partition
    checksums: np.ndarray  # of each segment's codes
    page_bytes: np.ndarray

    def save(self, path: str) -> None:
        grouped = self.learned.centres
        arrays = {
            "sizes": self.sizes,
            "checksums": self.checksums,
            "page_bytes": self.page_bytes.astype(np.uint32),
            "group_bounds": grouped.bounds,
            "queries": self.learned.queries,
        }
        recalls = {view: calibration.recalls for view, calibration in self.learned.calibrations.items()}
        with archive.writing(path, "partitions") as (file, header):
            header["arrays"], header["recalls"] = file.put_all("arrays", arrays), file.put_all("recalls", recalls)
            for name, centres in (("centres", grouped.centres), ("groups", grouped.groups)):
                header[name] = file.put_all(name, {"planes": centres.planes, "offsets": centres.offsets})

    @classmethod
    def load(cls, path: str) -> Table:
        if not filesystem.exists(path):
            raise damaged(path, "it is missing")
        with archive.reading(path, "partitions", "Run `sspch partition` again.") as (file, header):
            arrays = file.get_all(header["arrays"])
            centres, groups = (Centres(**file.get_all(header[name])) for name in ("centres", "groups"))
            calibrations = {view: Calibration(recalls) for view, recalls in file.get_all(header["recalls"]).items()}
        grouped = GroupedCentres(centres, groups, arrays.pop("group_bounds"))
        return cls(Learned(grouped, calibrations, arrays.pop("queries")), **arrays)


def segment_bounds(bounds: np.ndarray, file_items: int) -> np.ndarray:
    return np.union1d(bounds, np.arange(0, bounds[-1], file_items))


def row_type(base: Base) -> type[np.integer]:
    return np.uint32 if base.n_rows <= 2**32 else np.int64


def item_schema(base: Base) -> pa.Schema:
    import pyarrow as pa

    ids = [] if base.has_row_numbers else [("id", pa.int64() if base.numbered else pa.large_string())]
    return pa.schema([("row", pa.from_numpy_dtype(row_type(base))), *ids])


@dataclass(frozen=True)
class Segments:
    """Some segments, ascending. They are small enough to travel in a task."""

    folder: str
    file_items: int
    n_bytes: int
    starts: np.ndarray  # places
    stops: np.ndarray
    checksums: np.ndarray

    def take(self, chosen: slice | np.ndarray) -> Segments:
        arrays = (array[chosen] for array in (self.starts, self.stops, self.checksums))
        return Segments(self.folder, self.file_items, self.n_bytes, *arrays)

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """Their codes end to end, and where each begins there. Neighbours come in one request."""
        bounds = bounds_of(self.stops - self.starts)
        codes = np.empty((bounds[-1], self.n_bytes), np.uint8)
        follows_on = (self.starts[1:] == self.stops[:-1]) & (self.starts[1:] % self.file_items > 0)
        firsts, edges, expected = [0, *(np.flatnonzero(~follows_on) + 1).tolist()], bounds.tolist(), self.checksums

        def fill(run: tuple[int, int]) -> None:
            file, place = divmod(int(self.starts[run[0]]), self.file_items)
            path, target = f"{self.folder}/{file}.codes", codes[edges[run[0]] : edges[run[1]]]
            if not filesystem.read_into(path, place * self.n_bytes, target.reshape(-1).data):
                raise damaged(path, "it is missing or cut short")
            if any(checksum(codes[edges[s] : edges[s + 1]]) != expected[s] for s in range(*run)):
                raise damaged(path, "a checksum does not match")

        list(_each(self.folder, fill, zip(firsts, [*firsts[1:], len(self.starts)], strict=True)))
        return codes, bounds


def _each(folder: str, read: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """From a disk, a thread would cost more than the read."""
    return at_once(read, items) if is_remote(folder) else map(read, items)


class Partitions:
    """Those that the header's `record` names. Nothing is read until it is needed."""

    def __init__(self, base: Base, record: JsonObject) -> None:
        self.base, self.record = base, record
        self.folder, self._file_items = f"{base.snapshot.folder}/{FOLDER}/{record['name']}", record["file_items"]

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Around reads. No name is used twice, so only a failure can mean that the partitions are others, or moved."""
        location, folder = self.base.snapshot.location, self.base.snapshot.folder
        try:
            yield
        except SspchError:
            header = headers.read_header(location) or {"folder": ""}
            is_there = f"{location}/{header['folder']}".rstrip("/") == folder
            if not is_there or header.get("partitions", {}).get("name") != self.record["name"]:
                raise headers.Replaced(
                    f"{location} was partitioned or written anew after it was opened. Open it again, or run the "
                    "command again."
                ) from None
            raise

    @cached_property
    def table(self) -> Table:
        with self.unchanged():
            return Table.load(f"{self.folder}/{TABLE}")

    @cached_property
    def bounds(self) -> np.ndarray:
        return bounds_of(self.table.sizes)

    @cached_property
    def segments(self) -> Segments:
        edges = segment_bounds(self.bounds, self._file_items)
        return Segments(self.folder, self._file_items, self.base.n_bytes, edges[:-1], edges[1:], self.table.checksums)

    @cached_property
    def first_segments(self) -> np.ndarray:
        """Of each partition, and then the number of segments."""
        return np.searchsorted(self.segments.starts, self.bounds)

    @cached_property
    def _page_offsets(self) -> np.ndarray:
        return bounds_of(self.table.page_bytes)

    def _batches(self, numbers: np.ndarray) -> Iterator[pa.RecordBatch]:
        """The pages of these ascending numbers."""
        per_file, schema = self._file_items // PAGE_ITEMS, item_schema(self.base)
        begins_run = (np.diff(numbers) > 1) | (numbers[1:] % min(per_file, PAGES_AT_ONCE) == 0)

        def read(run: np.ndarray) -> list[pa.RecordBatch]:
            file = run[0] // per_file
            offsets = self._page_offsets[run[0] : run[-1] + 2] - self._page_offsets[file * per_file]
            return list(Pages(f"{self.folder}/{file}.items", offsets).read(schema))

        with self.unchanged():
            for batches in _each(self.folder, read, np.split(numbers, np.flatnonzero(begins_run) + 1)):
                yield from batches

    def items_at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the ids of the codes at some ascending places."""
        numbers, firsts = np.unique(places // PAGE_ITEMS, return_index=True)
        rows, ids = [], []
        for batch, wanted in zip(self._batches(numbers), np.split(places % PAGE_ITEMS, firsts[1:]), strict=True):
            rows.append(as_numpy(batch["row"])[wanted].astype(np.int64))
            ids.append(rows[-1] if self.base.has_row_numbers else as_numpy(batch["id"].take(wanted)))
        return np.concatenate(rows), np.concatenate(ids)

    @cached_property
    def in_memory(self) -> Partitioned:
        """Its rows count only those that have a code, as `Base.loaded` does."""
        with self.unchanged():
            codes = self.segments.read()[0]
        rows = np.empty(len(codes), row_type(self.base))
        for number, batch in enumerate(self._batches(np.arange(len(self.table.page_bytes)))):
            rows[number * PAGE_ITEMS :][: len(batch)] = as_numpy(batch["row"])
        if self.base.count < self.base.n_rows:
            present = np.zeros(self.base.n_rows, bool)
            present[rows] = True
            rows = present.cumsum(dtype=rows.dtype)[rows] - 1
        return Partitioned(self.table.learned.centres.centres, self.bounds, codes, rows)
