"""Matching rows by id in DuckDB, which spills to disk, and moving the rows to their places out of core."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, TYPE_CHECKING, Any

import duckdb
import numpy as np
import pyarrow as pa

from sspch_dist import progress
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix, Rows, stack
from sspch_dist.errors import SspchError, StorageError
from sspch_dist.readers.options import ReadOptions
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.stores.dataset_store import id_batches

if TYPE_CHECKING:
    from pyarrow import RecordBatch

MEMORY_LIMIT = "400MB"
BUCKET_BYTES = 2**24
SHOWN = 5


def _no_room(error: Exception) -> StorageError:
    return StorageError(f"Matching the ids failed: {error}. Free some space on the output's disk, and run it again.")


class IdJoin:
    """Holds each input's ids as a table (id, position), and the items as the table `items` (id, place)."""

    def __init__(self, options: ReadOptions) -> None:
        settings: dict[str, Any] = {"memory_limit": MEMORY_LIMIT, "threads": 2, "autoinstall_known_extensions": False}
        try:
            self._database = duckdb.connect(f"{options.scratch()}.duckdb", config=settings)
        except duckdb.IOException as error:
            raise _no_room(error) from None
        self._database.execute("SET enable_progress_bar = false")
        self._tables: dict[Source, str] = {}

    def __enter__(self) -> IdJoin:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        with suppress(duckdb.Error):  # closing writes a checkpoint that nobody needs
            self._database.close()
        # A failed write also surfaces as a failed commit, or as a fatal error.
        if isinstance(error, duckdb.OperationalError | duckdb.FatalException):
            raise _no_room(error) from None

    def table_of(self, ids: Source) -> str:
        """The name of a table with these ids, which are loaded once."""
        if ids in self._tables:
            return self._tables[ids]
        table = self._tables[ids] = f"ids{len(self._tables)}"
        self._database.execute(f"CREATE TABLE {table} (id VARCHAR, position BIGINT)")
        with progress.stage(f"ids of {os.path.basename(ids.name)}", ids.shape[0]) as advance:
            for number, names in enumerate(id_batches(ids)):
                positions = number * VECTOR_CHUNK + np.arange(len(names))
                self._database.from_arrow(
                    pa.table([pa.array(names.tolist(), pa.string()), positions], ["id", "position"])
                ).insert_into(table)
                advance(len(names))
        return table

    def add(self, table: str, ids: Source, distinct: bool = True) -> None:
        self._database.execute(f"CREATE VIEW {table} AS SELECT * FROM {self.table_of(ids)}")
        count, examples = self.repeats(table) if distinct else (0, "")
        if count:
            raise SspchError(
                f"{ids.name} has {count:,} duplicate id(s), such as {examples}. Give each item one row "
                "(several labels go in one cell, as in cat;dog)."
            )

    def repeats(self, table: str) -> tuple[int, str]:
        """How many ids occur twice or are blank, and a few of them."""
        return self._sample(f"SELECT id FROM {table} GROUP BY id HAVING count(*) > 1 OR id = ''")

    def first_repeat(self, table: str) -> np.ndarray:
        """The rows that have the first id to occur twice."""
        repeated = f"SELECT id FROM {table} GROUP BY id HAVING count(*) > 1 ORDER BY id LIMIT 1"
        return self._column(f"SELECT position FROM {table} WHERE id IN ({repeated}) ORDER BY position")

    def n_shared(self, first: str, second: str) -> int:
        return self._sample(f"SELECT id FROM {first} SEMI JOIN {second} USING (id)")[0]

    def spread(self, table: str) -> float:
        """From the least to the greatest of the ids that are numbers."""
        number = "try_cast(id AS DOUBLE)"
        return self._database.execute(f"SELECT max({number}) - min({number}) FROM {table}").fetchall()[0][0] or 0

    def add_row_numbers(self, table: str, n_rows: int) -> None:
        rows = f"SELECT range::VARCHAR AS id, range AS position FROM range({n_rows})"
        self._database.execute(f"CREATE VIEW {table} AS {rows}")

    def positions(self, table: str, among: str) -> np.ndarray:
        """For each row of a table, where its id is in another, or -1."""
        joined = f"{table} a LEFT JOIN {among} b USING (id)"
        return self._column(f"SELECT coalesce(b.position, -1) FROM {joined} ORDER BY a.position")

    def ranks(self, table: str) -> np.ndarray:
        """Each row's place in the order of the ids."""
        return np.argsort(self._column(f"SELECT position FROM {table} ORDER BY id"))

    def ids_at(self, table: str, places: np.ndarray) -> Iterator[str]:
        """A table's ids, once row i has moved to `places[i]`."""
        self._database.register("moves", pa.table([np.arange(len(places)), places], ["position", "place"]))
        for batch in self._batches(f"SELECT id FROM {table} JOIN moves USING (position) ORDER BY place"):
            yield from batch.to_pylist()

    def same_order(self, first: str, second: str) -> bool:
        differing = f"SELECT 1 FROM {first} a POSITIONAL JOIN {second} b WHERE a.id IS DISTINCT FROM b.id LIMIT 1"
        return not self._database.execute(differing).fetchall()

    def items_as_in(self, table: str) -> None:
        self._database.execute(f"CREATE VIEW items AS SELECT id, position AS place FROM {table}")

    def items_from_union(self, first: str, second: str) -> Iterator[str]:
        """Every id of either table. They are sorted, so that the store does not depend on the files' row order."""
        self._database.execute(
            f"CREATE TABLE sorted AS SELECT id FROM {first} UNION SELECT id FROM {second} ORDER BY id"
        )
        self._database.execute("CREATE VIEW items AS SELECT id, rowid AS place FROM sorted")
        for batch in self._batches("SELECT id FROM sorted"):
            yield from batch.to_pylist()

    def unmatched(self, table: str) -> tuple[int, str]:
        """How many of a table's ids name no item, and a few of them."""
        return self._sample(f"SELECT id FROM {table} ANTI JOIN items USING (id)")

    def places(self, table: str) -> Iterator[np.ndarray]:
        """Each row's place among the items, or -1."""
        query = f"SELECT coalesce(place, -1) FROM {table} LEFT JOIN items USING (id) ORDER BY position"
        return (batch.to_numpy() for batch in self._batches(query))

    def _column(self, query: str) -> np.ndarray:
        return np.concatenate([np.empty(0, np.int64), *(batch.to_numpy() for batch in self._batches(query))])

    def _batches(self, query: str) -> Iterator[RecordBatch]:
        for batch in pa.RecordBatchReader.from_stream(self._database.sql(query)):
            yield batch.column(0)

    def _sample(self, query: str) -> tuple[int, str]:
        ((count, some),) = self._database.execute(f"SELECT count(*), min(id, {SHOWN}) FROM ({query})").fetchall()
        return count, ", ".join(map(repr, some or []))


class Reordered(Source):
    """Rows dealt into one file per range of places, so that both writing and reading are sequential."""

    def __init__(
        self,
        like: Source,
        read: Callable[[int, int], Rows],
        places: Iterator[np.ndarray],
        n_items: int,
        options: ReadOptions,
    ) -> None:
        self.name, self.shape, self.dtype = like.name, (n_items, like.width), like.dtype
        self.sparse, self.density, self.origins = like.sparse, like.density, like.origins
        self.take_provenance(like)
        self.chunk_rows = 2 ** int(np.log2(max(1, min(BUCKET_BYTES / (like.row_bytes + 1), 2**17))))
        self.paths = (os.path.dirname(options.scratch()),)
        first = self.n_placed = 0
        with progress.stage(f"order {os.path.basename(like.name)}", like.shape[0]) as advance:
            for batch in places:
                for start in range(0, len(batch), self.chunk_rows):
                    part = batch[start : start + self.chunk_rows]
                    self._deal(read(first, first + len(part)), part)
                    first += len(part)
                    advance(len(part))

    def _deal(self, rows: Rows, places: np.ndarray) -> None:
        order = np.argsort(places, kind="stable")
        order = order[(places[order] >= 0) & rows.present[order]]
        self.n_placed += len(order)
        buckets, starts = np.unique(places[order] // self.chunk_rows, return_index=True)
        for bucket, members in zip(buckets, np.split(order, starts[1:]), strict=False):
            values = rows[members].matrix()
            values = sp.csr_array(values) if self.sparse else values
            parts = (values.data, values.indices, values.indptr) if self.sparse else (values,)
            record = io.BytesIO()  # saved straight to a file, NumPy would not say that the disk is full
            for array in (places[members], *parts):
                np.save(record, array, allow_pickle=False)
            with open(f"{self.paths[0]}/{bucket}", "ab") as file:
                file.write(record.getbuffer())

    def _dealt(self, file: IO[bytes]) -> Iterator[tuple[np.ndarray, Matrix]]:
        while file.tell() < os.fstat(file.fileno()).st_size:
            places, *parts = (np.load(file) for _ in range(4 if self.sparse else 2))
            yield places, sp.csr_array(tuple(parts), (len(places), self.width)) if self.sparse else parts[0]

    def rows(self, start: int, stop: int) -> Rows:
        nothing = (
            sp.csr_array((0, self.width), dtype=self.dtype) if self.sparse else np.empty((0, self.width), self.dtype)
        )
        parts = [(np.empty(0, np.int64), nothing)]
        for bucket in range(start // self.chunk_rows, -(-stop // self.chunk_rows)):
            path = f"{self.paths[0]}/{bucket}"
            if os.path.exists(path):
                with open(path, "rb") as file:
                    parts += self._dealt(file)
        places, index = np.concatenate([places for places, _ in parts]), np.full(stop - start, -1)
        wanted = np.flatnonzero((places >= start) & (places < stop))
        index[places[wanted] - start] = wanted
        return Rows(stack([values for _, values in parts]), index)

    def matrix(self, start: int, stop: int) -> Matrix:
        return self.rows(start, stop).spread()
