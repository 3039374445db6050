"""A typed column read in place as text: ids, the ends of links, or labels."""

from __future__ import annotations

import uuid
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sspch_dist.core.ids import TEXT, composed, refuse_rounded
from sspch_dist.errors import SspchError
from sspch_dist.readers.arrow import cursors
from sspch_dist.readers.arrow.file import ArrowFile
from sspch_dist.readers.formats import damage_named
from sspch_dist.readers.table import NO_ID, as_text, is_uuid
from sspch_dist.storage.rows.chunks import VECTOR_CHUNK
from sspch_dist.storage.rows.sources import Shards, Source

ASCII_SPACES = "".join(filter(str.isspace, map(chr, range(128))))


class ArrowTexts(Source):
    """With `is_required`, a blank cell is an error."""

    dtype = TEXT

    def __init__(self, file: ArrowFile, title: str, is_required: bool) -> None:
        self._file, self._title, self._is_required = file, title, is_required
        self.name, self.shape, self.key = file.path, (file.n_rows,), (file.pin, title, is_required)
        self.paths, self.origins, self.pins = (file.pin.path,), (file.path,), () if file.is_copy else (file.pin,)

    def texts(self, start: int, stop: int) -> pa.Array:
        file = self._file
        decode = partial(file.batches, titles=[self._title], rows=VECTOR_CHUNK)
        subject = f"{self.name}: column {self._title!r}"
        with damage_named(self.name):
            parts = [
                _spelt(batch[0], subject) for _, batch in cursors.between(self.key, file.edges, decode, start, stop)
            ]
        texts = pa.concat_arrays(parts) if parts else pa.nulls(0, pa.string())
        blanks = np.flatnonzero(pc.binary_length(texts).to_numpy() == 0)
        if self._is_required and len(blanks):
            raise SspchError(f"{file.place(start + blanks[0], self._title)} {NO_ID}")
        return texts

    def matrix(self, start: int, stop: int) -> np.ndarray:
        return np.array(self.texts(start, stop).to_pylist(), TEXT)

    def identity(self) -> object:
        return [super().identity(), self._title]


def _spelt(array: pa.Array, subject: str) -> pa.Array:
    """As `as_text` spells each cell, and without a loop where it can."""
    is_text = array.type in (pa.string(), pa.large_string())
    if pa.types.is_integer(array.type) or (is_text and pc.all(pc.string_is_ascii(array)).as_py()):
        texts = pc.ascii_rtrim(pc.ascii_trim(array.cast(pa.string()), ASCII_SPACES), "\0")
        return texts.fill_null("") if texts.null_count else texts
    if pa.types.is_floating(array.type):
        refuse_rounded(array.to_numpy(zero_copy_only=False), subject)
    cells = array.to_pylist()
    binary = [cell for cell in cells if isinstance(cell, bytes)]
    if any(map(is_uuid, binary)) and set(map(len, binary)) == {16}:
        cells = [cell and uuid.UUID(bytes=cell) for cell in cells]
    return pa.array([composed(as_text(cell)) for cell in cells], pa.string())


def texts_of(source: Source, start: int, stop: int) -> pa.Array:
    """Some rows of any vector of names."""
    if isinstance(source, Shards):
        return pa.concat_arrays(source.each(texts_of, start, stop))
    if isinstance(source, ArrowTexts):
        return source.texts(start, stop)
    values = source.matrix(start, stop)
    if values.dtype.kind in "iu":
        return pa.array(values.astype(values.dtype.newbyteorder("="))).cast(pa.string())
    return pa.array(values.tolist(), pa.string())
