"""Running a pass on this process's threads."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from concurrent.futures import Future as ThreadFuture
from contextlib import contextmanager
from typing import Any

from dask.system import CPU_COUNT

from sspch_dist.cluster.runner import Future, Graph, Runner
from sspch_dist.cluster.tasks import Outcome, Shared, Task, TaskInput, as_node, run_task, sendable_call
from sspch_dist.core import clients, machine, progress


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

    def node(self, value: object) -> object:
        return as_node(value)

    def compute(self, values: list[object]) -> list[Future]:
        return list(map(self.put, clients.compute(*values)))

    def _one_by_one(
        self, name: str, task: Task[Shared, Outcome], shared: Shared, work: Sequence[TaskInput]
    ) -> Iterator[Future]:
        return (self._pool.submit(run_task, task, shared, task_input) for task_input in work)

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
