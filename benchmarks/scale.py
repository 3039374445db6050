"""How time and memory grow with rows, workers, columns and classes. Times include starting the cluster."""

import os
import pickle
import time
from functools import partial

import numpy as np
import psutil
import zarr
from harness import MIB, corpus, peak_of, run_parts, seconds, size_of, sspch, stage_times, usual_cluster, verdict

from sspch_dist import Dataset, SemiPairedHasher, SspchError, evaluate
from sspch_dist.cluster import memory, tasks
from sspch_dist.cluster.connection import local_cluster
from sspch_dist.cluster.runners import runner_for
from sspch_dist.dataset import as_corpus
from sspch_dist.estimator import model_of, settings_of
from sspch_dist.storage.rows.spans import split
from sspch_dist.synthetic import Recipe


def cluster(limit="1GiB"):
    return "--workers", 2, "--memory-limit", limit, "--overwrite"


def train(folder, path, *flags, limit="1GiB"):
    usage = sspch("train", path, "-o", folder / "model.sspch", *cluster(limit), *flags)
    refined = SemiPairedHasher.load(folder / "model.sspch", statistics=False).choices_["refine"]
    trouble = f"{usage.worker_written / MIB:.0f} MiB written, {usage.workers_started - 2} restarts"
    return (
        f"{usage}, read {usage.worker_read / size_of(path):.2f}x the store, {trouble}, {'not ' * (not refined)}refined"
    )


def encode(folder, path, view):
    usage = sspch("encode", folder / "model.sspch", path, "--view", view, "-o", folder / "codes.zarr", *cluster())
    stored = path / "views" / str(Dataset.open(path).view_names.index(view))
    return f"{usage}, read {usage.worker_read / size_of(stored):.2f}x the view"


def rows_grow(folder, rows):
    """Refinement is asked for, so that its cost shows whatever the trial would say of synthetic data."""
    for count in (rows // 10, rows):
        path = corpus(folder, count)
        print(f"{count:,} rows, {size_of(path) / 2**30:.1f} GiB: train {train(folder, path, '--refine')}")
        print(f"  encode the 500 columns: {encode(folder, path, 'text')}", flush=True)


def workers_grow(folder, rows):
    data, times = Dataset.open(corpus(folder, rows)), []
    for workers in (1, 2):
        with local_cluster(workers):
            times.append(seconds(partial(SemiPairedHasher(features="linear", refine=False, random_state=0).fit, data)))
    gain = times[0] / times[1]
    print(f"fit linear: one worker {times[0]:.1f} s, two {times[1]:.1f} s, {gain:.2f}x ({verdict(gain >= 1.7)})")


def wide(folder, _rows):
    path = corpus(folder, 100_000, columns=(4096, 1386))
    print(f"100,000 x (4096 + 1386): {train(folder, path)}", flush=True)
    print(f"the same, linear, on 4 GiB workers: {train(folder, path, '--features', 'linear', limit='4GiB')}")


def sparse(folder, _rows):
    path = corpus(folder, 1_000_000, columns=(150, 50_000), density=0.001)
    print(f"1,000,000 x (150 + 50,000 at 0.1%): {train(folder, path)}")


def thousand_classes(folder, _rows):
    print(f"100,000 rows, 1,000 classes: {train(folder, corpus(folder, 100_000, classes=1000), '--no-refine')}")


def many_classes(folder, _rows):
    runs = {}
    for classes in (30, 3000, 10_000):
        path = corpus(folder, 30_000, classes=classes)
        runs[classes] = sspch("train", path, "-o", folder / "model.sspch", "--overwrite")
        ratio = runs[classes].seconds / runs[30].seconds
        print(f"30,000 rows, {classes:,} classes: {runs[classes]}, {ratio:.2f}x ({verdict(ratio <= 2)})", flush=True)


def foreign_chunks(folder, _rows):
    """Arrays that someone else wrote, compressed as zarr does by default."""
    views, labels, _ = Dataset.open(corpus(folder, 200_000)).read()
    hasher, y = (
        SemiPairedHasher(features="linear", refine=False, random_state=0),
        np.where(labels.any(axis=1), labels.argmax(axis=1), -1),
    )
    with local_cluster(2, "1GiB"):
        for chunks in ((4096, 500), (32, 500), (16_384, 25), (200_000, 500)):
            arrays = [
                zarr.create_array(
                    folder / f"foreign{v}", data=x, chunks=(chunks[0], min(chunks[1], x.shape[1])), overwrite=True
                )
                for v, x in enumerate(views)
            ]
            try:
                print(f"200,000 rows in chunks of {chunks}: {seconds(partial(hasher.fit, arrays, y)):.1f} s")
            except SspchError as refusal:
                print(f"200,000 rows in chunks of {chunks}: {refusal}")


def sorted_arrays(folder, rows, classes=24, chunk_rows=16_384):
    """Plain zarr arrays in which every row is paired, the classes stand in order, and a tenth of them are known."""
    rng, y = np.random.default_rng(0), np.arange(rows) * classes // rows
    centres, paths = rng.standard_normal((classes, 16), "f4"), [folder / f"sorted-{rows}-{v}" for v in (0, 1)]
    mixings = [rng.standard_normal((16, width), "f4") / 4 for width in (150, 500)]
    known = np.where(rng.random(rows) < 0.1, y, -1)

    def views(of_classes):
        latent = centres[of_classes] + rng.standard_normal((len(of_classes), 16), "f4")
        return [latent @ m + 6 * (rng.random((len(latent), m.shape[1]), "f4") - 0.5) for m in mixings]

    unseen = Dataset(views(test_y := rng.integers(classes, size=4000)), test_y)
    if not paths[1].exists():
        layouts = [{"shape": (rows, m.shape[1]), "chunks": (chunk_rows, m.shape[1])} for m in mixings]
        arrays = [zarr.create_array(paths[v], dtype="f4", compressors=None, **layouts[v]) for v in (0, 1)]
        for start in range(0, rows, chunk_rows):
            for array, x in zip(arrays, views(y[start : start + chunk_rows]), strict=True):
                array[start : start + len(x)] = x
    return paths, known, unseen


def own_client(folder, rows):
    """What the workers read takes in what they had spilled."""
    paths, y, unseen = sorted_arrays(folder, rows)
    with usual_cluster() as client, stage_times() as times:
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        hasher = SemiPairedHasher(64, random_state=0).fit([zarr.open_array(path) for path in paths], y)
        read = sum(worker.io_counters().read_chars for worker in workers) / sum(map(size_of, paths))
        peak = max(map(peak_of, workers))
        pauses = sum("Pausing" in line for log in client.get_worker_logs().values() for _, line in log)
    score = np.mean([direction["class"]["map_at_r"] for direction in evaluate(hasher, unseen)["directions"]])
    print(f"{sum(times.values()):.0f} s:", ", ".join(f"{stage} {took:.0f}" for stage, took in times.items()))
    print(f"  read {read:.2f}x ({verdict(read <= 1.5)}); {pauses} pauses ({verdict(not pauses)}); a worker's", end=" ")
    print(f"peak {peak / MIB:.0f} MiB; MAP@50 {score:.3f}; refinement {hasher.choices_['refine_reason']}")


def billion(folder, _rows):
    """Only the arrays' metadata exists: the tasks are built but not run."""
    views = [
        zarr.create_array(
            folder / f"billion{width}", shape=(10**9, width), chunks=(4096, width), dtype="f4", overwrite=True
        )
        for width in (150, 500)
    ]
    Recipe(2000).write(folder / "seed.zarr", overwrite=True)
    hasher, rows = SemiPairedHasher(random_state=0).fit(Dataset.open(folder / "seed.zarr")), as_corpus(views)
    start = time.perf_counter()
    layout = memory.layout(
        "scan", rows.size, runner_for([]), memory.scan_footprint(rows.size, settings_of(hasher)), None
    )
    work = tasks.corpus_spans(rows, split(rows.n_rows, layout.span_rows), layout.block_rows)
    size = sum(len(pickle.dumps(span)) for span in work) + len(pickle.dumps(model_of(hasher).plan))
    print(f"scan of 1e9 rows: {len(work)} tasks, {size / MIB:.1f} MiB in all, {time.perf_counter() - start:.2f} s")
    start = time.perf_counter()
    graph = dict(hasher.encode(views[1], 1).__dask_graph__())
    size = len(pickle.dumps(graph))
    print(f"lazy encode of 1e9 rows: {len(graph)} nodes, {size / MIB:.1f} MiB, {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    usual = {"rows": rows_grow, "workers": workers_grow, "wide": wide, "sparse": sparse, "1000": thousand_classes}
    usual |= {"classes": many_classes, "chunks": foreign_chunks, "billion": billion, "client": own_client}
    run_parts(__doc__, usual)
