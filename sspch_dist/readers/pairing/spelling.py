"""Ids that name one item in two ways: 7, 007 and 7.0; or p7, p7.jpg and photos/p7.jpg."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from sspch_dist.core.ids import note_if_rounded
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
_SCIENTIFIC = re.compile(r"[1-9](\.[0-9]+)?[eE]\+[1-9][0-9]")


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


def note_lost_digits(table: Table, column: int) -> None:
    dtype, subject = table.number_type(column), f"{table.name}: column {table.title(column)!r}"
    if dtype is not None and dtype.kind == "f":
        note_if_rounded(np.array([cell for cell in table.sample(column) if cell], float).astype(dtype), subject)
    elif not table.is_typed and (example := next(filter(_SCIENTIFIC.fullmatch, table.sample(column)), None)):
        notice(
            f"{subject} has ids like {example}, which have lost digits, as long numbers do in a spreadsheet. "
            "Export them again from their source, as text."
        )
