"""Ids that name one item in two ways: 7, 007 and 7.0; or p7, p7.jpg and photos/p7.jpg."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from sspch_dist.core.ids import refuse_rounded
from sspch_dist.errors import notice
from sspch_dist.readers.table import SAMPLE_ROWS, Table
from sspch_dist.storage.rows.sources import Source

if TYPE_CHECKING:
    from sspch_dist.readers.pairing.join import IdJoin

_ENDINGS = (
    "jpe?g|png|gif|bmp|tiff?|webp|heic|avif|dcm|mp[34]|m4a|wav|flac|ogg|avi|mkv|mov|webm"
    "|txt|json|xml|html?|pdf|np[yz]|pth?"
)
# Both Python and DuckDB read these. The first group is the part that counts.
_FILE = rf"(?i)^(?:.*[/\\])?([^/\\]+)\.(?:{_ENDINGS})$"
_NUMBER = r"^0*([0-9]+)(?:\.0+)?$"
# What two spellings of one id may have in common, in SQL.
_LETTERS_AND_DIGITS = r"regexp_replace(lower(strip_accents(id)), '[^\pL\pN]', '', 'g')"
_LONGEST_WORD = r"list_max([(length(w), w) FOR w IN regexp_extract_all(lower(id), '[\pL\pN]+')])[2]"
_DIGITS = r"array_to_string(regexp_extract_all(id, '0*([0-9]+)', 1), ' ')"


def _forms(ids: Source) -> set[tuple[str, ...]]:
    """What stands before and after the part that counts, in the first ids."""
    forms = set()
    for name in map(str, ids.matrix(0, min(SAMPLE_ROWS, ids.shape[0])).tolist()):
        file = re.match(_FILE, name)
        stem = file[1] if file else name
        number = re.match(_NUMBER, stem)
        padding = str(number.end(1)) if number and number.start(1) else ""
        around = (name[: file.start(1)], name[file.end(1) :]) if file else ()
        forms.add((*around, padding, stem[number.end(1) :] if number else ""))
    return forms


def may_differ(first: Source, second: Source) -> bool:
    return (first.key or first) != (second.key or second) and _forms(first) != _forms(second)


def other_spellings(join: IdJoin, query: str, like: Source, subject: str) -> str | None:
    """A table (id, respelt) of the ids from `query` that `like` spells in another way, if there are any.

    Where either has both 7 and 007, those are two items. Folders and endings are ignored only if most ids need that.
    """
    for key, must_be_most in ((_without(_NUMBER, _without(_FILE, "id")), True), (_without(_NUMBER, "id"), False)):
        mine, theirs = (
            f"(SELECT {key} AS k, min(id) AS id FROM ({ids}) GROUP BY k HAVING min(id) = max(id))"
            for ids in (query, f"SELECT id FROM {join.table(like)}")
        )
        matched = join.made(f"SELECT a.id AS id, b.id AS respelt FROM {mine} a JOIN {theirs} b USING (k)")
        unlike = f"FROM {matched} WHERE id <> respelt"
        ((n_matched,),) = join.rows(f"SELECT count(*) FROM {matched}")
        ((n_unlike, example, respelt),) = join.rows(f"SELECT count(*), min(id), arg_min(respelt, id) {unlike}")
        if n_unlike and (2 * n_unlike > n_matched or not must_be_most):
            notice(f"{subject} spells {n_unlike:,} id(s) in another way; {example!r} is taken for {respelt!r}.")
            return join.made(f"SELECT * {unlike}", "VIEW")
    return None


def _without(pattern: str, text: str) -> str:
    return rf"regexp_replace({text}, '{pattern}', '\1')"


def respelt(join: IdJoin, ids: Source, like: Source, subject: str) -> Source:
    """`ids`, each as `like` spells it."""
    table = join.table(ids)
    spellings = other_spellings(join, f"SELECT id FROM {table}", like, subject)
    if spellings is None:
        return ids
    both = f"{table} LEFT JOIN {spellings} USING (id)"
    return join.ids_of(join.made(f"SELECT coalesce(respelt, id) AS id FROM {both} ORDER BY position"), ids)


def resemblance(join: IdJoin, first: Source, second: Source, by_digits: bool) -> tuple[str, str, bool] | None:
    """If most ids of one have a like in the other: an example from each, and whether the likes stand row by row.

    That is too loose to join on: img7 and cap7 may be one item, or each its own input's seventh.
    """
    fewest = min(first.shape[0], second.shape[0])
    for key in (_LETTERS_AND_DIGITS, _LONGEST_WORD, *[_DIGITS] * by_digits):
        keyed = [f"(SELECT {key} AS k, id, position FROM {join.table(ids)})" for ids in (first, second)]
        mine, theirs = (f"(SELECT k, min(id) AS id FROM {each} WHERE k <> '' GROUP BY k)" for each in keyed)
        alike = f"{mine} a JOIN {theirs} b USING (k)"
        ((count, example, other),) = join.rows(
            f"SELECT count(*), min(a.id) FILTER (a.id <> b.id), arg_min(b.id, a.id) FILTER (a.id <> b.id) FROM {alike}"
        )
        if 2 * count >= fewest and example is not None:
            in_step = f"{keyed[0]} a JOIN {keyed[1]} b USING (position, k)"
            return example, other, join.rows(f"SELECT count(*) FROM {in_step}") == [(first.shape[0],)]
    return None


def refuse_lost_digits(table: Table, column: int) -> None:
    dtype, subject = table.number_type(column), f"{table.name}: column {table.title(column)!r}"
    if dtype is not None and dtype.kind == "f":
        refuse_rounded(np.array([cell for cell in table.sample(column) if cell], float).astype(dtype), subject)
