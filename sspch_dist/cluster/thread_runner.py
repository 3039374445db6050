"""Running a pass on this process's threads."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from concurrent.futures import Future as ThreadFuture
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import dask
from dask.system import CPU_COUNT

from sspch_dist import clients, machine, progress
from sspch_dist.cluster.graph import Future, Graph
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.tasks import Outcome, Shared, Task, TaskInput, as_node, nodes, run_task, sendable_call


class ThreadRunner(Runner):
    """A thread for each core; inside a Dask task, only one."""

    spills = False

    def __init__(self, from_graph: bool = False) -> None:
        self.from_graph, host = from_graph, clients.current_worker()
        self.threads = self.threads_per_worker = CPU_COUNT if host is None else 1
        self.description = f"{self.threads} thread(s) of this process"
        self.worker_memory = (host and host.memory_manager.memory_limit) or machine.memory_limit()

    def require(self, paths: Sequence[str]) -> None:
        """The threads see what this process sees."""

    def sees(self, paths: Sequence[str]) -> bool:
        return True

    @contextmanager
    def graph(self, stage: str) -> Iterator[Graph]:
        with _local_threads(self.threads) as pool:
            yield _ThreadGraph(pool, self.threads)

    @contextmanager
    def _submitting(
        self, stage: str, task: Task[Shared, Outcome], shared: Shared, work: Sequence[TaskInput]
    ) -> Iterator[Iterator[Future]]:
        with _local_threads(self.threads) as pool:
            yield (pool.submit(run_task, task, shared, task_input) for task_input in work)

    def _result(self, future: Future) -> Any:
        return future.result()

    def _abandon(self, futures: Iterable[Future]) -> None:
        for future in futures:
            future.cancel()

    def _shared_node(self, shared: object) -> object:
        return as_node(shared)

    def _compute(self, nodes: list[object]) -> Iterator[Any]:
        return iter(clients.compute(*nodes))

    def _failures_explained(self, stage: str) -> AbstractContextManager[None]:
        return nullcontext()


class _ThreadGraph(Graph):
    """Tasks start in the order of their submission, so whatever one waits for is already running."""

    def __init__(self, pool: ThreadPoolExecutor, threads: int) -> None:
        self._pool, self.threads = pool, threads

    def put(self, value: object) -> Future:
        future: Future = ThreadFuture()
        future.set_result(value)
        return future

    def submit(
        self, name: str, function: Callable[..., object], *inputs: Future | list[Future], lane: int | None = None
    ) -> Future:
        return self._pool.submit(_when_ready, sendable_call(function), inputs)

    def map(self, name: str, task: Task[Shared, Outcome], shared: Shared, work: Sequence[TaskInput]) -> list[Future]:
        if any(map(dask.is_dask_collection, work)):
            return list(map(self.put, clients.compute(*nodes(name, task, as_node(shared), work))))
        return [self._pool.submit(run_task, task, shared, task_input) for task_input in work]

    def result(self, future: Future, relying_on: Future | None = None) -> Any:
        return future.result()


def _when_ready(function: Callable[..., object], inputs: Sequence[Future | list[Future]]) -> object:
    return function(*([f.result() for f in given] if isinstance(given, list) else given.result() for given in inputs))


@contextmanager
def _local_threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """On leaving, running tasks stop at their next block; after Ctrl-C, not even that is waited for."""
    stop, wait = threading.Event(), True

    def check() -> None:
        if stop.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(count, "sspch", initializer=progress.stop_check.set, initargs=(check,))
    try:
        yield pool
    except (KeyboardInterrupt, GeneratorExit):
        wait = False
        raise
    finally:
        stop.set()
        pool.shutdown(wait, cancel_futures=True)
