"""Lists that were printed into one cell, by Python, NumPy, PyTorch, Spark or Postgres."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from sspch_dist.errors import SspchError
from sspch_dist.readers.text.numbers import MISSING, looks_numeric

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
