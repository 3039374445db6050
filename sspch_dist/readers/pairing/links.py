"""`--pairs`: a table of links between two views' ids, and the order of items that keeps linked ones together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from sspch_dist.core.blocks import VIEWS
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import addresses, roles
from sspch_dist.readers.addresses import Address
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.pairing.join import IdJoin
from sspch_dist.readers.spools import spool_ids
from sspch_dist.readers.table import Request, Table, as_text
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.rows.sources import Source

SHOWN = 5
CLEARLY_MORE = 2  # times as many known ids show that the columns are the other way round

Link = Sequence[str]


@dataclass(frozen=True)
class Matched:
    pairs: np.ndarray  # (p, 2), rows of the views' files
    unmatched: int


def resolve(text: str, view_names: Sequence[str], options: ReadOptions) -> Address:
    return addresses.resolve(text, Request(names=[*view_names, *(f"{name}_id" for name in view_names)]), options)


def read_links(address: Address, view_names: Sequence[str], join: IdJoin, options: ReadOptions) -> Matched:
    """`join` has each view's ids, as the tables view0 and view1."""
    text = address.text
    pairs, unknown, n_unknown = [], list[str](), 0
    for number, (path, table) in enumerate(address.tables()):
        ends = _Ends(ends_in(table, view_names), path, f"links{number}", join, options)
        found = ends.rows((0, 1))
        swapped = ends.rows((1, 0)) if (found < 0).any() else found
        if _count_known(swapped) > CLEARLY_MORE * _count_known(found):
            notice(f"{path} has the ids of {view_names[1]!r} first and those of {view_names[0]!r} second.")
            found = swapped
        known = (found >= 0).all(axis=1)
        is_header = np.arange(len(found)) == 0 if (found[:1] < 0).all() else np.zeros(len(found), bool)
        missing = np.flatnonzero(~known & ~is_header)
        unknown += [ends.text(row) for row in missing[:SHOWN]]
        n_unknown += len(missing)
        pairs.append(found[known])
    examples = ", ".join(unknown[:SHOWN])
    if not sum(map(len, pairs)):
        raise SspchError(
            f"No link in {text} joins an id of {view_names[0]!r} to one of {view_names[1]!r}: it has "
            f"{examples or 'no rows'}. Ids are compared as text, and a view without ids has its row numbers from 0."
        )
    if n_unknown:
        notice(f"{n_unknown:,} link(s) in {text} name an unknown id and are left out, such as {examples}.")
    return Matched(np.vstack(pairs), n_unknown)


def _count_known(rows: np.ndarray) -> int:
    return int((rows >= 0).all(axis=1).sum())


class _Ends:
    """The two columns of one file, in the join."""

    def __init__(self, links: Iterator[Link], path: str, table: str, join: IdJoin, options: ReadOptions) -> None:
        self._both, self._table, self._join = spool_ids(chain.from_iterable(links), [path], options), table, join
        join.add(table, self._both, distinct=False)

    def rows(self, order: tuple[int, int]) -> np.ndarray:
        """Each link's row in each view, or -1, if view v's ids are in column `order[v]`."""
        return np.column_stack([self._join.positions(self._table, f"view{v}")[order[v] :: 2] for v in VIEWS])

    def text(self, row: int) -> str:
        return " to ".join(map(repr, self._both.matrix(2 * row, 2 * row + 2).tolist()))


def ends_in(table: Table, view_names: Sequence[str]) -> Iterator[Link]:
    """The first may be a header: with ids of any form, only the views can tell."""
    if table.array is not None:
        yield from _array_links(table.array)
        return
    chosen = roles.of_links(table, view_names)
    if table.is_typed or table.header:
        yield ["", ""] if table.is_typed else [table.header[j] for j in chosen]
    for _, cells in table.rows(chosen, skip_blank=True):
        yield list(map(str, cells))


def _array_links(source: Source) -> Iterator[Link]:
    if source.shape[1:] != (2,):
        raise SspchError(f"{source.name} has shape {source.shape}; give a row for each link, with two ids.")
    yield ["", ""]
    for start in range(0, source.shape[0], VECTOR_CHUNK):
        for link in source.matrix(start, min(start + VECTOR_CHUNK, source.shape[0])).tolist():
            yield list(map(as_text, link))


def places_by_links(pairs: np.ndarray, ranks: Sequence[np.ndarray], movable: Sequence[bool]) -> list[np.ndarray]:
    """Each row's place in its view, so that a pass over the links reads both views from front to back.

    `ranks` is the order to start from. Each movable view follows its first partners, and unlinked items come last.
    """
    places = list(ranks)
    for v in (1, 0):
        if movable[v]:
            first_partner = np.full(len(ranks[v]), len(ranks[1 - v]))
            np.minimum.at(first_partner, pairs[:, v], places[1 - v][pairs[:, 1 - v]])
            places[v] = np.argsort(np.lexsort((ranks[v], first_partner)))
    return places
