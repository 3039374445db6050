"""An index against brute force on a dictionary: searches, changes, other writers, kills, and the ways out."""

import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import faiss
import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from faulty_s3 import LOST_ANSWER
from forks import forks
from helpers import complete, files_of, hamming, holds, mean_average_precision, set_constants, small
from places import FIXTURES, ROOT
from sabotage import Saboteur

from sspch_dist import Codes, Dataset, Index, SemiPairedHasher, SspchError, SspchWarning, evaluate, search
from sspch_dist.searching import code_writer

pytestmark = pytest.mark.filterwarnings("ignore::sspch_dist.SspchWarning")
(IMAGES, TEXTS), Y = complete(400, seed=5, noise=2)
NAMES = [f"item-{i}" for i in range(400)]


@pytest.fixture(scope="module")
def hasher():
    return small(n_bits=24, block_rows=32, refine=False).fit(Dataset(*complete(), names=("image", "text")))


def encoded(hasher, location, n=100, named=True):
    """A store of texts, of which every seventh is absent, and what it should hold."""
    texts = np.where(np.arange(n)[:, None] % 7 == 3, np.nan, TEXTS[:n])
    hasher.encode_to(Dataset([IMAGES[:n], texts], ids=NAMES[:n] if named else None), location, 1, overwrite=True)
    return {NAMES[i] if named else str(i): hasher.encode(TEXTS[i : i + 1], 1)[0] for i in range(n) if i % 7 != 3}


def as_lists(truth):
    return {name: code.tolist() for name, code in truth.items()}


def check_hits(hits, query_codes, truth, k, radius=None, own=None):
    for q, (distances, ids) in enumerate(zip(*hits, strict=True)):
        apart = {name: int(np.bitwise_count(code ^ query_codes[q]).sum()) for name, code in truth.items()}
        apart.pop(own and own[q], None)
        expected = sorted(d for d in apart.values() if radius is None or d <= radius)[:k]
        assert distances.tolist() == expected == [apart[str(name)] for name in ids.tolist()]
        assert len(set(ids.tolist())) == len(ids)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(4))
def test_any_run_of_changes_and_searches_equals_brute_force(seed, hasher, tmp_path, monkeypatch):
    set_constants(monkeypatch, FOLD_FROM=60, SMALL_STORE=0)
    rng, location, named = random.Random(seed), tmp_path / "codes", seed % 2
    truth = encoded(hasher, location, named=named)
    pool = NAMES[:130] if named else [*map(str, range(130)), *["x", "007"] * (seed == 2)]
    index, queries, folded = Index(hasher, location), hasher.encode(IMAGES[:3], 0), False
    for _ in range(70):
        ids, k = rng.sample(pool, rng.choice([1, 2, 9, 30])), rng.choice([1, 5, 200])
        step, radius = rng.choice(["add", "add", "remove", "remove", "reopen", "other"]), rng.choice([None, None, 6])
        if step in ("add", "other"):
            rows = TEXTS[rng.sample(range(400), len(ids))]
            (index if step == "add" else Index(hasher, location, memory_limit=0)).add(rows, ids)
            truth |= dict(zip(ids, hasher.encode(rows, 1), strict=True))
            index.refresh()
        elif step == "remove":
            index.remove(ids)
            truth = {name: code for name, code in truth.items() if name not in ids}
        else:
            index = Index(hasher, location, memory_limit=rng.choice([None, 0]))
            assert holds(location) == as_lists(truth)
            assert np.array_equal(*(hits[1] for hits in (search(queries, location), index.search(IMAGES[:3], 0))))
        only = rng.choice([None, rng.sample(pool, 40)])
        allowed = {name: code for name, code in truth.items() if only is None or name in only}
        n = rng.choice([1, 3])
        check_hits(index.search(IMAGES[:n], "image", k, only, radius=radius), queries, allowed, k, radius)
        own = rng.choice(list(truth))
        check_hits(index.like(own, k, only, radius=radius), [truth[own]], allowed, k, radius, [own])
        assert len(index) == len(truth) and len(list(location.glob("changes/*"))) <= 6
        folded |= not (location / "changes").exists()
    assert folded


def test_the_edges_give_the_obvious_result_or_a_message(hasher, tmp_path):
    truth = encoded(hasher, tmp_path / "codes")
    index, before = Index(hasher, Codes.open(tmp_path / "codes")), files_of(tmp_path)
    with pytest.warns(SspchWarning, match="'nobody'"):
        index.remove(["nobody"])
    for message, action in {
        "No item has the id 'item-3'": lambda: index.like(["item-0", "item-3"]),
        "all NaN": lambda: index.search(np.full((1, 12), np.nan), 0),
        "occur twice": lambda: index.add(TEXTS[:2], ["a", "a"]),
        "1 ids for 2 rows": lambda: index.add(TEXTS[:2], ["a"]),
        "need them too": lambda: index.add(TEXTS[:2]),
        "12 columns": lambda: index.add(IMAGES[:1], ["a"]),
        "k is 0": lambda: index.search(IMAGES[:1], 0, k=0),
        "another model": lambda: Index(small(random_state=1, refine=False).fit(*complete()), tmp_path / "codes"),
    }.items():
        with pytest.raises(SspchError, match=message):
            action()
    assert files_of(tmp_path) == before and index.search(IMAGES[:0], 0)[1].shape == (0, 10)
    assert index.search(IMAGES[0], 0, only=[])[1].shape == (1, 0)
    with pytest.warns(SspchWarning, match="no feature"):
        index.search(sp.csr_array((1, 12)), 0)
    index.remove(truth)
    for empty in (index, Index(hasher, tmp_path / "codes", memory_limit=0)):
        assert len(empty) == 0 and empty.search(IMAGES[:2], 0, rerank=True)[0].shape == (2, 0)
    encoded(hasher, tmp_path / "codes")  # the same arrays again, without the changes
    index.refresh()
    assert len(index) == len(truth)


@pytest.mark.parametrize("fold_by", [10, 2**20])
def test_rows_without_ids_are_numbered_on(fold_by, hasher, tmp_path, monkeypatch):
    set_constants(monkeypatch, FOLD_BY=fold_by)
    truth = encoded(hasher, tmp_path / "codes", named=False)
    index = Index(hasher, tmp_path / "codes")
    index.remove(99), truth.pop("99")
    assert index.add(TEXTS[100:120]).tolist() == list(range(100, 120))
    assert index.search(TEXTS[119], 1, only=[119, 99])[1].tolist() == [[119]]
    index.add(TEXTS[200:230], [*NAMES[:29], "5"])
    truth |= zip(map(str, range(100, 120)), hasher.encode(TEXTS[100:120], 1), strict=True)
    truth |= zip([*NAMES[:29], "5"], hasher.encode(TEXTS[200:230], 1), strict=True)
    assert holds(tmp_path / "codes") == as_lists(truth) and os.listdir(tmp_path) == ["codes"]


def test_a_change_reads_no_array_and_a_reader_keeps_its_moment(hasher, tmp_path):
    truth = encoded(hasher, tmp_path / "codes")
    earlier, index = Codes.open(tmp_path / "codes"), Index(hasher, tmp_path / "codes", memory_limit=0)
    for name in ("codes", "ids"):
        os.rename(tmp_path / "codes" / name / "c", tmp_path / name.upper())
    index.add(TEXTS[:2], ["new", "item-0"]), index.remove("item-1")
    for name in ("codes", "ids"):
        os.rename(tmp_path / name.upper(), tmp_path / "codes" / name / "c")
    assert earlier.read()[1].tolist() == list(truth) and len(index) == len(truth)
    next(tmp_path.glob("codes/changes/*")).unlink()
    with pytest.raises(SspchError, match="is missing"):
        Codes.open(tmp_path / "codes")


def test_blocks_are_searched_on_the_cluster(hasher, tmp_path, client, monkeypatch):
    set_constants(monkeypatch, SMALL_STORE=0)
    encoded(hasher, tmp_path / "codes", 400)
    in_memory, streamed = Index(hasher, tmp_path / "codes"), Index(hasher, tmp_path / "codes", memory_limit="1B")
    in_memory.remove(in_memory.search(IMAGES[0], 0, k=50)[1]), streamed.refresh()
    for options in ({}, {"only": NAMES[::3]}, {"rerank": True}):
        found = [index.search(IMAGES[:4], 0, **options)[1].tolist() for index in (in_memory, streamed)]
        assert found[0] == found[1]


@pytest.mark.slow
def test_writers_and_readers_side_by_side_lose_nothing(anywhere, hasher, monkeypatch):
    set_constants(monkeypatch, FOLD_FROM=20)
    (location, server), rng = anywhere, random.Random(0)
    before, shared = len(encoded(hasher, location, 30)), Index(hasher, location)
    if server:
        server.fault = lambda request: (
            LOST_ANSWER if request["REQUEST_METHOD"] == "PUT" and rng.random() < 0.1 else None
        )

    def work(number):
        index = shared if number % 2 else Index(hasher, location)
        for turn in range(4):
            index.add(TEXTS[:2], [f"{number}-{turn}-{side}" for side in "ab"])
            assert (shared.search(IMAGES[0], 0, k=999)[1].size - before) % 2 == 0

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert len(holds(location)) == before + 32


def change_until_killed(model, location, fatal_step, fold, environment):
    os.environ.update(environment)
    code_writer.FOLD_FROM = 10 if fold else 2**14
    index = Index(SemiPairedHasher.load(model), location)
    Saboteur(location).arm(fatal_step, 0, 0)
    index.remove(NAMES[:20]) if fatal_step % 2 else index.add(TEXTS[200:220], NAMES[20:40])


@pytest.mark.slow
@pytest.mark.parametrize("fold", [False, True])
def test_a_kill_leaves_the_state_before_or_after(fold, anywhere, hasher, tmp_path):
    (location, _), processes = anywhere, forks()
    hasher.save(tmp_path / "model")
    outcomes = set()
    for fatal_step in count(0, 13 if fold else 3):
        encoded(hasher, location, 30), Index(hasher, location).add(TEXTS[:1], ["first"])
        before = holds(location)
        added = before | as_lists(dict(zip(NAMES[20:40], hasher.encode(TEXTS[200:220], 1), strict=True)))
        after = {name: code for name, code in before.items() if name not in NAMES[:20]} if fatal_step % 2 else added
        arguments = tmp_path / "model", location, fatal_step, fold, dict(os.environ)
        writer = processes.Process(target=change_until_killed, args=arguments)
        writer.start(), writer.join()
        found = holds(location)
        assert found == after if writer.exitcode == 0 else writer.exitcode == -9 and found in (before, after)
        outcomes.add(found == after)
        Index(hasher, location).add(TEXTS[:1], ["next"])  # the dead writer is in nobody's way
        assert set(holds(location)) == {*found, "next"}
        if writer.exitcode == 0:
            break
    assert outcomes == {False, True}


def test_stores_of_every_version_open_and_take_changes(tmp_path):
    for version in ("v1", "v2"):
        shutil.copytree(FIXTURES / version / "default-codes.zarr", location := tmp_path / version)
        hasher, before = SemiPairedHasher.load(FIXTURES / version / "default.sspch"), holds(location)
        index = Index(hasher, location)
        index.add(np.eye(6)[:2], ["new", "011"]), index.remove(["010"]), before.pop("010")
        assert holds(location) == before | dict(
            zip(["new", "011"], hasher.encode(np.eye(6)[:2], 1).tolist(), strict=True)
        )
    assert holds(FIXTURES / "v2/changed-codes.zarr") == holds(tmp_path / "v2")


def test_reranking_orders_by_the_values_against_the_bits(hasher, tmp_path):
    truth = encoded(hasher, tmp_path / "codes")
    signs = np.unpackbits(np.array(list(truth.values())), axis=1, bitorder="little") * 2.0 - 1
    products = dict(zip(truth, (signs @ hasher.transform(IMAGES[:1], 0)[0]).tolist(), strict=True))
    for options in ({"k": 20}, {"radius": 24}, {"k": 20, "radius": 24}):
        distances, ids = Index(hasher, tmp_path / "codes").search(IMAGES[:1], 0, rerank=True, **options)
        assert [products[name] for name in ids[0]] == pytest.approx(sorted(products.values())[::-1][: options.get("k")])
        assert (
            distances[0].tolist() == hamming(hasher.encode(IMAGES[:1], 0), [truth[name] for name in ids[0]])[0].tolist()
        )


@pytest.mark.parametrize("linked", [False, True])
def test_evaluate_reports_reranking_as_brute_force_does(linked):
    (views, y), hasher = (
        complete(90, seed=3, noise=3),
        small(n_bits=64, block_rows=32, refine=False, favour="partner").fit(*complete()),
    )
    data = Dataset(views, y, pairs=np.tile(np.arange(90)[:, None], 2) if linked else None)
    for v, direction in enumerate(evaluate(hasher, data, rerank=True)["directions"]):
        apart = -hasher.transform(views[v], v) @ np.sign(hasher.transform(views[1 - v], 1 - v)).T
        for name, cutoff in (("map_at_r", 50), ("map", None)):
            expected = mean_average_precision(apart, y[:, None] == y, cutoff)
            assert direction["class"][name] == pytest.approx(expected, abs=0.003)
        least, most = (
            (ahead(apart, apart.diagonal()[:, None]).sum(axis=1) < 10 + tied).mean()
            for ahead, tied in ((np.less_equal, 1), (np.less, 0))
        )
        assert least <= direction["partner"]["recall_at_10"] <= most < least + 0.05


def test_reranked_scores_of_constant_codes_are_those_of_chance(trained):
    same = Dataset([np.ones((1000, 12)), np.ones((1000, 9))], np.repeat([0, 1, 2, 3], 250))
    for direction in evaluate(trained[0], same, max_queries=200, rerank=True)["directions"]:
        assert direction["partner"]["recall_at_100"] == pytest.approx(0.1, abs=0.07)


def test_the_commands(sspch, hasher, tmp_path):
    hasher.save("model"), np.save("new.npy", TEXTS[100:103]), np.save("q.npy", IMAGES[:2])
    truth = encoded(hasher, "codes")
    for name, lines in (
        ("new.ids.txt", "a\n007\nitem-0\n"),
        ("gone.csv", "id\nitem-1\nx\n"),
        ("few.txt", "a\n007\nitem-1"),
    ):
        (tmp_path / name).write_text(lines)
    append = ("encode", "model", "new.npy", "--view", "text", "-o", "codes", "--append")
    assert sspch(*append, "--json").json["added"] == 3
    assert sspch("remove", "codes", "item-2", "--ids", "gone.csv", "--json").json["removed"] == 2
    truth |= zip(["a", "007", "item-0"], hasher.encode(TEXTS[100:103], 1), strict=True)
    truth.pop("item-1"), truth.pop("item-2")
    assert holds("codes") == as_lists(truth) and sspch("info", "codes", "--json").json["codes"] == len(truth)
    find, index = ("search", "model", "codes", "--json"), Index(hasher, "codes")
    for flags, hits in (
        (("--queries", "q.npy", "--only", "few.txt"), index.search(IMAGES[:2], 0, only=["a", "007"])),
        (("--queries", "q.npy", "--rerank"), index.search(IMAGES[:2], 0, rerank=True)),
        (("--like", "007", "--like", "a", "-k", 3), index.like(["007", "a"], 3)),
    ):
        assert [result["ids"] for result in sspch(*find, *flags).json["results"]] == hits[1].tolist()
    sspch(*find).refused("--like"), sspch(*find, "--like", "7").refused("No item")
    sspch(*append[:4], "image", *append[5:]).refused("holds the view 'text'")

    for name in ("out.parquet", "out.npy", "other.faiss"):
        sspch("export", "codes", "-o", name).succeeded()
    table, flat = pq.read_table("out.parquet").to_pydict(), faiss.read_index_binary("other.faiss")
    assert dict(zip(table["id"], table["code"], strict=True)) == as_lists(truth)
    assert np.load("out.npy").tolist() == table["code"] == flat.reconstruct_n(0, flat.ntotal).tolist()
    assert (tmp_path / "out.ids.txt").read_text().split() == table["id"]
    sspch("export", "codes", "-o", "out.faiss").refused("out.ids.txt already exists")

    docs = (ROOT / "docs/serving.md").read_text()
    lines = next(block.split("```")[0] for block in docs.split("```python") if "import faiss" in block)
    sspch("export", "codes", "-o", "images.faiss").succeeded()
    exec(lines, found := {"hasher": hasher, "texts": TEXTS[:3]})
    check_hits((found["distances"], found["hits"]), hasher.encode(TEXTS[:3], 1), truth, 10)
