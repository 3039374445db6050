"""A row's cells to its class names: one name, several, a printed list, or a flag for each class."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from sspch_dist.errors import SspchError, notice
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Cell
from sspch_dist.readers.text import values
from sspch_dist.readers.text.values import MISSING
from sspch_dist.storage.rows.labels import FlagLists

SEPARATORS = (";", "|", ",")
_WHOLE = re.compile(r"(-?\d+)[.,]0*|-?\d(\.\d+)?e\+\d\d")
_FRACTION = re.compile(r"-\d+|-?\d*\.\d+(e[+-]\d+)?")
_ANY_SEPARATOR = re.compile(r"[;|,\s]+")
_YES, _NO = {"1", "+1", "true", "yes", "x"}, {"0", "-1", "false", "no", *MISSING}


def normal(name: str) -> str:
    """One spelling per class: composed accents, and 3 for the 3.0 that a column with blanks turns into."""
    name = unicodedata.normalize("NFC", name.strip())
    if whole := _WHOLE.fullmatch(name):
        return whole[1] or (str(int(float(name))) if float(name).is_integer() else name)
    return name


@dataclass
class Style:
    """How a column writes its labels. One cell cannot say: [Sale] may be a name, and [0, 1] flags."""

    separators: set[str] = field(default_factory=set)
    all_literal: bool = True  # lists of numbers or of quoted names
    all_bracketed: bool = True
    all_numbers: bool = True  # whole, with spaces between
    has_bare_list: bool = False  # of several names
    flags: FlagLists = field(default_factory=FlagLists)
    _seen: set[str] = field(default_factory=set)

    def add(self, cell: Cell) -> None:
        if not isinstance(cell, str):
            return self.flags.add([normal(item).lower() for item in cell] if self.flags.possible else [])
        if cell in self._seen or cell.lower() in (*MISSING, "-1"):
            return
        if len(self._seen) < 2**14:
            self._seen.add(cell)
        literal, bare = values.literal_items(cell), values.bare_items(cell)
        self.all_literal &= literal is not None
        self.all_bracketed &= literal is not None or bare is not None
        self.has_bare_list |= literal is None and len(bare or ()) > 1
        self.all_numbers = self.all_numbers and all(normal(word).lstrip("-").isdecimal() for word in cell.split())
        if literal is None and bare is None and not _WHOLE.fullmatch(cell):
            self.separators.update(mark for mark in SEPARATORS if mark in cell)
        if self.flags.possible:
            items = _flag_items(cell)
            self.flags.possible = literal is not None or len(items) > 2  # 1,0 may be one number
            self.flags.add(items)


def _flag_items(cell: Cell) -> list[str]:
    items = cell if isinstance(cell, list) else values.literal_items(cell)
    return [normal(item).lower() for item in (_ANY_SEPARATOR.split(str(cell)) if items is None else items)]


class Parser:
    def __init__(self, name: str, titles: Sequence[str], style: Style, options: ReadOptions) -> None:
        self._name, self._unlabelled, self._skipped, self._style = name, options.unlabelled, set[str](), style
        self.columns = [normal(title) or str(j) for j, title in enumerate(titles)] if len(titles) > 1 else []
        if len(set(self.columns)) < len(self.columns):
            raise SspchError(f"{name} has two class columns of the same name. Rename one.")
        self._given, self._are_flags = options.label_separator, style.flags.verdict(name)
        found = "".join(mark for mark in SEPARATORS if mark in style.separators)
        # A comma beside another separator is part of a name, as in "cat; Smith, John".
        self._separators = (found.rstrip(",") or found) if self._given is None else self._given
        self._separators = "" if self._separators == "none" or self._are_flags else self._separators
        self._names = lru_cache(2**14)(self._split)

    def classes(self, line: int, cells: list[Cell]) -> list[str]:
        if self.columns:
            return [title for title, cell in zip(self.columns, cells, strict=False) if self._is_set(line, title, cell)]
        if not cells:
            return []
        try:
            if self._are_flags:
                return FlagLists.set_in(_flag_items(cells[0]))
            return self._names(cells[0]) if isinstance(cells[0], str) else self._cleaned(cells[0])
        except ValueError as value:
            problem = values.SHORTENED if values.is_shortened(str(value)) else None
            problem = problem or (
                f"has the label {value}. A label is a name, or a whole number from 0 up; "
                "-1 or a blank means unlabelled."
            )
            raise SspchError(f"{self._name}: row {line} {problem}") from None

    def _is_set(self, line: int, title: str, cell: Cell) -> bool:
        value = normal(str(cell)).lower()
        if value not in _YES and value not in _NO:
            raise SspchError(
                f"{self._name}: row {line}, column {title!r} is {str(cell)[:40]!r}, but a table with a column per "
                f"class holds 1, and 0 or -1. Name the label column ({self._name}:COLUMN), and the ids with "
                "--id-column."
            )
        return value in _YES

    def _split(self, cell: str) -> list[str]:
        style, keep_whole = self._style, self._given == "none"
        literal, bare = values.literal_items(cell), values.bare_items(cell)
        if literal is not None and (style.all_literal or not keep_whole):
            return self._cleaned(literal)
        if keep_whole:
            return self._cleaned([cell])
        if values.is_shortened(cell):
            raise ValueError(cell)
        if bare is not None and style.has_bare_list and (style.all_bracketed or len(bare) > 1):
            return self._cleaned(bare)
        if style.all_numbers and not self._separators:
            return self._cleaned(cell.split())
        return self._cleaned(re.split(f"[{re.escape(self._separators)}]", cell) if self._separators else [cell])

    def _cleaned(self, parts: list[str]) -> list[str]:
        names = []
        for name in map(normal, parts):
            if name in self._unlabelled or (not self._unlabelled and name and name.lower() in MISSING):
                self._skipped.add(name)
            elif name not in ("", "-1"):
                if _FRACTION.fullmatch(name):
                    raise ValueError(name)
                names.append(name)
        return list(dict.fromkeys(names))

    def report(self, classes: list[str]) -> None:
        if self._skipped and not self._unlabelled:
            notice(f"{self._name}: {', '.join(sorted(self._skipped))} is read as unlabelled; see --unlabelled.")
        if self._given is None and self._separators and not self.columns:
            notice(f"{self._name}: {self._separators!r} is read as separating labels; see --label-separator.")
        bare = {name: unicodedata.normalize("NFKC", name).casefold().strip(" .") for name in classes}
        spellings = Counter(bare.values())
        if twins := [name for name in classes if spellings[bare[name]] > 1]:
            notice(f"{self._name}: these look alike, but stay separate classes: {', '.join(twins[:6])}.")
