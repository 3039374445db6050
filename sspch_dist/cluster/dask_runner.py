"""Running a pass on a Dask cluster, and turning the cluster's failures into advice."""

from __future__ import annotations

import math
import time
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from sspch_dist.cluster import connection, runner
from sspch_dist.cluster.runner import Combine, Future, Graph, Lost, Runner
from sspch_dist.cluster.tasks import Outcome, Shared, Task, TaskInput, sendable, sendable_call, share
from sspch_dist.core import machine, progress
from sspch_dist.errors import Interrupted, Unseen

if TYPE_CHECKING:
    from distributed import Client

POLL_SECONDS, NAP_SECONDS = 2, 0.005


class DaskRunner(Runner):
    spills = True

    def __init__(self, client: Client, paths: Sequence[str], from_graph: bool) -> None:
        self.client: Any = client
        self.from_graph = from_graph
        self._paths: list[str] = []
        with self._failures_explained("start"):
            found = connection.wait_for_workers(self.client)
            connection.check_versions(self.client)
        self._checked, self._checked_at, workers = set(found), time.monotonic(), found.values()
        self.require(paths)
        self.workers = sorted(found)
        self.threads = sum(worker["nthreads"] for worker in workers)
        self.description = f"{len(found)} worker(s) with {self.threads} thread(s) in all"
        limits = [(worker["memory_limit"] or machine.memory_limit(), worker["nthreads"]) for worker in workers]
        self.worker_memory, self.threads_per_worker = min(limits, key=lambda limit: limit[0] / limit[1])

    def require(self, paths: Sequence[str]) -> None:
        if paths:
            with self._failures_explained("start"):
                connection.check_visible(self.client, paths)
            self._paths += paths

    def sees(self, paths: Sequence[str]) -> bool:
        with self._failures_explained("start"), suppress(Unseen):
            connection.check_visible(self.client, paths)
            return True
        return False

    @contextmanager
    def graph(self, stage: str) -> Iterator[_DaskGraph]:
        graph = _DaskGraph(self)
        try:
            with self._failures_explained(stage):
                yield graph
        finally:
            for future in list(graph.futures):  # a traceback would keep them, and so their tasks
                future.release()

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
        """The combining is done on the workers."""
        if len(sizes) == len(work):
            yield from super().map_subtrees(stage, task, shared, work, combine, sizes, ahead)
            return
        with progress.stage(stage, len(work)) as advance, self.graph(stage) as graph:
            yield from self._stream_subtrees(
                graph, graph.map(stage, task, shared, work), combine, sizes, ahead, advance
            )

    def _stream_subtrees(
        self,
        graph: _DaskGraph,
        futures: Iterator[Future],
        combine: Combine[Outcome],
        sizes: Sequence[int],
        ahead: float,
        advance: progress.Advance,
    ) -> Iterator[Outcome]:
        def join(parts: Sequence[Future]) -> Future:
            return graph.kept(self.client.submit(combine, list(parts), key=f"combine-{uuid.uuid4().hex}", priority=1))

        running: deque[Future] = deque()
        roots: deque[Future] = deque()
        for size in sizes:
            subtree = runner.Tree(join)
            for _ in range(size):
                while len(running) >= math.ceil(ahead * self.threads):
                    self._wait(running.popleft())
                    advance(1)
                running.append(next(futures))
                subtree.add(running[-1])
                # Each height of a tree may wait for a busy worker, so a root is not waited for until it is overdue.
                overdue = 1 + math.ceil((ahead + math.log2(max(sizes))) * self.threads / max(sizes))
                while roots and (roots[0].done() or len(roots) > overdue):
                    yield graph.result(roots.popleft())
            roots.append(subtree.root())
        while running:
            self._wait(running.popleft())
            advance(1)
        while roots:
            yield graph.result(roots.popleft())

    def _wait(self, future: Future, relying_on: Future | None = None) -> None:
        """Raises what the task raised, but leaves its result where it is."""
        last_worker_seen = time.monotonic()
        while not future.done():
            if relying_on is not None and relying_on.status == "lost":
                raise Lost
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
            self._checked_at, self.workers = time.monotonic(), sorted(threads)
        return len(threads)

    @contextmanager
    def _failures_explained(self, stage: str) -> Iterator[None]:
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


class _DaskGraph(Graph):
    def __init__(self, runner: DaskRunner) -> None:
        self._runner, self._client, self.threads = runner, runner.client, runner.threads
        self.n_lanes = len(runner.workers)
        self.futures: weakref.WeakSet[Future] = weakref.WeakSet()

    def put(self, value: object) -> Future:
        return self.kept(share(self._client, value))

    def submit(
        self, name: str, function: Callable[..., object], *inputs: Future | list[Future], lane: int | None = None
    ) -> Future:
        workers = self._runner.workers
        # Only a preference: Dask still moves the task if that worker is gone, or busy while others are idle.
        place = {} if lane is None else {"workers": [workers[lane % len(workers)]], "allow_other_workers": True}
        key = f"{name}-{uuid.uuid4().hex}"
        return self.kept(self._client.submit(sendable_call(function), *inputs, key=key, **place))

    def node(self, value: object) -> object:
        return self.put(value)

    def compute(self, values: list[object]) -> list[Future]:
        return list(map(self.kept, self._client.compute(values)))

    def _one_by_one(
        self, name: str, task: Task[Shared, Outcome], shared: Shared, work: Sequence[TaskInput]
    ) -> Iterator[Future]:
        node, token = self.put(shared), uuid.uuid4().hex
        for i, task_input in enumerate(work):
            call = partial(sendable(task), task_input=task_input)
            yield self.kept(self._client.submit(call, node, key=f"{name}-{token}-{i}", priority=-i))

    def result(self, future: Future, relying_on: Future | None = None) -> Any:
        self._runner._wait(future, relying_on)
        return future.result()

    def kept(self, future: Future) -> Future:
        self.futures.add(future)
        return future
