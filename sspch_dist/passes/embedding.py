"""Embedding photos or texts, block by block, into a store. A killed run resumes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.runners import runner_for
from sspch_dist.core.encoder import Encoder
from sspch_dist.embedding import hub, networks, photos
from sspch_dist.embedding.items import Items, photo_at
from sspch_dist.embedding.networks import Fault
from sspch_dist.errors import SspchError, format_bytes, notice
from sspch_dist.storage.files.headers import Header
from sspch_dist.storage.files.staging import mark_done
from sspch_dist.storage.files.transaction import Output
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK, ChunkReader, create_array, write_rows
from sspch_dist.storage.rows.column_names import listed
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import Span, split

SHORTEST_SPAN, LONGEST_SPAN, USUAL_SPANS = {"image": 128, "text": 512}, 4096, 1024
LIBRARY_BYTES, WORKING_BYTES = 450 * memory.MIB, 400 * memory.MIB  # PyTorch and transformers; one batch
PHOTO_BYTES = 8 * photos.MAX_PIXELS  # the largest, decoded and converted
FAULTS = {
    Fault.UNREADABLE: "photo(s) cannot be read",
    Fault.TOO_LARGE: f"photo(s) are {photos.TOO_LARGE}, and were not read",
    Fault.EMPTY: "text(s) are empty",
}


def worker_bytes(model: hub.Files, threads: int = 1) -> int:
    """The memory limit that a worker needs. Loading holds the weights twice."""
    peak = memory.PROCESS_BYTES + LIBRARY_BYTES + 2 * model.weight_bytes + WORKING_BYTES
    return int((peak + threads * PHOTO_BYTES * (model.encoder.kind == "image")) / memory.USABLE)


@dataclass(frozen=True)
class _Job:
    encoder: Encoder
    source: str
    threads: int
    folder: str
    records: str

    def width(self, _task_input: None) -> int:
        return networks.vectors(self.encoder, [])[0].shape[1]

    def write(self, span: Span) -> int:
        inputs = ChunkReader.open(f"{self.folder}/inputs").read(*span).tolist()
        if self.encoder.kind == "image":
            inputs = [photo_at(self.source, path) for path in inputs]
        vectors, faults = networks.vectors(self.encoder, inputs, self.threads)
        write_rows(self.folder, span[0], {"vectors": vectors, "faults": faults})
        count = int(np.count_nonzero(faults == Fault.NONE))
        mark_done(self.records, span[0], count)
        return count


def embed_to(items: Items, model: hub.Files, location: str, overwrite: bool) -> Header:
    n_rows, encoder = items.inputs.shape[0], model.encoder
    span_rows = min(n_rows, int(np.clip(n_rows // USUAL_SPANS, SHORTEST_SPAN[items.kind], LONGEST_SPAN)))
    described: Header = {"encoder": encoder.to_json(), "source": items.source, "stamp": items.digest}
    output = Output(location, "embeddings", overwrite, items.files, described)
    runner = runner_for(
        [], [*([items.source] if items.kind == "image" else []), *([] if encoder.revision else [encoder.name])]
    )
    _check_memory(model, runner)
    with output:
        job = _Job(encoder, items.source, runner.threads_per_worker, output.folder, output.records)
        if output.done:
            notice(f"Resuming: {len(output.done)} of {-(-n_rows // span_rows)} spans were already embedded.")
        else:
            # Asked of every worker at once, so that they load the model side by side.
            (width,) = set(runner.map("load", _Job.width, job, [None] * runner.threads))
            _create_arrays(output.folder, items, width, span_rows)
            output.allow_resuming()
        runner.require([f"{output.folder}/faults/zarr.json"])
        spans = [span for span in split(n_rows, span_rows) if span[0] not in output.done]
        count = sum(runner.map("embed", _Job.write, job, spans)) + sum(output.done.values())
        _report_faults(output.folder, items)
        if not count:
            raise SspchError(f"Nothing in {items.source} could be embedded. Check the files, or the column.")
        shape = {"rows": n_rows, "columns": ChunkReader.open(f"{output.folder}/vectors").shape[1]}
        described |= {"format_version": 2 if encoder.has_extras else 1}  # the lowest that holds it
        return output.commit(**shape, embedded=count, ids=items.ids is not None, chunk_rows=span_rows, **described)


def _check_memory(model: hub.Files, runner: Runner) -> None:
    needed = worker_bytes(model, runner.threads_per_worker)
    if needed > runner.worker_memory:
        raise SspchError(
            f"With {model.encoder.name} loaded, a worker of {runner.threads_per_worker} thread(s) needs about "
            f"{format_bytes(needed)}, and the limit is {format_bytes(runner.worker_memory)}. Raise --memory-limit, or "
            "choose a smaller model."
        )


def _create_arrays(folder: str, items: Items, width: int, span_rows: int) -> None:
    n_rows = items.inputs.shape[0]
    create_array(f"{folder}/vectors", (n_rows, width), np.float32, span_rows, compress=False)
    create_array(f"{folder}/faults", (n_rows,), np.uint8, span_rows)
    _copy(items.inputs, f"{folder}/inputs", span_rows)
    if items.ids is not None:
        _copy(items.ids, f"{folder}/ids", min(n_rows, VECTOR_CHUNK))


def _copy(source: Source, location: str, chunk_rows: int) -> None:
    array = create_array(location, source.shape, str, chunk_rows)
    for start, stop in split(source.shape[0], chunk_rows * max(1, LONGEST_SPAN // chunk_rows)):
        array[start:stop] = source.matrix(start, stop)


def _report_faults(folder: str, items: Items) -> None:
    faults = ChunkReader.open(f"{folder}/faults").read(0, items.inputs.shape[0])
    for fault, what in FAULTS.items():
        rows = np.flatnonzero(faults == fault)
        examples = [items.ids.matrix(row, row + 1)[0] if items.ids else f"row {row}" for row in rows[:5].tolist()]
        if len(rows):
            notice(
                f"{len(rows):,} {what}, so those items lack this view: {listed(examples)}{', ...' * (len(rows) > 5)}."
            )
