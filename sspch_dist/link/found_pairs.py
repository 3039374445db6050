"""A fit's links as pairs for its later stages. They stay in the working store, and tasks read them there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.cluster.runner import Future, Graph, Runner
from sspch_dist.cluster.tasks import Outcome, Shared, Task
from sspch_dist.core.blocks import Block
from sspch_dist.link.found import Tally
from sspch_dist.link.working_rows import LinkedRows
from sspch_dist.method.learned_links import LearnedLinks
from sspch_dist.method.network.training_set import Identities
from sspch_dist.storage.files.sorted_runs import Sorted


def in_parts(pieces: Sorted, row_bytes: float = 0) -> list[Sorted]:
    """Of the usual size, if each row comes to take `row_bytes`, or else as many as it does now."""
    stored = pieces.sizes.sum() / max(len(pieces), 1)
    return pieces.split(memory.PART_BYTES * stored / max(row_bytes, stored)) if len(pieces) else []


def shuffled(pieces: Sorted, seed: int) -> Sorted:
    return pieces[np.random.default_rng(seed).permutation(len(pieces.pieces))]


def first_rows(pieces: Sorted, count: float) -> Sorted:
    """The fewest pieces from the start that have so many."""
    return pieces[: int(np.searchsorted(pieces.pieces["n_rows"].cumsum(), count)) + 1]


@dataclass(frozen=True)
class FoundPairs:
    pieces: Sorted  # in random order
    tally: Tally
    runner: Runner  # which can read them
    is_shared: bool  # so can the fit's workers

    def __len__(self) -> int:
        return self.tally.count

    def on_workers(
        self, graph: Graph, task: Task[Shared, Outcome], shared: Shared, parts: Sequence[Sorted]
    ) -> list[Future]:
        """The task's results, on the fit's own workers."""
        if self.is_shared:
            return list(graph.map("read", task, shared, parts))
        return [graph.put(task(shared, part)) for part in parts]

    def have_rows(self, numbers: np.ndarray) -> np.ndarray:
        """A mask of the rows that are an end of some link."""
        return np.isin(numbers, np.concatenate(list(self._map(_ends_among, numbers))))

    def among(self, rows: Block) -> Block:
        """The pairs that have one of these rows, or a copy of one."""
        return Block.join(list(self._map(_pairs_among, Identities.of(rows))))

    def added_to(self, learned: LearnedLinks) -> LearnedLinks:
        for checksums, probabilities in self._map(_estimates, None):
            learned = learned.with_links(checksums, probabilities).bounded()
        return learned

    def _map(self, task: Task[Shared, Outcome], shared: Shared) -> Iterator[Outcome]:
        return self.runner.map("read links", task, shared, in_parts(self.pieces))


def _ends_among(numbers: np.ndarray, pieces: Sorted) -> np.ndarray:
    return np.intersect1d(numbers, np.concatenate([side.numbers for side in LinkedRows.read(pieces).sides]))


def _pairs_among(wanted: Identities, pieces: Sorted) -> Block:
    pairs = LinkedRows.read(pieces).as_pairs()
    return pairs.take(Identities.of(pairs).among(wanted))


def _estimates(_: None, pieces: Sorted) -> tuple[np.ndarray, np.ndarray]:
    links = LinkedRows.read(pieces)
    return links.checksums, links.probabilities
