"""Folders of shards, as the tools of a data lake write them."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq


def vectors(x):
    """As pandas saves them: the lists' length is not in the schema, and an absent row is null."""
    return pa.array([None if np.isnan(row[0]) else row for row in x], pa.list_(pa.from_numpy_dtype(x.dtype)))


def table_of(views, y=None, ids=None):
    columns = {"id": ids, "image": vectors(views[0]), "text": vectors(views[1]), "label": y}
    return pa.table({name: column for name, column in columns.items() if column is not None})


def write_table(table, path, group_rows):
    if path.suffix == ".parquet":
        return pq.write_table(table, path, group_rows, use_dictionary=False, write_page_checksum=True)
    with (pa.ipc.new_stream if path.suffix == ".arrow" else pa.ipc.new_file)(str(path), table.schema) as writer:
        writer.write_table(table, group_rows)


def write_shards(folder, table, count=5, suffix=".parquet", group_rows=50):
    """`count` shards of one size, or a list of the rows at which to cut."""
    Path(folder).mkdir(exist_ok=True)
    for number, rows in enumerate(np.array_split(np.arange(len(table)), count)):
        write_table(table.take(rows), Path(folder, f"part-{number}{suffix}"), group_rows)
