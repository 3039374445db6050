"""Partitioned stores: the recall that is got, changes, odd stores, what is read, damage, and other jobs."""

import os
import random
import shutil
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from faulty_s3 import bytes_asked, faulty_s3
from forks import forks
from helpers import bent, elsewhere, files_of, hamming, holds, set_constants, small
from places import FIXTURES
from sabotage import Saboteur

from sspch_dist import Codes, Dataset, Index, SemiPairedHasher, SspchError, SspchWarning, partition, search
from sspch_dist.searching.partitions import partitioning

N = 6000
(IMAGES, TEXTS), Y = bent(N + 1000, seed=5)
QUERIES, NAMES = IMAGES[N:], [f"item-{i}" for i in range(N + 1000)]


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    """No store is so small as to be read whole, and each is sorted into several files."""
    set_constants(monkeypatch, SMALL_STORE=0, FILE_BYTES=2**10)


@pytest.fixture(scope="module")
def hasher():
    return small(n_bits=40, block_rows=700, refine=False).fit(Dataset(*bent(1500), names=("image", "text")))


def encoded(hasher, location, n=N, ids=NAMES):
    """A store of texts, of which every seventh is absent."""
    texts = np.where(np.arange(n)[:, None] % 7 == 3, np.nan, TEXTS[:n])
    return hasher.encode_to(Dataset([IMAGES[:n], texts], ids=ids and ids[:n]), location, 1, overwrite=True)


def share_found(hits, exact):
    return np.mean(hits[0] <= exact[0][:, -1:])


def check_hits(hits, queries, items):
    """Each is another item of the store, at its true distance."""
    for distances, ids, query in zip(*hits, queries, strict=True):
        assert distances.tolist() == hamming([query], np.uint8([items[str(name)] for name in ids]))[0].tolist()
        assert len(set(ids.tolist())) == len(ids)


def finds_every_item(location):
    codes = Codes.open(location).read()[0]
    hits = search(codes, location, 1, recall=0.01)
    check_hits(hits, codes, holds(location))
    return not hits[0].any()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("ids", [None, NAMES, list(range(10**12, 10**12 + N))], ids=["rows", "text", "numbers"])
def test_the_recall_is_got_and_exact_search_is_as_before(ids, hasher, tmp_path):
    store, queries = encoded(hasher, tmp_path / "codes", ids=ids), hasher.encode(QUERIES, 0)
    items, before = holds(store.location), {k: search(queries, store, k) for k in (1, 10, 100)}
    index = Index(hasher, partition(store))
    assert list(holds(store.location).items()) == list(items.items())
    for k, exact in before.items():
        assert all(map(np.array_equal, search(queries, store.location, k), exact))
        for recall in (0.8, 0.95, 0.99):
            in_memory, read = (
                index.search(QUERIES, 0, k, recall=recall),
                search(queries, store.location, k, recall=recall),
            )
            assert recall - 0.02 <= share_found(read, exact) < recall + 0.15
            assert all(map(np.array_equal, in_memory, read)) and read[1].dtype == exact[1].dtype
        check_hits([part[:50] for part in read], queries[:50], items)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_partitions_on_threads_and_on_a_cluster(hasher, tmp_path, request, monkeypatch):
    def tasks_done(dask_worker):
        return dask_worker.state.executed_count

    def made():
        files = files_of(next((tmp_path / "codes/partitions").iterdir()))
        return {name: contents for name, contents in files.items() if name != "table"}

    queries, store = hasher.encode(QUERIES, 0), partition(encoded(hasher, tmp_path / "codes"))
    on_threads, hits = made(), search(queries, store, recall=0.9)
    client = request.getfixturevalue("client")
    set_constants(monkeypatch, TASKS_PAY_FROM=1, MOST_PROBES=5000)
    before = client.run(tasks_done)
    assert all(map(np.array_equal, search(queries, partition(store), recall=0.9), hits))
    assert made() == on_threads and len(on_threads) == 12
    assert all(after > before[worker] for worker, after in client.run(tasks_done).items())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sspch_dist.SspchWarning")
@pytest.mark.parametrize("seed", range(4))
def test_changes_are_found_at_once_through_folds_and_new_partitions(seed, hasher, tmp_path, monkeypatch):
    set_constants(monkeypatch, FOLD_FROM=250)
    rng, location = random.Random(seed), tmp_path / "codes"
    pool = NAMES[:1500] if seed % 2 else list(map(str, range(1500)))
    partition(encoded(hasher, location, 1200, pool if seed % 2 else None))
    index, items, folded = Index(hasher, location, memory_limit=0 if seed > 1 else None), holds(location), False
    for step in range(16):
        ids, rows = rng.sample(pool, rng.choice([1, 9, 200])), TEXTS[N + 30 * step :]
        if step == 9:
            elsewhere(partition, location)
        elif rng.random() < 0.5:
            index.add(rows[: len(ids)], ids)
            items |= dict(zip(ids, hasher.encode(rows[: len(ids)], 1).tolist(), strict=True))
            assert not index.search(rows[: len(ids)], 1, 1, recall=0.01)[0].any()
        else:  # also all that are near a query
            ids += map(str, index.search(QUERIES[:1], 0, 40)[1][0])
            index.remove(ids)
            items = {name: code for name, code in items.items() if name not in ids}
        k, queries = rng.choice([1, 10, 5000]), hasher.encode(QUERIES[:20], 0)
        hits = index.search(QUERIES[:20], 0, k, rerank=step % 3 == 0, recall=0.5)
        check_hits(hits, queries, items)
        assert hits[0].shape == (20, min(k, len(items))) and holds(location) == items and finds_every_item(location)
        own = rng.choice(list(items))
        assert len(set(map(str, index.like(own, 5, recall=0.5)[1][0])) - {own}) == 5
        folded |= step != 9 and not list(location.glob("changes/*"))
    assert folded and len(list(location.glob("partitions/*"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("memory_limit", [None, 0])
def test_filters_radii_and_reranking(memory_limit, hasher, tmp_path):
    index = Index(hasher, partition(encoded(hasher, tmp_path / "codes")), memory_limit=memory_limit)
    farthest = index.search(QUERIES[:1], 0, N)[1][0, -3:]
    assert index.search(QUERIES[:1], 0, only=farthest, recall=0.5)[1].tolist() == [farthest.tolist()]
    exact, quick = (index.search(QUERIES, 0, rerank=True, recall=recall)[1] for recall in (None, 0.95))
    assert 0.9 < np.mean([len(set(a) & set(b)) / 10 for a, b in zip(exact, quick, strict=True)]) < 1
    nearest, within = index.search(QUERIES, 0, recall=0.8), index.search(QUERIES, 0, 10, radius=4, recall=0.8)
    assert [ids[distances <= 4].tolist() for distances, ids in zip(*nearest, strict=True)] == [
        ids.tolist() for ids in within[1]
    ]
    for options, recall, phrase in (({"radius": 5}, 0.5, "radius"), ({"k": 1001}, 0.5, "1,001"), ({}, 0.99999, "10")):
        with pytest.warns(SspchWarning, match=f"not calibrated for .*{phrase}.* exact"):
            hits = index.search(QUERIES[:30], 0, recall=recall, **options)
        assert all(map(np.array_equal, hits[1], index.search(QUERIES[:30], 0, **options)[1]))


ODD_ROWS = {
    "one code": TEXTS[:1],
    "fewer than partitions": TEXTS[:7],
    "all equal": TEXTS[[0] * 3000],
    "mostly equal": TEXTS[[0] * 2900 + list(range(100))],
    "one class": TEXTS[Y == 0],
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ODD_ROWS)
def test_odd_stores(kind, hasher, tmp_path):
    store = partition(hasher.encode_to(ODD_ROWS[kind], tmp_path / "codes", 1), n_partitions=50)
    for memory_limit in (None, 0):
        index = Index(hasher, store, memory_limit=memory_limit)
        hits, exact = index.search(QUERIES, 0, recall=0.9), index.search(QUERIES, 0)
        assert hits[0].shape == exact[0].shape and share_found(hits, exact) >= 0.88
        check_hits([part[:20] for part in hits], hasher.encode(QUERIES[:20], 0), holds(store.location))


def test_a_store_may_be_emptied_and_filled_again(hasher, tmp_path, monkeypatch):
    set_constants(monkeypatch, FOLD_BY=1)
    index = Index(hasher, partition(encoded(hasher, tmp_path / "codes", 3)))
    index.remove(NAMES[:3])
    with pytest.warns(SspchWarning, match="nothing to partition"):
        partition(index.location)
    index.add(TEXTS[:50], NAMES[:50])
    assert finds_every_item(partition(index.location).location)


def test_what_cannot_be_done_is_said(hasher, tmp_path):
    store, queries = encoded(hasher, tmp_path / "codes", 500), hasher.encode(QUERIES[:200], 0)
    for codes, note in ((store, "has no partitions"), (store.read()[0], "An array of codes")):
        with pytest.warns(SspchWarning, match=f"{note}.* the search is exact"):
            assert np.array_equal(search(queries, codes, recall=0.5)[1], search(queries, codes)[1])
    foreign = small(n_bits=40, refine=False).fit(*bent(300)).encode_to(QUERIES, tmp_path / "foreign", 0)
    before = files_of(tmp_path)
    for message, action in {
        "Only a store": lambda: partition(queries),
        "n_partitions is 0": lambda: partition(store, n_partitions=0),
        "random_state is None": lambda: partition(store, random_state=None),
        "on 99 queries": lambda: partition(store, queries[:99]),
        "Encode both with one model": lambda: partition(store, queries[:, :2]),
        "packed codes": lambda: partition(store, QUERIES),
        "another model": lambda: partition(store, foreign),
        "recall is 95": lambda: search(queries, store, recall=95),
        "recall is 0": lambda: hasher.search(QUERIES, store, 0, recall=0),
        "recall is nan": lambda: Index(hasher, store).like(NAMES[0], recall=np.nan),
    }.items():
        with pytest.raises(SspchError, match=message):
            action()
    assert files_of(tmp_path) == before


@pytest.mark.slow
def test_given_queries_calibrate_the_recall_and_are_kept(hasher, tmp_path):
    """These are far from every code, and need a much wider search than the model's own."""
    given, later = np.random.default_rng(0).integers(256, size=(2, 1000, 5), dtype=np.uint8)
    store = encoded(hasher, tmp_path / "codes")
    exact = search(later, store)
    usual, asked, again = (search(later, partition(store, sample), recall=0.9) for sample in (None, given, None))
    assert abs(share_found(asked, exact) - 0.91) < 0.03 < abs(share_found(usual, exact) - 0.91)
    assert np.array_equal(again[1], asked[1])


@pytest.mark.filterwarnings("ignore::sspch_dist.SspchWarning")
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("v*/*-codes.zarr")), ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_the_stores_of_every_release_can_be_partitioned(path, tmp_path):
    location = shutil.copytree(path, tmp_path / "codes")
    assert holds(partition(location, n_partitions=4).location) == holds(path) and finds_every_item(location)
    assert list(location.rglob("0.codes"))


def test_stored_partitions_are_still_read():
    location = FIXTURES / "v3/partitioned-codes.zarr"
    assert holds(location) == holds(FIXTURES / "v3/changed-codes.zarr") and finds_every_item(location)


def test_a_store_without_sample_queries_says_how_to_calibrate_it(tmp_path):
    location = shutil.copytree(FIXTURES / "v2-12ee302/default-codes.zarr", tmp_path / "codes")
    hasher, rows = SemiPairedHasher.load(FIXTURES / "v2-12ee302/default.sspch"), IMAGES[:100, :4]
    for action in (lambda: partition(location), lambda: hasher.search(rows, location, 0, recall=0.5)):
        with pytest.warns(SspchWarning, match="calibrated on its own codes.*--queries"):
            action()
    with np.testing.assert_no_warnings():
        hasher.search(rows, partition(location, hasher.encode(rows, 0)), 0, recall=0.5)


@pytest.mark.slow
def test_only_the_chosen_partitions_are_read_and_each_once(hasher):
    with faulty_s3() as server:
        store, read = partition(encoded(hasher, "s3://bucket/codes")), []
        sizes = {f"/{path}": facts["size"] for path, facts in server.fs.find("bucket", detail=True).items()}
        search(hasher.encode(QUERIES[:1], 0), store, recall=0.9)

        def note(request):
            if request["REQUEST_METHOD"] == "GET" and (path := request["PATH_INFO"]) in sizes:
                read.append((path, bytes_asked(request, sizes[path])))

        server.fault = note
        for queries, least, most in ((QUERIES[:1], 0, 0.15), (QUERIES, 0.9, 1)):
            read.clear()
            search(hasher.encode(queries, 0), store, recall=0.9)
            by_ending = sum((Counter({path.rpartition(".")[2]: size}) for path, size in read), Counter())
            assert least < by_ending["codes"] / (5 * len(store)) <= most and set(by_ending) == {"codes", "items"}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("harm", ["flip", "cut", "delete"])
@pytest.mark.parametrize("name", ["0.codes", "0.items", "table"])
def test_damage_is_named_and_partitioning_again_mends_it(name, harm, hasher, tmp_path):
    location = partition(encoded(hasher, tmp_path / "codes", 600)).location
    exact, (file,) = hasher.search(QUERIES, location, 0), tmp_path.rglob(name)
    contents = np.fromfile(file, np.uint8)
    contents[len(contents) // 2 :][:40] ^= 1
    file.unlink() if harm == "delete" else contents[: len(contents) // (1 + (harm == "cut"))].tofile(file)
    for memory_limit in (None, 0):
        index = Index(hasher, location, memory_limit=memory_limit)
        with pytest.raises(SspchError, match=f"{name}.*sspch partition"):
            index.search(QUERIES, 0, recall=0.99)
        assert np.array_equal(index.search(QUERIES, 0)[1], exact[1])
    assert finds_every_item(partition(location).location)


def test_damaged_partitions_do_not_stop_changes(hasher, tmp_path, monkeypatch):
    set_constants(monkeypatch, FOLD_BY=1)
    items = holds(partition(encoded(hasher, tmp_path / "codes", 100)).location)
    next(tmp_path.rglob("table")).unlink()
    with pytest.warns(SspchWarning, match="loses its partitions"):
        Index(hasher, tmp_path / "codes").remove(NAMES[0])
    assert items.pop(NAMES[0]) and holds(tmp_path / "codes") == items


@pytest.mark.slow
def test_searches_go_on_while_a_store_is_partitioned_again_and_again(anywhere, hasher):
    location = partition(encoded(hasher, anywhere[0], 1000)).location
    index, items, searches = Index(hasher, location, memory_limit=0), holds(location), 0
    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(lambda: [partition(location, random_state=seed) for seed in range(3)])
        while not work.done():
            check_hits(index.search(QUERIES[:5], 0, recall=0.9), hasher.encode(QUERIES[:5], 0), items)
            searches += 1
            time.sleep(0.02)
    with pytest.raises(SspchError, match="partitioned or written anew"):
        search(hasher.encode(QUERIES[:5], 0), work.result()[0], recall=0.9)
    assert searches > 3


@pytest.mark.slow_after_first
@pytest.mark.parametrize("rival", ["add", "fold", "partition", "overwrite"])
def test_what_another_job_does_meanwhile_is_kept(rival, anywhere, hasher, monkeypatch):
    location, attach, expected = encoded(hasher, anywhere[0], 500).location, partitioning.attach, []
    set_constants(monkeypatch, FOLD_FROM=100)
    deeds = {
        "add": lambda: Index(hasher, location).add(TEXTS[N : N + 2], [NAMES[0], "new"]),
        "fold": lambda: Index(hasher, location).remove(NAMES[:300:7] + NAMES[1:300:7] + NAMES[2:300:7]),
        "partition": lambda: partition(location, n_partitions=2),
        "overwrite": lambda: encoded(hasher, location, 300),
    }

    def after_the_rival(*arguments):
        monkeypatch.setattr(partitioning, "attach", attach)
        elsewhere(deeds[rival])
        expected.append(holds(location))
        return attach(*arguments)

    monkeypatch.setattr(partitioning, "attach", after_the_rival)
    store = partition(location, n_partitions=9)
    assert [holds(location)] == expected and finds_every_item(location)
    assert store._contents.header["partitions"]["count"] == 9


def partition_until_killed(location, fatal_step, environment):
    os.environ.update(environment)
    Saboteur(location).arm(fatal_step, 0, 0)
    partition(location, n_partitions=5)


@pytest.mark.slow
def test_a_kill_leaves_the_old_partitions_or_the_new(anywhere, hasher):
    (location, server), processes = anywhere, forks()
    items, outcomes = holds(encoded(hasher, location, 200).location), set()
    for fatal_step in count(0, 7):
        partition(location, n_partitions=3)
        files = server.fs.find("bucket") if server else files_of(Path(location))
        assert sum("partitions/" in name for name in files) == 3, "what the killed job left is swept"
        writer = processes.Process(target=partition_until_killed, args=(location, fatal_step, dict(os.environ)))
        writer.start(), writer.join()
        assert writer.exitcode in (0, -signal.SIGKILL) and holds(location) == items and finds_every_item(location)
        outcomes.add(Codes.open(location)._contents.header["partitions"]["count"])
        if writer.exitcode == 0:
            break
    assert outcomes == {3, 5}


def test_the_command_line(hasher, sspch, tmp_path):
    hasher.save("model"), encoded(hasher, "codes", 2000), np.save("queries.npy", QUERIES[:300])
    asked = "search", "model", "codes", "--queries", "queries.npy", "--view", "image"
    assert "has no partitions" in sspch(*asked, "--recall", 0.5, "-o", "exact.parquet").err
    sspch(*asked, "--recall", 95).refused("recall is 95")
    sspch("partition", "model").refused("model")
    sspch("encode", "model", "queries.npy", "--view", "image", "-o", "sample").succeeded()
    made = sspch("partition", "codes", "--partitions", 20, "--queries", "sample", "--json").json["partitioning"]
    assert made == sspch("info", "codes", "--json").json["partitioning"] and not made["partition_again"]
    assert made["partitions"] == 20 and made["mean_partition"] == 86 < made["largest_partition"]
    assert 1 < made["imbalance"] < made["largest_partition"] / 86

    sspch(*asked, "--recall", 0.5, "-o", "quick.parquet").succeeded()
    exact, quick = (pq.read_table(f"{name}.parquet")["distance"].to_numpy() for name in ("exact", "quick"))
    assert (quick >= exact).all() and 0.5 < np.mean(quick.reshape(-1, 10) <= exact[9::10, None]) < 1
    sspch("export", "codes", "-o", "codes.parquet").succeeded()
    assert pq.read_table("codes.parquet")["id"].to_pylist() == list(holds("codes"))

    Index(hasher, "codes").add(TEXTS[N : N + 400], NAMES[N : N + 400])
    assert sspch("info", "codes", "--json").json["partitioning"]["partition_again"]
    assert not sspch(*asked, "--recall", 0.5).err
    assert not sspch("partition", "codes", "--json").json["partitioning"]["partition_again"]
