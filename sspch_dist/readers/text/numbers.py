"""Numbers as text, with either decimal mark."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

from sspch_dist.errors import SspchError

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null"})
_SPACES = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$))")
_LOOSE = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?|nan", re.IGNORECASE)
_SCIENTIFIC = re.compile(r"-?[0-9]([.,][0-9]{1,30})?[eE]\+[0-9]{2}")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def _tidy(cell: str) -> str:
    return _SPACES.sub("", cell.strip().replace("\u2212", "-"))


def looks_numeric(cell: str) -> bool:
    return bool(_LOOSE.fullmatch(_tidy(cell)))


def is_scientific(cell: str) -> bool:
    return bool(_SCIENTIFIC.fullmatch(cell))


def in_full(cell: str) -> str | None:
    """A whole number in scientific form with all its digits; None if some were lost. A fraction stays as it is."""
    number = Decimal(cell.replace(",", "."))
    if number != number.to_integral_value():
        return cell
    whole, n_digits = str(int(number)), len(number.as_tuple().digits)
    # R writes 1e+05 only where that is exact and shorter. A spreadsheet's 1E+11, and six digits of %g, are rounded.
    is_shortest_form = "e" in cell and len(cell) < len(whole) and n_digits < 6
    return whole if abs(number) < 2**53 and (n_digits >= len(whole.lstrip("-")) or is_shortest_form) else None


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
