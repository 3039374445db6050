"""The compiled steps of matching at scale: shortlists from the nearest partitions, and their cosines."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sspch_dist.core.compiling import compiled
from sspch_dist.link.margins import SHORTLIST
from sspch_dist.searching import hamming
from sspch_dist.searching.partitions import centres
from sspch_dist.searching.partitions.in_memory import Partitioned

RECALL = 0.99  # of mutual best matches, in each direction
FEWEST_MATCHES = 200  # that can show it
LARGEST_SHARE = 0.25  # of the codes; to scan more takes as long as to scan all

BIAS_GAP = np.float32(2.0**112)  # a float16's bits, moved to their places in a float32, are its value over this


@dataclass(frozen=True)
class Probed:
    partitioned: Partitioned
    margin: int

    @classmethod
    def of(cls, codes: np.ndarray, queries: np.ndarray, matches: np.ndarray, threads: int) -> Probed | None:
        """`matches` are the rows that some sample `queries` should find. None if partitions would save no time."""
        if len(queries) < FEWEST_MATCHES:
            return None
        count = centres.usual_count(len(codes)) // 2  # many queries at once are served best by larger partitions
        sample = np.random.default_rng(0).choice(codes, min(len(codes), centres.SAMPLE_PER_PARTITION * count), False)
        grouped = centres.learn_centres(sample, max(count, 1), 0, threads)
        partitions = centres.assign_on_threads(grouped, codes, threads)
        gaps = grouped.centres.gaps(queries, partitions[matches, None])
        found = cls(Partitioned.of(grouped.centres, codes, partitions), int(np.quantile(gaps, RECALL, method="higher")))
        return found if found._share_scanned(queries) <= LARGEST_SHARE else None

    def _share_scanned(self, queries: np.ndarray) -> float:
        bounds = self.partitioned.bounds
        probes = self.partitioned.centres.probes(queries, self.margin, bounds, SHORTLIST)
        return float(np.diff(bounds)[probes[:, 0]].sum() / len(queries) / bounds[-1])

    def shortlists(self, queries: np.ndarray) -> np.ndarray:
        """For each query, the rows of its nearest codes."""
        return hamming.split_keys(
            self.partitioned.nearest(queries, min(SHORTLIST, len(self.partitioned.rows)), self.margin)
        )[1]


def fill_cosines(queries: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, cosines: np.ndarray) -> None:
    """Of each query with those of its `rows` that are among the float16 `values`, which begin at row `first`."""
    _fill(queries.astype(np.float32) * BIAS_GAP, rows, values.view(np.uint16), first, cosines)


@compiled(reordering=True)
def _fill(scaled: np.ndarray, rows: np.ndarray, halves: np.ndarray, first: int, cosines: np.ndarray) -> None:
    for q in range(len(rows)):
        for place in range(rows.shape[1]):
            row, total = rows[q, place] - first, np.float32(0)
            if 0 <= row < len(halves):
                for column in range(halves.shape[1]):
                    half = halves[row, column]
                    moved = np.uint32((half & 0x8000) << 16 | (half & 0x7FFF) << 13)
                    total += scaled[q, column] * moved.view(np.float32)
                cosines[q, place] = total
