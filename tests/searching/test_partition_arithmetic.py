"""Centres, k-means, probing and calibration, against a literal reading of each."""

import numpy as np
import pytest
from helpers import hamming

from sspch_dist.searching.hamming import split_keys
from sspch_dist.searching.partitions import centres
from sspch_dist.searching.partitions.calibration import KS, Calibration
from sspch_dist.searching.partitions.centres import STEPS, Centres
from sspch_dist.searching.partitions.in_memory import Partitioned


def bits_of(codes):
    return np.unpackbits(codes, axis=1, bitorder="little").astype(float)


def clustered(n, n_bytes, clusters, rng, flips=0.1):
    owners = rng.integers(clusters, size=n)
    bits = rng.integers(2, size=(clusters, 8 * n_bytes))[owners] ^ (rng.random((n, 8 * n_bytes)) < flips)
    return np.packbits(bits, axis=1, bitorder="little"), owners


@pytest.mark.parametrize("n_bytes", [1, 3, 8, 12, 32])
def test_gaps_are_squared_distances_to_the_rounded_centres(n_bytes):
    rng = np.random.default_rng(n_bytes)
    shares, queries = rng.random((37, 8 * n_bytes)), rng.integers(256, size=(20, n_bytes), dtype=np.uint8)
    squared = STEPS * np.square(bits_of(queries)[:, None] - np.rint(STEPS * shares) / STEPS).sum(axis=2)
    gaps = Centres.of(shares).gaps(queries, np.tile(np.arange(37), (20, 1)))
    assert gaps == pytest.approx(squared - squared.min(axis=1, keepdims=True), abs=1)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(6))
def test_a_probed_search_is_exact_within_its_partitions(seed):
    rng, n_bytes, k = np.random.default_rng(seed), (2, 8, 20)[seed % 3], (1, 7, 300)[seed // 2]
    codes, queries = np.split(clustered(3040, n_bytes, 30, rng, 0.2)[0], [3000])
    grouped = centres.learn_centres(codes, 40, seed)
    partitions = grouped.assign(codes)
    partitioned = Partitioned.of(grouped.centres, codes, partitions)
    gaps, distances = grouped.centres.gaps(queries, np.tile(partitions, (40, 1))), hamming(queries, codes)
    for margin, some in ((0, slice(1)), (10, slice(None)), (10**6, slice(None))):
        found, rows = split_keys(partitioned.nearest(queries[some], k, margin))
        assert np.array_equal(found, np.take_along_axis(distances[some], rows, axis=1)) and found.max() < 999
        assert all(len(set(hits)) == k for hits in rows.tolist()) and (np.diff(found) >= 0).all()
        within = np.sort(np.where(gaps <= margin, distances, 999), axis=1)[some, :k]
        is_enough = within[:, -1] < 999  # for the others the margin is widened
        assert np.array_equal(found[is_enough], within[is_enough]) and (found <= within).all()
    assert is_enough.all()


@pytest.mark.parametrize("count", [60, 1500])
def test_k_means_keeps_clusters_apart_and_assigns_to_the_nearest_centre(count):
    codes, owners = clustered(30_000, 8, count // 3, np.random.default_rng(0), 0.05)
    grouped = centres.learn_centres(codes, count, 0, threads=2)
    partitions = grouped.assign(codes)
    assert 0.9 * count < len(grouped.centres) <= count and (len(grouped.groups) > 1) == (count > centres.UNGROUPED)
    assert np.mean(grouped.centres.gaps(codes, partitions[:, None]) == 0) > 0.99
    shared = np.zeros((count, count // 3), int)
    np.add.at(shared, (partitions, owners), 1)
    assert shared.max(axis=1).sum() > 0.93 * len(codes)
    assert np.array_equal(centres.learn_centres(codes, count, 0, threads=1).assign(codes), partitions)


def test_a_calibrated_margin_is_the_least_that_surely_gives_the_recall():
    rng = np.random.default_rng(0)
    distances, gaps = np.sort(rng.integers(30, size=(400, 120)), axis=1), rng.geometric(0.2, (400, 120))
    calibration = Calibration.of(distances, gaps)

    def at_least(k, margin):
        is_near = [distances[:, first:] <= distances[:, [first + k - 1]] for first in (0, 1)]
        found = [np.minimum((is_near[first] & (gaps[:, first:] <= margin)).sum(axis=1), k) / k for first in (0, 1)]
        return min(shares.mean() - shares.std() / 20 - 1 / 400 for shares in found)

    for k in (1, 10, 100):
        for recall in (0.8, 0.95, 0.99):
            margin = calibration.margin(k, recall)
            assert at_least(k, margin - 1) < recall <= at_least(k, margin)
    assert calibration.margin(12, 0.9) == max(calibration.margin(10, 0.9), calibration.margin(15, 0.9))
    assert calibration.margin(KS[-1] + 1, 0.9) is None and calibration.margin(10, 0.9999) is None
