"""Searching a store that has lost a category, has long ids, or is being rewritten."""

import os

import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import complete, elsewhere, hamming, set_constants, small

from sspch_dist import Dataset, Index, partition, search
from sspch_dist.searching import by_blocks
from sspch_dist.searching.code_store import Contents
from sspch_dist.storage.files import locks, staging

pytestmark = pytest.mark.filterwarnings("ignore::sspch_dist.SspchWarning")
(QUERIES, ITEMS), Y = complete(12_000, widths=(24, 24), classes=10)


@pytest.fixture(scope="module")
def hasher():
    return small(n_bits=64, features="linear", favour="partner", refine=False).fit(
        [QUERIES[:2000], ITEMS[:2000]], Y[:2000]
    )


@pytest.fixture(autouse=True)
def _no_store_is_small(monkeypatch):
    set_constants(monkeypatch, SMALL_STORE=0)


@pytest.mark.parametrize("is_folded", [False, True])
def test_recall_holds_after_a_category_is_removed(is_folded, hasher, tmp_path, monkeypatch):
    set_constants(monkeypatch, REMOVED_FROM=100 if is_folded else 10**6)
    codes = partition(hasher.encode_to(ITEMS, tmp_path / "codes", 1))
    Index(hasher, codes).remove(np.flatnonzero(Y < 2))
    assert bool(Contents(codes.location).log) != is_folded
    distances = hamming(hasher.encode(QUERIES[:400], 0), hasher.encode(ITEMS, 1))
    tenth = np.sort(distances[:, Y >= 2], axis=1)[:, 9:10]
    for limit in (None, 1):
        found, ids = Index(hasher, codes, memory_limit=limit).search(QUERIES[:400], 0, 10, recall=0.95)
        assert (Y[ids] >= 2).all() and np.array_equal(found, np.take_along_axis(distances, ids, 1))
        assert (found <= tenth).mean() > 0.94 and (found <= tenth)[Y[:400] < 2].mean() > 0.85
        reranked = Index(hasher, codes, memory_limit=limit).search(QUERIES[:400], 0, 10, rerank=True, recall=0.95)
        assert np.array_equal(reranked[0], np.take_along_axis(distances, reranked[1], 1))


def test_queries_for_what_was_removed_cost_one_more_pass(hasher, tmp_path, monkeypatch):
    codes = hasher.encode_to(ITEMS, tmp_path / "codes", 1)
    Index(hasher, codes).remove(np.flatnonzero(Y == 0))
    passes, real, queries = [], by_blocks._map, hasher.encode(QUERIES[Y == 0][:50], 0)
    monkeypatch.setattr(by_blocks, "_map", lambda *job: passes.append(job) or real(*job))
    expected = np.sort(hamming(queries, hasher.encode(ITEMS[Y > 0], 1)), axis=1)[:, :10]
    assert np.array_equal(search(queries, codes.location)[0], expected) and len(passes) == 2


def test_an_index_opened_in_the_middle_of_a_rewrite_goes_on_answering(hasher, tmp_path, monkeypatch):
    codes, opened, link = partition(hasher.encode_to(ITEMS[:3000], tmp_path / "codes", 1)), [], staging._link_at_root

    def open_and_link(*arguments):
        opened.extend(Index(hasher, codes.location, memory_limit=limit) for limit in (None, 1))
        link(*arguments)

    monkeypatch.setattr(staging, "_link_at_root", open_and_link)
    set_constants(monkeypatch, FOLD_FROM=1)
    Index(hasher, codes).add(ITEMS[3000:4000])
    assert [index.search(QUERIES[:5], 0, recall=0.9)[1].shape for index in opened] == [(5, 10)] * 2


def test_a_memory_limit_counts_the_length_of_ids(hasher, tmp_path):
    for length, how in ((8, "in memory"), (300, "block by block")):
        data = Dataset([QUERIES, ITEMS], ids=[f"{i}".rjust(length, "x") for i in range(len(Y))])
        assert how in repr(Index(hasher, hasher.encode_to(data, tmp_path / str(length), 1), memory_limit="2MB"))


@pytest.mark.parametrize("limits", [("-k", 7), ("--radius", 9)])
def test_hits_are_the_same_in_any_batches(limits, hasher, sspch, monkeypatch):
    hasher.save("model"), hasher.encode_to(ITEMS[:500], "codes", 1), np.save("q.npy", QUERIES[:30])
    asked = "search", "model", "codes", "--queries", "q.npy", *limits
    results = sspch(*asked, "--json").json["results"]
    set_constants(monkeypatch, HITS_AT_ONCE=20, HITS_WRITTEN_AT_ONCE=5)
    count = sspch(*asked, "-o", "hits.parquet", "--json").json["hits"]
    hits = [
        (r["query"], i + 1, *hit) for r in results for i, hit in enumerate(zip(r["ids"], r["distances"], strict=True))
    ]
    assert [tuple(row.values()) for row in pq.read_table("hits.parquet").to_pylist()] == hits and count == len(hits) > 0


def test_an_append_clears_the_copies_of_dead_writers_only(hasher, tmp_path):
    index = Index(hasher, hasher.encode_to(ITEMS[:100], tmp_path / "codes", 1))
    dead, live = (tmp_path / "codes" / f".append-{digit * 16}" for digit in "01")
    os.mkdir(dead), os.mkdir(live)
    with locks.name_locked(str(live)):
        elsewhere(index.add, ITEMS[100:102])
    assert live.exists() and not dead.exists()
