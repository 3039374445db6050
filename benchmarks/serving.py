"""An Index against FAISS's IndexBinaryFlat: latency, changes, a store larger than its memory limit, and re-ranking."""

import subprocess
import sys
import timeit

import faiss
import numpy as np
from harness import run_parts, seconds, verdict

from sspch_dist import Dataset, Index, SemiPairedHasher, search
from sspch_dist.storage.files.transaction import Output
from sspch_dist.storage.rows.chunks import create_array
from sspch_dist.synthetic import Recipe

CHUNK = 2**17
STREAMED = """
import sys, time, numpy as np
from sspch_dist import Index, SemiPairedHasher
index, queries = Index(SemiPairedHasher.load(sys.argv[1]), sys.argv[2]), np.load(sys.argv[3])
for n in (1, 1, 100):
    start = time.perf_counter()
    index.search(queries[:n], 0)
    print(f"{n} queries in {time.perf_counter() - start:.2f} s", end=", ")
print(index, "peak", int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) // 1024, "MiB")
"""


def trained(folder, **params):
    Recipe(6000, paired=1.0).write(folder / "train.zarr", True)
    data = Dataset.open(folder / "train.zarr")
    return SemiPairedHasher(64, random_state=0, **params).fit(data), data.read(0, 1000)[0]


def random_store(location, hasher, n, named=True):
    """Written directly: encoding so many rows is another benchmark."""
    rng = np.random.default_rng(0)
    with Output(location, "codes", True) as output:
        codes = create_array(f"{output.folder}/codes", (n, 8), np.uint8, CHUNK, compress=False)
        ids = create_array(f"{output.folder}/ids", (n,), str, CHUNK) if named else None
        for start in range(0, n, CHUNK):
            stop = min(start + CHUNK, n)
            codes[start:stop] = rng.integers(256, size=(stop - start, 8), dtype=np.uint8)
            if named:
                ids[start:stop] = np.strings.add("item-", np.arange(start, stop).astype(np.dtypes.StringDType()))
        output.commit(rows=n, codes=n, ids=named, bits=64, model_id=hasher.model_id_, view="text")
    return location


def milliseconds(*jobs, calls=20):
    """The best mean of each; they take turns."""
    rounds = [[timeit.timeit(job, number=calls) * 1000 / calls for job in jobs] for _ in range(12)]
    return np.min(rounds, axis=0)


def flat_index(codes):
    index = faiss.IndexBinaryFlat(64)
    index.add(codes)
    return index


def latency(folder, _rows):
    rng = np.random.default_rng(0)
    codes, query = (rng.integers(256, size=(n, 8), dtype=np.uint8) for n in (15_000, 1))
    flat = flat_index(codes)
    ours, peer = milliseconds(lambda: search(query, codes), lambda: flat.search(query, 10), calls=200)
    print(f"15,000 ready codes: {ours:.3f} ms, FAISS {peer:.3f} ms ({verdict(ours <= 2 * peer)})")
    flat = flat_index(rng.integers(256, size=(10**6, 8), dtype=np.uint8))
    for title, params in (("linear features", {"features": "linear"}), ("the default model", {})):
        one_model(title, folder, flat, query, *trained(folder, **params))


def one_model(title, folder, flat, query, hasher, views):
    index, x = Index(hasher, random_store(folder / "million.zarr", hasher, 10**6)), views[0][:1]
    few, many = ([f"item-{i}" for i in range(0, 10**6, step)] for step in (10**4, 100))
    peer, ours, reranked, *filtered = milliseconds(
        lambda: flat.search(query, 10),
        lambda: index.search(x, 0),
        lambda: index.search(x, 0, rerank=True),
        lambda: index.search(x, 0, only=few),
        lambda: index.search(x, 0, only=many),
    )
    print(f"a million codes, {title}: {ours:.2f} ms, FAISS {peer:.2f} ms ({verdict(ours <= peer)})")
    print(f"  re-ranked {reranked / ours:.2f}x ({verdict(reranked <= 1.5 * ours)}); only 100 and 10,000 ids", end=" ")
    print(f"{filtered[0]:.2f} and {filtered[1]:.2f} ms")


def changes(folder, rows):
    hasher, (images, texts) = trained(folder, features="linear")
    location, start = random_store(folder / "large.zarr", hasher, rows), timeit.default_timer()
    index = Index(hasher, location)
    print(f"{rows:,} codes with text ids open in {timeit.default_timer() - start:.2f} s: {index}")
    print(f"  and again, with Numba loaded, in {seconds(lambda: Index(hasher, location)):.2f} s")
    (before,) = milliseconds(lambda: index.search(images[:1], 0), calls=3)
    took = seconds(lambda: index.add(texts, [f"item-{7919 * i}" for i in range(1000)]))
    print(f"adding 1,000 takes {took:.3f} s ({verdict(took < 1)})")
    took = seconds(lambda: [index.add(texts[i], f"new-{i}") for i in range(1000)])
    (after,) = milliseconds(lambda: index.search(images[:1], 0), calls=3)
    print(f"1,000 adds of one take {took:.1f} s; a query takes {before:.1f} ms before, and {after:.1f} ms after")


def streamed(folder, rows):
    hasher, views = trained(folder, features="linear")
    hasher.save(folder / "model")
    np.save(folder / "queries.npy", views[0])
    location = random_store(folder / "huge.zarr", hasher, 10 * rows, named=False)
    subprocess.run([sys.executable, "-c", STREAMED, folder / "model", location, folder / "queries.npy"], check=True)


if __name__ == "__main__":
    run_parts(__doc__, {"latency": latency, "changes": changes, "streamed": streamed}, rows=10_000_000)
