"""Inputs that can be read in more than one way, and how the other inputs' row counts settle which."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import columns, roles
from sspch_dist.readers.addresses import Address
from sspch_dist.readers.pairing.doubtful_ids import ShardList, refuse_lost_digits
from sspch_dist.readers.table import IdColumn, Kind, Table, Trust
from sspch_dist.readers.working_copies import copy_ids, joined, joined_ids
from sspch_dist.storage.rows.column_names import ColumnNames, plain
from sspch_dist.storage.rows.file_order import FileOrder
from sspch_dist.storage.rows.labels import LabelCoding
from sspch_dist.storage.rows.sources import Source

OtherKeys = Callable[[], Iterable[tuple[str, Source]]]


@dataclass(frozen=True)
class Loaded:
    source: Source
    coding: LabelCoding | None = None
    column_names: ColumnNames = None
    file_order: FileOrder | None = None


@dataclass(frozen=True)
class Interpretation:
    """One way to read an input. It gives any number of rows in `rows`, as trailing blank rows may count or not."""

    rows: range
    load: Callable[[int], Loaded]
    note: str = ""  # what the user is told if this interpretation is taken
    cost: int = 0  # 0 for the plain interpretation
    flipped_from: int = 0  # for a transposed interpretation, the rows that the plain one has


@dataclass(frozen=True)
class Names:
    """What an input calls its rows. They are read only if they are needed."""

    load: Callable[[], Source]
    trust: Trust
    what: str  # for messages
    title: str = ""  # of their column, in plain form
    are_numbers: bool = False
    is_index: bool = False  # numbers with no title
    option: str | None = None  # the option that would make them the ids
    may_be_row_numbers: bool = False  # as in our own tables, about a corpus without ids
    is_bare_key: bool = False  # see `IdColumn`
    is_stated: bool = False  # the user has named them in this very call
    others: OtherKeys = tuple  # the same table's other columns of ids, each with its title

    @classmethod
    def of(cls, address: Address, column: IdColumn | None, load_parts: Callable[[], Sequence[Source]]) -> Names:
        """From a column of each shard; or, without one, from files of ids."""
        table = address.table

        def loaded(is_index: bool) -> Source:
            if column is not None and column.trust > Trust.POSSIBLE:
                refuse_lost_digits(table, column.column)
            return joined_ids(load_parts(), address.text, is_index, address.options)

        if column is None:
            return cls(partial(loaded, False), Trust.GIVEN, address.text, is_stated=True)
        title, is_guess = table.title(column.column), column.trust < Trust.GIVEN
        is_index = is_guess and column.column in table.index and columns.is_index(title)
        return cls(
            partial(loaded, is_index),
            column.trust,
            f"the saved index of {address.text}" if is_index else f"{title!r} of {address.text}",
            "" if is_index else plain(title).rpartition("/")[2],
            is_guess and table.kind(column.column) is Kind.NUMBER,
            is_index,
            f"--id-column {'index' if is_index else shlex.quote(title)}",
            table.is_export,
            column.is_bare_key,
            is_stated=not is_guess and bool(address.options.id_column),
            others=partial(_other_keys, address, column),
        )

    @cached_property
    def ids(self) -> Source:
        return self.load()

    @property
    def own_titles(self) -> tuple[str, ...]:
        """Their title, unless any table's ids might have it."""
        return () if self.title in ("", columns.USUAL_ID) else (self.title,)


def _other_keys(address: Address, own: IdColumn) -> Iterator[tuple[str, Source]]:
    def column_in(table: Table, title: str) -> IdColumn:
        return IdColumn(columns.find(table, [title]) or 0, Trust.POSSIBLE)

    def in_place(title: str, table: Table) -> Source | None:
        return table.texts(column_in(table, title).column)

    for title in roles.references(address.table, own):
        cells = (cell for _, table in address.tables() for cell in table.ids(column_in(table, title)))
        parts = address.in_place(partial(in_place, title)) or [copy_ids(cells, address.files, address.options)]
        yield title, joined(parts, address.text)


@dataclass(frozen=True)
class Input:
    name: str
    interpretations: list[Interpretation]
    names: Names | None = None
    column_names: ColumnNames = None  # as the first interpretation has them
    file_order: FileOrder | None = None  # likewise
    shards: ShardList | None = None  # likewise
    is_partitioned: bool = False  # so its rows have lost their first order
    aliases: Sequence[str] = ()  # what a column that refers to its rows may be called after

    @property
    def ids(self) -> Source | None:
        return self.names.ids if self.names else None

    @property
    def n_rows(self) -> int:
        return self.interpretations[0].rows[0]

    def interpretation(self, n_rows: int) -> Interpretation | None:
        return next((interpretation for interpretation in self.interpretations if n_rows in interpretation.rows), None)

    def load(self, n_rows: int) -> Loaded:
        interpretation = self.interpretation(n_rows)
        if interpretation is None:
            counted = f"{self.ids.name} has {n_rows:,} ids" if self.ids else f"{n_rows:,} were expected"
            raise SspchError(f"{self.name} has {self.n_rows:,} rows but {counted}. Give one id per row.")
        if interpretation.note:
            notice(f"{self.name} {interpretation.note}")
        names = None if interpretation.flipped_from else self.column_names
        return replace(
            interpretation.load(n_rows), column_names=names, file_order=None if interpretation.cost else self.file_order
        )

    def load_alone(self) -> Loaded:
        return self.load(self.ids.shape[0] if self.ids else self.n_rows)


def exactly(n_rows: int) -> range:
    return range(n_rows, n_rows + 1)


def trailing(blank_rows: np.ndarray, n_rows: int) -> int:
    """How many of the sorted `blank_rows` are at the very end."""
    return int((blank_rows == np.arange(n_rows - len(blank_rows), n_rows)).sum())


def settle(inputs: Sequence[Input], paired: int | None, may_doubt: bool) -> list[int]:
    """The row count of each input (two views, then perhaps labels) under the plainest interpretations that agree."""
    offers = [
        {item.ids.shape[0]} if item.ids else {interpretation.rows[0] for interpretation in item.interpretations}
        for item in inputs
    ]
    if paired is None:
        options = [[n] * len(inputs) for n in sorted(set().union(*offers))]
    else:
        options = [
            [a, b, a + b - paired][: len(inputs)] for a, b in product(*map(sorted, offers[:2])) if min(a, b) >= paired
        ]
    agreeing = []
    for counts in options:
        offered = [item.interpretation(n) for item, n in zip(inputs, counts, strict=True)]
        interpretations = [interpretation for interpretation in offered if interpretation]
        ids_fit = all(item.ids is None or item.ids.shape[0] == n for item, n in zip(inputs, counts, strict=True))
        if len(interpretations) == len(inputs) and ids_fit and _plausible(inputs, interpretations, counts, paired):
            agreeing.append((sum(interpretation.cost for interpretation in interpretations), counts, interpretations))
    if not agreeing:
        raise _mismatch(inputs, paired)
    agreeing.sort(key=lambda option: option[0])
    cost, counts, interpretations = agreeing[0]
    for other_cost, other_counts, others in agreeing[1:] if may_doubt else ():
        flips_differ = [bool(r.flipped_from) for r in interpretations] != [bool(r.flipped_from) for r in others]
        if flips_differ and (other_cost == cost or (paired is None and other_counts[0] > counts[0])):
            raise SspchError(
                f"The inputs can be read as {counts[0]:,} items or, transposed, as {other_counts[0]:,}. If a matrix is "
                "features × samples, name it with --transpose NAME; if none is, pass --transpose none."
            )
    return counts


def _plausible(
    inputs: Sequence[Input], interpretations: Sequence[Interpretation], counts: Sequence[int], paired: int | None
) -> bool:
    """Two views of equal width and unequal length also agree when transposed; that alone proves nothing."""
    if not any(interpretation.flipped_from for interpretation in interpretations):
        return True
    if paired is not None:
        return len(inputs) == 3
    witnessed = any(item.ids for item in inputs) or not all(
        interpretation.flipped_from for interpretation in interpretations
    )
    return witnessed or all(counts[0] > interpretation.flipped_from for interpretation in interpretations)


def _mismatch(inputs: Sequence[Input], paired: int | None) -> SspchError:
    for item in inputs:
        if item.ids and not item.interpretation(item.ids.shape[0]):
            return SspchError(
                f"{item.name} has {item.n_rows:,} rows but {item.ids.name} has {item.ids.shape[0]:,} ids. "
                "Give one id per row."
            )
    sizes = ", ".join(f"{item.name} has {item.n_rows:,}" for item in inputs)
    if paired is not None:
        return SspchError(
            f"The rows do not fit the paper's layout with --paired {paired}: {sizes}. Each view needs at least that "
            "many, and the labels one row per item (both views' rows less the pairs). See also --transpose."
        )
    fewer, more = sorted(item.n_rows for item in inputs[:2])
    if 0 < fewer < more and more % fewer == 0:
        each = f"i // {more // fewer}"
        links = f"{each}, i" if inputs[0].n_rows == fewer else f"i, {each}"
        return SspchError(
            f"The inputs have different numbers of rows: {sizes}. If each item of the shorter view has "
            f"{more // fewer} of the other in turn, pass --pairs links.npy, made by: i = numpy.arange({more}); "
            f'numpy.save("links.npy", numpy.c_[{links}]). Or else pair them by id (--id-column, --ids), or by the '
            "paper's layout (--paired N). For a features × samples matrix, use --transpose."
        )
    return SspchError(
        f"The inputs have different numbers of rows: {sizes}. Pair them by id (--id-column, --ids), by links "
        "(--pairs), by the paper's layout (--paired N), or by row with NaN rows for an absent view. "
        "For a features × samples matrix, use --transpose."
    )
