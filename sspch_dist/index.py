"""`Index`: a codes store held ready for many queries, and changed item by item."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from sspch_dist.checks.drift import Drift
from sspch_dist.core import ids as item_ids
from sspch_dist.core.blocks import VIEWS
from sspch_dist.dataset import Dataset, as_id_source, one_view
from sspch_dist.errors import SspchError, notice
from sspch_dist.estimator import SemiPairedHasher, model_of
from sspch_dist.method.hashing import pack
from sspch_dist.passes import appending, conforming
from sspch_dist.passes.queries import query_values
from sspch_dist.searching import code_writer, hits, retrieval
from sspch_dist.searching.code_base import TooLarge
from sspch_dist.searching.code_store import Codes, Contents
from sspch_dist.searching.held import Held
from sspch_dist.searching.retrieval import REOPENINGS
from sspch_dist.storage.files.headers import Replaced
from sspch_dist.storage.files.locations import absolute
from sspch_dist.storage.rows.corpus import Corpus, view_number
from sspch_dist.typing import Hits, Ids, Location, View

if TYPE_CHECKING:
    from sspch_dist.searching.partitions.in_memory import HeldPartitions

Result = TypeVar("Result")
USUAL_MEMORY = 700 * 2**20
PLACE_BYTES = 8  # for each code in a partition: its row, and its place


@dataclass(frozen=True)
class _State:
    contents: Contents
    held: Held | None  # None where the codes do not fit in memory
    holds_partitions: bool = False  # there is room for them too

    def database(self, recall: float | None = None, view: str | None = None) -> hits.Searchable:
        """For queries of the view of this name."""
        if self.held is None or (recall is not None and recall < 1 and not self.holds_partitions):
            return retrieval.searchable(self.contents, recall, view)
        margin_for = retrieval.margins(self.contents, recall, view)
        return self.held if margin_for is None else self._partitions.at(margin_for)

    @cached_property
    def _partitions(self) -> HeldPartitions:
        from sspch_dist.searching.partitions.in_memory import HeldPartitions

        assert self.held is not None
        assert self.contents.partitions is not None
        return HeldPartitions(self.held, self.contents.partitions.in_memory)


class Index:
    """Answers queries from a codes store, and adds to it and removes from it. Threads may share one.

    Parameters
    ----------
    hasher : SemiPairedHasher
        The model that made the codes. The index keeps it as it is now.
    codes : path, URL or Codes
        A store from `encode_to` or `sspch encode`.
    memory_limit : int or str, optional
        A store that needs more, as in "4GiB", is searched block by block, on the current Dask client if there is
        one. By default 700 MiB, or a quarter of the free memory if that is less.

    Examples
    --------
    The methods' examples go on from this one.

    >>> from sspch_dist import Index, SemiPairedHasher, digits
    >>> (left, right), y = digits.load_halves()
    >>> hasher = SemiPairedHasher(n_bits=32, features="linear", refine=False, random_state=0).fit([left, right], y)
    >>> index = Index(hasher, hasher.encode_to(right[:1000], "right.zarr", view=1))
    >>> len(index)
    1000
    """

    def __init__(
        self, hasher: SemiPairedHasher, codes: Codes | Location, *, memory_limit: int | str | None = None
    ) -> None:
        if not isinstance(hasher, SemiPairedHasher) or not retrieval.is_store(codes):
            raise SspchError("Give a fitted SemiPairedHasher, and a store from its encode_to: Index(hasher, location).")
        self._model, self._block_rows = model_of(hasher), hasher.block_rows
        self._memory_limit = _in_bytes(memory_limit)
        self.location = codes.location if isinstance(codes, Codes) else absolute(codes)
        self._open()

    def __getstate__(self) -> dict[str, object]:
        """The codes stay in the store, and a copy reads them again."""
        return {name: value for name, value in vars(self).items() if name not in ("_changing", "_drifts", "_state")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._open()

    def _open(self) -> None:
        self._changing = threading.Lock()
        self._drifts = [Drift.of(self._model, v, is_sparing=True) for v in VIEWS]
        self._state = self._latest(None)

    def __len__(self) -> int:
        return self._answer(lambda state: state.held.most_hits if state.held else state.contents.count)

    def __repr__(self) -> str:
        return f"<Index of {self.location}, {'in memory' if self._state.held else 'read block by block'}>"

    def search(
        self,
        X: View | Dataset,
        view: int | str,
        k: int | None = None,
        only: Ids | None = None,
        rerank: bool = False,
        *,
        radius: int | None = None,
        recall: float | None = None,
    ) -> Hits:
        """Find the stored items that are nearest to each query.

        Parameters
        ----------
        X : array, list of str, or Dataset
            The queries, not yet encoded. One query may be a 1-D array.
        view : int or str
            The queries' view.
        k : int, optional
            The number of hits for each query: 10 by default, or no limit if there is a `radius`.
        only : list of ids, optional
            Allow only these items as hits. They are all compared, whatever the `recall`.
        rerank : bool
            Order the nearest codes by the query's unquantised values. The Hamming distances then need not rise.
        radius : int, optional
            Give the items at this Hamming distance or nearer.
        recall : float, optional
            Scan a partitioned store only in part, to find about this share of the exact hits.
            By default the search is exact.

        Returns
        -------
        distances, ids : ndarray of shape (n_queries, k)
            Nearest first, and in stored order among equals. There are fewer columns if there are fewer items. With a
            `radius`, each is a list with an array for each query.

        Examples
        --------
        >>> distances, ids = index.search(left[1000], view=0, k=5, only=[3, 4])
        >>> sorted(ids[0].tolist())
        [3, 4]
        """
        retrieval.check_recall(recall)
        v = view_number(view, self._model.view_names)
        values, present = query_values(self._model, self._rows(X, v), v, drift=self._drifts[v])
        if not present.all():
            raise SspchError(
                f"Query {present.argmin()} (counting from 0) is all NaN or empty, so it has no hits. Leave it out."
            )
        queries, name = pack(values), self._model.view_names[v]
        return self._answer(
            lambda state: hits.find(_among(state, only, recall, name), queries, k, radius, values if rerank else None)
        )

    def like(
        self,
        ids: Ids,
        k: int | None = None,
        only: Ids | None = None,
        *,
        radius: int | None = None,
        recall: float | None = None,
    ) -> Hits:
        """Find the items that are nearest to some stored ones, other than themselves.

        Parameters
        ----------
        ids : list of ids
            The stored items. An unknown id is an error.
        k : int, optional
            The number of hits for each query: 10 by default, or no limit if there is a `radius`.
        only : list of ids, optional
            Allow only these items as hits. They are all compared, whatever the `recall`.
        radius : int, optional
            Give the items at this Hamming distance or nearer.
        recall : float, optional
            Scan a partitioned store only in part, to find about this share of the exact hits.
            By default the search is exact.

        Returns
        -------
        distances, ids : ndarray of shape (n_queries, k)
            Nearest first, and in stored order among equals. There are fewer columns if there are fewer items. With a
            `radius`, each is a list with an array for each query.

        Examples
        --------
        >>> distances, ids = index.like([7], k=3)
        >>> ids.shape, 7 in ids
        ((1, 3), False)
        """
        retrieval.check_recall(recall)
        wanted, view = item_ids.as_text(ids), self._state.contents.header["view"]
        return self._answer(
            lambda state: hits.like(state.database(), wanted, k, radius, _among(state, only, recall, view))
        )

    def add(self, X: View | Dataset, ids: Ids | None = None) -> np.ndarray:
        """Encode rows into the store. They replace any items that have their ids.

        Parameters
        ----------
        X : array, list of str, or Dataset
            Rows of the store's view. Rows that lack the view are left out.
        ids : list of ids, optional
            One for each row. If the store's ids are row numbers, the rows are numbered on by default.

        Returns
        -------
        ndarray
            The ids of the rows that were added.

        Examples
        --------
        >>> index.add(right[1000:1002]).tolist()
        [1000, 1001]
        """
        v = view_number(self._state.contents.header["view"], self._model.view_names)
        corpus = conforming.one_view(self._model, self._rows(X, v), v)
        if ids is not None:
            corpus = replace(corpus, ids=as_id_source(item_ids.as_text(ids), corpus.n_rows))
        with self._changing:
            contents, added = appending.append(self._model, corpus, self._state.contents, self._block_rows)
            self._take_in(contents)
        if len(added) < corpus.n_rows and not isinstance(X, Dataset):
            notice(f"{corpus.n_rows - len(added):,} row(s) are all NaN or empty, and were not added.")
        return added

    def remove(self, ids: Ids) -> None:
        """Take items out of the store.

        Parameters
        ----------
        ids : list of ids
            Those that the store does not have are passed over, with a warning.

        Examples
        --------
        >>> index.remove([3, 4])
        >>> len(index)
        998
        """
        wanted = item_ids.as_text(ids)
        with self._changing:
            self._catch_up()
            contents = code_writer.remove(self._state.contents, wanted, self._state.held)
            self._take_in(contents)

    def refresh(self) -> None:
        """Take in what other processes have changed. `add` and `remove` do so too.

        Examples
        --------
        >>> Index(hasher, "right.zarr").remove([3])
        >>> index.refresh()
        >>> len(index)
        999
        """
        with self._changing:
            self._catch_up()

    def _rows(self, X: View | Dataset, v: int) -> Corpus:
        rows = X[None] if isinstance(X, np.ndarray) and X.ndim == 1 and X.dtype.kind in "biuf" else X
        return one_view(rows, v, self._model.known_view(v))

    def _catch_up(self) -> None:
        self._state = self._latest(self._state)

    def _latest(self, earlier: _State | None) -> _State:
        contents = Contents(self.location, earlier.contents if earlier else None)
        return retrieval.on_latest(contents, lambda now: self._state_of(now, earlier))

    def _take_in(self, changed: Contents) -> None:
        """The change is made, so nothing may fail now: the caller would make it again."""
        try:
            self._state = self._state_of(changed, self._state)
        except SspchError:
            if changed.header["model_id"] == self._model.id:
                self._state = _State(changed, None)  # read block by block until the next change or refresh

    def _state_of(self, contents: Contents, earlier: _State | None) -> _State:
        contents.check_model(self._model.id)
        if contents.base.bytes_in_memory > self._memory_limit:
            return _State(contents, None)
        try:
            known = (earlier.contents, earlier.held) if earlier and earlier.held else None
            held = contents.held(CPU_COUNT, known, self._memory_limit)
        except TooLarge:  # its ids are long
            return _State(contents, None)
        copy_bytes = contents.base.count * (contents.base.n_bytes + PLACE_BYTES) * ("partitions" in contents.header)
        return _State(contents, held, contents.base.bytes_in_memory + copy_bytes <= self._memory_limit)

    def _answer(self, question: Callable[[_State], Result]) -> Result:
        for _ in range(REOPENINGS):
            try:
                return question(self._state)
            except Replaced:  # a writer has folded the changes into new arrays
                self.refresh()
        return question(self._state)


def _among(state: _State, only: Ids | None, recall: float | None, view: str) -> hits.Searchable:
    """The items of a filter are all compared, so it never gives fewer hits than there are."""
    return state.database(recall, view) if only is None else state.database().only(item_ids.as_text(only, "only"))


def _in_bytes(limit: int | str | None) -> int:
    if limit is None:
        return min(USUAL_MEMORY, psutil.virtual_memory().available // 4)
    try:
        return int(parse_bytes(limit))
    except (ValueError, AttributeError):
        raise SspchError(f'memory_limit is {limit!r}; give a number of bytes, or a size such as "4GiB".') from None
