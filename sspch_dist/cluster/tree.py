"""The order in which spans' results are added. It depends on their number alone, and so does the rounding."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Generic, TypeVar

Node = TypeVar("Node")  # a result, or a future or dask value of one
FEW_SPANS = 32  # these go to the driver one by one, so that a kill loses little


def subtree_sizes(n_spans: int, done: int = 0) -> list[int]:
    """How many spans are added up in each subtree, after those `done`. Of n spans, it is about √n."""
    size = 1 if n_spans <= FEW_SPANS else 2 ** math.ceil(math.log2(n_spans) / 2)
    edges = [done, *range(done // size * size + size, n_spans, size), n_spans]
    return [stop - start for start, stop in pairwise(edges) if start < stop]


class Tree(Generic[Node]):
    """Adds neighbours in pairs as they come, so it holds at most one node of each height."""

    def __init__(self, combine: Callable[[Sequence[Node]], Node]) -> None:
        self._combine, self._count = combine, 0
        self._nodes: list[Node] = []

    def add(self, leaf: Node) -> None:
        self._nodes.append(leaf)
        self._count += 1
        while len(self._nodes) > self._count.bit_count():
            self._join_last()

    def root(self) -> Node:
        while len(self._nodes) > 1:
            self._join_last()
        return self._nodes.pop()

    def _join_last(self) -> None:
        self._nodes[-2:] = [self._combine(self._nodes[-2:])]


def total(leaves: Iterable[Node], combine: Callable[[Sequence[Node]], Node]) -> Node:
    tree = Tree(combine)
    for leaf in leaves:
        tree.add(leaf)
    return tree.root()
