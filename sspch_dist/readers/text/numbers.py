"""Numbers as text, with either decimal mark."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from sspch_dist.errors import SspchError

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null"})
_SPACES = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$))")
_LOOSE = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?|nan", re.IGNORECASE)
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def _tidy(cell: str) -> str:
    return _SPACES.sub("", cell.strip().replace("\u2212", "-"))


def looks_numeric(cell: str) -> bool:
    return bool(_LOOSE.fullmatch(_tidy(cell)))


@dataclass(frozen=True)
class NumberStyle:
    decimal: str
    certain: bool  # whether "1,234" or "1.234" may be read by this style alone

    @classmethod
    def detect(cls, cells: Iterable[str], delimiter: str, given: str | None, path: str) -> NumberStyle:
        votes, doubtful = {".": 0, ",": 0}, dict[str, str]()
        for cell in filter(looks_numeric, map(_tidy, cells)):
            if marks := [mark for mark in cell if mark in ".,"]:
                if len(set(marks)) == 2:
                    votes[marks[-1]] += 1
                elif len(marks) > 1:
                    votes["," if marks[0] == "." else "."] += 1
                elif _GROUPED[marks[0]].fullmatch(cell):
                    doubtful.setdefault(marks[0], cell)
                else:
                    votes[marks[0]] += 1
        if any(votes.values()):
            decimal = max(votes, key=votes.__getitem__)
            return cls(decimal, given == decimal or decimal == ".")
        if given:
            return cls(given, True)
        doubtful_point = doubtful.get(".") if delimiter == ";" else None
        example = doubtful.get(",") or doubtful_point
        if example:
            raise SspchError(
                f"{path} has numbers like {example}, where the mark may be decimal or may group thousands. "
                "Say which mark is decimal: --decimal , or --decimal ."
            )
        return cls(".", False)

    def parse(self, cell: str) -> float:
        """NaN for a blank or a usual missing-value marker; ValueError for anything else that is no number."""
        cell, grouping = _tidy(cell), "," if self.decimal == "." else "."
        if cell.lower() in MISSING:
            return float("nan")
        if grouping in cell and _GROUPED[grouping].fullmatch(cell) and (self.certain or self.decimal in cell):
            cell = cell.replace(grouping, "")
        if grouping in cell or "_" in cell:
            raise ValueError(cell)
        return float(cell.replace(",", "."))
