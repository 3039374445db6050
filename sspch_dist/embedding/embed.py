"""`embed`: photos or texts into a store of features, block by block; and a few queries, in memory."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.cluster.runner import Runner
from sspch_dist.cluster.runners import runner_for
from sspch_dist.embedding import hub, networks, photos
from sspch_dist.embedding.items import Items, photo_at
from sspch_dist.embedding.networks import Fault
from sspch_dist.errors import SspchError, format_bytes, notice
from sspch_dist.method.encoder import Encoder
from sspch_dist.method.model import Model
from sspch_dist.readers.options import ReadOptions, workspace
from sspch_dist.storage.files import locations, transaction
from sspch_dist.storage.files.headers import Header
from sspch_dist.storage.files.staging import mark_done
from sspch_dist.storage.files.transaction import Output
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK, ChunkReader, create_array, write_rows
from sspch_dist.storage.rows.column_names import listed
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import Span, split
from sspch_dist.typing import Location

PROBLEMS = {
    Fault.UNREADABLE: "is missing, or is no photo that can be read",
    Fault.TOO_LARGE: f"is {photos.TOO_LARGE}",
    Fault.EMPTY: "is empty",
}

SHORTEST_SPAN, LONGEST_SPAN, USUAL_SPANS = {"image": 128, "text": 512}, 4096, 1024
LIBRARY_BYTES, WORKING_BYTES = 450 * memory.MIB, 400 * memory.MIB  # PyTorch and transformers; one batch
PHOTO_BYTES = 8 * photos.MAX_PIXELS  # the largest, decoded and converted
FAULTS = {
    Fault.UNREADABLE: "photo(s) cannot be read",
    Fault.TOO_LARGE: f"photo(s) are {photos.TOO_LARGE}, and were not read",
    Fault.EMPTY: "text(s) are empty",
}


def embed(
    source: Location,
    location: Location,
    *,
    model: Location | None = None,
    id_column: str | None = None,
    overwrite: bool = False,
    query_prompt: str | None = None,
    document_prompt: str | None = None,
) -> Header:
    """Turn photos or texts into features with a pretrained model. It needs the `embed` extra.

    The work runs on the current `distributed.Client` if there is one, and a killed call resumes.

    Parameters
    ----------
    source : str or path
        A folder of photos, or a column of texts as "TABLE:COLUMN".
    location : str or path
        The store to write, which `sspch ingest` and `Dataset.from_files` read.
    model : str or path, optional
        A name on Hugging Face, or a folder. By default, dinov2-small for photos and all-MiniLM-L6-v2 for texts.
    id_column : str, optional
        The table's column of ids. One that is named "id" is found by itself.
    overwrite : bool
        Replace what is there.
    query_prompt, document_prompt : str, optional
        What goes before each later query, and before each text. By default the model's own; "" is none.

    Returns
    -------
    dict
        The store's header. `embedded` is the number of items that got a vector.

    Examples
    --------
    >>> from sspch_dist import embed
    >>> embed("products.csv:title", "titles.zarr")["columns"]
    384
    """
    location = locations.absolute(location)
    with workspace(location) as folder:
        options = ReadOptions(folder, (id_column,) if id_column else (), output=location)
        name = None if model is None else os.fspath(model)
        prompts = (query_prompt, document_prompt)
        return run(os.fspath(source), location, name, prompts, options, overwrite, lambda _: nullcontext())


def run(
    source: str,
    location: str,
    model: str | None,
    prompts: tuple[str | None, str | None],
    options: ReadOptions,
    overwrite: bool,
    connect: Callable[[int], AbstractContextManager[object]],
) -> Header:
    """`connect` takes the memory that a worker needs."""
    from sspch_dist.embedding.items import list_items

    hub.check_installed()
    transaction.check_store_output(location, overwrite, [locations.absolute(source)])
    items = list_items(source, options)
    files = hub.fetch(items.kind, model, prompts=prompts)
    locations.refuse_overlap(location, [files.folder])
    with connect(worker_bytes(files)):
        return embed_to(items, files, location, overwrite)


def query_features(model: Model, v: int, queries: Sequence[str], moved_to: str | None = None) -> np.ndarray:
    """Of texts, or of photos at these locations, by the encoder that view `v` was trained on."""
    encoder = model.encoders[v]
    if encoder is None:
        raise SspchError(
            f"The view {model.view_names[v]!r} was not made by `sspch embed`, so the model does not know its encoder. "
            "Give the queries' features instead."
        )
    if moved_to is not None:
        encoder = hub.fetch_again(encoder, moved_to).encoder
    inputs = list(map(locations.absolute, queries)) if encoder.kind == "image" else queries
    features, faults = networks.vectors(encoder, inputs, as_queries=True)
    for query, fault in zip(queries, faults, strict=True):
        if fault != Fault.NONE:
            raise SspchError(f"The query {query!r} {PROBLEMS[fault]}. Give another.")
    return features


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
