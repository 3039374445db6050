"""An address on the command line, read as features, with all its shards."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sspch_dist.core import progress
from sspch_dist.core.blocks import dense
from sspch_dist.core.text import n_columns
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import addresses, roles
from sspch_dist.readers.addresses import Address
from sspch_dist.readers.arrays.array_table import transposed
from sspch_dist.readers.id_input import given_names, sidecar_ids
from sspch_dist.readers.listing import SIDECAR
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.pairing.doubtful_ids import ShardList
from sspch_dist.readers.pairing.interpretations import Input, Interpretation, Loaded, Names, exactly, trailing
from sspch_dist.readers.table import MAX_COLUMNS, Features, Request, Table, Trust, check_width
from sspch_dist.readers.working_copies import Absent, RowCopy, copy_ids, joined
from sspch_dist.storage.rows import column_names
from sspch_dist.storage.rows.file_order import FileOrder
from sspch_dist.storage.rows.sources import MemorySource, Selected, Source, as_features
from sspch_dist.storage.rows.stored import batches_of


def orientations(
    sources: Sequence[Source], name: str, transpose: bool | None, finish: Callable[[Source], Loaded], what: str
) -> list[Interpretation]:
    """The plain and the transposed interpretation, or only the one that `transpose` demands."""
    interpretations = []
    agree = [len({source.shape[1 - axis : 2 - axis] for source in sources}) == 1 for axis in (0, 1)]
    if not transpose and (agree[0] or not agree[1] or transpose is False):
        plain = joined(sources, name)
        interpretations.append(Interpretation(exactly(plain.shape[0]), lambda _: finish(plain)))
    if transpose is not False and all(len(source.shape) == 2 for source in sources) and (agree[1] or transpose):
        note = "" if transpose else f"is read as {what} × samples, since only so does it fit the other inputs."

        def flipped(_n_rows: int) -> Loaded:
            return finish(joined([transposed(source) for source in sources], name))

        if not interpretations and not transpose:
            joined(sources, name)  # raises: shards of unequal width may as well be a mistake
        rows = exactly(sum(source.width for source in sources))
        interpretations.append(
            Interpretation(rows, flipped, note, *((0, 0) if transpose else (1, sources[0].shape[0])))
        )
    if not interpretations:
        raise SspchError(f"{name} is not a matrix, so it cannot be transposed. Leave out --transpose.")
    return interpretations


def resolve(text: str, options: ReadOptions, transpose: bool | None = None) -> Address:
    names = ["id"] * (not transpose)
    return addresses.resolve(text, Request(names=names, numeric=True, transposed=bool(transpose)), options)


def feature_input(address: Address, hints: roles.Hints, id_file: str | None, transpose: bool | None) -> Input:
    leading = roles.of_features(address.table, hints)
    if leading.is_text and transpose:
        raise SspchError(f"{address.text} is text, which cannot be transposed. Leave out --transpose.")
    files, names = _one_file_per_item(address, leading) or _shards(address, hints, leading)
    sources = [as_features(_as_matrix(file.source), file.source.name) for file in files]
    titles = files[0].column_names
    if transpose:
        names, titles = _swapped_names(address, files, names)
    paths, counts = [file.path or address.text for file in files], [source.shape[bool(transpose)] for source in sources]
    in_files = (
        ShardList.of(address.text, address.files, dict(zip(paths, counts, strict=True))) if files[0].path else None
    )
    if id_file is not None:
        names = given_names(id_file, address.options, {sum(counts)}, in_files)
    # A header says which way round a table is.
    fixed = leading.is_text or (address.table.array is None and bool(address.table.header) and not transpose)
    interpretations = orientations(sources, address.text, False if fixed else transpose, _as_features, "features")
    if not transpose:
        interpretations[:1] = _with_blank_rows(interpretations[0], files)
    if titles and interpretations[-1].flipped_from:
        unused = f"{interpretations[-1].note} To join on the names of its columns, say so with --transpose."
        interpretations[-1] = replace(interpretations[-1], note=unused)
    order, is_partitioned = FileOrder.of(paths, counts), bool(address.table.partitions)
    return Input(address.text, interpretations, names, tuple(titles) or None, order, in_files, is_partitioned)


def _shards(address: Address, hints: roles.Hints, leading: roles.Roles) -> tuple[list[Features], Names | None]:
    files = []
    with progress.stage(f"read {os.path.basename(address.text)}", len(address.files)) as advance:
        for path, table in address.tables():
            found = roles.carried_over(leading, address.table, table, partial(roles.of_features, hints=hints))
            files.append(replace(found.read(table), path=path))
            sidecar = os.path.splitext(path)[0] + SIDECAR
            if table.array is not None and address.has_file(sidecar):
                files[-1].ids = partial(_fitting_ids, address, sidecar, table.array)
                files[-1].has_sidecar = True
            advance(1)
    _make_columns_agree(address, files)
    return files, _names(address, files, leading)


def _fitting_ids(address: Address, sidecar: str, array: Source) -> Source:
    """Each shard's own: a line too many in one list must not make up for a line too few in another."""
    ids = sidecar_ids(sidecar, address.has_file, address.options, array)
    if len(address.files) > 1 and ids.shape[0] not in (array.shape if len(array.shape) > 1 else (1,)):
        raise SspchError(
            f"{array.name} has shape {array.shape}, but {sidecar} has {ids.shape[0]:,} ids. Give one per row."
        )
    return ids


def _make_columns_agree(address: Address, files: list[Features]) -> None:
    first = next((file for file in files if not isinstance(file.source, Absent)), None)
    if first is None:
        raise SspchError(f"The features of {address.text} have no values. Check the file, and the column.")
    for file in files:
        if isinstance(file.source, Absent):
            file.source = Absent(file.source.name, file.source.shape[0], first.source.width)
        elif file.column_names != first.column_names and not (address.request.transposed and file.ids):
            places = column_names.places(first.column_names, file.column_names)
            if places is None or len(file.column_names) != len(places):
                raise SspchError(f"{file.source.name} has other columns than {first.source.name}. Make them agree.")
            file.source = Selected(file.source, places)
        else:
            continue
        file.column_names = first.column_names


def _names(address: Address, files: Sequence[Features], leading: roles.Roles) -> Names | None:
    with_sidecars = any(file.has_sidecar for file in files)
    if not with_sidecars and leading.ids is None:
        return None
    loaders = [file.ids for file in files if file.ids and file.has_sidecar == with_sidecars]
    names = Names.of(address, None if with_sidecars else leading.ids, lambda: [load() for load in loaders])
    if len(loaders) == len(files):
        return names
    if names.trust is not Trust.POSSIBLE:
        bare = next(file for file in files if file.ids not in loaders)
        raise SspchError(f"{bare.source.name} has no ids, unlike the other shards of {address.text}. Give it some.")
    return None


def _swapped_names(address: Address, files: Sequence[Features], names: Names | None) -> tuple[Names | None, list[str]]:
    """In genes × cells, the header names the items and the first column the features."""
    if files[0].has_sidecar:
        return names, []
    options, header = address.options, [title for file in files for title in file.column_names]
    genes = [[name for batch in batches_of(file.ids()) for name in batch.tolist()] for file in files if file.ids]
    if any(of_file != genes[0] for of_file in genes):
        raise SspchError(f"The files of {address.text} name their features differently. Make them agree.")
    is_named = names is not None and not names.is_index
    titles = genes[0] if is_named else []
    if not header or column_names.are_numbering(header):
        return None, titles
    load: Callable[[], Source] = partial(copy_ids, header, address.files, options)
    trust = Trust.LIKELY if is_named else Trust.POSSIBLE
    return Names(load, trust, f"the header of {address.text}", are_numbers=roles.are_whole(header)), titles


def _one_file_per_item(address: Address, leading: roles.Roles) -> tuple[list[Features], Names] | None:
    """A vector in each file, with or without the axes of length one that a model leaves on it."""
    first = _lone_vector(address.table, leading) if len(address.files) > 1 else None
    if first is None or address.has_file(os.path.splitext(address.files[0])[0] + SIDECAR):
        return None
    is_certain = len(first.shape) == 1
    row_copy, stems = RowCopy(address.text, address.options), []
    for path, table in address.tables():
        source = _lone_vector(table, leading)
        if source is None or (math.prod(source.shape), source.dtype) != (math.prod(first.shape), first.dtype):
            if not is_certain and (source is None or source.shape[0] != first.shape[0]):
                return None  # shards, of which the first is short
            raise SspchError(
                f"{path} does not hold {first.dtype} of shape {first.shape}, as {first.name} does. Mend it."
            )
        row_copy.add(dense(source.matrix(0, source.shape[0])).reshape(1, -1))
        stems.append(os.path.splitext(os.path.basename(path).removesuffix(".gz"))[0])
    notice(f"{address.text} holds a vector per file; the files' names, without the ending, are the ids.")
    source = row_copy.close()
    source.origins = tuple(address.files)
    load = partial(copy_ids, stems, address.files, address.options)
    trust = Trust.GIVEN if is_certain else Trust.LIKELY
    return [Features(source)], Names(load, trust, f"the file names of {address.text}", "file", roles.are_whole(stems))


def _lone_vector(table: Table, found: roles.Roles) -> Source | None:
    if found.ids is not None or found.is_text:
        return None
    source = table.array
    if (
        source is None
        and not table.header
        and table.width * len(table.sample(0)) in (table.width, len(table.sample(0)))
    ):
        source = table.features(table.used_columns(), None).source
    if source is None or not source.shape or source.sparse:
        return None
    return source if max(source.shape) == math.prod(source.shape) <= MAX_COLUMNS[False] else None


def _as_features(source: Source) -> Loaded:
    check_width(source.name, n_columns(source.width), source.sparse)
    return Loaded(as_features(source, source.name))


def _as_matrix(source: Source) -> Source:
    """A lone vector is one item, as a single query usually is."""
    if len(source.shape) != 1 or source.shape[0] > MAX_COLUMNS[False]:
        return source
    row = MemorySource(source.matrix(0, source.shape[0]).reshape(1, -1), source.name)
    row.origins = source.origins
    return row


def _with_blank_rows(plain: Interpretation, files: Sequence[Features]) -> list[Interpretation]:
    total, starts = plain.rows[0], np.cumsum([0, *(file.source.shape[0] for file in files)])
    blank = np.concatenate([file.blank_rows + start for file, start in zip(files, starts, strict=False)])
    tail, gap = trailing(blank, total), next((file.gap for file in files if file.gap), None)

    def load(drop_all: bool, n_rows: int) -> Loaded:
        if gap:
            raise SspchError(gap)
        source, dropped = plain.load(total).source, blank if drop_all else np.arange(n_rows, total)
        return Loaded(_Without(source, dropped) if len(dropped) else source)

    absent = f"has {len(blank) - tail:,} rows of empty cells; they are read as items without this view."
    interpretations = [
        Interpretation(range(total - tail, total + 1), partial(load, False), absent if len(blank) > tail else "")
    ]
    if len(blank) > tail:
        spacing = f"has {len(blank):,} blank rows; they are skipped, as only then do the rows line up."
        interpretations.append(Interpretation(exactly(total - len(blank)), partial(load, True), spacing, 1))
    return interpretations


class _Without(Source):
    """A source less some of its rows."""

    def __init__(self, source: Source, dropped: np.ndarray) -> None:
        self._source, self._kept_before = source, dropped - np.arange(len(dropped))
        self.name, self.dtype, self.paths, self.origins = source.name, source.dtype, source.paths, source.origins
        self.sparse, self.density = source.sparse, source.density
        self.pins, self.shape = source.pins, (source.shape[0] - len(dropped), *source.shape[1:])

    def matrix(self, start: int, stop: int) -> np.ndarray:
        rows = np.arange(start, stop)
        rows += np.searchsorted(self._kept_before, rows, side="right")
        return self._source.matrix(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]]
