"""The one place that decides which columns of a table are ids, labels, features and links."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from sspch_dist.core.text import is_text_width
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import columns, wording
from sspch_dist.readers.table import Features, IdColumn, Kind, Table, Trust
from sspch_dist.readers.text.values import in_full, is_scientific, looks_numeric
from sspch_dist.storage.rows.column_names import listed, places, plain

if TYPE_CHECKING:
    from sspch_dist.method.model import KnownView

TELLING_ROWS = 5  # fewer whole numbers than this may all differ by chance
MANY_ROWS = 50  # likewise, for a column that would otherwise be a feature
MOSTLY = 0.8  # the share of its cells that differ in a key with a few blanks or repeats


@dataclass(frozen=True)
class Hints:
    """What the command, and its other inputs, say about a table."""

    id_columns: Sequence[str] = ()
    shared: Collection[str] = ()  # the other inputs' column names, in plain form
    label_columns: Collection[int] = ()  # the columns of this very table that give the labels
    label_name: str | None = None  # of the label column, if that is in another table
    model_columns: Sequence[str] | None = None
    is_text: bool | None = None  # as the model's view is
    prefers_text: bool = False  # unless its numbers are plainly a set of features

    def of_model(self, view: KnownView | None) -> Hints:
        if view is None:
            return self
        return replace(self, model_columns=view.column_names, is_text=is_text_width(view.width))


@dataclass(frozen=True)
class Roles:
    ids: IdColumn | None
    columns: list[int]
    is_text: bool = False

    def read(self, table: Table) -> Features:
        return (table.cells if self.is_text else table.features)(self.columns, self.ids)


def of_features(table: Table, hints: Hints) -> Roles:
    if table.array is not None:
        return _of_array(table, hints)
    stated = _stated_ids(table, hints)
    if found := _of_text(table, hints, stated):
        return found
    ids = stated or _leading_names(table)
    rest = _without_ids(table, ids)
    selected = _selected_features(table, hints, ids)
    chosen = selected or _vector_column(table, rest, hints)
    if ids is None:
        is_beside = table.selector is not None or (table.is_typed and chosen and not selected)
        would_be_features = [] if is_beside else rest
        spare = sorted(set(rest) - {*chosen, *hints.label_columns})
        ids = _guessed_ids(table, spare, hints, would_be_features, numeric=True) or _saved_index(table)
        rest = _without_ids(table, ids)
    if not chosen:
        chosen = [j for j in rest if not _is_aside(table, j, hints, ids)]
        _check_whole_numbers(table, chosen)
    _note_left_out(table, rest, chosen)
    if not chosen:
        raise SspchError(f"{table.name} has no feature columns. {columns.listing(table)}")
    return Roles(ids, chosen)


def _note_left_out(table: Table, rest: Sequence[int], chosen: Sequence[int]) -> None:
    left_out = [table.title(j) for j in sorted(set(rest) - set(chosen))]
    if left_out and table.selector is None:
        remedy = f"To choose the columns, write {table.choosing('a,b')}."
        notice(f"{table.name}: left out of the features: {listed(left_out)}. {remedy}")


def _of_text(table: Table, hints: Hints, ids: IdColumn | None) -> Roles | None:
    """None unless the table is a view of text, in which numbers may stand too."""
    rest = _without_ids(table, ids)
    if hints.is_text is False or (not hints.is_text and not any(table.kind(j) is Kind.TEXT for j in rest)):
        return None
    named = wording.named_columns(table, hints.model_columns)
    is_by_pattern = table.selector is None or "*" in table.selector
    kept = [j for j in named or rest if j in rest and (j not in hints.label_columns or not is_by_pattern)]
    if is_by_pattern and not (named and table.selector is None):
        kept = [j for j in kept if wording.may_describe(table, j) and not _is_titled_as_labels(table, j, hints)]
    keys = [
        j
        for j in rest
        if wording.is_key(table, j) and j not in hints.label_columns and (is_by_pattern or j not in named)
    ]
    described = [j for j in kept if j not in keys] or kept
    if hints.is_text is None and not wording.is_text(
        table, described, named or rest, hints.prefers_text, is_by_pattern
    ):
        return None
    ids = ids or _guessed_ids(table, [j for j in keys if j not in named], hints, [] if named else rest, numeric=True)
    ids = ids or _saved_index(table)
    rest = _without_ids(table, ids)
    chosen = [j for j in kept if j in rest]
    _note_left_out(table, rest, chosen)
    return Roles(ids, chosen, is_text=True) if chosen else None


def _of_array(table: Table, hints: Hints) -> Roles:
    """Of several arrays that may name its rows, one that the other inputs have too serves best."""
    if table.declared_ids is None or table.width == 2:
        return Roles(table.declared_ids, [0])

    def merit(j: int) -> tuple[bool, ...]:
        title = table.title(j)
        return _are_distinct(table.sample(j)), plain(title) in hints.shared, columns.says_id(title.rpartition("/")[2])

    return Roles(IdColumn(max(range(1, table.width), key=merit), table.declared_ids.trust), [0])


def of_labels(table: Table, hints: Hints) -> Roles:
    if table.array is not None:
        return _of_array(table, hints)
    ids = _stated_ids(table, hints)
    rest = _without_ids(table, ids)
    chosen = columns.select(table, table.selector) if table.selector else _usual_label_column(table, rest)
    if ids is None:
        spare = sorted(set(rest) - set(chosen)) if chosen or len(rest) > 1 else []
        ids = _guessed_ids(table, spare, hints, [] if chosen else rest) or _saved_index(table)
        rest = _without_ids(table, ids)
    chosen = chosen or _only_repeating_column(table, rest) or rest
    if not chosen:
        raise SspchError(f"{table.name} has ids but no labels. {columns.listing(table)}")
    return Roles(ids, chosen)


def of_texts(table: Table, hints: Hints) -> Roles:
    if table.array is not None:
        return Roles(table.declared_ids, [0])
    ids = _stated_ids(table, hints)
    rest = _without_ids(table, ids)
    chosen = rest if table.selector is None else columns.select(table, table.selector)
    if len(chosen) != 1 and table.selector is None:
        raise SspchError(f"Name the column of texts, as in {table.name}:COLUMN. {columns.listing(table)}")
    spare = [j for j in rest if j not in chosen]
    ids = ids or _guessed_ids(table, spare, hints, [j for j in spare if _looks_like_ids(table, j)])
    if ids is None:
        notice(f"{table.name} has no id column, so its texts will be paired by row; see --id-column.")
    return Roles(ids, chosen)


def of_id_file(table: Table, hints: Hints) -> int:
    if table.array is not None:
        return 0
    ids = _stated_ids(table, hints)
    rest = _without_ids(table, ids)
    if table.selector is not None:
        return columns.select(table, table.selector)[0]
    if ids is None and len(rest) > 1:
        ids = _guessed_ids(table, rest, hints, rest)
    if ids is None and len(rest) != 1:
        raise SspchError(
            f"{table.name} has several columns. Name the ids, as in {table.name}:COLUMN. {columns.listing(table)}"
        )
    return rest[0] if ids is None else ids.column


def possible_keys(table: Table) -> list[int]:
    """The columns that rows could be matched by, likeliest first."""
    if table.array is not None or not table.header:
        return list(range(1, table.width)) if table.array is not None else []
    used = [j for j in table.used_columns() if j not in table.partitions and not columns.is_index(table.title(j))]
    used = [j for j in used if plain(table.title(j)) not in columns.LABEL_NAMES]
    named = [j for j in used if _looks_like_ids(table, j)]
    has_vectors = any(table.kind(j) is Kind.VECTOR for j in used)
    others = [j for j in used if j not in named and (has_vectors or table.kind(j) is Kind.TEXT)]
    return named + [j for j in others if _could_be_key(table, j)]


def references(table: Table, own: IdColumn) -> list[str]:
    """The titles of the other columns that may name another table's items."""
    titled = [j for j in table.used_columns() if table.header and j != own.column and j not in table.partitions]
    return [table.title(j) for j in titled if table.array is None and _looks_like_ids(table, j)]


def _could_be_key(table: Table, column: int) -> bool:
    """Unlike a class or a split, it has many values."""
    if table.kind(column) not in (Kind.TEXT, Kind.NUMBER):
        return False
    cells = table.sample(column)
    return (table.kind(column) is Kind.TEXT or are_whole(cells)) and 10 * len(set(cells)) >= len(cells)


def carried_over(found: Roles, leading: Table, shard: Table, afresh: Callable[[Table], Roles]) -> Roles:
    """A shard's roles. Its first rows alone might suggest others."""
    if (shard.header, shard.width) == (leading.header, leading.width):
        return found
    id_titles = [leading.title(found.ids.column)] if found.ids else []
    titles = [*id_titles, *(leading.title(j) for j in found.columns)]
    same_columns = sorted(map(plain, shard.header)) == sorted(map(plain, leading.header))
    moved = places(titles, shard.header) if same_columns else None
    if moved is None:
        return afresh(shard)
    return Roles(
        found.ids and replace(found.ids, column=int(moved[0])), moved[len(id_titles) :].tolist(), found.is_text
    )


def are_whole(cells: Sequence[str]) -> bool:
    return bool(cells) and all(cell.removeprefix("-").isdecimal() for cell in cells)


def _are_distinct(cells: Sequence[str]) -> bool:
    return all(cells) and len(set(cells)) == len(cells)


def _mostly_differ(cells: Sequence[str]) -> bool:
    """In a few rows, one repeat is too many to tell."""
    n_different = len(set(cells) - {""})
    return n_different == len(cells) or (len(cells) >= 2 * TELLING_ROWS and n_different >= MOSTLY * len(cells))


def _without_ids(table: Table, ids: IdColumn | None) -> list[int]:
    taken = {*table.index, ids and ids.column}
    return [j for j in table.used_columns() if j not in taken]


def _stated_ids(table: Table, hints: Hints) -> IdColumn | None:
    """Those that the user or the file's writer has marked as such."""
    named = columns.find(table, [*hints.id_columns, columns.USUAL_ID])
    if named is not None:
        return IdColumn(named, Trust.GIVEN)
    for name in hints.id_columns:
        found = table.index[:1] if columns.is_index(name) else columns.by_number(table, name)
        if found:
            return IdColumn(found[0], Trust.GIVEN)
    for j in table.index:
        if not _holds_row_numbers(table, j):
            notice(f"{table.name}: the saved index holds names, and is read as the ids.")
            return IdColumn(j, Trust.GIVEN)
    return table.declared_ids


def _holds_row_numbers(table: Table, column: int) -> bool:
    if table.is_typed:
        return table.kind(column) is Kind.NUMBER
    return all(cell.isdecimal() and (cell == "0" or cell[0] != "0") for cell in table.sample(column))


def _leading_names(table: Table) -> IdColumn | None:
    used = table.used_columns()
    if table.header or len(used) < 2 or table.kind(used[0]) is not Kind.TEXT:
        return None
    notice(f"{table.name} has no header; its first column is text, and is read as the ids.")
    return IdColumn(used[0], Trust.GIVEN)


def _saved_index(table: Table) -> IdColumn | None:
    """Numbers, which may name the items or be left over from a sort or a split."""
    return IdColumn(table.index[0], Trust.POSSIBLE) if table.index else None


def _guessed_ids(
    table: Table, spare: Sequence[int], hints: Hints, in_the_way: Sequence[int], numeric: bool = False
) -> IdColumn | None:
    """`in_the_way` are the columns that would otherwise be read as data: for those, ids are the only sound reading.

    A few blanks or repeats do not disqualify a key, or its rows would go by position without a word.
    """
    named_index = [j for j in table.index if not columns.is_index(table.title(j))]
    first = in_the_way[:1] if len(in_the_way) > 1 else []
    families = Counter(columns.family(table.title(j)) for j in in_the_way)

    def is_shared(j: int) -> bool:
        return bool(table.header and table.header[j]) and plain(table.header[j]) in hints.shared

    def is_numbered_list(j: int) -> bool:  # of labels
        return j in first and len(in_the_way) == 2 and not numeric and _is_key_of_numbers(table, j, TELLING_ROWS)

    def could_be(j: int) -> bool:
        if j in table.partitions or (table.header and plain(table.header[j]) in columns.LABEL_NAMES):
            return False
        if j in named_index or _looks_like_ids(table, j):
            return True
        if table.kind(j) is Kind.TEXT and (j in first or is_shared(j)):
            return (numeric and j in first) or _mostly_differ(table.sample(j))
        if table.kind(j) is Kind.NUMBER and is_shared(j) and j not in in_the_way:
            return _is_key_of_numbers(table, j, TELLING_ROWS)
        is_loner = numeric and is_shared(j) and families[columns.family(table.title(j))] == 1 < len(families)
        stands_out = is_loner and max(families.values()) > 1 and _holds_whole_numbers(table, j)
        return (stands_out and _is_key_of_numbers(table, j, MANY_ROWS)) or is_numbered_list(j)

    def merit(j: int) -> tuple[bool, ...]:
        cells, is_named = table.sample(j), _looks_like_ids(table, j)
        return is_shared(j) and is_named and _mostly_differ(cells), _are_distinct(cells), is_shared(j), is_named

    best = max(filter(could_be, [*named_index, *spare]), key=merit, default=None)
    if best is None:
        return None
    is_named = best in named_index or _looks_like_ids(table, best)
    is_bare_key = table.kind(best) is Kind.NUMBER and not is_named
    if best not in in_the_way:
        return IdColumn(best, Trust.POSSIBLE, is_bare_key)
    notice(
        f"{table.name}: column {table.title(best)!r} is read as naming the rows. To use another, {table.naming_ids()}."
    )
    return IdColumn(best, Trust.LIKELY, is_bare_key and numeric)


def _is_key_of_numbers(table: Table, column: int, fewest: int) -> bool:
    cells = table.sample(column)
    whole = [cell.removesuffix(".0") for cell in cells if cell]
    return len(cells) >= fewest and are_whole(whole) and _mostly_differ(cells)


def _looks_like_ids(table: Table, column: int) -> bool:
    if not table.header or not columns.suggests_id(table.header[column]):
        return False
    if table.kind(column) not in (Kind.TEXT, Kind.NUMBER):
        return False
    cells = table.sample(column)
    is_text = table.kind(column) is Kind.TEXT or not all(map(looks_numeric, filter(None, cells)))
    numbers = [cell.removesuffix(".0") for cell in cells if looks_numeric(cell)]
    numbers = [in_full(cell) or "0" if is_scientific(cell) else cell for cell in numbers]
    if table.kind(column) is Kind.NUMBER and not are_whole(numbers):
        return False
    if columns.says_id(table.header[column]):
        return True
    if is_text:
        return _are_distinct(cells) or len(set(cells)) >= max(TELLING_ROWS, len(cells) // 10)
    return len(cells) >= TELLING_ROWS and _mostly_differ(cells)


def _selected_features(table: Table, hints: Hints, ids: IdColumn | None) -> list[int]:
    """Those named after the colon, or else the ones that the model was trained on, if the table has them all."""
    if table.selector is None:
        return wording.named_columns(table, hints.model_columns)
    chosen = [j for j in columns.select(table, table.selector) if ids is None or j != ids.column]
    by_name = set(map(plain, table.selector.split(",")))
    for j in set(chosen) & set(hints.label_columns):
        if plain(table.title(j)) in by_name:
            notice(f"{table.name}: column {table.title(j)!r} gives the labels and is also a feature, as was asked.")
        else:
            notice(f"{table.name}: column {table.title(j)!r} gives the labels, and is left out of the features.")
            chosen.remove(j)
    for j in [j for j in chosen if table.header and plain(table.title(j)) not in by_name]:
        if _looks_like_ids(table, j) or _is_titled_as_labels(table, j, hints):
            notice(f"{table.name}: column {table.title(j)!r} is left out of the features. To keep it, list it by name.")
            chosen.remove(j)
    if not chosen:
        raise SspchError(f"{table.name}:{table.selector} names no feature column. {columns.listing(table)}")
    return chosen


def _vector_column(table: Table, rest: Sequence[int], hints: Hints) -> list[int]:
    vectors = [j for j in rest if table.kind(j) is Kind.VECTOR and j not in hints.label_columns]
    vectors = [j for j in vectors if plain(table.title(j)) not in columns.LABEL_NAMES]
    if len(vectors) > 1:
        raise SspchError(
            f"{table.name} holds several arrays. Name one, as in {table.choosing(table.title(vectors[0]))}. "
            + columns.listing(table)
        )
    return vectors


def _is_aside(table: Table, column: int, hints: Hints, ids: IdColumn | None) -> bool:
    """Labels, other ids, and text. Text in a table without ids may well be them, so that is left to be an error."""
    if column in hints.label_columns or column in table.partitions:
        return True
    if _is_titled_as_labels(table, column, hints):
        return True
    is_named = ids is not None and (ids.trust > Trust.POSSIBLE or ids.column not in table.index)
    is_remark = is_named and table.kind(column) in (Kind.TEXT, Kind.OTHER, Kind.VECTOR)
    return (is_remark and bool(table.header)) or _looks_like_ids(table, column)


def _is_titled_as_labels(table: Table, column: int, hints: Hints) -> bool:
    """A numbered column, such as 0 or x1, has the labels' title only by chance."""
    title = plain(table.header[column]) if table.header else ""
    is_theirs = hints.label_name is not None and title == plain(hints.label_name) == columns.family(title) != "0"
    return title in columns.NEVER_FEATURES or is_theirs


def _check_whole_numbers(table: Table, chosen: Sequence[int]) -> None:
    """Ids that became a feature would drown the others. A column of a numbered set, such as f0, is no id."""
    families = Counter(columns.family(table.title(j)) for j in chosen)
    loners = [j for j in chosen if families[columns.family(table.title(j))] == 1]
    suspects = loners if table.header else list(dict.fromkeys([*chosen[:1], *chosen[-1:]]))
    for j in (j for j in suspects if _holds_whole_numbers(table, j) and len(chosen) > 1):
        cells = table.sample(j)
        counts_rows = any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))
        if not _are_distinct(cells) or len(cells) < (TELLING_ROWS if counts_rows else MANY_ROWS):
            continue
        others = [other for other in chosen[:8] if other != j and other not in loners]
        if counts_rows or (others and not any(_holds_whole_numbers(table, other) for other in others)):
            everything = "*" if table.header else f"1-{table.width}"
            raise SspchError(
                f"{table.name}: column {table.title(j)!r} holds whole numbers that all differ, as ids do. If they are "
                f"ids, {table.naming_ids(j)}; if they are a feature, {table.taking_all(everything)}."
            )


def _holds_whole_numbers(table: Table, column: int) -> bool:
    dtype = table.number_type(column)
    return (
        (dtype is None or dtype.kind in "iu") and table.kind(column) is Kind.NUMBER and are_whole(table.sample(column))
    )


def _usual_label_column(table: Table, rest: Sequence[int]) -> list[int]:
    usual = {plain(table.header[j]): j for j in rest if table.header and plain(table.header[j]) in columns.LABEL_NAMES}
    if table.is_export and "labels" in usual:
        return [usual["labels"]]
    return list(usual.values()) if len(usual) == 1 else []


def _only_repeating_column(table: Table, rest: Sequence[int]) -> list[int]:
    """In a list without a header, every other column names something."""
    repeating = [j for j in rest if not _are_distinct(table.sample(j))]
    if table.header or len(rest) < 2 or len(repeating) != 1 or len(table.sample(rest[0])) < TELLING_ROWS:
        return []
    notice(f"{table.name} has no header; column {repeating[0] + 1}, the only one with repeats, is read as the labels.")
    return repeating
