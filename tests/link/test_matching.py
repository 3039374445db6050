"""Finding partners: the arithmetic against a literal reading, `match`, and the stage of a fit."""

import contextlib

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import SMALL_FLAGS, WIDE, bent, partner_recall, set_constants, small, translations
from sklearn.base import clone

from sspch_dist import Dataset, SemiPairedHasher, SspchError, SspchWarning
from sspch_dist.cluster.connection import local_cluster
from sspch_dist.core import progress
from sspch_dist.link import margins, shortlists
from sspch_dist.link.shortlists import fill_cosines

pytestmark = pytest.mark.filterwarnings("ignore:There are no labels")


def semi_paired(views, y=None, known=200, first=range(200, 1400), second=range(200, 1400)):
    """A dataset whose second view's loose rows are in an order of their own, and which item each row is."""
    items = [np.r_[:known, first], np.r_[:known, np.random.default_rng(1).permutation(second)]]
    pairs = np.tile(np.arange(known)[:, None], 2)
    return Dataset([views[v][items[v]] for v in (0, 1)], None if y is None else y[items[0]], pairs=pairs), items


@pytest.fixture(scope="module")
def linker():
    return small(**WIDE, refine=True).fit(Dataset([view[:900] for view in translations()[0]], names=("en", "de")))


def proposed(first, second):
    found = [margins.exact(a, b) for a, b in ((first, second), (second, first))]
    return margins.propose([lambda tiles=tiles: np.array_split(tiles, 3) for tiles in found])


@pytest.mark.parametrize("seed", range(3))
def test_links_and_decoys_are_as_defined(seed):
    rng = np.random.default_rng(seed)
    sides = [margins.unit(rng.normal(size=(n, 6))) for n in (40, 55)]
    cosines = [sides[0] @ sides[1].T, sides[1] @ sides[0].T]
    means = [np.sort(part)[:, -5:].mean(axis=1) for part in cosines]

    def best(v, row, without=None):
        nearest = [other for other in np.argsort(-cosines[v][row]) if other != without][:5]
        own_mean = cosines[v][row, nearest].mean()
        return max((2 * cosines[v][row, other] - own_mean - means[1 - v][other], other) for other in nearest)

    mutual = [(*best(0, row), row) for row in range(40) if best(1, best(0, row)[1])[1] == row]
    found = proposed(*sides)
    assert found.links.tolist() == [[row, other] for _, other, row in sorted(mutual, reverse=True)]
    assert found.margins == pytest.approx(sorted((margin for margin, *_ in mutual), reverse=True), abs=1e-5)
    for link, decoy_margins in zip(found.links, found.decoy_margins, strict=True):
        for v in (0, 1):
            margin, other = best(v, link[v], without=link[1 - v])
            assert decoy_margins[v] == pytest.approx(margin if margin >= best(1 - v, other)[0] else -np.inf, abs=1e-5)


@pytest.mark.parametrize("sizes", [(1000, 1000), (200, 4000), (2500, 300)])
@pytest.mark.parametrize("width", [4, 16, 64])
def test_the_precision_is_got_and_unrelated_rows_get_no_links(sizes, width):
    """Featureless noise is the hardest case for the decoys."""
    rng = np.random.default_rng(width)
    first, second = (rng.normal(size=(n, width)) for n in sizes)
    assert proposed(margins.unit(first), margins.unit(second)).count_at(0.8) == 0
    shared = min(sizes) * 2 // 3
    second[:shared] = first[:shared] + {4: 0.02, 16: 0.5, 64: 1.4}[width] * second[:shared]
    found = proposed(margins.unit(first), margins.unit(second))
    is_right = (found.links[:, 0] == found.links[:, 1]) & (found.links[:, 0] < shared)
    for precision in (0.8, 0.9, 0.95):
        count = found.count_at(precision)
        assert is_right[:count].sum() >= (precision - 0.03) * count
    assert width == 4 or found.count_at(0.8) > shared / 2


def test_cosines_with_every_float16_up_to_one_are_numpys():
    sizes, rng = np.arange(0x3C01, dtype=np.uint16).view(np.float16), np.random.default_rng(0)
    for width in (1, 37):
        values = np.resize(rng.permutation(np.r_[sizes, -sizes]), (2 * len(sizes) // width, width))
        queries, rows = rng.uniform(-1, 1, (2, width)).astype(np.float16), np.tile(np.arange(len(values) + 9), (2, 1))
        found = np.full(rows.shape, 7, np.float32)
        fill_cosines(queries, rows, values, 4, found)
        expected = np.pad(queries.astype(float) @ values.astype(float).T, ((0, 0), (4, 5)), constant_values=7)
        assert np.allclose(found, expected, rtol=1e-6, atol=1e-6 * (width > 1))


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
    with pytest.warns(SspchWarning, match="cannot be estimated from only 20"):
        assert (np.diff(linker.match(first[900:920], second[900:920])[0]) == 0).sum() >= 18
    for rows, precision, words in (
        (second[2000:], 0.9, "no better than|No links reach"),
        (second[1400:], 0.9999, "best that can be shown"),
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
    assert (
        1000 < choices["matched_pairs"] <= 1200 and len(choices["match_links"]) == len(choices["match_precision"]) > 1
    )
    hasher.save("model")
    described = sspch("info", "model", "--json").json
    assert described["pairs"] == 200 and described["choices"]["match_links"] == choices["match_links"]
    assert "match precision" in sspch("info", "model").out
    with pytest.warns(SspchWarning, match="repeats its own mistakes"):
        hasher.match(data)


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


def test_rows_of_different_classes_are_not_joined():
    views, y = translations()
    order = np.r_[200:800, :200], np.r_[:200, 799:199:-1]
    labels = np.r_[y[order[0]], np.where(order[1][200:] < 500, y[order[1][200:]], (y[order[1][200:]] + 1) % 4)]
    hasher = small(**WIDE, refine=False).fit(Dataset([views[v][order[v]] for v in (0, 1)], labels, paired=200))
    assert 200 < hasher.choices_["matched_pairs"] <= 310


def test_rows_beyond_memory_are_searched_only_on_request(monkeypatch, tmp_path):
    set_constants(monkeypatch, MOST_LOOSE_ROWS=1000)
    data = semi_paired(translations()[0])[0].save(tmp_path / "data")
    with pytest.warns(SspchWarning, match="2,400 rows without a partner are too many.*--match"):
        assert small(**WIDE, refine=False).fit(data).choices_["matched_pairs"] == 0
    set_constants(monkeypatch, MOST_LINKS=700)
    choices = small(**WIDE, refine=False, match=True).fit(data).choices_
    assert choices["matched_pairs"] == 700 and "as many as memory holds" in choices["match_reason"]


@pytest.mark.slow
@pytest.mark.parametrize("most_rows", [1000, 10**5], ids=["in place", "in memory"])
def test_a_killed_fit_resumes_to_the_same_model_on_any_workers(most_rows, monkeypatch, tmp_path):
    set_constants(monkeypatch, MOST_LOOSE_ROWS=most_rows, FEW_COSINES=0, CHECKPOINT_COST=np.inf)
    data = semi_paired(translations()[0])[0].save(tmp_path / "data")
    hasher, stages = small(**WIDE, match=True, refine=True, refine_budget=0.1, block_rows=512), []
    expected = hasher.fit(data).model_id_

    @contextlib.contextmanager
    def until_killed(name, _total):
        stages.append(name)
        if name == fatal_stage:
            raise KeyboardInterrupt
        yield lambda _steps: None

    for fatal_stage in ("match, round 2: learn from links", "refine"):
        with contextlib.ExitStack() as stack, pytest.raises(KeyboardInterrupt):
            stack.callback(progress.listener.reset, progress.listener.set(until_killed))
            if fatal_stage == "refine":
                stack.enter_context(local_cluster(2))
            hasher.fit(data, checkpoint=tmp_path / "saved")
    with pytest.warns(SspchWarning, match="links found"):
        assert hasher.fit(data, checkpoint=tmp_path / "saved").model_id_ == expected
    assert stages.count("match, round 1: find partners") == 2  # once for each view, and never again


def test_an_update_finds_partners_among_its_own_rows():
    views = translations()[0]
    hasher, unseen = small(**WIDE).fit([view[:200] for view in views]), [view[2500:] for view in views]
    before = partner_recall(hasher, unseen)
    hasher.partial_fit(Dataset([views[0][200:1400], views[1][1399:199:-1]], paired=0))
    assert hasher.choices_["matched_pairs"] > 1000 and partner_recall(hasher, unseen) > before + 0.05


def test_match_is_a_parameter_and_a_method(sspch, store):
    hasher = clone(SemiPairedHasher(match=False))
    assert hasher.get_params()["match"] is False and hasher.set_params(match=True).get_params()["match"] is True
    assert "match=True" in repr(hasher) and hasher.match.__name__ == "match"
    train = ("train", store, "-o", "model", *SMALL_FLAGS, "--no-refine")
    assert sspch(*train, "--no-match", "--json").json["choices"]["match_reason"] == "turned off"
    assert SemiPairedHasher.load("model").get_params()["match"] is False
    sspch(*train, "--overwrite", "--match", "--method", "paper").refused("Only the default method looks for partners")
