"""Listing an HDF5 file. MATLAB v7.3 is one with its axes reversed."""

from __future__ import annotations

import posixpath
from contextlib import suppress
from functools import partial
from typing import Any

import h5py
import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.errors import SspchError
from sspch_dist.readers.arrays.catalogue import Catalogue, Entry, cell_names
from sspch_dist.readers.arrays.hdf5_source import open_dataset
from sspch_dist.readers.options import ReadOptions, check_loadable
from sspch_dist.readers.table import Request, as_text
from sspch_dist.storage.rows.sources import MemorySource, Source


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
