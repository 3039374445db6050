"""Text files that may be gzipped. A small one can unpack to more than any disk holds."""

from __future__ import annotations

import gzip
import os
from typing import IO, Any

from sspch_dist.errors import SspchError

MOST_RATIO, ANY_RATIO_BELOW = 200, 2**28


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
