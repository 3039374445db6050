"""The container of models and checkpoints: a zip of a JSON header and .npy arrays."""

from __future__ import annotations

import io
import json
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix
from sspch_dist.errors import SspchError
from sspch_dist.storage.files import filesystem, npy, pinned
from sspch_dist.storage.files.headers import FORMAT_VERSIONS, Header, check_header
from sspch_dist.typing import JsonObject
from sspch_dist.version import __version__

HEADER = "header.json"
_DAMAGE = (
    zipfile.BadZipFile,
    KeyError,
    ValueError,
    TypeError,
    EOFError,
    RuntimeError,
    zlib.error,
    struct.error,
    OSError,
)
Reference = str | JsonObject | None  # to a dense array, to the parts of a sparse one, or to none


class Damaged(SspchError):
    """A file is not what its checksums or its header say."""


class Archive:
    """`put` stores an array and returns the JSON reference that `get` takes."""

    def __init__(self, file: zipfile.ZipFile) -> None:
        self._file = file

    def put(self, name: str, array: Matrix | None) -> Reference:
        if array is None:
            return None
        if sp.issparse(array):
            parts = {part: self.put(f"{name}/{part}", getattr(array, part)) for part in ("data", "indices", "indptr")}
            return {**parts, "shape": list(map(int, array.shape))}
        # A bare ZipInfo has a fixed date, so equal models are equal files.
        with self._file.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
            np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        return f"{name}.npy"

    def get(self, reference: Reference) -> Matrix:
        if reference is None:
            return None
        if isinstance(reference, dict):
            parts = tuple(self.get(reference[part]) for part in ("data", "indices", "indptr"))
            matrix = sp.csr_array(parts, shape=tuple(reference["shape"]))
            matrix.check_format(full_check=True)
            return matrix
        # Read whole, so that the CRC is checked before a byte is believed.
        return npy.read_array(io.BytesIO(self._file.read(reference)))

    def put_text(self, name: str, texts: Sequence[str] | None) -> str | None:
        if texts is None:
            return None
        self._file.writestr(zipfile.ZipInfo(f"{name}.json"), json.dumps(texts))
        return f"{name}.json"

    def get_text(self, reference: str | None) -> tuple[str, ...] | None:
        return None if reference is None else tuple(json.loads(self._file.read(reference)))

    def put_all(self, folder: str, arrays: Mapping[str, Matrix]) -> JsonObject:
        return {name: self.put(f"{folder}/{name}", array) for name, array in arrays.items()}

    def get_all(self, references: JsonObject) -> dict[str, Matrix]:
        return {name: self.get(reference) for name, reference in references.items()}


def is_archive(location: str) -> bool:
    """By its first member, which is the plan's in every version of a model."""
    start = filesystem.read(location, 0, 64)
    return start.startswith(b"PK") and start[30:].startswith((b"plan/", b"column_names/", b"statistics/"))


@contextmanager
def writing(location: str, kind: str, is_private: bool = False) -> Iterator[tuple[Archive, Header]]:
    with filesystem.atomic_file(location, is_private=is_private) as raw, filling(raw, kind) as parts:
        yield parts


@contextmanager
def filling(raw: IO[bytes], kind: str) -> Iterator[tuple[Archive, Header]]:
    header = {"kind": kind, "format_version": FORMAT_VERSIONS[kind], "written_by": __version__}
    with zipfile.ZipFile(raw, "w") as file:
        yield Archive(file), header
        file.writestr(zipfile.ZipInfo(HEADER), json.dumps(header, indent=1))


@contextmanager
def reading(location: str, kind: str, remedy: str, in_ranges: bool = False) -> Iterator[tuple[Archive, Header]]:
    found = filesystem.kind(location)
    if found in ("directory", None):
        problem = "is a folder" if found else "does not exist"
        raise SspchError(f"{location} {problem}; expected a {kind} file from `sspch train`. Check the path.")
    with ExitStack() as stack:
        try:
            raw = stack.enter_context((pinned.opened_in_ranges if in_ranges else filesystem.opened)(location))
        except FileNotFoundError:
            raise SspchError(f"{location} was removed while it was being opened. {remedy}") from None
        try:
            with zipfile.ZipFile(raw) as file:
                header = json.loads(file.read(HEADER))
                check_header(header, kind, location)
                yield Archive(file), header
        except SspchError:
            raise
        except _DAMAGE as error:
            raise Damaged(f"{location} is damaged or is not an sspch {kind} ({error}). {remedy}") from None
