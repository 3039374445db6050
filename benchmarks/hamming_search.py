"""Top-50 search for 500 queries against FAISS's IndexBinaryFlat, on the same threads.

To see the figures without AVX-512, set NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES= (and FAISS_OPT_LEVEL=avx2).
"""

from functools import partial

import faiss
import numpy as np
from dask.system import CPU_COUNT
from harness import best_of, corpus, run_parts, verdict

from sspch_dist import Dataset, SemiPairedHasher, search

QUERIES, K = 500, 50
TARGETS = {32: 10, 64: 10, 128: 6, 256: 4}


def compare(title, queries, codes, stored=None):
    bits = 8 * codes.shape[1]
    faiss.omp_set_num_threads(CPU_COUNT)
    index = faiss.IndexBinaryFlat(bits)
    index.add(codes)
    ours = partial(search, queries, codes, K)
    distances = ours()[0]

    def same_distances(use_heap):
        index.use_heap = use_heap
        if not np.array_equal(index.search(queries, K)[0], distances):
            raise SystemExit(f"{title}: the distances differ from FAISS's")

    heap, first, counting, second = best_of(
        2, partial(same_distances, True), ours, partial(same_distances, False), ours
    )
    peer = {"heap": heap, "counting": counting}
    ours, mode = min(first, second), min(peer, key=peer.get)
    speed_up = peer[mode] / ours
    met = verdict(speed_up >= TARGETS[bits])
    print(f"{title}, {bits} bits: {ours:.2f} s, FAISS ({mode}) {peer[mode]:.2f} s, {speed_up:.1f}x faster ({met})")
    index.use_heap = True
    ours, one = best_of(10, partial(search, queries[:1], codes, K), partial(index.search, queries[:1], K))
    print(f"  one query: {1000 * ours:.1f} ms, FAISS {1000 * one:.1f} ms ({verdict(ours < one)})", flush=True)
    if stored is not None:
        print(f"{title}, read from their store: {best_of(3, partial(search, queries, stored, K))[0]:.2f} s")


def random_codes(_folder, rows):
    rng = np.random.default_rng(0)
    for bits in (32, 64, 128, 256):
        compare("random codes", *(rng.integers(256, size=(n, bits // 8), dtype=np.uint8) for n in (QUERIES, rows)))


def learned_codes(folder, rows):
    """A trained model's codes crowd around their classes, so many distances tie."""
    data = Dataset.open(corpus(folder, rows, columns=(16, 16), paired=1.0))
    hasher = SemiPairedHasher(64, features="linear", random_state=0).fit(data)
    stored = hasher.encode_to(data, folder / "codes.zarr", "text", overwrite=True)
    compare("learned codes", hasher.encode(data.read(0, QUERIES)[0][0], "image"), stored.read()[0], stored)


if __name__ == "__main__":
    run_parts(__doc__, {"random": random_codes, "learned": learned_codes}, rows=10_000_000)
