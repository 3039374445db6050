"""What rows without a partner add beside links: a shared space's axes, and classes."""

import faiss
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import SMALL_FLAGS, complete, corpus, cross_map, hamming, hide, partner_recall, set_constants, small

from sspch_dist import Dataset, SemiPairedHasher, SspchError
from sspch_dist.fit import label

pytestmark = pytest.mark.filterwarnings("ignore:There are no labels")
SHARED = {"n_bits": 32, "n_landmarks": 256, "kernel_width": None, "favour": "partner", "refine": False}


def in_one_space(n, seed=0):
    """Noisy copies of one point, with a gap between the views and a scale for each, as CLIP's have."""
    world, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    points = rng.normal(size=(n, 48)) * 0.95 ** np.arange(48) @ np.linalg.qr(world.normal(size=(48, 48)))[0]
    return [
        np.float32(scale * (points + 0.25 * rng.normal(size=points.shape) + world.normal(size=48))) for scale in (1, 3)
    ]


def with_few_pairs(views, known):
    half = (views[0].shape[0] + known) // 2
    return Dataset([views[0][:half], views[1][np.r_[:known, half : views[1].shape[0]]]], pairs=np.c_[:known, :known])


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("known", "features"), [(0, "auto"), (20, "auto"), (20, "linear"), (400, "auto")])
def test_a_shared_space_is_never_behind_untrained_hashing(known, features):
    """Means over seeds: the luck of one rotation moves either side by 0.03."""
    views, unseen = in_one_space(2000), in_one_space(1000, seed=1)
    levelled = [[(part[v] - views[v].mean(axis=0)) / views[v].std() for v in (0, 1)] for part in (views, unseen)]
    params = SHARED | {"features": features, "shared_space": "auto" if known else True}
    ours, untrained = [], []
    for seed in range(3):
        hasher = small(**params, match=seed == 0, random_state=seed).fit(with_few_pairs(views, known))
        assert hasher.choices_["shared_space"]
        ours.append(partner_recall(hasher, unseen))
        itq = faiss.ITQTransform(48, 32, True)
        itq.itq.seed = seed
        itq.train(np.vstack(levelled[0]))
        distances = hamming(*(np.packbits(itq.apply(view) > 0, axis=1) for view in levelled[1]))
        untrained.append(((distances <= np.diag(distances)[:, None]).sum(axis=1) <= 2).mean())
    assert np.mean(ours) > np.mean(untrained) - 0.03 > 0.3


def test_pairs_correct_a_space_that_is_only_partly_shared():
    def partly(views):
        return [views[0], views[1] + (views[1] @ (axes := np.eye(48)[:, :12])) @ (np.roll(axes, 1, axis=1) - axes).T]

    views, unseen = partly(in_one_space(2400)), partly(in_one_space(1000, seed=1))
    none, many = (
        small(**SHARED, shared_space=True, match=False).fit(with_few_pairs(views, known)) for known in (0, 2000)
    )
    assert partner_recall(many, unseen) > partner_recall(none, unseen) + 0.1


def test_only_views_whose_pairs_are_close_are_taken_to_share_a_space():
    words = sp.random_array((300, 400), density=0.05, rng=0, format="csr")
    for views, params, expected in (
        (in_one_space(300), {}, True),
        (in_one_space(300), {"shared_space": False}, False),
        (in_one_space(300), {"pca": 8}, False),
        ([words, words.multiply(np.random.default_rng(0).random((300, 400)) < 0.7).tocsr()], {}, True),
        (complete(300, widths=(40, 40))[0], {}, False),
    ):
        assert small(refine=False, **params).fit(views).choices_["shared_space"] == expected
    with pytest.raises(SspchError, match="cannot share a space, as they have 12 and 9 columns"):
        small(shared_space=True).fit(*complete())


def test_with_no_pairs_the_command_trains_finds_partners_and_updates(sspch):
    views = in_one_space(900)
    y = (views[0][:, 0] > np.median(views[0][:, 0])).astype(int)
    np.save("a.npy", views[0][:600]), np.save("b.npy", views[1][599::-1]), np.save("y.npy", np.r_[y[:600], [-1] * 600])
    files = ("--view", "a=a.npy", "--view", "b=b.npy", "--paired", 0, "--labels", "y.npy")
    train = ("train", *files, "-o", "model", *SMALL_FLAGS[:6], "--overwrite", "--json")
    sspch(*train).refused("No item has both views", "--shared-space")
    for flags, fewest in ((("--no-match", "--refine"), 0), ((), 500)):
        said = sspch(*train, "--shared-space", *flags).json
        hasher = SemiPairedHasher.load("model")
        assert said["pairs"] == 0 and said["choices"]["matched_pairs"] >= fewest
        assert (hasher.predict(views[1][600:], "b") == y[600:]).mean() > 0.6  # no row of that view had a label
    assert hasher.partial_fit([view[600:] for view in views]).choices_["shared_space"]
    with pytest.raises(SspchError, match="shared_space cannot change"):
        hasher.set_params(shared_space=False).partial_fit(in_one_space(100, seed=2))


def test_in_a_shared_space_idle_rows_weigh_as_much_in_all_as_the_labelled_ones(monkeypatch):
    """Four copies of each are tempered back to one."""
    set_constants(monkeypatch, CLEAR_GAIN=np.inf)
    views, y = complete(240, widths=(9, 9))
    views[0][200:220], views[1][220:] = np.nan, np.nan
    y[40:] = -1
    fixed = {"ridge": 0.02, "pair_ridge": 1, "pair_weight": 1, "shared_space": True, "refine": False, "match": False}
    hasher = small(**fixed).fit(views, y)
    assert hasher.choices_["proposals"][0]["kept"]
    once = hasher.W_
    for copies in (1, 2):
        hasher.partial_fit([np.tile(view[200:], (copies, 1)) for view in views])
    np.testing.assert_allclose(hasher.W_, once, atol=1e-6)


@pytest.fixture(scope="module")
def few_labels():
    """Classes that lie in clumps, under so much noise that 300 labels place them badly."""
    rng = np.random.default_rng(0)
    y = rng.integers(20, size=7000)
    views = [np.float32(0.55 * rng.normal(size=(20, width))[y] + rng.normal(size=(7000, width))) for width in (100, 80)]
    hidden, _ = hide([view[:6000] for view in views], y[:6000], paired=0)
    for v in (0, 1):
        hidden[v][:300] = views[v][:300]
    return hidden, np.where(np.arange(6000) < 300, y[:6000], -1), [view[6000:] for view in views], y[6000:]


def test_guessed_labels_improve_the_classes_and_survive_a_kill(few_labels, tmp_path, monkeypatch):
    views, y, *unseen = few_labels
    data = Dataset(views, y).save(tmp_path / "data")
    # A hundred held-out rows are a noisy judge: at some seeds they cannot show this gain.
    hasher = small(match=False, random_state=1).fit(data, checkpoint=tmp_path / "saved")
    closed = small(match=False, refine=False).fit(data)
    assert hasher.choices_["self_labelled"] == pytest.approx(0.6 * 5700, rel=0.01)
    assert cross_map(hasher, *unseen) > cross_map(closed, *unseen) + 0.08
    monkeypatch.setattr(label, "_judged", None)
    with pytest.warns(match="Resuming"):
        resumed = small(match=False, random_state=1).fit(data, checkpoint=tmp_path / "saved")
    assert resumed.model_id_ == hasher.model_id_


def test_guesses_that_held_out_rows_contradict_are_not_used(few_labels, monkeypatch):
    guess = label.with_guessed_labels

    def wrongly(*arguments):
        rows = guess(*arguments)
        rows.labels.indices[:] = (rows.labels.indices + rows.views[0].present) % 20
        return rows

    monkeypatch.setattr(label, "with_guessed_labels", wrongly)
    choices = small(match=False).fit(*few_labels[:2]).choices_
    assert choices["self_labelled"] == 0 and choices["self_label_reason"].startswith("dropped: the held-out MAP")
    assert "too few labels" in small().fit(*corpus(1000, paired=0.1, labelled=0.05)).choices_["self_label_reason"]
