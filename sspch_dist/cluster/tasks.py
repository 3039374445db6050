"""What goes into a task: its span of the corpus, and the model that all tasks share."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import dask

from sspch_dist.cluster.process import task_settings
from sspch_dist.core import progress
from sspch_dist.core.clients import current_worker
from sspch_dist.errors import Interrupted
from sspch_dist.storage.rows.corpus import Corpus, CorpusSpan, Extent, ItemSpan
from sspch_dist.storage.rows.labels import LabelCoding
from sspch_dist.storage.rows.sources import SourcePart
from sspch_dist.storage.rows.spans import Span, grouped
from sspch_dist.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

Shared = TypeVar("Shared")
Outcome = TypeVar("Outcome")
TaskInput: TypeAlias = Any  # what one task works on, or a dask value that computes it
Task: TypeAlias = Callable[[Shared, TaskInput], Outcome]

SLICE_BYTES = 2**22  # well under the graph size at which distributed warns


def run_task(
    function: Task[Shared, Outcome], shared: Shared, task_input: TaskInput, version: str = __version__
) -> Outcome:
    """`version` is the sender's. A worker may join at any time, so each task checks."""
    if version != __version__:
        worker = current_worker()
        raise Interrupted(
            f"Worker {worker.address if worker else ''} has sspch_dist {__version__}. "
            f"Install sspch_dist {version}, as on the client, on the whole cluster."
        )
    with task_settings(), _stopping_with_worker():
        return function(shared, task_input)


@contextmanager
def _stopping_with_worker() -> Iterator[None]:
    """A worker that retires waits for its running tasks and then drops their results, while its walltime runs out."""
    worker = current_worker()
    if worker is None:
        yield
        return
    from distributed import Reschedule, Status

    def check() -> None:
        if worker.status in (Status.closing, Status.closed):
            raise Reschedule

    earlier = progress.stop_check.set(check)
    try:
        yield
    finally:
        progress.stop_check.reset(earlier)


def sendable(function: Task[Shared, Outcome]) -> Callable[..., Outcome]:
    return partial(run_task, function, version=__version__)


def sendable_call(function: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """As `sendable`, for a function of any number of inputs."""
    return partial(_run_call, function, __version__)


def _run_call(function: Callable[..., Outcome], version: str, *inputs: object) -> Outcome:
    return run_task(lambda _, given: function(*given), None, inputs, version)


def corpus_spans(corpus: Corpus, spans: Sequence[Span], block_rows: int) -> list[TaskInput]:
    """A CorpusSpan for each span, or a dask value that computes it if the corpus is a dask array."""
    index = corpus.by_items
    rows = spans if index is None else [(index.first_row(first), index.first_row(last)) for first, last in spans]
    columns = [
        view.parts([extent.local(span) for span in rows]) if view else [None] * len(spans)
        for view, extent in zip(corpus.views, corpus.extents, strict=True)
    ]
    for source, ranges in ((corpus.labels, rows), (corpus.ids, spans)):
        columns.append(source.parts(ranges) if source else [None] * len(spans))
    found = [
        deferred(partial(_corpus_span, span, block_rows, corpus.extents, corpus.coding), parts)
        for span, *parts in zip(rows, *columns, strict=True)
    ]
    if index is None:
        return found
    return [
        deferred(partial(ItemSpan, span, part), [its_rows])
        for span, part, its_rows in zip(spans, index.parts(rows), found, strict=True)
    ]


def _corpus_span(
    span: Span, block_rows: int, extents: tuple[Extent, ...], coding: LabelCoding | None, *sources: SourcePart
) -> CorpusSpan:
    return CorpusSpan(span, block_rows, extents, coding, sources[:2], *sources[2:])


def with_spans(parts: Sequence[SourcePart], spans: Sequence[Span]) -> list[TaskInput]:
    """The tasks' inputs for a pass over one source: (source, span) pairs."""
    return [paired(part, span) for part, span in zip(parts, spans, strict=True)]


def paired(first: TaskInput, second: TaskInput) -> TaskInput:
    return deferred(_as_tuple, [first, second])


def in_turns(corpus: Corpus, spans: Sequence[Span], block_rows: int) -> list[TaskInput]:
    """For each task, the spans that it is to read one after another."""
    found = corpus_spans(corpus, spans, block_rows)
    return [deferred(_as_tuple, found[group]) for group in grouped(spans, corpus.skipped)]


def _as_tuple(*parts: object) -> tuple[object, ...]:
    return parts


def deferred(function: Callable[..., object], parts: Sequence[object]) -> TaskInput:
    """`function(*parts)`: now, or as a dask value if some part is one."""
    if any(map(dask.is_dask_collection, parts)):
        return dask.delayed(function, name="span", pure=False)(*map(as_node, parts))
    return function(*parts)


def nodes(name: str, task: Task[Shared, Outcome], shared_node: object, work: Sequence[TaskInput]) -> list[object]:
    """A dask value for each task's result."""
    call = dask.delayed(sendable(task), name=name, pure=False)
    return [call(shared_node, as_node(task_input)) for task_input in work]


def as_is(value: Shared) -> Shared:
    return value


def as_node(value: object) -> object:
    """A graph node under a fresh name, so that a long-lived cluster never answers from an earlier result."""
    if dask.is_dask_collection(value) or value is None:
        return value
    return dask.delayed(partial(as_is, value), name="input", pure=False)()


def share(client: Client, value: object) -> Future:
    """A future for `value` that the scheduler can rebuild, unlike scattered data, when its worker dies."""
    payload = pickle.dumps(value, protocol=pickle.HIGHEST_PROTOCOL)
    slices = [payload[start : start + SLICE_BYTES] for start in range(0, len(payload), SLICE_BYTES)]
    return client.submit(_rebuild, *(client.submit(as_is, part, pure=False) for part in slices), pure=False)


def _rebuild(*slices: bytes) -> object:
    return pickle.loads(b"".join(slices))
