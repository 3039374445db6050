"""Pairing shards by their numbers, where a view lacks some that the other has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.checks.findings import some
from sspch_dist.errors import notice
from sspch_dist.readers.numbering import shard_numbers
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.pairing.interpretations import Input
from sspch_dist.readers.pairing.moves import moved
from sspch_dist.storage.rows.sources import Source


@dataclass(frozen=True)
class Numbered:
    sizes: Sequence[dict[int, int]]  # each view's shards' rows, by their numbers

    @classmethod
    def of(cls, views: Sequence[Input]) -> Numbered | None:
        """None where position says as much: the views may be cut differently, or one may count from 1."""
        sizes = []
        for view in views:
            numbers = shard_numbers(view.file_order.names) if view.file_order else []
            if not view.file_order or not numbers:
                return None
            sizes.append(dict(zip(numbers, np.diff(view.file_order.ends, prepend=0).tolist(), strict=True)))
        shared, lacking = (
            sizes[0].keys() & sizes[1].keys(),
            [sorted(sizes[1 - v].keys() - sizes[v].keys()) for v in VIEWS],
        )
        has_gap = any(min(sizes[v]) < number < max(sizes[v]) for v in VIEWS for number in lacking[v])
        is_cut_alike = 2 * len(shared) > max(map(len, sizes)) and all(sizes[0][n] == sizes[1][n] for n in shared)
        if not is_cut_alike or not (has_gap or sum(sizes[0].values()) != sum(sizes[1].values())):
            return None
        gaps = " and ".join(f"{views[v].name} lacks shard {some(lacking[v])}" for v in VIEWS if lacking[v])
        notice(f"Shards are paired by their numbers. As {gaps}, the other view's rows there have no partner.")
        return cls(sizes)

    @property
    def n_items(self) -> int:
        return sum((self.sizes[0] | self.sizes[1]).values())

    def view_like(self, other: Input) -> int | None:
        """The view whose shards these files follow."""
        numbers = shard_numbers(other.paths)
        return next((v for v in VIEWS if numbers == list(self.sizes[v]) and other.interpretation(self.n_rows(v))), None)

    def n_rows(self, v: int) -> int:
        return sum(self.sizes[v].values())

    def placed(self, source: Source, v: int, options: ReadOptions) -> Source:
        """With gaps for the shards that view `v` lacks."""
        sizes = dict(sorted((self.sizes[0] | self.sizes[1]).items()))
        ends = dict(zip(sizes, np.cumsum(list(sizes.values())).tolist(), strict=True))
        places = (np.arange(ends[number] - size, ends[number]) for number, size in self.sizes[v].items())
        return moved(source, places, self.n_items, options)
