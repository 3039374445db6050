"""The links of `match` as a folder of Parquet files. The workers look up the ids, and write the files."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sspch_dist.cli import records
from sspch_dist.cluster.runners import runner_for
from sspch_dist.core.blocks import VIEWS
from sspch_dist.link.collections import Linked
from sspch_dist.storage.files.headers import METADATA
from sspch_dist.storage.files.transaction import Output
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.spans import split
from sspch_dist.storage.stores import table_folder
from sspch_dist.storage.stores.exports import LINK_COLUMNS


def write_parts(output: Output, linked: Linked, sides: Sequence[records.Records]) -> list[int]:
    """Returns the number of each part's first link. There is a part even if there is no link."""
    stored = [ids if (ids := side.corpus.ids) and not ids.in_memory else None for side in sides]
    runner = runner_for(list(filter(None, stored)), [f"{output.folder}/{METADATA}"], or_here=True)
    spans, work = split(linked.count, records.LINKS_AT_ONCE) or [(0, 0)], []
    for start, stop in spans:
        ends = [linked.ends[start:stop, v] if stored[v] else sides[v].names(linked.ends[start:stop, v]) for v in VIEWS]
        work.append((start, [*ends, linked.scores[start:stop], linked.probabilities[start:stop]]))
    return list(runner.map("write links", _write_part, (output.folder, stored), work, writes=True))


def _write_part(job: tuple[str, Sequence[Source | None]], task_input: tuple[int, Sequence[np.ndarray]]) -> int:
    import pyarrow as pa

    (folder, stored), (start, (*ends, scores, probabilities)) = job, task_input
    names = [ids.entries(rows) if ids else rows for ids, rows in zip(stored, ends, strict=True)]
    columns = [pa.array(ids.tolist(), pa.int64() if ids.dtype.kind in "iu" else pa.string()) for ids in names]
    columns += [pa.array(records.rounded(numbers), pa.float64()) for numbers in (scores, probabilities)]
    table_folder.write_part(folder, start, pa.table(columns, list(LINK_COLUMNS)), {"kind": "links"})
    return start
