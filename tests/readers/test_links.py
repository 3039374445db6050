"""Many-to-many pairs, against the same corpus with its items copied, and against brute force."""

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from helpers import SMALL_FLAGS, complete, files_of, hamming, set_constants, small, to_zarr
from scipy.stats import hypergeom

from sspch_dist import Codes, Dataset, SspchError, evaluate
from sspch_dist.storage.rows import links
from sspch_dist.storage.rows.sources import MemorySource
from sspch_dist.storage.rows.spans import split
from sspch_dist.storage.stores import exports


def linked(seed=0, photos=120):
    """Photos with up to four captions, in no order; some captions have two photos, and some items no partner."""
    rng = np.random.default_rng(seed)
    (images, texts), y = complete(photos, seed=seed)
    owners = rng.permutation(np.repeat(np.arange(photos), rng.integers(5, size=photos)))
    captions = texts[owners] + rng.normal(size=(len(owners), 9))
    pairs = np.column_stack([owners, np.arange(len(owners))])[10:]
    pairs = np.vstack([pairs, np.column_stack([rng.integers(photos, size=20), pairs[:20, 1]])])
    return [images, captions], np.where(rng.random(photos) < 0.6, y, -1), np.unique(pairs, axis=0)


def copied(views, y, pairs):
    """The same corpus with a row for each link, and each row's photo or -1."""
    rows = [(i, j) for i in range(len(y)) for j in pairs[pairs[:, 0] == i, 1].tolist() or [-1]]
    rows = np.array(rows + [(-1, j) for j in range(len(views[1])) if j not in pairs[:, 1]])
    padded = [np.vstack([view, np.full(view.shape[1], np.nan)]) for view in views]
    return [padded[v][rows[:, v]] for v in (0, 1)], np.r_[y, -1][rows[:, 0]], rows[:, 0]


VIEWS, Y, PAIRS = linked()
IDS = [[f"photo{i}" for i in range(len(Y))], [f"caption{j}" for j in range(len(VIEWS[1]))]]
HASHER = small().fit(*copied(VIEWS, Y, PAIRS)[:2])


@pytest.fixture(params=["memory", "zarr", "dask", "store"])
def data(request, tmp_path, monkeypatch):
    set_constants(monkeypatch, BLOCK_LINKS=100)
    views = {
        "zarr": lambda: [to_zarr(tmp_path / str(v), VIEWS[v], 50) for v in (0, 1)],
        "dask": lambda: [da.from_array(view, 70) for view in VIEWS],
    }.get(request.param, lambda: VIEWS)()
    shuffled = np.random.default_rng(0).permutation(np.vstack([PAIRS, PAIRS[:7]]))  # a repeated link counts once
    dataset = Dataset(views, Y, pairs=shuffled, ids=IDS)
    return dataset.save(tmp_path / "store") if request.param == "store" else dataset


@pytest.mark.slow
def test_links_train_and_update_as_copies_do(data):
    np.testing.assert_allclose(small(block_rows=64).fit(data).W_, HASHER.W_, atol=1e-8)
    by_links = small().fit(*complete(seed=1)).partial_fit(data)
    by_copies = small().fit(*complete(seed=1)).partial_fit(*copied(VIEWS, Y, PAIRS)[:2])
    np.testing.assert_allclose(by_links.W_, by_copies.W_, atol=1e-8)


def test_links_are_refined_as_copies_are():
    views = [sp.csr_array(VIEWS[0]), VIEWS[1]]
    rows, y, _ = copied(VIEWS, Y, PAIRS)
    by_links = small(refine=True).fit(Dataset(views, Y, pairs=PAIRS))
    assert by_links.model_id_ == small(refine=True).fit([sp.csr_array(rows[0]), rows[1]], y).model_id_


def test_each_item_is_encoded_once_under_its_id(data, tmp_path):
    for v in (0, 1):
        expected = HASHER.encode(VIEWS[v], v)
        codes, ids = HASHER.encode_to(data, tmp_path / f"codes{v}", v).read()
        assert np.array_equal(codes, expected) and ids.tolist() == IDS[v]
        assert np.array_equal(HASHER.encode(data, v), expected)
        assert np.array_equal(HASHER.predict(data, v), HASHER.predict(VIEWS[v], v))


@pytest.mark.parametrize("block_rows", [None, 16])
def test_a_photos_scores_are_the_mean_over_its_links(data, block_rows, tmp_path, monkeypatch):
    rows, y, owners = copied(VIEWS, Y, PAIRS)
    by_row = {"scores": HASHER.propagate(rows, y), "graph": HASHER.anchor_graph(rows).toarray()}
    expected = {name: np.array([x[owners == i].mean(axis=0) for i in range(len(Y))]) for name, x in by_row.items()}
    monkeypatch.setattr(HASHER, "block_rows", block_rows)
    graph = HASHER.anchor_graph(data)
    np.testing.assert_allclose(HASHER.propagate(data), expected["scores"], atol=1e-9)
    np.testing.assert_allclose(graph.toarray() if sp.issparse(graph) else graph, expected["graph"], atol=1e-9)
    HASHER.propagate_to(data, tmp_path / "scores", graph=True)
    batches = list(exports.predictions(str(tmp_path / "scores")))
    stored = {name: [value for batch in batches for value in batch[name]] for name in batches[0]}
    assert stored["id"] == IDS[0] and stored["given"] == (Y >= 0).tolist()
    assert stored["label"] == expected["scores"].argmax(axis=1).astype(str).tolist()


def test_any_linked_item_is_a_partner_and_captions_have_their_photos_classes(data):
    distances = hamming(HASHER.encode(VIEWS[0], 0), HASHER.encode(VIEWS[1], 1))
    partner = np.zeros(distances.shape, bool)
    partner[tuple(PAIRS.T)] = True
    labels = [Y[:, None] == np.arange(4), partner.T @ (Y[:, None] == np.arange(4))]
    rng = np.random.default_rng(0)
    for v, report in enumerate(evaluate(HASHER, data)["directions"]):
        apart, wanted = (distances.T, partner.T) if v else (distances, partner)
        queries = wanted.any(axis=1)
        assert (report["partner"]["queries"], report["partner"]["database"]) == (queries.sum(), apart.shape[1])
        tops = [np.argsort(apart + rng.random(apart.shape))[:, :10] for _ in range(100)]
        found = np.mean([np.take_along_axis(wanted, top, axis=1).any(axis=1)[queries] for top in tops])
        assert report["partner"]["recall_at_10"] == pytest.approx(found, abs=0.01)
        chance = hypergeom.sf(0, apart.shape[1], wanted[queries].sum(axis=1), 10).mean()
        assert report["partner"]["chance"]["recall_at_10"] == pytest.approx(chance)

        known = np.ix_(labels[v].any(axis=1), labels[1 - v].any(axis=1))
        apart, relevant = apart[known], (labels[v] @ labels[1 - v].T)[known]
        tops = [np.argsort(apart + rng.random(apart.shape))[:, :10] for _ in range(50)]
        precision = np.mean([np.take_along_axis(relevant, top, axis=1) for top in tops])
        assert (report["class"]["queries"], report["class"]["database"]) == apart.shape
        assert report["class"]["precision_at_k"] == pytest.approx(precision, abs=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_the_index_of_any_links_in_blocks_is_the_one_worked_out_whole(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    set_constants(monkeypatch, BLOCK_LINKS=int(rng.integers(1, 9)))
    monkeypatch.setattr(links, "VECTOR_CHUNK", 16)
    counts = rng.integers(1, 70, size=2)
    pairs = np.unique(rng.integers(counts, size=(rng.choice([0, 3, 40, 300]), 2)), axis=0)
    items = [MemorySource(np.arange(count * 1.0)[:, None], "items") for count in counts]
    expected = np.nan_to_num(np.hstack(copied([view.array for view in items], np.zeros(counts[0]), pairs)[0]), nan=-1)
    stored = MemorySource(pairs, "links")
    stored.in_memory = False
    index, spans = links.LinkIndex(stored, items), split(len(expected), 7)
    assert np.array_equal(
        np.vstack([part.matrix(*span) for part, span in zip(index.parts(spans), spans, strict=True)]), expected
    )
    owners = expected[expected[:, 0] >= 0, 0]
    assert list(map(index.first_row, range(counts[0] + 1))) == np.searchsorted(owners, range(counts[0] + 1)).tolist()
    assert np.array_equal(index.links_to(5, 20), pairs[(pairs[:, 1] >= 5) & (pairs[:, 1] < 20)])
    assert index.shape == expected.shape and index.pair_counts[1][-1] == len(pairs)


def test_the_whole_job_on_a_cluster(client, tmp_path):
    data = Dataset(VIEWS, Y, pairs=PAIRS).save(tmp_path / "store")
    hasher = small(refine=True).fit(data)
    assert hasher.model_id_ == small(refine=True).fit(Dataset(VIEWS, Y, pairs=PAIRS)).model_id_
    assert hasher.propagate(data).compute().shape == (len(Y), 4) and hasher.score(data) > 0.8


def test_a_store_keeps_each_item_once_and_reads_back_as_links(tmp_path):
    data = Dataset(VIEWS, Y, pairs=PAIRS, ids=[IDS[0], None]).save(tmp_path / "store")
    assert sum(map(len, files_of(tmp_path / "store/views/0").values())) < 2.2 * VIEWS[0].nbytes  # one padded chunk
    (rows, _, owners), (views, _, ids) = copied(VIEWS, Y, PAIRS), data.read()
    assert all(np.array_equal(views[v], rows[v], equal_nan=True) for v in (0, 1)) and len(data) == len(owners)
    assert ids[:, 0].tolist() == [f"photo{i}" if i >= 0 else "" for i in owners]


def test_an_absent_item_unpairs_its_links_and_a_bad_value_is_named_by_its_own_row():
    images = VIEWS[0].copy()
    images[PAIRS[50, 0]] = np.nan
    hasher = small().fit(Dataset([images, VIEWS[1]], Y, pairs=PAIRS))
    assert hasher._model.counts["pairs"] == (PAIRS[:, 0] != PAIRS[50, 0]).sum()
    images[77, 3] = np.inf
    with pytest.raises(SspchError, match="row 77, column 3"):
        small().fit(Dataset([images, VIEWS[1]], Y, pairs=PAIRS))


BAD = {
    "names row 120 of view 0, which has 120 rows": {"pairs": [[0, 0], [120, 1]]},
    "names row -1 of view 1": {"pairs": [[0, -1]]},
    "shape": {"pairs": PAIRS.T},
    "row numbers": {"pairs": [["photo1", "caption1"]]},
    "Leave out paired": {"pairs": PAIRS, "paired": 3},
    "view 0 has 120 items": {"pairs": PAIRS, "y": np.zeros(len(VIEWS[1]))},
    "two arrays": {"pairs": PAIRS, "ids": IDS[0]},
    "both views": {"pairs": np.empty((0, 2), int)},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_links_are_named(message):
    with pytest.raises(SspchError, match=message):
        small().fit(Dataset(VIEWS, **BAD[message]))


NAMED = [(IDS[0][i], IDS[1][j]) for i, j in PAIRS]
FILES = ("--view", "image=images.npy", "--view", "text=texts.npy")


def write_files(folder, order=slice(None)):
    for name, view, ids in zip(("images", "texts"), VIEWS, IDS, strict=True):
        np.save(folder / f"{name}.npy", view[order])
        (folder / f"{name}.ids.txt").write_text("\n".join(ids[order]))
    np.save(folder / "y.npy", Y[order])
    (folder / "links.csv").write_text(table(NAMED[order], "image,text"))


def table(rows, header=None, separator=","):
    return "\n".join([header] * bool(header) + [separator.join(map(str, row)) for row in rows])


def test_ingest_keeps_every_link_and_label_and_puts_linked_items_together(sspch, tmp_path):
    write_files(tmp_path)
    summary = sspch("ingest", "c.zarr", *FILES, "--labels", "y.npy", "--pairs", "links.csv", "--json").json
    assert (summary["links"], summary["unmatched_links"], summary["labelled"]) == (len(PAIRS), 0, (Y >= 0).sum())
    assert [view["rows"] for view in summary["views"]] == [len(view) for view in VIEWS]
    views, labels, ids = Dataset.open("c.zarr").read()
    assert {tuple(row) for row in ids.tolist() if all(row)} == set(NAMED)
    for v in (0, 1):
        items = [IDS[v].index(name) for name in ids[:, v] if name]
        assert np.array_equal(views[v][ids[:, v] != ""], VIEWS[v][items])
    photos = [IDS[0].index(name) for name in ids[:, 0] if name]
    assert np.array_equal(labels[: len(photos)], Y[photos, None] == np.arange(4))
    assert np.median(np.abs(np.diff(Dataset.open("c.zarr")._corpus.links.pairs.matrix(0, len(PAIRS))[:, 1]))) == 1

    for source in (("c.zarr",), (*FILES, "--labels", "y.npy", "--pairs", "links.csv")):
        sspch("train", *source, "-o", "model", *SMALL_FLAGS, "--workers", 0, "--overwrite").succeeded()
        assert sspch("propagate", "model", *source, "-o", "y.csv", "--workers", 0, "--overwrite", "--json").json[
            "scored"
        ] == len(Y)
    sspch("encode", "model", "c.zarr", "--view", "image", "-o", "codes").succeeded()
    assert sorted(Codes.open("codes").read()[1]) == sorted(IDS[0])
    sspch("train", *source, "-o", "links.csv", "--overwrite").refused("input")


FORMS = {
    "no header": lambda: table(NAMED),
    "other names": lambda: table(NAMED, "photo,caption"),
    "named in the other order": lambda: table([row[::-1] for row in NAMED], "Text ID;Image ID", ";"),
    "unnamed in the other order": lambda: table([row[::-1] for row in NAMED], separator="\t"),
    "a pandas index": lambda: table([(i, *row) for i, row in enumerate(NAMED)], ",photo,caption"),
    "more columns, and repeats": lambda: table([(0.5, *row) for row in NAMED + NAMED[:3]], "weight,image,text"),
    "from Windows": lambda: "\ufeff" + table(NAMED, "image,text").replace("\n", "\r\n") + "\r\n,\r\n",
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", [*FORMS, "parquet", "npy", "files in another order, labels by id"])
def test_the_store_does_not_depend_on_the_form_of_the_files(form, sspch, tmp_path, monkeypatch):
    write_files(tmp_path)
    sspch("ingest", "clean", *FILES, "--labels", "y.npy", "--pairs", "links.csv").succeeded()
    links, labels = "links.csv", "y.npy"
    set_constants(monkeypatch, HELD_ROWS=10)  # through working copies
    if form in FORMS:
        (tmp_path / links).write_bytes(FORMS[form]().encode())
    elif form == "parquet":
        pq.write_table(pa.table(list(zip(*NAMED, strict=True)), ["photo", "caption"]), links := "links.parquet")
    elif form == "npy":
        np.save(links := "links.npy", np.array(NAMED))
    else:
        write_files(tmp_path, slice(None, None, -1))
        known = [(name, label) for name, label in zip(IDS[0], Y, strict=True) if label >= 0]
        (tmp_path / (labels := "y.csv")).write_text(table(known, "id,label"))
    assert sspch("ingest", "other", *FILES, "--labels", labels, "--pairs", links, "--json").json["unmatched_links"] == 0
    assert files_of(tmp_path / "other") == files_of(tmp_path / "clean")


def test_without_ids_links_are_row_numbers(sspch, tmp_path):
    for name, view in zip(("images", "texts"), VIEWS, strict=True):
        np.save(f"{name}.npy", view)
    np.savetxt("links.csv", PAIRS, "%d", ",")
    sspch("ingest", "c.zarr", *FILES, "--pairs", "links.csv").succeeded()
    assert np.array_equal(Dataset.open("c.zarr").read()[0][1], copied(VIEWS, Y, PAIRS)[0][1], equal_nan=True)


def test_a_link_to_an_unknown_id_is_reported(sspch, tmp_path):
    write_files(tmp_path)
    ingest = ("ingest", "c.zarr", *FILES, "--pairs", "links.csv", "--overwrite", "--json")
    strays = [("gone", "lost"), ("photo1", "lost"), ("gone", "caption1")]
    for rows, header in ((strays + NAMED, "photo,caption"), (strays[1:] + NAMED + strays[:1], None)):
        (tmp_path / "links.csv").write_text(table(rows, header))
        outcome = sspch(*ingest)
        assert (outcome.json["links"], outcome.json["unmatched_links"]) == (len(PAIRS), 3)
        assert "3 link(s)" in outcome.err and "'photo1' to 'lost'" in outcome.err
    (tmp_path / "links.csv").write_text(table(strays, "image,text"))
    sspch(*ingest).refused("No link", "'gone' to 'lost'")
    (tmp_path / "links.csv").write_text(table([(*row, "x") for row in NAMED], "a,b,c"))
    sspch(*ingest).refused("two columns of ids", "links.csv:A,B")
