"""What a pass needs of the place where it runs. `runners.py` chooses between local threads and a Dask cluster."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, suppress
from itertools import islice, pairwise
from typing import Any, Generic, TypeAlias, TypeVar

import dask

from sspch_dist.cluster.tasks import Outcome, Shared, Task, TaskInput, nodes
from sspch_dist.core import progress
from sspch_dist.errors import Interrupted, SspchError

Node = TypeVar("Node")  # a result, or a future or dask value of one
FEW_SPANS = 32  # these go to the driver one by one, so that a kill loses little

Combine: TypeAlias = Callable[[Sequence[Outcome]], Outcome]
Future: TypeAlias = Any  # of distributed, or of local threads. A result is freed with its last future
TASKS_AHEAD = 3.0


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


def tree_total(leaves: Iterable[Node], combine: Callable[[Sequence[Node]], Node]) -> Node:
    tree = Tree(combine)
    for leaf in leaves:
        tree.add(leaf)
    return tree.root()


class Lost(Exception):
    """A result went with the only worker that held it."""


class Graph(ABC):
    """Tasks whose results stay where they were made. A task must leave its inputs as they are: it may be run again."""

    threads: int  # in all
    n_lanes = 1  # that are on different workers

    @abstractmethod
    def put(self, value: object) -> Future:
        """A value of this process."""

    @abstractmethod
    def submit(
        self, name: str, function: Callable[..., object], *inputs: Future | list[Future], lane: int | None = None
    ) -> Future:
        """Tasks of one `lane` go to the same worker if they can, and those of the next lane to the next."""

    @abstractmethod
    def result(self, future: Future, relying_on: Future | None = None) -> Any:
        """Raises `Lost` if `relying_on` is lost first, for a caller that has a quicker way than computing it again."""

    def map(
        self, name: str, task: Task[Shared, Outcome], shared: Shared, work: Sequence[TaskInput]
    ) -> Iterator[Future]:
        """Each task starts when its future is taken; but a dask array's start together, as they may share work."""
        if any(map(dask.is_dask_collection, work)):
            return iter(self.compute(nodes(name, task, self.node(shared), work)))
        return self._one_by_one(name, task, shared, work)

    @abstractmethod
    def node(self, value: object) -> object:
        """A value of this process, as the input of dask values."""

    @abstractmethod
    def compute(self, values: list[object]) -> list[Future]: ...

    @abstractmethod
    def _one_by_one(
        self, name: str, task: Task[Shared, Outcome], shared: Shared, work: Sequence[TaskInput]
    ) -> Iterator[Future]: ...


class Runner(ABC):
    """Runs one function over the spans of a pass."""

    description: str  # for the log
    threads: int  # in all
    threads_per_worker: int
    worker_memory: int  # of the worker that has least for each thread
    spills: bool  # results go to disk when memory is short
    from_graph: bool  # the input is a dask array

    @abstractmethod
    def require(self, paths: Sequence[str]) -> None:
        """Refuse the job unless every worker, now and later, can see these."""

    @abstractmethod
    def sees(self, paths: Sequence[str]) -> bool:
        """Whether today's workers can."""

    @abstractmethod
    def graph(self, stage: str) -> AbstractContextManager[Graph]:
        """On leaving, whatever is unfinished is given up."""

    def map(
        self,
        stage: str,
        task: Task[Shared, Outcome],
        shared: Shared,
        work: Sequence[TaskInput],
        ahead: float = TASKS_AHEAD,
        *,
        writes: bool = False,
    ) -> Generator[Outcome]:
        """Each task's result, in order. Only `ahead` tasks per thread are out at once, so results never pile up.

        With `writes`, bad input is reported only once those have ended, so that none leaves files behind the clean-up.
        """
        with progress.stage(stage, len(work)) as advance, self.graph(stage) as graph:
            futures, out = graph.map(stage, task, shared, work), deque[Future]()

            def top_up() -> None:
                out.extend(islice(futures, max(0, math.ceil(ahead * self.threads) - len(out))))

            try:
                top_up()
                while out:
                    result = graph.result(out[0])
                    out.popleft()
                    top_up()  # before the caller works on the result, so that no worker waits for it
                    advance(1)
                    yield result
            except SspchError as error:
                for future in out if writes and not isinstance(error, Interrupted) else ():
                    with suppress(Exception):
                        graph.result(future)
                raise

    def map_subtrees(
        self,
        stage: str,
        task: Task[Shared, Outcome],
        shared: Shared,
        work: Sequence[TaskInput],
        combine: Combine[Outcome],
        sizes: Sequence[int],
        ahead: float,
    ) -> Iterator[Outcome]:
        """As `map`, but each group of so many neighbouring results is added up in a subtree, and comes as one."""
        with closing(self.map(stage, task, shared, work, ahead)) as results:
            yield from (tree_total(islice(results, size), combine) for size in sizes)

    def reduce(
        self,
        stage: str,
        task: Task[Shared, Outcome],
        shared: Shared,
        work: Sequence[TaskInput],
        combine: Combine[Outcome],
    ) -> Outcome:
        """One tree-reduced graph. A dask array's blocks may share work, which separate graphs would repeat."""
        with progress.stage(stage), self.graph(stage) as graph:
            join = dask.delayed(combine, name="combine", pure=False)
            (total,) = graph.compute([tree_total(nodes(stage, task, graph.node(shared), work), join)])
            return graph.result(total)
