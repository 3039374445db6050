"""Lloyd's k-means on packed codes. docs/partitions.md compares it with dask-ml's, which needs them as floats."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from sspch_dist.core.compiling import compiled
from sspch_dist.core.partitions.centres import GROUPS_TRIED, MOST_PARTITIONS, Centres, GroupedCentres

ITERATIONS = 8
SAMPLE_PER_PARTITION = 64
FEWEST_PER_PARTITION = 32
UNGROUPED = 1024  # so few centres are all tried


def usual_count(n_codes: int) -> int:
    """A query's costs for the centres and for the codes are alike at about twice √n."""
    return int(np.clip(min(2 * math.sqrt(n_codes), n_codes / FEWEST_PER_PARTITION), 1, MOST_PARTITIONS))


def learn(sample: np.ndarray, count: int, seed: int, threads: int = 1) -> GroupedCentres:
    """At most `count` centres: fewer if the sample has few distinct codes."""
    rng = np.random.default_rng(seed)
    sample = sample[rng.permutation(len(sample))]
    distinct = _distinct(sample)
    groups = None
    if min(count, len(distinct)) > UNGROUPED:
        n_groups = math.isqrt(GROUPS_TRIED * count)
        groups = learn(sample[: SAMPLE_PER_PARTITION * n_groups], n_groups, seed, threads).centres
    shares = _bits(distinct[:count])
    for iteration in range(ITERATIONS):
        grouped = GroupedCentres.of(Centres.of(shares), groups)
        sums, sizes = _sums(sample, assign(grouped, sample, threads), len(shares))
        shares = sums[sizes > 0] / sizes[sizes > 0, None].astype(np.float32)
        if iteration < ITERATIONS // 2:  # the emptied ones start again elsewhere
            shares = np.vstack([shares, _bits(rng.choice(distinct, np.count_nonzero(sizes == 0), replace=False))])
    return GroupedCentres.of(Centres.of(shares), groups)


def assign(centres: GroupedCentres, codes: np.ndarray, threads: int) -> np.ndarray:
    with ThreadPoolExecutor(threads, "sspch") as pool:
        return np.concatenate(list(pool.map(centres.assign, np.array_split(codes, threads))))


def _distinct(codes: np.ndarray) -> np.ndarray:
    """In the order of their first appearance, so that in a shuffled sample the frequent ones lead."""
    _, firsts = np.unique(codes.view(f"V{codes.shape[1]}").ravel(), return_index=True)
    return codes[np.sort(firsts)]


def _bits(codes: np.ndarray) -> np.ndarray:
    return np.unpackbits(codes, axis=1, bitorder="little").astype(np.float32)


@compiled
def _sums(codes: np.ndarray, partitions: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each partition's bits, and its number of codes."""
    sums, sizes = np.zeros((count, 8 * codes.shape[1]), np.float32), np.zeros(count, np.int64)
    for i in range(len(codes)):
        partition = partitions[i]
        sizes[partition] += 1
        for byte in range(codes.shape[1]):
            for bit in range(8):
                sums[partition, np.uint64(8 * byte + bit)] += (codes[i, byte] >> bit) & 1
    return sums, sizes
