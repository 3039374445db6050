"""The Python interface: containers, awkward input, bad input."""

import pickle
import subprocess
import sys
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import complete, corpus, cross_map, hamming, hide, present, small, to_zarr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from sspch_dist import Dataset, SemiPairedHasher, SspchError, SspchWarning, evaluate

TEST_VIEWS, TEST_Y = complete(200, seed=7)


def differing_bits(a, b, view=TEST_VIEWS[0]):
    return np.diag(hamming(a.encode(view, 0), b.encode(view, 0))).sum()


@pytest.mark.parametrize(
    "params",
    [{}, {"features": "linear"}, {"anchors": "kmeans"}, {"pca": (5, None)}, {"warp": "auto", "kernel_width": None}]
    + [{"method": method, "n_bits": 4 if method == "cca" else 16} for method in ("paper", "cca", "scm-orth", "spdh")],
    ids=str,
)
def test_every_method_retrieves_and_survives_saving(params, tmp_path):
    hasher = small(**params).fit(*corpus())
    assert cross_map(hasher, TEST_VIEWS, TEST_Y) > 0.7  # chance is 0.3
    hasher.save(tmp_path / "model")
    for copy in (SemiPairedHasher.load(tmp_path / "model"), pickle.loads(pickle.dumps(hasher))):
        assert differing_bits(hasher, copy) == 0
        assert (copy.get_params(), copy.choices_) == (hasher.get_params(), hasher.choices_)


def test_follows_scikit_learns_conventions(trained):
    hasher = trained[0]
    fresh = clone(hasher)
    assert fresh.get_params() == hasher.get_params() and fresh.set_params(n_bits=8).n_bits == 8
    assert hasher.classes_.tolist() == [0, 1, 2, 3]
    with pytest.raises(NotFittedError):
        fresh.encode(TEST_VIEWS[0], 0)


@pytest.mark.parametrize("container", ["zarr", "dask", "column chunks", "store", "one-hot", "names", "lazy labels"])
def test_the_container_does_not_change_the_model(container, trained, tmp_path):
    hasher, views, y = trained
    data = {
        "zarr": lambda: ([to_zarr(tmp_path / str(v), views[v], 70 + 29 * v) for v in (0, 1)], y),
        "dask": lambda: ([da.from_array(views[0], (90, 5)), views[1]], y),
        "column chunks": lambda: ([to_zarr(tmp_path / str(v), views[v], 0, chunks=(13, 4)) for v in (0, 1)], y),
        "store": lambda: (Dataset(views, y).save(tmp_path / "store"),),
        "one-hot": lambda: (views, sp.csr_array(y[:, None] == np.arange(4))),
        "names": lambda: (views, [None if label < 0 else f"class {label}" for label in y]),
        "lazy labels": lambda: (views, da.from_array(y, 111)),
    }[container]()
    assert differing_bits(hasher, small(block_rows=128).fit(*data)) <= 1


@pytest.mark.parametrize("wrap", [np.asarray, lambda x: da.from_array(x, 64)])
@pytest.mark.parametrize("block_rows", [None, 47])
def test_the_papers_layout_equals_nan_rows(wrap, block_rows):
    views, y = complete()
    padded = [view.copy() for view in views]
    padded[0][410:] = padded[1][:130] = np.nan
    layout = Dataset([wrap(views[0][:410]), wrap(views[1][130:])], y, paired=280)
    assert differing_bits(small().fit(padded, y), small(block_rows=block_rows).fit(layout)) <= 1


@pytest.mark.slow_after_first
@pytest.mark.parametrize("params", [{"warp": "sqrt"}, {"method": "paper"}, {"pca": 6}, {"anchors": "kmeans"}], ids=str)
def test_sparse_rows_act_as_their_dense_form(params):
    views, y = complete()
    views = [np.where(view > 0, view, 0) - (view < -4) for view in views]
    dense, sparse = small(**params).fit(views, y), small(**params).fit([sp.csr_matrix(v) for v in views], y)
    assert cross_map(sparse, views, y) == pytest.approx(cross_map(dense, views, y), abs=0.01)
    for hasher in (dense, sparse):
        assert np.diag(hamming(hasher.encode(sp.coo_array(views[0]), 0), hasher.encode(views[0], 0))).sum() <= 1


def test_a_code_does_not_depend_on_its_batch(trained, tmp_path):
    hasher, rows = trained[0], TEST_VIEWS[1]
    codes, order = hasher.encode(rows, view=1), np.random.default_rng(0).permutation(len(rows))
    assert codes.dtype == np.uint8 and codes.shape == (200, 2)
    assert np.array_equal(hasher.encode(rows[order], 1), codes[order])
    assert np.array_equal(np.vstack([hasher.encode(row[None], 1) for row in rows[:20]]), codes[:20])
    assert hasher.encode(rows[:0], 1).shape == (0, 2)
    for lazy in (da.from_array(rows, (33, 4)), to_zarr(tmp_path / "rows", rows, 17)):
        assert isinstance(result := hasher.encode(lazy, 1), da.Array) and np.array_equal(result.compute(), codes)


def test_rows_far_from_all_training_data_still_get_their_own_codes(trained):
    far = 1000 * TEST_VIEWS[0]
    assert len(np.unique(trained[0].encode(far, 0), axis=0)) > 3
    np.testing.assert_allclose(trained[0].anchor_graph([far, TEST_VIEWS[1]]).sum(axis=1), 1)


@pytest.mark.slow
def test_encoding_in_memory_starts_no_cluster(trained, tmp_path):
    trained[0].save(tmp_path / "model")
    script = "import sys, numpy, sspch_dist as s; s.SemiPairedHasher.load(sys.argv[1]).encode(numpy.ones((3, 12)), 0)"
    subprocess.run(
        [sys.executable, "-c", f"{script}; assert 'distributed' not in sys.modules", tmp_path / "model"], check=True
    )


AWKWARD = {
    "constant columns": lambda x: np.hstack([x, np.full((len(x), 2), 0.1)]),
    "rank-deficient": lambda x: np.hstack([x, x @ np.ones((x.shape[1], 3))]).astype(np.float32),
    "more columns than rows": lambda x: np.tanh(x @ np.random.default_rng(0).normal(size=(x.shape[1], 450)) / 30),
    "integers": lambda x: (4 * x + 128).astype(np.uint8),
    "float16": lambda x: (x * 100).astype(np.float16),
    "offset by 1e6": lambda x: (x + 1e6).astype(np.float32),
    "tiny units": lambda x: (x * 1e-9).astype(np.float32),
    "unequal units": lambda x: x * np.logspace(0, 1, x.shape[1]),
}


@pytest.mark.parametrize("method", ["default", "paper"])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_features_work(case, method):
    views, y = complete(400)
    views = [AWKWARD[case](view) for view in views]
    data = Dataset([views[0][:300], views[1][100:]], np.where(np.arange(400) % 2, y, -1), paired=200)
    interpolates = method == "paper" and case == "more columns than rows"  # (9) has no ridge
    assert cross_map(small(method=method).fit(data), views, y) > (0.5 if interpolates else 0.75)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["default", "paper"])
@pytest.mark.parametrize("case", ["duplicates", "few pairs", "all paired", "all labelled", "13 bits", "empty items"])
def test_awkward_corpora_work(case, method):
    views, y = complete()
    if case == "duplicates":
        views, y = [np.repeat(view[:60], 10, axis=0) for view in views], np.repeat(y[:60], 10)
    views, y = hide(views, y, {"few pairs": 0.03, "all paired": 1}.get(case, 0.5), 1 if case == "all labelled" else 0.5)
    if case == "empty items":
        views[0][::5] = views[1][::5] = np.nan
    hasher = SemiPairedHasher(
        13 if case == "13 bits" else 16, method=method, n_landmarks=64, kernel_width=0.5, warp="none", random_state=0
    )
    assert cross_map(hasher.fit(views, y), TEST_VIEWS, TEST_Y) > 0.75
    assert hasher.encode(TEST_VIEWS[0], 0)[:, 1].max() < 2 ** (hasher.n_bits - 8)


@pytest.mark.parametrize("method", ["default", "paper", "cca", "scm-orth", "spdh"])
def test_a_handful_of_rows_with_a_single_column_trains(method):
    x = np.array([[0.0], [0.1], [0.3], [5], [5.2], [5.3]])
    hasher = SemiPairedHasher(8, method=method, random_state=0).fit([x, np.hstack([x**2, -x])], [0, -1, 0, 1, 1, -1])
    distances = hamming(hasher.encode(x, 0), hasher.encode(np.hstack([x**2, -x]), 1))
    assert distances[:3, :3].mean() < distances[:3, 3:].mean()


@pytest.mark.slow
def test_the_sample_spans_a_sorted_corpus_and_finds_rare_pairs(tmp_path):
    views, y = complete(40_000, classes=8)
    views, y = [view[np.argsort(y)] for view in views], np.sort(y)
    assert set(y[small(refine=False).fit(views, y)._model.summary.sample.rows]) == set(range(8))
    assert cross_map(small(refine=False).fit(views, y), *complete(300, classes=8, seed=3)) > 0.8
    views[0][20_020:] = views[1][:20_000] = np.nan
    for data in (Dataset(views, y), Dataset(views, y).save(tmp_path / "store")):
        with warnings.catch_warnings(action="ignore"):
            assert small().fit(data).choices_["n_anchors"] == 20


@pytest.mark.slow_after_first
@pytest.mark.parametrize("change", [lambda x: 1000 * x, lambda x: x - 500])
def test_scaling_or_shifting_a_view_changes_nothing(change):
    views, y = corpus()
    plain, changed = (
        small(warp="auto", kernel_width=None).fit([first, views[1]], y) for first in (views[0], change(views[0]))
    )
    assert plain.choices_ == changed.choices_
    assert np.diag(hamming(plain.encode(TEST_VIEWS[0], 0), changed.encode(change(TEST_VIEWS[0]), 0))).sum() <= 2


def test_without_labels_the_default_learns_from_pairs_and_says_so():
    with pytest.warns(SspchWarning, match="pairs alone"):
        hasher = small().fit(corpus()[0])
    assert cross_map(hasher, TEST_VIEWS, TEST_Y) > 0.75
    with pytest.raises(SspchError, match="no labels"):
        hasher.propagate(corpus()[0])


@pytest.mark.slow
@pytest.mark.parametrize(("refine", "measure"), [(False, "recall_at_10"), (True, "recall_at_1")])
def test_favouring_partners_finds_more_of_them(refine, measure):
    def recall(favour):
        hasher = small(n_bits=32, n_landmarks=200, favour=favour, refine=refine).fit(*corpus(1500))
        return evaluate(hasher, Dataset(complete(400, seed=1)[0]))["directions"][0]["partner"][measure]

    assert recall("partner") > recall("class") + 0.05


def test_fixed_choices_are_kept():
    fixed = {"ridge": 0.3, "pair_ridge": 0.4, "pair_weight": 0.7, "beta": 0.01, "gamma": 0.2}
    choices = small(kernel_width=(0.3, 2.0), warp="sqrt", **fixed).fit(*corpus()).choices_
    assert choices.items() >= (fixed | {"kernel_width": [0.3, 2.0], "warp": ["sqrt", "sqrt"]}).items()


@pytest.mark.slow
def test_a_few_labels_among_a_hundred_classes_do_no_harm():
    views, y = complete(1500, classes=100, noise=0.3)
    partial, few = hide(views, y, labelled=0.03)
    with pytest.warns(SspchWarning):
        unsupervised = cross_map(small(n_bits=32, n_landmarks=200).fit(partial), views, y)
    assert cross_map(small(n_bits=32, n_landmarks=200).fit(partial, few), views, y) > unsupervised - 0.02


def spoiled(value):
    views, y = complete()
    views[1][417, 3] = value
    return views, y


VIEWS, Y = complete()
BAD = {
    "row 417, column 3.*NaN": lambda: small(block_rows=100).fit(*spoiled(np.nan)),
    "row 417, column 3.*infinite": lambda: small().fit(*spoiled(np.inf)),
    "row 417.*NaN": lambda: small().fit([VIEWS[0], sp.csr_array(spoiled(np.nan)[0][1])], Y),
    "different numbers of rows": lambda: small().fit([VIEWS[0], VIEWS[1][1:]], Y),
    "599 rows": lambda: small().fit(VIEWS, Y[1:]),
    "both views": lambda: small().fit(*corpus(paired=0)),
    "no labels": lambda: small(method="paper").fit(VIEWS, np.full(600, -1)),
    "only one class": lambda: small().fit(VIEWS, np.minimum(Y, 1) - 1),
    "one class": lambda: small().fit(VIEWS, np.tile([1, 0], (600, 1))),
    "whole number": lambda: small().fit(VIEWS, Y / 2),
    "two views": lambda: small().fit(VIEWS[0], Y),
    "2-D": lambda: small().fit([VIEWS[0][:, 0], VIEWS[1]], Y),
    "real numbers": lambda: small().fit([VIEWS[0].astype(complex), VIEWS[1]], Y),
    "same in every": lambda: small().fit([0 * VIEWS[0], VIEWS[1]], Y),
    "no rows": lambda: small().fit([view[:0] for view in VIEWS], Y[:0]),
    "n_bits is 0": lambda: small(n_bits=0).fit(VIEWS, Y),
    "method is 'papr'": lambda: small(method="papr").fit(VIEWS, Y),
    "cannot keep 50": lambda: small(pca=50).fit(VIEWS, Y),
    "occur twice": lambda: Dataset(VIEWS, ids=np.zeros(600)),
    "10,000 classes": lambda: small().fit([np.ones((10_001, 2))] * 2, np.arange(10_001)),
    "Gram matrices.*--pca": lambda: small(features="linear").fit([sp.eye_array(600, 200_000), VIEWS[1]], Y),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises(SspchError, match=message):
        BAD[message]()


def test_encode_refuses_what_it_cannot_encode(trained):
    hasher, views, _ = trained
    for message, rows, view in (
        ("no view 2", VIEWS[0], 2),
        ("9 columns.*12", VIEWS[1], 0),
        ("lacks this view", views[0], 0),
    ):
        with pytest.raises(SspchError, match=message):
            hasher.encode(rows, view)
    codes = hasher.encode(views[0], 0, absent="zeros")
    assert np.array_equal(codes[~np.isnan(views[0][:, 0])], hasher.encode(present(views[0]), 0))


def test_a_path_in_place_of_an_array_is_named_as_such(trained, tmp_path):
    hasher, views, _ = trained
    for mistake in (
        lambda: small().fit("corpus.zarr"),
        lambda: small().fit([views[0], tmp_path / "texts.npy"]),
        lambda: small().fit(views, "labels.csv"),
        lambda: hasher.encode("images.npy", 0),
    ):
        with pytest.raises(SspchError, match=r"is a path.*Dataset\.open"):
            mistake()
