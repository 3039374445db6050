"""The pass that brings the two rows of each candidate together, on the workers.

The first view is taken a part at a time. Each part is sent to the workers, which read the second view against it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from sspch_dist.core.blocks import Block, Matrix, bytes_of
from sspch_dist.link.scorer import Scorer
from sspch_dist.link.sides import HasBlocks, RowSet, is_among
from sspch_dist.link.signals import Comparer

COMPARED_BYTES = 2**25


@dataclass(frozen=True)
class _Part:
    comparer: Comparer
    scorer: Scorer | None
    rows: Matrix  # of the first view
    pairs: np.ndarray  # a place among those, and a row number of the second view; in the order of the latter
    cosines: np.ndarray

    @cached_property
    def _prepared(self) -> Any:
        return self.comparer.prepared(0, self.rows)

    def compared(self, span: HasBlocks) -> list[np.ndarray]:
        found = []
        for block in span.blocks():
            own = slice(*np.searchsorted(self.pairs[:, 1], [block.rows[0], block.rows[-1] + 1]))
            needed, places = np.unique(self.pairs[own, 1], return_inverse=True)
            if len(needed):
                second = self.comparer.prepared(1, block.views[1][needed - block.rows[0]].matrix())
                signals = self.comparer.signals(self._prepared, second, np.column_stack([self.pairs[own, 0], places]))
                signals = np.column_stack([self.cosines[own], signals])
                found.append(signals if self.scorer is None else self.scorer(signals))
        return found


def compared(
    comparer: Comparer, row_sets: Sequence[RowSet], pairs: np.ndarray, cosines: np.ndarray, scorer: Scorer | None = None
) -> np.ndarray:
    """Each pair's signals, with its cosine first; or its score. The pairs are rising row numbers."""
    results, start = [], 0
    for block in _parts(row_sets[0], np.unique(pairs[:, 0])):
        stop = int(np.searchsorted(pairs[:, 0], block.rows[-1], "right"))
        order = start + np.argsort(pairs[start:stop, 1], kind="stable")
        own_pairs = np.column_stack([np.searchsorted(block.rows, pairs[order, 0]), pairs[order, 1]])
        part = _Part(comparer, scorer, block.views[0].matrix(), own_pairs, cosines[order])
        found = [each for of_span in row_sets[-1].map("compare", _Part.compared, part) for each in of_span]
        results.append(np.concatenate(found)[np.argsort(order)])
        start = stop
    return np.concatenate(results)


def _parts(row_set: RowSet, rows: np.ndarray) -> Iterator[Block]:
    held: list[Block] = []
    for block in row_set.wanted(partial(is_among, rows)):
        held += [block] if len(block) else []
        if sum(bytes_of(each.views[0].values) for each in held) >= COMPARED_BYTES:
            yield Block.join(held)
            held = []
    if held:
        yield Block.join(held)
