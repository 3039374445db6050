"""Listing an HDF5 file, and its datasets as sources. MATLAB v7.3 is one with its axes reversed.

HDF5 reads data that is gone, or was never written, as fill values, so that is looked for.
"""

from __future__ import annotations

import math
import os
import posixpath
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import h5py
import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.errors import SspchError, notice
from sspch_dist.readers.arrays.catalogue import Catalogue, Entry, cell_names
from sspch_dist.readers.options import ReadOptions, check_loadable
from sspch_dist.readers.table import Request, as_text
from sspch_dist.storage.rows.packing import Packing
from sspch_dist.storage.rows.sources import MemorySource, Source, Unpacked

MAX_NESTING = 8  # of virtual datasets


class Hdf5Source(Source):
    def __init__(self, path: str, key: str, name: str, flipped: bool) -> None:
        self.paths, self.name, self._key, self._flipped = (path,), name, key, flipped
        with h5py.File(path, "r") as file:
            dataset = file[key]
            self.shape, self.dtype = dataset.shape[::-1] if flipped else dataset.shape, dataset.dtype
            self.chunk_rows = dataset.chunks[-1 if flipped else 0] if dataset.chunks else 1
        self.needs_plugins = False

    def matrix(self, start: int, stop: int) -> np.ndarray:
        if self.needs_plugins:
            _load_plugins(self.name, "another")  # a worker has not yet
        try:
            with h5py.File(self.paths[0], "r") as file:
                dataset = file[self._key]
                return np.ascontiguousarray(dataset[..., start:stop].T) if self._flipped else dataset[start:stop]
        except OSError as error:
            raise SspchError(
                f"{self.name}: rows {start} to {stop - 1} are unreadable ({error}). Save it again."
            ) from None

    def transposed(self) -> Hdf5Source:
        other = Hdf5Source(self.paths[0], self._key, self.name, not self._flipped)
        other.needs_plugins = self.needs_plugins
        return other


def open_dataset(
    path: str, key: str, flipped: bool, attributes: Mapping[str, Any], labels: bool, options: ReadOptions, name: str
) -> Source:
    source, packing = Hdf5Source(path, key, name, flipped), Packing.of(attributes)
    with h5py.File(path, "r") as file:
        survey = _Survey(name)
        survey.visit(file[key], 0)
        fill = file[key].fillvalue
    source.needs_plugins, source.origins = survey.needs_plugins, tuple(survey.files - {path})
    if survey.unwritten:
        means_absent = source.dtype.kind == "f" and np.isnan(fill)
        means_absent = means_absent or (labels and fill == -1) or bool(packing and fill in packing.missing)
        _decide_on_unwritten(name, fill, means_absent, options.missing_chunks)
    return source if packing is None or source.dtype.kind not in "iuf" else Unpacked(source, packing, labels)


def _decide_on_unwritten(name: str, fill: object, means_absent: bool, policy: str) -> None:
    if policy == "error" or (policy == "auto" and not means_absent):
        raise SspchError(
            f"Part of {name} was never written, as when a job stops early. Write it again; or, if that part is meant "
            f"to hold {fill}, pass --missing-chunks fill."
        )
    if policy == "auto":
        notice(f"Part of {name} was never written, and is read as absent. To confirm that, pass --missing-chunks fill.")


class _Survey:
    """What a dataset depends on, through any virtual sources."""

    def __init__(self, name: str) -> None:
        self._name, self.files, self.unwritten, self.needs_plugins = name, set[str](), False, False

    def visit(self, dataset: h5py.Dataset, depth: int) -> None:
        self.files.add(os.path.abspath(dataset.file.filename))
        self._filters(dataset)
        if dataset.is_virtual:
            self._virtual(dataset, depth)
        elif dataset.external:
            self._raw_files(dataset)
        elif dataset.chunks:
            n_chunks = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
            self.unwritten |= dataset.id.get_num_chunks() < n_chunks
        else:
            self.unwritten |= bool(dataset.size) and not dataset.id.get_storage_size()

    def _filters(self, dataset: h5py.Dataset) -> None:
        settings = dataset.id.get_create_plist()
        for number, _, _, title in map(settings.get_filter, range(settings.get_nfilters())):
            if number < h5py.h5z.FILTER_RESERVED or number == h5py.h5z.FILTER_LZF:
                continue
            described = f"the {title.decode(errors='replace').split(';')[0] or number}"
            self.needs_plugins = True
            _load_plugins(self._name, described)
            if not h5py.h5z.filter_avail(number):
                raise SspchError(f"{self._name} uses {described} compression filter, which is unknown. Use gzip.")

    def _virtual(self, dataset: h5py.Dataset, depth: int) -> None:
        covered = 0
        for part in dataset.virtual_sources():
            own = dataset.file.filename
            beside = os.path.join(os.path.dirname(own), part.file_name)
            places = [own] if part.file_name == "." else [beside, part.file_name]
            places.append(os.path.join(os.path.dirname(own), os.path.basename(part.file_name)))
            path = next((place for place in places if os.path.isfile(place)), None)
            if path is None or depth > MAX_NESTING:
                raise self._gone(part.file_name)
            with h5py.File(path, "r") as file:
                found, wanted = file.get(part.dset_name), part.vspace.get_select_npoints()
                if found is None or found.size < wanted:
                    raise self._gone(f"{part.file_name}:{part.dset_name}")
                self.visit(found, depth + 1)
            covered += wanted
        self.unwritten |= covered < dataset.size

    def _raw_files(self, dataset: h5py.Dataset) -> None:
        remaining = dataset.nbytes
        for path, offset, size in dataset.external:
            if not os.path.isfile(path) or os.path.getsize(path) < offset + min(size, remaining):
                raise self._gone(path)
            self.files.add(os.path.abspath(path))
            remaining -= min(size, remaining)

    def _gone(self, part: str) -> SspchError:
        return SspchError(f"{self._name} takes its data from {part}, which is missing or cut off. Restore it.")


def _load_plugins(name: str, described: str) -> None:
    try:
        import hdf5plugin  # noqa: F401  (importing it registers the filters)
    except ImportError:
        raise SspchError(
            f"{name} uses {described} compression filter, which needs a plugin. Install it: pip install hdf5plugin"
        ) from None


def catalogue(path: str, request: Request, options: ReadOptions) -> Catalogue:
    with h5py.File(path, "r") as file, open(path, "rb") as raw:
        matlab = raw.read(6) == b"MATLAB" or any("MATLAB_class" in node.attrs for node in file.values() if node)
        walk = _Walk(path, matlab, request, options)
        walk.group("", "", file, ())
        return walk.entries


class _Walk:
    """An entry's `name` is the user's, and its `key` leads to it from this file: a linked node's own name does not."""

    def __init__(self, path: str, matlab: bool, request: Request, options: ReadOptions) -> None:
        self._path, self._matlab, self._request, self._options = path, matlab, request, options
        self.entries: Catalogue = {}

    def group(self, name: str, key: str, group: h5py.Group, ancestors: tuple[h5py.HLObject, ...]) -> None:
        if group in ancestors:  # a link back up
            return
        self.entries[name] = Entry(None, attributes=_attributes(group))
        for child in (child for child in group if not child.startswith("#")):
            child_name = f"{name}{'.' if self._matlab else '/'}{child}" if name else child
            node = group.get(child)
            if node is None:
                self.entries[child_name] = Entry((0,), partial(_broken_link, group.get(child, getlink=True)))
            else:
                self._node(child_name, f"{key}/{child}", node, (*ancestors, group))

    def _node(self, name: str, key: str, node: h5py.HLObject, ancestors: tuple[h5py.HLObject, ...]) -> None:
        if "MATLAB_object_decode" in node.attrs:
            self.entries[name] = Entry((0,), partial(_matlab_object, as_text(node.attrs.get("MATLAB_class"))))
        elif isinstance(node, h5py.Group) and "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            self.entries[name] = Entry(shape, partial(_matlab_sparse, self._path, key, shape))
        elif isinstance(node, h5py.Group):
            self.group(name, key, node, ancestors)
        elif not isinstance(node, h5py.Dataset) or not node.shape or "MATLAB_empty" in node.attrs:
            return
        elif self._matlab and node.dtype == h5py.ref_dtype:
            self._cells(name, key, node, ancestors)
        elif self._matlab and _is_text(node):
            self.entries[name] = Entry(node.shape[-1:], partial(_matlab_strings, self._path, key))
        elif not as_text(node.attrs.get("NAME")).startswith("This is a netCDF dimension but not"):
            attributes, labels = _attributes(node), not self._request.numeric
            opened = partial(open_dataset, self._path, key, self._matlab, attributes, labels, self._options)
            shape = node.shape[::-1] if self._matlab else node.shape
            self.entries[name] = Entry(shape, opened, attributes=attributes, axes=_scales(name, node))

    def _cells(self, name: str, key: str, node: h5py.HLObject, ancestors: tuple[h5py.HLObject, ...]) -> None:
        references = node[()].ravel()  # stored order is MATLAB's own linear order
        if _is_text(node.file[references[0]]):
            self.entries[name] = Entry((len(references),), partial(_matlab_strings, self._path, key))
            return
        for names, reference in zip(cell_names(name, node.shape[::-1]), references, strict=True):
            cell = node.file[reference]
            self._node(names[0], cell.name, cell, ancestors)
            if names[0] in self.entries:
                self.entries[names[0]].aliases = names[1:]


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    attributes = {}
    for name in node.attrs:
        with suppress(OSError, TypeError):  # a type that NumPy lacks
            attributes[name] = node.attrs[name]
    return attributes


def _scales(name: str, dataset: h5py.Dataset) -> list[str]:
    if "DIMENSION_LIST" not in dataset.attrs:
        return []
    scales = [posixpath.basename(axis[0].name) if len(axis) else "" for axis in dataset.dims]
    return [posixpath.join(posixpath.dirname(name), scale) for scale in scales]


def _broken_link(link: h5py.ExternalLink | h5py.SoftLink, name: str) -> Source:
    target = f"{link.filename}:{link.path}" if isinstance(link, h5py.ExternalLink) else link.path
    raise SspchError(f"{name} is a link to {target}, which is not there. Restore it, or give that array directly.")


def _matlab_object(kind: str, name: str) -> Source:
    raise SspchError(f"{name} is a {kind} object, which only MATLAB can read. Save it with cellstr or double.")


def _is_text(node: h5py.HLObject) -> bool:
    return as_text(node.attrs.get("MATLAB_class")) == "char"


def _matlab_strings(path: str, key: str, name: str) -> Source:
    with h5py.File(path, "r") as file:
        if _is_text(file[key]):
            rows = list(file[key][()].T)
        else:
            cells = (file[reference] for reference in file[key][()].ravel())
            rows = [np.empty(0) if "MATLAB_empty" in cell.attrs else cell[()] for cell in cells]
    return MemorySource(np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in rows]), name)


def _matlab_sparse(path: str, key: str, shape: tuple[int, int], name: str) -> Source:
    with h5py.File(path, "r") as file:
        group = file[key]
        if "data" not in group:
            return MemorySource(sp.csr_array(shape), name)
        if group["data"].dtype.names:
            raise SspchError(f"{name} holds complex values; features must be real numbers. Convert them.")
        check_loadable(name, 16 * len(group["data"]), "Save it in shards of rows, or as a SciPy CSR .npz.")
        parts = group["data"][()], group["ir"][()].astype(np.int64), group["jc"][()].astype(np.int64)
    matrix = sp.csc_array(parts, shape)
    matrix.check_format(full_check=True)
    return MemorySource(matrix, name)
