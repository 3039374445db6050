"""`FILE`, `FILE:NAME`, a folder or a glob, resolved to files in natural order."""

from __future__ import annotations

import os
from dataclasses import dataclass

from sspch_dist.errors import SspchError
from sspch_dist.readers import arrays
from sspch_dist.storage import filesystem, locations
from sspch_dist.storage.labels import natural_key

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt")
PARQUET_SUFFIXES = (".parquet", ".pq")
PICKLE_SUFFIXES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")
SPREADSHEET_SUFFIXES = (".xlsx", ".xls", ".ods", ".numbers")
SIDECAR = ".ids.txt"


@dataclass(frozen=True)
class Address:
    text: str
    files: list[str]
    selector: str | None


def suffix_of(path: str) -> str:
    return os.path.splitext(path.lower().removesuffix(".gz"))[1]


def kind_of(path: str) -> str:
    suffix = suffix_of(path)
    if suffix in TEXT_SUFFIXES:
        return "text"
    if suffix in PARQUET_SUFFIXES:
        return "parquet"
    if suffix in arrays.SUFFIXES or arrays.is_zarr(path):
        return "array"
    if suffix in PICKLE_SUFFIXES:
        raise SspchError(f"{path} is a pickle, which can run code and is never loaded. Save the array with numpy.save.")
    if suffix in SPREADSHEET_SUFFIXES:
        raise SspchError(f'{path} is a workbook. Save the sheet as "CSV UTF-8" and give that file.')
    raise SspchError(f"{path} is of no known format. Use .npy, .npz, zarr, .h5, .mat, .parquet, .csv, .tsv or .txt.")


def resolve(text: str) -> Address:
    """A name with a colon in it is first tried whole, so that such files stay readable."""
    path, colon, selector = text.rpartition(":")
    splits = [(text, None), *([(path, selector)] if colon and selector and not selector.startswith("//") else [])]
    for candidate, chosen in splits:
        if files := _files(locations.absolute(candidate)):
            return Address(text, files, chosen)
    raise SspchError(f"{splits[-1][0]} does not exist, or holds no data files. Check the path.")


def _files(path: str) -> list[str]:
    kind = filesystem.kind(path)
    if kind == "directory" and not arrays.is_zarr(path):
        known = (*arrays.SUFFIXES, *TEXT_SUFFIXES, *PARQUET_SUFFIXES, ".zarr")
        names = [name for name in filesystem.children(path) if name[0] not in "._" and suffix_of(name) in known]
        # A .txt beside other files is a note or a list of ids.
        names = [name for name in names if suffix_of(name) != ".txt"] or names
        if len(suffixes := sorted({suffix_of(name) for name in names})) > 1:
            raise SspchError(
                f"{path} mixes {' and '.join(suffixes)} files. Choose with a pattern: '{path}/*{suffixes[0]}'."
            )
        found = [f"{path}/{name}" for name in names]
    elif kind is not None:
        return [path]
    elif any(mark in path for mark in "*?["):
        found = [name for name in filesystem.matching(path) if not os.path.basename(name).startswith(".")]
        found = [name for name in found if not name.endswith(SIDECAR)] or found
    else:
        return []
    return sorted(found, key=natural_key)
