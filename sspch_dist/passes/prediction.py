"""The classes of new rows, from one view, block by block."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from sspch_dist.cluster import memory
from sspch_dist.core.blocks import Block
from sspch_dist.core.hashing import Predictor, top_classes
from sspch_dist.core.model import Model
from sspch_dist.passes import outputs
from sspch_dist.passes.conforming import one_view
from sspch_dist.passes.drift import watched
from sspch_dist.passes.encoding import refuse_absent
from sspch_dist.passes.propagation import score_columns
from sspch_dist.storage.files.headers import Header
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.stores import exports
from sspch_dist.typing import Location, Result


def _numbers(predictor: Predictor, v: int, block: Block) -> np.ndarray:
    refuse_absent(block, v, "it has no class. Drop such rows.")
    return predictor.scores(block.views[v]).argmax(axis=1)[:, None]


def _indicators(predictor: Predictor, v: int, block: Block) -> np.ndarray:
    refuse_absent(block, v, "it has no classes. Drop such rows.")
    return top_classes(predictor.scores(block.views[v]), multi_label=True).astype(np.uint8)


def _stored(predictor: Predictor, v: int, multi_label: bool, block: Block) -> dict[str, np.ndarray]:
    scores, present = predictor.scores(block.views[v]), block.views[v].present
    predicted = top_classes(scores, multi_label) & present[:, None]
    return {"scores": scores, "predicted": predicted, "labelled": np.zeros_like(present), "present": present}


def _footprint(model: Model, corpus: Corpus, result_bytes: int) -> memory.Footprint:
    return memory.apply_footprint(
        corpus.size, model, 16 * model.settings.n_bits + 32 * len(model.classes), result_bytes
    )


def predict(model: Model, corpus: Corpus, v: int, block_rows: int | None) -> Result:
    """Each row's class number, as a column; for a multi-label model, a 0/1 column for each class."""
    predictor, corpus = model.predictor(v), replace(one_view(model, corpus, v), ids=None)
    kernel, width, dtype = (_indicators, len(model.classes), "u1") if model.multi_label else (_numbers, 1, "i8")
    footprint = _footprint(model, corpus, width * np.dtype(dtype).itemsize)
    classes = watched(model, corpus, v, partial(kernel, predictor, v))
    return outputs.rowwise("predict", corpus, classes, width, dtype, footprint, block_rows)


def predict_to(
    model: Model,
    corpus: Corpus,
    v: int,
    location: Location,
    overwrite: bool,
    block_rows: int | None,
    as_tables: bool = False,
) -> Header:
    """Into a propagation store, in which no label is given."""
    predictor, corpus = model.predictor(v), one_view(model, corpus, v)
    kernel = watched(model, corpus, v, partial(_stored, predictor, v, model.multi_label))
    header = {"model_id": model.id, "classes": list(model.classes), "anchor_graph": False, "view": model.view_names[v]}
    columns, footprint = score_columns(model), _footprint(model, corpus, 9 * len(model.classes) + 64)
    if_empty = f"No row has the view {model.view_names[v]!r}. Check the source and --view."
    table_of = partial(exports.prediction_table, model.classes) if as_tables else None
    return outputs.write_store(
        "predict", corpus, kernel, columns, footprint, block_rows, location, overwrite, header, if_empty, table_of
    )
