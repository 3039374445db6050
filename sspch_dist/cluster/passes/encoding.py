"""Encoding a view, block by block."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sspch_dist.cluster import memory, outputs
from sspch_dist.cluster.matching import matched
from sspch_dist.core.blocks import Block
from sspch_dist.core.hashing import HashFunction
from sspch_dist.core.model import Model
from sspch_dist.errors import SspchError, notice
from sspch_dist.storage.corpus import Corpus
from sspch_dist.storage.locations import Location

NO_CODE = (
    'it has no code. Drop such rows, pass absent="zeros" to get placeholders, or use encode_to, which leaves them '
    "out of searches."
)


def refuse_absent(block: Block, v: int, consequence: str) -> None:
    absent = block.rows[~block.views[v].present]
    if len(absent):
        raise SspchError(f"Row {absent[0]} (counting from 0) lacks this view (it is all NaN), so {consequence}")


def _codes(function: HashFunction, v: int, allow_absent: bool, block: Block) -> np.ndarray:
    if not allow_absent:
        refuse_absent(block, v, NO_CODE)
    return function.encode(block.views[v])


def _values(function: HashFunction, v: int, allow_absent: bool, block: Block) -> np.ndarray:
    if not allow_absent:
        refuse_absent(block, v, NO_CODE)
    values = np.zeros((len(block), function.projection.shape[1]), np.float32)
    values[block.views[v].present] = function.values(block.views[v])
    return values


def _stored_codes(function: HashFunction, v: int, block: Block) -> dict[str, np.ndarray]:
    return {"codes": function.encode(block.views[v]), "present": block.views[v].present}


def footprint(model: Model, corpus: Corpus) -> memory.Footprint:
    n_bits = model.settings.n_bits
    return memory.apply_footprint(corpus, model, 10 * n_bits, n_bits / 8 + (64 if corpus.ids else 1))


def one_view(model: Model, corpus: Corpus, v: int) -> Corpus:
    """The corpus cut down to the model's view `v`, which a store may hold in the other position."""
    if corpus.view_names == model.view_names[::-1]:
        corpus = corpus.swapped()
    return matched(model, corpus if corpus.views[1 - v] is None and corpus.labels is None else corpus.only(v))


def query_values(model: Model, corpus: Corpus, v: int) -> tuple[np.ndarray, np.ndarray]:
    """The values of the rows that have the view, and a mask of those. Queries are few, so this process does it."""
    corpus = one_view(model, corpus, v)
    source, function = corpus.views[v], model.hashes[v]
    assert source is not None
    values, present = [np.empty((0, model.settings.n_bits), np.float32)], [np.empty(0, bool)]
    step = max(1, min(memory.BLOCK_ROWS, int(memory.SAMPLE_BYTES / (source.row_bytes + 1))))
    for rows in source.runs(0, source.shape[0], step):
        values.append(function.values(rows))
        present.append(rows.present)
        if source.sparse and not np.diff(rows.matrix().indptr).all():
            notice("A query has no feature other than zero, as when no word of it is known; its hits mean nothing.")
    return np.concatenate(values), _in_corpus(np.concatenate(present), corpus, v)


def _in_corpus(present: np.ndarray, corpus: Corpus, v: int) -> np.ndarray:
    """In the paper's layout, a view's source covers only some of the rows."""
    if len(present) == corpus.n_rows:
        return present
    first = corpus.extents[v].first
    return np.pad(present, (first, corpus.n_rows - first - len(present)))


def encode(model: Model, corpus: Corpus, v: int, allow_absent: bool, block_rows: int | None) -> Any:
    corpus, function = replace(one_view(model, corpus, v), ids=None), model.hashes[v]
    kernel = partial(_codes, function, v, allow_absent)
    return outputs.rowwise("encode", corpus, kernel, function.n_bytes, np.uint8, footprint(model, corpus), block_rows)


def transform(model: Model, corpus: Corpus, v: int, allow_absent: bool, block_rows: int | None) -> Any:
    corpus, n_bits = replace(one_view(model, corpus, v), ids=None), model.settings.n_bits
    kernel = partial(_values, model.hashes[v], v, allow_absent)
    needed = memory.apply_footprint(corpus, model, 16 * n_bits, 4 * n_bits)
    return outputs.rowwise("transform", corpus, kernel, n_bits, np.float32, needed, block_rows)


def encode_to(
    model: Model, corpus: Corpus, v: int, location: Location, overwrite: bool, block_rows: int | None
) -> dict[str, Any]:
    # With links, the other view's ids name other items.
    originals = corpus.originals if corpus.links is None else one_view(model, corpus, v).originals
    corpus, function = one_view(model, corpus, v), model.hashes[v]
    columns = {"codes": outputs.Column((function.n_bytes,), np.uint8, compress=False)}
    header = {"bits": model.settings.n_bits, "model_id": model.id, "view": model.view_names[v]}
    header |= {"originals": originals} if originals else {}
    kernel, needed = partial(_stored_codes, function, v), footprint(model, corpus)
    return outputs.write_store("encode", corpus, kernel, columns, needed, block_rows, location, overwrite, header)
