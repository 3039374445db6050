"""A fit chooses its landmarks and its trial from the data."""

import numpy as np
import pytest
from helpers import bent, partner_recall, set_constants, translations

from sspch_dist import Dataset, SemiPairedHasher
from sspch_dist.dataset import as_corpus
from sspch_dist.estimator import settings_of
from sspch_dist.fit.job import TrainingData
from sspch_dist.fit.stages import plan
from sspch_dist.method import tuning

pytestmark = pytest.mark.filterwarnings("ignore:There are no labels")

TEXTS, TOPICS = translations()


@pytest.fixture(autouse=True)
def small_counts(monkeypatch):
    set_constants(
        monkeypatch, USUAL_LANDMARKS=100, USUAL_ANCHORS=48, TOKEN_LANDMARKS=16, NETWORK_PAIRS=1000, AMPLE_PAIRS=2000
    )


def hasher_of(**params):
    return SemiPairedHasher(32, **{"kernel_width": 1.0, "warp": "none", "random_state": 0} | params)


def landmarks(views, y=None, **params):
    settings = settings_of(hasher_of(**params))
    maps = plan(TrainingData.of(as_corpus(Dataset(views, y)), settings), settings).maps
    return [view.n_features for view in maps]


def test_there_are_fewer_landmarks_only_where_refinement_takes_over():
    views, _ = bent(1500)
    assert landmarks(views) == [48, 48]
    assert landmarks([view[:900] for view in views]) == landmarks(views, refine=False) == [100, 100]
    assert landmarks(views, favour="partner") == [100, 100]
    assert landmarks(views, n_landmarks=120) == [120, 120]


def test_a_view_of_few_columns_gets_few_landmarks():
    first, second = bent(900)[0]
    assert landmarks([first, second[:, :2]]) == [100, 64]
    assert landmarks([first, second[:, :2]], n_landmarks=100) == [100, 100]


def test_lone_tables_keep_a_closed_form_for_labels_and_for_loose_rows():
    assert landmarks(TEXTS) == [16, 16]
    assert landmarks(TEXTS, TOPICS) == [48, 48]
    with_loose = Dataset(TEXTS, pairs=np.c_[:2100, :2100])
    for match, expected in (("auto", 48), (False, 16)):
        settings = settings_of(hasher_of(match=match))
        assert plan(TrainingData.of(as_corpus(with_loose), settings), settings).maps[0].n_features == expected


def test_lone_tables_need_no_trial_and_find_the_partners_of_an_update():
    views, _ = translations(4000)
    hasher = hasher_of(favour="partner").fit([view[:2500] for view in views])
    assert "refinement" not in [proposal["proposal"] for proposal in hasher.choices_["proposals"]]
    closed, test = (
        hasher_of(favour="partner", refine=False).fit([view[:2500] for view in views]),
        [view[3500:] for view in views],
    )
    assert partner_recall(hasher, test) > partner_recall(closed, test) - 0.02
    loose = Dataset([views[0][2500:3500], views[1][2500:3500][::-1]], pairs=np.empty((0, 2), int))
    assert hasher.partial_fit(loose).choices_["match_links"][0] > 800


@pytest.mark.slow
def test_very_many_classes_are_learned_from_samples_of_them(monkeypatch):
    (views, y), test = bent(3000, classes=60), bent(1000, seed=1, classes=60)
    scores = []
    for most in (60, 59):
        set_constants(monkeypatch, STEP_CLASSES=most, DRAWN_CLASSES=8)
        monkeypatch.setattr(tuning, "BATCH_ROWS", 32)
        hasher = hasher_of(refine=True, refine_budget=0.2).fit(views, y)
        scores.append(np.mean(hasher.predict(test[0][1], 1) == test[1]))
    assert scores[0] != scores[1] > scores[0] - 0.03
