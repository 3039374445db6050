"""`embed`: a folder of photos, or a column of texts, into a store of features; and a few queries, in memory."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from sspch_dist.core.model import Model
from sspch_dist.embedding import hub, networks, photos
from sspch_dist.embedding.networks import Fault
from sspch_dist.errors import SspchError
from sspch_dist.readers.options import ReadOptions, workspace
from sspch_dist.storage.files import locations, transaction
from sspch_dist.storage.files.headers import Header
from sspch_dist.typing import Location

PROBLEMS = {
    Fault.UNREADABLE: "is missing, or is no photo that can be read",
    Fault.TOO_LARGE: f"is {photos.TOO_LARGE}",
    Fault.EMPTY: "is empty",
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
    from sspch_dist.passes import embedding

    hub.check_installed()
    transaction.check_store_output(location, overwrite, [locations.absolute(source)])
    items = list_items(source, options)
    files = hub.fetch(items.kind, model, prompts=prompts)
    locations.refuse_overlap(location, [files.folder])
    with connect(embedding.worker_bytes(files)):
        return embedding.embed_to(items, files, location, overwrite)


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
