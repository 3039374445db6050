"""Choosing where a pass runs."""

from __future__ import annotations

from collections.abc import Sequence

from sspch_dist.cluster.dask_runner import DaskRunner
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.thread_runner import ThreadRunner
from sspch_dist.core import clients
from sspch_dist.errors import Unseen, notice
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.sources import Source

SPARE_THREADS = 2  # they work while others wait for the storage
COPYING_BYTES = 2**29  # of memory for each thread, about twice what sorting rows takes


def runner_for(sources: Sequence[Source], paths: Sequence[str] = (), or_here: bool = False) -> Runner:
    """The current client's cluster, or else threads. `paths` are what the workers must see beside the sources.

    Arrays that are already in this process's memory are worked on here: sending them out would only copy them.
    With `or_here`, and for Parquet and Arrow files, so is whatever the workers cannot see.
    """
    from_graph = any(source.is_graph for source in sources)
    is_here = any(source.in_memory for source in sources) and not from_graph
    client = None if is_here else clients.client_for_tasks()
    if client is None:
        return ThreadRunner(from_graph)
    try:
        return DaskRunner(client, [*paths, *(path for source in sources for path in source.some_paths)], from_graph)
    except Unseen as unseen:
        if not or_here and all(source.seams is None for source in sources):
            raise
        notice(f"{unseen} For now, this process does the work.")
        return ThreadRunner(from_graph)


def runner_for_copying(sources: Sequence[Source], paths: Sequence[str] = ()) -> Runner:
    """For work that moves rows more than it computes, and whose tasks have a fixed size."""
    runner = runner_for(sources, paths, or_here=True)
    if isinstance(runner, ThreadRunner):
        runner.threads = max(1, min(runner.threads + SPARE_THREADS, runner.worker_memory // COPYING_BYTES))
    return runner


def runner_for_reading(source: Source) -> Runner:
    """For the readers."""
    return runner_for_copying([source])


def runner_for_corpus(corpus: Corpus) -> Runner:
    """Labels and ids in memory are small, so they travel with the tasks."""
    light = [source for source in (corpus.labels, corpus.ids) if source and not source.in_memory]
    return runner_for([*filter(None, corpus.views), *light])
