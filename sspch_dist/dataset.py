"""`Dataset`: two views, their pairing, labels and ids, in a store or in the caller's own arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike, fspath
from typing import Any

import numpy as np

from sspch_dist import files
from sspch_dist.core import text
from sspch_dist.errors import SspchError
from sspch_dist.method.model import KnownView
from sspch_dist.readers import in_memory
from sspch_dist.storage.files.locations import absolute
from sspch_dist.storage.files.transaction import check_store_output
from sspch_dist.storage.rows.corpus import Corpus
from sspch_dist.storage.rows.labels import as_labels
from sspch_dist.storage.rows.linked_corpus import subset
from sspch_dist.storage.rows.sources import Source
from sspch_dist.storage.stores import dataset_store
from sspch_dist.typing import Array, Ids, Labels, Location, View


class Dataset:
    """Two views of the same items. Nothing is copied, or read, until it is used.

    Parameters
    ----------
    views : two NumPy, SciPy sparse, zarr or dask arrays, data frames, or lists of str
        Row-aligned, with an all-NaN row where an item lacks the view; or in the paper's layout, see `paired`.
        A frame may be of pandas, Polars, Arrow or Dask. Its columns get the roles that they have in a file, and two
        frames are joined on their ids or else on their indexes.
    y : array, optional
        A label per item (-1 or NaN for none; None or "" among names), a list of labels per item, or an
        item × class matrix in which a positive entry is a label. A frame's columns name the classes.
    paired : int, optional
        The paper's layout: the last `paired` rows of view 0 and the first `paired` of view 1 are the same items.
        `y` and `ids` then have `len(views[0]) + len(views[1]) - paired` rows.
    pairs : array of shape (p, 2), optional
        Links, many to many: each is a row number (or an id) of view 0 and one of view 1. The views then hold each
        item once, `y` has a row for each row of view 0, and `ids` is two arrays, one (or None) for each view.
    names : two strings
        What the views are called in models and on the command line.
    ids : array, optional
        Distinct names for the items, kept as text. Without them an item's id is its row number.
    missing_chunks : {"auto", "error", "fill"}
        Whether a chunk that a zarr array does not store is damage or the fill value. "auto" fills labels and
        NaN-filled features, with a warning, and refuses the rest.

    Examples
    --------
    The methods' examples go on from this one.

    >>> from sspch_dist import Dataset, digits
    >>> (left, right), y = digits.load_halves()
    >>> data = Dataset([left, right], y, names=("left", "right"))
    >>> data
    <Dataset of 1,797 items: left (32), right (32)>
    """

    def __init__(
        self,
        views: Sequence[View],
        y: Labels | None = None,
        *,
        paired: int | None = None,
        pairs: Array | Sequence[Sequence[int]] | None = None,
        names: Sequence[str] = ("0", "1"),
        ids: Ids | None = None,
        missing_chunks: str = "auto",
    ) -> None:
        _refuse_path(views, "The data")
        _refuse_path(y, "y")
        if not isinstance(views, list | tuple) or len(views) != 2:
            raise SspchError("Give exactly two views, as a list of two arrays: [images, texts].")
        if len(names) != 2 or names[0] == names[1] or not all(isinstance(name, str) and name for name in names):
            raise SspchError(f"The views' names are {names!r}; give two different names.")
        for view, name in zip(views, names, strict=True):
            _refuse_path(view, f"view {name}")
            if isinstance(view, files.FileView):
                raise SspchError(
                    "Two views in files may have to be joined by id. Open them together with Dataset.from_files."
                )
        self._corpus = in_memory.assemble(in_memory.Given(views, y, names, paired, pairs, ids, missing_chunks))

    @classmethod
    def open(cls, location: Location) -> Dataset:
        """Open a store that `sspch ingest` or `save` wrote.

        Parameters
        ----------
        location : str or path
            A path or an fsspec URL.

        Returns
        -------
        Dataset
            Its rows stay in the store until they are used.

        Examples
        --------
        >>> _ = data.save("digits.zarr")
        >>> len(Dataset.open("digits.zarr"))
        1797
        """
        return as_dataset(dataset_store.open_dataset(location)[0], cls)

    @classmethod
    def from_files(
        cls,
        views: Mapping[str, Location],
        labels: Location | None = None,
        *,
        pairs: Location | None = None,
        paired: int | None = None,
        id_column: str | Sequence[str] | None = None,
        ids: Mapping[str, Location] | None = None,
        keep_order: bool = False,
        allow_missing_shards: bool = False,
    ) -> Dataset:
        """Two views in files, paired as `sspch ingest` pairs them, and read where they lie.

        Parameters
        ----------
        views : dict
            Each view's name and source: a file, `FILE:COLUMN`, a folder or a glob, on disk or at an fsspec URL.
        labels, pairs : str or path, optional
            The sources of the labels, and of a table of links.
        paired : int, optional
            The paper's layout, as for `Dataset`. The number of rows pairs them as they lie, and 0 pairs none.
        id_column : str or list of str, optional
            The tables' column of ids. One that is named "id" is found by itself.
        ids : dict, optional
            For a view's name, or "labels", a file with the ids of its rows.
        keep_order : bool
            Keep the items in the files' order, rather than sorting them by id.
        allow_missing_shards : bool
            Go on though the shards' numbers show that some are missing.

        Returns
        -------
        Dataset
            `save` it before training, which reads the rows more than once.

        Examples
        --------
        >>> import numpy as np
        >>> np.save("left.npy", left)
        >>> np.save("right.npy", right)
        >>> Dataset.from_files({"left": "left.npy", "right": "right.npy"})
        <Dataset of 1,797 items: left (32), right (32)>
        """
        from sspch_dist.readers.pairing.assembly import Files, assemble

        sources, id_files = ({name: fspath(path) for name, path in named.items()} for named in (views, ids or {}))
        label_file, link_file = (fspath(path) if path else None for path in (labels, pairs))
        given = Files(sources, label_file, paired, id_files, pairs=link_file, keep_order=keep_order)
        corpus = files.read(lambda options: assemble(given, options).corpus, id_column, allow_missing_shards)
        return as_dataset(corpus, cls)

    def save(self, location: Location, *, overwrite: bool = False) -> Dataset:
        """Copy the data into a store with checksums, a block at a time. A killed call resumes.

        Parameters
        ----------
        location : str or path
            Where to write: a path or an fsspec URL.
        overwrite : bool
            Replace what is there.

        Returns
        -------
        Dataset
            The store.

        Examples
        --------
        >>> data.save("digits.zarr").view_names
        ('left', 'right')
        """
        from sspch_dist.passes.ingest import ingest

        check_store_output(absolute(location), overwrite, self._corpus.inputs)
        ingest(self._with_coding(), location, overwrite)
        return Dataset.open(location)

    def __len__(self) -> int:
        return self._corpus.n_rows

    @property
    def shape(self) -> tuple[int]:
        """The number of rows, as scikit-learn's splitters read it."""
        return (len(self),)

    def __getitem__(self, rows: slice | Array | list[int] | tuple[object, ...]) -> Dataset:
        """Choose some rows, which are read where they lie. This is how `GridSearchCV` splits a `Dataset`.

        Parameters
        ----------
        rows : slice, array of int, or array of bool
            With links, a row is a link.

        Returns
        -------
        Dataset
            Those rows, in that order.

        Examples
        --------
        >>> len(data[y == 7])
        179
        """
        chosen: Any = rows[0] if isinstance(rows, tuple) and rows[1:] == (Ellipsis,) else rows
        try:
            numbers = (
                np.arange(*chosen.indices(len(self))) if isinstance(chosen, slice) else np.arange(len(self))[chosen]
            )
        except IndexError as error:
            raise SspchError(f"Those are not rows of this dataset of {len(self):,} ({error}). Check them.") from None
        if numbers.ndim != 1:
            raise SspchError("Choose rows by a slice, a list of numbers or a mask. For their values, use read.")
        return as_dataset(subset(self._with_coding(), numbers), type(self))

    __iter__ = None  # or else Python would iterate by `__getitem__`

    def __repr__(self) -> str:
        views = ", ".join(
            f"{name} ({text.n_columns(e.width)})" for name, e in zip(self.view_names, self._corpus.extents, strict=True)
        )
        links = self._corpus.links
        size = f"{links.pairs.shape[0]:,} links" if links else f"{len(self):,} items"
        return f"<Dataset of {size}: {views}>"

    @property
    def view_names(self) -> tuple[str, ...]:
        """The names of the two views."""
        return self._corpus.view_names

    @property
    def classes(self) -> tuple[str, ...]:
        """The names of the classes, as text and in natural order."""
        return self._with_coding().classes

    def read(self, start: int = 0, stop: int | None = None) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Read some items into memory.

        With links, these are the rows that `len` counts: one for each link, and one for each item without a link.

        Parameters
        ----------
        start, stop : int, optional
            The range of rows, as in a slice. By default, all of them.

        Returns
        -------
        views : list of two ndarray
            Dense rows, with NaN where an item lacks the view. A view of text gives its cells, as strings.
        labels : ndarray of shape (n, n_classes)
            1 where an item has the class.
        ids : ndarray
            With links, it has a column for each view.

        Examples
        --------
        >>> views, labels, ids = data.read(0, 3)
        >>> labels.argmax(axis=1).tolist()
        [0, 1, 2]
        """
        corpus = self._with_coding()
        start, stop, _ = slice(start, stop).indices(len(self))
        if start >= stop:
            raise SspchError(f"There are no items from {start} to {stop}; the dataset has {len(self):,}.")
        block = next(corpus.span((start, stop), stop - start).blocks())
        ids = block.rows if corpus.ids is None else corpus.ids.matrix(start, stop)
        if corpus.links is not None:
            ids = corpus.links.row_ids(start, stop)
        return [view.filled() for view in block.views], block.labels.toarray().astype(np.uint8), ids

    def _with_coding(self) -> Corpus:
        from sspch_dist.passes.sampling import with_coding

        return with_coding(self._corpus)


def _refuse_path(data: object, name: str) -> None:
    if isinstance(data, str | PathLike):
        raise SspchError(
            f"{name} is a path or a text, where arrays are needed. Open a store with Dataset.open(path), and other "
            "files with open_view(path) or Dataset.from_files."
        )


def one_view(X: View | Dataset, v: int, known: KnownView | None = None) -> Corpus:
    """Rows of view `v`, or a `Dataset` that has them. `known` is what a model expects of them."""
    if isinstance(X, files.FileView):
        return files.corpus_of(X, v)
    if isinstance(X, str) and known is not None and text.is_text_width(known.width):
        return in_memory.assemble_view([str(X)], v, known)
    _refuse_path(X, "X")
    return X._corpus if isinstance(X, Dataset) else in_memory.assemble_view(X, v, known)


def as_id_source(ids: object, n_rows: int) -> Source | None:
    source = in_memory.id_source(ids)
    if source is not None and source.shape[0] != n_rows:
        raise SspchError(f"There are {source.shape[0]:,} ids for {n_rows:,} rows. Give one for each.")
    return source


def as_dataset(corpus: Corpus, kind: type[Dataset] = Dataset) -> Dataset:
    dataset = kind.__new__(kind)
    dataset._corpus = corpus
    return dataset


def as_corpus(views: Sequence[View] | Dataset, y: Labels | None = None) -> Corpus:
    if isinstance(views, Dataset):
        corpus = views._corpus
        if y is None:
            return corpus
        if corpus.classes or corpus.labels is not None or corpus.links is not None:
            raise SspchError(
                "This Dataset carries its own labels, or links. Leave y out, or give it to Dataset(views, y)."
            )
        labels, coding, class_values = as_labels(y)
        in_memory.check_rows(labels, corpus.n_rows, "the views have")
        # The fingerprint is of the store alone.
        return replace(corpus, labels=labels, coding=coding, class_values=class_values, fingerprint=None)
    return Dataset(views, y)._corpus
