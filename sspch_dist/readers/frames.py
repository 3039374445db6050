"""Data frames in memory, whose index names the rows and whose columns name the features."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import columns
from sspch_dist.storage.rows.column_names import ColumnNames, listed, plain
from sspch_dist.typing import Labels, View

if TYPE_CHECKING:
    import pandas as pd

MaybeFrame: TypeAlias = Any  # known by its members, so that pandas need not be imported


def _is_pandas(data: object) -> bool:
    return hasattr(data, "reindex") and hasattr(data, "iloc")


def column_names(view: MaybeFrame) -> ColumnNames:
    return tuple(map(str, view.columns)) if hasattr(view, "columns") and hasattr(view, "to_numpy") else None


def as_numbers(view: MaybeFrame, name: str) -> View:
    """A frame as an array; anything else as it is."""
    if not _is_pandas(view) or view.ndim != 2:
        return view
    kinds = [dtype.kind for dtype in view.dtypes]
    if others := [str(title) for title, kind in zip(view.columns, kinds, strict=True) if kind not in "biuf"]:
        raise SspchError(
            f"{name} has columns that are not numbers: {listed(others)}. Drop them, or set_index the one with the ids."
        )
    for j, title in enumerate(map(str, view.columns)):
        if kinds[j] in "iu" and _looks_like_no_feature(title, view.iloc[:, j]):
            notice(
                f"Column {title!r} of {name} is read as a feature. If it holds ids, use set_index; if labels, drop it."
            )
    if all(isinstance(dtype, np.dtype) for dtype in view.dtypes) and ("b" not in kinds or set(kinds) == {"b"}):
        return view.to_numpy()
    return view.to_numpy(np.float64, na_value=np.nan)


def _looks_like_no_feature(title: str, values: pd.Series) -> bool:
    is_suspect = columns.suggests_id(title) or columns.is_index(title)
    return columns.says_id(title) or plain(title) in columns.NEVER_FEATURES or (is_suspect and values.is_unique)


def aligned(views: Sequence[MaybeFrame], y: MaybeFrame, ids: object) -> tuple[list[View], Labels | None]:
    """The views and the labels joined on their indexes, in the order of view 0 and then what only view 1 has."""
    first, second = views
    if _is_pandas(first) and _is_pandas(second) and _should_join(first.index, second.index, "The views have"):
        index = first.index.append(second.index.difference(first.index, sort=False))
        if len(index) > len(first) and (ids is not None or not (y is None or _is_pandas(y))):
            raise SspchError(
                "The views are joined on their index, and the second has items that the first lacks. "
                "Give y as a Series with that index, and leave ids out; or align the frames first."
            )
        notice("The views' indexes differ, so their rows are joined on the index, in the first view's order.")
        first, second = first.reindex(index), second.reindex(index)
    named = next((view for view in (first, second) if _is_pandas(view)), None)
    if named is not None and _is_pandas(y) and _should_join(named.index, y.index, "The views and y have"):
        y = y.reindex(named.index)
    return [first, second], y


def _should_join(first: pd.Index, second: pd.Index, subject: str) -> bool:
    if first.equals(second):
        return False
    counting = [_is_default(index) for index in (first, second)]
    shared = len(first.intersection(second))
    if first.is_unique and second.is_unique and shared and not any(counting):
        return True
    # A default index beside a shuffled one is as often left by a split as it is a different order.
    if not any(counting) or shared == len(first):
        notice(
            f"{subject} different indexes, which cannot safely be joined, so rows are paired by position. "
            "If the index names the items, align them first: b.loc[a.index]."
        )
    return False


def _is_default(index: pd.Index) -> bool:
    return index.name is None and index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
