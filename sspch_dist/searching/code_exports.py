"""Codes and their ids, in formats that other programs read."""

from __future__ import annotations

import os
import posixpath
import struct
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import starmap
from typing import IO, Any

import numpy as np

from sspch_dist.errors import SspchError
from sspch_dist.searching.code_store import Contents
from sspch_dist.storage.files import file_outputs, filesystem, headers
from sspch_dist.storage.stores import exports
from sspch_dist.storage.stores.value_store import Values, in_columns

ARRAY_SUFFIXES = {".npy", ".npz", ".zarr", ".h5", ".hdf5", ".h5ad", ".nc", ".mat", ".safetensors", ".mtx"}
ARRAY_SUFFIXES |= {".fvecs", ".ivecs", ".bvecs"}
FAISS_L2 = 1  # the metric that its binary indexes declare


def is_array_file(location: str) -> bool:
    return location.lower().endswith((".npy", *exports.FAISS_SUFFIXES))


def id_file_of(location: str) -> str | None:
    """Where the ids go, for a format that holds none."""
    return os.path.splitext(location)[0] + exports.IDS_SUFFIX if is_array_file(location) else None


def check(location: str, overwrite: bool, inputs: Iterable[str | None]) -> None:
    if not exports.is_table(location) and not is_array_file(location):
        raise SspchError(
            f"Cannot tell what format {location} should be. End its name in .parquet, .csv, .npy or .faiss."
        )
    inputs = list(inputs)
    for path in filter(None, (location, id_file_of(location))):
        file_outputs.check_file_output(path, overwrite, inputs)
    if is_array_file(location):
        _refuse_namesakes(location)


def _refuse_namesakes(location: str) -> None:
    """The list of ids would be read as theirs."""
    folder, name = posixpath.split(location)
    for other in filesystem.children(folder):
        stem, suffix = os.path.splitext(other)
        is_namesake = other != name and stem == os.path.splitext(name)[0] and suffix.lower() in ARRAY_SUFFIXES
        if is_namesake and not _is_export(f"{folder}/{other}"):
            raise SspchError(
                f"The ids of {name} go in {id_file_of(name)}, which would then also name the rows of {other} beside "
                "it. Choose another name for the output."
            )


def _is_export(path: str) -> bool:
    """Our own stores bear their ids, and packed codes are no features."""
    if filesystem.kind(path) != "file":
        return (headers.read_header(path) or {"kind": "embeddings"})["kind"] != "embeddings"
    return b"'descr': '|u1'" in filesystem.read(path, 0, 64) and filesystem.exists(str(id_file_of(path)))


def export(output: file_outputs.FileOutput, store: Contents | Values) -> None:
    id_file = id_file_of(output.location)
    if id_file is None and output.location.lower().endswith(".csv"):
        return exports.export(output, starmap(in_columns if isinstance(store, Values) else _hexadecimal, store.items()))
    if id_file is None:
        return exports.export(output, (typed(rows, ids, store.numbered) for rows, ids in store.items()))
    shape, kind = (store.shape, "<f4") if isinstance(store, Values) else ((store.count, store.base.n_bytes), "|u1")
    with ExitStack() as stack:
        id_output = stack.enter_context(file_outputs.file_output(id_file, output.overwrite))
        file, names = stack.enter_context(output.opened()), stack.enter_context(id_output.opened())
        if output.location.lower().endswith(".npy"):
            np.lib.format.write_array_header_1_0(file, {"descr": kind, "fortran_order": False, "shape": shape})
        else:
            _write_faiss_header(file, *shape)
        for rows, ids in store.items():
            file.write(rows.tobytes())
            names.write(_lines(ids))
        file.flush()  # a full disk must show before either file is published
        output.confirm()


def _write_faiss_header(file: IO[bytes], count: int, n_bytes: int) -> None:
    """An IndexBinaryFlat: bits, bytes, items, "is trained", the metric, and the length of the codes that follow."""
    file.write(
        struct.pack("<4siiq?iQ", exports.FAISS_MARK, 8 * n_bytes, n_bytes, count, True, FAISS_L2, count * n_bytes)
    )


def _lines(ids: np.ndarray) -> bytes:
    names = list(map(str, ids.tolist()))
    text = "".join(f"{name}\n" for name in names)
    if len(text.splitlines()) != len(ids):
        raise SspchError("An id has a line break in it, so the ids cannot be listed one to a line. Export to .parquet.")
    if '"' in text and (exports.are_all_quoted(names[:500]) or list(map(exports.unquoted_line, names)) != names):
        raise SspchError("Some ids are in quotes, which a list of ids would lose when it is read. Export to .parquet.")
    return text.encode()


def _hexadecimal(codes: np.ndarray, ids: np.ndarray) -> exports.Batch:
    return {"id": ids.tolist(), "code": [f"0x{code.tobytes().hex()}" for code in codes]}


def typed(rows: np.ndarray, ids: np.ndarray, are_numbered: bool) -> dict[str, Any]:
    """Of codes, or of values."""
    import pyarrow as pa

    names = pa.array(ids) if are_numbered else pa.array(ids.tolist(), pa.string())
    title = "code" if rows.dtype == np.uint8 else "values"
    return {"id": names, title: pa.FixedSizeListArray.from_arrays(np.ravel(rows), rows.shape[1])}
