"""Text as a view: from every format, and through every command."""

import json
import tracemalloc
import warnings
from string import ascii_lowercase

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import SMALL_FLAGS, WIDE, hamming, partner_recall, small

from sspch_dist import Dataset, Index, SemiPairedHasher, SspchError, catalogues, check, open_view

RECORDS = pd.DataFrame(
    {
        "id": [f"p{i}" for i in range(6)],
        "name": ["Red kettle, 1.5 l", 'A 12" pan', "京都の茶碗", None, "=SUM(A1) mug", "Two\nlines of text"],
        "note": ["boils water fast", None, "for green tea", "no name at all", "a mug", "long and plain"],
        "price": [19.9, None, 1200, 3, 0.5, 7],
    }
)
CELLS = [
    ["Red kettle, 1.5 l", "boils water fast", "19.9"],
    ['A 12" pan', "", ""],
    ["京都の茶碗", "for green tea", "1200"],
    ["", "no name at all", "3"],
    ["=SUM(A1) mug", "a mug", "0.5"],
    ["Two\nlines of text", "long and plain", "7"],
]


def sentences(n=2500):
    """Two made-up languages, of which the second has no spaces; and the class of each first word."""
    rng = np.random.default_rng(0)
    words = ["".join(rng.choice(list("abcdefghiklmnoprstu"), 5)) for _ in range(200)]
    chosen = rng.integers(200, size=(n, 7))
    first = [" ".join(words[word] for word in row) for row in chosen]
    return first, ["".join(chr(0x4E00 + word) for word in row[::-1]) for row in chosen], chosen[:, 0] % 3


def cells_of(data):
    return data.read()[0][0].tolist()


def from_file(path):
    return Dataset.from_files({"a": path, "b": path}, keep_order=True)


WRITERS = {
    "t.csv": lambda path: RECORDS.to_csv(path, index=False),
    "t.tsv": lambda path: RECORDS.to_csv(path, sep="\t", index=False),
    "t.txt": lambda path: RECORDS.to_csv(path, sep="\t", index=False, encoding="utf-16"),
    "german.csv": lambda path: RECORDS.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-8-sig"),
    "indexed.csv.gz": lambda path: RECORDS.to_csv(path),
    "t.parquet": lambda path: RECORDS.to_parquet(path, row_group_size=2),
    "narrow.parquet": lambda path: RECORDS.astype({"price": "f4", "note": "category"}).to_parquet(path),
    "t.jsonl": lambda path: RECORDS.to_json(path, orient="records", lines=True),
    "t.feather": lambda path: pl.from_pandas(RECORDS).write_ipc(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_cells(name, tmp_path):
    WRITERS[name](tmp_path / name)
    stored = from_file(tmp_path / name).save(tmp_path / "store")
    assert cells_of(stored) == CELLS and stored.read()[2].tolist() == RECORDS["id"].tolist()


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, lambda frame: dd.from_pandas(frame, 3)])
def test_every_frame_gives_the_same_cells(kind, tmp_path):
    data = Dataset([kind(RECORDS), RECORDS[::-1]])
    assert cells_of(data) == cells_of(data.save(tmp_path / "store")) == data.read()[0][1].tolist() == CELLS


def test_shards_may_have_their_columns_in_any_order(tmp_path):
    RECORDS[:3].to_csv(tmp_path / "part-0.csv", index=False)
    RECORDS[3:].iloc[:, ::-1].to_csv(tmp_path / "part-1.csv", index=False)
    assert cells_of(from_file(tmp_path)) == CELLS


def test_each_line_is_an_item_and_an_empty_one_keeps_its_place(tmp_path):
    lines = ['"Well, no," she said.', "", "id", "Yes, in 1999; or so", "Fine, then."]
    (tmp_path / "a.txt").write_text("\n".join(lines) + "\n\n")
    (tmp_path / "b.txt").write_text("Nein, sagte sie.\nLeer, hier\nJa, Kennung\nJa, etwa\nGut, dann.")
    first, second = Dataset.from_files({"a": tmp_path / "a.txt", "b": tmp_path / "b.txt"}).read()[0]
    assert np.isnan(first[:, 0]).tolist() == [False, True, False, False, False]
    assert first[[0, 2, 3, 4], 0].tolist() == list(filter(None, lines)) and second[0, 0] == "Nein, sagte sie."


def test_a_table_without_a_header_keeps_its_first_row(tmp_path):
    (tmp_path / "t.tsv").write_text("A man rides a horse.\tEin Mann reitet ein Pferd.\nTwo dogs play.\tZwei Hunde.\n")
    data = Dataset.from_files({"en": f"{tmp_path}/t.tsv:1", "de": f"{tmp_path}/t.tsv:2"})
    assert cells_of(data) == [["A man rides a horse."], ["Two dogs play."]]


@pytest.mark.parametrize(
    ("columns", "width"),
    [
        ({"name": "Acme kettle {}", "price": 1.5}, 2),
        ({"sku": "K-{}", "name": "Acme kettle {}", "label": "a", "price": 1.5}, 2),
        ({"id": "{}", "name": "Acme kettle {}", "cluster_id": "{}", "ean": "40000{}"}, 2),
        ({"id": "{}", "tags": ["red", "steel"], "name": "Acme kettle {}"}, 2),
        ({"id": "{}", "caption": "a long caption of photo {}", "f0": 1.5, "f1": 2.5}, None),
        ({"id": "{}", "caption": "a long caption of photo {}", "vector": [1.5, 2.5]}, None),
        ({"name": "Ada {}", "height": 1.5, "weight": 2.5}, None),
    ],
)
def test_a_table_is_text_if_its_words_say_more_than_its_numbers(columns, width):
    rows = [{k: cell.format(i) if isinstance(cell, str) else cell for k, cell in columns.items()} for i in range(20)]
    with warnings.catch_warnings(action="ignore"):
        view = Dataset([pd.DataFrame(rows), np.ones((20, 3))]).read()[0][0]
    assert (view.dtype.kind, view.shape[1]) == (("T", width) if width else ("f", 2))


@pytest.fixture(scope="module")
def translator():
    first, second, _ = sentences()
    return small(**WIDE, refine=True).fit(Dataset([first[:1500], second[:1500]], names=("latin", "han")))


def test_strings_are_learned_from_and_served(translator, tmp_path):
    first, second, _ = (part[2000:] for part in sentences())
    assert partner_recall(translator, [first, second]) > 0.8
    translator.save(tmp_path / "model", statistics=False)
    hasher, codes = SemiPairedHasher.load(tmp_path / "model"), translator.encode(first, 0)
    for same in (np.array(first), tuple(first), pd.Series(first), pl.DataFrame({"other_name": first})):
        assert np.array_equal(hasher.encode(same, 0), codes)
    index = Index(hasher, hasher.encode_to([None, "", *second], tmp_path / "codes", "han"))
    assert len(index) == 500 and index.search(first[7], "latin", k=1)[1].tolist() == [[9]]
    index.add([second[7] + "。"], ids=[1000])
    assert set(index.search([first[7].upper()], "latin", k=2)[1][0]) == {9, 1000}
    for rows, words in (([first[0], ""], "empty"), (["a", 3], "a string or None"), (np.ones((2, 3)), "of text")):
        with pytest.raises(SspchError, match=words):
            hasher.encode(rows, 0)
    with pytest.raises(SspchError, match="limit is 1,048,576"):
        hasher.encode(["a " * 2**20], 0)


def test_an_update_learns_from_more_text():
    first, second, _ = sentences()
    mispaired = [first[:150], second[150:300]]
    hasher, unseen = small(**WIDE, refine=False).fit(mispaired), [first[2000:], second[2000:]]
    before = partner_recall(hasher, unseen)
    assert partner_recall(hasher.partial_fit([first[400:2000], second[400:2000]]), unseen) > 0.7 > 0.1 > before


def test_a_wide_table_takes_little_memory_and_an_update_knows_its_rows():
    first, second, _ = sentences(300)
    ids = [f"s{i}" for i in range(300)]
    views = [pd.DataFrame({"id": ids, **dict.fromkeys(ascii_lowercase, texts)}) for texts in (first, second)]
    tracemalloc.start()
    hasher = small(refine=False, favour="partner").fit(views)
    hasher.encode(views[0], 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**28  # a byte for each of the packed rows' columns would be more
    for batch in (views, [view.assign(a=view["a"] + " again") for view in views]):
        with pytest.raises(SspchError, match=r"already|revis"):
            hasher.partial_fit(batch)


def test_a_number_beside_text_is_learned_from():
    rng = np.random.default_rng(0)
    sizes = rng.uniform(0, 8, 700)
    table = pd.DataFrame(
        {"name": rng.choice(sentences(100)[0], 700), "price": np.exp(sizes), "stock": np.exp(8 - sizes)}
    )
    table.loc[::10, "stock"] = None
    other = np.c_[np.sin(sizes / 3), np.cos(sizes / 3)]
    hasher = small(refine=False).fit([table[:600], other[:600]])
    codes = hasher.encode(table[600:].iloc[:, ::-1], 0)
    nearest = hamming(codes, hasher.encode(other[600:], 1)).argmin(axis=1)
    assert np.median(np.abs(sizes[600:] - sizes[600:][nearest])) < 1 and np.array_equal(
        codes, hasher.encode(table[600:], 0)
    )


@pytest.mark.slow
def test_shuffled_texts_are_noticed():
    first, second, _ = sentences(1500)
    assert check(Dataset([first, second]))["ok"]
    assert not check(Dataset([first, np.random.default_rng(0).permutation(second)]))["ok"]


@pytest.mark.slow
def test_the_commands_take_text_and_workers_give_the_same_model(sspch, two_workers):
    first, second, y = sentences(1200)
    table = pd.DataFrame({"id": [f"s{i}" for i in range(1200)], "a": first, "b": second, "label": y})
    table[:1000].to_csv("t.csv", index=False), table[1000:].to_parquet("more.parquet")
    views = "--view", "a=t.csv:a", "--view", "b=t.csv:b", "--labels", "t.csv:label"
    made = sspch("ingest", "c.zarr", *views, "--float32", "--json").json
    assert (
        made["format_version"] == 4 and [(view["text"], view["columns"]) for view in made["views"]] == [(True, 1)] * 2
    )
    train = "train", "c.zarr", *SMALL_FLAGS, "--bits", 64, "--favour", "partner", "--refine", "--json", "-o"
    on_cluster = sspch(*train, "model", "--scheduler", two_workers).json
    assert on_cluster["model_id"] == sspch(*train, "again", "--workers", 0).json["model_id"]
    assert "1 columns of text" in sspch("info", "model").out
    more = "--view", "a=more.parquet:a", "--view", "b=more.parquet:b"
    sspch("update", "model", *more, "-o", "newer").succeeded()
    sspch("encode", "newer", "t.csv:b", "--view", "b", "-o", "codes").succeeded()
    assert "s5" in sspch("search", "newer", "codes", "--text", first[5], "-k", 3, "--json").json["results"][0]["ids"]
    sspch("search", "newer", "codes", "--text", " ").refused("is empty")
    sspch("encode", "newer", "t.csv:b", "--view", "a", "-o", "wrong").refused("Swap the views")
    sspch("predict", "newer", "more.parquet", "--view", "a", "-o", "classes.csv").succeeded()
    sspch("evaluate", "newer", "c.zarr").succeeded()
    sspch("train", "c.zarr", "-o", "paper", "--method", "paper").refused("--pca")
    sspch("train", "c.zarr", "-o", "paper", "--method", "paper", "--pca", "a=20", "--pca", "b=20").succeeded()


@pytest.mark.slow
def test_two_catalogues_need_no_pair_to_train_an_index_and_its_model_links_them(sspch):
    shop, market, truth = catalogues.make(600)
    shop.to_csv("shop.csv", index=False), market.to_csv("market.csv", index=False)
    sspch("ingest", "c.zarr", "--view", "shop=shop.csv", "--view", "market=market.csv", "--paired", 0).succeeded()
    assert sspch("train", "c.zarr", "-o", "model", "--landmarks", 200, "--anchors", 64, "--json").json["choices"][
        "shared_space"
    ]
    sspch("match", "model", "c.zarr", "-o", "links.csv", "--unmatched", "rest.csv").succeeded()
    links = pd.read_csv("links.csv")
    assert len(links.merge(truth)) > 0.88 * max(len(links), len(truth)) and len(
        pd.read_csv("rest.csv")
    ) == 1200 - 2 * len(links)
    sspch("encode", "model", "c.zarr", "--view", "shop", "-o", "codes").succeeded()
    hits = sspch("search", "model", "codes", "--text", shop["name"][3], "--json").json["results"][0]["ids"]
    assert "S3" in hits


@pytest.mark.slow_after_first
@pytest.mark.parametrize("output", ["v.npy", "v.parquet", "v.csv", "v.zarr", "folder"])
def test_encode_writes_the_values_whose_signs_are_the_codes(output, translator, sspch):
    texts = sentences(60)[0]
    pd.DataFrame({"id": [f"{i:03}" for i in range(61)], "text": ["", *texts]}).to_csv("t.csv", index=False)
    translator.save("model", statistics=False)
    encode = "encode", "model", "t.csv", "--view", "latin", "--values", "-o"
    sspch(*encode, output, *["--parquet-folder"] * (output == "folder")).succeeded()
    source = {"v.zarr": "v.zarr/values"}.get(output, output)
    (found, _), _, ids = Dataset.from_files({"a": source, "b": source}).read()
    assert np.allclose(found[-60:], translator.transform(texts, 0), atol=1e-5) and open_view(source).shape[1] == 32
    assert output == "v.zarr" or [name.lstrip("'") for name in ids] == [f"{i:03}" for i in range(1, 61)]
    sspch(*encode, "v.faiss").refused("--values")
    assert output != "v.zarr" or json.loads(sspch("info", output, "--json").out)["vectors"] == 60
