"""Cell Ranger's HDF5 matrices. Genes × cells in CSC form has the parts of cells × genes in CSR form."""

from __future__ import annotations

from functools import partial

import numpy as np

from sspch_dist.readers.arrays.catalogue import Catalogue, Entry
from sspch_dist.readers.arrays.flat import FlatCsr
from sspch_dist.readers.table import as_text
from sspch_dist.storage.rows.sources import MemorySource, Selected, Source

PARTS = ("data", "indices", "indptr", "shape", "barcodes")


def decoded(entries: Catalogue) -> Catalogue:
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
