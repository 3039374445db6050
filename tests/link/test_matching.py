"""Finding partners: `match`, and the stage of a fit."""

import contextlib
import os

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from faulty_s3 import faulty_s3
from helpers import (
    SMALL_FLAGS,
    WIDE,
    bent,
    open_cluster,
    partner_recall,
    semi_paired,
    set_constants,
    small,
    translations,
)
from sklearn.base import clone

from sspch_dist import Dataset, SemiPairedHasher, SspchError, SspchWarning
from sspch_dist.link import shortlists
from sspch_dist.storage.stores import table_folder

pytestmark = pytest.mark.filterwarnings("ignore:There are no labels")


@pytest.fixture(scope="module")
def linker():
    return small(**WIDE, refine=True).fit(Dataset([view[:900] for view in translations()[0]], names=("en", "de")))


def test_two_collections_are_linked_one_to_one_from_any_container(linker, tmp_path, client, monkeypatch):
    views, items = translations()[0], [np.arange(900, 2400), np.arange(2999, 1499, -1)]
    first, second = (views[v][items[v]] for v in (0, 1))
    exact_links, _ = linker.match(first, second)
    set_constants(monkeypatch, FEW_COSINES=0, MAPPED_BYTES=2**15)
    links, scores = linker.match(first, second)
    is_right = items[0][links[:, 0]] == items[1][links[:, 1]]
    assert is_right.mean() >= 0.9 - 0.03  # one model's links; the precision holds on average, as the next test shows
    assert is_right.sum() > 0.8 * 900 and (np.diff(scores) <= 0).all()
    assert all(len(set(column)) == len(links) for column in links.T)
    assert len(set(map(tuple, links)) & set(map(tuple, exact_links))) > 0.9 * len(exact_links)
    stored = [Dataset([view[items[v]] for view in views]).save(tmp_path / str(v)) for v in (0, 1)]
    with_gap = np.vstack([np.full((1, 300), np.nan), first.toarray()])
    assert np.array_equal(linker.match(*stored)[0][:500], links[:500])
    assert set(map(tuple, linker.match(da.from_array(with_gap, (400, -1)), second)[0] - [1, 0])) >= set(
        map(tuple, links[:500])
    )


@pytest.mark.slow
def test_the_precision_that_is_asked_for_is_got_on_average():
    views, items, precisions = translations()[0], [np.arange(900, 2400), np.arange(2999, 1499, -1)], []
    for seed in range(12):
        hasher = small(**WIDE, refine=True, random_state=seed).fit([view[:900] for view in views])
        links, _ = hasher.match(*(views[v][items[v]] for v in (0, 1)))
        precisions.append(np.mean(items[0][links[:, 0]] == items[1][links[:, 1]]))
    assert 0.9 <= np.mean(precisions) < 0.95


@pytest.mark.slow
def test_large_collections_are_linked_through_partitions(linker, client, monkeypatch):
    first, second = (view[900:] for view in translations()[0])
    set_constants(monkeypatch, FEW_COSINES=0)
    exact, made, of = set(map(tuple, linker.match(first, second)[0])), [], shortlists.Probed.of
    set_constants(monkeypatch, PARTITIONS_PAY_FROM=1, LARGEST_SHARE=0.9)
    monkeypatch.setattr(shortlists.Probed, "of", lambda *arguments: made.append(of(*arguments)) or made[-1])
    assert len(set(map(tuple, linker.match(first, second)[0])) & exact) >= 0.95 * len(exact) > 1500
    assert len(made) == 2 and all(made)
    set_constants(monkeypatch, LARGEST_SHARE=0.001)
    assert set(map(tuple, linker.match(first, second)[0])) == exact and made[2:] == [None, None]


def test_what_cannot_be_estimated_or_reached_is_said(linker):
    first, second = translations()[0]
    assert (np.diff(linker.match(first[900:930], second[900:930])[0]) == 0).sum() >= 27
    for rows, precision, words in (
        (second[2000:], 0.9, "no better than|No links reach"),
        (second[1400:], 0.9999, "best that can be shown"),
        (second[2000:2020], 0.9, "cannot be shown from only 20 row"),
        (second[:0], 0.9, "no row to link"),
    ):
        with pytest.warns(SspchWarning, match=words):
            assert linker.match(first[900:2000], rows, precision)[0].shape == (0, 2)
    for arguments, words in (
        ((first, second, 1), "precision is 1"),
        ((first,), "two collections"),
        ((second, first), "columns"),
    ):
        with pytest.raises(SspchError, match=words):
            linker.match(*arguments)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("output", ["links.csv", "links.parquet"])
def test_the_command_links_by_id_and_ingest_takes_its_table(output, linker, sspch):
    views, names = (
        translations(dense=True)[0],
        [[f"{row:05}" for row in range(3000)], [f"={row}" for row in range(3000)]],
    )
    linker.save("model")
    for v, rows in enumerate((slice(900, 1500), slice(1599, 999, -1))):
        pd.DataFrame(views[v][rows], pd.Index(names[v][rows], name="id")).to_csv(f"{v}.csv")
    said = sspch("match", "model", "0.csv", "1.csv", "-o", output, "--json").json
    assert said["rows"] == [600, 600] and said["links"] > 400 and said["estimated_precision"] >= 0.9
    made = sspch("ingest", "c.zarr", "--view", "a=0.csv", "--view", "b=1.csv", "--pairs", output, "--json").json
    ids = Dataset.open("c.zarr").read()[2].tolist()
    assert made["links"] == said["links"] and sum(b == f"={int(a or 0)}" for a, b in ids) >= 0.9 * said["links"]
    sspch("match", "model", "0.csv", "1.csv", "-o", "0.csv", "--overwrite").refused("lies inside the input")
    sspch("match", "model", "0.csv", "-o", "other.csv").refused("not an sspch dataset")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("place", ["disk", "s3"])
def test_workers_write_the_links_as_a_folder_with_the_rows_of_the_single_table(place, linker, sspch, monkeypatch):
    monkeypatch.setattr("sspch_dist.cli.records.LINKS_AT_ONCE", 150)
    views, items = translations()[0], [np.r_[1000:1500, 900:1000], np.r_[900:1000, 1499:999:-1]]
    linker.save("model")
    Dataset([views[v][items[v]] for v in (0, 1)], pairs=np.c_[500:600, 0:100], ids=items).save("c")
    sspch("match", "model", "c", "-o", "links.parquet", "--unmatched", "rest.csv").succeeded()
    with contextlib.ExitStack() as stack:
        folder, flags = "links", ["--parquet-folder", "--unmatched", "left.csv"]
        if place == "s3":
            server, folder = stack.enter_context(faulty_s3()), "s3://bucket/links"
            flags += ["--scheduler", stack.enter_context(open_cluster()).scheduler.address]
            monkeypatch.delattr(table_folder, "write_part")  # in this process only
        sspch("match", "model", "c", "-o", folder, *flags).succeeded()
        if place == "s3":
            server.fs.get("bucket/links", "links", recursive=True)
        sspch("match", "model", "c", "-o", folder, "--parquet-folder").refused("already exists")
    pd.testing.assert_frame_equal(pd.read_parquet("links"), pd.read_parquet("links.parquet"))
    assert len(os.listdir("links")) == 5 and pd.read_csv("left.csv").equals(pd.read_csv("rest.csv"))
    assert not [name for name in os.listdir() if name.startswith(".")]


@pytest.mark.parametrize("layout", ["links", "rows"])
def test_a_stores_unpaired_rows_are_linked(layout, linker, sspch):
    views, items = translations()[0], [np.r_[1000:1500, 900:1000], np.r_[900:1000, 1499:999:-1]]
    rows = [views[v][items[v]] for v in (0, 1)]
    if layout == "links":
        data = Dataset(rows, pairs=np.c_[500:600, 0:100], ids=items)
    else:
        data = Dataset(rows, paired=100, ids=np.r_[items[0], 10_000 + items[1][100:]])
    linker.save("model"), data.save("c.zarr")
    sspch("match", "model", "c.zarr", "-o", "links.parquet").succeeded()
    ends = pd.read_parquet("links.parquet")[["first_id", "second_id"]].astype(int).to_numpy() % 10_000
    assert ends.min() >= 1000 and (np.diff(ends) == 0).sum() > 450 and len(linker.match(data)[0]) == len(ends)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("dense", "labelled"), [(False, False), (True, True)])
def test_loose_rows_with_partners_make_a_better_model(dense, labelled, sspch):
    views, y = translations(dense=dense)
    data, _ = semi_paired(views, y if labelled else None)
    without, hasher = (small(**WIDE, match=switch).fit(data) for switch in (False, "auto"))
    unseen, choices = [view[2500:] for view in views], hasher.choices_
    assert partner_recall(hasher, unseen) > partner_recall(without, unseen) + 0.05
    assert 1000 < choices["matched_pairs"] < 1.02 * 1200  # so many have a partner, and a few take a further one
    assert len(choices["match_links"]) == len(choices["match_precision"]) > 1
    assert sum(choices["match_links"]) > 1.3 * choices["matched_pairs"]  # the oldest must be found again
    hasher.save("model")
    described = sspch("info", "model", "--json").json
    assert described["pairs"] == 200 and described["choices"]["match_links"] == choices["match_links"]
    assert "match precision" in sspch("info", "model").out


@pytest.mark.slow
def test_links_that_were_learned_keep_the_precision_that_they_were_found_at(tmp_path):
    """A third of the loose rows have a partner, and the model learns its wrong links by heart."""
    rng = np.random.default_rng(0)
    things = rng.normal(size=(3500, 24))
    views = [np.float32(things @ rng.normal(size=(24, d)) + 2.5 * rng.normal(size=(3500, d))) for d in (48, 40)]
    data, items = semi_paired(views, known=300, first=range(300, 2300), second=range(1500, 3500))
    small(**WIDE, refine=True).fit(data).save(tmp_path / "model", statistics=False)
    hasher = SemiPairedHasher.load(tmp_path / "model")
    as_arrays = hasher.match(*(np.float64(views[v][items[v][300:]]) for v in (0, 1)))
    for (links, scores), skipped in ((hasher.match(data), 0), (as_arrays, 300)):
        is_right = items[0][skipped + links[:, 0]] == items[1][skipped + links[:, 1]]
        assert is_right.mean() >= 0.88 and len(links) > 300 and (np.diff(scores) <= 0).all()
    assert hasher.choices_["matched_pairs"] > 1.2 * len(links)


@pytest.mark.parametrize("dense", [False, True])
def test_copies_and_blank_rows_hide_no_link_and_many_gives_every_copy_its_own(dense, linker, sspch):
    views = translations(dense=True)[0]
    views = [np.vstack([view[:2999], 0 * view[:1]]) for view in views]
    rng, things = np.random.default_rng(0), np.arange(900, 1300)
    items = [rng.permutation(np.r_[things, things[:40], [2999] * 5]), np.r_[[900] * 500, things, things, [2999] * 5]]
    sides = [views[v][items[v]] if dense else sp.csr_array(views[v][items[v]]) for v in (0, 1)]
    for many, fewest in ((False, 380), (True, 1250)):
        links = linker.match(*sides, many=many)[0]
        ends = items[0][links[:, 0]], items[1][links[:, 1]]
        assert (ends[0] == ends[1]).sum() > max(fewest, 0.9 * len(links)) and 2999 not in np.r_[ends]
        assert len(np.unique(links, axis=0)) == len(links) and many == (len(set(links[:, 0])) < len(links))
    if dense:
        linker.save("model"), np.save("a.npy", sides[0]), np.save("b.npy", sides[1])
        sspch("match", "model", "a.npy", "b.npy", "-o", "links.csv", "--many").succeeded()
        assert pd.read_csv("links.csv")[["first_id", "second_id"]].to_numpy().tolist() == links.tolist()


def test_a_dataset_in_the_papers_layout_is_linked_by_its_own_rows_and_its_store_by_those_of_its_files(linker, sspch):
    views = translations()[0]
    data = Dataset([views[0][np.r_[1000:1500, :100]], views[1][np.r_[:100, 1000:1500]]], paired=100)
    links = linker.match(data)[0]
    assert (np.diff(links) == 600).sum() > 450
    linker.save("model"), data.save("c.zarr")
    sspch("match", "model", "c.zarr", "-o", "links.csv").succeeded()
    assert np.array_equal(pd.read_csv("links.csv")[["first_id", "second_id"]], links - [0, 500])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["repeats", "several records"])
def test_training_finds_partners_among(kind):
    rng = np.random.default_rng(0)
    things, maps = rng.normal(size=(1100, 24)), rng.normal(size=(2, 24, 40))
    items = [np.arange(1100), np.r_[:1100, np.repeat(np.arange(500, 1100), 3 * (kind != "repeats"))]]
    views = [np.float32(things[items[v]] @ maps[v] + 1.5 * rng.normal(size=(len(items[v]), 40))) for v in (0, 1)]
    if kind == "repeats":
        views = [np.vstack([view, view[500:560], view[[500] * 100], 0 * view[:3]]) for view in views]
    found = small(**WIDE, refine=False).fit(Dataset(views, pairs=np.c_[:500, :500])).choices_["matched_pairs"]
    assert 0.9 < found / (len(items[1]) - 500) <= 1


@pytest.mark.parametrize("landmarks", [128, 512], ids=["fewer than the pairs", "more"])
def test_loose_rows_without_partners_change_nothing(landmarks):
    views = translations()[0]
    data, _ = semi_paired(views, first=range(200, 1400), second=range(1400, 2600))
    params = WIDE | {"n_landmarks": landmarks}
    hasher, alone = small(**params).fit(data), small(**params).fit([view[:200] for view in views])
    assert hasher.choices_["matched_pairs"] == 0 and hasher.choices_["match_reason"] == "no partners were found"
    assert np.array_equal(hasher.encode(views[0], 0), alone.encode(views[0], 0))


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_found_among_unrelated_items_of_the_same_classes(seed):
    views, y = bent(2200, seed)
    data, _ = semi_paired(views, y, first=range(200, 1200), second=range(1200, 2200))
    assert small(refine=False, random_state=seed).fit(data).choices_["matched_pairs"] == 0


@pytest.mark.slow
def test_rows_of_different_classes_are_not_joined():
    views, y = translations()
    order = np.r_[200:800, :200], np.r_[:200, 799:199:-1]
    labels = np.r_[y[order[0]], np.where(order[1][200:] < 500, y[order[1][200:]], (y[order[1][200:]] + 1) % 4)]
    hasher = small(**WIDE, refine=False).fit(Dataset([views[v][order[v]] for v in (0, 1)], labels, paired=200))
    assert 200 < hasher.choices_["matched_pairs"] <= 310


def test_an_update_finds_partners_among_its_own_rows():
    views = translations()[0]
    hasher, unseen = small(**WIDE).fit([view[:200] for view in views]), [view[2500:] for view in views]
    before = partner_recall(hasher, unseen)
    hasher.partial_fit(Dataset([views[0][200:1400], views[1][1399:199:-1]], paired=0))
    assert hasher.choices_["matched_pairs"] > 1000 and partner_recall(hasher, unseen) > before + 0.03


def test_match_is_a_parameter_and_a_method(sspch, store):
    hasher = clone(SemiPairedHasher(match=False))
    assert hasher.get_params()["match"] is False and hasher.set_params(match=True).get_params()["match"] is True
    assert "match=True" in repr(hasher) and hasher.match.__name__ == "match"
    train = ("train", store, "-o", "model", *SMALL_FLAGS, "--no-refine")
    assert sspch(*train, "--no-match", "--json").json["choices"]["match_reason"] == "turned off"
    assert SemiPairedHasher.load("model").get_params()["match"] is False
    sspch(*train, "--overwrite", "--match", "--method", "paper").refused("Only the default method looks for partners")
