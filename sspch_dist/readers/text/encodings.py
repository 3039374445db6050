"""From a file's bytes to its text: its packing, and its encoding."""

from __future__ import annotations

import codecs
import gzip
import os
from typing import IO, Any

from sspch_dist.errors import SspchError, notice

SAMPLE_BYTES = 2**16
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "mac_roman", "cp850"]
OTHER_PAGES = ["cp1251", "koi8_r", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "big5", "cp949"]

MOST_RATIO, ANY_RATIO_BELOW = 200, 2**28


def find(file: IO[bytes], path: str, given: str | None) -> str:
    """`given` serves a whole command, so it applies only to the files that are not Unicode."""
    sample = _telling_lines(file)
    if sample.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise SspchError(f'{path} is a workbook, not text. Give it as .xlsx, or save the sheet as "CSV UTF-8".')
    if _is_utf8(sample):
        return "utf-8-sig" if sample.startswith(codecs.BOM_UTF8) else "utf-8"
    import chardet

    found = chardet.detect(sample, include_encodings=UNICODE + LATIN_PAGES + OTHER_PAGES, compat_names=False)
    encoding = found["encoding"] or "utf-8"
    if encoding in UNICODE:
        return encoding
    if given is not None:
        return _checked(given)
    example = next((line for line in sample.splitlines() if not line.isascii()), b"").decode(encoding, "replace")[:40]
    notice(
        f"{path} is not UTF-8, and is read as {encoding}, which gives {example!r}. If that is wrong, pass --encoding."
    )
    return encoding


def _telling_lines(file: IO[bytes]) -> bytes:
    """The start, and then lines that are not ASCII. The first of those may be far into the file."""
    sample = file.read(4096)
    if b"\0" in sample:  # its characters are wider than a byte
        return sample
    sample += file.readline(SAMPLE_BYTES)
    while len(sample) < SAMPLE_BYTES and (block := file.read(2**20) + file.readline(2**20)):
        if not block.isascii():
            sample += b"".join(line for line in block.splitlines(keepends=True) if not line.isascii())
    return sample


def _is_utf8(sample: bytes) -> bool:
    """A few stray bytes do not make it a code page. They are an error only in a cell that is kept as text."""
    foreign = [letter for letter in sample.decode("utf-8", "replace") if not letter.isascii()]
    return b"\0" not in sample[:4096] and 4 * foreign.count("\ufffd") <= len(foreign)


def _checked(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise SspchError(f"There is no encoding called {name!r}. Try cp1252 or latin-1.") from None
    return name


def opened(path: str, local: str, mode: str, **more: Any) -> IO[Any]:
    opener: Any = gzip.open if path.lower().endswith(".gz") else open
    return opener(local, mode, **more)


def unpacked_size(path: str, local: str, remedy: str = "unpack it first") -> int:
    if not path.lower().endswith(".gz"):
        return os.path.getsize(local)
    size = 0
    with open(local, "rb") as raw, gzip.open(raw) as file:
        while block := file.read(2**22):
            size += len(block)
            if size > max(ANY_RATIO_BELOW, MOST_RATIO * raw.tell()):
                raise SspchError(
                    f"{path} unpacks to over {MOST_RATIO} times its size, which is the limit. If it is sound, {remedy}."
                )
    return size
