"""Codes and their ids, in formats that other programs read."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from sspch_dist.storage import exports
from sspch_dist.storage.claims import FileOutput
from sspch_dist.storage.code_store import Codes


def export(output: FileOutput, codes: Codes) -> None:
    exports.export(output, _hexadecimal(codes) if output.location.lower().endswith(".csv") else _typed(codes))


def _hexadecimal(codes: Codes) -> Iterator[exports.Batch]:
    yield {"id": [], "code": []}
    for packed, ids in codes.batches():
        yield {"id": ids.tolist(), "code": [f"0x{code.tobytes().hex()}" for code in packed]}


def _typed(codes: Codes) -> Iterator[dict[str, Any]]:
    import pyarrow as pa

    for packed, ids in codes.batches():
        names = pa.array(ids) if ids.dtype.kind == "i" else pa.array(ids.tolist(), pa.string())
        yield {"id": names, "code": pa.FixedSizeListArray.from_arrays(np.ravel(packed), packed.shape[1])}
