"""Calls that could give a wrong result in silence: each does what was asked, or says that it does not."""

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL_FLAGS, complete, small

from sspch_dist import Dataset, SemiPairedHasher, SspchError, SspchWarning
from sspch_dist.estimator import model_of
from sspch_dist.method.seen_items import SeenItems

VIEWS, Y = complete(200)
IDS = [f"item{row}" for row in range(200)]
LABELS = {
    "digits": Y.astype(str),
    "list of digits": Y.astype(str).tolist(),
    "categories": pd.Series(Y.astype(str), dtype="category"),
    "padded": np.array([" a", "b ", "1", "02"])[Y],
    "floats among objects": Y.astype(float).astype(object),
    "truth values among objects": (Y > 1).astype(object),
    "mixed": np.array([1, "2", "c", 4.5], object)[Y],
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_come_back_as_they_were_given(name, tmp_path):
    y, links = LABELS[name], np.tile(np.arange(200)[:, None], 2)
    for data in (Dataset(VIEWS, y), Dataset(VIEWS, y, pairs=links)):
        stored = data.save(tmp_path / "data", overwrite=True)
        small(refine=False).fit(stored).save(tmp_path / "model")
        hasher = SemiPairedHasher.load(tmp_path / "model")
        assert set(hasher.classes_.tolist()) == set(np.asarray(y).tolist())
        for predicted in (hasher.predict(VIEWS[0], 0), hasher.predict(stored, 0).compute()):
            assert np.mean(predicted == np.asarray(y)) > 0.9


def test_an_update_and_lists_of_labels_keep_text_as_text():
    views, y = complete(200, seed=1)
    hasher = small(refine=False).fit(VIEWS, Y.astype(str)).partial_fit(views, (y + 1).astype(str))
    assert hasher.classes_.tolist() == list("01234")
    assert small(refine=False).fit(VIEWS, [[str(label), "9"] for label in Y]).classes_.tolist() == list("01239")
    assert small(refine=False).fit(VIEWS, [{label, 9} for label in Y]).classes_.tolist() == [0, 1, 2, 3, 9]


def test_an_update_obeys_or_refuses_new_settings():
    hasher, more = small(refine=True, refine_budget=0.02).fit(VIEWS, Y), complete(200, seed=1)
    with pytest.raises(SspchError, match="n_bits cannot change"):
        hasher.set_params(n_bits=32).partial_fit(*more)
    with pytest.warns(SspchWarning, match="new ridge will not change"):
        hasher.set_params(n_bits=16, ridge=0.5).partial_fit(*more)
    hasher.set_params(n_bits=32, refine=False).partial_fit(*complete(200, seed=2))
    assert hasher.encode(VIEWS[0], 0).shape == (200, 4)


ALIKE = {  # batches that share a simple summary, and no row
    "histograms": lambda x: np.exp(x / 4) / np.exp(x / 4).sum(axis=1, keepdims=True),
    "signs": lambda x: np.sign(np.sin(x @ np.random.default_rng(0).normal(size=(x.shape[1], 48)))),
    "standardised": lambda x: (x - x.mean(axis=0)) / x.std(axis=0),
    "far from zero": lambda x: x + 1e6,
}


@pytest.mark.parametrize("name", ALIKE)
def test_new_rows_under_old_ids_are_no_repeat(name):
    first, second = (list(map(ALIKE[name], complete(200, seed=seed)[0])) for seed in (0, 1))
    hasher = SemiPairedHasher(8, method="cca", random_state=0).fit(Dataset(first, ids=IDS))
    if name != "far from zero":  # those all agree in the digits that a text file might keep
        mixed = [np.vstack([old[:1].astype("f4"), new[1:]]) for old, new in zip(first, second, strict=True)]
        with pytest.raises(SspchError, match="1 of its items"):
            hasher.partial_fit(Dataset(mixed, ids=IDS))
    with pytest.warns(SspchWarning, match="with other features"):
        hasher.partial_fit(Dataset(second, ids=IDS))


def test_a_version_2_model_takes_new_histograms_too():
    first, second = (list(map(ALIKE["histograms"], complete(200, seed=seed)[0])) for seed in (0, 1))
    hasher = SemiPairedHasher(8, method="cca", random_state=0).fit(Dataset(first, ids=IDS))
    summary = model_of(hasher).summary
    summary.seen_items = SeenItems.stored(summary.seen_items.keys, summary.seen_items.marks)
    with pytest.warns(SspchWarning, match="200 items are already in the model, with other features"):
        hasher.partial_fit(Dataset(second, ids=IDS))


def test_a_flag_without_effect_is_named(sspch, store, trained):
    trained[0].save("model"), trained[0].encode_to(VIEWS[0], "codes", 0)
    train = ("train", store, "-o", "out", "--overwrite", *SMALL_FLAGS, "--no-refine")
    search = ("search", "model", "codes")
    for command, flags in (
        (train, ("--ids", "a=x", "--transpose", "a", "--unlabelled", 3, "--label-separator", ";", "--tls-key", "k")),
        (("encode", "model", store, "--view", 0, "-o", "new"), ("--ids", "x", "--encoding", "cp1252")),
        ((*search, "--queries", store), ("--id-column", "sku", "--encoder", "x", "--show", "x")),
        ((*search, "--like", 1), ("--ids", "x", "--view", 0)),
        (("remove", "codes", 1), ("--decimal", ",")),
    ):
        said = sspch(*command, *flags)
        assert said.code == 0 and all(flag in said.err for flag in flags[::2]), said.err
    assert "no effect" not in sspch(*train).err


@pytest.mark.parametrize("seed", [None, np.random.RandomState(0)], ids=["default", "generator"])
def test_a_checkpoint_keeps_the_seed_that_was_drawn(seed, store, tmp_path):
    def fit(**params):
        return small(refine=False, **params).fit(Dataset.open(store), checkpoint=tmp_path / "saved").model_id_

    first = fit(random_state=seed)
    with pytest.warns(SspchWarning, match="Resuming"):
        assert fit(random_state=seed) == first
    with pytest.raises(SspchError, match=r"other data or settings.* delete that file to start afresh\.$"):
        fit(random_state=1)
    with pytest.raises(SspchError, match="lies inside the input"):
        small().fit(Dataset.open(store), checkpoint=store / "saved")
