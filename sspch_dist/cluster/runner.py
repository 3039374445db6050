"""What a pass needs of the place where it runs. `runners.py` chooses between local threads and a Dask cluster."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, suppress
from itertools import islice
from typing import Any, TypeAlias

import dask

from sspch_dist import progress
from sspch_dist.cluster import tree
from sspch_dist.cluster.graph import Future, Graph
from sspch_dist.cluster.tasks import Outcome, Shared, Task, TaskInput, nodes
from sspch_dist.errors import Interrupted, SspchError

Combine: TypeAlias = Callable[[Sequence[Outcome]], Outcome]
TASKS_AHEAD = 3.0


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
        with progress.stage(stage, len(work)) as advance, self._failures_explained(stage):
            if any(map(dask.is_dask_collection, work)):
                results = self._compute(self._nodes(stage, task, shared, work))
            else:
                results = self._stream(stage, task, shared, work, ahead, writes)
            for result in results:
                advance(1)
                yield result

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
            yield from (tree.total(islice(results, size), combine) for size in sizes)

    def reduce(
        self,
        stage: str,
        task: Task[Shared, Outcome],
        shared: Shared,
        work: Sequence[TaskInput],
        combine: Combine[Outcome],
    ) -> Outcome:
        """One tree-reduced graph. A dask array's blocks may share work, which separate graphs would repeat."""
        with progress.stage(stage), self._failures_explained(stage):
            join = dask.delayed(combine, name="combine", pure=False)
            return next(self._compute([tree.total(self._nodes(stage, task, shared, work), join)]))

    @abstractmethod
    def graph(self, stage: str) -> AbstractContextManager[Graph]:
        """For work of many steps. On leaving, whatever is unfinished is given up."""

    def _nodes(
        self, stage: str, task: Task[Shared, Outcome], shared: Shared, work: Sequence[TaskInput]
    ) -> list[object]:
        return nodes(stage, task, self._shared_node(shared), work)

    def _stream(
        self,
        stage: str,
        task: Task[Shared, Outcome],
        shared: Shared,
        work: Sequence[TaskInput],
        ahead: float,
        writes: bool,
    ) -> Iterator[Outcome]:
        with self._submitting(stage, task, shared, work) as futures:
            out: deque[Future] = deque()

            def top_up() -> None:
                out.extend(islice(futures, max(0, math.ceil(ahead * self.threads) - len(out))))

            try:
                top_up()
                while out:
                    result = self._result(out[0])
                    out.popleft()
                    top_up()  # before the caller works on the result, so that no worker waits for it
                    yield result
            except SspchError as error:
                for future in out if writes and not isinstance(error, Interrupted) else ():
                    with suppress(Exception):
                        self._result(future)
                raise
            finally:
                self._abandon(out)

    @abstractmethod
    def _submitting(
        self, stage: str, task: Task[Shared, Outcome], shared: Shared, work: Sequence[TaskInput]
    ) -> AbstractContextManager[Iterator[Future]]:
        """Each task starts when its future is taken."""

    @abstractmethod
    def _result(self, future: Future) -> Any: ...

    @abstractmethod
    def _abandon(self, futures: Iterable[Future]) -> None: ...

    @abstractmethod
    def _shared_node(self, shared: object) -> object: ...

    @abstractmethod
    def _compute(self, nodes: list[object]) -> Iterator[Any]: ...

    @abstractmethod
    def _failures_explained(self, stage: str) -> AbstractContextManager[None]: ...
