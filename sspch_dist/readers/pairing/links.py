"""`--pairs`: a table of links between two views' ids, and the order of items that keeps linked ones together.

All of it is done in the join's database, so neither the links nor the ids need fit in memory.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from operator import eq, le

import numpy as np
import pyarrow as pa

from sspch_dist.core.blocks import VIEWS, dense
from sspch_dist.core.ids import TEXT, composed
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import addresses, roles
from sspch_dist.readers.addresses import Address
from sspch_dist.readers.arrow.texts import texts_of
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.pairing import spelling
from sspch_dist.readers.pairing.join import SHOWN, IdJoin
from sspch_dist.readers.running import Part, parts_of
from sspch_dist.readers.table import Request, Table, as_text
from sspch_dist.readers.working_copies import IdCopy, joined, kept_numbers
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.rows.sources import Source

CLEARLY_MORE = 2  # times as many known ids show that the columns are the other way round


def resolve(text: str, view_names: Sequence[str], options: ReadOptions) -> Address:
    return addresses.resolve(text, Request(names=[*view_names, *(f"{name}_id" for name in view_names)]), options)


class _End(Source):
    """One column of an array of links."""

    def __init__(self, array: Source, column: int) -> None:
        if array.shape[1:] != (2,):
            raise SspchError(f"{array.name} has shape {array.shape}; give a row for each link, with two ids.")
        self._stand_for(array)
        self._array, self._column, self.shape, self.dtype = array, column, array.shape[:1], TEXT
        self.key = (array.pins, column) if array.pins else None

    def matrix(self, start: int, stop: int) -> np.ndarray:
        ids = dense(self._array.matrix(start, stop))[:, self._column]
        return ids if ids.dtype.kind in "iu" else np.array([composed(as_text(name)) for name in ids.tolist()], TEXT)


def ends_in(table: Table, view_names: Sequence[str], options: ReadOptions) -> list[Source]:
    """In text, the first row may be a header: with ids of any form, only the views can tell."""
    if table.array is not None:
        return [_End(table.array, v) for v in VIEWS]
    chosen = roles.of_links(table, view_names)
    in_place = [source for source in map(table.texts, chosen) if source]
    if len(in_place) == len(chosen):
        return in_place
    id_copies, rows = [IdCopy([table.name], options) for _ in VIEWS], table.rows(chosen, skip_blank=True)
    for id_copy, column in zip(id_copies, chosen, strict=True):
        id_copy.add([table.header[column]] if table.header and not table.is_typed else [])
    while batch := list(islice(rows, VECTOR_CHUNK)):
        for v in VIEWS:
            id_copies[v].add([str(cells[v]) for _, cells in batch])
    return [id_copy.close() for id_copy in id_copies]


def _read(_shared: None, parts: Sequence[Part]) -> list[pa.Array]:
    return [texts_of(source, *span) for source, span in parts]


class LinkTable:
    """The links between two sources of ids. An item is known by its number, which changes when its view is ordered."""

    def __init__(
        self,
        address: Address,
        view_names: Sequence[str],
        ids: Sequence[Source],
        join: IdJoin,
        are_row_numbers: Sequence[bool],
    ) -> None:
        self._are_row_numbers = are_row_numbers
        self._address, self._names, self._ids, self._join = address, view_names, ids, join
        self._items = [join.table(source) for source in ids]
        self._links, paths = self._loaded()
        for v in VIEWS:
            self._respell(v)
        self._count_from_zero()
        found = self._found()
        if swapped := self._swapped_files(found):
            for number in swapped:
                notice(f"{paths[number]} has the ids of {view_names[1]!r} first and those of {view_names[0]!r} second.")
            join.rows(f"UPDATE {self._links} SET a = b, b = a WHERE file IN ({', '.join(map(str, swapped))})")
            found = self._found()
        self.unmatched = self._report_unknown(found)
        self._pairs = join.made(f"SELECT item0, item1 FROM {found} WHERE item0 NOTNULL AND item1 NOTNULL")
        self._drop(found, self._links)

    def _loaded(self) -> tuple[str, list[str]]:
        """A table of every file's links as text, and the files."""
        options, paths, ends, may_have_header = self._join.options, [], [], []
        for path, table in self._address.tables():
            paths.append(path)
            ends.append(ends_in(table, self._names, options))
            may_have_header.append(not table.is_typed and table.array is None)
        columns = [joined([of_file[v] for of_file in ends], self._address.text) for v in VIEWS]
        self._columns = columns
        self._pins, starts = columns[0].pins, np.cumsum([0, *(first.shape[0] for first, _ in ends)])
        work = list(zip(*map(parts_of, columns), strict=True))

        def tables(read: Iterator[list[pa.Array]]) -> Iterator[pa.Table]:
            for ((_, span), _), texts in zip(work, read, strict=True):
                rows = np.arange(*span)
                files = np.searchsorted(starts, rows, "right") - 1
                is_first = (rows == starts[files]) & np.array(may_have_header)[files]
                yield pa.table([*texts, rows, files, is_first], list("abcde"))

        layout = "a VARCHAR, b VARCHAR, position BIGINT, file INTEGER, may_be_header BOOLEAN"
        with closing(options.runner_for_texts(columns[0]).map("read links", _read, None, work)) as read:
            return self._join.filled(layout, tables(read)), paths

    def _respell(self, v: int) -> None:
        end, links = "ab"[v], self._links
        if spelling.may_differ(self._columns[v], self._ids[v]):
            query = f"SELECT {end} AS id FROM {links}"
            if spellings := spelling.other_spellings(self._join, query, self._ids[v], self._address.text):
                self._join.rows(f"UPDATE {links} SET {end} = respelt FROM {spellings} WHERE {end} = id")

    def _count_from_zero(self) -> None:
        """R and MATLAB count rows from 1. Then no link has a 0, and some link has the number of rows."""
        ends = [end for end, is_numbered in zip("ab", self._are_row_numbers, strict=True) if is_numbered]
        numbers = {end: f"try_cast({end} AS BIGINT)" for end in ends}
        ranges = [self._join.rows(f"SELECT min({n}), max({n}) FROM {self._links}")[0] for n in numbers.values()]
        counts = [self._ids["ab".index(end)].shape[0] for end in ends]
        highs = [high for low, high in ranges if low and low > 0]
        if ends and len(highs) == len(ends) and any(map(eq, highs, counts)) and all(map(le, highs, counts)):
            lowered = ", ".join(f"{end} = coalesce(({n} - 1)::VARCHAR, {end})" for end, n in numbers.items())
            self._join.rows(f"UPDATE {self._links} SET {lowered}")
            notice(f"{self._address.text} has no row 0, and one past the last, so it is read as counting from 1.")

    def _found(self) -> str:
        """With each end's row in its view's files, or null. One join at a time, as each may need all the memory."""
        made, kept = self._join.made, "l.position, file, may_be_header"
        half = made(
            f"SELECT {kept}, b, i.position AS item0 FROM {self._links} l LEFT JOIN {self._items[0]} i ON a = id"
        )
        found = made(f"SELECT {kept}, item0, i.position AS item1 FROM {half} l LEFT JOIN {self._items[1]} i ON b = id")
        self._drop(half)
        return found

    def _swapped_files(self, found: str) -> list[int]:
        counts = self._join.rows(f"SELECT file, count(item0 + item1), count(*) FROM {found} GROUP BY file")
        known = {file: n_known for file, n_known, n_links in counts if CLEARLY_MORE * n_known < n_links}
        if not known:
            return []
        doubtful = f"SELECT * FROM {self._links} WHERE file IN ({', '.join(map(str, known))})"
        half = self._join.made(f"SELECT a, file FROM ({doubtful}) SEMI JOIN {self._items[0]} ON b = id")
        turned = self._join.rows(
            f"SELECT file, count(*) FROM {half} SEMI JOIN {self._items[1]} ON a = id GROUP BY file"
        )
        return sorted(file for file, n_known in turned if n_known > CLEARLY_MORE * known[file])

    def _report_unknown(self, found: str) -> int:
        rows, text = self._join.rows, self._address.text
        is_header = "may_be_header AND item0 ISNULL AND item1 ISNULL"
        unknown = f"FROM {found} WHERE (item0 ISNULL OR item1 ISNULL) AND NOT ({is_header})"
        ((n_unknown, firsts),) = rows(f"SELECT count(*), min(position, {SHOWN}) {unknown}")
        positions = ", ".join(map(str, firsts or [-1]))
        shown = f"SELECT a, b FROM {self._links} WHERE position IN ({positions}) ORDER BY position"
        examples = ", ".join(f"{a!r} to {b!r}" for a, b in rows(shown))
        if not rows(f"SELECT count(item0 + item1) FROM {found}")[0][0]:
            raise SspchError(
                f"No link in {text} joins an id of {self._names[0]!r} to one of {self._names[1]!r}: it has "
                f"{examples or 'no rows'}. Ids are compared as text, and a view without ids has its row numbers from 0."
            )
        if n_unknown:
            notice(f"{n_unknown:,} link(s) in {text} name an unknown id and are left out, such as {examples}.")
        return n_unknown

    def put_in_order(self, movable: Sequence[bool]) -> None:
        """So that a pass over the links reads both views from front to back.

        View 0 starts in the order of its ids. Each movable view follows its first partners; lone items come last.
        """
        made = self._join.made
        self._items = [made(f"SELECT id, position, position AS item FROM {table}", "VIEW") for table in self._items]
        if movable[0] and movable[1]:
            self._renumber(0, made(f"SELECT id, position, item AS was FROM {self._items[0]} ORDER BY id"))
        self._ordered = {}
        for v in (v for v in (1, 0) if movable[v]):
            partners = made(f"SELECT item{v} AS item, min(item{1 - v}) AS partner FROM {self._pairs} GROUP BY 1")
            joined_up = f"{self._items[v]} LEFT JOIN {partners} USING (item)"
            self._ordered[v] = made(
                f"SELECT id, position, item AS was FROM {joined_up} ORDER BY partner NULLS LAST, id"
            )
            self._renumber(v, self._ordered[v])
            self._drop(partners)

    def _renumber(self, v: int, ordered: str) -> None:
        before, made = self._pairs, self._join.made
        self._items[v] = made(f"SELECT id, position, rowid AS item FROM {ordered}", "VIEW")
        self._pairs = made(f"SELECT item{1 - v}, o.rowid AS item{v} FROM {before} JOIN {ordered} o ON item{v} = was")
        self._drop(before)

    def _drop(self, *tables: str) -> None:
        for table in tables:
            self._join.rows(f"DROP TABLE {table}")

    def places(self, v: int) -> Iterator[np.ndarray]:
        """Of each row of a movable view's files."""
        return self._join.numbers(f"SELECT item FROM {self._items[v]} ORDER BY position")

    def ids(self, v: int) -> Source:
        """Of a movable view, in their new order."""
        return self._join.ids_of(self._ordered[v], self._ids[v])

    def pairs(self, scratch: str) -> Source:
        """Sorted, each link once."""
        pairs = kept_numbers(self._distinct(), scratch, row_shape=(2,))
        pairs.origins, pairs.pins = tuple(self._address.files), self._pins
        return pairs

    def _distinct(self) -> Iterator[np.ndarray]:
        last = np.full((1, 2), -1)
        for batch in self._join.batches(f"SELECT item0, item1 FROM {self._pairs} ORDER BY ALL"):
            links = np.column_stack([column.to_numpy() for column in batch.columns])
            yield links[np.diff(links, axis=0, prepend=last).any(axis=1)]
            last = links[-1:] if len(links) else last
