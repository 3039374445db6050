"""Searching partitioned stores: the recall that is got, speed beside FAISS's IVF and HNSW, scale, and matching.

SSPCH_DATA_DIR names the folder of public data sets. Kyoto has 413,020 sentences, so its larger stores hold *passages*:
two sentences drawn at random, whose values are added, the second at 0.7. Queries are always rows unseen in training.
"""

import os
import subprocess
import sys
import time
import warnings
from functools import cache, partial
from unittest import mock

import corpora
import faiss
import numpy as np
import scipy.sparse as sp
from harness import MIB, best_of, run_parts, seconds, size_of, sspch, verdict
from shards import served
from sklearn.preprocessing import normalize

from sspch_dist import Codes, Index, SemiPairedHasher, partition, search
from sspch_dist.estimator import model_of
from sspch_dist.link import sides as link_sides
from sspch_dist.method.hashing import pack
from sspch_dist.searching import hits
from sspch_dist.searching.code_store import write_sample_queries
from sspch_dist.searching.partitions import centres
from sspch_dist.storage.files.transaction import Output
from sspch_dist.storage.rows.chunks import create_array
from sspch_dist.synthetic import Recipe

CHUNK, K = 2**17, 10
RECALLS = (0.8, 0.9, 0.95, 0.99)
QUERYING = """
import sys, time, numpy as np, scipy.sparse as sp
from sspch_dist import Index, SemiPairedHasher
hasher, queries = SemiPairedHasher.load(sys.argv[1], statistics=False), sp.load_npz(sys.argv[3]).tocsr()
times = [time.perf_counter()]
index = Index(hasher, sys.argv[2])
for q in range(int(sys.argv[4])):
    index.search(queries[q : q + 1], 0, recall=0.95)
    times.append(time.perf_counter())
first, *later = 1000 * np.diff(times)
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) // 1024
print(f"opening and the first query {first:,.0f} ms", end="")
if later:
    print(f"; later ones {np.mean(later):.1f} ms, a tenth over {np.quantile(later, 0.9):.1f}", end="")
print(f"; peak {peak} MiB", flush=True)
"""


@cache
def split(name):
    if name != "synthetic":
        return getattr(corpora, name)()
    block = Recipe(24_000, columns=(64, 64), paired=1.0, labelled=1.0).block(0, 24_000)
    views, y = [view.matrix() for view in block.views], block.labels.indices
    return corpora.Split([view[:20_000] for view in views], y[:20_000], [view[20_000:] for view in views])


def trained(folder, name, bits=64):
    if not (path := folder / f"{name}-{bits}.sspch").exists():
        favour = "partner" if split(name).y is None else "class"
        SemiPairedHasher(bits, favour=favour, random_state=0).fit(split(name).views, split(name).y).save(path)
    return SemiPairedHasher.load(path, statistics=False)


def stored(folder, name, bits=64, rows=None, view=1):
    """Of the training rows; or of so many rows, written directly, since encoding them is another benchmark."""
    hasher, path = trained(folder, name, bits), folder / f"{name}-{bits}-{rows}-{view}.zarr"
    if path.exists():
        return hasher, path
    if rows is None:
        hasher.encode_to(split(name).views[view], path, view)
        return hasher, path
    with Output(path, "codes", False) as output:
        array = create_array(f"{output.folder}/codes", (rows, bits // 8), np.uint8, CHUNK, compress=False)
        for start, codes in zip(range(0, rows, CHUNK), many_codes(hasher, name), strict=False):
            array[start : start + CHUNK] = codes[: rows - start]
        write_sample_queries(output.folder, queries := model_of(hasher).sample_codes(0))
        described = {"bits": bits, "model_id": hasher.model_id_, "view": hasher.view_names_[1], "queries": len(queries)}
        output.commit(rows=rows, codes=rows, ids=False, **described)
    return hasher, path


def many_codes(hasher, name):
    rng = np.random.default_rng(0)
    values = hasher.transform(split(name).views[1], 1)
    for batch in range(1, sys.maxsize):
        if name == "synthetic":
            yield hasher.encode(Recipe(CHUNK, (64, 64), paired=1.0, batch=batch).block(0, CHUNK).views[1].matrix(), 1)
        else:
            first, second = rng.integers(len(values), size=(2, CHUNK))
            yield pack(values[first] + np.float32(0.7) * values[second])


def partitioned(path):
    """The seconds and the memory of `sspch partition`."""
    return sspch("partition", path)


def share_found(distances, exact):
    """Ties count as found."""
    return np.mean((distances >= 0) & (distances <= exact[:, -1:]))


def recall(folder, _rows):
    for name in ("kyoto", "fashion", "multi30k"):
        for view in (1, 0):
            hasher, path = stored(folder, name, view=view)
            partition(path)
            index, queries = Index(hasher, path), split(name).test_views[1 - view]
            for k in (1, 10, 100):
                exact = index.search(queries, 1 - view, k)[0]
                got = {
                    r: share_found(index.search(queries, 1 - view, k, recall=r)[0], exact) for r in (0.8, 0.95, 0.99)
                }
                met = verdict(all(found >= asked - 0.02 for asked, found in got.items()))
                print(f"{name}, a store of view {view}, k = {k}:", *(f"{r} → {f:.3f}" for r, f in got.items()), met)


def latency(folder, rows):
    """One `Index.search`, with the query's encoding."""
    for name in ("kyoto", "synthetic"):
        hasher, path = stored(folder, name, rows=rows)
        usage, index = partitioned(path), Index(hasher, path)
        queries = [split(name).test_views[0][q : q + 1] for q in range(300)]

        def each(recall, index=index, queries=queries):
            return np.vstack([index.search(query, 0, recall=recall)[0] for query in queries])

        exact, quick = (1000 * took / len(queries) for took in best_of(4, partial(each, None), partial(each, 0.95)))
        print(
            f"{name}, {rows:,} codes: exact {exact:.2f} ms, at 0.95 {quick:.3f} ms, {exact / quick:.1f} times", end=" "
        )
        print(f"({verdict(exact >= 10 * quick)}); recall {share_found(each(0.95), each(None)):.3f}; built in {usage}")


def curve(title, built, find, settings, queries, exact):
    """Prints queries a second against recall. Returns the rates at 0.95, one by one and at once, by interpolation."""
    points, singles = [], [queries[q : q + 1] for q in range(500)]
    for setting in settings:
        found = share_found(find(queries, setting), exact)
        one, batch = best_of(
            3, lambda s=setting: [find(query, s) for query in singles], partial(find, queries, setting)
        )
        points.append((found, len(singles) / one, len(queries) / batch))
        if found > 0.99:
            break
    recalls, *rates = np.array(sorted(points)).T
    at = [np.exp(np.interp(0.95, recalls, np.log(rate))) * (recalls[-1] >= 0.95) for rate in rates]
    print(f"  {title}: {built}; at 0.95, {at[0]:,.0f} and {at[1]:,.0f} a second")
    print("   ", "; ".join(f"{found:.3f}: {one:,.0f} and {batch:,.0f}" for found, one, batch in points), flush=True)
    return at


def faiss_curves(codes, queries, exact, with_graph):
    def built(index, took):
        return f"{took:.0f} s, {faiss.serialize_index_binary(index).nbytes / MIB:,.0f} MiB"

    bits, rng = 8 * codes.shape[1], np.random.default_rng(0)
    for count in (round(factor * len(codes) ** 0.5) for factor in ((1, 4) if len(codes) < 10**6 else (2,))):
        ivf = faiss.IndexBinaryIVF(faiss.IndexBinaryFlat(bits), bits, count)
        took = seconds(partial(ivf.train, rng.choice(codes, min(len(codes), 64 * count), replace=False)))
        took += seconds(partial(ivf.add, codes))

        def in_lists(some, n_probes, ivf=ivf):
            ivf.nprobe = n_probes
            return ivf.search(some, K)[0]

        yield curve(f"IVF of {count:,}", built(ivf, took), in_lists, 2 ** np.arange(11, dtype=object), queries, exact)
    if with_graph:
        graph = faiss.IndexBinaryHNSW(bits, 16)
        took = seconds(partial(graph.add, codes))

        def in_graph(some, breadth):
            graph.hnsw.efSearch = breadth
            return graph.search(some, K)[0]

        yield curve("HNSW", built(graph, took), in_graph, 2 ** np.arange(3, 12, dtype=object), queries, exact)


def beside_faiss(folder, rows, bits, with_graph=True):
    """Both are given the queries' codes. Each rate is for one query at a time, and for 8,192 at once."""
    hasher, path = stored(folder, "kyoto", bits, rows)
    usage, codes = partitioned(path), Codes.open(path).read()[0]
    queries = hasher.encode(split("kyoto").test_views[0][:8192], 0)
    exact, index = search(queries, codes, K)[0], Index(hasher, path, memory_limit="4GiB")
    print(f"Kyoto, {len(codes):,} codes of {bits} bits")
    built = f"{usage}, {size_of(path / 'partitions') / MIB:,.0f} MiB"
    state = vars(index)["_state"]  # an Index takes features, and FAISS has no encoding to do
    ours = curve("ours", built, lambda some, r: hits.find(state.database(r), some, K, None)[0], RECALLS, queries, exact)
    best = np.max(list(faiss_curves(codes, queries, exact, with_graph)), axis=0)
    single, batch = ours / best
    print(f"  ours over their best: {single:.2f} one at a time ({verdict(single >= 1.5)}),", end=" ")
    print(f"{batch:.2f} in a batch ({verdict(batch >= 2)})", flush=True)


def huge(folder, rows):
    """Ten times `rows`, which an Index does not hold in memory."""
    path = stored(folder, "kyoto", rows=10 * rows)[1]
    print(f"{10 * rows:,} codes, on threads: {partitioned(path)}; {size_of(path / 'partitions') / MIB:,.0f} MiB")
    sp.save_npz(folder / "queries.npz", split("kyoto").test_views[0][:300])

    def query(title, location, count):
        print(title, end=": ", flush=True)
        arguments = folder / "kyoto-64.sspch", location, folder / "queries.npz", count
        subprocess.run([sys.executable, "-c", QUERYING, *map(str, arguments)], check=True)

    query("compiling", path, 1)
    evict(path)
    query("nothing in the page cache", path, 30)
    for file in (path / "partitions").rglob("*.*"):
        file.read_bytes()
    query("warm", path, 300)
    with served(path, 0) as requests:
        for count in (1, 21):
            query("S3", "s3://bucket/lake", count)
            log = requests()
            print(f"  {count} queries: {len(log)} requests, {sum(size for *_, size in log) / MIB:.1f} MiB", flush=True)


def evict(path):
    for file in path.rglob("*"):
        if file.is_file():
            with file.open("rb") as opened:
                os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def match(folder, rows):
    """A tenth of `rows` passages in each language, of which 70% have their translation in the other."""
    hasher, rng, n = trained(folder, "kyoto"), np.random.default_rng(0), rows // 10
    shared, sides = round(0.7 * n), []
    sentences = rng.integers(corpora.KYOTO_PAIRS, size=(2, 2 * n - shared))
    for view, chosen in zip(
        split("kyoto").views, (sentences[:, :n], sentences[:, np.r_[:shared, n : 2 * n - shared]]), strict=True
    ):
        sides.append(normalize(view[chosen[0]] + view[chosen[1]]))
    found = {}
    for title, least in (("partitions", link_sides.PARTITIONS_PAY_FROM), ("exact", np.inf)):
        with mock.patch.object(link_sides, "PARTITIONS_PAY_FROM", least):
            start, links = time.perf_counter(), hasher.match(*sides)[0]
        found[title] = time.perf_counter() - start, set(map(tuple, links.tolist()))
        right = np.mean((links[:, 0] == links[:, 1]) & (links[:, 0] < shared))
        print(f"{title}: {len(links):,} links, {right:.3f} of them right, in {found[title][0]:.1f} s", flush=True)
    kept, took = (
        len(found["partitions"][1] & found["exact"][1]) / len(found["exact"][1]),
        found["partitions"][0] / found["exact"][0],
    )
    print(f"{kept:.3f} of the exact links ({verdict(kept >= 0.95)}) in {took:.2f} of the time ({verdict(took <= 0.2)})")


def k_means(folder, _rows):
    """Each learns its centres from the same sample in eight iterations. Both are then rounded and used alike."""
    import dask.array as da
    from dask_ml.cluster import KMeans

    from sspch_dist.searching.partitions.centres import Centres, GroupedCentres

    hasher, path = stored(folder, "kyoto")
    codes, queries = Codes.open(path).read()[0], hasher.encode(split("kyoto").test_views[0], 0)
    count, nearest = centres.usual_count(len(codes)), search(queries, codes, K)[1]
    sample = np.random.default_rng(0).choice(codes, centres.SAMPLE_PER_PARTITION * count, replace=False)
    bits = np.unpackbits(sample, axis=1, bitorder="little").astype(np.float32)

    def theirs():
        fitted = KMeans(count, init=bits[:count].copy(), max_iter=centres.KMEANS_ITERATIONS).fit(
            da.from_array(bits, (8192, -1))
        )
        return GroupedCentres.of(Centres.of(fitted.cluster_centers_))

    for title, learn in (("ours", partial(centres.learn_centres, sample, count, 0, 2)), ("dask-ml", theirs)):
        took, grouped = best_of(2, learn)[0], learn()
        partitions = grouped.assign(codes)
        margin = int(np.quantile(grouped.centres.gaps(queries, partitions[nearest]), 0.95))
        probes = grouped.centres.probes(queries, margin, np.arange(count + 1), 0)
        share = np.bincount(partitions, minlength=count)[probes[:, 0]].sum() / len(queries) / len(codes)
        print(f"{title}: {took:.1f} s; 0.95 of the top ten are in {share:.2%} of the codes")


PARTS = {
    "recall": recall,
    "latency": latency,
    "faiss": lambda folder, _: [beside_faiss(folder, None, bits) for bits in (64, 256)],
    "faiss-large": lambda folder, rows: [beside_faiss(folder, rows, bits, with_graph=False) for bits in (64, 256)],
    "hnsw-large": lambda folder, rows: [beside_faiss(folder, rows, bits) for bits in (64, 256)],
    "huge": huge,
    "match": match,
    "k-means": k_means,
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "There are no labels|A query has no feature")
    usual = [name for name in PARTS if name != "hnsw-large"]  # which repeats faiss-large, with a slow build added
    run_parts(__doc__, PARTS, default=usual, rows=10_000_000)
