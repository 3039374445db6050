"""An address on the command line, read as a list of ids."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from sspch_dist.core.ids import composed
from sspch_dist.errors import SspchError
from sspch_dist.readers import addresses, roles
from sspch_dist.readers.listing import SIDECAR
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.pairing.doubtful_ids import ShardList, check_alike, refuse_lost_digits
from sspch_dist.readers.pairing.interpretations import Names
from sspch_dist.readers.table import NoRows, Request, Table, Trust
from sspch_dist.readers.working_copies import copy_ids, joined
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.stores import exports

HEADERS = ("id", "ids", "name", "filename", "file", "key")


def given_names(text: str, options: ReadOptions, expected: set[int], rows: ShardList | None) -> Names:
    """`rows` are the shards whose rows they name."""
    ids = id_source(text, options, expected)
    address = addresses.resolve(text, Request(names=HEADERS, guess_header=False), options)
    if rows is not None and len(address.files) > 1:
        counts = {path: _count(table, options) for path, table in address.tables()}
        if sum(counts.values()) > ids.shape[0]:  # each has a header
            counts = {path: count - 1 for path, count in counts.items()}
        check_alike(rows, ShardList.of(text, address.files, counts))
    return Names(lambda: ids, Trust.GIVEN, text, is_stated=True)


def sidecar_ids(path: str, beside: Callable[[str], bool], options: ReadOptions, array: Source) -> Source:
    """The ids beside one array."""
    for index in (path.removesuffix(SIDECAR) + suffix for suffix in exports.FAISS_SUFFIXES):
        if array.dtype != "uint8" and beside(index) and exports.is_our_index(index):
            raise SspchError(
                f"{path} lists the items of {index}, which may be in another order than the features beside it. Move "
                "both elsewhere; or, if it fits the features too, give it with --ids."
            )
    return id_source(path, options, set(array.shape))


def _count(table: Table, options: ReadOptions) -> int:
    in_place = table.texts(_column(table, options))
    return in_place.shape[0] if in_place else sum(any(cells) for _, cells in table.rows([_column(table, options)]))


def id_source(text: str, options: ReadOptions, expected: set[int]) -> Source:
    """`expected` are the numbers of rows that the ids may be for."""
    address = addresses.resolve(text, Request(names=HEADERS), options)
    refuse_lost_digits(address.table, _column(address.table, options))
    if in_place := address.in_place(lambda table: table.texts(_column(table, options), is_required=True)):
        return joined(in_place, text)
    ids = copy_ids(_ids(address), address.files, options)
    if ids.shape[0] not in expected and ids.shape[0] + 1 in expected:
        whole = addresses.resolve(text, Request(names=HEADERS, guess_header=False), options)
        ids = copy_ids(_ids(whole), address.files, options)
    is_one_over = ids.shape[0] not in expected and ids.shape[0] - 1 in expected
    if is_one_over and address.table.may_have_header:
        first = ids.matrix(0, 1)[0]
        raise SspchError(
            f"{text} has one line more than there are rows. If {first!r} is a header, say so with {text}:{first}."
        )
    return ids


def listed_ids(text: str, options: ReadOptions) -> list[str]:
    """An empty file is an empty list."""
    try:
        address = addresses.resolve(text, Request(names=HEADERS, guess_header=False), options)
        addresses.check_complete(text, address.files, options)
        refuse_lost_digits(address.table, _column(address.table, options))
        return list(map(composed, _ids(address)))
    except NoRows:
        return []


def _column(table: Table, options: ReadOptions) -> int:
    return roles.of_id_file(table, roles.Hints(options.id_column))


def _ids(address: addresses.Address) -> Iterator[str]:
    for _, table in address.tables():
        for row, cells in table.rows([_column(table, address.options)]):
            if any(cells):
                yield str(cells[0])
            elif table.is_typed:
                raise SspchError(f"{table.name}: row {row} (counting from 0) has no id. Fill it in.")
