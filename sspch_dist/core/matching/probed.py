"""Shortlists from the nearest partitions alone, where comparing every two rows would take too long."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sspch_dist.core.matching.candidates import SHORTLIST
from sspch_dist.core.partitions import kmeans
from sspch_dist.core.partitions.probing import Partitioned
from sspch_dist.core.ranking import hamming

RECALL = 0.99  # of mutual best matches, in each direction
FEWEST_MATCHES = 200  # that can show it
LARGEST_SHARE = 0.25  # of the codes; to scan more takes as long as to scan all


@dataclass(frozen=True)
class Probed:
    partitioned: Partitioned
    margin: int

    @classmethod
    def of(cls, codes: np.ndarray, queries: np.ndarray, matches: np.ndarray, threads: int) -> Probed | None:
        """`matches` are the rows that some sample `queries` should find. None if partitions would save no time."""
        if len(queries) < FEWEST_MATCHES:
            return None
        count = kmeans.usual_count(len(codes)) // 2  # many queries at once are served best by larger partitions
        sample = np.random.default_rng(0).choice(codes, min(len(codes), kmeans.SAMPLE_PER_PARTITION * count), False)
        grouped = kmeans.learn(sample, max(count, 1), 0, threads)
        partitions = kmeans.assign(grouped, codes, threads)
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
