"""From the arrays and frames that a program holds to one corpus, as `pairing.assembly` does for files."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sspch_dist.core import ids as item_ids
from sspch_dist.core.blocks import VIEWS
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers.frames.kinds import is_dask, is_pandas, is_tabular
from sspch_dist.readers.table import Trust
from sspch_dist.storage.rows.column_names import ColumnNames
from sspch_dist.storage.rows.corpus import Corpus, Pairing
from sspch_dist.storage.rows.file_order import FileOrder
from sspch_dist.storage.rows.labels import Coded, LabelCoding, as_labels
from sspch_dist.storage.rows.linked_corpus import link_by_link
from sspch_dist.storage.rows.links import Links, checked_pairs
from sspch_dist.storage.rows.sources import MemorySource, Source, as_features
from sspch_dist.typing import JsonObject, Labels, View

if TYPE_CHECKING:
    from sspch_dist.method.model import KnownView
    from sspch_dist.readers.frames.views import RowNames

CodedLabels = tuple[Source | None, LabelCoding | None, JsonObject]


@dataclass(frozen=True)
class Given:
    """The arguments of `Dataset`."""

    views: Sequence[View]
    y: Labels | None
    names: Sequence[str]
    paired: int | None
    pairs: Any
    ids: Any
    missing_chunks: str
    doubt: str | None = None  # see `Pairing`


def assemble(given: Given) -> Corpus:
    if given.pairs is not None and given.paired is not None:
        raise SspchError("pairs already says what is paired. Leave out paired.")
    if given.pairs is not None:
        given = replace(given, ids=_ids_by_view(given.ids))
    if any(map(is_tabular, (*given.views, given.y))) or _may_name_items(given):
        given, views, column_names, coded = _from_frames(given)
    else:
        views, column_names, coded = [_array(given, v) for v in VIEWS], (None, None), _labels(given)
    labels, coding, class_values = coded
    if given.pairs is None:
        corpus = replace(Corpus.of(views, given.names, given.paired), labels=labels, coding=coding)
        second = corpus.extents[1]  # a store records where it begins, so that links can name its own rows
        order = FileOrder((views[1].name,), np.array([second.count]), first=second.first) if second.first else None
        corpus = replace(corpus, ids=id_source(given.ids), file_orders=(None, order))
        for source in (corpus.labels, corpus.ids):
            check_rows(source, corpus.n_rows, "the views have")
    else:
        corpus = _linked(given, views, labels, coding)
    return replace(corpus, column_names=column_names, class_values=class_values, pairing=Pairing(doubt=given.doubt))


def _is_given(value: object) -> bool:
    return value is not None


def _may_name_items(given: Given) -> bool:
    """Or else any links are plainly row numbers."""
    if given.pairs is None:
        return False
    return is_tabular(given.pairs) or np.asarray(given.pairs).dtype.kind in "OSTU" or any(map(_are_numbers, given.ids))


def _are_numbers(ids: Any) -> bool:
    return ids is not None and any(str(name).removesuffix(".0").isdecimal() for name in np.asarray(ids).ravel()[:1])


def _array(given: Given, v: int) -> Source:
    return array_source(given.views[v], f"view {given.names[v]}", given.missing_chunks)


def array_source(data: Any, name: str, missing_chunks: str = "auto") -> Source:
    """Of numbers, or of a list or an array of strings."""
    if not _are_strings(data):
        return as_features(data, name, missing_chunks)
    from sspch_dist.readers.arrow.cells import from_strings

    return MemorySource(from_strings(data, name), name)


def _are_strings(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.kind in "UTO" and data.ndim in (1, 2) and _are_strings(data.ravel().tolist())
    if not isinstance(data, list | tuple):
        return False
    filled = (cell for cell in data if cell is not None and not (isinstance(cell, float) and np.isnan(cell)))
    return isinstance(next(filled, None), str)


def _labels(given: Given) -> CodedLabels:
    return (None, None, {}) if given.y is None else as_labels(given.y, given.missing_chunks)


def _from_frames(given: Given) -> tuple[Given, list[Source], tuple[ColumnNames, ...], CodedLabels]:
    """With the ids and the links that the frames give."""
    from sspch_dist.readers.frames import joining
    from sspch_dist.readers.frames.frame_labels import labels_of
    from sspch_dist.readers.frames.kinds import computed_once
    from sspch_dist.readers.frames.views import FrameView, RowNames, header_of, view_of
    from sspch_dist.readers.roles import Hints

    inputs = computed_once([*given.views, given.y])
    given = replace(given, views=inputs[:2], y=inputs[2])
    headers = [header_of(data) if is_tabular(data) else set() for data in inputs]
    shared = [set().union(*headers[:i], *headers[i + 1 :]) for i in range(len(inputs))]
    views = [
        view_of(data, f"view {given.names[v]}", Hints(shared=shared[v]))
        if is_tabular(data)
        else FrameView(_array(given, v))
        for v, data in enumerate(given.views)
    ]
    labels = labels_of(given.y, shared[-1]) if is_tabular(given.y) else None
    names = [views[0].names, views[1].names, labels.names if labels else None]
    indexed = [is_pandas(data) or is_dask(data) for data in inputs]
    if given.pairs is not None:
        labels = labels and joining.labels_for(views[0], labels, indexed)
        ends = [
            RowNames(np.asarray(ids).ravel(), "ids") if _is_given(ids) else names[v] for v, ids in enumerate(given.ids)
        ]
        pairs = joining.as_row_numbers(given.pairs, given.names, ends, [view.source.shape[0] for view in views])
        ids = [ids if _is_given(ids) else _distinct_ids(names[v]) for v, ids in enumerate(given.ids)]
        given = replace(given, pairs=pairs, ids=ids)
    elif given.paired is None:
        goes_by_position = _is_given(given.ids) or (_is_given(given.y) and labels is None)
        found = joining.joined(views, labels, goes_by_position, indexed)
        views, labels = list(found.views), found.labels
        given = replace(given, ids=given.ids if _is_given(given.ids) else found.ids, doubt=found.doubt)
    column_names = tuple(view.column_names for view in views)
    return given, [view.source for view in views], column_names, labels.coded() if labels else _labels(given)


def _distinct_ids(names: RowNames | None) -> np.ndarray | None:
    """Those of a frame's column, if they can serve."""
    if names is None or names.title is None or names.trust is Trust.POSSIBLE:
        return None
    if len(np.unique(names.texts)) < len(names.texts):
        notice(f"The rows of {names.owner} go by position, not by {names.title!r}: some of those repeat.")
        return None
    return names.texts


def assemble_view(data: View, v: int, known: KnownView | None) -> Corpus:
    """One view to encode. `known` is what the model expects of it."""
    if not is_tabular(data):
        return Corpus.of_view(array_source(data, "X"), v)
    from sspch_dist.readers.frames.kinds import computed_once
    from sspch_dist.readers.frames.views import view_of
    from sspch_dist.readers.roles import Hints

    view = view_of(computed_once([data])[0], "X", Hints(), known)
    return Corpus.of_view(view.source, v, id_source(_distinct_ids(view.names)), view.column_names)


def id_source(ids: Any) -> Source | None:
    if ids is None:
        return None
    array = np.asarray(ids)
    item_ids.refuse_rounded(array, "ids")
    text = array.astype(item_ids.TEXT).ravel()
    if array.dtype.kind not in "iu":
        names = zip(text.tolist(), array.ravel().tolist(), strict=True)
        text = np.array([_spelt(name, value) for name, value in names], item_ids.TEXT)
    distinct, counts = np.unique(text, return_counts=True)
    if len(distinct) < len(text):
        raise SspchError(f"Some ids occur twice: {distinct[counts > 1][:5].tolist()}. Give each item its own.")
    return MemorySource(text, "ids")


def _spelt(name: str, value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else item_ids.composed(name)


def check_rows(source: Source | None, n_items: int, whose: str) -> None:
    if source is not None and source.shape[0] != n_items:
        raise SspchError(
            f"{source.name} has {source.shape[0]:,} rows but {whose} {n_items:,} items. "
            "Give one row per item (-1 marks an unlabelled one)."
        )


def _ids_by_view(ids: object) -> list[Any]:
    by_view = [None, None] if ids is None else list(ids) if isinstance(ids, Iterable) else []
    if len(by_view) != len(VIEWS) or any(map(np.isscalar, by_view)):
        raise SspchError("With pairs, each view has its own items. Give ids as two arrays: [image_ids, text_ids].")
    return by_view


def _linked(given: Given, views: Sequence[Source], labels: Source | None, coding: LabelCoding | None) -> Corpus:
    ids = tuple(map(id_source, given.ids))
    for source, view in zip((labels, *ids), (views[0], *views), strict=True):
        check_rows(source, view.shape[0], f"{view.name} has")
    coded = Coded(labels, coding) if labels and labels.shape[0] else None
    links = Links.of(checked_pairs(given.pairs, views), views, coded, ids)
    return link_by_link(links, given.names, coded.coding.classes if coded else ())
