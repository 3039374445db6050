"""A table of links between two views' ids, and the order of items that keeps linked ones together.

All of it is done in the join's database, so neither the links nor the ids need fit in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from operator import eq, gt

import numpy as np
import pyarrow as pa

from sspch_dist.core.blocks import VIEWS, dense
from sspch_dist.core.ids import TEXT, composed, refuse_rounded
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import addresses, columns
from sspch_dist.readers.arrow.arrow_table import texts_of
from sspch_dist.readers.options import ReadOptions, SourceSpan, parts_of
from sspch_dist.readers.pairing import doubtful_ids
from sspch_dist.readers.pairing.join import SHOWN, IdJoin
from sspch_dist.readers.roles import MOSTLY
from sspch_dist.readers.table import Kind, OnlyHeader, Request, Table, as_text
from sspch_dist.readers.text.values import MISSING
from sspch_dist.readers.working_copies import Counting, IdCopy, joined, kept_numbers
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.rows.column_names import listed, plain
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.stores.exports import LINK_COLUMNS

SIDES = ("first", "left", "ltable"), ("second", "right", "rtable")
VERDICTS = ("match", "matches", "matched", "matching", "duplicate", "same", "relevant", "correct", "verdict")
LABELS = ("label", "gold", "truth", "target", "class", "decision", "judgement", "judgment")
SCORES = ("score", "relevance", "rel", "grade", "probability", "prob", "confidence", "similarity")
YES = {"true", "t", "yes", "y", "match", "same", "positive", "pos", "relevant", "correct", "right"}
NO = {"false", "f", "no", "n", "non_match", "no_match", "not_match", "nonmatch", "mismatch", "different", "distinct"}
NO |= {"negative", "neg", "irrelevant", "incorrect", "wrong"}
NO_MARK = "none"  # in the place of the mark's column

CLEARLY_MORE = 2  # times as many known ids show that the columns are the other way round


@dataclass(frozen=True)
class Mark:
    """A column that may say of each row whether it is a link."""

    column: int
    title: str
    is_verdict: bool  # its title or the user says so
    has_grades: bool  # so that 2 is a better match, and no class
    remedy: str

    def non_matches(self, values: Collection[str], table: str) -> list[str]:
        """Of the column's distinct values."""
        grades = {value: _grade(value) for value in values}
        known = [grade for grade in grades.values() if grade is not None]
        has_blanks = any(value.lower() in MISSING for value in values)
        # A few words that we do not know may be yes and no in another language; many are classes.
        may_be_verdicts = not known and (len(values) in (2, 3) or (has_blanks and len(values) == 1))
        if all(grade >= 0.5 for grade in known) and not (has_blanks and set(known) == {1}) and not may_be_verdicts:
            return []
        are_clear = all(grade in (-1, 0, 1) or (self.has_grades and grade % 1 == 0) for grade in known)
        if self.is_verdict and are_clear and len(known) == len(grades):
            return [value for value, grade in grades.items() if grade is not None and grade <= 0]
        raise SspchError(
            f"{table}: column {self.title!r} has {listed(sorted(values), 5)}, and may mark some rows as non-matches. "
            f"If it does, call it 'match', and give every row 1 or 0. If every row is a link, {self.remedy}."
        )


def _grade(value: str) -> float | None:
    word = plain(value).replace("-", "_")
    if word in YES | NO:
        return float(word in YES)
    try:
        return None if value.lower() in MISSING else float(value.replace(",", "."))
    except ValueError:
        return None


@dataclass(frozen=True)
class LinkColumns:
    ends: list[int]  # view 0's, then view 1's
    are_named: bool  # their titles say which is which
    mark: Mark | None

    @classmethod
    def of(cls, table: Table, aliases: Sequence[Sequence[str]], has_items: bool) -> LinkColumns:
        """Each view's `aliases` begin with its name. With `has_items` the table is also a view, or the labels."""
        selector = table.selector or ""
        takes_all = selector.count(",") == 2 and selector.endswith(f",{NO_MARK}")
        selector = selector.removesuffix(f",{NO_MARK}") if takes_all else selector
        chosen = columns.select(table, selector) if selector else []
        ends = chosen[:2] if len(chosen) in (2, 3) else chosen or _unchosen_ends(table, aliases)
        if len(ends) != 2:
            raise SspchError(
                f"{table.name} must have two columns of ids, one for each view. If it has more, choose them as in "
                f"{table.choosing('A,B')}, and add any column that marks the matches with 1. {columns.listing(table)}"
            )
        sides = _sides(table, ends, aliases)
        remedy = table.all_links(*map(table.title, ends))
        mark = None
        if len(chosen) == 3:
            mark = Mark(chosen[2], table.title(chosen[2]), True, True, remedy)
        elif not takes_all and set(table.header) not in (set(LINK_COLUMNS), set(LINK_COLUMNS[:3])):
            mark = _mark(table, ends, remedy, has_items, by_values=not chosen)
        is_turned = ends[1] in sides[0] or ends[0] in sides[1]
        return cls(ends[::-1] if is_turned else ends, any(sides), mark)


def _unchosen_ends(table: Table, aliases: Sequence[Sequence[str]]) -> list[int]:
    used = table.used_columns()
    if len(used) == 2:
        return used
    used = [j for j in used if j not in table.index or not columns.is_index(table.title(j))]
    sides = _sides(table, used, aliases)
    if all(len(side) == 1 for side in sides):
        return [side[0] for side in sides]
    return [j for j in used if not columns.mentions(table.title(j), (*VERDICTS, *LABELS, *SCORES)) or len(used) == 2]


def _sides(table: Table, among: Sequence[int], aliases: Sequence[Sequence[str]]) -> list[list[int]]:
    """Each view's columns, by the plainest kind of name that the titles have."""
    titles = {j: table.title(j) for j in among if table.header}
    exact = [[j for j in titles if plain(titles[j]) in (plain(own[0]), plain(own[0]) + "_id")] for own in aliases]
    if all(exact):
        return exact
    for names in ([own[:1] for own in aliases], [own[1:] for own in aliases], SIDES):
        words = [[name for name in own if not name.isdecimal()] for own in names]  # id_1 is no sign of view "1"
        named = [{j for j in titles if columns.mentions(titles[j], own)} for own in words]
        sides = [sorted(named[v] - named[1 - v]) for v in (0, 1)]
        if any(sides) and (len(among) > 2 or max(map(len, sides)) == 1):
            return [[j for j in side if columns.says_id(titles[j])] or side for side in sides]
    return [[], []]


def _mark(table: Table, ends: Sequence[int], remedy: str, has_items: bool, by_values: bool) -> Mark | None:
    others = [j for j in table.used_columns() if j not in ends and j not in table.index and table.header]
    others = [j for j in others if table.kind(j) is not Kind.VECTOR and not columns.says_id(table.title(j))]
    flags = [j for j in others if {_grade(cell) for cell in table.sample(j) if cell} in ({0}, {1}, {0, 1}, {-1, 1})]
    for titles in (VERDICTS,) if has_items else (VERDICTS, LABELS, SCORES):
        titled = [j for j in others if columns.mentions(table.title(j), titles)]
        for j in sorted(titled, key=lambda j: j not in flags):
            is_denial = columns.mentions(table.title(j), ("non", "not", "no"))
            return Mark(j, table.title(j), not is_denial, titles is SCORES, remedy)
    return next((Mark(j, table.title(j), False, False, remedy) for j in flags if by_values and not has_items), None)


@dataclass(frozen=True)
class LinkedView:
    aliases: Sequence[str]  # its name, and what else a column of its items may be called after
    n_rows: int
    ids: Source | None
    doubt: str | None = None  # if numbers may as well be its row numbers, how to say which they are


@dataclass(frozen=True)
class LinkFiles:
    name: str
    tables: Callable[[], Iterable[tuple[str, Table]]]
    has_items: bool = False  # they also hold a view, or the labels
    is_from_program: bool = False  # whose row numbers count from 0, and are never out of range
    paths: Sequence[str] = ()

    @classmethod
    def at(cls, text: str, view_names: Sequence[str], others: Collection[str], options: ReadOptions) -> LinkFiles:
        """`others` are the files of the other inputs."""
        titles = [f"{name}{end}" for name in view_names for end in ("", "_id")]
        request = Request(names=[*titles, *LINK_COLUMNS[:2], "left_id", "right_id"], is_links=True)
        address = addresses.resolve(text, request, options)
        addresses.check_complete(text, address.files, options)

        def tables() -> Iterator[tuple[str, Table]]:
            try:
                yield from address.tables()
            except OnlyHeader:
                notice(f"{text} lists no links.")

        return cls(text, tables, any(path in others for path in address.files), paths=address.files)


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
        refuse_rounded(ids, self.name)
        return ids if ids.dtype.kind in "iu" else np.array([composed(as_text(name)) for name in ids.tolist()], TEXT)


@dataclass(frozen=True)
class _File:
    path: str
    columns: list[Source]  # the two ends, and any marks
    may_have_header: bool = False  # with ids of any form, only the views can tell
    are_named: bool = False
    mark: Mark | None = None

    @classmethod
    def of(cls, path: str, table: Table, views: Sequence[LinkedView], has_items: bool, options: ReadOptions) -> _File:
        if table.array is not None:
            return cls(path, [_End(table.array, v) for v in VIEWS])
        found = LinkColumns.of(table, [view.aliases for view in views], has_items)
        for column in found.ends:
            doubtful_ids.refuse_lost_digits(table, column)
        chosen = [*found.ends, *([found.mark.column] if found.mark else [])]
        columns = list(filter(None, map(table.texts, chosen)))
        may_have_header = not table.is_typed and not found.mark
        if len(columns) < len(chosen):
            columns = _copied(table, chosen, may_have_header, options)
        return cls(path, columns, may_have_header, found.are_named, found.mark)


def _copied(table: Table, chosen: Sequence[int], with_header: bool, options: ReadOptions) -> list[Source]:
    id_copies, rows = [IdCopy([table.name], options) for _ in chosen], table.rows(chosen, skip_blank=True)
    for id_copy, column in zip(id_copies, chosen, strict=True):
        id_copy.add([table.header[column]] if table.header and with_header else [])
    while batch := list(islice(rows, VECTOR_CHUNK)):
        for j, id_copy in enumerate(id_copies):
            id_copy.add(["".join(cells[j]) for _, cells in batch])
    return [id_copy.close() for id_copy in id_copies]


def _read(_shared: None, parts: Sequence[SourceSpan]) -> list[pa.Array]:
    return [texts_of(source, *span) for source, span in parts]


class LinkTable:
    """The links between two views, or none. An item is known by its number, which changes when its view is ordered."""

    def __init__(
        self, given: LinkFiles | None, views: Sequence[LinkedView], join: IdJoin, keeps_non_matches: bool = False
    ) -> None:
        self._given, self._views, self._join = given or LinkFiles("", tuple), views, join
        self._names = [view.aliases[0] for view in views]
        self._files = [_File.of(*each, views, self._given.has_items, join.options) for each in self._given.tables()]
        self.doubt: str | None = None  # what to say if the pairs turn out to look random
        self.by_rows = [view.ids is None for view in views]
        self._links = self._loaded()
        self._judge(keeps_non_matches)
        for v in VIEWS:
            self._respell(v)
        self._choose_ids_or_rows()
        self._items = [join.table(self._ids(v)) for v in VIEWS]
        self._count_from_zero()
        found = self._found()
        if swapped := self._swapped_files(found):
            for path in (self._files[number].path for number in swapped):
                notice(f"{path} has the ids of {self._names[1]!r} first and those of {self._names[0]!r} second.")
            join.rows(f"UPDATE {self._links} SET a = b, b = a WHERE file IN ({', '.join(map(str, swapped))})")
            found = self._found()
        self.unmatched = self._report_unknown(found) if self._files else 0
        whole = f"SELECT item0, item1, is_match FROM {found} WHERE item0 NOTNULL AND item1 NOTNULL"
        self._pairs = join.made(whole)
        self._drop(found, self._links)

    def _ids(self, v: int) -> Source:
        view = self._views[v]
        return view.ids if view.ids and not self.by_rows[v] else Counting(view.aliases[:1], 0, view.n_rows)

    def _end(self, v: int) -> Source:
        return joined([file.columns[v] for file in self._files], self._given.name)

    def _loaded(self) -> str:
        """A table of every file's links as text."""
        layout = "position BIGINT, file INTEGER, may_be_header BOOLEAN, a VARCHAR, b VARCHAR, mark VARCHAR"
        if not self._files:
            return self._join.filled(layout, iter(()))
        if len({len(file.columns) for file in self._files}) > 1:
            raise SspchError(f"Only some files of {self._given.name} mark their matches. Give all the same columns.")
        columns = list(map(self._end, range(len(self._files[0].columns))))
        starts = np.cumsum([0, *(file.columns[0].shape[0] for file in self._files)])
        may_have_header = np.array([file.may_have_header for file in self._files])
        work = list(zip(*(parts_of(column, like=columns[0]) for column in columns), strict=True))

        def tables(read: Iterator[list[pa.Array]]) -> Iterator[pa.Table]:
            for parts, texts in zip(work, read, strict=True):
                rows = np.arange(*parts[0][1])
                files = np.searchsorted(starts, rows, "right") - 1
                is_first = (rows == starts[files]) & may_have_header[files]
                no_marks = pa.nulls(len(rows), pa.string())
                yield pa.table([rows, files, is_first, *texts, no_marks][:6], list("abcdef"))

        with closing(self._join.options.runner_for_texts(columns[0]).map("read links", _read, None, work)) as read:
            return self._join.filled(layout, tables(read))

    def _judge(self, keeps_non_matches: bool) -> None:
        self._join.rows(f"ALTER TABLE {self._links} ADD COLUMN is_match BOOLEAN DEFAULT true")
        mark, name = self._files[0].mark if self._files else None, self._given.name
        if mark is None:
            return
        lowest_first = "try_cast(mark AS DOUBLE) NULLS LAST, mark"
        values = self._join.rows(f"SELECT mark FROM {self._links} GROUP BY mark ORDER BY {lowest_first} LIMIT 1000")
        marks = mark.non_matches([value for (value,) in values], name)
        if marks and keeps_non_matches:
            self._join.database.execute(f"UPDATE {self._links} SET is_match = NOT list_contains(?, mark)", [marks])
        elif marks:
            removal = self._join.database.execute(f"DELETE FROM {self._links} WHERE list_contains(?, mark)", [marks])
            ((count,),) = removal.fetchall()
            notice(f"{name}: {count:,} row(s) that {mark.title!r} marks as non-matches are left out.")

    def _respell(self, v: int) -> None:
        end, links, view = "ab"[v], self._links, self._views[v]
        if self._files and not view.doubt and doubtful_ids.may_differ(self._end(v), self._ids(v)):
            query = f"SELECT {end} AS id FROM {links}"
            if spellings := doubtful_ids.other_spellings(self._join, query, self._ids(v), self._given.name):
                self._join.rows(f"UPDATE {links} SET {end} = respelt FROM {spellings} WHERE {end} = id")

    def _choose_ids_or_rows(self) -> None:
        """For views whose ids are numbers, as their rows' numbers are."""
        named = {v: view.ids for v, view in enumerate(self._views) if view.ids and self._files}
        named = {v: ids for v, ids in named.items() if self._views[v].doubt or str(ids.matrix(0, 1)[0]).isdecimal()}
        if not named:
            return
        unsure = [v for v in named if self._views[v].doubt]
        deciding = unsure or list(named)
        joins = " ".join(f"LEFT JOIN {self._join.table(named[v])} i{v} ON {'ab'[v]} = i{v}.id" for v in deciding)
        numbers = {v: f"try_cast({'ab'[v]} AS BIGINT)" for v in deciding}
        are_ids = " AND ".join(f"i{v}.id NOTNULL" for v in deciding)
        are_rows = " AND ".join(f"{n} BETWEEN 0 AND {self._views[v].n_rows - 1}" for v, n in numbers.items())
        agree = " AND ".join(f"{n} = i{v}.position" for v, n in numbers.items())
        has_no_zero = " OR ".join(f"({n} = 0 AND i{v}.id ISNULL)" for v, n in numbers.items())
        counts = ", ".join(f"count(*) FILTER ({each})" for each in ("true", are_ids, are_rows, agree, has_no_zero))
        ((n_links, n_ids, n_rows, n_agreeing, n_zeros),) = self._join.rows(
            f"SELECT {counts} FROM {self._links} {joins} WHERE NOT may_be_header"
        )
        if unsure:
            is_in_doubt = n_ids == n_rows > n_agreeing
        else:
            is_in_doubt = n_rows == n_links > n_ids > n_agreeing and (n_zeros or n_ids < MOSTLY * n_links)
        if is_in_doubt:
            remedy = self._views[deciding[0]].doubt or "Give each link as two ids, and remove those to unknown ids."
            raise SspchError(
                f"The numbers in {self._given.name} may be ids of {self._names[deciding[0]]!r} or its row numbers, "
                f"which are other items. {remedy}"
            )
        for v in unsure:
            self.by_rows[v] = n_rows >= n_ids

    def _count_from_zero(self) -> None:
        """R and MATLAB count rows from 1. Then no link has a 0, and some link has the number of rows."""
        numbers = {"ab"[v]: f"try_cast({'ab'[v]} AS BIGINT)" for v in VIEWS if self.by_rows[v]}
        ranges = [self._join.rows(f"SELECT min({n}), max({n}) FROM {self._links}")[0] for n in numbers.values()]
        counts = [self._views["ab".index(end)].n_rows for end in numbers]
        highs = [high for low, high in ranges if low and low > 0]
        if self._given.is_from_program or not numbers or len(highs) < len(numbers) or any(map(gt, highs, counts)):
            return
        if not any(map(eq, highs, counts)):
            self.doubt = f"{self._given.name} has no row 0. If it counts from 1, subtract 1 from its numbers."
            return
        lowered = ", ".join(f"{end} = coalesce(({n} - 1)::VARCHAR, {end})" for end, n in numbers.items())
        self._join.rows(f"UPDATE {self._links} SET {lowered}")
        notice(f"{self._given.name} has no row 0, and one past the last, so it is read as counting from 1.")

    def _found(self) -> str:
        """With each end's row in its view's files, or null. One join at a time, as each may need all the memory."""
        made, kept = self._join.made, "l.position, file, may_be_header, is_match"
        half = made(
            f"SELECT {kept}, b, i.position AS item0 FROM {self._links} l LEFT JOIN {self._items[0]} i ON a = id"
        )
        found = made(f"SELECT {kept}, item0, i.position AS item1 FROM {half} l LEFT JOIN {self._items[1]} i ON b = id")
        self._drop(half)
        return found

    def _swapped_files(self, found: str) -> list[int]:
        counts = self._join.rows(f"SELECT file, count(item0 + item1), count(*) FROM {found} GROUP BY file")
        known = {file: n_known for file, n_known, n_links in counts if CLEARLY_MORE * n_known < n_links}
        if any(self.by_rows):  # numbers that happen to fit the other way prove less than ids do
            stated = [self._given.is_from_program or file.are_named for file in self._files]
            known = {file: n_known for file, n_known in known.items() if not stated[file]}
        if not known:
            return []
        doubtful = f"SELECT * FROM {self._links} WHERE file IN ({', '.join(map(str, known))})"
        half = self._join.made(f"SELECT a, file FROM ({doubtful}) SEMI JOIN {self._items[0]} ON b = id")
        turned = self._join.rows(
            f"SELECT file, count(*) FROM {half} SEMI JOIN {self._items[1]} ON a = id GROUP BY file"
        )
        return sorted(file for file, n_known in turned if n_known > CLEARLY_MORE * known[file])

    def _report_unknown(self, found: str) -> int:
        rows, text = self._join.rows, self._given.name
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
        if n_unknown and self._given.is_from_program and all(self.by_rows):
            raise SspchError(f"{n_unknown:,} link(s) in {text} name no row, such as {examples}. Mend or drop them.")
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
        return self._join.ids_of(self._ordered[v], self._ids(v))

    def pairs(self, scratch: str) -> Source:
        """Sorted, each link once."""
        pairs = kept_numbers(self._distinct(), scratch, row_shape=(2,))
        pairs.origins = tuple(file.path for file in self._files)
        pairs.pins = tuple(pin for file in self._files for pin in file.columns[0].pins)
        return pairs

    def judged(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the matches, and those of the non-matches."""
        grouped = f"SELECT item0, item1, min(is_match::INT), max(is_match::INT) FROM {self._pairs} GROUP BY ALL"
        found = np.array(self._join.rows(f"{grouped} ORDER BY ALL"), np.int64).reshape(-1, 4)
        for *rows, _, _ in found[found[:, 2] != found[:, 3]][:1].tolist():
            first, second = (self._ids(v).matrix(rows[v], rows[v] + 1)[0] for v in VIEWS)
            raise SspchError(
                f"{self._given.name} marks {first!r} and {second!r} both as a match and as a non-match. Keep one mark."
            )
        return found[found[:, 2] == 1, :2], found[found[:, 2] == 0, :2]

    def _distinct(self) -> Iterator[np.ndarray]:
        last = np.full((1, 2), -1)
        for batch in self._join.batches(f"SELECT item0, item1 FROM {self._pairs} ORDER BY ALL"):
            links = np.column_stack([column.to_numpy() for column in batch.columns])
            yield links[np.diff(links, axis=0, prepend=last).any(axis=1)]
            last = links[-1:] if len(links) else last
