"""Text as an array of characters, each with its class. Stored models depend on all of this."""

from __future__ import annotations

import re
import sys
import unicodedata

import numpy as np

SPACE, PUNCTUATION, LETTER, DIGIT, UNSPACED = range(1, 6)
# Their words have no spaces between them or, in Korean, run on into their particles.
UNSPACED_SCRIPTS = re.compile("CJK|IDEOGRAPHIC|HIRAGANA|KATAKANA|HANGUL|YI |THAI|LAO|KHMER|MYANMAR|TIBETAN")
ACCENTED_BELOW = 0x530  # Latin, Greek and Cyrillic; elsewhere a mark is no mere accent

# Each code point's class and its form without accents, filled in as they are met.
_CLASSES, _BASES = np.zeros(sys.maxunicode + 1, np.uint8), np.zeros(sys.maxunicode + 1, np.uint32)


def characters(text: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The code points in lower case, the same without accents, and their classes."""
    # Cell by cell, since one odd character sends all that is normalised with it the slow way.
    normal = text if text.isascii() else "\0".join([unicodedata.normalize("NFKC", cell) for cell in text.split("\0")])
    folded = normal.casefold()
    points = np.frombuffer(folded.encode("utf-32-le"), np.uint32)
    for point in np.unique(points[_CLASSES[points] == 0]).tolist():
        _BASES[point] = _base(chr(point))
        _CLASSES[point] = _class(chr(point))  # last, as another thread takes it to say that both are known
    return points, _BASES[points], _CLASSES[points]


def _base(character: str) -> int:
    if character.isdecimal():
        return ord("0") + int(character)
    first = ord(unicodedata.normalize("NFD", character)[0])
    return first if first < ACCENTED_BELOW else ord(character)


def _class(character: str) -> int:
    category = unicodedata.category(character)
    if character.isspace() or category == "Cc":
        return SPACE
    if category == "Nd":
        return DIGIT
    if category in ("So", "Cn"):  # an emoji, perhaps newer than this Python, is a word by itself
        return UNSPACED
    if category[0] not in "LMN":
        return PUNCTUATION
    return UNSPACED if UNSPACED_SCRIPTS.match(unicodedata.name(character, "")) else LETTER
