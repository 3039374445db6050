"""The one place that decides which columns of a table are ids, labels, features and links."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import columns
from sspch_dist.readers.table import IdColumn, Kind, Table, Trust
from sspch_dist.readers.text.numbers import looks_numeric
from sspch_dist.storage.rows.column_names import listed, places, plain
from sspch_dist.storage.stores.exports import LINK_COLUMNS

TELLING_ROWS = 5  # fewer whole numbers than this may all differ by chance


@dataclass(frozen=True)
class Hints:
    """What the command, and its other inputs, say about a table."""

    id_columns: Sequence[str] = ()
    shared: Collection[str] = ()  # the other inputs' column names, in plain form
    label_columns: Collection[int] = ()  # the columns of this very table that give the labels
    label_name: str | None = None  # of the label column, if that is in another table
    model_columns: Sequence[str] | None = None


@dataclass(frozen=True)
class Roles:
    ids: IdColumn | None
    columns: list[int]


def of_features(table: Table, hints: Hints) -> Roles:
    if table.array is not None:
        return _of_array(table, hints)
    ids = _stated_ids(table, hints) or _leading_names(table)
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
        _note_doubtful_features(table, chosen, hints)
    left_out = [table.title(j) for j in sorted(set(rest) - set(chosen))]
    if left_out and table.selector is None:
        remedy = f"To choose the columns, write {table.choosing('a,b')}."
        notice(f"{table.name}: left out of the features: {listed(left_out)}. {remedy}")
    if not chosen:
        raise SspchError(f"{table.name} has no feature columns. {columns.listing(table)}")
    return Roles(ids, chosen)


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


def of_links(table: Table, view_names: Sequence[str]) -> list[int]:
    """View 0's column, then view 1's: those asked for, those named after the views, or else the only two."""
    named = [columns.find(table, [name, f"{name}_id"]) for name in view_names]
    used = table.used_columns()
    if table.selector is not None:
        chosen = columns.select(table, table.selector)
    elif None not in named:
        chosen = [j for j in named if j is not None]
    elif tuple(table.header or ()) == LINK_COLUMNS:  # from `sspch match`
        chosen = [0, 1]
    else:
        unnamed = [j for j in table.index if columns.is_index(table.title(j))]
        chosen = used if len(used) == 2 else [j for j in used if j not in unnamed]
    if len(chosen) != 2:
        raise SspchError(
            f"{table.name} must have two columns of ids, one for each view. If it has more, choose them as in "
            f"{table.name}:A,B. {columns.listing(table)}"
        )
    return chosen[::-1] if named[0] == chosen[1] or named[1] == chosen[0] else chosen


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
    return Roles(found.ids and replace(found.ids, column=int(moved[0])), moved[len(id_titles) :].tolist())


def are_whole(cells: Sequence[str]) -> bool:
    return bool(cells) and all(cell.removeprefix("-").isdecimal() for cell in cells)


def _are_distinct(cells: Sequence[str]) -> bool:
    return all(cells) and len(set(cells)) == len(cells)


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
    """`in_the_way` are the columns that would otherwise be read as data: for those, ids are the only sound reading."""
    named_index = [j for j in table.index if not columns.is_index(table.title(j))]
    first = in_the_way[:1] if len(in_the_way) > 1 else []

    def could_be(j: int) -> bool:
        name = table.header[j] if table.header else ""
        if j in table.partitions or plain(name) in columns.LABEL_NAMES:
            return False
        if j in named_index or _looks_like_ids(table, j):
            return True
        if table.kind(j) is Kind.TEXT and (j in first or plain(name) in hints.shared):
            return (numeric and j in first) or _are_distinct(table.sample(j))
        if table.kind(j) is Kind.NUMBER and j not in in_the_way and name and plain(name) in hints.shared:
            cells = table.sample(j)
            return len(cells) >= TELLING_ROWS and are_whole(cells) and _are_distinct(cells)
        cells = table.sample(j) if j in first and len(in_the_way) == 2 and not numeric else []
        return len(cells) >= TELLING_ROWS and are_whole(cells) and _are_distinct(cells)  # a numbered list of labels

    def merit(j: int) -> tuple[bool, ...]:
        return _are_distinct(table.sample(j)), plain(table.title(j)) in hints.shared, _looks_like_ids(table, j)

    best = max(filter(could_be, [*named_index, *spare]), key=merit, default=None)
    if best is None:
        return None
    if best not in in_the_way:
        is_named = best in named_index or _looks_like_ids(table, best)
        return IdColumn(best, Trust.POSSIBLE, table.kind(best) is Kind.NUMBER and not is_named)
    notice(
        f"{table.name}: column {table.title(best)!r} is read as naming the rows. To use another, {table.naming_ids()}."
    )
    return IdColumn(best, Trust.LIKELY)


def _looks_like_ids(table: Table, column: int) -> bool:
    if not table.header or not columns.suggests_id(table.header[column]):
        return False
    if table.kind(column) not in (Kind.TEXT, Kind.NUMBER):
        return False
    cells = table.sample(column)
    is_text = table.kind(column) is Kind.TEXT or not all(map(looks_numeric, filter(None, cells)))
    numbers = [cell.removesuffix(".0") for cell in cells if looks_numeric(cell)]
    if table.kind(column) is Kind.NUMBER and not are_whole(numbers):
        return False
    if columns.says_id(table.header[column]):
        return True
    return _are_distinct(cells) and (is_text or len(cells) >= TELLING_ROWS)


def _selected_features(table: Table, hints: Hints, ids: IdColumn | None) -> list[int]:
    """Those named after the colon, or else the ones that the model was trained on, if the table has them all."""
    if table.selector is None:
        wanted = set(map(plain, hints.model_columns or ()))
        found = [j for j, name in enumerate(table.header) if plain(name) in wanted]
        return found if len(found) == len(hints.model_columns or ()) else []
    chosen = [j for j in columns.select(table, table.selector) if ids is None or j != ids.column]
    by_name = set(map(plain, table.selector.split(",")))
    for j in set(chosen) & set(hints.label_columns):
        if plain(table.title(j)) in by_name:
            notice(f"{table.name}: column {table.title(j)!r} gives the labels and is also a feature, as was asked.")
        else:
            notice(f"{table.name}: column {table.title(j)!r} gives the labels, and is left out of the features.")
            chosen.remove(j)
    if not chosen:
        raise SspchError(f"{table.name}:{table.selector} names no feature column. {columns.listing(table)}")
    for j in chosen:
        if plain(table.title(j)) not in by_name and _looks_like_ids(table, j):
            notice(f"{table.name}: column {table.title(j)!r} looks like ids, but {table.selector} makes it a feature.")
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
    if table.header and plain(table.header[column]) in columns.NEVER_FEATURES:
        return True
    is_named = ids is not None and (ids.trust > Trust.POSSIBLE or ids.column not in table.index)
    is_remark = is_named and table.kind(column) in (Kind.TEXT, Kind.OTHER, Kind.VECTOR)
    return (is_remark and bool(table.header)) or _looks_like_ids(table, column)


def _note_doubtful_features(table: Table, chosen: Sequence[int], hints: Hints) -> None:
    for j in chosen if hints.label_name and table.header else ():
        if plain(table.header[j]) == plain(hints.label_name or ""):
            notice(f"{table.name}: column {table.header[j]!r} has the name of the labels, yet is read as a feature.")
    for j in {chosen[0], chosen[-1]} if chosen else ():
        cells = table.sample(j)
        if len(cells) < TELLING_ROWS or not (are_whole(cells) and _are_distinct(cells)):
            continue
        counts_rows = any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))
        others = [other for other in chosen[:8] if other != j]
        if counts_rows or len(cells) >= 10 * TELLING_ROWS or not any(are_whole(table.sample(k)) for k in others):
            notice(
                f"{table.name}: column {table.title(j)!r} holds whole numbers that all differ, as ids do, yet is read "
                f"as a feature. If it is not one, {table.naming_ids(j)}."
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
