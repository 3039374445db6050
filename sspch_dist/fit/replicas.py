"""Local SGD as a graph of tasks: replicas step from the same weights on their own rows, and are averaged in rounds.

The driver only submits the rounds, and keeps a copy of each one's result.
"""

from __future__ import annotations

import math
import operator
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import cycle

import numpy as np

from sspch_dist.cluster import runner
from sspch_dist.cluster.process import task_threads
from sspch_dist.cluster.runner import Future, Graph, Lost
from sspch_dist.cluster.tasks import as_is
from sspch_dist.core import progress
from sspch_dist.core.blocks import VIEWS
from sspch_dist.method.network.recipe import StepBudget
from sspch_dist.method.network.setup import Change, Setup
from sspch_dist.method.network.trained import Network
from sspch_dist.method.network.trainer import Trainer
from sspch_dist.method.network.training_set import BatchSampler, TrainingSet

FAN_OUT = 4  # workers that get a round's weights from one
CHAIN_ROUNDS = 64  # the scheduler remembers every task behind a result, so the chain is begun afresh after so many


class Replicas:
    """Holds the training sets of one visit, and the newest weights, on the workers."""

    def __init__(self, graph: Graph, setup: Setup, step_budget: StepBudget) -> None:
        self._graph, self._setup, self._effort = graph, graph.put(setup), step_budget
        self._training_sets: list[list[Future]] = []  # of each replica
        self._newest: tuple[Trainer, Future] | None = None  # the driver's copy, and where it came from
        self._chained = 0

    def release(self) -> None:
        self._training_sets = []

    def load(self, parts: list[Future], n_replicas: int, sets_each: int) -> None:
        """Deal a window's parts to the training sets of the next `n_replicas`. The list is emptied, to free them."""
        graph, n_sets = self._graph, n_replicas * sets_each
        dealt = [graph.submit("prepare", partial(Setup.shares, n_sets=n_sets), self._setup, part) for part in parts]
        parts.clear()
        shares = [[graph.submit("share", operator.itemgetter(i), part) for i in range(n_sets)] for part in dealt]
        for first in range(0, n_sets, sets_each):
            of_sets = ([part[i] for part in shares] for i in range(first, first + sets_each))
            lane = len(self._training_sets)
            joined = [graph.submit("join", Setup.training_set, self._setup, own, lane=lane) for own in of_sets]
            self._training_sets.append(joined)

    def trained(self, stage: str, run: int) -> Network:
        """A short run, whole, on the training sets that are loaded."""
        trainer, count = self.begin(run), len(self._training_sets)
        with progress.stage(stage, count * trainer.recipe.steps) as advance:
            for after in self.rounds(trainer, run, range(trainer.recipe.steps)):
                advance(count * (after.done - trainer.done))
                trainer = after
        return self.network(trainer, run)

    def begin(self, run: int) -> Trainer:
        begin = partial(Setup.begin, run=run, has_replicas=len(self._training_sets) > 1)
        return self._fetched(self._graph.submit("begin", begin, self._setup, self._training_sets[0][0], lane=0))

    def rounds(self, trainer: Trainer, run: int, steps: range) -> Iterator[Trainer]:
        """The result of each round, from `trainer` to the end of `steps`, over which the rounds are spread."""
        n_rounds = math.ceil(len(steps) / self._effort.round_steps)
        stops = np.linspace(steps.start, steps.stop, n_rounds + 1).round().astype(int).tolist()
        while trainer.done < steps.stop and not trainer.is_finished:
            try:
                for trainer in self._chain(trainer, run, [stop for stop in stops if stop > trainer.done]):  # noqa: B020
                    yield trainer
            except Lost:  # Dask would compute every round again, and the driver's copy is but one round old
                self._newest = None

    def network(self, trainer: Trainer, run: int) -> Network:
        inputs = self._setup, self._on_workers(trainer), self._training_sets[0][0]
        try:
            future = self._graph.submit("network", partial(Setup.network, run=run), *inputs, lane=0)
            return self._graph.result(future, relying_on=inputs[1])
        except Lost:
            del future, inputs
            self._newest = None
        return self.network(trainer, run)

    def _chain(self, trainer: Trainer, run: int, stops: Sequence[int]) -> Iterator[Trainer]:
        """One round is submitted ahead, so that no worker waits for the driver."""
        if self._chained >= CHAIN_ROUNDS:
            self._newest = None
        chain, to_submit = deque([self._on_workers(trainer)]), deque(stops[: CHAIN_ROUNDS - self._chained])
        while (to_submit or len(chain) > 1) and not trainer.is_finished:
            while to_submit and len(chain) < 3:
                chain.append(self._round(chain[-1], run, to_submit.popleft()))
            trainer = self._fetched(chain[1], relying_on=chain.popleft())
            self._chained += 1
            yield trainer

    def _round(self, before: Future, run: int, stop: int) -> Future:
        graph, count = self._graph, len(self._training_sets)
        step = partial(_stepped, run=run, stop=stop, has_two_threads=count == 1 or 2 * count <= graph.threads)
        if count == 1:
            after = graph.submit("replica", partial(step, replica=0), before, self._training_sets[0], lane=0)
            return graph.submit("average", partial(Setup.validated, run=run), self._setup, after, lane=0)
        sources = cycle(self._relayed(before, range(min(count, graph.n_lanes))))
        changes = [
            graph.submit("replica", partial(_change, partial(step, replica=number)), next(sources), own, lane=number)
            for number, own in enumerate(self._training_sets)
        ]
        # Lanes go round the workers, so these neighbours in the tree are on one worker if there are few.
        changes = [changes[number] for number in _bit_reversed(count)]
        halves = changes[: count // 2], changes[count // 2 :]
        sums = [
            runner.tree_total(half, lambda parts: graph.submit("add", Change.total, list(parts))) for half in halves
        ]
        return graph.submit("average", partial(Setup.merged, run=run), self._setup, before, sums)

    def _relayed(self, source: Future, lanes: range) -> list[Future]:
        """Where each lane is to get the weights from. They go down a tree, so that no worker sends them to many."""
        if len(lanes) <= FAN_OUT:
            return [source] * len(lanes)
        size = math.ceil(len(lanes) / FAN_OUT)
        groups = (lanes[first : first + size] for first in range(0, len(lanes), size))
        relays = ((self._graph.submit("relay", as_is, source, lane=group[0]), group) for group in groups)
        return [future for relay, group in relays for future in self._relayed(relay, group)]

    def _fetched(self, future: Future, relying_on: Future | None = None) -> Trainer:
        self._newest = self._graph.result(future, relying_on), future
        return self._newest[0]

    def _on_workers(self, trainer: Trainer) -> Future:
        if self._newest is None or self._newest[0] is not trainer:
            self._newest, self._chained = (trainer, self._graph.put(trainer)), 0
        return self._newest[1]


def _bit_reversed(count: int) -> list[int]:
    return sorted(range(count), key=lambda number: f"{number:032b}"[::-1])


def _stepped(
    before: Trainer, training_sets: Sequence[TrainingSet], run: int, replica: int, stop: int, has_two_threads: bool
) -> Trainer:
    """With two threads the views' towers work side by side, which changes no bit."""
    with task_threads(len(VIEWS), "sspch-refine") if has_two_threads else nullcontext():
        return before.stepped([BatchSampler(training_set, run) for training_set in training_sets], replica, stop)


def _change(step: partial[Trainer], before: Trainer, training_sets: Sequence[TrainingSet]) -> Change:
    return Change.between(before, step(before, training_sets))
