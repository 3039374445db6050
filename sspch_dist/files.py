"""Reading users' files from Python, by the command line's rules."""

from __future__ import annotations

import atexit
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

from sspch_dist.core import text
from sspch_dist.readers.options import ReadOptions, reading
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.typing import Location


class FileView:
    """One view's rows in files, from `open_view`. Nothing is copied until it is used."""

    def __init__(self, corpus: Corpus) -> None:
        self._corpus = corpus

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and the columns."""
        return self._corpus.n_rows, text.n_columns(self._corpus.extents[0].width)

    def __repr__(self) -> str:
        return f"<{self.shape[0]:,} × {self.shape[1]:,} features in {self._corpus.view_names[0]}>"


def open_view(
    source: Location,
    *,
    id_column: str | None = None,
    ids: Location | None = None,
    transpose: bool = False,
    allow_missing_shards: bool = False,
) -> FileView:
    """Open one view's features where they lie, for `encode`, `encode_to`, `predict`, `match` or `search`.

    Parameters
    ----------
    source : str or path
        A file, `FILE:COLUMN`, a folder or a glob, on disk or at an fsspec URL, in any format that `ingest` reads.
    id_column : str, optional
        The column of ids. One that is named "id" is found by itself.
    ids : str or path, optional
        A file of ids, one for each row.
    transpose : bool
        The matrix is features × samples.
    allow_missing_shards : bool
        Go on though the shards' numbers show that some are missing.

    Returns
    -------
    FileView
        It stands in for an array. The current `distributed.Client`'s workers read it, or else local threads.

    Examples
    --------
    >>> import numpy as np
    >>> from sspch_dist import open_view
    >>> np.save("images.npy", np.ones((100, 8)))
    >>> open_view("images.npy").shape
    (100, 8)
    """
    from sspch_dist.readers.pairing.assembly import assemble_view

    id_file = None if ids is None else os.fspath(ids)
    assemble = partial(assemble_view, os.fspath(source), None, id_file=id_file, transpose=transpose)
    return FileView(read(assemble, id_column, allow_missing_shards))


def collection_at(source: Location) -> Corpus:
    """For `match`, which has no model to say what the columns are."""
    from sspch_dist.readers.pairing.assembly import assemble_view

    return read(partial(assemble_view, os.fspath(source), 0, id_file=None, transpose=False), None, False)


def corpus_of(view: FileView, v: int) -> Corpus:
    """With the rows as view `v`."""
    return view._corpus.swapped() if v else view._corpus


def read(
    assemble: Callable[[ReadOptions], Corpus], id_column: str | Sequence[str] | None, allow_missing_shards: bool
) -> Corpus:
    """Any working copies last until the program ends, as lazy results may need them that long."""
    from sspch_dist.cluster.runners import runner_for_reading

    id_columns = (id_column,) if isinstance(id_column, str) else tuple(id_column or ())
    with ExitStack() as stack:
        settings = {"id_column": id_columns, "allow_missing_shards": allow_missing_shards}
        options = stack.enter_context(reading(None, start_runner=runner_for_reading, **settings))
        corpus = assemble(options)
        if any(path.startswith(options.workspace) for path in corpus.inputs):
            atexit.register(stack.pop_all().close)
    return corpus
