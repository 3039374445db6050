"""Running one function over the spans of a pass, and turning a cluster's failures into advice."""

from __future__ import annotations

import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import islice
from typing import Any, TypeAlias

import dask
from dask.system import CPU_COUNT

from sspch_dist import clients, progress
from sspch_dist.cluster import connection, tree
from sspch_dist.cluster.tasks import Outcome, Shared, Task, Work, as_node, run_task, sendable, share
from sspch_dist.errors import Interrupted
from sspch_dist.storage.corpus import Corpus
from sspch_dist.storage.sources import Source

Combine: TypeAlias = Callable[[Sequence[Outcome]], Outcome]
Future: TypeAlias = Any  # of distributed, or of local threads
POLL_SECONDS, NAP_SECONDS = 2, 0.005
TASKS_AHEAD = 3.0


class Runner:
    """Arrays that are already in this process's memory are worked on here: sending them out would only copy them."""

    def __init__(self, sources: Sequence[Source], paths: Sequence[str] = ()) -> None:
        self.from_graph = any(source.is_graph for source in sources)
        here = any(source.in_memory for source in sources) and not self.from_graph
        self.client: Any = None if here else clients.client_for_tasks()
        self._paths: list[str] = []
        if self.client is None:
            host = clients.current_worker()
            self.threads = self.threads_per_worker = CPU_COUNT if host is None else 1
            self.worker_memory = (host and host.memory_manager.memory_limit) or connection.machine_memory()
            return
        with self._failures("start"):
            found = connection.wait_for_workers(self.client)
            connection.check_versions(self.client)
        self._checked, self._checked_at, workers = set(found), time.monotonic(), found.values()
        self.require([*paths, *(path for source in sources for path in source.paths[:3])])
        self.threads = sum(worker["nthreads"] for worker in workers)
        limits = [(worker["memory_limit"] or connection.machine_memory(), worker["nthreads"]) for worker in workers]
        self.worker_memory, self.threads_per_worker = min(limits, key=lambda limit: limit[0] / limit[1])

    @classmethod
    def for_corpus(cls, corpus: Corpus) -> Runner:
        """Labels and ids in memory are small, so they travel with the tasks."""
        light = [source for source in (corpus.labels, corpus.ids) if source and not source.in_memory]
        return cls([*filter(None, corpus.views), *light])

    def require(self, paths: Sequence[str]) -> None:
        if self.client is not None and paths:
            with self._failures("start"):
                connection.check_visible(self.client, paths)
            self._paths += paths

    def map(
        self,
        stage: str,
        task: Task[Shared, Outcome],
        shared: Shared,
        pieces: Sequence[Work],
        ahead: float = TASKS_AHEAD,
    ) -> Generator[Outcome]:
        """Each piece's result, in order. Only `ahead` tasks per thread are out at once, so results never pile up."""
        with progress.stage(stage, len(pieces)) as advance, self._failures(stage):
            if any(map(dask.is_dask_collection, pieces)):
                results = self._compute(self._nodes(stage, task, shared, pieces))
            else:
                results = self._stream(stage, task, shared, pieces, ahead)
            for result in results:
                advance(1)
                yield result

    def map_bundles(
        self,
        stage: str,
        task: Task[Shared, Outcome],
        shared: Shared,
        pieces: Sequence[Work],
        combine: Combine[Outcome],
        sizes: Sequence[int],
        ahead: float,
    ) -> Iterator[Outcome]:
        """As `map`, but each run of so many results is combined on the workers, and comes as one."""
        if self.client is None or len(sizes) == len(pieces):
            with closing(self.map(stage, task, shared, pieces, ahead)) as results:
                yield from (tree.total(islice(results, size), combine) for size in sizes)
            return
        with progress.stage(stage, len(pieces)) as advance, self._failures(stage):
            futures = self._submitted(stage, task, shared, pieces)
            yield from self._stream_bundles(futures, combine, sizes, ahead, advance)

    def _stream_bundles(
        self,
        futures: Iterator[Future],
        combine: Combine[Outcome],
        sizes: Sequence[int],
        ahead: float,
        advance: progress.Advance,
    ) -> Iterator[Outcome]:
        def join(parts: Sequence[Future]) -> Future:
            return self.client.submit(combine, list(parts), key=f"combine-{uuid.uuid4().hex}", priority=1)

        running: deque[Future] = deque()
        roots: deque[Future] = deque()
        bundle = tree.Tree(join)
        try:
            for size in sizes:
                for _ in range(size):
                    while len(running) >= math.ceil(ahead * self.threads):
                        self._wait(running.popleft())
                        advance(1)
                    running.append(next(futures))
                    bundle.add(running[-1])
                    # Each height of a tree may wait for a busy worker, so a root is not waited for until it is overdue.
                    overdue = 1 + math.ceil((ahead + math.log2(max(sizes))) * self.threads / max(sizes))
                    while roots and (roots[0].done() or len(roots) > overdue):
                        yield self._result(roots.popleft())
                roots.append(bundle.root())
                bundle = tree.Tree(join)
            while running:
                self._wait(running.popleft())
                advance(1)
            while roots:
                yield self._result(roots.popleft())
        finally:
            del bundle  # a traceback would keep its futures, and so their tasks
            self._abandon(running + roots)

    def reduce(
        self, stage: str, task: Task[Shared, Outcome], shared: Shared, pieces: Sequence[Work], combine: Combine[Outcome]
    ) -> Outcome:
        """One tree-reduced graph. A dask array's blocks may share work, which separate graphs would repeat."""
        with progress.stage(stage), self._failures(stage):
            join = dask.delayed(combine, name="combine", pure=False)
            return next(self._compute([tree.total(self._nodes(stage, task, shared, pieces), join)]))

    def _submitted(
        self, stage: str, task: Task[Shared, Outcome], shared: Shared, pieces: Sequence[Work]
    ) -> Iterator[Future]:
        node, token = share(self.client, shared), uuid.uuid4().hex
        for i, piece in enumerate(pieces):
            yield self.client.submit(
                partial(sendable(task), piece=piece), node, key=f"{stage}-{token}-{i}", priority=-i
            )

    def _nodes(self, stage: str, task: Task[Shared, Outcome], shared: Shared, pieces: Sequence[Work]) -> list[object]:
        node = as_node(shared) if self.client is None else share(self.client, shared)
        call = dask.delayed(sendable(task), name=stage, pure=False)
        return [call(node, as_node(piece)) for piece in pieces]

    def _compute(self, nodes: list[object]) -> Iterator[Any]:
        if self.client is None:
            yield from clients.compute(*nodes)
        else:
            yield from map(self._result, self.client.compute(nodes))

    def _stream(
        self, stage: str, task: Task[Shared, Outcome], shared: Shared, pieces: Sequence[Work], ahead: float
    ) -> Iterator[Outcome]:
        with ExitStack() as stack:
            if self.client is None:
                pool = stack.enter_context(_local_threads(self.threads))
                futures: Iterator[Future] = (pool.submit(run_task, task, shared, piece) for piece in pieces)
            else:
                futures = self._submitted(stage, task, shared, pieces)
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
            finally:
                self._abandon(out)

    def _abandon(self, futures: deque[Future]) -> None:
        if self.client is None:
            for future in futures:
                future.cancel()
        else:
            for future in futures:
                future.release()

    def _result(self, future: Future) -> Any:
        if self.client is None:
            return future.result()
        self._wait(future)
        return future.result()

    def _wait(self, future: Future) -> None:
        """Raises what the task raised, but leaves its result where it is."""
        last_worker_seen = time.monotonic()
        while not future.done():
            # Not by a timeout: its traceback would keep the future, and so the result on its worker, until collected.
            time.sleep(NAP_SECONDS)
            if time.monotonic() - self._checked_at < POLL_SECONDS or self._check_newcomers():
                last_worker_seen = time.monotonic()
            elif time.monotonic() - last_worker_seen > connection.worker_timeout():
                raise connection.no_workers(self.client)
        try:
            if future.status in ("error", "cancelled"):
                future.result()
        except CancelledError:
            raise
        except Exception:
            self._check_newcomers()  # one that lacks the package or the data explains the failure better
            raise

    def _check_newcomers(self) -> int:
        """An adaptive or batch cluster changes while the job runs. Returns the number of workers."""
        threads = self.client.nthreads()
        newcomers = sorted(set(threads) - self._checked)
        if newcomers:
            connection.check_versions(self.client, newcomers)
            connection.check_visible(self.client, self._paths, newcomers)
        self._checked.update(newcomers)
        self.threads = max(1, sum(threads.values()))
        if threads:
            self._checked_at = time.monotonic()
        return len(threads)

    @contextmanager
    def _failures(self, stage: str) -> Iterator[None]:
        if self.client is None:
            yield
            return
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker:
            raise Interrupted(
                f"A task of the {stage} stage killed its worker again and again, most likely by running out of "
                "memory. Lower --block-rows (block_rows), or raise the workers' --memory-limit."
            ) from None
        except (CancelledError, CommClosedError):
            raise Interrupted(
                f"The connection to the scheduler was lost in the {stage} stage. Check it and run the command again."
            ) from None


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
