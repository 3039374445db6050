"""What a data file holds, and how it would be read, for `sspch info`."""

from __future__ import annotations

from collections import Counter

from sspch_dist.errors import SspchError
from sspch_dist.readers import feature_input, formats, label_input, roles
from sspch_dist.readers.arrays.catalogue import SeveralArrays
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Kind, Table
from sspch_dist.typing import JsonObject


def describe(text: str, options: ReadOptions) -> JsonObject:
    address = feature_input.resolve(text, options)
    about = {"kind": "data", "format": formats.suffix_of(address.files[0]).lstrip("."), "files": len(address.files)}
    try:
        table = address.table
    except SeveralArrays as several:
        return about | {"arrays": [{"name": name, "shape": list(shape)} for name, shape in several.shapes.items()]}
    if table.array is not None:
        return about | _of_array(table, [shard.array.shape for _, shard in address.tables() if shard.array])
    kinds = Counter(map(table.kind, table.used_columns()))
    if not kinds[Kind.VECTOR] and kinds[Kind.NUMBER] < 2:  # not features, so spaces do not part its cells
        address = label_input.resolve(text, options)
        table, kinds = address.table, Counter(map(address.table.kind, address.table.used_columns()))
    rows = sum(1 for _, shard in address.tables() for _ in shard.rows([], skip_blank=True))
    about |= {"rows": rows, "columns": [table.title(j) for j in table.used_columns()]}
    about |= {"column_kinds": [f"{count} {kind.name.lower()}" for kind, count in kinds.items()]}
    return about | _of_columns(table, options)


def _of_array(table: Table, shapes: list[tuple[int, ...]]) -> JsonObject:
    assert table.array is not None
    shape = [sum(shape[0] for shape in shapes), *shapes[0][1:]] if len(shapes[0]) > 1 else list(shapes[0])
    about = {"shape": shape, "dtype": str(table.array.dtype), "sparse": table.array.sparse}
    ids = roles.of_features(table, roles.Hints()).ids
    return about | ({"row_names": table.title(ids.column)} if ids else {})


def _of_columns(table: Table, options: ReadOptions) -> JsonObject:
    try:
        found = roles.of_features(table, roles.Hints(options.id_column))
    except SspchError:  # labels, links, or several arrays
        return {}
    features = [table.title(j) for j in found.columns if found.is_text or table.kind(j) in (Kind.NUMBER, Kind.VECTOR)]
    return ({"row_names": table.title(found.ids.column)} if found.ids else {}) | {"features": features}
