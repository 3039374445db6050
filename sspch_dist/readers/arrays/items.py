"""A file with an array for each item, named after the item."""

from __future__ import annotations

import fnmatch
import math

import numpy as np

from sspch_dist.core.blocks import dense
from sspch_dist.errors import SspchError
from sspch_dist.readers.arrays.catalogue import Catalogue
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.working_copies import RowCopy
from sspch_dist.storage.rows.labels import natural_key
from sspch_dist.storage.rows.sources import Source

MANY = 10  # fewer arrays of one length may as well be the columns of a table


def chosen(entries: Catalogue, selector: str | None) -> list[str]:
    """Those that a pattern names; or, without one, all, if they are many and of one width."""
    shapes = {name: entry.shape for name, entry in entries.items() if entry.shape}
    if selector is None:
        widths = {shape[-1] for shape in shapes.values()}
        names = list(shapes) if len(shapes) >= MANY and len(widths) == 1 else []
        names = names if all(max(shapes[name]) == math.prod(shapes[name]) for name in names) else []
    else:
        names = [] if selector in shapes or "*" not in selector else fnmatch.filter(shapes, selector.strip("/"))
    return sorted(names, key=natural_key)


def stacked(entries: Catalogue, names: list[str], path: str, options: ReadOptions) -> Source:
    row_copy, first = RowCopy(path, options), entries[names[0]].source(f"{path}:{names[0]}")
    dtype = np.result_type(first.dtype, np.float32) if first.dtype.kind in "biuf" else first.dtype
    for name in names:
        source = entries[name].source(f"{path}:{name}")
        size = math.prod(source.shape)
        if size != max(source.shape) or size != math.prod(first.shape) or not np.can_cast(source.dtype, dtype):
            other = "" if name == names[0] else f", and {first.name} {first.dtype} of shape {first.shape}"
            raise SspchError(
                f"{source.name} is {source.dtype} of shape {source.shape}{other}. Every item needs one vector of the "
                f"same length. Narrow the pattern, as in '{path}:*/features', or average an item's rows."
            )
        row_copy.add(dense(source.matrix(0, source.shape[0])).reshape(1, -1).astype(dtype))
    return row_copy.close()


def ids_in(names: list[str]) -> list[str]:
    """The parts of their paths that differ, as in train/video7/features."""
    paths = [name.split("/") for name in names]
    for end in (0, -1):
        while all(len(path) > 1 and path[end] == paths[0][end] for path in paths):
            paths = [path[1:] if end == 0 else path[:-1] for path in paths]
    return list(map("/".join, paths))
