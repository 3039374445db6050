"""Whether a table's columns are text that describes its items, or features with some remarks beside them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from sspch_dist.readers import columns
from sspch_dist.readers.table import Kind, Table
from sspch_dist.readers.text import values
from sspch_dist.storage.rows.column_names import plain

VARIED_SHARE = 0.1  # of its cells differ in a column that is more than a class or a split
PHONE_GROUPS = 5  # so many bare numbers in a cell, at most, are no vector


def named_columns(table: Table, model_columns: Sequence[str] | None) -> list[int]:
    """Those after the colon, or else the ones that the model was trained on, if the table has them all."""
    if table.selector is not None:
        return columns.select(table, table.selector)
    wanted = set(map(plain, model_columns or ()))
    found = [j for j, name in enumerate(table.header) if plain(name) in wanted]
    return found if len(found) == len(model_columns or ()) else []


def may_describe(table: Table, column: int) -> bool:
    """Lists of words do too. Another table's ids do not."""
    if column in table.partitions or (table.header and columns.says_id(table.header[column])):
        return False
    if table.kind(column) is Kind.OTHER:
        return all(cell.startswith(("['", '["', "[]")) for cell in table.sample(column) if cell)
    return not _is_vector(table, column)


def _is_vector(table: Table, column: int) -> bool:
    if table.kind(column) is not Kind.VECTOR:
        return False
    first = next(filter(None, table.sample(column)), "")
    return not (first.replace(" ", "").isdecimal() and len(first.split()) <= PHONE_GROUPS)


def is_key(table: Table, column: int) -> bool:
    """Whether it may name the rows: no two cells are equal, and they are codes, and not words."""
    if table.kind(column) not in (Kind.TEXT, Kind.NUMBER):
        return False
    cells, title = table.sample(column), table.header[column] if table.header else ""
    if columns.says_id(title):
        return True
    if not all(cells) or len(set(cells)) < len(cells) or any(values.n_words(cell) > 1 for cell in cells):
        return False
    is_titled = columns.suggests_id(title) and not plain(title).removesuffix("s").endswith("name")
    are_codes = table.kind(column) is Kind.TEXT and not any(map(str.isalpha, cells))
    return is_titled or are_codes


def is_text(table: Table, described: Sequence[int], offered: Sequence[int], is_preferred: bool, is_guess: bool) -> bool:
    """Unless the user has listed the columns, a row must have more words than numbers."""
    texts = [j for j in described if table.kind(j) is Kind.TEXT]
    if not texts or any(_is_vector(table, j) for j in offered):
        return False
    numbers = [j for j in described if table.kind(j) is Kind.NUMBER]
    if not numbers or not is_guess:
        return True
    if max(Counter(columns.family(table.title(j)) for j in numbers).values()) > 1:  # such as f0, f1
        return False
    samples = [cells for cells in map(table.sample, texts) if len(set(cells)) > VARIED_SHARE * len(cells)]
    n_words = sum(sum(map(values.n_words, cells)) / len(cells) for cells in samples)
    return n_words > (0 if is_preferred else len(numbers))
