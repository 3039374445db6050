"""An address on the command line, read as labels, with all its shards."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import dense
from sspch_dist.errors import SspchError
from sspch_dist.readers import addresses, columns, feature_input, roles
from sspch_dist.readers.addresses import Address
from sspch_dist.readers.arrays.array_table import as_vector
from sspch_dist.readers.id_input import given_names
from sspch_dist.readers.label_cells import Parser, Style
from sspch_dist.readers.options import ReadOptions, SourceSpan, parts_of
from sspch_dist.readers.pairing.doubtful_ids import ShardList
from sspch_dist.readers.pairing.interpretations import Input, Interpretation, Loaded, Names, exactly
from sspch_dist.readers.table import Kind, Request, Row, Table, Trust
from sspch_dist.readers.working_copies import copy_ids, joined
from sspch_dist.storage.files.headers import Snapshot
from sspch_dist.storage.rows import labels
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.rows.stored import SparseWriter, StoredMatrix

Batch = tuple[list[Row], np.ndarray | slice]  # some rows, and which of them stands at each place


@dataclass(frozen=True)
class LabelCells:
    """The label columns of all the shards."""

    name: str
    files: Sequence[str]
    rows: Callable[[], Iterator[Row]]
    titles: Sequence[str]  # "" where there is no header
    may_have_header: bool  # a lone column of text, whose first row could be either
    spaced: bool  # blank rows may be mere spacing


def load_numeric(source: Source, first_column: int) -> Loaded:
    """A vector of class numbers, or a 0/1 or -1/+1 matrix whose classes are its column numbers."""
    if source.dtype.kind not in "biuf" or len(source.shape) not in (1, 2):
        raise SspchError(
            f"{source.name} is {source.dtype} of shape {source.shape}; give a label per row, or a 0/1 matrix."
        )
    labels.check_class_count(source.width, source.name)
    step = max(source.chunk_rows, 2**21 // source.width)
    for start in range(0, source.shape[0] if source.width > 1 else 0, step):
        rows = dense(source.matrix(start, min(start + step, source.shape[0])))
        is_flag = (rows == 0) | (np.abs(rows * 1) == 1)
        is_blank = rows != rows
        odd = np.argwhere(~is_flag & ~is_blank)
        if len(odd):
            raise SspchError(
                f"{source.name}: row {start + odd[0, 0]}, column {odd[0, 1]} (counting from 0) is "
                f"{rows[tuple(odd[0])]}. "
                "A label matrix holds 1 for a label and 0 or -1 otherwise; class numbers go in a single column."
            )
    return Loaded(source, labels.coding_from(source, [labels.classes_in(source, 0, source.shape[0])], first_column))


@dataclass
class _Survey:
    """What one pass over the cells shows."""

    rows: int = 0
    blank: int = 0
    empty_lines: int = 0
    trailing: int = 0  # blank rows at the end
    trailing_lines: int = 0  # the empty lines among them
    first_recurs: bool = False
    style: Style = field(default_factory=Style)

    @classmethod
    def of(cls, found: LabelCells) -> _Survey:
        survey, first = cls(), None
        for _, cells in found.rows():
            survey.rows += 1
            survey.empty_lines += not cells
            if not any(cells):
                survey.blank, survey.trailing = survey.blank + 1, survey.trailing + 1
                survey.trailing_lines += not cells
                continue
            survey.trailing = survey.trailing_lines = 0
            survey.first_recurs |= cells == first
            may_be_title = first is None and found.may_have_header and str(cells[0]).isidentifier()
            first = first or cells
            if len(cells) == 1 and not may_be_title:
                survey.style.add(cells[0])
        return survey


def interpretations(found: LabelCells, options: ReadOptions) -> list[Interpretation]:
    survey = _Survey.of(found)

    def load(keep_blank: bool, keep_lines: bool, skip: int, n_rows: int) -> Loaded:
        kept = (row for row in found.rows() if any(row[1]) or (keep_blank and (keep_lines or row[1])))
        rows, batch_rows = (
            islice(kept, skip, skip + n_rows),
            VECTOR_CHUNK // max(len(found.titles), survey.style.flags.longest) + 1,
        )
        batches = iter(lambda: list(islice(rows, batch_rows)), [])
        return _coded(((batch, slice(None)) for batch in batches), n_rows, found, survey.style, options)

    if not found.spaced:
        return [Interpretation(exactly(survey.rows), partial(load, True, True, 0))]
    # A file that writes an unlabelled row as "" does not also write it as an empty line.
    keep_lines = survey.blank == survey.empty_lines
    total, tail = survey.rows, survey.trailing
    if not keep_lines:
        total, tail = total - survey.empty_lines, tail - survey.trailing_lines
    ways = []
    for skip in (0, 1) if found.may_have_header and not survey.first_recurs else (0,):
        note = "has one row more than the items, so its first row is read as a header." if skip else ""
        ways.append(
            Interpretation(
                range(total - tail - skip, total - skip + 1), partial(load, True, keep_lines, skip), note, skip
            )
        )
        spacing = f"has {survey.blank:,} blank rows; they are skipped, as only then do the rows line up."
        ways.append(
            Interpretation(
                exactly(survey.rows - survey.blank - skip), partial(load, False, False, skip), spacing, skip + 2
            )
        )
    if len(ways) > 2 and tail and survey.blank > survey.trailing:
        raise SspchError(
            f"{found.name} may or may not start with a header, and ends in blank rows, so its rows cannot be lined up "
            "for sure. Start it with the line `label`."
        )
    return sorted(ways, key=lambda interpretation: interpretation.cost)


def of_column(texts: Source, found: LabelCells, options: ReadOptions) -> Interpretation:
    """From a typed column, which the workers read. Only its distinct cells are parsed."""

    def batches() -> Iterator[Batch]:
        return options.runner_for_texts(texts).map("read labels", _distinct, None, parts_of(texts))

    def load(n_rows: int) -> Loaded:
        style = Style()
        for rows, _ in batches():
            for _, (cell,) in rows:
                style.add(cell)
        loaded = _coded(batches(), n_rows, found, style, options)
        loaded.source.pins = texts.pins
        return loaded

    return Interpretation(exactly(texts.shape[0]), load)


def _distinct(_shared: None, part: SourceSpan) -> Batch:
    from sspch_dist.readers.arrow.arrow_table import texts_of

    source, (start, stop) = part
    cells = texts_of(source, start, stop).dictionary_encode()
    places = cells.indices.to_numpy()
    firsts = start + np.unique(places, return_index=True)[1]
    return [(row, [cell]) for row, cell in zip(firsts.tolist(), cells.dictionary.to_pylist(), strict=True)], places


def _coded(batches: Iterator[Batch], n_rows: int, found: LabelCells, style: Style, options: ReadOptions) -> Loaded:
    parser = Parser(found.name, found.titles, style, options)
    seen = {class_name: j for j, class_name in enumerate(parser.columns)}
    path = options.scratch()
    writer, n_labelled = SparseWriter(path, np.dtype(bool)), 0
    for batch, places in batches:
        named = [parser.classes(line, cells) for line, cells in batch]
        indices = [seen.setdefault(class_name, len(seen)) for names in named for class_name in names]
        labels.check_class_count(len(seen), found.name)
        indptr = np.r_[0, np.cumsum([len(names) for names in named])]
        parts = np.ones(len(indices), bool), np.array(indices, np.int32), indptr
        matrix = sp.csr_array(parts, (len(batch), labels.MAX_CLASSES))[places]
        writer.add(matrix)
        n_labelled += int(np.count_nonzero(np.diff(matrix.indptr)))
    writer.close()
    parser.report(list(seen))
    classes = labels.ordered_classes(seen, found.name)
    scratch = Snapshot.of_scratch(os.path.dirname(path))
    source = StoredMatrix(scratch, os.path.basename(path), (n_rows, len(seen)), True, 1)
    source.name, source.origins = found.name, tuple(found.files)
    return Loaded(source, labels.LabelCoding(classes, n_labelled, None, labels.positions_in(classes, seen)))


def resolve(text: str, options: ReadOptions) -> Address:
    return addresses.resolve(text, Request(names=(columns.USUAL_ID, *columns.LABEL_NAMES)), options)


def label_input(
    address: Address, hints: roles.Hints, leading: roles.Roles, id_file: str | None, transpose: bool | None
) -> Input:
    table = address.table
    if table.array is not None and table.kind(0) is not Kind.TEXT:
        interpretations = _of_numbers(address, transpose)
    elif transpose:
        raise SspchError(
            f"{address.text} is a table, and only arrays of labels can be transposed. Save it with a row per item."
        )
    else:
        interpretations = _of_cells(address, hints, leading)
    in_files = ShardList.of(address.text, address.files, _counts(address, bool(transpose)))
    found = Input(address.text, interpretations, shards=in_files, is_partitioned=bool(table.partitions))
    if id_file is not None:
        return replace(found, names=given_names(id_file, address.options, {found.n_rows}, in_files))
    if leading.ids is None or transpose:
        return found

    def ids() -> Iterator[str]:
        for shard, its in _with_roles(address, hints, leading):
            yield from shard.ids(its.ids) if its.ids else [""]  # a blank makes guessed ids unfit

    def ids_in_place(shard: Table) -> Source | None:
        own = _roles_of(shard, address, hints, leading).ids
        return shard.texts(own.column, own.trust is Trust.GIVEN) if own else None

    def load() -> list[Source]:
        return address.in_place(ids_in_place) or [copy_ids(ids(), address.files, address.options)]

    return replace(found, names=Names.of(address, leading.ids, load))


def _counts(address: Address, transpose: bool) -> dict[str, int]:
    """Each shard's rows, if there are several."""
    tables = address.tables() if len(address.files) > 1 else ()
    return {
        path: as_vector(table.array).shape[transpose] if table.array is not None else table.count_rows()
        for path, table in tables
    }


def _with_roles(address: Address, hints: roles.Hints, leading: roles.Roles) -> Iterator[tuple[Table, roles.Roles]]:
    return ((table, _roles_of(table, address, hints, leading)) for _, table in address.tables())


def _roles_of(shard: Table, address: Address, hints: roles.Hints, leading: roles.Roles) -> roles.Roles:
    found = roles.carried_over(leading, address.table, shard, partial(roles.of_labels, hints=hints))
    lacks_ids = found.ids is None and leading.ids is not None and leading.ids.trust is Trust.GIVEN
    if lacks_ids or _titles(shard, found) != _titles(address.table, leading):
        raise SspchError(f"The files of {address.text} have different columns. Narrow the pattern.")
    return found


def _titles(table: Table, found: roles.Roles) -> list[str]:
    return [table.header[j] if table.header and len(found.columns) > 1 else "" for j in found.columns]


def _of_numbers(address: Address, transpose: bool | None) -> list[Interpretation]:
    arrays = [as_vector(table.array) for _, table in address.tables() if table.array is not None]
    finish = partial(load_numeric, first_column=address.table.first_class)
    return feature_input.orientations(
        arrays, address.text, False if arrays[0].width == 1 else transpose, finish, "classes"
    )


def _column_of(address: Address, hints: roles.Hints, leading: roles.Roles, shard: Table) -> Source | None:
    return shard.texts(_roles_of(shard, address, hints, leading).columns[0])


def _of_cells(address: Address, hints: roles.Hints, leading: roles.Roles) -> list[Interpretation]:
    table, has_ids = address.table, leading.ids is not None

    def rows() -> Iterator[Row]:
        for shard, found in _with_roles(address, hints, leading):
            yield from shard.rows(found.columns, skip_blank=has_ids)

    spaced = not has_ids and not table.is_typed
    cells = LabelCells(address.text, address.files, rows, _titles(table, leading), table.may_have_header, spaced)
    if len(leading.columns) == 1 and (texts := address.in_place(partial(_column_of, address, hints, leading))):
        return [of_column(joined(texts, address.text), cells, address.options)]
    return interpretations(cells, address.options)
