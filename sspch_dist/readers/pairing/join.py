"""Matching rows by id in DuckDB, which spills to disk. Ids that are already in order never come to this process."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import chain, count
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sspch_dist.errors import SspchError, StorageError
from sspch_dist.readers.arrow.arrow_table import texts_of
from sspch_dist.readers.options import ReadOptions, SourceSpan, parts_of
from sspch_dist.readers.working_copies import Counting, copy_ids
from sspch_dist.storage.rows.sources import Source

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

MEMORY_LIMIT = "400MB"
SHOWN = 5


@dataclass(frozen=True)
class _Rise:
    """Whether some ids rise from each to the next, which shows that they all differ."""

    first: str
    last: str
    as_text: bool
    as_numbers: bool  # that is, by length and then as text

    @classmethod
    def of(cls, _shared: None, part: SourceSpan) -> _Rise:
        ids = texts_of(part[0], *part[1])
        steps, rises = np.diff(pc.binary_length(ids).to_numpy()), pc.less(ids[:-1], ids[1:]).cast(pa.int8()).to_numpy()
        return cls(
            ids[0].as_py(), ids[-1].as_py(), bool(rises.all()), bool((steps + rises > 0).all() and (steps >= 0).all())
        )

    def then(self, later: _Rise) -> _Rise:
        as_text = self.as_text and later.as_text and self.last < later.first
        before, after = ((len(name.encode()), name) for name in (self.last, later.first))
        return _Rise(self.first, later.last, as_text, self.as_numbers and later.as_numbers and before < after)


def _texts(_shared: None, part: SourceSpan) -> pa.Table:
    return pa.table({"id": texts_of(part[0], *part[1]), "position": np.arange(*part[1])})


def _no_room(error: Exception) -> StorageError:
    return StorageError(f"Matching the ids failed: {error}. Free some space on the output's disk, and run it again.")


class IdJoin:
    """Answers questions about sources of ids. Each is loaded when first needed, as a table (id, position)."""

    def __init__(self, options: ReadOptions) -> None:
        self.options, self._numbers = options, count()
        self._database: DuckDBPyConnection | None = None
        self._tables: dict[Hashable, str] = {}
        self._rises: dict[Hashable, _Rise] = {}

    def __enter__(self) -> IdJoin:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if self._database is None:
            return
        import duckdb

        with suppress(duckdb.Error):  # closing writes a checkpoint that nobody needs
            self._database.close()
        # A failed write also surfaces as a failed commit, or as a fatal error.
        if isinstance(error, duckdb.OperationalError | duckdb.FatalException):
            raise _no_room(error) from None

    @property
    def database(self) -> DuckDBPyConnection:
        if self._database is None:
            import duckdb

            settings: dict[str, Any] = {
                "memory_limit": MEMORY_LIMIT,
                "threads": 2,
                "autoinstall_known_extensions": False,
            }
            self._database = duckdb.connect(config=settings | {"temp_directory": self.options.scratch()})
            self._database.execute("SET enable_progress_bar = false")
        return self._database

    def made(self, query: str, kind: str = "TABLE") -> str:
        """The name of a new table, whose `rowid` follows the query's order; or of a view."""
        name = f"t{next(self._numbers)}"
        self.database.execute(f"CREATE {kind} {name} AS {query}")
        return name

    def filled(self, columns: str, batches: Iterator[pa.Table]) -> str:
        name = f"t{next(self._numbers)}"
        self.database.execute(f"CREATE TABLE {name} ({columns})")
        for batch in batches:
            self.database.from_arrow(batch).insert_into(name)
        return name

    def rows(self, query: str) -> list[tuple[Any, ...]]:
        return self.database.execute(query).fetchall()

    def batches(self, query: str) -> Iterator[pa.RecordBatch]:
        """No other query may be made until the last has been taken."""
        yield from pa.RecordBatchReader.from_stream(self.database.sql(query))

    def numbers(self, query: str) -> Iterator[np.ndarray]:
        return (batch[0].to_numpy() for batch in self.batches(query))

    def table(self, ids: Source) -> str:
        key = ids.key or ids
        if key in self._tables:
            return self._tables[key]
        if isinstance(ids, Counting):
            numbered = f"SELECT ({ids.first} + range)::VARCHAR AS id, range AS position FROM range({ids.shape[0]})"
            self._tables[key] = self.made(numbered, "VIEW")
            return self._tables[key]
        stage, runner = f"ids of {os.path.basename(ids.name)}", self.options.runner_for_texts(ids)
        with closing(runner.map(stage, _texts, None, parts_of(ids))) as batches:
            self._tables[key] = self.filled("id VARCHAR, position BIGINT", batches)
        return self._tables[key]

    def ids_of(self, table: str, *like: Source) -> Source:
        """A working copy of a table's ids, which come from those of `like`."""
        names = chain.from_iterable(batch[0].to_pylist() for batch in self.batches(f"SELECT id FROM {table}"))
        ids = copy_ids(names, [origin for source in like for origin in source.origins or [source.name]], self.options)
        ids.pins = tuple(pin for source in like for pin in source.pins)
        self._tables[ids] = self.made(f"SELECT id, rowid AS position FROM {table}", "VIEW")
        return ids

    def _rise(self, ids: Source) -> _Rise:
        """Reading ends where they are seen not to rise."""
        key = ids.key or ids
        if key not in self._rises:
            stage, runner = f"check ids of {os.path.basename(ids.name)}", self.options.runner_for_texts(ids)
            with closing(runner.map(stage, _Rise.of, None, parts_of(ids))) as rises:
                rise = next(rises, _Rise("", "", False, False))
                while (rise.as_text or rise.as_numbers) and (later := next(rises, None)):
                    rise = rise.then(later)
            self._rises[key] = rise
        return self._rises[key]

    def is_sorted(self, ids: Source) -> bool:
        return self._rise(ids).as_text

    def repeats(self, ids: Source) -> tuple[int, str]:
        """How many ids occur twice or are blank, and a few of them."""
        rise = None if isinstance(ids, Counting) else self._rise(ids)
        if rise is None or (rise.first and (rise.as_text or rise.as_numbers)):
            return 0, ""
        return self._sample(f"SELECT id FROM {self.table(ids)} GROUP BY id HAVING count(*) > 1 OR id = ''")

    def require_distinct(self, ids: Source) -> None:
        n_repeated, examples = self.repeats(ids)
        if n_repeated:
            raise SspchError(
                f"{ids.name} has {n_repeated:,} duplicate id(s), such as {examples}. Give each item one row "
                "(several labels go in one cell, as in cat;dog)."
            )

    def first_repeat(self, ids: Source) -> list[int]:
        """The first two rows that have the first id to occur twice."""
        table = self.table(ids)
        repeated = f"SELECT id FROM {table} GROUP BY id HAVING count(*) > 1 ORDER BY id LIMIT 1"
        return [
            row for (row,) in self.rows(f"SELECT position FROM {table} WHERE id IN ({repeated}) ORDER BY 1 LIMIT 2")
        ]

    def n_shared(self, first: Source, second: Source) -> int:
        return self._sample(
            f"SELECT id FROM {self.table(first)} SEMI JOIN {self.table(second)} USING (id) WHERE id <> ''"
        )[0]

    def n_distinct(self, ids: Source) -> int:
        return self.rows(f"SELECT count(DISTINCT id) FROM {self.table(ids)} WHERE id <> ''")[0][0]

    def rises(self, ids: Source) -> bool:
        return isinstance(ids, Counting) or self._rise(ids).as_numbers

    def first_count(self, ids: Source) -> int | None:
        """0 or 1, if distinct ids are the whole numbers from there without a gap, in any order."""
        if isinstance(ids, Counting):
            return ids.first if ids.first in (0, 1) else None
        if not str(ids.matrix(0, 1)[0]).isdecimal():
            return None
        number = "try_cast(id AS BIGINT)"
        ((count, least, most),) = self.rows(
            f"SELECT count({number}), min({number}), max({number}) FROM {self.table(ids)}"
        )
        return least if least in (0, 1) and count == ids.shape[0] == most - least + 1 else None

    def begins_with(self, ids: Source, start: Source) -> bool:
        agreeing = f"{self.table(ids)} JOIN {self.table(start)} USING (id, position)"
        return self.rows(f"SELECT count(*) FROM {agreeing}") == [(start.shape[0],)]

    def spread(self, ids: Source) -> float:
        """From the least to the greatest of the ids that are numbers."""
        number = "try_cast(id AS DOUBLE)"
        return self.rows(f"SELECT max({number}) - min({number}) FROM {self.table(ids)}")[0][0] or 0

    def same_order(self, first: Source, second: Source) -> bool:
        if are_one(first, second) or first.shape != second.shape:
            return first.shape == second.shape
        both = f"{self.table(first)} a POSITIONAL JOIN {self.table(second)} b"
        return not self.rows(f"SELECT 1 FROM {both} WHERE a.id IS DISTINCT FROM b.id LIMIT 1")

    def union(self, first: Source, second: Source, keep_order: bool) -> Source:
        """Every id of either: sorted, so that a store does not depend on the files' order; or the first's first."""
        ours, theirs = self.table(first), self.table(second)
        others = f"SELECT id, {first.shape[0]} + position FROM {theirs} ANTI JOIN {ours} USING (id)"
        both = f"SELECT id, position FROM {ours}" + ("" if ours == theirs else f" UNION ALL {others}")
        return self.ids_of(
            self.made(f"SELECT id FROM ({both}) ORDER BY {'position' if keep_order else 'id'}"), first, second
        )

    def unmatched(self, ids: Source, items: Source) -> tuple[int, str]:
        """How many of the ids name no item, and a few of them."""
        if are_one(ids, items):
            return 0, ""
        return self._sample(f"SELECT id FROM {self.table(ids)} ANTI JOIN {self.table(items)} USING (id)")

    def places(self, ids: Source, items: Source) -> Iterator[np.ndarray]:
        """Each row's place among the items, or -1."""
        joined = f"{self.table(ids)} a LEFT JOIN {self.table(items)} b USING (id)"
        return self.numbers(f"SELECT coalesce(b.position, -1) FROM {joined} ORDER BY a.position")

    def _sample(self, query: str) -> tuple[int, str]:
        ((n_found, some),) = self.rows(f"SELECT count(*), min(id, {SHOWN}) FROM ({query})")
        return n_found, ", ".join(map(repr, some or []))


def are_one(first: Source, second: Source) -> bool:
    """Whether two sources are the same column of the same files."""
    return (first.key or first) == (second.key or second)
