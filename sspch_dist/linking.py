"""`match`: two collections in, and their links out."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from sspch_dist import files
from sspch_dist.core.blocks import VIEWS
from sspch_dist.link import unaided
from sspch_dist.link.collections import Wanted
from sspch_dist.link.links import Verdicts
from sspch_dist.method.model import Model
from sspch_dist.readers import in_memory
from sspch_dist.readers.frames import joining
from sspch_dist.readers.frames.kinds import computed_once, is_tabular
from sspch_dist.readers.frames.views import FrameView, RowNames, view_of
from sspch_dist.readers.roles import Hints
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.stores.exports import LINK_COLUMNS
from sspch_dist.typing import Array, JsonObject, Location, View

if TYPE_CHECKING:
    from collections.abc import Sequence


def match(
    first: View | Location,
    second: View | Location,
    pairs: Array | Sequence[Sequence[object]] | None = None,
    precision: float = 0.9,
    many: bool = False,
) -> Any:
    """Link the rows of two collections that describe the same things.

    Two tables of text, or features with the same columns, need no known pair. For anything else a model is trained on
    `pairs`. To keep a model for later collections, use `SemiPairedHasher.fit` and its `match`.

    Parameters
    ----------
    first, second : data frame, list of str, array, or path
        The rows, in any orders and numbers. Not every row need have a partner. Tables of text need not have the same
        columns.
    pairs : array of shape (p, 2) or data frame, optional
        Known pairs, by the ids that the result has. In a frame, a column `match` may mark non-matches with 0.
    precision : float
        The share of the found links that is to be right. If that cannot be shown of any, a warning says why.
    many : bool
        Let a row have several partners. Otherwise no row occurs twice, unless `pairs` has it so.

    Returns
    -------
    pandas.DataFrame
        `first_id`, `second_id`, `score` and `probability`, surest first. An id is from the `id` column, or else the
        index, or else the row's number.

    Examples
    --------
    >>> from sspch_dist import catalogues, match
    >>> shop, market, _ = catalogues.make(500)
    >>> links = match(shop, market)
    >>> list(links.columns), len(links) > 300
    (['first_id', 'second_id', 'score', 'probability'], True)
    """
    import pandas as pd

    wanted = Wanted(precision, many)
    views = [_view(data, name) for data, name in zip(computed_once([first, second]), unaided.VIEW_NAMES, strict=True)]
    verdicts = Verdicts.none()
    if pairs is not None:
        names, counts = [view.names for view in views], [view.source.shape[0] for view in views]
        verdicts = Verdicts.of(*joining.judged_rows(pairs, unaided.VIEW_NAMES, names, counts))
    sides = [Corpus.of_view(view.source, v, columns=view.column_names) for v, view in enumerate(views)]
    linked = unaided.link(sides, wanted, verdicts, trained_on)
    ids = [_ids(views[v].names, linked.links[:, v]) for v in VIEWS]
    columns = *ids, linked.scores[: linked.count], linked.probabilities[: linked.count]
    return pd.DataFrame(dict(zip(LINK_COLUMNS, columns, strict=True)))


def trained_on(corpus: Corpus, parameters: JsonObject) -> Model:
    from sspch_dist.dataset import as_dataset
    from sspch_dist.estimator import SemiPairedHasher, model_of

    return model_of(SemiPairedHasher(**parameters).fit(as_dataset(corpus)))


def _view(data: Any, name: str) -> FrameView:
    if isinstance(data, str | PathLike | files.FileView):
        corpus = files.corpus_of(data, 0) if isinstance(data, files.FileView) else files.collection_at(data)
        (source,) = filter(None, corpus.views)
        names = RowNames(corpus.ids.matrix(0, corpus.n_rows), name, "id") if corpus.ids else None
        return FrameView(source, corpus.column_names[0], names)
    if is_tabular(data):
        return view_of(data, name, Hints(prefers_text=True))
    return FrameView(in_memory.array_source(data, name))


def _ids(names: RowNames | None, rows: np.ndarray) -> np.ndarray:
    """In the type that they had, so that the result can be merged with the frames."""
    if names is None:
        return rows
    ids = names.values[rows]
    if names.title is None:
        return ids
    return (
        np.array(list(map(int, ids.tolist())), np.int64 if not len(ids) else None)
        if names.are_numbers
        else ids.astype(object)
    )
