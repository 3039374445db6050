"""`match` without a model: two collections in, and links with probabilities out."""

import tarfile
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import set_constants, translations

from sspch_dist import Dataset, SspchError, SspchWarning, catalogues, match

SHOP, MARKET, TRUTH = catalogues.make(800)
ENDS = ["first_id", "second_id"]


def are_right(links, truth=TRUTH):
    return pd.MultiIndex.from_frame(links[ENDS]).isin(pd.MultiIndex.from_frame(truth))


@pytest.fixture(scope="module")
def ranked():
    return match(SHOP, MARKET, precision=0)


@pytest.fixture
def files(sspch):
    SHOP.to_csv("shop.csv", index=False), MARKET.to_parquet("market.parquet")
    return "match", "shop.csv", "market.parquet", "--overwrite"


def test_two_catalogues_are_linked_and_the_probabilities_hold(ranked):
    links = match(SHOP, MARKET)
    assert list(links) == [*ENDS, "score", "probability"] and links.equals(ranked[: len(links)])
    assert are_right(links).sum() > 0.92 * max(len(links), len(TRUTH)) and links["probability"].min() >= 0.5
    assert all(links[end].is_unique for end in ENDS) and (ranked[["score", "probability"]].diff()[1:] <= 0).all(
        axis=None
    )
    assert abs(ranked["probability"].mean() - are_right(ranked).mean()) < 0.04


def test_the_columns_names_and_order_change_nothing(ranked):
    renamed = MARKET.iloc[:, ::-1].rename(columns={"title": "x", "details": "y", "cost": "z"})
    assert len(match(SHOP, renamed, precision=0)[ENDS].merge(ranked)) >= len(ranked) - 2


def test_tables_with_nothing_in_common_get_no_links():
    junk = pd.DataFrame({"id": list("abcde"), "title": ["???", "-", "!", "", None]})
    others = catalogues.make(800, seed=1)[1]
    for first, second in ((SHOP, others), (SHOP, pd.concat([others, junk])), (["abc d", "e f", "?"], ["京都", "!"])):
        with pytest.warns(SspchWarning, match="no links|No links"):
            assert match(first, second).shape == (0, 4)
    links = match(pd.concat([SHOP, junk.rename(columns={"title": "name"})]), pd.concat([MARKET, junk]))
    assert not links[ENDS].isin(set("abcde")).any(axis=None)


@pytest.mark.parametrize("n_rows", [1, 2, 8])
def test_a_few_rows_get_their_best_matches(n_rows):
    first = SHOP[SHOP["id"].isin(TRUTH["first_id"][:n_rows])]
    for second in (MARKET, MARKET[MARKET["id"].isin(TRUTH["second_id"][:n_rows])]):
        assert are_right(match(first, second, precision=0)).sum() >= n_rows - n_rows // 8


def test_ids_keep_their_type_and_can_be_given_back():
    first = SHOP.assign(id=SHOP.index * 7 + 1000)
    second = MARKET.drop(columns="id").sample(frac=1, random_state=0)
    links = match(first, second)
    truth = pd.DataFrame({end: TRUTH[end].str[1:].astype(int) for end in ENDS}) * [7, 1] + [1000, 0]
    assert are_right(links, truth).mean() > 0.9 and len(links.merge(first, left_on="first_id", right_on="id")) == len(
        links
    )
    again = match(first, second, pairs=links[-5:])
    assert len(again[:5].merge(links[-5:], on=ENDS)) == 5 == (again["probability"] == 1).sum()


def test_many_links_each_record_of_a_thing():
    twins = MARKET[:300].assign(id="T" + MARKET["id"], details="used, in its box", cost=None)
    truth = pd.concat([TRUTH, TRUTH.assign(second_id="T" + TRUTH["second_id"])])
    links = match(SHOP, pd.concat([MARKET, twins]), many=True)
    assert are_right(links, truth).mean() > 0.9 and links["first_id"].duplicated().sum() > 190


def test_marks_are_obeyed_and_a_row_that_loses_its_link_gets_another(ranked):
    is_right = are_right(ranked)
    denied, forced = pd.concat([ranked[:5], ranked[~is_right]]), pd.DataFrame([["S0", "M0"]], columns=ENDS)
    links = match(SHOP, MARKET, pairs=pd.concat([denied.assign(match=0), forced.assign(match=1)]), precision=0)
    assert links[ENDS].merge(denied).empty and links.iloc[0][[*ENDS, "probability"]].tolist() == ["S0", "M0", 1]
    assert all(links[end].is_unique for end in ENDS)
    assert len(TRUTH.merge(links).merge(ranked[~is_right][["second_id"]])) >= 3
    assert match(SHOP, MARKET, pairs=denied.assign(match=False), many=True)[ENDS].merge(denied).empty
    with pytest.raises(SspchError, match="'S0' and 'M0' both as a match and as a non-match"):
        match(SHOP, MARKET, pairs=pd.concat([forced.assign(match=0), forced.assign(match=1)]))


def test_features_with_the_same_columns_need_no_pair_and_others_are_told_to_bring_some():
    rng = np.random.default_rng(0)
    first = pd.DataFrame(rng.normal(size=(300, 8)) * 10.0 ** np.arange(8), columns=list("abcdefgh"))
    second = (first + 0.05 * first.std().to_numpy() * rng.normal(size=(300, 8))).iloc[::-1, ::-1].reset_index(drop=True)
    links = match(first, second)
    assert (links["first_id"] + links["second_id"] == 299).sum() > 0.9 * max(len(links), 300)
    for other in (second.iloc[:, 1:], ["a text"] * 3):
        with pytest.raises(SspchError, match=r"cannot be compared.*known pairs"):
            match(first, other)


@pytest.mark.slow
@pytest.mark.parametrize("as_text", [False, True])
def test_a_model_is_trained_where_the_views_share_nothing(as_text):
    views = [view[:1200] for view in translations()[0]]
    if as_text:
        views = [
            [" ".join(chr(0x4E00 + 400 * v + word) for word in views[v][[i]].indices) for i in range(1200)]
            for v in (0, 1)
        ]
    links = match(views[0], views[1][::-1], pairs=np.c_[:300, 1199:899:-1])
    assert (links["first_id"] + links["second_id"] == 1199).sum() > 0.9 * max(len(links), 1100)


def test_the_command_writes_the_links_and_the_rest(files, ranked, sspch):
    said = sspch(*files, "-o", "links.csv", "--unmatched", "rest.parquet", "--json").json
    links, rest = pd.read_csv("links.csv"), pd.read_parquet("rest.parquet")
    pd.testing.assert_frame_equal(links, ranked[: said["links"]], check_dtype=False, atol=1e-5)
    assert said["estimated_precision"] == pytest.approx(links["probability"].mean(), abs=1e-5)
    for side, table, title in (("first", SHOP, "name"), ("second", MARKET, "title")):
        expected = table[~table["id"].isin(links[f"{side}_id"])]
        assert (
            rest[rest["side"] == side][["id", title]].to_numpy().tolist() == expected[["id", title]].to_numpy().tolist()
        )
    made = sspch("ingest", "c", "--view", "a=shop.csv", "--view", "b=market.parquet", "--pairs", "links.csv", "--json")
    assert (
        made.json["links"] == len(links)
        and match("shop.csv", "market.parquet")[ENDS].to_numpy().tolist() == links[ENDS].to_numpy().tolist()
    )


@pytest.mark.parametrize("output", ["none.csv", "none.parquet"])
def test_a_table_without_links_can_be_read_back(output, files, sspch):
    assert sspch(*files, "-o", output, "--precision", 0.9999, "--json").json["links"] == 0
    assert sspch(*files, "-o", "links.csv", "--pairs", output, "--json").json["links"] > 500
    sspch("ingest", "c", "--view", "a=shop.csv", "--view", "b=market.parquet", "--pairs", output).succeeded()
    assert len(Dataset.open("c")) == 1600


def test_bad_commands_are_refused_and_write_nothing(files, sspch, tmp_path):
    TRUTH.to_csv("known.csv", index=False)
    (tmp_path / "odd.csv").write_text("key,y\nS1,")
    for arguments, words in (
        (("-o", "links.txt"), ".csv, .parquet or .html"),
        (("-o", "links.csv", "--unmatched", "links.csv"), "one file"),
        (("-o", "links.csv", "--unmatched", "shop.csv"), "shop.csv"),
        (("-o", "known.csv", "--pairs", "known.csv"), "known.csv"),
        (("-o", "links.csv", "--pairs", "odd.csv"), "odd.csv"),
        (("-o", "links.csv", "--pairs", "missing.csv"), "does not exist"),
    ):
        sspch(*files, *arguments).refused(words)
    sspch("match", "shop.cvs", "market.parquet", "-o", "links.csv").refused("shop.cvs does not exist")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["known.csv", "market.parquet", "odd.csv", "shop.csv"]
    assert len(pd.read_csv("known.csv")) == len(TRUTH) and len(pd.read_csv("shop.csv")) == 800


@pytest.mark.slow
def test_workers_small_parts_and_bands_give_nearly_the_same_links(files, ranked, client, sspch, monkeypatch):
    set_constants(monkeypatch, COMPARED_BYTES=2**16)
    on_cluster = (
        *files,
        "-o",
        "links.csv",
        "--precision",
        0,
        "--scheduler",
        client.scheduler.address,
        "--block-rows",
        100,
    )
    sspch(*on_cluster).succeeded()
    pd.testing.assert_frame_equal(pd.read_csv("links.csv"), ranked, check_dtype=False, atol=1e-4)
    set_constants(monkeypatch, PARTITIONS_PAY_FROM=1)
    sspch(*on_cluster).succeeded()
    assert are_right(pd.read_csv("links.csv")).sum() >= 0.98 * are_right(ranked).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "recall"), [("abt-buy", 0.9), ("dblp-acm", 0.98)])
def test_real_tables(name, recall, data_dir):
    with tarfile.open(data_dir / "catalogues.tar.xz") as archive:
        first, second, truth = (
            pd.read_csv(archive.extractfile(f"{name}/{part}.csv")) for part in ("first", "second", "truth")
        )
    with warnings.catch_warnings(action="error", category=SspchWarning):
        is_right = are_right(match(first, second), truth)
    assert is_right.mean() > 0.97 and is_right.sum() > recall * len(truth)
