"""Groups that stand for one array, with their cells' names: AnnData's, MuData's and Cell Ranger's."""

from __future__ import annotations

import posixpath
from dataclasses import replace
from functools import partial

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.readers.arrays.catalogue import Catalogue, Entry
from sspch_dist.readers.arrays.flat import FlatCsr
from sspch_dist.readers.options import check_loadable
from sspch_dist.readers.table import as_text
from sspch_dist.storage.rows.sources import MemorySource, Selected, Source

SPARSE_PARTS = ("data", "indices", "indptr")

PARTS = ("data", "indices", "indptr", "shape", "barcodes")


def decoded_anndata(entries: Catalogue) -> Catalogue:
    """Each such group as one entry in place of its parts, and each entry with the names of its axes."""
    found = dict(entries)
    for name in sorted(entries, reverse=True):  # members before their groups
        whole = _as_one_array(name, found)
        if whole is not None:
            parts_stay = _encoding(entries[name]) == "dataframe"
            for part in [] if parts_stay else [key for key in found if key.startswith(f"{name}/")]:
                del found[part]
            found[name] = whole
    for root in [posixpath.dirname(name) for name in entries if posixpath.basename(name) == "obs"]:
        _add_names(found, root)
    for root in [posixpath.dirname(name) for name in found if posixpath.dirname(name).startswith("mod/")]:
        _name_modality(found, root)
    if "X" in found and _encoding(found.get("", Entry(None))) == "anndata":
        found["X"].is_default = True
    return found


def _name_modality(entries: Catalogue, root: str) -> None:
    """MuData also keeps flags under each modality's name, which say only which cells it has."""
    matrix, name = entries.get(f"{root}/X"), root.removeprefix("mod/")
    if matrix is None or "/" in name or name in matrix.aliases:
        return
    for entry in entries.values():
        entry.aliases = [alias for alias in entry.aliases if alias != name]
    matrix.aliases = [*matrix.aliases, name, root]


def _encoding(entry: Entry) -> str:
    old_format = entry.attributes.get("h5sparse_format")
    return f"{as_text(old_format)}_matrix" if old_format else as_text(entry.attributes.get("encoding-type"))


def _as_one_array(name: str, entries: Catalogue) -> Entry | None:
    group, encoding = entries[name], _encoding(entries[name])

    def parts(*names: str) -> list[Entry]:
        return [entries[f"{name}/{part}"] for part in names]

    if encoding in ("csr_matrix", "csc_matrix") and name:
        shape = tuple(map(int, group.attributes.get("shape", group.attributes.get("h5sparse_shape"))))
        return Entry(shape, partial(_csr if encoding == "csr_matrix" else _csc, shape, parts(*SPARSE_PARTS)))
    if encoding == "categorical":
        return Entry(parts("codes")[0].shape, partial(_Categorical, parts("codes", "categories")))
    if encoding.startswith("nullable-"):
        return Entry(parts("values")[0].shape, partial(_Nullable, parts("values", "mask")))
    old_categories = posixpath.join(posixpath.dirname(name), "__categories", posixpath.basename(name))
    if old_categories in entries:
        return Entry(group.shape, partial(_Categorical, [group, entries[old_categories]]))
    if encoding == "dataframe" and posixpath.basename(posixpath.dirname(name)) == "obsm":
        titles = list(map(as_text, group.attributes["column-order"]))
        entries[f"{name}/.columns"] = Entry((len(titles),), partial(MemorySource, np.array(titles)))
        shape = (*(parts(titles[0])[0].shape or ()), len(titles))
        return Entry(shape, partial(_Columns, parts(*titles)), axes=["", f"{name}/.columns"])
    return None


def _add_names(entries: Catalogue, root: str) -> None:
    def index(frame: str) -> str:
        group = entries.get(posixpath.join(root, frame), Entry(None))
        return posixpath.join(root, frame, as_text(group.attributes.get("_index")) or "_index")

    for name, entry in entries.items():
        if root and not name.startswith(f"{root}/"):
            continue
        section, _, member = name.removeprefix(root).lstrip("/").partition("/")
        if section in ("X", "layers"):
            axes = [index("obs"), index("var")]
        elif (section, member) == ("raw", "X"):
            axes = [index("obs"), index("raw/var")]
        elif section in ("obs", "obsm") and entry.shape is not None:
            axes = [index("obs"), *entry.axes[1:]]
        else:
            continue
        entries[name] = replace(entry, axes=axes, names_declared=True, aliases=[member, f"{section}.{member}"])


def _csr(shape: tuple[int, ...], parts: list[Entry], name: str) -> Source:
    return FlatCsr(name, shape, *(part.source(name) for part in parts))


def _csc(shape: tuple[int, ...], parts: list[Entry], name: str) -> Source:
    by_column = _csr(shape[::-1], parts, name)
    check_loadable(name, by_column.row_bytes * shape[1], "Save it in CSR form (X.tocsr()), which is read in parts.")
    return MemorySource(sp.csr_array(by_column.matrix(0, shape[1]).T), name)


def _whole_text(source: Source) -> np.ndarray:
    return np.array(list(map(as_text, source.matrix(0, source.shape[0]).tolist())), object)


class _Categorical(Source):
    dtype = np.dtype(object)

    def __init__(self, parts: list[Entry], name: str) -> None:
        codes, categories = parts
        self._codes, self._names = codes.source(name), np.append(_whole_text(categories.source(name)), "")
        self.shape = self._codes.shape

    def matrix(self, start: int, stop: int) -> np.ndarray:
        return self._names[self._codes.matrix(start, stop)]  # -1, which is none, takes the blank at the end


class _Nullable(Source):
    dtype = np.dtype(object)

    def __init__(self, parts: list[Entry], name: str) -> None:
        self._values, self._mask = (part.source(name) for part in parts)
        self.shape = self._values.shape

    def matrix(self, start: int, stop: int) -> np.ndarray:
        return np.where(self._mask.matrix(start, stop), "", self._values.matrix(start, stop).astype(object))


class _Columns(Source):
    def __init__(self, columns: list[Entry], name: str) -> None:
        self._columns = [column.source(name) for column in columns]
        self.shape, self.paths = (self._columns[0].shape[0], len(columns)), self._columns[0].paths
        self.dtype = np.result_type(*{column.dtype for column in self._columns})

    def matrix(self, start: int, stop: int) -> np.ndarray:
        return np.column_stack([column.matrix(start, stop) for column in self._columns])


def decoded_cell_ranger(entries: Catalogue) -> Catalogue:
    """Each such group as one matrix; and, if it has several kinds of feature, as one more for each kind."""
    found = dict(entries)
    for group in [name for name in entries if all(f"{name}/{part}" in entries for part in PARTS)]:
        *parts, size = (found.pop(f"{group}/{part}") for part in PARTS[:4])
        n_genes, n_cells = map(int, _whole(size, group))
        genes = f"{group}/features/id" if f"{group}/features/id" in entries else f"{group}/genes"
        matrix, cells = partial(_matrix, (n_cells, n_genes), parts), f"{group}/barcodes"
        found[group] = Entry((n_cells, n_genes), matrix, axes=[cells, genes], names_declared=True, is_default=True)
        stated = entries.get(f"{group}/features/feature_type")
        kinds = np.array(list(map(as_text, _whole(stated, group))) if stated else [])
        for kind in np.unique(kinds).tolist() if len(set(kinds)) > 1 else ():
            places, key = np.flatnonzero(kinds == kind), f"{group}/{kind}"
            names = np.array(list(map(as_text, _whole(entries[genes], group))))[places]
            found[f"{key}/id"] = Entry(names.shape, partial(MemorySource, names))
            part, alias = partial(_columns, found[group], places), kind.replace(" ", "")
            found[key] = Entry((n_cells, len(places)), part, [alias], axes=[cells, f"{key}/id"], names_declared=True)
    return found


def _whole(entry: Entry, name: str) -> list[bytes]:
    source = entry.source(name)
    return source.matrix(0, source.shape[0]).tolist()


def _matrix(shape: tuple[int, int], parts: list[Entry], name: str) -> Source:
    return FlatCsr(name, shape, *(part.source(name) for part in parts))


def _columns(whole: Entry, places: np.ndarray, name: str) -> Source:
    return Selected(whole.source(name), places)
