"""The numbers in the names of shards."""

from __future__ import annotations

import math
import posixpath
import re
from collections.abc import Sequence

from sspch_dist.core.checks.findings import some
from sspch_dist.errors import notice

_NUMBER = re.compile(r"([0-9]{1,18})(?:[-_]of[-_]([0-9]{1,9}))?")


def _matches(paths: Sequence[str]) -> list[re.Match[str]]:
    """At the place where the names begin to differ. None at all, unless each has its own number there."""
    start = len(posixpath.commonprefix(list(paths)).rstrip("0123456789"))
    found = list(filter(None, (_NUMBER.match(path, start) for path in paths)))
    return found if len({int(match[1]) for match in found}) == len(paths) > 1 else []


def shard_numbers(paths: Sequence[str]) -> list[int]:
    return [int(match[1]) for match in _matches(paths)]


def note_gaps(name: str, paths: Sequence[str]) -> None:
    found = _matches(paths)
    numbers = {int(match[1]) for match in found}
    if not numbers:
        return
    first = min(numbers)
    expected = range(first, max(numbers), math.gcd(*(number - first for number in numbers)))
    missing = [number for number in expected if number not in numbers] if len(expected) < 2 * len(numbers) else []
    if missing:
        notice(f"{name} has no shard numbered {some(missing)}. If that is a broken download, restore it.")
    elif found[0][2] and int(found[0][2]) > len(paths):
        notice(f"{name} has {len(paths):,} shards, and their names say that there are {int(found[0][2]):,}.")
