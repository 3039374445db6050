"""`transform`, `predict` and `score`, and `sspch predict`."""

import csv

import dask.array as da
import numpy as np
import pytest
from helpers import complete, corpus, hamming, hide, mean_average_precision, partner_recall, small, to_zarr
from sklearn.exceptions import NotFittedError

from sspch_dist import Dataset, SspchError

TEST_VIEWS, TEST_Y = complete(300, seed=7)
NAMES = np.array(["=cat", "007", "dog", "eel", ""])
MODELS = [{}, {"refine": True}, {"features": "linear", "refine": True}, {"method": "paper"}]


@pytest.mark.parametrize("params", [*MODELS, {"n_bits": 13, "method": "cca"}], ids=str)
def test_the_signs_of_transform_are_the_code(params, tmp_path):
    hasher = small(**params).fit(*corpus())
    for v, rows in enumerate(TEST_VIEWS):
        values = hasher.transform(rows, v)
        assert values.dtype == np.float32 and values.shape == (300, hasher.n_bits)
        assert np.array_equal(np.packbits(values > 0, axis=1, bitorder="little"), hasher.encode(rows, v))
        lazy = hasher.transform(to_zarr(tmp_path / str(v), rows, 70), v)
        assert isinstance(lazy, da.Array) and lazy.dtype == np.float32
        np.testing.assert_allclose(lazy.compute(), values, atol=1e-5)


def test_the_papers_values_and_classes_are_its_equations():
    hasher = small(method="paper").fit(*corpus())
    projected = (TEST_VIEWS[0] - hasher.means_[0]) @ hasher.Q_[0]
    np.testing.assert_allclose(hasher.transform(TEST_VIEWS[0], 0), projected @ hasher.R_, atol=1e-5)
    assert np.array_equal(hasher.predict(TEST_VIEWS[0], 0), (projected @ hasher.W_).argmax(axis=1))


@pytest.mark.parametrize("params", MODELS, ids=str)
@pytest.mark.parametrize("classes", [NAMES, np.array([10, 2, 33, 7, -1])], ids=["names", "numbers"])
def test_predict_gives_the_users_own_classes_from_either_view(params, classes):
    views, y = corpus(labelled=0.5 if "method" in params else 0.1)
    hasher = small(**params).fit(views, classes[y])
    for v, rows in enumerate(TEST_VIEWS):
        found = hasher.predict(rows, v)
        assert found.shape == (300,) and (found == classes[TEST_Y]).mean() > 0.9
        lazy = hasher.predict(da.from_array(rows, 64), v)
        assert lazy.dtype == found.dtype and np.array_equal(lazy.compute(), found)
    assert hasher.predict(TEST_VIEWS[0][:0], 0).shape == (0,)


@pytest.mark.parametrize("refine", [False, True])
def test_several_labels_a_row_are_predicted_as_a_matrix(refine):
    def tags(y):
        return np.column_stack([y[:, None] == np.arange(4), y < 2])

    views, y = complete()
    found = small(refine=refine).fit(hide(views, y)[0], tags(y)).predict(TEST_VIEWS[0], 0)
    assert found.shape == (300, 5) and (found == tags(TEST_Y)).all(axis=1).mean() > 0.9


def test_score_is_map_by_class_or_else_partner_recall():
    hasher, (views, y) = small().fit(*corpus(noise=4)), complete(300, seed=7, noise=4)
    distances, relevant = hamming(hasher.encode(views[0], 0), hasher.encode(views[1], 1)), y[:, None] == y
    expected = np.mean([mean_average_precision(d, relevant, 50) for d in (distances, distances.T)])
    assert hasher.score(views, y) == hasher.score(Dataset(views, y)) == pytest.approx(expected, abs=0.01)
    assert partner_recall(hasher, views, k=10) <= hasher.score(views) < expected / 2


def test_what_cannot_be_answered_is_refused(trained):
    hasher, views, _ = trained
    for method in ("transform", "predict"):
        with pytest.raises(NotFittedError):
            getattr(small(), method)(TEST_VIEWS[0], 0)
        for rows, message in ((views[0], "lacks this view"), (TEST_VIEWS[1], "9 columns")):
            with pytest.raises(SspchError, match=message):
                getattr(hasher, method)(rows, 0)
    assert not hasher.transform(views[0], 0, absent="zeros")[np.isnan(views[0][:, 0])].any()
    with pytest.raises(SspchError, match="learned no classes"):
        small(method="cca").fit(views).predict(TEST_VIEWS[0], 0)


def test_the_command_prints_or_writes_the_classes_of_the_rows_that_have_the_view(sspch):
    views, y = corpus()
    hasher = small(refine=True).fit(Dataset(views, NAMES[y], names=("image", "text")))
    hasher.save("model")
    rows = TEST_VIEWS[0].copy()
    rows[1] = np.nan
    np.save("rows.npy", rows)
    expected = np.delete(hasher.predict(TEST_VIEWS[0], "image"), 1).tolist()
    command = ("predict", "model", "rows.npy", "--view", "image")
    results = sspch(*command, "--json").json["results"]
    assert [row["label"] for row in results] == expected and [row["id"] for row in results[:2]] == [0, 2]
    assert all(0.25 < row["score"] <= 1 for row in results) and len(sspch(*command).out.splitlines()) == 300
    assert sspch(*command, "-o", "classes.csv", "--json").json["scored"] == 299
    with open("classes.csv", encoding="utf-8-sig") as file:
        assert [row["label"] for row in csv.DictReader(file)] == ["'" * (name[0] in "=0") + name for name in expected]
    sspch(*command, "-o", "classes.csv").refused("--overwrite")
    assert sspch(*command, "-o", "scores.zarr", "--json").json == sspch("info", "scores.zarr", "--json").json
    np.save("rows.npy", rows[[1, 1]])
    sspch(*command, "-o", "none.csv").refused("No row has the view")
