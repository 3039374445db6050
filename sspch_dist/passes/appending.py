"""Encoding rows into a codes store that exists."""

from __future__ import annotations

import hashlib
import json
import re
import uuid
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sspch_dist.checks.drift import watched
from sspch_dist.core.blocks import Block
from sspch_dist.core.clients import compute
from sspch_dist.core.ids import TEXT, as_numbers
from sspch_dist.errors import SspchError, StorageError
from sspch_dist.method.hashing import HashFunction
from sspch_dist.method.model import Model
from sspch_dist.passes import encoding, outputs
from sspch_dist.passes.conforming import one_view
from sspch_dist.searching import code_writer
from sspch_dist.searching.code_base import Change
from sspch_dist.searching.code_store import Contents
from sspch_dist.storage.files import filesystem, locks
from sspch_dist.storage.files.locations import is_remote
from sspch_dist.storage.rows.corpus import Corpus, view_number

WORKING_COPY = re.compile(r"\.append-[0-9a-f]{16}")


def append(model: Model, corpus: Corpus, store: Contents, block_rows: int | None) -> tuple[Contents, np.ndarray]:
    """The store afterwards, and the ids of the rows that had the view. Rows without ids are numbered on."""
    v = view_number(store.header["view"], model.view_names)
    corpus = one_view(model, corpus, v)
    if corpus.ids is None:
        code_writer.first_new_number(store)  # refuses a store with ids before any work
    if not is_remote(store.location):
        _remove_dead_copies(store.location)
    if corpus.n_rows > code_writer.FOLD_BY:
        return _through_a_store(model, corpus, v, store, block_rows)
    codes, rows = _encoded(model, corpus, v, block_rows)
    added = []  # the ids of the last try, as the store then spelt them

    def change(now: Contents) -> Change:
        if corpus.ids is None:
            ids = (code_writer.first_new_number(now) + rows).astype(TEXT)
        else:
            ids = corpus.ids.matrix(0, corpus.n_rows)[rows].astype(TEXT)
        numbers = as_numbers(ids)
        added.append(numbers if now.numbered and (numbers >= 0).all() else ids)
        return Change.adding(ids, codes)

    return code_writer.apply(store, change), added[-1]


def _flagged_codes(function: HashFunction, v: int, block: Block) -> np.ndarray:
    return np.column_stack([function.encode(block.views[v]), block.views[v].present])


def _encoded(model: Model, corpus: Corpus, v: int, block_rows: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The codes of the rows that have the view, and their numbers."""
    function, corpus = model.hashes[v], replace(corpus, ids=None)
    kernel, footprint = (
        watched(model, corpus, v, partial(_flagged_codes, function, v)),
        encoding.footprint(model, corpus),
    )
    flagged = outputs.rowwise("encode", corpus, kernel, function.n_bytes + 1, np.uint8, footprint, block_rows)
    flagged = flagged if isinstance(flagged, np.ndarray) else compute(flagged)[0]
    rows = np.flatnonzero(flagged[:, -1])
    return flagged[rows, :-1], rows


def _through_a_store(
    model: Model, corpus: Corpus, v: int, store: Contents, block_rows: int | None
) -> tuple[Contents, np.ndarray]:
    # Object storage cannot tell whether a writer lives, so a rerun finds its own copy by the name.
    name = hashlib.sha256(json.dumps(corpus.identity() or uuid.uuid4().hex).encode()).hexdigest()[:16]
    batch = f"{store.location}/.append-{name}"  # the folder around the store may be read-only
    with locks.name_locked(batch):
        try:
            encoding.encode_to(model, corpus, v, batch, True, block_rows)
            new = Contents(batch)
            ids = np.concatenate([ids for _, ids in new.items()])
            changed, first_number = code_writer.absorb(store, new)
        finally:
            with suppress(StorageError):
                filesystem.remove(batch)
    return changed, first_number + ids if corpus.ids is None else ids


def _remove_dead_copies(location: str) -> None:
    for name in {found[0] for found in map(WORKING_COPY.search, filesystem.children(location)) if found}:
        with suppress(SspchError), locks.name_locked(f"{location}/{name}"):  # a writer that lives holds that lock
            filesystem.remove(f"{location}/{name}")
