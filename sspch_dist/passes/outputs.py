"""Passes that give a row of output for each row of input: in memory, as a lazy dask array, or into a store."""

from __future__ import annotations

import hashlib
import json
import pickle
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import dask
import numpy as np
from dask.typing import Key
from numpy.typing import DTypeLike

from sspch_dist.cluster import memory, tasks
from sspch_dist.cluster.runners import runner_for_corpus
from sspch_dist.core import clients
from sspch_dist.core.blocks import Block, Matrix, dense, stack
from sspch_dist.core.ids import TEXT
from sspch_dist.errors import SspchError, notice
from sspch_dist.searching import code_store
from sspch_dist.storage.files import pinned
from sspch_dist.storage.files.headers import Header
from sspch_dist.storage.files.locations import absolute
from sspch_dist.storage.files.staging import mark_done
from sspch_dist.storage.files.transaction import Output
from sspch_dist.storage.rows.chunks import ChunkReader, create_array, write_rows
from sspch_dist.storage.rows.corpus import Corpus, CorpusSpan
from sspch_dist.storage.rows.spans import split
from sspch_dist.storage.stores import table_folder
from sspch_dist.typing import JsonObject, Location, Result

if TYPE_CHECKING:
    import pyarrow as pa

KINDS = {"encode": ("codes", "codes"), "transform": ("values", "vectors")}  # of each stage's store, and of its rows
Kernel = Callable[[Block], Matrix]


def _apply(kernel: Kernel, span: CorpusSpan) -> Matrix:
    return stack([kernel(block) for block in span.blocks()])


def _apply_dense(kernel: Kernel, span: CorpusSpan) -> np.ndarray:
    return dense(_apply(kernel, span))


def rowwise(
    stage: str,
    corpus: Corpus,
    kernel: Kernel,
    width: int,
    dtype: DTypeLike,
    footprint: memory.Footprint,
    block_rows: int | None,
) -> Result:
    """The kernel's rows: computed now for arrays in memory, and a dask array for anything else."""
    if not corpus.n_rows:
        return np.empty((0, width), dtype)
    lazy = not all(view.is_array for view in corpus.views if view)
    if (
        not lazy
        and not any(view.is_graph for view in corpus.views if view)
        and corpus.n_rows <= (block_rows or memory.BLOCK_ROWS)
        and (corpus.labels is None or corpus.labels.in_memory)
    ):
        return _apply(kernel, tasks.corpus_spans(corpus, [(0, corpus.n_rows)], corpus.n_rows)[0])
    runner = runner_for_corpus(corpus)
    layout = memory.layout(stage, corpus.size, runner, footprint, block_rows)
    spans = split(corpus.n_rows, layout.span_rows)
    work = tasks.corpus_spans(corpus, spans, layout.block_rows)
    if not lazy:
        return stack(list(runner.map(stage, _apply, kernel, work)))

    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Alias

    # A future ties the array to its client, so only a model too large for the graph becomes one.
    client = clients.client_for_tasks()
    if client is not None and len(pickle.dumps(kernel)) > 2 * tasks.SLICE_BYTES:
        shared: object = tasks.share(client, kernel)
    else:
        shared = tasks.as_node(kernel)
    call = dask.delayed(tasks.sendable(_apply_dense), name=stage, pure=False)
    nodes = [call(shared, tasks.as_node(task_input)) for task_input in work]
    name = f"{nodes[0].key}-rows"
    blocks: dict[Key, Alias] = {(name, i, 0): Alias((name, i, 0), node.key) for i, node in enumerate(nodes)}
    graph = HighLevelGraph.from_collections(name, blocks, dependencies=nodes)
    return da.Array(graph, name, (tuple(stop - start for start, stop in spans), (width,)), dtype)


@dataclass(frozen=True)
class Column:
    """One array of an output store."""

    shape: tuple[int, ...]  # of a row
    dtype: DTypeLike
    compress: bool = True


Arrays = dict[str, np.ndarray]  # the kernel's, with its mask `present`, and `ids` if there are any
TableOf = Callable[[Arrays, int], "pa.Table"]  # of a span's arrays and its first row


@dataclass(frozen=True)
class _Writer:
    records: str
    kernel: Callable[[Block], Mapping[str, Matrix]]
    save: Callable[[Arrays, int], None]

    def write_each(self, spans: Sequence[CorpusSpan]) -> int:
        return sum(map(self.write, spans))

    def write(self, span: CorpusSpan) -> int:
        results = [self.kernel(block) for block in span.blocks()]
        arrays = {name: np.concatenate([dense(result[name]) for result in results]) for name in results[0]}
        if span.ids is not None:
            arrays["ids"] = span.ids.matrix(*span.bounds).astype(TEXT, copy=False)
        self.save(arrays, span.bounds[0])
        count = int(arrays["present"].sum())
        mark_done(self.records, span.bounds[0], count)
        return count


def _save_chunks(folder: str, arrays: Arrays, first_row: int) -> None:
    """A span is one chunk of each array, so every stored object has one writer."""
    write_rows(folder, first_row, arrays)


def _save_table(folder: str, table_of: TableOf, header: Header, arrays: Arrays, first_row: int) -> None:
    table_folder.write_part(folder, first_row, table_of(arrays, first_row), header)


def write_store(
    stage: str,
    corpus: Corpus,
    kernel: Callable[[Block], Mapping[str, Matrix]],
    columns: dict[str, Column],
    footprint: memory.Footprint,
    block_rows: int | None,
    location: Location,
    overwrite: bool,
    header: Header,
    if_empty: str | None = None,
    table_of: TableOf | None = None,
    queries: np.ndarray | None = None,
) -> Header:
    """Write the kernel's `columns` and its `present` mask, resuming an unfinished run. Returns the header.

    With `if_empty`, that is the error if no row is present, and any earlier output stays. With `table_of`, the output
    is a folder of Parquet files instead of a store. `queries` are sample codes of the other view, for a codes store.
    """
    kind, count_name = KINDS.get(stage, ("propagation", "scored"))
    identity, location = corpus.identity(), absolute(location)
    job = {"data": identity, **header} if identity else None
    if table_of is None:
        opened: AbstractContextManager[Output] = Output(location, kind, overwrite, corpus.inputs, job)
        columns = columns | ({"ids": Column((), str)} if corpus.ids else {})
    else:
        opened, columns = table_folder.staged(location, overwrite, corpus.inputs, job), {}
    runner = runner_for_corpus(corpus)
    layout = memory.layout(stage, corpus.size, runner, footprint, block_rows)
    with opened as output:
        span_rows = _prepared(output, columns, corpus.n_rows, layout.span_rows)
        runner.require([f"{output.folder}/present/zarr.json"])
        save = (
            partial(_save_table, output.folder, table_of, header) if table_of else partial(_save_chunks, output.folder)
        )
        spans = split(corpus.n_rows, span_rows)
        work = tasks.in_turns(corpus, [span for span in spans if span[0] not in output.done], layout.block_rows)
        counts = runner.map(stage, _Writer.write_each, _Writer(output.records, kernel, save), work, writes=True)
        count = sum(counts) + sum(output.done.values())
        if if_empty and not count:
            raise SspchError(if_empty)
        pinned.check_unchanged(corpus.pins)
        counted = {"rows": corpus.n_rows, count_name: count, "ids": corpus.ids is not None}
        if table_of is not None:
            table_folder.publish(output, [start for start, _ in spans], location, overwrite)
            return {"kind": kind, **counted, **header, "files": len(spans)}
        if queries is not None and len(queries):
            code_store.write_sample_queries(output.folder, queries)
            counted["queries"] = len(queries)
        # Only a changed or partitioned codes store needs a later version.
        return output.commit(format_version=1, **counted, **header, stamp=_stamp(job, span_rows))


def _prepared(output: Output, columns: dict[str, Column], n_rows: int, span_rows: int) -> int:
    """Creates the arrays, unless the job resumes. Returns the rows of a span, which the chunks of `present` record."""
    if output.done:
        span_rows = ChunkReader.open(f"{output.folder}/present").chunk_rows
        notice(f"Resuming: {len(output.done)} of {-(-n_rows // span_rows)} spans were already written.")
        return span_rows
    span_rows = max(1, min(span_rows, n_rows))
    for name, column in (columns | {"present": Column((), bool)}).items():
        create_array(f"{output.folder}/{name}", (n_rows, *column.shape), column.dtype, span_rows, column.compress)
    output.allow_resuming()
    return span_rows


def _stamp(job: JsonObject | None, span_rows: int) -> str:
    """Makes the header differ wherever the chunks may, which is how an open store notices its replacement."""
    if job is None:
        return uuid.uuid4().hex
    return hashlib.sha256(json.dumps([job, span_rows]).encode()).hexdigest()[:32]
