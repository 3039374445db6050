"""Search against FAISS and brute force; scores against shuffled rankings."""

import dask.array as da
import faiss
import numpy as np
import pytest
from helpers import complete, hamming, mean_average_precision, present, small, to_zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from sspch_dist import Codes, Dataset, SspchError, evaluate, search
from sspch_dist.passes import evaluating
from sspch_dist.searching import hamming as search_kernels
from sspch_dist.searching import popcount, shuffle, uncompiled
from sspch_dist.searching.hamming import CodeBlock


def random_codes(n, n_bytes, seed=0, values=256):
    return np.random.default_rng(seed).integers(values, size=(n, n_bytes), dtype=np.uint8)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    n=st.integers(1, 3000),
    n_bytes=st.sampled_from([1, 3, 4, 8, 13]),
    k=st.integers(1, 300),
    radius=st.integers(0, 30),
    values=st.sampled_from([2, 256]),
)
def test_hits_are_exact_and_ordered_by_distance_then_id(n, n_bytes, k, radius, values):
    queries, codes = random_codes(5, n_bytes, 1, values), random_codes(n, n_bytes, 2, values)
    truth = hamming(queries, codes)
    order = np.argsort(truth, axis=1, kind="stable")
    distances, ids = search(queries, codes, k=k)
    assert np.array_equal(ids, order[:, :k]) and np.array_equal(distances, np.sort(truth)[:, :k])
    for limit in (None, k):
        for q, (found, rows) in enumerate(zip(*search(queries, codes, limit, radius=radius), strict=True)):
            expected = order[q, : (truth[q] <= radius).sum()][:limit]
            assert np.array_equal(rows, expected) and np.array_equal(found, truth[q, expected])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kernel", ["portable", "in place", "AVX2", "NumPy"])
@pytest.mark.parametrize("n_bytes", [1, 8, 13, 40])
def test_each_kernel_finds_what_brute_force_does(kernel, n_bytes, monkeypatch):
    if kernel == "AVX2" and not shuffle.is_available():
        pytest.skip("this processor has no AVX2")
    monkeypatch.setattr(shuffle, "is_faster_for", lambda *_: kernel == "AVX2")
    if kernel == "in place":
        monkeypatch.setattr(popcount, "visit_tiles", popcount.visit_in_place)
    top_k = uncompiled.top_k if kernel == "NumPy" else search_kernels.top_k
    rng = np.random.default_rng(n_bytes)
    for n, k, values in ((40, 50, 256), (257, 3, 1), (5000, 20, 2), (5000, 100, 256)):
        queries, codes = random_codes(9, n_bytes, 1, values), random_codes(n, n_bytes, 2, values)
        codes[::7] = ~queries[0]  # the largest distance
        codes[1::7] = queries[1] ^ np.uint8(15) * (rng.random((len(codes[1::7]), n_bytes)) < 0.3)  # whole nibbles off
        dead, rows, cut = np.flatnonzero(rng.random(n) < 0.1), 3 * np.arange(n), n // 3
        rows[:cut] = np.arange(cut)
        blocks = [CodeBlock(codes[:cut], 0, dead, 0), CodeBlock(codes[cut:], rows[cut:], dead, cut)]
        keys = np.delete(hamming(queries, codes) << search_kernels.ROW_BITS | rows, dead, axis=1)
        expected = np.sort(np.pad(keys, ((0, 0), (0, k)), constant_values=search_kernels.EMPTY))[:, :k]
        assert np.array_equal(np.sort(top_k(queries, blocks, k)), expected)
        near = (module.within(queries, blocks, 3 * n_bytes).tolist() for module in (uncompiled, search_kernels))
        assert sorted(next(near)) == sorted(next(near))


@pytest.mark.parametrize("container", ["numpy", "zarr", "dask"])
def test_many_blocks_agree_with_faiss(container, tmp_path, client):
    queries, codes = random_codes(20, 8, 1), random_codes(200_000, 8)
    index = faiss.IndexBinaryFlat(64)
    index.add(codes)
    stored = {
        "numpy": codes,
        "zarr": to_zarr(tmp_path / "codes", codes, 7001),
        "dask": da.from_array(codes, (30_000, 4)),
    }
    distances, ids = search(queries, stored[container], k=50)
    assert np.array_equal(distances, index.search(queries, 50)[0])
    assert np.array_equal(np.bitwise_count(codes[ids] ^ queries[:, None]).sum(axis=2), distances)
    limits = index.range_search(queries, 19)[0]  # FAISS's radius is exclusive
    assert [len(rows) for rows in search(queries, stored[container], radius=18)[1]] == np.diff(limits).tolist()


def test_short_results_are_not_padded():
    assert search(random_codes(2, 4), random_codes(3, 4), k=10)[1].shape == (2, 3)
    assert search(random_codes(2, 4), random_codes(0, 4), k=10)[1].shape == (2, 0)


def test_bad_arguments_are_named():
    for message, codes, k in (
        ("bytes", random_codes(3, 8), 1),
        ("uint8", np.zeros((3, 4)), 1),
        ("k is 0", random_codes(3, 4), 0),
    ):
        with pytest.raises(SspchError, match=message):
            search(random_codes(2, 4), codes, k=k)


def test_stored_codes_give_the_users_ids_and_skip_absent_items(trained, store, tmp_path):
    hasher, views, y = trained
    hasher = small(block_rows=64).fit(Dataset.open(store))
    hasher.encode_to(Dataset.open(store), tmp_path / "text.zarr", "text")
    codes, names = (
        hasher.encode(present(views[1]), "text"),
        np.char.zfill(np.flatnonzero(~np.isnan(views[1][:, 0])).astype(str), 4),
    )
    stored, queries = Codes.open(tmp_path / "text.zarr"), present(views[0])[:9]
    assert (len(stored), stored.n_bits, stored.model_id) == (len(codes), 16, hasher.model_id_)
    distances, ids = hasher.search(queries, stored, "image", k=1000)
    expected = search(hasher.encode(queries, "image"), codes, k=1000)
    assert np.array_equal(distances, expected[0]) and ids.tolist() == names[expected[1]].tolist()
    other = small(random_state=1).fit(views, y)
    with pytest.raises(SspchError, match="another model"):
        other.search(queries, stored, 0)
    with pytest.raises(SspchError, match="another model"):
        search(other.encode_to(queries, tmp_path / "queries.zarr", 0), stored)


def counts(distances, relevant):
    return [
        np.array([np.bincount(d, w, distances.max() + 1) for d, w in zip(distances, weights, strict=True)], int)
        for weights in (np.ones_like(relevant), relevant)
    ]


def test_scores_are_the_mean_over_random_orders_of_ties():
    rng = np.random.default_rng(0)
    relevant = rng.random((60, 150)) < 0.2
    distances = rng.integers(6, size=relevant.shape) + ~relevant
    shuffled = [distances + rng.random(distances.shape) for _ in range(200)]
    scores = evaluating.class_scores(*counts(distances, relevant), cutoff=50, k=10, seed=0)
    top = np.mean([np.take_along_axis(relevant, np.argsort(d)[:, :10], axis=1) for d in shuffled])
    assert scores["precision_at_k"] == pytest.approx(top, abs=0.004)
    for name, cutoff in (("map", None), ("map_at_r", 50)):
        assert scores[name] == pytest.approx(
            np.mean([mean_average_precision(d, relevant, cutoff) for d in shuffled]), abs=0.004
        )


def test_without_ties_scores_are_exact():
    rng = np.random.default_rng(1)
    relevant, distances = rng.random((20, 80)) < 0.3, np.argsort(rng.random((20, 80)))
    scores = evaluating.class_scores(*counts(distances, relevant), cutoff=50, k=10, seed=0)
    assert scores["map"] == pytest.approx(mean_average_precision(distances, relevant))
    assert scores["map_at_r"] == pytest.approx(mean_average_precision(distances, relevant, 50))


def test_constant_codes_on_sorted_data_score_as_chance(trained):
    same = Dataset([np.ones((200, 12)), np.ones((200, 9))], np.repeat([0, 1, 2, 3], 50))
    for direction in evaluate(trained[0], same)["directions"]:
        for part in (direction["class"], direction["partner"]):
            assert {name: part[name] for name in part["chance"]} == pytest.approx(part["chance"])
        assert direction["class"]["precision_at_k"] == pytest.approx(0.25)


def test_evaluate_agrees_with_brute_force_and_reports_its_protocol(trained, tmp_path, client):
    hasher, (queries, y), (database, labels) = (
        trained[0],
        complete(150, seed=1, noise=3),
        complete(400, seed=2, noise=3),
    )
    report = evaluate(hasher, Dataset(queries, y), Dataset(database, labels).save(tmp_path / "database"))
    assert (report["cutoff"], report["seed"], report["ties"]) == (50, 0, "random order")
    assert report["database"].endswith("database")
    jitter = np.random.default_rng(0).random
    for v, direction in enumerate(report["directions"]):
        codes = hasher.encode(queries[v], v)
        distances = hamming(codes, hasher.encode(database[1 - v], 1 - v))
        expected = [
            mean_average_precision(distances + jitter(distances.shape), y[:, None] == labels, 50) for _ in range(20)
        ]
        assert direction["class"]["map_at_r"] == pytest.approx(np.mean(expected), abs=0.005)
        own = hamming(codes, hasher.encode(queries[1 - v], 1 - v)) + jitter((50, 150, 150))
        in_top_ten = (own < own.diagonal(axis1=1, axis2=2)[..., None]).sum(axis=2) < 10
        assert direction["partner"]["recall_at_10"] == pytest.approx(in_top_ten.mean(), abs=0.01)
