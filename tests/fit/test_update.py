"""Adding rows and classes to saved statistics."""

import warnings
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from helpers import complete, corpus, cross_map, hamming, set_constants, small

from sspch_dist import Dataset, SemiPairedHasher, SspchError, SspchWarning
from sspch_dist.fit import stages


@pytest.mark.parametrize("method", ["default", "paper"])
def test_an_update_equals_a_fit_on_everything(method, tmp_path, monkeypatch):
    views, y = corpus(9000)
    y[:4000][y[:4000] == 1] = -1  # class 1 is new in the second batch, and sorts between the old ones
    small(method=method, refine=False).fit([view[:4000] for view in views], y[:4000]).save(tmp_path / "first")
    updated = SemiPairedHasher.load(tmp_path / "first")
    first_id, plan = updated.model_id_, updated._model.plan
    updated.partial_fit([view[4000:] for view in views], y[4000:])

    monkeypatch.setattr(stages, "plan_for", lambda *_: (replace(plan), 0, []))  # the same anchors
    whole = small(method=method, refine=False).fit(views, y)
    assert updated.classes_.tolist() == [0, 1, 2, 3] and updated.model_id_ != first_id
    assert updated.choices_ == whole.choices_
    for name in ("W_", "theta_", "objective_"):
        np.testing.assert_allclose(getattr(updated, name), getattr(whole, name), rtol=1e-6, atol=1e-9)
    test = complete(300, seed=5)[0]
    for v in (0, 1):
        np.testing.assert_allclose(updated.Q_[v], whole.Q_[v], rtol=1e-6, atol=1e-9)
        assert np.diag(hamming(updated.encode(test[v], v), whole.encode(test[v], v))).sum() <= 1


def test_batches_without_pairs_or_labels_are_taken_in():
    hasher = small().partial_fit(*corpus()).partial_fit(corpus(seed=1, paired=0)[0])
    assert hasher._model.counts["rows"] == 1200 and cross_map(hasher, *complete(seed=3)) > 0.8


def test_the_same_rows_twice_are_refused_in_any_order_and_change_nothing():
    (first, y), (second, z) = corpus(), corpus(seed=1)
    hasher = small().fit(first, y).partial_fit(second, z)
    before = hasher.model_id_
    for views, labels in ((first, y), ([view[::-1].astype(np.float32) for view in second], z[::-1])):
        with pytest.raises(SspchError, match="already in the model"):
            hasher.partial_fit(views, labels)
    assert hasher.model_id_ == before and hasher._model.summary.statistics.counts()["rows"] == 1200


def test_what_would_void_the_statistics_is_refused(tmp_path):
    hasher, (views, y) = small().fit(*corpus()), corpus(seed=1)
    hasher.save(tmp_path / "slim", statistics=False)
    with pytest.raises(SspchError, match="without its statistics"):
        SemiPairedHasher.load(tmp_path / "slim").partial_fit(views, y)
    with pytest.raises(SspchError, match="columns"):
        hasher.partial_fit(views[::-1], y)
    with pytest.raises(SspchError, match="n_anchors cannot change"):
        hasher.set_params(n_anchors=10).partial_fit(views, y)


def named(first, last, ids=None, seed=0):
    views, y = corpus(1500, seed=seed)
    ids = range(first, last) if ids is None else ids
    return Dataset([view[first:last] for view in views], y[first:last], ids=[f"item {i}" for i in ids])


def test_a_partial_overlap_is_refused_by_its_ids(tmp_path, client):
    small(refine=False).fit(named(0, 500).save(tmp_path / "store")).partial_fit(named(500, 900)).save(tmp_path / "m")
    hasher = SemiPairedHasher.load(tmp_path / "m")
    for batch, count in ((named(899, 1500), 1), (named(490, 1000), 410)):
        with pytest.raises(SspchError, match=f": {count} of its items are already in the model"):
            hasher.partial_fit(batch)
    with warnings.catch_warnings(action="error"):
        assert hasher.partial_fit(named(900, 1500))._model.counts["rows"] == 1500


def test_ids_that_each_batch_counts_afresh_are_only_noted():
    hasher = small(refine=False).fit(named(0, 500))
    with pytest.warns(SspchWarning, match="ids of 400 items .* other features"):
        assert hasher.partial_fit(named(500, 900, ids=range(400)))._model.counts["rows"] == 900


def test_a_repeated_link_is_refused_but_a_new_caption_of_an_old_photo_is_not():
    (photos, captions), _ = complete(400)

    def batch(chosen):
        owners = chosen % 200
        return Dataset(
            [photos[owners], captions[owners] + 0.1 * captions[chosen]], pairs=np.c_[0:200, 0:200], ids=[owners, chosen]
        )

    hasher = small(refine=False).fit(batch(np.arange(200)))
    with pytest.raises(SspchError, match=": 30 of its items"):
        hasher.partial_fit(batch(np.arange(170, 370)))
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".*labels")
        assert hasher.partial_fit(batch(np.arange(200, 400)))._model.counts["pairs"] == 400


def test_beyond_its_capacity_the_record_of_items_stays_bounded_and_estimates(monkeypatch):
    set_constants(monkeypatch, MOST_SEEN_ITEMS=400)
    hasher = small(refine=False, block_rows=64).fit(named(0, 1000))
    assert len(hasher._model.summary.seen_items.keys) == 400
    with pytest.raises(SspchError, match=r"about (4\d\d|5\d\d) of its items"):
        hasher.partial_fit(named(500, 1500))
    assert len(hasher.partial_fit(named(1000, 1500))._model.summary.seen_items.keys) == 400


@pytest.mark.parametrize("revision", ["slight", "whole"])
def test_revised_items_are_not_counted_twice(revision):
    (a, b), y = complete(300)
    ids = np.char.add("item", np.arange(300).astype(str))
    hasher = small(refine=False).fit(Dataset([a, b], y, ids=ids))
    revised = (
        Dataset([a + 0.1, b], y, ids=ids) if revision == "slight" else Dataset([a[:50], b[:50]], y[:50], ids=ids[250:])
    )
    with pytest.raises(SspchError, match="As revisions they would count twice"):
        hasher.partial_fit(revised)


def test_views_of_other_names_are_taken_only_if_a_swap_would_show():
    for widths in ((9, 12), (9, 9)):
        hasher = small(refine=False).fit(Dataset(*complete(200, widths), names=("image", "text")))
        with pytest.raises(SspchError, match="is which") if widths == (9, 9) else nullcontext():
            assert (
                hasher.partial_fit(Dataset(*complete(200, widths, seed=1), names=("a", "b"))).view_names_[0] == "image"
            )
