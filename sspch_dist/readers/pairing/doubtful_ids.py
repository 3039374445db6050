"""Ids that may not mean what they seem to: those that only count rows, and those that are spelt two ways."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sspch_dist.core.ids import refuse_rounded
from sspch_dist.errors import SspchError, notice, some
from sspch_dist.readers.addresses import shard_keys
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.pairing.moves import moved
from sspch_dist.readers.table import SAMPLE_ROWS, Table
from sspch_dist.storage.rows.labels import natural_key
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


@dataclass(frozen=True)
class ShardList:
    """The files of one input."""

    name: str
    paths: Sequence[str]
    counts: Sequence[int]
    keys: Sequence[str]

    @classmethod
    def of(cls, name: str, paths: Sequence[str], counts: Mapping[str, int]) -> ShardList:
        """An empty file has no count."""
        return cls(name, paths, [counts.get(path, 0) for path in paths], shard_keys(paths) if paths[1:] else [])

    @cached_property
    def sizes(self) -> dict[str, int]:
        """By the shards' keys. Empty if there is one file, or if the names do not tell the shards apart."""
        return dict(zip(self.keys, self.counts, strict=True)) if len(set(self.keys)) == len(self.paths) else {}

    def lacks(self, other: ShardList) -> list[str]:
        return [key for key in other.sizes if key not in self.sizes]


def go_by_name(first: ShardList, second: ShardList) -> bool:
    """Whether like-named shards go together, where some lack their like. If not, the rows go together as they lie."""
    if len(first.paths) < 2 or len(second.paths) < 2:
        return False
    shared = [key for key in first.sizes if key in second.sizes]
    unequal = [key for key in shared if first.sizes[key] != second.sizes[key]]
    are_named_alike = not shared or list(first.sizes) == list(second.sizes) or count_on(first, second)
    if are_named_alike and list(first.counts) == list(second.counts):
        return False
    if not unequal and 2 * len(shared) > max(len(first.paths), len(second.paths)):
        return True
    is_recut = len(first.paths) != len(second.paths) and not (shared and _has_gap(first, second))
    if is_recut or sum(first.counts) != sum(second.counts):  # unequal totals have their own message
        return False
    problem = lacking_shards([first, second])
    if unequal or are_named_alike:
        places = [list(own.sizes).index(unequal[0]) for own in (first, second)] if unequal else []
        i, j = places or [int(np.argmax(np.not_equal(first.counts, second.counts)))] * 2
        problem = f"The shard {first.paths[i]} has {first.counts[i]:,} rows, but {second.paths[j]} {second.counts[j]:,}"
    raise SspchError(
        f"{problem}, so the rows would be out of step. Restore what was lost, or join them by id (--id-column). If "
        "they are only cut differently, save one of them as a single file; or, for two views, pass --paired "
        f"{sum(first.counts)}."
    )


def count_on(first: ShardList, second: ShardList) -> bool:
    """Whether one input numbers its shards from 0 and the other from 1, or else each lacks one at its end."""
    count = len(first.paths)
    return sorted(map(list, (first.sizes, second.sizes))) == [list(map(str, range(i, i + count))) for i in (0, 1)]


def _has_gap(first: ShardList, second: ShardList) -> bool:
    """Whether either lacks a shard of the other's, other than past its own last."""
    lasts = [max(map(natural_key, own.sizes)) for own in (first, second)]
    lacking = [*first.lacks(second), *second.lacks(first)]
    return any(key not in ("0", "") and natural_key(key) < min(lasts) for key in lacking)


def check_alike(rows: ShardList, theirs: ShardList, what: str = "ids") -> None:
    """Where every row needs its own."""
    if go_by_name(rows, theirs):
        raise SspchError(f"{lacking_shards([rows, theirs])}, so rows would get others' {what}. Restore those shards.")


def lacking_shards(inputs: Sequence[ShardList]) -> str:
    lacks = ((own, list(dict.fromkeys(key for other in inputs for key in own.lacks(other)))) for own in inputs)
    return " and ".join(f"{own.name} lacks shard {some(keys)}" for own, keys in lacks if keys) or "Their order differs"


def merged(first: ShardList, second: ShardList) -> ShardList:
    """The items of two views whose shards go by name."""
    sizes, paths = second.sizes | first.sizes, dict(zip(second.keys, second.paths, strict=True))
    paths |= dict(zip(first.keys, first.paths, strict=True))
    keys = sorted(sizes, key=natural_key)
    return ShardList(first.name, [paths[key] for key in keys], [sizes[key] for key in keys], keys)


def placed(source: Source, own: ShardList, items: ShardList, options: ReadOptions) -> Source:
    """With gaps for the shards that this input lacks, and without those that have no items."""
    starts = dict(zip(items.keys, np.cumsum([0, *items.counts]).tolist(), strict=False))
    places = (starts[key] + np.arange(n) if key in starts else np.full(n, -1) for key, n in own.sizes.items())
    return moved(source, places, sum(items.counts), options)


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
