"""dask-ml on the plan's sample: PCA of a view, and k-means anchors.

Both run on one chunk in this process: dask-ml's results depend on chunking, and a model must not.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sspch_dist.clients import computing_here
from sspch_dist.core import sparse as sp
from sspch_dist.core.blocks import Matrix
from sspch_dist.core.features.maps import Reduction, column_means, squared_norms
from sspch_dist.core.linalg import signs, top_eigenpairs
from sspch_dist.errors import SspchError

KMEANS_COLUMNS = 256
KMEANS_ITERATIONS = 10


def fit_pca(x: Matrix, n_components: int, dtype: np.dtype, name: str) -> Reduction:
    if n_components > min(x.shape):
        raise SspchError(
            f"PCA of view {name!r} cannot keep {n_components} components: it has {x.shape[1]:,} columns and "
            f"{x.shape[0]:,} sampled rows. Ask for at most {min(x.shape):,}."
        )
    mean = column_means(x)
    if sp.issparse(x):
        # dask-ml takes dense blocks only. The sample has few rows, so its row Gram matrix gives the same axes.
        x = x.astype(np.float64)
        offsets = x @ mean
        values, vectors = top_eigenpairs((x @ x.T).toarray() - offsets - offsets[:, None] + mean @ mean, n_components)
        weights = vectors / np.sqrt(values)
        basis = x.T @ weights - np.outer(mean, weights.sum(axis=0))
    else:
        import dask.array as da
        from dask_ml.decomposition import PCA

        with computing_here():
            basis = PCA(n_components, svd_solver="full").fit(da.from_array(x - mean, chunks=-1)).components_.T
    return Reduction(mean.astype(dtype), np.ascontiguousarray(basis * signs(basis), dtype))


def cluster_pairs(views: Sequence[Matrix], m: int, seed: int) -> np.ndarray:
    """Each pair's k-means cluster, in both views at once and with equal weight."""
    import dask.array as da
    from dask_ml.cluster import KMeans

    parts = []
    for x in views:
        if sp.issparse(x) or x.shape[1] > KMEANS_COLUMNS:  # a random projection keeps the distances
            x = x @ np.random.default_rng(seed).standard_normal((x.shape[1], KMEANS_COLUMNS), np.float32)
        x = x - column_means(x)
        parts.append(x / np.sqrt(squared_norms(x).mean() or 1))
    joint = np.hstack(parts)
    with computing_here():
        kmeans = KMeans(m, init=joint[:m].copy(), max_iter=KMEANS_ITERATIONS).fit(da.from_array(joint, chunks=-1))
        return np.asarray(kmeans.labels_)
