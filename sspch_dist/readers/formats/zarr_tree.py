"""zarr arrays and groups, as zarr, xarray and AnnData write them."""

from __future__ import annotations

import posixpath
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from sspch_dist.errors import SspchError
from sspch_dist.readers.arrays.array_table import ArrayTable, chosen_table
from sspch_dist.readers.arrays.catalogue import Catalogue, Entry
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.table import Request, Table, Trust
from sspch_dist.storage.files.headers import find_header
from sspch_dist.storage.files.zarr_stores import open_store
from sspch_dist.storage.rows.sources import Source, as_source
from sspch_dist.storage.stores.embedding_store import Embeddings

SUFFIXES = (".zarr",)
MARKERS = ("zarr.json", ".zarray", ".zgroup")
ANNOTATED_DEPTH = 2  # as in obsm/X_pca


def open_table(path: str, request: Request, options: ReadOptions) -> Table:
    import zarr

    header = find_header(path)
    if header and header["kind"] == "embeddings":
        return _embeddings(path, request, options)
    if header:
        raise SspchError(
            f"{path} is an sspch {header['kind']} store, not a plain array. Give it as the command's dataset."
        )
    node = _node(path)
    root = _annotating_group(path, node) if request.selector is None else None
    if root is not None:
        return open_table(root, replace(request, selector=path.removeprefix(f"{root}/")), options)
    if isinstance(node, zarr.Array):
        return ArrayTable(_source(node, request, options, path), path, options)
    # A web server cannot list a folder, so there the consolidated copy is all that there is.
    members = sorted(node.members(max_depth=None)) or sorted(_node(path, None).members(max_depth=None))
    entries: Catalogue = {"": Entry(None, attributes=dict(node.attrs))}
    for name, member in members:
        if isinstance(member, zarr.Array):
            opened = partial(_source, member, request, options)
            entries[name] = Entry(member.shape, opened, attributes=dict(member.attrs), axes=_axes(name, member))
        else:
            entries[name] = Entry(None, attributes=dict(member.attrs))
    return chosen_table(entries, path, request, options)


def _embeddings(path: str, request: Request, options: ReadOptions) -> Table:
    if request.selector is not None:
        raise SspchError(f"{path} is from `sspch embed`, and holds one matrix. Leave out ':{request.selector}'.")
    store = Embeddings(path)
    table, ids = ArrayTable(store.vectors(), path, options), store.ids()
    if ids is not None:
        table.name_rows("id", lambda: ids, Trust.GIVEN)
    return table


def _node(path: str, consolidated: bool | None = False) -> Any:
    """A group's consolidated copy of its members' metadata is not updated when they are."""
    import zarr

    try:
        return zarr.open_group(open_store(path), mode="r", use_consolidated=consolidated)
    except ValueError:  # an array
        return zarr.open_array(open_store(path), mode="r")


def _source(array: Any, request: Request, options: ReadOptions, _name: str) -> Source:
    if array.dtype == bool and array.basename == "mask":  # AnnData's, of which zarr stores no chunk that is all False
        return as_source(array, "", "fill")
    return as_source(array, "", options.missing_chunks, labels=not request.numeric)


def _dimensions(node: Any) -> list[str]:
    return list(node.attrs.get("_ARRAY_DIMENSIONS") or getattr(node.metadata, "dimension_names", None) or ())


def _axes(name: str, array: Any) -> list[str]:
    """xarray keeps the names along a dimension in the array that has the dimension's name."""
    return [posixpath.join(posixpath.dirname(name), dimension or "") for dimension in _dimensions(array)]


def _annotating_group(path: str, node: Any) -> str | None:
    """`cells.zarr/X` is `cells.zarr:X`, whose names are kept beside it."""
    folder = path
    for _ in range(ANNOTATED_DEPTH if node.attrs.get("encoding-type") != "anndata" else 0):
        folder = posixpath.dirname(folder)
        with suppress(ValueError, OSError):  # no zarr there, or not ours to read
            group = _node(folder)
            if _dimensions(node) or group.attrs.get("encoding-type") == "anndata":
                return folder
            continue
        break
    return None
