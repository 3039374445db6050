"""What the driver learns of refinement's first window, whose rows stay on the workers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from sspch_dist import progress
from sspch_dist.cluster.runner import Future, Graph
from sspch_dist.core.blocks import VIEWS, Block
from sspch_dist.core.features.maps import ViewMap
from sspch_dist.core.refine.identities import Identities
from sspch_dist.core.refine.setup import TrainingBlock
from sspch_dist.core.refine.sizes import Sizes
from sspch_dist.core.refine.slots import Slots, columns_used, is_crowded


class Survey:
    def __init__(self, graph: Graph, parts: list[Future], maps: Sequence[ViewMap], sizes: Sequence[Sizes]) -> None:
        self._graph, self._parts, self._sizes = graph, parts, sizes
        crowded = [v for v in VIEWS if is_crowded(maps[v].width, sizes[v].slots)]
        self._counts = {v: np.zeros(maps[v].width, np.int64) for v in crowded}
        of_parts = []
        with progress.stage("read rows to refine", len(parts)) as advance:
            for future in [graph.submit("survey", partial(_survey, crowded), part) for part in parts]:
                identities, used = graph.result(future)
                of_parts.append(identities)
                for v, (columns, counts) in used.items():
                    self._counts[v][columns] += counts
                advance(1)
        self.identities = Identities.join(of_parts)

    def slots(self, v: int) -> Slots:
        most = self._sizes[v].slots
        return Slots.by_frequency(self._counts[v], most) if v in self._counts else Slots(most)

    def rows_among(self, wanted: Identities) -> Block:
        """In order of number."""
        futures = [self._graph.submit("survey", partial(_rows_among, wanted), part) for part in self._parts]
        rows = Block.join(list(map(self._graph.result, futures)))
        return rows.take(np.argsort(rows.rows, kind="stable"))


def _survey(crowded: Sequence[int], part: TrainingBlock) -> tuple[Identities, dict[int, tuple[np.ndarray, np.ndarray]]]:
    return part.identities, {v: columns_used(part.block.views[v]) for v in crowded}


def _rows_among(wanted: Identities, part: TrainingBlock) -> Block:
    return part.block.take(part.identities.among(wanted))
