"""An address on the command line, read as labels, with all its shards."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from sspch_dist.errors import SspchError
from sspch_dist.readers import addresses, columns, roles, shards
from sspch_dist.readers.addresses import Address
from sspch_dist.readers.arrays.table import as_vector
from sspch_dist.readers.id_input import given_names
from sspch_dist.readers.labels import loading
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.pairing.interpretations import Input, Interpretation, Names
from sspch_dist.readers.pairing.numbered import ShardList
from sspch_dist.readers.table import Kind, Request, Row, Table, Trust
from sspch_dist.readers.working_copies import copy_ids, joined
from sspch_dist.storage.rows.sources import Source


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
    finish = partial(loading.load_numeric, first_column=address.table.first_class)
    return shards.orientations(arrays, address.text, False if arrays[0].width == 1 else transpose, finish, "classes")


def _column_of(address: Address, hints: roles.Hints, leading: roles.Roles, shard: Table) -> Source | None:
    return shard.texts(_roles_of(shard, address, hints, leading).columns[0])


def _of_cells(address: Address, hints: roles.Hints, leading: roles.Roles) -> list[Interpretation]:
    table, has_ids = address.table, leading.ids is not None

    def rows() -> Iterator[Row]:
        for shard, found in _with_roles(address, hints, leading):
            yield from shard.rows(found.columns, skip_blank=has_ids)

    spaced = not has_ids and not table.is_typed
    cells = loading.LabelCells(
        address.text, address.files, rows, _titles(table, leading), table.may_have_header, spaced
    )
    if len(leading.columns) == 1 and (texts := address.in_place(partial(_column_of, address, hints, leading))):
        return [loading.of_column(joined(texts, address.text), cells, address.options)]
    return loading.interpretations(cells, address.options)
