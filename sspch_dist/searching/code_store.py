"""The codes store: packed codes with their ids, bit count and model. docs/formats.md has the layout."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sspch_dist.core.ids import TEXT, Lookup, as_numbers
from sspch_dist.errors import SspchError, StorageError
from sspch_dist.searching import code_base
from sspch_dist.searching.code_base import Base, Change
from sspch_dist.searching.held import CodeArray, Held
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.headers import complete_in, open_complete, read_metadata
from sspch_dist.storage.files.locations import absolute
from sspch_dist.storage.rows.chunks import ChunkReader, create_array
from sspch_dist.typing import JsonObject, Location

if TYPE_CHECKING:
    from sspch_dist.searching.partitions.reader import Partitions

OPENING_TRIES = 20

STALE_SHARE = 0.2  # of the items that they were learned from


class Contents:
    """A store at one moment: its base, and the changes since."""

    def __init__(
        self,
        location: str,
        earlier: Contents | None = None,
        written: Sequence[Change] = (),
        metadata: bytes | None = None,
    ) -> None:
        """What `earlier` has read is not read again; nor are the changes and the `metadata` that were just written."""
        self.location = location
        known = {change.name: change for change in (*(earlier.log if earlier else ()), *written)}
        for tries_left in reversed(range(OPENING_TRIES)):
            self.metadata, metadata = metadata or read_metadata(location), None
            self.header, snapshot = complete_in(self.metadata, location, "codes")
            try:
                self.base: Base = (
                    earlier.base if earlier and earlier.base.snapshot == snapshot else Base(self.header, snapshot)
                )
                names = self.header.get("changes", {}).get("files", ())
                self.log: list[Change] = [known.get(name) or self._change(name) for name in names]
                break
            except SspchError:  # a writer may have merged those files away since
                if not tries_left or open_complete(location, "codes")[0] == self.header:
                    raise
        record = self.header.get("changes", {})
        self.numbered: bool = record.get("numbered", self.base.numbered)
        self.next_number: int = record.get("next", self.header.get("next", self.base.n_rows))
        self.since: str | None = record.get("since")  # the first change; the same arrays may be written anew
        self.n_changed = sum(map(len, self.log))
        self.n_removed = sum(len(change) - len(change.codes) for change in self.log)
        is_same = (
            earlier and earlier.base is self.base and earlier.header.get("partitions") == self.header.get("partitions")
        )
        if is_same and "partitions" in vars(earlier):
            self.partitions = vars(earlier)["partitions"]

    def __getstate__(self) -> dict[str, object]:
        """Without what a search has cached, which can be as large as the store."""
        return {name: value for name, value in vars(self).items() if name not in ("small_copy", "added", "partitions")}

    def _change(self, name: str) -> Change:
        folder = self.base.snapshot.folder
        path = f"{folder}/{code_base.FOLDER}/{name}"
        if not filesystem.exists(path):
            raise StorageError(f"{path} is missing. Restore it or rebuild the store.")
        return Change.load(folder, name)

    def check_model(self, model_id: str) -> None:
        if self.header["model_id"] != model_id:
            raise SspchError(
                f"{self.location} was encoded by another model ({self.header['model_id']}, not {model_id}), so its "
                "codes are stale for this one and the distances would mean nothing. Encode it again with this model."
            )

    @cached_property
    def partitions(self) -> Partitions | None:
        if "partitions" not in self.header:
            return None
        from sspch_dist.searching.partitions.reader import Partitions

        return Partitions(self.base, self.header["partitions"])

    def sample_queries(self) -> np.ndarray | None:
        """Codes of the other view, if `encode` kept some."""
        if not self.header.get("queries"):
            return None
        return ChunkReader.of(self.base.snapshot, "queries").read(0, self.header["queries"])

    @cached_property
    def added(self) -> Held:
        """What the changes have added, placed after the base."""
        nothing = CodeArray(np.empty((0, self.base.n_bytes), np.uint8), Lookup(None))
        return Held(code_base.parts_of(self.log) or [nothing], self.numbered, first=self.base.n_rows)

    def items(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Every code and its id, a part at a time; at least one part."""
        for codes, ids in self.base.items(0, self.base.n_rows):
            live = ~self.overridden(ids) if self.log else slice(None)
            yield codes[live], self.added.spelt(ids[live])
        for part in self.added.parts:
            rows = np.delete(np.arange(len(part.codes)), part.dead)
            yield part.codes[rows], self.added.spelt(part.ids.at(rows))

    def overridden(self, ids: np.ndarray) -> np.ndarray:
        """A mask of the base's ids that a change has replaced or removed."""
        return np.isin(ids, self._changed_numbers) if ids.dtype.kind == "i" else code_base.overridden(self.log, ids)

    def changed_ids(self) -> Lookup:
        """Spelt as the base's are."""
        ids = np.concatenate([change.ids for change in self.log])
        return Lookup(np.unique(as_numbers(ids)) if self.base.numbered else ids)

    @cached_property
    def _changed_numbers(self) -> np.ndarray:
        return as_numbers(np.concatenate([np.empty(0, TEXT), *(change.ids for change in self.log)]))

    @cached_property
    def count(self) -> int:
        """After a change, only a pass over the ids can tell."""
        return sum(len(ids) for _, ids in self.items()) if self.log else self.base.count

    def held(self, threads: int = 1, earlier: tuple[Contents, Held] | None = None, most_bytes: float = np.inf) -> Held:
        """All in memory. From an `earlier` moment of the same base, only the changes since are applied."""
        base, applied = None, set()
        if earlier is not None and earlier[0].base is self.base:
            base, applied = earlier[1].parts[0], {change.name for change in earlier[0].log}
            if earlier[0].since != self.since:
                base = CodeArray(base.codes, base.ids)
        base = base or self.base.loaded(most_bytes)
        for change in (change for change in self.log if change.name not in applied):
            base = base.without(change.ids)
        return Held([base, *(self.added.parts if self.log else ())], self.numbered, threads)

    @cached_property
    def small_copy(self) -> Held:
        return self.held()


class Codes:
    """A store of codes from `SemiPairedHasher.encode_to` or `sspch encode`, as it was when it was opened.

    `len` counts the items that have a code.

    Parameters
    ----------
    location : str or path
        A path or an fsspec URL.

    Attributes
    ----------
    location : str
        Where the store is.
    n_bits : int
        The length of a code.
    model_id : str
        The id of the model that made the codes.
    view : str
        The name of their view.

    Examples
    --------
    The methods' examples go on from this one.

    >>> from sspch_dist import Codes, SemiPairedHasher, digits
    >>> (left, right), y = digits.load_halves()
    >>> hasher = SemiPairedHasher(n_bits=32, features="linear", refine=False, random_state=0).fit([left, right], y)
    >>> codes = hasher.encode_to(right, "right.zarr", view=1)
    >>> len(codes), codes.n_bits
    (1797, 32)
    """

    def __init__(self, location: Location) -> None:
        self.location = absolute(location)
        self._contents = Contents(self.location)
        self.n_bits: int = self._contents.header["bits"]
        self.model_id: str = self._contents.header["model_id"]
        self.view: str = self._contents.header["view"]

    @classmethod
    def open(cls, location: Location) -> Codes:
        """Open a store of codes.

        Parameters
        ----------
        location : str or path
            A path or an fsspec URL.

        Returns
        -------
        Codes
            The store as it is now.

        Examples
        --------
        >>> Codes.open("right.zarr").model_id == hasher.model_id_
        True
        """
        return cls(location)

    def __len__(self) -> int:
        return self._contents.count

    def __repr__(self) -> str:
        return f"<Codes {self.location}: {len(self):,} × {self.n_bits} bits of view {self.view!r}>"

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """Read all the codes into memory.

        Returns
        -------
        codes : ndarray of shape (n, ceil(n_bits / 8))
            Packed bits, which FAISS can take as they are.
        ids : ndarray of shape (n,)
            The id of each.

        Examples
        --------
        >>> packed, ids = codes.read()
        >>> packed.shape, ids[:3].tolist()
        ((1797, 4), [0, 1, 2])
        """
        codes, ids = zip(*self._contents.items(), strict=True)
        return np.concatenate(codes), np.concatenate(ids)


def write_sample_queries(folder: str, queries: np.ndarray) -> None:
    filesystem.remove(f"{folder}/queries")  # of a run that was killed
    create_array(f"{folder}/queries", queries.shape, np.uint8, len(queries), compress=False)[:] = queries


def contents_of(codes: Codes | Location) -> Contents:
    return codes._contents if isinstance(codes, Codes) else Contents(absolute(codes))


def changes_since(store: Contents) -> int:
    """The items added, replaced or removed since the partitions were learned."""
    return int(store.header["partitions"]["changed"]) + store.n_changed


def is_stale(store: Contents) -> bool:
    return bool(changes_since(store) > STALE_SHARE * store.header["partitions"]["learned_from"])


def is_calibrated(store: Contents) -> bool:
    """Each rewrite measures recall again. A store may also have been rewritten by a release that did not."""
    record = store.header["partitions"]
    return bool(record["changed"] == record.get("changed_at_calibration", 0))


def summary(store: Contents) -> JsonObject:
    record = store.header["partitions"]
    return {
        "partitions": record["count"],
        "mean_partition": round(store.base.count / record["count"]),
        "largest_partition": record["largest"],
        "imbalance": record["imbalance"],
        "calibrated_for_other_view": "other" in record["calibrated_for"],
        "changes_since_partitioning": changes_since(store),
        "partition_again": is_stale(store),
    }
