"""The names of features, and matching one list of them to another."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

ColumnNames: TypeAlias = tuple[str, ...] | None
_SPACING = re.compile(r"[\s-]+")


def plain(name: str) -> str:
    """A name as it is compared: case, outer spaces, and space against underscore or hyphen do not count."""
    return _SPACING.sub("_", unicodedata.normalize("NFKC", name).strip().casefold())


def listed(names: Sequence[str], most: int = 10) -> str:
    return ", ".join(map(repr, names[:most])) + (f", ... ({len(names):,} in all)" if len(names) > most else "")


def are_numbering(names: Sequence[str]) -> bool:
    """0, 1, 2, ..., which pandas gives to columns that have no names."""
    return all(name == str(j) for j, name in enumerate(names))


def are_a_series(names: Sequence[str]) -> bool:
    """Such as f0, f1, f2, which say no more than their positions."""
    stem = names[0].rstrip("0123456789")
    numbers = [name.removeprefix(stem) for name in names]
    return all(map(str.isdecimal, numbers)) and {int(number) - j for j, number in enumerate(numbers)} in ({0}, {1})


def places(wanted: Sequence[str], given: Sequence[str]) -> np.ndarray | None:
    """Where each wanted name is among the given; None unless all are. Repeats of a name keep their order."""
    for form in (str, plain):
        position = {key: j for j, key in enumerate(_numbered(list(map(form, given))))}
        found = [position.get(key, -1) for key in _numbered(list(map(form, wanted)))]
        if found and min(found) >= 0:
            return np.array(found)
    return None


def _numbered(names: list[str]) -> list[tuple[str, int]]:
    seen, keys = Counter[str](), []
    for name in names:
        keys.append((name, seen[name]))
        seen[name] += 1
    return keys
