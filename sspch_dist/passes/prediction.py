"""Class scores, block by block: F and the anchor graph Z for training rows, and the classes of new rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from sspch_dist.checks.drift import watched
from sspch_dist.cluster import memory
from sspch_dist.core.blocks import Block, Matrix
from sspch_dist.errors import SspchError
from sspch_dist.method import hashing
from sspch_dist.method.hashing import Predictor, top_classes
from sspch_dist.method.model import Model
from sspch_dist.passes import outputs
from sspch_dist.passes.conforming import matched, one_view
from sspch_dist.passes.encoding import refuse_absent
from sspch_dist.passes.sampling import with_coding
from sspch_dist.storage.files.headers import Header
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import LabelCoding
from sspch_dist.storage.rows.linked_corpus import by_first_view
from sspch_dist.storage.stores import exports
from sspch_dist.typing import Location, Result


def _propagation_footprint(model: Model, corpus: Corpus, columns: int) -> memory.Footprint:
    features = memory.Shape.of(corpus.size, model.settings).transform_bytes(corpus.size)[1]
    return memory.apply_footprint(corpus.size, model, features + 32 * columns, 8 * columns)


def _in_model_classes(model: Model, corpus: Corpus) -> Corpus:
    corpus = with_coding(matched(model, corpus))
    coding = corpus.coding or LabelCoding((), 0)
    if unknown := [name for name in coding.classes if name not in set(model.classes)]:
        raise SspchError(
            f"The model has no class {unknown[0]!r}. Give the labels that it was trained on, or update it."
        )
    return replace(by_first_view(corpus), coding=coding.among(model.classes))


def _dtype(model: Model) -> np.dtype:
    return np.result_type(*(view.dtype for view in model.plan.maps))


def anchor_graph(model: Model, corpus: Corpus, block_rows: int | None) -> Result:
    corpus, m = replace(by_first_view(matched(model, corpus)), labels=None, ids=None), model.plan.maps[0].n_anchors
    kernel = partial(hashing.anchor_graph, maps=model.plan.maps)
    return outputs.rowwise(
        "graph", corpus, kernel, m, _dtype(model), _propagation_footprint(model, corpus, m), block_rows
    )


def propagate(model: Model, corpus: Corpus, block_rows: int | None) -> Result:
    kernel, c = model.propagator().scores, len(model.classes)
    corpus = replace(_in_model_classes(model, corpus), ids=None)
    return outputs.rowwise(
        "propagate", corpus, kernel, c, np.float64, _propagation_footprint(model, corpus, c), block_rows
    )


def _stored_propagation(
    propagator: hashing.Propagator, multi_label: bool, graph: bool, block: Block
) -> dict[str, Matrix]:
    scores = propagator.scores(block)
    labelled, present = block.item_any(block.labelled), block.item_any(block.seen)
    predicted = hashing.top_classes(scores, multi_label) & present[:, None]
    predicted[labelled] = scores[labelled] > 0
    arrays = {"scores": scores, "predicted": predicted, "labelled": labelled, "present": present}
    return arrays | ({"anchor_graph": hashing.anchor_graph(block, propagator.maps)} if graph else {})


def score_columns(model: Model) -> dict[str, outputs.Column]:
    by_class = (len(model.classes),)
    return {
        "scores": outputs.Column(by_class, np.float64),
        "predicted": outputs.Column(by_class, bool),
        "labelled": outputs.Column((), bool),
    }


def propagate_to(
    model: Model, corpus: Corpus, location: Location, graph: bool, overwrite: bool, block_rows: int | None
) -> Header:
    kernel = partial(_stored_propagation, model.propagator(), model.multi_label, graph)
    corpus, c, m = _in_model_classes(model, corpus), len(model.classes), model.plan.maps[0].n_anchors
    columns = score_columns(model)
    if graph:
        columns["anchor_graph"] = outputs.Column((m,), _dtype(model))
    header = {"model_id": model.id, "classes": list(model.classes), "anchor_graph": graph}
    footprint = _propagation_footprint(model, corpus, c + m * graph + 8)
    return outputs.write_store("propagate", corpus, kernel, columns, footprint, block_rows, location, overwrite, header)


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
