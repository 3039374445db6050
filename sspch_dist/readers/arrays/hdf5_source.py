"""An HDF5 dataset as a source. HDF5 reads data that is gone, or was never written, as fill values without a word."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from sspch_dist.errors import SspchError, notice
from sspch_dist.readers.options import ReadOptions
from sspch_dist.storage.rows.packing import Packing
from sspch_dist.storage.rows.sources import Source, Unpacked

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
