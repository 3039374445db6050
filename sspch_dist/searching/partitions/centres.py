"""The centres of partitions: their form, in which a code is compared by counting bits, and their k-means.

A centre is the share of its codes that have each bit set, rounded to a whole number of steps from 0 to `STEPS`. Each
binary digit of those numbers is packed like a code, and is called a plane. For a bit x and a share c,
(x - c)² = |x - c| - c (1 - c). So a code's squared distance to a centre, in steps, is the sum of its Hamming distances
to the planes, each weighted by its digit's place, plus an offset that depends on the centre alone.
"""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit

from sspch_dist.core.compiling import compiled
from sspch_dist.searching.hamming import words
from sspch_dist.searching.popcount import Integer, Words, add_differing_bits, replace_largest

PLANES = 3
STEPS = 2**PLANES - 1
MOST_PARTITIONS = 2**16
PARTITION = np.uint16  # the type of a partition's number, which NumPy sorts by radix
GROUPS_TRIED = 12

KMEANS_ITERATIONS = 8
SAMPLE_PER_PARTITION = 64
FEWEST_PER_PARTITION = 32
UNGROUPED = 1024  # so few centres are all tried


@dataclass(frozen=True)
class Centres:
    planes: np.ndarray  # (centres, PLANES, bytes)
    offsets: np.ndarray  # (centres,)

    @classmethod
    def of(cls, shares: np.ndarray) -> Centres:
        """From the mean of each centre's bits, (centres, bits)."""
        steps = np.rint(STEPS * shares).astype(np.uint8)
        planes = [np.packbits(steps >> plane & 1, axis=1, bitorder="little") for plane in range(PLANES)]
        spread = (steps * (STEPS - steps)).sum(axis=1) / STEPS
        return cls(np.stack(planes, axis=1), np.rint(spread.max() - spread).astype(np.int32))

    def __len__(self) -> int:
        return len(self.offsets)

    def __reduce__(self) -> tuple[object, ...]:
        return Centres, (self.planes, self.offsets)

    def take(self, numbers: np.ndarray) -> Centres:
        return Centres(self.planes[numbers], self.offsets[numbers])

    @property
    def nearest_codes(self) -> np.ndarray:
        return self.planes[:, -1]

    @cached_property
    def operands(self) -> tuple[np.ndarray, np.ndarray, Words]:
        """For the kernels. A word of a plane is contiguous across the centres, so that several are done at once."""
        as_words = words(self.planes.reshape(-1, self.planes.shape[2]))
        return as_words.reshape(len(self), -1).T.flatten(), self.offsets, (0,) * as_words.shape[1]

    def gaps(self, queries: np.ndarray, partitions: np.ndarray) -> np.ndarray:
        """How much farther each query is from the centres of its row of `partitions` than from its nearest centre."""
        return _gaps(words(queries), *self.operands, partitions)

    def probes(self, queries: np.ndarray, margin: int, bounds: np.ndarray, fewest: int) -> np.ndarray:
        """A (partition, query) row for each partition whose gap is at most `margin`, ordered by query.

        A query's margin is widened until its partitions, which begin at `bounds`, hold at least `fewest` codes.
        """
        return list_probes(words(queries), *self.operands, margin, bounds, min(fewest, int(bounds[-1])))


@dataclass(frozen=True)
class GroupedCentres:
    """Centres in the order of their groups. A code goes to the nearest centre within its few nearest groups."""

    centres: Centres
    groups: Centres
    bounds: np.ndarray  # (groups + 1,), where each group's centres begin

    @classmethod
    def of(cls, centres: Centres, groups: Centres | None = None) -> GroupedCentres:
        if groups is None:
            return cls(centres, centres.take(np.arange(1)), np.array([0, len(centres)]))
        owners = cls.of(groups).assign(centres.nearest_codes)
        used, counts = np.unique(owners, return_counts=True)
        return cls(centres.take(np.argsort(owners, kind="stable")), groups.take(used), bounds_of(counts))

    def assign(self, codes: np.ndarray) -> np.ndarray:
        """Each code's partition."""
        return _assign(words(codes), *self.groups.operands[:2], self.bounds, *self.centres.operands)


def bounds_of(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


@njit(inline="always")
def _distance(planes: np.ndarray, offsets: np.ndarray, c: Integer, codes: np.ndarray, i: int, shape: Words) -> Integer:
    total, count = planes.dtype.type(0), np.uint64(len(offsets))
    for plane in range(PLANES - 1, -1, -1):
        total = planes.dtype.type(total + total)
        for w in range(len(shape)):
            total = add_differing_bits(
                total, planes[np.uint64(plane * len(shape) + w) * count + np.uint64(c)], codes[i, w]
            )
    return np.int32(np.int32(total) + offsets[np.uint64(c)])


@compiled
def _fill_distances(
    codes: np.ndarray, i: int, planes: np.ndarray, offsets: np.ndarray, shape: Words, distances: np.ndarray
) -> Integer:
    """Returns the least."""
    least = np.int32(2**30)
    for c in range(len(offsets)):
        distances[c] = distance = _distance(planes, offsets, c, codes, i, shape)
        least = min(least, distance)
    return least


@compiled
def _gaps(
    queries: np.ndarray, planes: np.ndarray, offsets: np.ndarray, shape: Words, partitions: np.ndarray
) -> np.ndarray:
    gaps, distances = np.empty(partitions.shape, np.int32), np.empty(len(offsets), np.int32)
    for q in range(len(queries)):
        least = _fill_distances(queries, q, planes, offsets, shape, distances)
        for j in range(partitions.shape[1]):
            gaps[q, j] = distances[partitions[q, j]] - least
    return gaps


@compiled
def list_probes(
    queries: np.ndarray,
    planes: np.ndarray,
    offsets: np.ndarray,
    shape: Words,
    margin: int,
    bounds: np.ndarray,
    fewest: int,
) -> np.ndarray:
    distances, near = np.empty(len(offsets), np.int32), np.empty(len(offsets), np.int32)
    marks = np.zeros(-(-len(offsets) // 8) * 8, np.uint8)
    probes, n_probes = np.empty((64 * len(queries), 2), np.int32), 0
    for q in range(len(queries)):
        limit = _fill_distances(queries, q, planes, offsets, shape, distances) + margin
        n_near, n_codes = 0, -1
        while n_codes < fewest:
            n_near, n_codes = _list_within(distances, limit, marks, near), 0
            for j in range(n_near):
                n_codes += bounds[near[j] + 1] - bounds[near[j]]
            limit += STEPS
        if n_probes + n_near > len(probes):
            probes = np.concatenate((probes, np.empty((len(probes) + n_near, 2), np.int32)))
        for j in range(n_near):
            probes[n_probes + j, 0], probes[n_probes + j, 1] = near[j], q
        n_probes += n_near
    return probes[:n_probes]


@compiled
def _list_within(distances: np.ndarray, limit: int, marks: np.ndarray, near: np.ndarray) -> int:
    """Few are, so all are marked in vectors, and the marks are then passed over eight at a time."""
    for c in range(len(distances)):
        marks[c] = distances[c] <= np.int32(limit)
    count, eights = 0, marks.view(np.uint64)
    for eight in range(len(eights)):
        if eights[eight]:
            for c in range(8 * eight, min(8 * eight + 8, len(distances))):
                near[count] = c
                count += marks[c]
    return count


@compiled
def _assign(
    codes: np.ndarray,
    group_planes: np.ndarray,
    group_offsets: np.ndarray,
    bounds: np.ndarray,
    planes: np.ndarray,
    offsets: np.ndarray,
    shape: Words,
) -> np.ndarray:
    """Keys are distance << 16 | number, so the least key names the nearest."""
    partitions, distances = np.empty(len(codes), PARTITION), np.empty(len(group_offsets), np.int32)
    heap = np.empty((1, min(GROUPS_TRIED, len(group_offsets))), np.int64)
    for i in range(len(codes)):
        _fill_distances(codes, i, group_planes, group_offsets, shape, distances)
        heap[:] = 2**62
        for group in range(len(distances)):
            key = np.int64(distances[group]) << 16 | group
            if key < heap[0, 0]:
                replace_largest(heap, 0, key)
        best: Integer = 2**62
        for j in range(heap.shape[1]):
            group = heap[0, j] & 0xFFFF
            for c in range(bounds[group], bounds[group + 1]):
                best = min(best, np.int64(_distance(planes, offsets, c, codes, i, shape)) << 16 | c)
        partitions[i] = best & 0xFFFF
    return partitions


def usual_count(n_codes: int) -> int:
    """A query's costs for the centres and for the codes are alike at about twice √n."""
    return int(np.clip(min(2 * math.sqrt(n_codes), n_codes / FEWEST_PER_PARTITION), 1, MOST_PARTITIONS))


def learn_centres(sample: np.ndarray, count: int, seed: int, threads: int = 1) -> GroupedCentres:
    """At most `count` centres: fewer if the sample has few distinct codes."""
    rng = np.random.default_rng(seed)
    sample = sample[rng.permutation(len(sample))]
    distinct = _distinct(sample)
    groups = None
    if min(count, len(distinct)) > UNGROUPED:
        n_groups = math.isqrt(GROUPS_TRIED * count)
        groups = learn_centres(sample[: SAMPLE_PER_PARTITION * n_groups], n_groups, seed, threads).centres
    shares = _bits(distinct[:count])
    for iteration in range(KMEANS_ITERATIONS):
        grouped = GroupedCentres.of(Centres.of(shares), groups)
        sums, sizes = _sums(sample, assign_on_threads(grouped, sample, threads), len(shares))
        shares = sums[sizes > 0] / sizes[sizes > 0, None].astype(np.float32)
        if iteration < KMEANS_ITERATIONS // 2:  # the emptied ones start again elsewhere
            shares = np.vstack([shares, _bits(rng.choice(distinct, np.count_nonzero(sizes == 0), replace=False))])
    return GroupedCentres.of(Centres.of(shares), groups)


def assign_on_threads(centres: GroupedCentres, codes: np.ndarray, threads: int) -> np.ndarray:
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
