"""What the names of shards say: which shard each is, and whether some are missing or there twice."""

from __future__ import annotations

import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from itertools import pairwise

from sspch_dist.errors import SspchError, notice, some
from sspch_dist.readers.options import ReadOptions

# The last number in a name, what stands before it, and any count, as in train-00001-of-00004.parquet.
_NUMBERED = re.compile(r"(.*?)([0-9]{1,18})(?:[-_]of[-_]([0-9]{1,9}))?([^0-9]*)")
_COUNTED = re.compile(r"(.*?)([0-9]{1,18})[-_]of[-_]([0-9]{1,9})(?![0-9]).*")
_COPY = re.compile(r"(?i)(?: ?\([0-9]+\)|(?: -)?[ _]copy(?: [0-9]+)?)(?=\.[^/]*$)|\.gz$")
_JOB = re.compile(r"[-_][0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")  # as Spark's files bear
_DIGITS = re.compile(r"[0-9]{1,18}")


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
