"""`FILE`, `FILE:NAME`, a folder or a glob, resolved to files in natural order."""

from __future__ import annotations

import posixpath
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from urllib.parse import unquote

from sspch_dist.errors import SspchError, notice
from sspch_dist.readers import formats, lakes
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Kind, NoRows, Partition, Request, Table
from sspch_dist.storage.files import filesystem, headers, locations
from sspch_dist.storage.files.requests import at_once
from sspch_dist.storage.rows.column_names import listed
from sspch_dist.storage.rows.labels import natural_key
from sspch_dist.storage.rows.sources import Source

SIDECAR = ".ids.txt"
COMPANIONS = (".txt", ".list", ".xlsx", ".xlsm")  # beside other files, these are notes or lists of ids
SIDE_FORMATS = (".safetensors", ".jsonl", ".ndjson", ".json")  # likewise, or a model's weights
_NOTES = re.compile(r"(?i)(readme|licen[cs]e).*|(state|dataset_info|dataset_dict)\.json|.*\.ids\.txt")
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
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
        values = _partition_values(path) if self.is_listing else {}
        return Partition(table, values) if values and table.header and table.array is None else table


def resolve(text: str, request: Request, options: ReadOptions) -> Address:
    """A name with a colon in it is first tried whole, so that such files stay readable."""
    path, colon, selector = text.rpartition(":")
    splits = [(text, None), *([(path, selector)] if colon and selector and not selector.startswith("//") else [])]
    for candidate, chosen in splits:
        location = locations.absolute(candidate)
        files = _files(location, options)
        is_listing = files != [location]
        if files and is_listing:
            files = lakes.live_files(files, options)
        if files:
            if options.output is not None:
                locations.refuse_overlap(options.output, files)
            names = [*filter(None, options.id_column), *(chosen.split(",") if chosen else []), *request.names]
            return Address(text, files, replace(request, selector=chosen, names=names, learned={}), options, is_listing)
    headers.find_header(location)  # says so if a job has yet to finish a store there
    raise SspchError(f"{splits[-1][0]} does not exist, or holds no data files. Check the path.")


def _files(path: str, options: ReadOptions) -> list[str]:
    kind = filesystem.kind(path)
    if kind == "directory" and not formats.of_folder(path):
        passed_over: list[str] = []
        known = _in_folder(path, options, passed_over)
        found = _without_companions(known)
        _note_passed_over(path, found, [*passed_over, *sorted(set(known) - set(found))])
        suffixes = sorted(set(map(formats.suffix_of, found)))
        if len(suffixes) > 1:
            raise SspchError(
                f"{path} mixes {' and '.join(suffixes)} files. Choose with a pattern: '{path}/*{suffixes[0]}'."
            )
    elif kind is not None:
        return [path]
    elif any(mark in path for mark in "*?["):
        found = [
            file
            for match in _matches(path)
            for file in (_in_folder(match, options, []) if _is_partition(match) else [match])
        ]
        found = [name for name in found if not name.endswith(SIDECAR)] or found
        found = [name for name in found if formats.suffix_of(name) in formats.by_suffix()] or found
        found = [name for name in found if formats.suffix_of(name) not in SIDE_FORMATS] or _without_companions(found)
    else:
        return []
    return sorted(found, key=natural_key)


def _without_companions(files: list[str]) -> list[str]:
    suffixes = Counter(formats.suffix_of(name) for name in files if not name.endswith(SIDECAR))
    kept = suffixes.keys() - {*COMPANIONS, *SIDE_FORMATS}
    n_companions = sum(suffixes[suffix] for suffix in COMPANIONS if not _are_all_notes(files, suffix))
    side = max(SIDE_FORMATS, key=lambda suffix: (bool(suffixes[suffix]) and suffix != ".json", suffixes[suffix]))
    kept = kept or ({side} if suffixes[side] > n_companions else set(COMPANIONS))
    return [name for name in files if formats.suffix_of(name) in kept]


def _are_all_notes(files: list[str], suffix: str) -> bool:
    return all(_NOTES.fullmatch(posixpath.basename(name)) for name in files if formats.suffix_of(name) == suffix)


def _note_passed_over(folder: str, found: list[str], others: list[str]) -> None:
    others = sorted(path for path in others if not _NOTES.fullmatch(posixpath.basename(path)))
    unsure = [path for path in others if "." not in posixpath.basename(path)] or others
    subfolders = [path for path in unsure[:SHARDS_TRIED] if filesystem.kind(path) == "directory"]
    example = next(iter(found or _in_subfolder(subfolders)), None)
    pattern = f"'{folder}/**/*{formats.suffix_of(example)}'" if example and subfolders else None
    if not found and pattern:
        raise SspchError(f"{folder} holds no data files, but its subfolders do. Name one, or read them all: {pattern}.")
    if found and others:
        names = listed([path.removeprefix(f"{folder}/") for path in dict.fromkeys([*subfolders, *others])], 3)
        remedy = f" To read the subfolders too, give {pattern}." if pattern else ""
        notice(f"{folder}: {len(others):,} other file(s) or folder(s) are passed over: {names}.{remedy}")


def _in_subfolder(subfolders: list[str]) -> list[str]:
    names = filesystem.descendants(subfolders[0], depth=3) if subfolders else []
    return _without_companions([name for name in names if formats.suffix_of(name) in formats.by_suffix()])


def _matches(pattern: str) -> list[str]:
    """Markers, logs and unfinished parts start with a mark, and count only where the pattern spells that out."""
    spelt = set(pattern.split("/"))
    hidden = (".",) if posixpath.basename(pattern).startswith("_") else (".", "_")
    found = filesystem.matching(pattern)
    shown = [name for name in found if not any(part.startswith(hidden) for part in set(name.split("/")) - spelt)]
    # One file for each item may have any name, as a camera's _DSC0001 does.
    return [*shown, *(name for name in set(found) - set(shown) if _is_underscored_array(name))]


def _is_underscored_array(path: str) -> bool:
    return posixpath.basename(path).startswith("_") and formats.suffix_of(path) in (".npy", ".npz")


def _in_folder(folder: str, options: ReadOptions, passed_over: list[str]) -> list[str]:
    found = []
    for name in options.listing(folder):
        path = f"{folder}/{name}"
        if name.startswith((".", "_", "~$")) and not _is_underscored_array(path):
            continue
        if _is_partition(path):
            found += _in_folder(path, options, passed_over)
        elif formats.suffix_of(name) in formats.by_suffix():
            found.append(path)
        else:
            passed_over.append(path)
    return found


def _is_partition(path: str) -> bool:
    return "=" in posixpath.basename(path) and filesystem.kind(path) == "directory" and not formats.of_folder(path)


def _partition_values(path: str) -> dict[str, str]:
    values: dict[str, str] = {}
    folder = posixpath.dirname(path)
    while "=" in posixpath.basename(folder):
        name, _, value = posixpath.basename(folder).partition("=")
        values = {unquote(name): "" if value == NULL_PARTITION else unquote(value)} | values
        folder = posixpath.dirname(folder)
    return values
