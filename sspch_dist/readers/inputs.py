"""An address on the command line, opened as features, labels or ids, with all its shards."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sspch_dist import progress
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import addresses, arrays, cells, columns, label_files, text_features
from sspch_dist.readers.addresses import Address
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.readings import Input, Loaded, Reading, exactly, trailing
from sspch_dist.readers.spools import FeatureFile, Spool, spool_ids
from sspch_dist.storage import filesystem
from sspch_dist.storage.sources import MemorySource, Shards, Source, as_features

MAX_COLUMNS = {False: 2**20, True: 2**24}  # dense, sparse


class _Without(Source):
    """A source less some of its rows."""

    def __init__(self, source: Source, dropped: np.ndarray) -> None:
        self._source, self._kept_before = source, dropped - np.arange(len(dropped))
        self.name, self.dtype, self.paths, self.origins = source.name, source.dtype, source.paths, source.origins
        self.shape = (source.shape[0] - len(dropped), *source.shape[1:])

    def matrix(self, start: int, stop: int) -> np.ndarray:
        rows = np.arange(start, stop)
        rows += np.searchsorted(self._kept_before, rows, side="right")
        return self._source.matrix(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]]


def _joined(sources: Sequence[Source], name: str) -> Source:
    if len(sources) == 1:
        return sources[0]
    shards = Shards(sources, name)
    shards.origins = tuple(origin for source in sources for origin in source.origins)
    return shards


def _orientations(
    sources: Sequence[Source], name: str, transpose: bool | None, finish: Callable[[Source], Loaded], what: str
) -> list[Reading]:
    """The plain and the transposed reading, or only the one that `transpose` demands."""
    readings = []
    agree = [len({source.shape[1 - axis : 2 - axis] for source in sources}) == 1 for axis in (0, 1)]
    if not transpose and (agree[0] or not agree[1] or transpose is False):
        plain = _joined(sources, name)
        readings.append(Reading(exactly(plain.shape[0]), lambda _: finish(plain)))
    if transpose is not False and all(len(source.shape) == 2 for source in sources) and (agree[1] or transpose):
        note = "" if transpose else f"is read as {what} × samples, since only so does it fit the other inputs."

        def flipped(_n_rows: int) -> Loaded:
            return finish(_joined([arrays.transposed(source) for source in sources], name))

        if not readings and not transpose:
            _joined(sources, name)  # raises: shards of unequal width may as well be a mistake
        rows = exactly(sum(source.width for source in sources))
        readings.append(Reading(rows, flipped, note, *((0, 0) if transpose else (1, sources[0].shape[0]))))
    if not readings:
        raise SspchError(f"{name} is not a matrix, so it cannot be transposed. Leave out --transpose.")
    return readings


def _as_features(source: Source) -> Loaded:
    if source.width > (limit := MAX_COLUMNS[source.sparse]):
        raise SspchError(
            f"{source.name} has {source.width:,} columns, and the limit is {limit:,}. "
            "If it is features × samples, pass --transpose; otherwise reduce or hash the features."
        )
    return Loaded(as_features(source, source.name))


def _as_matrix(source: Source) -> Source:
    """A lone vector is one item, as a single query usually is."""
    if len(source.shape) != 1 or source.shape[0] > MAX_COLUMNS[False]:
        return source
    row = MemorySource(source.matrix(0, source.shape[0]).reshape(1, -1), source.name)
    row.origins = source.origins
    return row


def feature_input(text: str, options: ReadOptions, id_file: str | None = None, transpose: bool | None = None) -> Input:
    address = addresses.resolve(text)
    files = _feature_files(address, options)
    sources, ids = [_as_matrix(file.source) for file in files], None
    for source in sources:
        as_features(source, source.name)
    if id_file is not None:
        ids = id_source(id_file, options, {sum(source.shape[0] for source in sources)})
    elif any(file.ids for file in files):
        if bare := [file.source.name for file in files if file.ids is None]:
            raise SspchError(f"{bare[0]} has no ids, unlike the other shards of {text}. Give it some.")
        ids = _joined([file.ids for file in files if file.ids], text)
    gap = next((file.gap for file in files if file.gap), None)
    # A header or an id column says which way round a table is.
    fixed = any(file.header for file in files) and not transpose
    readings = _orientations(sources, text, False if fixed else transpose, _as_features, "features")
    if not transpose:
        readings[:1] = _with_blank_rows(readings[0], files, gap)
    return Input(text, readings, ids)


def _with_blank_rows(plain: Reading, files: Sequence[FeatureFile], gap: str | None) -> list[Reading]:
    total, starts = plain.rows[0], np.cumsum([0, *(file.source.shape[0] for file in files)])
    blank = np.concatenate([file.blank_rows + start for file, start in zip(files, starts, strict=False)])
    tail = trailing(blank, total)

    def load(drop_all: bool, n_rows: int) -> Loaded:
        if gap:
            raise SspchError(gap)
        source, dropped = plain.load(total).source, blank if drop_all else np.arange(n_rows, total)
        return Loaded(_Without(source, dropped) if len(dropped) else source)

    absent = f"has {len(blank) - tail:,} rows of empty cells; they are read as items without this view."
    readings = [Reading(range(total - tail, total + 1), partial(load, False), absent if len(blank) > tail else "")]
    if len(blank) > tail:
        spacing = f"has {len(blank):,} blank rows; they are skipped, as only then do the rows line up."
        readings.append(Reading(exactly(total - len(blank)), partial(load, True), spacing, 1))
    return readings


def _feature_files(address: Address, options: ReadOptions) -> list[FeatureFile]:
    files = []
    with progress.stage(f"read {os.path.basename(address.text)}", len(address.files)) as advance:
        for path in address.files:
            files.append(_feature_file(path, address.selector, options))
            if len(address.files) > 1 and len(files[0].source.shape) == 1:
                return [_one_file_per_item(address, options)]
            if list(map(columns.plain, files[-1].header)) != list(map(columns.plain, files[0].header)):
                raise SspchError(
                    f"{path} has other columns than {address.files[0]}, or another order. Make them agree."
                )
            advance(1)
    return files


def _feature_file(path: str, selector: str | None, options: ReadOptions) -> FeatureFile:
    kind = addresses.kind_of(path)
    if kind == "text":
        return text_features.read_features(path, selector, options)
    if kind == "parquet":
        from sspch_dist.readers import parquet

        return parquet.read_features(path, selector, options)
    source, sidecar = arrays.open_array(path, selector, options), os.path.splitext(path)[0] + addresses.SIDECAR
    return FeatureFile(source, id_source(sidecar, options, set(source.shape)) if filesystem.exists(sidecar) else None)


def _one_file_per_item(address: Address, options: ReadOptions) -> FeatureFile:
    notice(f"{address.text} holds a vector per file; the files' names, without the ending, are the ids.")
    spool, first = Spool(address.text, options, with_ids=True), None
    for path in address.files:
        source = arrays.open_array(path, address.selector, options)
        first = first or source
        if (source.shape, source.dtype) != (first.shape, first.dtype):
            raise SspchError(f"{path} is {source.dtype} of shape {source.shape}, unlike {first.name}. Make them agree.")
        spool.add(source.matrix(0, source.shape[0])[None], [os.path.splitext(os.path.basename(path))[0]])
    file = spool.close()
    for part in filter(None, (file.source, file.ids)):
        part.origins = tuple(address.files)
    return file


def _cells(path: str, selector: str | None, options: ReadOptions, labels: bool) -> cells.Cells | Source:
    """Text cells, or the array itself if it holds numeric labels."""
    kind = addresses.kind_of(path)
    if kind != "array":
        return (cells.from_text if kind == "text" else cells.from_parquet)(path, selector, options, labels)
    source = arrays.open_array(path, selector, options, labels=True)
    if len(source.shape) == 2 and source.shape[0] == 1:  # a MATLAB row vector
        source = arrays.transposed(source)
    if not source.shape:
        raise SspchError(f"{source.name} is a single value; give one per item.")
    return source if labels and source.dtype.kind not in "USOT" else replace(cells.from_array(source), path=path)


def label_input(text: str, options: ReadOptions, id_file: str | None = None, transpose: bool | None = None) -> Input:
    address = addresses.resolve(text)
    shards = [_cells(path, address.selector, options, labels=True) for path in address.files]
    if numeric := [shard for shard in shards if isinstance(shard, Source)]:
        # MATLAB counts from 1, so its one-hot columns get the names that its class numbers have.
        finish = partial(label_files.load_numeric, first_column=int(addresses.suffix_of(address.files[0]) == ".mat"))
        vector = numeric[0].width == 1
        found = Input(text, _orientations(numeric, text, False if vector else transpose, finish, "classes"))
    elif transpose:
        raise SspchError(
            f"{text} is a table, and only arrays of labels can be transposed. Save it with a row per item."
        )
    else:
        found = label_files.text_input([shard for shard in shards if isinstance(shard, cells.Cells)], text, options)
    return replace(found, ids=id_source(id_file, options, {found.n_rows})) if id_file else found


def id_source(text: str, options: ReadOptions, expected: set[int]) -> Source:
    address = addresses.resolve(text)
    shards = [
        shard
        for path in address.files
        if isinstance(shard := _cells(path, address.selector, options, False), cells.Cells)
    ]

    def names() -> Iterator[str]:
        for shard in shards:
            for row, _, values in shard.rows():
                if any(values):
                    yield str(values[0])
                elif not shard.spaced:
                    raise SspchError(f"{shard.path}: row {row} (counting from 0) has no id. Fill it in.")

    ids = spool_ids(names(), address.files, options)
    if shards[0].may_have_header and ids.shape[0] not in expected and ids.shape[0] - 1 in expected:
        raise SspchError(
            f"{text} has one line more than there are rows. If {ids.matrix(0, 1)[0]!r} is a header, "
            f"say so with {text}:{ids.matrix(0, 1)[0]}."
        )
    return ids
