"""`FILE`, `FILE:NAME`, a folder or a glob, resolved to files."""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

from sspch_dist.errors import SspchError
from sspch_dist.readers import formats, listing
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Kind, NoRows, Partition, Request, Table
from sspch_dist.storage.files import filesystem, headers, locations
from sspch_dist.storage.files.requests import at_once
from sspch_dist.storage.rows.sources import Source

SHARDS_TRIED = 20


@dataclass(frozen=True)
class Address:
    text: str
    files: list[str]
    request: Request
    options: ReadOptions
    is_listing: bool  # of a folder or a glob

    @cached_property
    def leading(self) -> tuple[str, Table]:
        """The file whose columns stand for all: the first in which each has values."""
        first = None
        for path, table in islice(filter(None, map(self._opened, self.files)), SHARDS_TRIED):
            if table.array is not None or Kind.EMPTY not in map(table.kind, table.used_columns()):
                return path, table
            first = first or (path, table)
        if first is None:
            raise SspchError(f"No file of {self.text} has any rows. Check that it was saved whole.")
        return first

    @property
    def table(self) -> Table:
        return self.leading[1]

    def tables(self) -> Iterator[tuple[str, Table]]:
        """Unless they are read in place, each is opened in its turn: there may be more than a process can hold open."""
        known = self.leading
        each = at_once if len(self.files) > 1 and all(map(formats.is_read_in_place, self.files)) else map
        return filter(None, each(lambda path: known if path == known[0] else self._opened(path), self.files))

    def in_place(self, texts: Callable[[Table], Source | None]) -> list[Source]:
        """Each shard's `texts`; or none, unless every shard can give them in place."""
        found = [texts(table) for _, table in self.tables()] if texts(self.table) else []
        return list(filter(None, found)) if all(found) else []

    def has_file(self, path: str) -> bool:
        """Beside its own."""
        folder, name = posixpath.split(path)
        return name in self.options.listing(folder) if self.is_listing else filesystem.exists(path)

    def _opened(self, path: str) -> tuple[str, Table] | None:
        try:
            return path, self._table(path)
        except NoRows:
            if len(self.files) == 1:
                raise
        return None

    def _table(self, path: str) -> Table:
        table = formats.open_table(path, self.request, self.options)
        values = listing.partition_values(path) if self.is_listing else {}
        return Partition(table, values) if values and table.header and table.array is None else table


def resolve(text: str, request: Request, options: ReadOptions) -> Address:
    """A name with a colon in it is first tried whole, so that such files stay readable."""
    path, colon, selector = text.rpartition(":")
    splits = [(text, None), *([(path, selector)] if colon and selector and not selector.startswith("//") else [])]
    for candidate, chosen in splits:
        location = locations.absolute(candidate)
        files = listing.files_of(location, options)
        is_listing = files != [location]
        if files:
            if options.output is not None:
                locations.refuse_overlap(options.output, files)
                _refuse_new_shard(options.output, location, files)
            names = [*filter(None, options.id_column), *(chosen.split(",") if chosen else []), *request.names]
            return Address(text, files, replace(request, selector=chosen, names=names, learned={}), options, is_listing)
    headers.find_header(location)  # says so if a job has yet to finish a store there
    raise SspchError(f"{splits[-1][0]} does not exist, or holds no data files. Check the path.")


def _refuse_new_shard(output: str, location: str, files: list[str]) -> None:
    if formats.suffix_of(output) == formats.suffix_of(files[0]) != ".zarr" and listing.would_list(location, output):
        raise SspchError(f"The output {output} would be read as a shard of {location} from now on. Put it elsewhere.")
