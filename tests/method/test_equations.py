"""The blockwise solver against the paper's equations."""

import numpy as np
import oracle
import pytest
import scipy.linalg
import zarr
from helpers import complete, corpus, hide, present, small, to_zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from sspch_dist import SemiPairedHasher, SspchWarning
from sspch_dist.method import learning
from sspch_dist.method.judge import Judge
from sspch_dist.method.moments import Moments
from sspch_dist.method.solver import Solver
from sspch_dist.method.validation import embedder_without


def close(ours, expected):
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-6 * np.abs(expected).max())


def solver_of(hasher):
    model = hasher._model
    return Solver(Moments(model.summary.statistics, model.plan.maps, centre_labels=False))


def check_against_oracle(views, Y, lazy=None, **params):
    hasher = SemiPairedHasher(method="paper", max_iter=8, tol=0, random_state=1, **params).fit(lazy or views, Y)
    maps = hasher._model.plan.maps
    anchors = [view.landmarks + view.warp.shift for view in maps]
    Z = oracle.anchor_graph(views, anchors, [view.sigma2 for view in maps], maps[0].n_neighbors)
    problem = oracle.Problem(views, Y, Z, hasher.choices_["beta"], hasher.choices_["gamma"], smoothing=len(Y))
    solver = solver_of(hasher)
    U, W = solver.start(hasher.n_bits)
    Q = [solver.unwhitened(v, U[v]) for v in (0, 1)]
    W = solver.moments.class_basis.by_class(W)
    extra = (0, hasher.n_bits - len(W))
    start = [np.pad(part, ((0, 0), extra)) for part in Q], np.pad(W, (extra, (0, 0)))
    F, W, Q, theta, objective = problem.solve(*start, iterations=8)

    close(hasher.anchor_graph(views).toarray(), Z)
    close(np.asarray(hasher.propagate(lazy or views, Y)), F)
    for ours, expected in zip(
        (hasher.W_, *hasher.Q_, hasher.theta_, hasher.objective_), (W, *Q, theta, objective), strict=True
    ):
        close(ours, expected)
    assert (np.diff(hasher.objective_) <= 1e-9 * hasher.objective_[0]).all()


def one_hot(y):
    return (y[:, None] == np.arange(y.max() + 1)).astype(float)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    paired=st.sampled_from([0.25, 0.6, 1.0]),
    labelled=st.sampled_from([0.15, 0.5, 1.0]),
    block_rows=st.integers(7, 200),
    n_bits=st.sampled_from([2, 4, 11]),
    n_neighbors=st.sampled_from([3, None]),
    beta=st.sampled_from([0.01, 1.0]),
    gamma=st.sampled_from([0.1, 2.0]),
)
def test_any_mix_and_blocking_matches_the_literal_equations(seed, paired, labelled, **params):
    views, y = corpus(160, paired, labelled, seed)
    check_against_oracle(views, one_hot(y), n_anchors=15, **params)


def test_rank_deficient_views_and_several_labels_match():
    views, y = corpus(150)
    views[0][:, 3] = 100 * views[0][:, 0] - views[0][:, 1]
    views[1][:, 2] = 7 + 0 * views[1][:, 0]
    Y = one_hot(y)
    Y[::3] = np.maximum(Y[::3], np.roll(Y[::3], 1, axis=1))
    check_against_oracle(views, Y, n_bits=6, n_anchors=40, n_neighbors=35)


@pytest.mark.parametrize("classes", [25, 90])
def test_more_classes_than_features_match(classes):
    views, y = corpus(400, classes=classes)
    check_against_oracle(
        views, one_hot(np.unique(y, return_inverse=True)[1] - 1), n_bits=8, n_anchors=15, block_rows=32
    )


def test_a_ridge_on_complete_pairs_solves_equation_17():
    hasher = SemiPairedHasher(4, method="paper", ridge=0.1, random_state=0).fit(*complete(200))
    solver = Solver(solver_of(hasher).moments, 0.1)
    right, W = np.random.default_rng(0).normal(size=(12, 4)), hasher.W_
    Q = solver.unwhitened(0, solver.update_q(0, right, np.linalg.eigh(W @ W.T), theta=1, gamma=2))
    x = complete(200)[0][0] - complete(200)[0][0].mean(axis=0)
    gram = x.T @ x + 0.1 * np.square(x).sum() / 12 * np.eye(12)
    close(2 * gram @ Q + gram @ Q @ W @ W.T, right)


def test_zarr_on_a_cluster_matches(tmp_path, client):
    views, y = corpus(300)
    lazy = [to_zarr(tmp_path / f"{v}.zarr", views[v], rows) for v, rows in enumerate((37, 64))]
    check_against_oracle(views, one_hot(y), lazy, n_bits=8, block_rows=50)


def test_the_written_f_gives_the_solvers_xtf(tmp_path):
    views, y = corpus(500)
    hasher = SemiPairedHasher(8, method="paper", block_rows=64, random_state=0).fit(views, y)
    hasher.propagate_to(views, tmp_path / "F.zarr", y, graph=True)
    written = zarr.open_group(tmp_path / "F.zarr", mode="r")
    expected = solver_of(hasher).update_f(hasher.Q_, hasher.W_, hasher.theta_).times(np.eye(4))
    for v in (0, 1):
        centred = np.nan_to_num(views[v] - hasher.means_[v])
        close(sum(centred[i : i + 64].T @ written["scores"][i : i + 64] for i in range(0, 500, 64)), expected[v])
    close(written["anchor_graph"][:], hasher.anchor_graph(views).toarray())
    assert (written["predicted"][:].argmax(axis=1) == complete(500)[1]).mean() > 0.9


def test_the_default_methods_f_solves_equation_12():
    views, y = corpus(200)
    hasher = small(features="linear").fit(views, y)
    teaches = (y >= 0) | ~np.isnan(views[0][:, 0] + views[1][:, 0])  # it leaves the other rows out
    views, y = [view[teaches] for view in views], y[teaches]
    Y = one_hot(y)
    problem = oracle.Problem(views, Y, hasher.anchor_graph(views).toarray(), 0, 0, 0)
    problem.Y = Y - Y[y >= 0].mean(axis=0)
    close(hasher.propagate(views, y), problem.f(hasher.Q_, hasher.W_, hasher.theta_) + Y[y >= 0].mean(axis=0))


@pytest.mark.parametrize("seed", range(4))
def test_the_default_methods_objective_never_rises(seed):
    objective = small(tol=0, max_iter=20).fit(*corpus(labelled=0.1, seed=seed)).objective_
    assert len(objective) == 20 and (np.diff(objective) <= 1e-9 * objective[0]).all()


def test_codes_are_equation_23_packed_as_faiss_packs_them():
    import faiss

    views, y = corpus()
    hasher = SemiPairedHasher(16, method="paper", random_state=0).fit(views, y)
    close(hasher.R_ @ hasher.R_.T, np.eye(16))
    for v in (0, 1):
        close(hasher.means_[v], np.nanmean(views[v], axis=0))
        values = np.float32((present(views[v]) - hasher.means_[v]) @ hasher.Q_[v] @ hasher.R_)
        expected = np.empty((len(values), 2), np.uint8)
        faiss.real_to_binary(values.size, faiss.swig_ptr(values), faiss.swig_ptr(expected))
        assert np.array_equal(hasher.encode(present(views[v]), v), expected)


def test_zero_packs_as_faiss_packs_it():
    import faiss

    from sspch_dist.method.hashing import pack

    values, expected = np.float32([[0, 1, -0.0, -1, 2, 0, 0, 3]]), np.empty((1, 1), np.uint8)
    faiss.real_to_binary(8, faiss.swig_ptr(values), faiss.swig_ptr(expected))
    assert np.array_equal(pack(values), expected)


def test_a_collapsed_solution_is_reported():
    with pytest.warns(SspchWarning, match="collapsed.*beta"):
        SemiPairedHasher(8, method="paper", beta=1000, gamma=1000, random_state=0).fit(*corpus())


def agreement(hasher, view, v, values):
    """Per bit, and up to its sign."""
    bits = np.unpackbits(hasher.encode(view, v), axis=1, bitorder="little")[:, : values.shape[1]]
    return np.abs(2 * (bits == (values > 0)).mean(axis=0) - 1)


def test_cca_agrees_with_scikit_learn():
    from sklearn.cross_decomposition import CCA

    views, _ = corpus(800)
    pairs = [view[~np.isnan(views[0][:, 0] + views[1][:, 0])] for view in views]
    hasher = SemiPairedHasher(4, method="cca", random_state=0).fit(views)
    for v, variates in enumerate(CCA(4, max_iter=100_000, tol=1e-14).fit(*pairs).transform(*pairs)):
        assert agreement(hasher, pairs[v], v, variates).min() == 1


def test_scm_orth_agrees_with_its_dense_eigenproblem():
    views, y = complete(300)
    Y = np.maximum(one_hot(y), one_hot(np.where(np.arange(300) % 4, y, (y + 1) % 4)))
    unit, (X0, X1) = Y / np.linalg.norm(Y, axis=1, keepdims=True), (view - view.mean(axis=0) for view in views)
    cross = X0.T @ (2 * unit @ unit.T - 1) @ X1
    directions = scipy.linalg.eigh(cross @ np.linalg.solve(X1.T @ X1, cross.T), X0.T @ X0)[1][:, :-4:-1]
    hasher = SemiPairedHasher(3, method="scm-orth", random_state=0).fit(views, Y)
    assert agreement(hasher, views[0], 0, X0 @ directions).min() == 1


def test_spdh_ignores_labels():
    views, y = hide(*complete())
    models = [
        SemiPairedHasher(16, method="spdh", n_anchors=40, random_state=0).fit(views, labels) for labels in (y, None)
    ]
    assert models[0].model_id_ == models[1].model_id_


@pytest.mark.parametrize("seed", range(3))
def test_itq_finds_the_corners_of_a_turned_cube(seed):
    rng = np.random.default_rng(seed)
    corners = rng.choice([-1.0, 1.0], (2000, 3))
    turned = (corners + 0.1 * rng.normal(size=corners.shape)) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    bits = np.sign(turned @ learning.itq_rotation(turned, 3, seed))
    assert (np.abs(bits.T @ corners).max(axis=1) == len(corners)).all()


def test_settings_are_judged_on_rows_that_the_sums_do_not_have():
    views, y = complete(300)
    model = small(features="linear", refine=False).fit(views, y)._model
    held_out = Judge(model.summary.sample, model.settings).folds[0].block
    moments = embedder_without(held_out, model.summary.statistics, model.plan.maps, model.settings).moments
    first, second = (np.delete(view, held_out.rows, axis=0) for view in views)
    assert 80 < len(held_out) < 120 and moments.n == 300 - len(held_out)
    close(moments.cross, (first - first.mean(axis=0)).T @ (second - second.mean(axis=0)))
