"""Copying a corpus into a dataset store, on threads or on a cluster. A killed run resumes."""

from __future__ import annotations

import io
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from sspch_dist.checks import examining
from sspch_dist.checks.examining import Picked, Picker, Sampling
from sspch_dist.cluster import tasks
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.runners import runner_for_copying
from sspch_dist.cluster.thread_runner import ThreadRunner
from sspch_dist.core import progress
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import VIEWS
from sspch_dist.errors import notice
from sspch_dist.storage.files import filesystem, npy, pinned, staging
from sspch_dist.storage.files.headers import METADATA, Header, write_group
from sspch_dist.storage.files.transaction import Output
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK, Appender, create_array
from sspch_dist.storage.rows.corpus import Corpus, CorpusSpan
from sspch_dist.storage.rows.links import Links
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import Span, grouped, split
from sspch_dist.storage.rows.stored import batches_of
from sspch_dist.storage.stores import dataset_writer as writer
from sspch_dist.storage.stores.dataset_store import write_file_orders
from sspch_dist.storage.stores.dataset_writer import Fingerprint, LabelWriter, Record, ViewWriter
from sspch_dist.typing import JsonObject, Location
from sspch_dist.version import __version__

SPAN_BYTES, SPAN_ROWS, MIN_SPANS = (2**22, 2**27), 2**18, 16  # the bytes at least, and at most
Write = Callable[[str, tasks.TaskInput], Record | tuple[Record, Picked]]


def ingest(corpus: Corpus, location: Location, overwrite: bool, reading: JsonObject | None = None) -> Header:
    """`reading` says how files were read, which a resumed run must do alike. The corpus's classes are known."""
    identity = corpus.identity()
    described = [corpus.view_names, [extent.dtype.name for extent in corpus.extents], __version__]
    job = {"data": identity, "store": described, "reading": reading} if identity else None
    with Output(location, "dataset", overwrite, corpus.inputs, job) as output:
        copy = _Copy(output, corpus)
        counts = copy.aligned() if corpus.links is None else copy.linked(corpus.links)
        pinned.check_unchanged(corpus.pins)
        examining.note_findings(corpus, copy.sampling.inspection(), counts["pairs"], copy.runner, has_outliers=False)
        sizes = {"rows": corpus.n_rows, "chunk_rows": copy.chunk_rows}
        return output.commit(**writer.format_of(corpus), **sizes, **counts, fingerprint=str(copy.fingerprint))


class _Copy:
    def __init__(self, output: Output, corpus: Corpus) -> None:
        self._output, self._folder, self._corpus = output, output.folder, corpus
        self.chunk_rows = writer.chunk_rows_for(corpus.n_rows, max(view.row_bytes for view in corpus.views if view))
        self.fingerprint, self._n_tasks = Fingerprint(corpus), 0
        self.sampling = Sampling(corpus)
        if output.done:
            notice(f"Resuming: {len(output.done):,} span(s) were already written.")
            for name in filesystem.descendants(self._folder, depth=4):
                if name.endswith(f"/{METADATA}"):  # the arrays are declared again, and keep their chunks
                    filesystem.remove(f"{self._folder}/{name}")
        for group in ("views", "present"):
            write_group(f"{self._folder}/{group}")
        output.allow_resuming()
        self.runner = runner_for_copying(list(filter(None, corpus.views)), [f"{self._folder}/views/{METADATA}"])

    def aligned(self) -> JsonObject:
        corpus = self._corpus
        views = [ViewWriter(self._folder, corpus, v, self.chunk_rows, self.fingerprint) for v in VIEWS]
        labels, chunk_pairs = LabelWriter(self._folder, self.fingerprint), self._appender("chunk_pairs")
        # A working copy of the labels may lie where only this process can see it.
        is_seen = corpus.labels is None or self.runner.sees(corpus.labels.some_paths)
        counts = {"pairs": 0, "labelled": 0, "without_views": 0}
        with closing(self._spans(replace(corpus, labels=corpus.labels if is_seen else None))) as records:
            for span, record in records:
                first, second = (view.add(record) for view in views)
                matrix = writer.labels_in(record, corpus.classes) if is_seen else corpus.span(span, 1).label_matrix()
                is_labelled = labels.add(matrix)
                chunk_pairs.add(np.add.reduceat(first & second, range(0, len(first), self.chunk_rows), dtype=np.int64))
                masks = first & second, is_labelled & (first | second), ~(first | second)
                counts = {name: counts[name] + int(mask.sum()) for name, mask in zip(counts, masks, strict=True)}
        labels.close()
        chunk_pairs.close()
        for view in views:
            self._finish(corpus, view)
        self._ids("ids", corpus.ids)
        write_file_orders(self._folder, corpus.file_orders)
        about = {"classes": list(corpus.classes), "ids": corpus.ids is not None}
        return {"views": [view.describe() for view in views], **counts, **about}

    def linked(self, links: Links) -> JsonObject:
        write_group(f"{self._folder}/ids")
        views, present = zip(*(self._view_of_items(v) for v in VIEWS), strict=True)
        labels, pairs = LabelWriter(self._folder, self.fingerprint), self._appender("links", (2,))
        unlabelled = (sp.csr_array((stop - start, 0), dtype=bool) for start, stop in split(len(present[0]), SPAN_ROWS))
        n_labelled = sum(
            int(labels.add(batch).sum()) for batch in (batches_of(links.labels) if links.labels else unlabelled)
        )
        n_pairs = 0
        with progress.stage("write links", links.pairs.shape[0]) as advance:
            for span in split(links.pairs.shape[0], SPAN_ROWS):
                batch = links.pairs.matrix(*span)
                pairs.add(batch)
                self.fingerprint.add("links", batch)
                n_pairs += int((present[0][batch[:, 0]] & present[1][batch[:, 1]]).sum())
                advance(len(batch))
        labels.close()
        pairs.close()
        counts = {"links": links.pairs.shape[0], "pairs": n_pairs, "labelled": n_labelled}
        counts["without_views"] = sum(view["items"] - view["rows"] for view in views)
        return {"views": list(views), **counts, "classes": list(self._corpus.classes), "ids": any(links.ids)}

    def _view_of_items(self, v: int) -> tuple[JsonObject, np.ndarray]:
        """Writes it, and returns its description and which items are present."""
        alone = self._corpus.only(v)
        extent = replace(alone.extents[v], dtype=self._corpus.extents[v].dtype)
        alone = replace(alone, extents=(extent, extent))
        view = ViewWriter(self._folder, alone, v, self.chunk_rows, self.fingerprint)
        with closing(self._spans(alone)) as records:
            present = np.concatenate([np.empty(0, bool), *(view.add(record) for _, record in records)])
        self._finish(alone, view)
        self._ids(f"ids/{v}", alone.ids)
        return view.describe() | {"items": alone.n_rows, "ids": alone.ids is not None}, present

    def _appender(self, name: str, row_shape: tuple[int, ...] = ()) -> Appender:
        return Appender(f"{self._folder}/{name}", np.int64, row_shape=row_shape)

    def _spans(self, corpus: Corpus) -> Generator[tuple[Span, Record]]:
        """They depend on the corpus alone, so that any cluster can resume them."""
        row_bytes = sum(view.row_bytes for view in corpus.views if view) + 1
        rows = min(SPAN_ROWS, np.clip(corpus.n_rows * row_bytes / MIN_SPANS, *SPAN_BYTES) / row_bytes)
        spans = split(corpus.n_rows, self.chunk_rows * max(1, int(rows) // self.chunk_rows))
        spans = [(spans[group][0][0], spans[group][-1][1]) for group in grouped(spans, corpus.skipped)]
        work = self._inputs(corpus, spans)
        views = [v for v in VIEWS if corpus.views[v]]
        write = partial(_write_and_pick, views, self.sampling.picker(views))
        with closing(self._run("write", self.runner, write, self._folder, work)) as records:
            yield from zip(spans, records, strict=True)

    def _inputs(self, corpus: Corpus, spans: Sequence[Span]) -> list[tasks.TaskInput]:
        corpus = replace(corpus, ids=None)
        if isinstance(self.runner, ThreadRunner):  # nothing need be cut out and sent
            return [corpus.span(span, self.chunk_rows) for span in spans]
        return tasks.corpus_spans(corpus, spans, self.chunk_rows)

    def _finish(self, corpus: Corpus, view: ViewWriter) -> None:
        alone = corpus.only(view.v)
        # One at a time, as neighbours share rows, which a dask array's spans may not.
        work = [tasks.paired(cells, *self._inputs(alone, [cells.rows])) for cells in view.close()]
        list(self._run("write sparse cells", self.runner, writer.write_cells, self._folder, work))

    def _ids(self, name: str, ids: Source | None) -> None:
        if ids is None:
            return
        location, spans = f"{self._folder}/{name}", split(ids.shape[0], VECTOR_CHUNK)
        create_array(location, ids.shape[:1], str, VECTOR_CHUNK)
        runner = self.runner if not ids.in_memory and self.runner.sees(ids.some_paths) else ThreadRunner()
        for record in self._run(
            "write ids", runner, writer.write_ids, location, tasks.with_spans(ids.parts(spans), spans)
        ):
            self.fingerprint.add(name, record["checksums"])

    def _run(
        self, stage: str, runner: Runner, write: Write, target: str, work: Sequence[tasks.TaskInput]
    ) -> Generator[Record]:
        """Each task's record. Tasks are numbered through the whole job, and one that is done is not run again."""
        output, numbers = self._output, range(self._n_tasks, self._n_tasks + len(work))
        self._n_tasks = numbers.stop
        to_do = [
            tasks.paired(number, task_input)
            for number, task_input in zip(numbers, work, strict=True)
            if number not in output.done
        ]
        task = partial(_recorded, write, target)
        with closing(runner.map(stage, task, output.records, to_do, writes=True)) as fresh:
            for number in numbers:
                record, picked = (_recalled(output.records, number), None) if number in output.done else next(fresh)
                self.sampling.add(picked)
                yield record
            list(fresh if to_do else ())  # nothing, but the stage then ends


def _write_and_pick(views: Sequence[int], picker: Picker, folder: str, span: CorpusSpan) -> tuple[Record, Picked]:
    picked: Picked = []
    return writer.write_span(views, folder, span, lambda block: picked.extend(picker(block))), picked


def _recorded(
    write: Write, target: str, records: str, work: tuple[int, tasks.TaskInput]
) -> tuple[Record, Picked | None]:
    number, task_input = work
    written, saved = write(target, task_input), io.BytesIO()
    record, picked = written if isinstance(written, tuple) else (written, None)
    np.savez(saved, **record)  # type: ignore[arg-type]
    staging.mark_done(records, number, 0, saved.getvalue())
    return record, picked


def _recalled(records: str, number: int) -> Record:
    return npy.read_named_arrays(staging.record_of(records, number, 0))
