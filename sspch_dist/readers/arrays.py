"""Opening an array file of any supported format as a source."""

from __future__ import annotations

import os
import shutil
import zipfile
from functools import partial
from typing import Any

import scipy.sparse as sp

from sspch_dist.errors import SspchError
from sspch_dist.readers import flat
from sspch_dist.readers.catalogue import Catalogue, Entry, choose
from sspch_dist.readers.options import ReadOptions, check_loadable
from sspch_dist.storage import filesystem, locations
from sspch_dist.storage.headers import find_header
from sspch_dist.storage.sources import MemorySource, Source, ZarrSource
from sspch_dist.storage.zarr_stores import open_store

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5")
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(path: str) -> bool:
    return filesystem.kind(path) != "file" and any(filesystem.exists(f"{path}/{marker}") for marker in ZARR_MARKERS)


def local_copy(path: str, options: ReadOptions) -> str:
    if not locations.is_remote(path):
        return path
    copy = options.scratch()
    filesystem.download(path, copy)
    return copy


def open_array(path: str, selector: str | None, options: ReadOptions, labels: bool = False) -> Source:
    suffix = os.path.splitext(path)[1].lower()
    try:
        if is_zarr(path):
            source = _zarr(path, selector, options, labels)
        elif suffix == ".npy":
            if selector is not None:
                raise SspchError(f"{path} holds one array, with no name. Leave out ':{selector}'.")
            source = flat.open_npy(path, path)
        elif suffix == ".npz":
            source = _npz(local_copy(path, options), path, selector, options)
        else:
            source = choose(_matlab_or_hdf5(local_copy(path, options), selector, suffix), selector, path)
    except (SspchError, MemoryError, PermissionError):
        raise
    except Exception as error:  # the parsers of these formats raise almost anything on a damaged file
        raise SspchError(f"{path} is damaged, or is not a {suffix or 'zarr'} file ({error}). Save it again.") from None
    source.origins = (path,)
    return source


def _matlab_or_hdf5(path: str, selector: str | None, suffix: str) -> Catalogue:
    import h5py

    from sspch_dist.readers import hdf5, matlab

    return matlab.catalogue(path, selector) if suffix == ".mat" and not h5py.is_hdf5(path) else hdf5.catalogue(path)


def _zarr(path: str, selector: str | None, options: ReadOptions, labels: bool) -> Source:
    import zarr

    if header := find_header(path):
        raise SspchError(
            f"{path} is an sspch {header['kind']} store, not a plain array. Give it as the command's dataset."
        )
    node = zarr.open(open_store(path), mode="r")
    if isinstance(node, zarr.Array):
        return ZarrSource(node, options.missing_chunks, labels)

    def opened(array: Any, _name: str) -> Source:
        return ZarrSource(array, options.missing_chunks, labels)

    members = [(name, array) for name, array in node.members(max_depth=None) if isinstance(array, zarr.Array)]
    return choose({name: Entry(array.shape, partial(opened, array)) for name, array in sorted(members)}, selector, path)


def _npz(local: str, path: str, selector: str | None, options: ReadOptions) -> Source:
    with zipfile.ZipFile(local) as archive:

        def extracted(member: str, name: str) -> flat.FlatFile:
            with archive.open(f"{member}.npy") as packed, open(copy := options.scratch(), "wb") as file:
                shutil.copyfileobj(packed, file)
            return flat.open_npy(copy, name)

        entries: Catalogue = {}
        for member in (name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(f"{member}.npy") as packed:
                entries[member] = Entry(flat.npy_header(packed, f"{path}:{member}")[0], partial(extracted, member))
        if not {"format", "shape", "data"} <= set(entries):
            return choose(entries, selector, path)
        if extracted("format", path).matrix(0, 1).astype(str).item() == "csr":
            shape = tuple(extracted("shape", path).matrix(0, 2).tolist())
            return flat.FlatCsr(path, shape, *(extracted(part, path) for part in ("data", "indices", "indptr")))
        size = sum(info.file_size for info in archive.infolist())
    check_loadable(path, size, "Save it in CSR form (matrix.tocsr()), which is read in parts.")
    matrix = sp.load_npz(local)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return MemorySource(matrix, path)


def transposed(source: Source) -> Source:
    flipped: Source
    if hasattr(source, "transposed"):
        flipped = source.transposed()
    else:
        check_loadable(source.name, source.row_bytes * source.shape[0], "Save it with a row per item instead.")
        flipped = MemorySource(source.matrix(0, source.shape[0]).T, source.name)
    flipped.origins = source.origins
    return flipped
