"""`FILE`, `FILE:NAME`, a folder or a glob, resolved to files; and what their numbers show to be missing or doubled."""

from __future__ import annotations

import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise

from sspch_dist.errors import SspchError, notice, some
from sspch_dist.readers import formats, listing
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Kind, NoRows, Partition, Request, Table
from sspch_dist.storage.files import filesystem, headers, locations
from sspch_dist.storage.files.requests import at_once
from sspch_dist.storage.rows.sources import Source

SHARDS_TRIED = 20

# The last number in a name, what stands before it, and any count, as in train-00001-of-00004.parquet.
_NUMBERED = re.compile(r"(.*?)([0-9]{1,18})(?:[-_]of[-_]([0-9]{1,9}))?([^0-9]*)")
_COUNTED = re.compile(r"(.*?)([0-9]{1,18})[-_]of[-_]([0-9]{1,9})(?![0-9]).*")
_COPY = re.compile(r"(?i)(?: ?\([0-9]+\)|(?: -)?[ _]copy(?: [0-9]+)?)(?=\.[^/]*$)|\.gz$")
_JOB = re.compile(r"[-_][0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")  # as Spark's files bear
_DIGITS = re.compile(r"[0-9]{1,18}")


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
        self._fetch_footers()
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

    def _fetch_footers(self) -> None:
        """Each costs a request to remote storage, and so more than one process can afford for thousands."""
        suffix = formats.suffix_of(self.files[0])
        read_footer = getattr(formats.by_suffix().get(suffix), "read_footer", None)
        if read_footer is not None:
            alike = [path for path in self.files if formats.suffix_of(path) == suffix]
            self.options.once_for_each(alike, read_footer, "read footers")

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


def shard_keys(paths: Sequence[str]) -> list[str]:
    """The part of each name that tells it from the others, such as 3 or train/3, to compare with another input's."""
    names = [_DIGITS.sub(lambda digits: str(int(digits[0])), _JOB.sub("", path)) for path in paths]
    words = [re.findall(r"[0-9]+|[^\W\d_]+|.", name) for name in names]
    n_before = len(posixpath.commonprefix(words))
    n_after = len(posixpath.commonprefix([own[: n_before - 1 if n_before else None : -1] for own in words]))
    varying = [own[n_before : len(own) - n_after] for own in words]
    # What all have in the middle, such as img_ in train/img_3, is the input's own name.
    common = set.intersection(*({word for word in own if not word.isdecimal()} for own in varying))
    return ["/".join(word for word in own if word.isalnum() and word not in common) for own in varying]


def check_complete(name: str, paths: Sequence[str], options: ReadOptions, elsewhere: Collection[str] = ()) -> None:
    """`elsewhere` are the keys of the shards that one view has and the other lacks, whose items are not lost."""
    _refuse_copies(name, paths)
    missing = _missing_by_count(name, paths, options)
    gaps = [] if missing else _gaps(paths, options)
    if not missing and not gaps:
        return
    if options.allow_missing_shards or (gaps and {str(number) for number in gaps} <= set(elsewhere)):
        notice(f"{name} has no shard numbered {some(missing or gaps)}.")
        return
    raise SspchError(
        f"{name} has no shard numbered {some(missing or gaps)}, as after a broken download. Restore what is missing; "
        "or, to go on without it, pass --allow-missing-shards (allow_missing_shards=True)."
    )


def _refuse_copies(name: str, paths: Sequence[str]) -> None:
    firsts: dict[str, str] = {}
    for path in paths:
        first = firsts.setdefault(re.sub(r"(?<![0-9])0+(?=[0-9])", "", _COPY.sub("", path)), path)
        # Windows numbers a whole set as "x (1)", "x (2)", and a copy stands beside a name without such a mark.
        if first != path and not (_COPY.search(first.removesuffix(".gz")) and _COPY.search(path.removesuffix(".gz"))):
            raise _doubled(name, first, path)


def _doubled(name: str, first: str, second: str) -> SspchError:
    return SspchError(
        f"{name} has both {first} and {second}, so some shards' rows would count twice. Remove the copies, or narrow "
        "the pattern."
    )


def _missing_by_count(name: str, paths: Sequence[str], options: ReadOptions) -> list[int]:
    """Of sets whose names say how many they are. Shards that the pattern leaves out are not missing."""
    sets = defaultdict[str, dict[int, re.Match[str]]](dict)
    for match in filter(None, map(_COUNTED.fullmatch, paths)):
        own = sets[match[1]]
        first = next(iter(own.values()), match)
        if int(first[3]) != int(match[3]) or int(match[2]) in own:
            raise _doubled(name, own.get(int(match[2]), first)[0], match[0])
        own[int(match[2])] = match
    for prefix, own in sets.items():
        count = int(next(iter(own.values()))[3])
        numbers = set(own) if len(own) >= count else {*own, *_beside(prefix, options)}
        first_number = int(count in numbers)
        if len(numbers) < count:
            return [n for n in range(first_number, min(first_number + count, 2**20)) if n not in numbers]
    return []


def _gaps(paths: Sequence[str], options: ReadOptions) -> list[int]:
    """In sets that count from 0 or 1 by a fixed step. Dates and partitions skip numbers, and Spark empty parts."""
    sets = defaultdict[tuple[str, str], set[int]](set)
    for path in paths:
        match = _NUMBERED.fullmatch(posixpath.splitext(path.removesuffix(".gz"))[0])
        if match and not match[1].endswith("=") and not _JOB.search(path):
            sets[match[1], match[4]].add(int(match[2]))
    for (prefix, _), numbers in sets.items():
        steps = Counter(later - earlier for earlier, later in pairwise(sorted(numbers)))
        if not steps or min(numbers) > 1:
            continue
        step = 1 if max(numbers) < 2 * len(numbers) else min(steps)
        if step == 1 or (2 * steps[step] > steps.total() and all(other % step == 0 for other in steps)):
            expected = range(min(numbers), max(numbers), step)
            missing = set(expected) - numbers if len(expected) < 2 * len(numbers) else set()
            if missing and (missing := missing - _beside(prefix, options)):
                return sorted(missing)
    return []


def _beside(prefix: str, options: ReadOptions) -> set[int]:
    """The numbers that follow this prefix in its folder, whatever the pattern."""
    folder, start = posixpath.split(prefix)
    names = (name for name in options.listing(folder) if name.startswith(start) and not name.endswith(".ids.txt"))
    return {int(number[0]) for name in names if (number := _DIGITS.match(name, len(start)))}
