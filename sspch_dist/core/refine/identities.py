"""What is known of training rows without their features: which they are, and which repeat one another."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sspch_dist.core import sparse as sp
from sspch_dist.core import tuning
from sspch_dist.core.blocks import VIEWS, Block, Rows
from sspch_dist.core.judge import HeldOut

ABSENT = -1


@dataclass(frozen=True)
class Identities:
    rows: np.ndarray  # (n,), their numbers
    keys: np.ndarray  # (n, 2), a checksum of each view. Equal rows are one item, whether from links or from copies

    @classmethod
    def of(cls, block: Block) -> Identities:
        keys = np.full((len(block), len(VIEWS)), ABSENT, np.int64)
        for v in VIEWS:
            keys[block.views[v].present, v] = _checksums(block.views[v])
        return cls(block.rows, keys)

    @classmethod
    def join(cls, parts: Sequence[Identities]) -> Identities:
        return cls(np.concatenate([part.rows for part in parts]), np.concatenate([part.keys for part in parts]))

    def take(self, items: np.ndarray) -> Identities:
        return Identities(self.rows[items], self.keys[items])

    def without_keys(self) -> Identities:
        return Identities(self.rows, np.full_like(self.keys, ABSENT))

    @property
    def present(self) -> np.ndarray:
        return self.keys != ABSENT

    @property
    def paired(self) -> np.ndarray:
        return self.present[:, 0] & self.present[:, 1]

    def distinct_share(self) -> float:
        """Of the view that repeats its rows most."""
        return min(len(np.unique(keys)) / len(keys) for keys in map(self._keys_of, VIEWS))

    def among(self, other: Identities) -> np.ndarray:
        """The mask of the items that are `other`'s, or that repeat one of those in some view."""
        first, second = (np.isin(self.keys[:, v], other._keys_of(v)) for v in VIEWS)
        return np.isin(self.rows, other.rows) | first | second

    def _keys_of(self, v: int) -> np.ndarray:
        return self.keys[self.keys[:, v] != ABSENT, v]


def set_aside(window: Identities, held_out: HeldOut, most_share: float) -> tuple[HeldOut, Identities]:
    """The first of the rows to score by, and what a run on `window` must not see: at most that share of its pairs.

    That is those rows, and all that repeat one of them in some view. Otherwise a photo's other captions would show it
    to the run, and learning it by heart would pass for a gain.
    """
    chosen = held_out
    while chosen.by_class == held_out.by_class and len(chosen.block) >= tuning.FOLDS * tuning.FEWEST_QUERIES:
        withheld = Identities.of(chosen.block)
        if window.among(withheld)[window.paired].mean() <= most_share:
            return chosen, withheld
        chosen = chosen.first(len(chosen.block) * 2 // 3)
    # A view with so few distinct rows is a set of tags, and new items will repeat them too.
    return held_out, Identities.of(held_out.block).without_keys()


def _checksums(rows: Rows) -> list[int]:
    x = rows.matrix()
    if not sp.issparse(x):
        return [zlib.crc32(row) for row in np.ascontiguousarray(x)]
    # One type of index, as SciPy chooses it by the size of the block.
    data, indices = np.ascontiguousarray(x.data).data, x.indices.astype(np.int64).data
    return [zlib.crc32(data[a:b], zlib.crc32(indices[a:b])) for a, b in pairwise(x.indptr.tolist())]
