"""Sources: matrices that give up their rows a range at a time, wherever they are kept."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from sspch_dist.core import library_internals, text
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix, Rows, row_range, stack
from sspch_dist.core.clients import compute
from sspch_dist.errors import SspchError, notice
from sspch_dist.method.encoder import Encoder
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.locations import is_remote
from sspch_dist.storage.files.pinned import PinnedFile
from sspch_dist.storage.files.requests import at_once
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK, ChunkReader
from sspch_dist.storage.rows.packing import Packing
from sspch_dist.storage.rows.spans import Span

if TYPE_CHECKING:
    import zarr
    from dask.array import Array as DaskArray

Part = TypeVar("Part")
SourcePart: TypeAlias = Any  # a Source, or a dask value that computes one, or None if its span is empty
MANY_CHUNKS, TINY_CHUNK_BYTES = 20_000, 2**15
MIN_RANGE_ROWS = 256  # reading fewer costs about as much
MAX_ROWS = 10**10
MISSING_CHUNKS = ("auto", "error", "fill")


class Source:
    """Unless `in_memory`, a source is small enough to travel in a task."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    sparse = False
    density = 1.0
    in_memory = False
    is_array = False  # a NumPy or SciPy array, for which the caller expects results at once
    is_graph = False  # its parts are dask values
    chunk_rows = 1  # reading fewer rows than this costs as much as reading this many
    seams: np.ndarray | None = None  # if set, a read decodes everything from the last of these rows before it
    key: Hashable = None  # of a column that is read in place; sources with one key have the same rows
    digest: str | None = None  # of the contents, where that is known
    pins: tuple[PinnedFile, ...] = ()  # the files that it reads in place, as they were when the job began
    paths: tuple[str, ...] = ()  # what the workers must be able to see
    origins: tuple[str, ...] = ()  # the user's files, where `paths` are working copies of them
    encoder: Encoder | None = None  # the pretrained model that made these features
    originals: tuple[str, ...] = ()  # the embeddings stores, which say from what

    def take_provenance(self, other: Source) -> None:
        self.encoder, self.originals = other.encoder, other.originals

    def matrix(self, start: int, stop: int) -> Matrix:
        raise NotImplementedError

    def _stand_for(self, other: Source) -> None:
        """Take on the description of the source that this one wraps."""
        for key in ("name", "shape", "dtype", "sparse", "density", "in_memory", "is_array", "chunk_rows"):
            setattr(self, key, getattr(other, key))
        self.paths, self.origins, self.pins, self.seams = other.paths, other.origins, other.pins, other.seams
        self.take_provenance(other)

    def rows(self, start: int, stop: int) -> Rows:
        return Rows.checked(self.matrix(start, stop), self.name, start)

    def take(self, rows: np.ndarray) -> Rows:
        """Some rows, given in rising order, reading each chunk that holds any once."""
        if rows[-1] - rows[0] < 2 * len(rows):
            return self.rows(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]]
        ranges = rows // (-(-MIN_RANGE_ROWS // self.chunk_rows) * self.chunk_rows)
        parts = np.split(rows, np.flatnonzero(np.diff(ranges)) + 1)
        return Rows.join([self.rows(int(part[0]), int(part[-1]) + 1)[part - part[0]].compact() for part in parts])

    def entries(self, rows: np.ndarray) -> np.ndarray:
        """Of a vector, such as the ids, in any order. Each chunk that holds some is read once."""
        step, order = max(self.chunk_rows, VECTOR_CHUNK), np.argsort(rows)
        parts = np.split(rows[order], np.flatnonzero(np.diff(rows[order] // step)) + 1) if len(rows) else []
        found = [self.matrix(int(part[0]), int(part[-1]) + 1)[part - part[0]] for part in parts]
        return np.concatenate(found)[np.argsort(order)] if found else np.empty(0, self.dtype)

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        """For each span, what its task gets: a source that can read it, or a dask value that computes one."""
        return [self] * len(spans)

    def identity(self) -> object:
        """A JSON value that changes when the contents do; None if there is none to be had."""
        if self.digest:
            return self.digest
        pinned = {pin.path: [pin.path, pin.size, pin.version] for pin in self.pins}
        paths = self.origins or self.paths
        each = at_once if len(paths) > 1 else map
        stamps = list(each(lambda path: pinned.get(path) or filesystem.stamp(path), paths))
        return [self.name, list(self.shape), stamps] if stamps else None

    def skipped(self, row: int) -> int:
        """How many rows a read that begins here decodes in vain."""
        if self.seams is None:
            return row % self.chunk_rows
        return row - int(self.seams[np.searchsorted(self.seams, row, "right") - 1])

    def blocks(self, start: int, stop: int, step: int) -> Iterator[Rows]:
        """Rows in blocks of `step`, reading each chunk once even if blocks and chunks do not line up."""
        held: list[Rows] = []
        end = start
        for first in range(start, stop, step):
            size = min(step, stop - first)
            if first + size > end:
                begin, end = end, min(stop, -(-(first + size) // self.chunk_rows) * self.chunk_rows)
                held = [*(rest.compact() for rest in held), self.rows(begin, end)]
            from_last = size - sum(map(len, held[:-1]))
            block = Rows.join([*held[:-1], held[-1][:from_last]])
            held = [held[-1][from_last:]] if from_last < len(held[-1]) else []
            yield block

    @property
    def some_paths(self) -> tuple[str, ...]:
        """Enough to tell whether a worker can see them all."""
        return self.paths[:3]

    @property
    def width(self) -> int:
        return self.shape[1] if len(self.shape) > 1 else 1

    @property
    def row_bytes(self) -> float:
        return self.width * (self.density * (self.dtype.itemsize + 4) if self.sparse else self.dtype.itemsize)


def no_rows(width: int, dtype: np.dtype, sparse: bool) -> Matrix:
    return sp.csr_array((0, width), dtype=dtype) if sparse else np.empty((0, width), dtype)


def gathered(source: Source, items: np.ndarray) -> Rows:
    """The source's row for each item, in any order; absent for -1."""
    is_present, index = items >= 0, np.full(len(items), -1)
    if not is_present.any():
        return Rows(no_rows(source.width, source.dtype, source.sparse), index)
    wanted, places = np.unique(items[is_present], return_inverse=True)
    found = source.take(wanted)
    index[is_present] = found.index[places]
    return Rows(found.values, index)


class MemorySource(Source):
    """A NumPy or SciPy array, or the part of one that begins at row `first`."""

    in_memory = is_array = True

    def __init__(self, array: Matrix, name: str, first: int = 0) -> None:
        self.sparse = sp.issparse(array)
        self.array = sp.csr_array(array) if self.sparse else array
        self.name, self.shape, self.dtype, self._first = name, array.shape, array.dtype, first
        if self.sparse:
            self.density = array.nnz / max(1, array.shape[0] * self.width)

    def matrix(self, start: int, stop: int) -> Matrix:
        rows = row_range(self.array, start - self._first, stop - self._first)
        return rows if self.sparse else np.asarray(rows)

    def take(self, rows: np.ndarray) -> Rows:
        try:
            return Rows.checked(self.array[rows - self._first], self.name, 0)
        except SspchError:
            return super().take(rows)  # fails too, and with the right row number

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        return [MemorySource(self.matrix(start, stop), self.name, start) for start, stop in spans]


class ZarrSource(Source):
    """A zarr array that someone else wrote."""

    def __init__(self, array: zarr.Array, missing_chunks: str = "auto", labels: bool = False) -> None:
        from zarr.storage import MemoryStore, ZipStore

        if missing_chunks not in MISSING_CHUNKS:
            raise SspchError(f"missing_chunks must be one of {', '.join(MISSING_CHUNKS)}, not {missing_chunks!r}.")
        check_row_count(f"The zarr array {array.store_path}", array.shape)
        # A series of equal labels or of absent rows is common; a chunk of features that are all zero is not.
        usual = labels or (array.dtype.kind == "f" and array.fill_value is not None and np.isnan(array.fill_value))
        self.reader = ChunkReader(array, True, missing_chunks == "fill" or (missing_chunks == "auto" and usual))
        self.name, self.shape, self.dtype = self.reader.name, array.shape, array.dtype
        self.chunk_rows = self.reader.chunk_rows
        self.paths = (self.reader.location,) if self.reader.location else ()
        store = self.reader.store
        self.in_memory = isinstance(library_internals.unwrapped(store), MemoryStore | ZipStore)
        if array.nchunks > MANY_CHUNKS and array.nbytes / array.nchunks < TINY_CHUNK_BYTES:
            notice(
                f"{self.name} has {array.nchunks:,} tiny chunks, which are slow to read. `sspch ingest` rechunks it."
            )
        if missing_chunks == "auto" and usual and self.reader.lacks_chunks():
            notice(
                f"{self.name} has chunks that are not stored; they are read as {array.fill_value}. To confirm that, "
                'pass --missing-chunks fill (missing_chunks="fill" to Dataset); "error" refuses them.'
            )

    def matrix(self, start: int, stop: int) -> Matrix:
        return self.reader.read(start, stop)

    def transposed(self) -> ZarrSource:
        other = copy.copy(self)
        other.reader = self.reader.flipped()
        other.shape, other.chunk_rows = other.reader.shape, other.reader.chunk_rows
        return other


class DaskSource(Source):
    is_graph = True

    def __init__(self, array: DaskArray, name: str) -> None:
        if np.isnan(array.shape).any():
            raise SspchError(f"{name} is a dask array of unknown shape. Call .compute_chunk_sizes() on it first.")
        self.array, self.name, self.shape, self.dtype = array, name, array.shape, array.dtype
        self.sparse = sp.issparse(library_internals.empty_block_of(array))
        self.chunk_rows = max(1, *array.chunks[0]) if array.ndim else 1

    def matrix(self, start: int, stop: int) -> Matrix:
        return compute(self.array[start:stop])[0]

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        import dask

        edges = np.unique([0, self.shape[0], *np.ravel(spans)])
        blocks = self.array.rechunk((tuple(np.diff(edges).tolist()), *self.shape[1:])).to_delayed().ravel()
        hold = dask.delayed(MemorySource)
        return [
            hold(blocks[np.searchsorted(edges, start)], self.name, start) if stop > start else None
            for start, stop in spans
        ]


class Shards(Source):
    """Sources laid end to end."""

    def __init__(self, shards: Sequence[Source], name: str) -> None:
        for shard in shards:
            if shard.shape[1:] != shards[0].shape[1:]:
                raise SspchError(
                    f"{shard.name} has {text.described(shard.width)} but {shards[0].name} has "
                    f"{text.described(shards[0].width)}. Shards must have the same columns: narrow the pattern, or "
                    "pass --transpose if they are features × samples."
                )
            if shard.encoder and shards[0].encoder and not shard.encoder.agrees_with(shards[0].encoder):
                raise SspchError(
                    f"{shard.name} was embedded by {shard.encoder}, but {shards[0].name} by {shards[0].encoder}. "
                    "Embed them all with one model."
                )
        self._shards, self.name, self.encoder = list(shards), name, shards[0].encoder
        self.originals = tuple(location for shard in shards for location in shard.originals)
        self._starts = np.cumsum([0, *(shard.shape[0] for shard in shards)])
        self.shape = (int(self._starts[-1]), *shards[0].shape[1:])
        self.dtype = np.result_type(*(shard.dtype for shard in shards))
        self.sparse, self.density = any(s.sparse for s in shards), max(s.density for s in shards)
        self.chunk_rows = max(shard.chunk_rows for shard in shards)
        self.in_memory = any(shard.in_memory for shard in shards)
        self.paths = tuple(path for shard in shards for path in shard.paths)
        self.origins = tuple(origin for shard in shards for origin in shard.origins)
        self.pins = tuple(pin for shard in shards for pin in shard.pins)
        self.key = tuple(shard.key for shard in shards) if all(shard.key for shard in shards) else None
        if any(shard.seams is not None for shard in shards):
            seams = ([0] if shard.seams is None else shard.seams for shard in shards)
            self.seams = np.concatenate([first + own for first, own in zip(self._starts, seams, strict=False)])

    def _reach(self, start: int, stop: int) -> tuple[int, int]:
        return int(np.searchsorted(self._starts, start, "right")) - 1, int(np.searchsorted(self._starts, stop))

    def each(self, read: Callable[[Source, int, int], Part], start: int, stop: int) -> list[Part]:
        """`read` of every shard's share of a range."""

        def share(number: int) -> Part:
            shard, first = self._shards[number], int(self._starts[number])
            return read(shard, max(start - first, 0), min(stop - first, shard.shape[0]))

        numbers = [number for number in range(*self._reach(start, stop)) if self._shards[number].shape[0]]
        if len(numbers) < 4 or not any(is_remote(pin.path) for pin in self._shards[numbers[1]].pins):
            return list(map(share, numbers))
        # The outer two are read in part, and this thread goes on with them.
        return [share(numbers[0]), *at_once(share, numbers[1:-1]), share(numbers[-1])]

    def matrix(self, start: int, stop: int) -> Matrix:
        return stack(self.each(lambda shard, *span: shard.matrix(*span), start, stop))

    def rows(self, start: int, stop: int) -> Rows:
        return Rows.join(self.each(lambda shard, *span: shard.rows(*span), start, stop))

    def identity(self) -> object:
        identities = [shard.identity() for shard in self._shards]
        return None if None in identities else [self.name, identities]

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        parts = [copy.copy(self) for _ in spans]
        for part, span in zip(parts, spans, strict=True):
            first, last = self._reach(*span)
            part._shards, part._starts = self._shards[first:last], self._starts[first : last + 1]
            part.paths, part.origins, part.pins, part.key, part.seams = (), (), (), None, None
        return list(parts)


class Selected(Source):
    """Some of a source's columns, in any order."""

    def __init__(self, source: Source, places: np.ndarray) -> None:
        self._stand_for(source)
        self._source, self._places = source, places
        self.shape = source.shape[0], len(places) * (text.STRIDE if text.is_text(source) else 1)

    def matrix(self, start: int, stop: int) -> Matrix:
        return self._chosen(self._source.matrix(start, stop))

    def rows(self, start: int, stop: int) -> Rows:
        return self._of(self._source.rows(start, stop))

    def take(self, rows: np.ndarray) -> Rows:
        return self._of(self._source.take(rows))

    def _of(self, rows: Rows) -> Rows:
        return Rows(self._chosen(rows.values), rows.index)

    def _chosen(self, values: Matrix) -> Matrix:
        if text.is_text(values):
            return text.with_columns(values, self._places)
        values = values[:, self._places]
        return values.sorted_indices() if sp.issparse(values) else np.ascontiguousarray(values)

    def parts(self, spans: Sequence[Span]) -> list[SourcePart]:
        return [Selected(part, self._places) for part in self._source.parts(spans)]


class _Squeezed(Source):
    def __init__(self, source: Source, shape: tuple[int, ...]) -> None:
        self._stand_for(source)
        self._source, self.shape = source, shape

    def matrix(self, start: int, stop: int) -> Matrix:
        return self._source.matrix(start, stop).reshape(stop - start, self.width)


class Unpacked(Source):
    """The numbers that packed ones stand for, with NaN for the missing."""

    def __init__(self, source: Source, packing: Packing, labels: bool) -> None:
        self._stand_for(source)
        self._source, self._packing, self._labels = source, packing, labels
        self.dtype = packing.dtype(source.dtype, labels)

    def matrix(self, start: int, stop: int) -> Matrix:
        return self._packing.decoded(self._source.matrix(start, stop), self.dtype)

    def transposed(self) -> Unpacked:
        stored: Any = self._source
        return Unpacked(stored.transposed(), self._packing, self._labels)


def _stored_shape(array: zarr.Array) -> tuple[int, ...]:
    import zarr

    return zarr.open_array(array.store, path=array.path, mode="r", zarr_format=array.metadata.zarr_format).shape


def _refuse_stale(array: zarr.Array) -> None:
    shape = None
    with suppress(OSError, ValueError, NotImplementedError):
        shape = _stored_shape(array) if array.path else None  # only a member of a group can be consolidated
    if shape not in (None, array.shape):
        raise SspchError(
            f"The zarr array {array.name} was opened with the shape {array.shape}, but has since become {shape}. "
            "Open it again, with use_consolidated=False if its group has consolidated metadata."
        )


def _from_zarr(array: zarr.Array, missing_chunks: str, labels: bool) -> Source:
    _refuse_stale(array)
    attributes = dict(array.attrs)
    if "_ARRAY_DIMENSIONS" in attributes and array.metadata.zarr_format == 2 and array.fill_value:
        attributes.setdefault("_FillValue", array.fill_value)  # where xarray keeps it in that format
    packing = Packing.of(attributes) if array.dtype.kind in "iuf" else None
    if packing is None:
        return ZarrSource(array, missing_chunks, labels)
    return Unpacked(ZarrSource(array, missing_chunks, labels or array.fill_value in packing.missing), packing, labels)


def as_source(array: Any, name: str, missing_chunks: str = "auto", labels: bool = False) -> Source:
    """Wrap a NumPy, SciPy, zarr or dask array, or anything array-like, without copying it."""
    import zarr

    if isinstance(array, Source):
        return array
    if isinstance(array, zarr.Array):
        return _from_zarr(array, missing_chunks, labels)
    if hasattr(array, "__dask_graph__") and hasattr(array, "rechunk"):
        return DaskSource(array, name)
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    try:
        return MemorySource(array if sp.issparse(array) or isinstance(array, np.memmap) else np.asarray(array), name)
    except ValueError:
        raise SspchError(f"{name} has rows of different lengths. Give a rectangular array.") from None


def _squeezed(source: Source) -> Source:
    """Without the axes of length one that a model leaves, as in (n, 1, d), (n, d, 1, 1) and (1, n, d)."""
    if len(source.shape) <= 2:
        return source
    longer = [size for size in source.shape[1:] if size != 1]
    if len(longer) <= 1:
        shape = (source.shape[0], *(longer or [1]))
    elif source.shape[0] == 1 and len(longer) == 2:
        shape = tuple(longer)
    else:
        return source
    if hasattr(source, "reshaped"):
        return source.reshaped(shape)
    if isinstance(source, MemorySource | DaskSource):
        return type(source)(source.array.reshape(shape), source.name)
    return _Squeezed(source, shape) if shape[0] == source.shape[0] else source


def check_row_count(name: str, shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MAX_ROWS:
        raise SspchError(
            f"{name} has shape {shape}, and the limit is {MAX_ROWS:,} rows. Check its header, or split it."
        )


def as_features(array: object, name: str, missing_chunks: str = "auto") -> Source:
    source = _squeezed(as_source(array, name, missing_chunks))
    if len(source.shape) != 2 or not source.width:
        remedy = "Reshape it: x.reshape(1, -1) for one item."
        if source.shape[:1] == (1,) and len(source.shape) > 2:
            remedy = "Leave out its first axis: x[0]."
        elif len(source.shape) > 2:
            remedy = "Pool each item's vectors, x.mean(axis=1), or lay them end to end: x.reshape(len(x), -1)."
        raise SspchError(
            f"{source.name} has shape {source.shape}; features are a 2-D array with a row per item. {remedy}"
        )
    check_row_count(source.name, source.shape)
    if source.dtype.kind not in "biuf":
        raise SspchError(f"{source.name} holds {source.dtype} values; features must be real numbers. Convert them.")
    return source
