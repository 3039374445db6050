"""A stored array as a table: one column of vectors, and one of its rows' names if the file has those."""

from __future__ import annotations

import fnmatch
import math
import posixpath
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import dense
from sspch_dist.core.ids import refuse_rounded
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import columns
from sspch_dist.readers.arrays import single_cell
from sspch_dist.readers.arrays.catalogue import Catalogue, choose
from sspch_dist.readers.formats import damage_named
from sspch_dist.readers.options import ReadOptions, check_loadable
from sspch_dist.readers.table import (
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Features,
    IdColumn,
    Kind,
    Request,
    Row,
    Table,
    Trust,
    as_text,
)
from sspch_dist.readers.working_copies import RowCopy, copy_ids
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.rows.labels import natural_key
from sspch_dist.storage.rows.sources import MemorySource, Source, check_row_count

MANY = 10  # fewer arrays of one length may as well be the columns of a table

Names = Callable[[], Source]
PANDAS_AXES = {"block0_values": ("axis1", "block0_items")}  # DataFrame.to_hdf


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


class ArrayTable(Table):
    array: Source

    def __init__(self, array: Source, path: str, options: ReadOptions) -> None:
        check_row_count(array.name, array.shape)
        array.origins = (*array.origins, path)
        self.name, self.array, self.width, self.header = array.name, array, 1, [""]
        self._path, self._options = path, options
        self.column_names: Names | None = None
        self._names: list[Names] = []

    def name_rows(self, title: str, names: Names, trust: Trust) -> None:
        """Each call adds a column of names."""
        self.header, self.width, self.declared_ids = [*self.header, title], self.width + 1, IdColumn(1, trust)
        self._names.append(cache(partial(self._opened, names)))

    def _opened(self, names: Names) -> Source:
        with damage_named(self._path):
            return as_vector(names())

    def _column(self, column: int) -> Source:
        return self._names[column - 1]() if column else as_vector(self.array)

    def number_type(self, column: int) -> np.dtype | None:
        return self._column(column).dtype if self.kind(column) is Kind.NUMBER else None

    def kind(self, column: int) -> Kind:
        if (self._column(column) if column else self.array).dtype.kind in "USOT":
            return Kind.TEXT
        return Kind.NUMBER if column or self.array.width == 1 else Kind.VECTOR

    def sample(self, column: int) -> list[str]:
        source = self._column(column)
        return _texts(source, 0, min(SAMPLE_ROWS, source.shape[0]))

    def rows(self, chosen: Sequence[int], skip_blank: bool = False) -> Iterator[Row]:
        sources = list(map(self._column, chosen))
        for start in range(0, sources[0].shape[0], VECTOR_CHUNK):
            stop = min(start + VECTOR_CHUNK, sources[0].shape[0])
            texts = [_texts(source, start, stop, are_names=True) for source in sources]
            yield from enumerate(map(list, zip(*texts, strict=True)), start)

    def features(self, chosen: Sequence[int], ids: IdColumn | None) -> Features:
        found = Features(self.array)
        if ids is not None:
            found.ids = lambda: copy_ids(self.ids(ids), [self._path], self._options)
        if self.column_names is not None and self.array.width <= MAX_COLUMNS[True]:
            with damage_named(self._path):
                found.column_names = _texts(as_vector(self.column_names()), 0, self.array.width)
        return found


def _texts(source: Source, start: int, stop: int, are_names: bool = False) -> list[str]:
    if source.width != 1 or len(source.shape) > 2:
        raise SspchError(f"{source.name} has shape {source.shape}; give one value per item.")
    values = dense(source.matrix(start, stop)).ravel() if start < stop else np.empty(0)
    if are_names:
        refuse_rounded(values, source.name)
    return list(map(as_text, values.tolist()))


def as_vector(source: Source) -> Source:
    if not source.shape:
        raise SspchError(f"{source.name} is a single value; give one per item.")
    is_matlab_row = len(source.shape) == 2 and source.shape[0] == 1
    return transposed(source) if is_matlab_row else source


def transposed(source: Source) -> Source:
    flipped: Source
    if hasattr(source, "transposed"):
        flipped = source.transposed()
    else:
        check_loadable(source.name, source.row_bytes * source.shape[0], "Save it with a row per item instead.")
        matrix = source.matrix(0, source.shape[0]).T
        flipped = MemorySource(sp.csr_array(matrix) if source.sparse else matrix, source.name)
    # A job knows its input by name and shape, and a square matrix keeps its shape.
    flipped.name, flipped.origins = f"{source.name} (transposed)", source.origins
    return flipped


def chosen_table(entries: Catalogue, path: str, request: Request, options: ReadOptions, remark: str = "") -> ArrayTable:
    """The array that the request names, with the names that the file has for its rows and columns."""
    entries = single_cell.decoded_cell_ranger(single_cell.decoded_anndata(entries))
    if request.numeric and (of_items := chosen(entries, request.selector)):
        return _table_of_items(entries, of_items, path, options)
    key = choose(entries, request.selector, path, request.numeric, remark)
    entry, folder = entries[key], posixpath.dirname(key)
    table = ArrayTable(entry.source(f"{path}:{key}"), path, options)
    shape = table.array.shape

    def names(name: str, size: int) -> Names | None:
        found = entries.get(name)
        fits = found and found.shape and max(found.shape) == math.prod(found.shape) == size and not found.pickled
        return partial(found.source, f"{path}:{name}") if found and fits and name != key else None

    axes = entry.axes or [posixpath.join(folder, axis) for axis in PANDAS_AXES.get(posixpath.basename(key), ())]
    if len(axes) > 1 and len(shape) > 1:
        table.column_names = names(axes[1], shape[1])
    beside = [name for name in entries if posixpath.dirname(name) == folder]
    asked = [
        name
        for name in dict.fromkeys([*axes[:1], *beside])
        if {name, posixpath.basename(name)} & set(options.id_column)
    ]
    id_like = [name for name in beside if columns.suggests_id(posixpath.basename(name).rpartition(".")[2])]
    n_rows = shape[1] if len(shape) == 2 and shape[0] == 1 and not request.numeric else shape[0] if shape else 0
    for candidates, trust in (
        (asked, Trust.GIVEN),
        (axes[:1], Trust.LIKELY if entry.names_declared else Trust.POSSIBLE),
        (id_like, Trust.POSSIBLE),
    ):
        opened = [(name, names(name, n_rows)) for name in candidates]
        fitting = [(name, ids) for name, ids in opened if ids]
        if fitting and (len(fitting) == 1 or trust is Trust.POSSIBLE) and (len(shape) > 1 or not request.numeric):
            for name, ids in fitting:
                table.name_rows(name, ids, trust)
            break
    return table


def _table_of_items(entries: Catalogue, names: list[str], path: str, options: ReadOptions) -> ArrayTable:
    table, ids = ArrayTable(stacked(entries, names, path, options), path, options), ids_in(names)
    notice(f"{path} holds a vector for each item; the arrays' names are the ids.")
    table.name_rows("id", partial(MemorySource, np.array(ids), path), Trust.GIVEN)
    return table
