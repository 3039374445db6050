"""How time and memory grow with rows, workers, columns and classes. Times include starting the cluster."""

import pickle
import time
from functools import partial

import numpy as np
import zarr
from harness import MIB, corpus, run_parts, seconds, size_of, sspch, verdict

from sspch_dist import Dataset, SemiPairedHasher, SspchError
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
    trouble = f"{usage.worker_written / MIB:.0f} MiB spilled, {usage.workers_started - 2} restarts"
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
        print(f"30,000 rows, {classes:,} classes: {runs[classes]}, {ratio:.2f}x ({verdict(ratio <= 3)})", flush=True)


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
    usual |= {"classes": many_classes, "chunks": foreign_chunks, "billion": billion}
    run_parts(__doc__, usual)
