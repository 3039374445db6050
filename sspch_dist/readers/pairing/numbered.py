"""Inputs that go together by position, held against each other shard by shard."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sspch_dist.errors import SspchError, some
from sspch_dist.readers.numbering import shard_keys
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.pairing.moves import moved
from sspch_dist.storage.rows.labels import natural_key
from sspch_dist.storage.rows.sources import Source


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
