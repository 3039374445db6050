"""Numbers as text, with either decimal mark; and lists that Python, NumPy, PyTorch, Spark or Postgres printed."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from sspch_dist.errors import SspchError

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null"})
UNSPACED_FROM = "\u0e00"  # Thai
_NO_WORDS = MISSING | {"true", "false", "none", "inf", "-inf"}
_LETTER = re.compile(r"[^\W\d_eE]")
_SPACES = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$))")
_LOOSE = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?|nan", re.IGNORECASE)
_SCIENTIFIC = re.compile(r"-?[0-9]([.,][0-9]{1,30})?[eE]\+[0-9]{2}")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}

SHORTENED = "was shortened with ... when it was printed, so values are lost. Save it with .tolist(), or as Parquet."
_CALL = re.compile(r"(?:array|tensor|list)\((\[.*\])[^\[\]]*\)", re.DOTALL)
_SCALAR = re.compile(r"\b(?:np|numpy)\.\w+\(('[^']*'|\"[^\"]*\"|[^()']*)\)")
_QUOTED = r"""[bu]?'(?:[^'\\]|\\.)*+'|[bu]?"(?:[^"\\]|\\.)*+\""""
_BARE = r"[-+]?\.?\d[\d.]*+(?:e[-+]?\d++)?|nan|None|null|NULL|<NA>|True|False|true|false"
_ITEM = re.compile(rf"{_QUOTED}|{_BARE}")
_LITERAL = re.compile(rf"\s*+(?:(?:{_QUOTED}|{_BARE})(?:\s*+,\s*+|\s++|\Z))*+")
_ESCAPE = re.compile(r"\\(?:u([0-9a-f]{4})|x([0-9a-f]{2})|(.))")
_SEPARATORS = str.maketrans("[]{}(),;|_", "         !")  # float() would take "1_0"
_CLOSING = {"[": "]", "(": ")", "{": "}"}


def _tidy(cell: str) -> str:
    return _SPACES.sub("", cell.strip().replace("\u2212", "-"))


def looks_numeric(cell: str) -> bool:
    return bool(_LOOSE.fullmatch(_tidy(cell)))


def n_words(cell: str) -> float:
    """Where a script has no spaces, two characters make about a word."""
    n_spaced = len(cell.split())
    return n_spaced if cell.isascii() else max(n_spaced, sum(character >= UNSPACED_FROM for character in cell) / 2)


def are_words(lines: Sequence[str]) -> bool:
    """Whether some lines of a file have more words than numbers."""
    pieces = [piece.strip("\"'") for line in lines for piece in re.findall(r"[^\s,;|]+", _SCALAR.sub("0", line[:2000]))]
    words = [piece for piece in pieces if _LETTER.search(piece) and piece.lower() not in _NO_WORDS]
    return 2 * len(words) > len(pieces)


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


def inside(cell: str) -> str | None:
    """What stands between the brackets, if the cell is in some."""
    called = _CALL.fullmatch(cell)
    cell = called[1] if called else cell
    if len(cell) < 2 or _CLOSING.get(cell[0]) != cell[-1]:
        return None
    return _SCALAR.sub(r"\1", cell[1:-1]).replace("np.True_", "True").replace("np.False_", "False")


def literal_items(cell: str) -> list[str] | None:
    """The items of a list of numbers or of quoted names. Nothing else looks like one."""
    text = inside(cell)
    if text is None or not _LITERAL.fullmatch(text):
        return None
    items = _ITEM.findall(text)
    if cell[0] == "(" and "," not in text and items:  # a remark or a year
        return None
    return [_unquoted(item) if item[-1] in "'\"" else "" if item == "None" else item for item in items]


def bare_items(cell: str) -> list[str] | None:
    """The items of `[cat, dog]`, which may as well be one name."""
    text = inside(cell)
    if text is None or cell[0] == "(" or cell[0] in text or cell[-1] in text:
        return None
    return [part.strip(" '\"") for part in text.split(",")]


def _unquoted(item: str) -> str:
    def character(escape: re.Match[str]) -> str:
        return escape[3] or chr(int(escape[1] or escape[2], 16))

    # JSON writes a character beyond the first plane as two escapes.
    halves = _ESCAPE.sub(character, item.lstrip("bu")[1:-1])
    return halves.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def is_shortened(cell: str) -> bool:
    return "..." in cell and "..." in (inside(cell) or "").replace(",", " ").split()


def _words(cell: str) -> list[str]:
    return (inside(cell) or cell).translate(_SEPARATORS).split()


def vector_length(cell: str) -> int:
    """0 unless the cell holds several numbers. Without brackets it takes three, or 1,5 would be two."""
    if len(cell) < 3 or looks_numeric(cell):
        return 0
    words = _words(cell)
    is_numbers = all(looks_numeric(word) or word == "..." for word in words[:20])
    return len(words) if is_numbers and (len(words) > 2 or inside(cell) is not None) else 0


def are_vectors(cells: Sequence[str], longer_than: int = 0) -> bool:
    filled = [cell for cell in cells[:50] if cell.lower() not in (*MISSING, "[]", "none")][:3]
    return bool(filled) and all(vector_length(cell) > longer_than for cell in filled)


def vector(cell: str, place: str) -> np.ndarray:
    """Empty for a blank."""
    if cell.strip().lower() in (*MISSING, "none"):
        return np.empty(0)
    try:
        return np.array(_words(cell.strip()), np.float64)
    except ValueError:
        problem = SHORTENED if is_shortened(cell.strip()) else "is not a list of numbers. Mend the cell."
        raise SspchError(f"{place} {problem}") from None
