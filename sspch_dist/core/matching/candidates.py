"""Each row's few nearest rows in the other view: a shortlist by Hamming distance, put in order by cosine."""

from __future__ import annotations

import numpy as np

from sspch_dist.core import tuning
from sspch_dist.core.hashing import pack
from sspch_dist.core.linalg import random_frame
from sspch_dist.core.ranking import hamming

KEPT = tuning.MARGIN_NEIGHBOURS + 1  # so that as many are left when the best is taken away
SHORTLIST = 24
FEWEST_BITS = 128  # of the codes that make the shortlist
# Best first; the row is -1 where none is left.
CANDIDATES = np.dtype([("rows", np.int64, KEPT), ("cosines", np.float32, KEPT)])


def unit(values: np.ndarray) -> np.ndarray:
    largest = np.abs(values).max(axis=1, keepdims=True, initial=0)
    values = values / np.maximum(largest, 1e-30)  # or squares may underflow
    return (values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)).astype(np.float32)


def codes_of(values: np.ndarray) -> np.ndarray:
    """A short code has too few distances, so its values are spread over more bits."""
    if values.shape[1] < FEWEST_BITS:
        values = values @ random_frame(values.shape[1], FEWEST_BITS, 0).astype(np.float32)
    return pack(values)


def shortlists(codes: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """For each query, the rows of its nearest codes."""
    keys = hamming.top_k(queries, [hamming.CodeBlock(codes, 0)], min(SHORTLIST, len(codes)))
    return hamming.split_keys(np.sort(keys, axis=1))[1]


def best_of(rows: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """`CANDIDATES` from each query's shortlist. A list that is too short is filled with its last cosine."""
    if cosines.shape[1] > 4 * SHORTLIST:
        top = np.sort(np.argpartition(-cosines, KEPT, axis=1)[:, :KEPT], axis=1)
        rows, cosines = np.take_along_axis(rows, top, axis=1), np.take_along_axis(cosines, top, axis=1)
    order = np.argsort(-cosines, axis=1, kind="stable")[:, :KEPT]
    padding = ((0, 0), (0, KEPT - order.shape[1]))
    found = np.empty(len(rows), CANDIDATES)
    found["rows"] = np.pad(np.take_along_axis(rows, order, axis=1), padding, constant_values=-1)
    found["cosines"] = np.pad(np.take_along_axis(cosines, order, axis=1), padding, mode="edge")
    return found


def exact(queries: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For so few rows that every cosine costs less than loading the Hamming kernels."""
    cosines = queries @ values.T
    return best_of(np.broadcast_to(np.arange(len(values)), cosines.shape), cosines)
