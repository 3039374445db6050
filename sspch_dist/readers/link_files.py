"""`--pairs`: a table of links between two views' ids, and the order of items that keeps linked ones together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from sspch_dist.core.blocks import VIEWS
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import addresses, arrays, columns
from sspch_dist.readers.cells import as_text
from sspch_dist.readers.join import IdJoin
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.spools import spool_ids
from sspch_dist.readers.text import TextTable, is_blank
from sspch_dist.storage.chunks import VECTOR_CHUNK

SHOWN = 5

Link = Sequence[str]


@dataclass(frozen=True)
class Matched:
    pairs: np.ndarray  # (p, 2), rows of the views' files
    unmatched: int


def read_links(text: str, view_names: Sequence[str], join: IdJoin, options: ReadOptions) -> Matched:
    """`join` has each view's ids, as the tables view0 and view1."""
    address = addresses.resolve(text)
    pairs, unknown, n_unknown = [], list[str](), 0
    for number, path in enumerate(address.files):
        ends = _Ends(_links(path, address.selector, view_names, options), path, f"links{number}", join, options)
        found = ends.rows((0, 1))
        if (found < 0).any() and _count_known(swapped := ends.rows((1, 0))) > 2 * _count_known(found):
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


def _links(path: str, selector: str | None, view_names: Sequence[str], options: ReadOptions) -> Iterator[Link]:
    """The first may be a header: with ids of any form, only the views can tell."""
    kind = addresses.kind_of(path)
    if kind == "text":
        wanted = [*(selector.split(",") if selector else []), *view_names, *(f"{name}_id" for name in view_names)]
        table = TextTable(path, options, wanted, numeric=False)
        chosen = _two_columns(path, table.header, table.used_columns(), selector, view_names)
        for line, cells in chain([(0, table.header)], table.records()):
            if not is_blank(cells):
                yield [table.text(line, j, cells[j]) for j in chosen]
    elif kind == "parquet":
        from sspch_dist.readers.parquet import ParquetTable

        parquet = ParquetTable(path, options)
        chosen = _two_columns(path, parquet.header, range(len(parquet.header)), selector, view_names)
        yield ["", ""]
        for _, _, ends in parquet.batches(chosen, VECTOR_CHUNK, False):
            yield from zip(*(map(as_text, end.to_pylist()) for end in ends), strict=True)
    else:
        source = arrays.open_array(path, selector, options, labels=True)
        if source.shape[1:] != (2,):
            raise SspchError(f"{source.name} has shape {source.shape}; give a row for each link, with two ids.")
        yield ["", ""]
        for start in range(0, source.shape[0], VECTOR_CHUNK):
            for link in source.matrix(start, min(start + VECTOR_CHUNK, source.shape[0])).tolist():
                yield list(map(as_text, link))


def _two_columns(
    path: str, header: list[str], used: Sequence[int], selector: str | None, view_names: Sequence[str]
) -> list[int]:
    """View 0's column, then view 1's: those asked for, those named after the views, or else the only two."""
    named = [columns.find(header, [name, f"{name}_id"], path) for name in view_names]
    if selector is not None:
        chosen = columns.select(header, selector, path)
    elif None not in named:
        chosen = [j for j in named if j is not None]
    else:
        chosen = [j for j in used if len(used) == 2 or not (header and columns.is_index(header[j]))]
    if len(chosen) != 2:
        raise SspchError(
            f"{path} must have two columns of ids, one for each view. If it has more, choose them as in {path}:A,B. "
            f"{columns.listing(header)}"
        )
    return chosen[::-1] if named[0] == chosen[1] or named[1] == chosen[0] else chosen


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
