"""MATLAB files. Up to v7, a variable can only be loaded whole; v7.3 is HDF5."""

from __future__ import annotations

import io
import math
import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core.warning_filters import filtered
from sspch_dist.readers.arrays.array_table import chosen_table
from sspch_dist.readers.arrays.catalogue import Catalogue, Entry, cell_names
from sspch_dist.readers.formats import hdf5
from sspch_dist.readers.options import ReadOptions, check_loadable
from sspch_dist.readers.table import Request, Table
from sspch_dist.storage.rows.sources import MemorySource, Source

SUFFIXES = (".mat",)
REMEDY = "Save it with -v7.3, which is read in parts."
OBJECTS = (
    " Strings, tables, categoricals and other objects can be read only by MATLAB: save those with cellstr, "
    "table2array or double."
)
FILE_HEADER, VARIABLE_HEADER = 128, 2**14  # bytes; the second is ample for a name and a shape

Variable = tuple[str, tuple[int, ...], str]  # name, shape, class


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    import h5py

    local = options.local_copy(path)
    if h5py.is_hdf5(local):
        table = hdf5.open_table(path, request, options)
    else:
        entries, has_objects = _catalogue(local, request.selector)
        table = chosen_table(entries, path, request, options, OBJECTS * has_objects)
    table.first_class = 1  # MATLAB counts from 1, so its one-hot columns get the names that its class numbers have
    return table


def _catalogue(path: str, selector: str | None) -> tuple[Catalogue, bool]:
    found = list(_variables(path))
    variables = [variable for variable in found if variable]
    if not variables and found:
        _load(path, None)  # says what is wrong, if the file is damaged
    entries: Catalogue = {}
    wanted = selector and selector.split("{")[0].split(".")[0].strip()
    is_known = any(name == wanted for name, _, _ in variables)
    for name, shape, kind in variables:
        if kind not in ("cell", "struct"):
            size = os.path.getsize(path) if kind == "sparse" else math.prod(shape) * (4 if kind == "single" else 8)
            entries[name] = Entry(shape, partial(_open, path, name, size))
        elif name == wanted or not is_known:
            check_loadable(f"{path}:{name}", os.path.getsize(path), REMEDY)
            _add(entries, name, _load(path, name))
        elif kind == "cell":  # it may name the rows
            entries[name] = Entry(shape, partial(_open_cells, path, name))
    return entries, len(variables) < len(found)


def _variables(path: str) -> Iterator[Variable | None]:
    """None for what SciPy cannot list. Given the whole file, it would stop at the first of those."""
    import scipy.io

    with open(path, "rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 0:
            yield from scipy.io.whosmat(file)
            return
        header = file.read(FILE_HEADER)
        tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
        while start := file.read(tag.size):
            size = tag.unpack(start)[1] if len(start) == tag.size else 0
            if not size:
                break
            end, variable = file.tell() + size, None
            with suppress(Exception):
                variable = scipy.io.whosmat(io.BytesIO(header + start + file.read(min(size, VARIABLE_HEADER))))[0]
            if variable is None or variable[0] != "__function_workspace__":
                yield None if variable and variable[2] in ("opaque", "function", "object") else variable
            file.seek(end)


def _load(path: str, variable: str | None) -> Any:
    """As the class that MATLAB shows, not the narrower one that it may have stored; but that cast drops i."""
    import scipy.io

    names = None if variable is None else [variable]
    try:
        with filtered("error", "scipy.io", np.exceptions.ComplexWarning):
            return scipy.io.loadmat(path, variable_names=names, spmatrix=False, mat_dtype=True).get(variable)
    except np.exceptions.ComplexWarning:
        return scipy.io.loadmat(path, variable_names=names, spmatrix=False).get(variable)


def _open(path: str, variable: str, size: float, name: str) -> Source:
    check_loadable(name, size, REMEDY)
    return MemorySource(_load(path, variable), name)


def _open_cells(path: str, variable: str, name: str) -> Source:
    check_loadable(name, os.path.getsize(path), REMEDY)
    return MemorySource(_strings(_load(path, variable)), name)


def _strings(cells: np.ndarray) -> np.ndarray:
    return np.array([str(cell.item()) if cell.size == 1 else "" for cell in cells.ravel(order="F")])


def _add(entries: Catalogue, name: str, value: Any, aliases: list[str] | None = None) -> None:
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    if isinstance(value, MatlabOpaque | MatlabFunction | MatlabObject):
        return
    if sp.issparse(value) or value.dtype.kind not in "OV":
        entries[name] = Entry(value.shape, partial(MemorySource, value), aliases or [])
    elif value.dtype.names:
        for member in value.dtype.names if value.size == 1 else ():
            _add(entries, f"{name}.{member}", value[member].item())
    else:
        cells = list(value.ravel(order="F"))
        if any(cell.dtype.kind == "U" for cell in cells) and all(cell.size <= 1 for cell in cells):
            _add(entries, name, _strings(value), aliases)
            return
        for names, cell in zip(cell_names(name, value.shape), cells, strict=True):
            _add(entries, names[0], cell, names[1:])
