"""Encoding a view, block by block."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sspch_dist.checks.drift import watched
from sspch_dist.cluster import memory
from sspch_dist.core.blocks import Block
from sspch_dist.errors import SspchError
from sspch_dist.method.hashing import HashFunction
from sspch_dist.method.model import Model
from sspch_dist.passes import outputs
from sspch_dist.passes.conforming import one_view
from sspch_dist.searching import code_exports
from sspch_dist.storage.files.headers import Header
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.typing import Location, Result

if TYPE_CHECKING:
    import pyarrow as pa

NO_CODE = (
    'it has no code. Drop such rows, pass absent="zeros" to get placeholders, or use encode_to, which leaves them '
    "out of searches."
)


def refuse_absent(block: Block, v: int, consequence: str) -> None:
    absent = block.rows[~block.views[v].present]
    if len(absent):
        raise SspchError(
            f"Row {absent[0]} (counting from 0) lacks this view (it is all NaN, or empty), so {consequence}"
        )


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


def _stored_values(function: HashFunction, v: int, block: Block) -> dict[str, np.ndarray]:
    return {"values": _values(function, v, True, block), "present": block.views[v].present}


def _as_table(arrays: outputs.Arrays, first_row: int) -> pa.Table:
    import pyarrow as pa

    kept = np.flatnonzero(arrays["present"])
    ids = arrays["ids"][kept] if "ids" in arrays else first_row + kept
    return pa.table(
        code_exports.typed(arrays["codes" if "codes" in arrays else "values"][kept], ids, "ids" not in arrays)
    )


def footprint(model: Model, corpus: Corpus) -> memory.Footprint:
    n_bits = model.settings.n_bits
    return memory.apply_footprint(corpus.size, model, 10 * n_bits, n_bits / 8 + (64 if corpus.ids else 1))


def encode(model: Model, corpus: Corpus, v: int, allow_absent: bool, block_rows: int | None) -> Result:
    corpus, function = replace(one_view(model, corpus, v), ids=None), model.hashes[v]
    kernel = watched(model, corpus, v, partial(_codes, function, v, allow_absent))
    return outputs.rowwise("encode", corpus, kernel, function.n_bytes, np.uint8, footprint(model, corpus), block_rows)


def transform(model: Model, corpus: Corpus, v: int, allow_absent: bool, block_rows: int | None) -> Result:
    corpus, n_bits = replace(one_view(model, corpus, v), ids=None), model.settings.n_bits
    kernel = watched(model, corpus, v, partial(_values, model.hashes[v], v, allow_absent))
    needed = memory.apply_footprint(corpus.size, model, 16 * n_bits, 4 * n_bits)
    return outputs.rowwise("transform", corpus, kernel, n_bits, np.float32, needed, block_rows)


def encode_to(
    model: Model,
    corpus: Corpus,
    v: int,
    location: Location,
    overwrite: bool,
    block_rows: int | None,
    as_tables: bool = False,
) -> Header:
    # With links, the other view's ids name other items.
    originals = corpus.originals if corpus.links is None else one_view(model, corpus, v).originals
    corpus, function = one_view(model, corpus, v), model.hashes[v]
    columns = {"codes": outputs.Column((function.n_bytes,), np.uint8, compress=False)}
    header = {"bits": model.settings.n_bits, "model_id": model.id, "view": model.view_names[v]}
    header |= {"originals": originals} if originals else {}
    queries = None if as_tables else model.sample_codes(1 - v)
    kernel, needed = watched(model, corpus, v, partial(_stored_codes, function, v)), footprint(model, corpus)
    table_of = _as_table if as_tables else None
    return outputs.write_store(
        "encode", corpus, kernel, columns, needed, block_rows, location, overwrite, header, None, table_of, queries
    )


def transform_to(
    model: Model, corpus: Corpus, v: int, location: Location, overwrite: bool, block_rows: int | None, as_tables: bool
) -> Header:
    corpus, n_bits = one_view(model, corpus, v), model.settings.n_bits
    columns = {"values": outputs.Column((n_bits,), np.float32)}
    header = {"bits": n_bits, "model_id": model.id, "view": model.view_names[v]}
    kernel = watched(model, corpus, v, partial(_stored_values, model.hashes[v], v))
    needed = memory.apply_footprint(corpus.size, model, 16 * n_bits, 4 * n_bits + 64)
    table_of = _as_table if as_tables else None
    return outputs.write_store(
        "transform", corpus, kernel, columns, needed, block_rows, location, overwrite, header, None, table_of
    )
