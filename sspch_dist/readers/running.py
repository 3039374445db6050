"""What runs the heavy part of reading: the ids of many shards, and moving rows to their places."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from typing import Any, Protocol, TypeVar

from sspch_dist import progress
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import Span, split

Outcome = TypeVar("Outcome")
MOST_ROWS, MIN_SPANS, FEW_FILES = 2**18, 16, 16
SourceSpan = tuple[Source, Span]


class TaskRunner(Protocol):
    """Threads or a cluster's workers; see `cluster.runner.Runner`."""

    threads: int

    def map(
        self,
        stage: str,
        task: Callable[[Any, Any], Outcome],
        shared: Any,
        work: Sequence[Any],
        *,
        writes: bool = False,
    ) -> Generator[Outcome]: ...

    def sees(self, paths: Sequence[str]) -> bool: ...


class InThisThread:
    """The calling thread, for little work. It needs no Dask."""

    threads = 1

    def map(
        self,
        stage: str,
        task: Callable[[Any, Any], Outcome],
        shared: Any,
        work: Sequence[Any],
        *,
        writes: bool = False,
    ) -> Generator[Outcome]:
        with progress.stage(stage, len(work)) as advance:
            for task_input in work:
                yield task(shared, task_input)
                advance(1)

    def sees(self, paths: Sequence[str]) -> bool:
        return True


def is_little(source: Source) -> bool:
    return source.shape[0] * source.row_bytes <= 2**20 and len(source.pins) <= FEW_FILES


def parts_of(source: Source, most_rows: int = MOST_ROWS, like: Source | None = None) -> list[SourceSpan]:
    """A task's input for each span of the source, which is cut as `like` would be."""
    n_rows = source.shape[0]
    spans = split(n_rows, max(1, min(most_rows, n_rows if is_little(like or source) else -(-n_rows // MIN_SPANS))))
    return list(zip(source.parts(spans), spans, strict=True))
