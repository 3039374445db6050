"""A text file's encoding. A legacy code page is guessed only where the words leave little doubt."""

from __future__ import annotations

import codecs
import re
import unicodedata
from typing import IO

from sspch_dist.errors import SspchError, notice

EVIDENCE_BYTES = 2**16
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = ("äöüßé", "àâæçéèêëîïôœùûüÿ", "áéíñóúü", "áàâãçéêíóôõú", "àèéìòù", "åäöæøé")
_SIGNS = "\xa0€£¥©®™°±²×·«»–—‘’“”„…•½¼¿¡ºªµ§"
# Code pages with the letters of one language each, commonest first. Detectors fail on so few Latin letters.
_ALPHABETS = (
    *(("cp1252", letters) for letters in _WESTERN),
    *(("cp1250", letters) for letters in ("áčďéěíňóřšťúůýž", "ąćęłńóśźż", "áéíóöőúüű", "čćđšž", "ăâîşţ")),
    ("cp1254", "çğıöşüİ"),
    *((page, "".join(_WESTERN)) for page in ("cp1252", "mac_roman", "cp850")),
)
_OTHER_SCRIPTS = ["cp1251", "koi8_r", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "big5", "cp949"]
_TELLING_BYTES = 16  # of another script
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z\x80-\xff])[A-Za-z]*+[\x80-\xff][@-\xff]*")
_RUN = re.compile(rb"[\x80-\xff]{3}")


def find(file: IO[bytes], path: str, given: str | None) -> str:
    """UTF-8 if nothing better is known: its stray bytes are an error only in a cell that is kept as text."""
    head = file.read(4096)
    for mark, encoding in _BOMS:
        if head.startswith(mark):
            return encoding
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise SspchError(f'{path} is a workbook, not text. Give it as .xlsx, or save the sheet as "CSV UTF-8".')
    if head.count(0) > len(head) // 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    legacy, has_unicode = _foreign_words(file, head)
    if not legacy:
        return "utf-8"
    if given is not None:  # the option serves a whole command, so it applies only to the files that need it
        return _checked(given)
    guess = None if has_unicode > len(legacy) // 4 else _latin(legacy) or _other_script(legacy)
    if guess is None:
        return "utf-8"
    example = legacy[0].decode(guess, "replace")[:30]
    notice(f"{path} is not UTF-8, and is read as {guess}, which gives {example!r}. If that is wrong, pass --encoding.")
    return guess


def _checked(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise SspchError(f"There is no encoding called {name!r}. Try cp1252 or latin-1.") from None
    return name


def _foreign_words(file: IO[bytes], block: bytes) -> tuple[list[bytes], int]:
    """Some distinct words that are not UTF-8, and how many beside them are."""
    legacy, unicode, size = dict[bytes, None](), set[bytes](), 0
    while block and size < EVIDENCE_BYTES:
        block += file.readline(2**20)
        is_unicode = block.isascii() or _is_utf8(block)
        if not is_unicode or len(unicode) < 100:
            for word in () if block.isascii() else set(_FOREIGN_WORD.findall(block)):
                if is_unicode or _is_utf8(word):
                    unicode.add(word)
                elif word not in legacy:
                    legacy[word], size = None, size + len(word)
        block = file.read(2**20)
    return sorted(legacy), len(unicode)


def _is_utf8(text: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(text, final=len(text) < 2**20)
    except UnicodeDecodeError:
        return False
    return True


def _latin(words: list[bytes]) -> str | None:
    if sum(bool(_RUN.search(word)) for word in words) > len(words) // 10:
        return None
    for page, letters in _ALPHABETS:
        allowed = set(letters + letters.upper() + _SIGNS)
        if all(_is_plausible(word.decode(page, "replace"), allowed) for word in words):
            return page
    return None


def _is_plausible(word: str, allowed: set[str]) -> bool:
    for before, letter, after in zip(f" {word}", word, f"{word[1:]} ", strict=False):
        if letter.isascii():
            continue
        in_word = before.isalpha() and after.isalpha()
        is_stray_sign = in_word and not unicodedata.category(letter).startswith("L") and letter not in "’\xa0–—×·"
        if letter not in allowed or is_stray_sign or (letter.isupper() and before.islower()):
            return False
    return True


def _other_script(words: list[bytes]) -> str | None:
    import charset_normalizer

    text = b" ".join(words)
    if sum(byte > 127 for byte in text) < max(_TELLING_BYTES, len(text) // 2):
        return None
    best = charset_normalizer.from_bytes(text, cp_isolation=_OTHER_SCRIPTS, threshold=0.1).best()
    return best.encoding if best else None
