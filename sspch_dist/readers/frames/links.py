"""Links that a program holds, as row numbers. They are read as a file of links is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sspch_dist.readers.arrays.table import ArrayTable
from sspch_dist.readers.frames.kinds import is_tabular
from sspch_dist.readers.frames.names import RowNames
from sspch_dist.readers.frames.table import FrameTable, in_memory
from sspch_dist.readers.options import reading
from sspch_dist.readers.pairing.join import IdJoin
from sspch_dist.readers.pairing.links import LinkedView, LinkFiles, LinkTable
from sspch_dist.readers.table import Kind, Table, Trust
from sspch_dist.storage.rows.sources import MemorySource

NAME = "pairs"
SAY_WHICH = (
    "If they are ids, give them as text: pairs.astype(str). If they are row numbers, give those rows' ids as text; or "
    "reset the index, if that is what names the rows."
)


def as_row_numbers(
    pairs: Any, view_names: Sequence[str], names: Sequence[RowNames | None], counts: Sequence[int]
) -> Any:
    """What is no list of links is given back, to be refused."""
    are_labels = hasattr(pairs, "to_frame") and hasattr(pairs, "levels")  # a MultiIndex has no row numbers
    pairs = pairs.to_frame(index=False) if are_labels else pairs
    pairs = in_memory(pairs) if is_tabular(pairs) else np.asarray(pairs)
    if pairs.shape[:1] == (0,):
        return np.empty((0, 2), np.int64)
    if isinstance(pairs, np.ndarray) and (pairs.shape[1:] != (2,) or (pairs.dtype.kind in "biuf" and not any(names))):
        return pairs
    with reading(None) as options, IdJoin(options) as join:
        if isinstance(pairs, np.ndarray):
            table: Table = ArrayTable(MemorySource(pairs, NAME), NAME, options)
            are_numbers = not isinstance(pairs[0, 0], str | bytes)
        else:
            table = FrameTable(pairs, NAME)
            are_numbers = not are_labels and Kind.TEXT not in map(table.kind, table.used_columns()[:2])
        views = []
        for name, own, count in zip(view_names, names, counts, strict=True):
            ids = MemorySource(own.texts, own.owner) if own else None
            if ids and not are_numbers:
                join.require_distinct(ids)
            is_key = own and own.title is not None and own.trust > Trust.POSSIBLE and table.array is None
            aliases = [name, *([own.title] if own and own.title not in (None, "id") else [])]
            views.append(LinkedView(aliases, count, ids, SAY_WHICH if are_numbers and not is_key else None))
        given = LinkFiles(NAME, lambda: [(NAME, table)], is_from_program=True)
        links = LinkTable(given, views, join).pairs(options.scratch())
        return links.matrix(0, links.shape[0])
