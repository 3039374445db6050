"""Running a pass on this process's threads."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from dask.system import CPU_COUNT

from sspch_dist import clients, progress
from sspch_dist.cluster import connection
from sspch_dist.cluster.runner import Future, Runner
from sspch_dist.cluster.tasks import Outcome, Shared, Task, Work, as_node, run_task


class ThreadRunner(Runner):
    """A thread for each core; inside a Dask task, only one."""

    def __init__(self, from_graph: bool = False) -> None:
        self.from_graph, host = from_graph, clients.current_worker()
        self.threads = self.threads_per_worker = CPU_COUNT if host is None else 1
        self.worker_memory = (host and host.memory_manager.memory_limit) or connection.machine_memory()

    def require(self, paths: Sequence[str]) -> None:
        """The threads see what this process sees."""

    @contextmanager
    def _submitting(
        self, stage: str, task: Task[Shared, Outcome], shared: Shared, pieces: Sequence[Work]
    ) -> Iterator[Iterator[Future]]:
        with _local_threads(self.threads) as pool:
            yield (pool.submit(run_task, task, shared, piece) for piece in pieces)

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
