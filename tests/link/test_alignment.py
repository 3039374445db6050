"""Learning from the shape of the loose rows, where the known pairs are few."""

import contextlib
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import partner_recall, semi_paired, set_constants, small

from sspch_dist import Dataset, SemiPairedHasher, SspchWarning
from sspch_dist.core import progress

pytestmark = pytest.mark.filterwarnings("ignore:There are no labels")
PARAMS = {"n_bits": 32, "kernel_width": 1.0, "n_landmarks": 128, "favour": "partner", "warp": "auto"}
PRESENT, ABSENT = range(30, 1530), range(1530, 3030)


@cache
def languages(dense=False):
    """Sentences of a few words out of 60, of which the second view has another list."""
    rng = np.random.default_rng(0)
    topics = rng.dirichlet(np.full(60, 0.1), 25)
    words = np.array([rng.multinomial(9, topics[rng.choice(25, 2)].mean(axis=0)) for _ in range(3500)]) > 0
    views = [np.float32(words & (rng.random(words.shape) < 0.93)) for _ in range(2)]
    views[1] = np.pad(views[1], ((0, 0), (0, 5)))[:, rng.permutation(65)]
    return views if dense else list(map(sp.csr_array, views))


def recall(hasher, dense=False):
    return partner_recall(hasher, [view[3030:] for view in languages(dense)])


def few_pairs(second, dense=False, y=None):
    return semi_paired(languages(dense), y, known=30, first=PRESENT, second=second)[0]


def decision(hasher):
    return next((found["kept"] for found in hasher.choices_["proposals"] if found["proposal"] == "alignment"), None)


@pytest.fixture(scope="module")
def aligned():
    return small(**PARAMS).fit(few_pairs(ABSENT))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("dense", "features"), [(False, "auto"), (True, "auto"), (False, "linear"), (True, "linear")])
def test_the_codes_gain_although_no_loose_row_has_a_partner(dense, features, tmp_path):
    data = few_pairs(ABSENT, dense)
    hasher, alone = (small(**PARAMS, features=features, match=switch).fit(data) for switch in ("auto", False))
    assert hasher.choices_["aligned"] and not hasher.choices_["refine"] and hasher.choices_["matched_pairs"] < 150
    assert recall(hasher, dense) > recall(alone, dense) + 0.15 and decision(alone) is None
    hasher.save(tmp_path / "model")
    loaded, rows = SemiPairedHasher.load(tmp_path / "model"), languages(dense)[1]
    assert np.array_equal(loaded.encode(rows, 1), hasher.encode(rows, 1)) and loaded.choices_["aligned"]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("labelled", [False, True])
def test_a_handful_of_pairs_starts_the_search_for_partners(labelled):
    y = np.where(np.arange(3500) < 30, np.arange(3500) % 2, -1) if labelled else None
    hasher = small(**PARAMS | {"favour": "class"}).fit(few_pairs(PRESENT, y=y))
    assert decision(hasher) and not hasher.choices_["aligned"] and hasher.choices_["matched_pairs"] > 1000
    assert recall(hasher) > 0.8
    assert hasher.choices_["match_links"][0] < 500  # only the rows that were kept from the alignment are searched first


@pytest.mark.slow
def test_a_wild_row_decides_nothing():
    views = [view.copy() for view in languages(dense=True)]
    views[0][40], views[1][50] = 1e30, -9999
    hasher = small(**PARAMS).fit(semi_paired(views, known=30, first=PRESENT, second=PRESENT)[0])
    assert hasher.choices_["matched_pairs"] > 1000 and recall(hasher, dense=True) > 0.8


@pytest.mark.parametrize("second", [PRESENT, ABSENT], ids=["partners", "none"])
def test_where_held_out_pairs_cannot_tell_the_loose_rows_decide(second, monkeypatch):
    set_constants(monkeypatch, CLEAR_GAIN=np.inf, LEAST_GROWTH=np.inf)
    assert decision(small(**PARAMS, refine=False).fit(few_pairs(second))) == (second is PRESENT)


@pytest.mark.slow
def test_labels_that_are_favoured_are_not_given_up_for_it():
    y = np.where(np.arange(3500) < 30, np.arange(3500) % 2, -1)
    assert not small(**PARAMS | {"favour": "class"}).fit(few_pairs(ABSENT, y=y)).choices_["aligned"]


@pytest.mark.parametrize("known", [4, 40])
def test_where_nothing_starts_the_codes_are_those_of_the_pairs_and_a_note_says_what_would_help(known):
    rng = np.random.default_rng(0)
    views = [rng.normal(size=(700, width)) for width in (30, 20)]
    with pytest.warns(SspchWarning, match=f"{known} known pairs are too few.*Give more pairs"):
        hasher = small(**PARAMS).fit(Dataset(views, pairs=np.c_[:known, :known]))
    alone = small(**PARAMS).fit([view[:known] for view in views])
    assert not decision(hasher) and np.array_equal(hasher.encode(views[0], 0), alone.encode(views[0], 0))


def test_stand_ins_are_not_taken_for_links(aligned):
    with pytest.warns(SspchWarning, match="[Nn]o links"):
        assert not len(aligned.match(few_pairs(ABSENT), precision=0.6)[0])


def test_an_update_keeps_what_was_aligned_until_there_are_pairs_enough_to_refine_it(aligned, tmp_path):
    aligned.save(tmp_path / "model")
    hasher = SemiPairedHasher.load(tmp_path / "model").partial_fit([view[30:60] for view in languages()])
    assert recall(hasher) == recall(aligned) and hasher.choices_["aligned"]
    hasher.partial_fit([view[60:1500] for view in languages()])
    assert recall(hasher) > recall(aligned) and hasher.choices_["refine"] and not hasher.choices_["aligned"]


@pytest.mark.slow
def test_refinement_that_is_asked_for_starts_from_it(aligned):
    hasher = small(**PARAMS, refine=True).fit(few_pairs(ABSENT))
    assert hasher.choices_["refine"] and recall(hasher) > recall(aligned) - 0.1


@pytest.mark.slow
def test_a_sample_of_a_store_serves_and_a_killed_fit_resumes_to_the_same_model(monkeypatch, tmp_path, client):
    set_constants(monkeypatch, CELL_ROWS=1000, ALIGNED_ROWS=1200, CHECKPOINT_COST=np.inf)
    data, hasher, stages = few_pairs(ABSENT).save(tmp_path / "data"), small(**PARAMS, match=True), []
    expected = hasher.fit(data).model_id_
    assert hasher.choices_["aligned"] and recall(hasher) > 0.6

    @contextlib.contextmanager
    def until_killed(name, _total):
        stages.append(name)
        if name.endswith(fatal_stage):
            raise KeyboardInterrupt
        yield lambda _steps: None

    for fatal_stage in ("try aligning", ": align", "solve"):  # noqa: B007
        with contextlib.ExitStack() as stack, pytest.raises(KeyboardInterrupt):
            stack.callback(progress.listener.reset, progress.listener.set(until_killed))
            hasher.fit(data, checkpoint=tmp_path / "saved")
    assert hasher.fit(data, checkpoint=tmp_path / "saved").model_id_ == expected
    assert stages.count("try aligning") == 2
