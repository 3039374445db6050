"""A model's record of the links that it found in training, by which `match` knows them again."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from sspch_dist.core.sample import scrambled

MOST_RECORDED = 2**19


@dataclass(frozen=True)
class LearnedLinks:
    keys: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint32))  # rising; too short to spell a row
    probabilities: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))

    def with_links(self, checksums: np.ndarray, probabilities: np.ndarray) -> LearnedLinks:
        """`checksums` are (p, 2), of each link's two rows."""
        keys, firsts = np.unique(np.r_[self.keys, _keys(checksums)], return_index=True)
        return LearnedLinks(keys, np.r_[self.probabilities, probabilities][firsts])

    def bounded(self) -> LearnedLinks:
        """The least sure, as those are the ones that a model would overrate."""
        kept = np.sort(np.argsort(self.probabilities, kind="stable")[:MOST_RECORDED])
        return LearnedLinks(self.keys[kept], self.probabilities[kept])

    def probabilities_of(self, checksums: np.ndarray) -> np.ndarray:
        """NaN for the links that are not among these."""
        keys, found = _keys(checksums), np.full(len(checksums), np.nan, np.float32)
        is_known = np.isin(keys, self.keys)
        found[is_known] = self.probabilities[np.searchsorted(self.keys, keys[is_known])]
        return found


def _keys(checksums: np.ndarray) -> np.ndarray:
    return (scrambled(checksums[:, 0], 0) + scrambled(checksums[:, 1], 1)).astype(np.uint32)
