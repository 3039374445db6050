"""Finding partners among more loose rows than fit in memory. docs/matching.md has the results."""

import math
import time
import warnings

import numpy as np
from corpora import fit, kyoto
from harness import MIB, corpus, run_parts, size_of, sspch, stage_times, verdict
from scale import cluster
from scale_out import many_workers
from unpaired import semi_paired

from sspch_dist import Dataset, SemiPairedHasher, SspchWarning, evaluate
from sspch_dist.cluster import memory
from sspch_dist.cluster.connection import local_cluster
from sspch_dist.cluster.runners import runner_for
from sspch_dist.core.linalg import random_frame
from sspch_dist.link.cells import Cells
from sspch_dist.link.margins import unit
from sspch_dist.link.round_passes import CENTRE_ROWS
from sspch_dist.method import tuning
from sspch_dist.storage.files import sorted_runs

KNOWN, LATENT, COLUMNS, NOISE = 5000, 48, 64, 0.45
ENCODE_SECONDS, CELL_SECONDS = 29e-6, 4.9  # for a row and for a cell, on one core, as `growth` takes them


def sentences(folder, _rows):
    split = kyoto()
    for known in (5000, 1000, 100):
        data = semi_paired(split.views, known)[0].save(folder / f"kyoto-{known}.zarr", overwrite=True)
        with local_cluster(2, "2GiB"), stage_times() as times:
            hasher = fit(data, favour="partner")
        found = f"{hasher.choices_['matched_pairs']:,} links in rounds of {hasher.choices_['match_links']}"
        print(
            f"{known:,} pairs: R@1 {split.headline(hasher.transform):.3f}, {sum(times.values()):.0f} s, {found}",
            flush=True,
        )


def items(count, seed):
    """Each view is a noisy linear image of a random point."""
    world, rng = np.random.default_rng(0), np.random.default_rng(seed)
    latent = rng.standard_normal((count, LATENT), np.float32)
    maps = world.standard_normal((2, LATENT, COLUMNS), np.float32) / np.float32(LATENT**0.5)
    return [latent @ mixing + NOISE * rng.standard_normal((count, COLUMNS), np.float32) for mixing in maps]


def partnered(folder, rows):
    """Every loose row has its partner in the other view, at a random place."""
    if not (path := folder / f"partnered-{rows}.zarr").exists():
        first, second = items(rows + KNOWN, seed=1)
        order = np.r_[rows : rows + KNOWN, np.random.default_rng(2).permutation(rows)]
        Dataset([first, second[order]], paired=KNOWN).save(path)
    return path


def growth(folder, _rows):
    runs, model = [], folder / "model.sspch"
    for rows in (400_000, 4_000_000):
        path = partnered(folder, rows)
        runs.append(
            usage := sspch("train", path, "-o", model, "--favour", "partner", "--seed", 0, "--verbose", *cluster())
        )
        hasher = SemiPairedHasher.load(model, statistics=False)
        ways = evaluate(hasher, Dataset(items(10_000, seed=3)))["directions"]
        recall = np.mean([way["partner"]["recall_at_1"] for way in ways])
        moved = f"read {usage.worker_read / size_of(path):.1f}x and wrote {usage.worker_written / size_of(path):.1f}x"
        found = f"{hasher.choices_['matched_pairs']:,} links in rounds of {hasher.choices_['match_links']}"
        print(f"{rows:,} rows, {size_of(path) / MIB:,.0f} MiB: {usage}, {moved}, {usage.workers_started - 2} restarts")
        print(f"  {found}; R@1 {recall:.3f}", flush=True)
    slower, larger = runs[1].seconds / runs[0].seconds, runs[1].driver_peak / runs[0].driver_peak
    print(f"time {slower:.1f}x ({verdict(slower <= 15)}), the driver's peak {larger:.2f}x ({verdict(larger <= 1.2)})")


def nothing(folder, rows):
    """Half of the rows are loose, and none has a partner."""
    path, model, runs = corpus(folder, rows), folder / "model.sspch", []
    for flags in (["--no-match"], []):
        runs.append(usage := sspch("train", path, "-o", model, "--seed", 0, "--verbose", *cluster(), *flags))
        reason = SemiPairedHasher.load(model, statistics=False).choices_["match_reason"]
        print(f"{reason}: {usage}, read {usage.worker_read / size_of(path):.2f}x", flush=True)
    ratio = runs[1].seconds / runs[0].seconds
    print(f"looking takes {ratio:.2f}x as long ({verdict(ratio <= 1.25)})")


def cells(_folder, _rows):
    """How many partners share a cell, by the exact CCA of the views of `growth`."""
    views = items(50_000, seed=1)
    bases = [np.linalg.qr(view)[0] for view in views]
    first, strengths, second = np.linalg.svd(bases[0].T @ bases[1])
    frame = random_frame(LATENT, tuning.MATCHER_WIDTH, 0)
    values = [
        unit((basis @ axes * strengths)[:, :LATENT] @ frame)
        for basis, axes in zip(bases, (first, second.T), strict=True)
    ]
    for rows in (800_000, 8_000_000, 10**9):
        regions = Cells.learn(values[0][:CENTRE_ROWS], math.ceil(rows / memory.CELL_ROWS), seed=0)
        places = [regions.assign(of_view[CENTRE_ROWS:]) for of_view in values]
        print(
            f"{rows:,} rows in {len(regions):,} cells: {np.mean(places[0] == places[1]):.2f} of the partners share one"
        )


def simulation(_folder, _rows, n_workers=128, n_rows=10**9, share_run=1 / 32):
    """The first whole round, on the product's runner. Its tasks only wait, and a share of them is run."""
    row_bytes, value_bytes, storage_rate = 4 * COLUMNS + 24, 256, 100e6  # the last is each worker's, in bytes a second
    n_cells, dealt_bytes = math.ceil(n_rows / memory.CELL_ROWS), n_rows * (row_bytes + value_bytes)
    n_levels = math.ceil(math.log(n_cells / sorted_runs.MOST_PIECES, sorted_runs.BRANCHES))
    passes = {  # tasks, seconds of arithmetic in all, bytes read and written
        "encode": (dealt_bytes / memory.PART_BYTES, n_rows * ENCODE_SECONDS, n_rows * row_bytes + dealt_bytes),
        "sort": (n_levels * dealt_bytes / sorted_runs.RUN_BYTES, 0, 2 * n_levels * dealt_bytes),
        "search": (n_cells, n_cells * CELL_SECONDS, dealt_bytes + n_rows * row_bytes),
    }
    print(f"simulated: {n_rows:,} loose rows in {n_cells:,} cells, on {n_workers} workers")
    with many_workers(n_workers):
        for name, (n_tasks, arithmetic, moved) in passes.items():
            each, n_run = (
                (arithmetic + moved / storage_rate) / n_tasks,
                math.ceil(n_tasks * share_run / n_workers) * n_workers,
            )
            start, busy = time.perf_counter(), time.process_time()
            list(runner_for([]).map(name, lambda seconds, _: time.sleep(seconds), each, range(n_run)))
            took, busy = (
                (now - then) * n_tasks / n_run
                for now, then in ((time.perf_counter(), start), (time.process_time(), busy))
            )
            shares = f"arithmetic {arithmetic / n_workers:.0f} s, storage {moved / storage_rate / n_workers:.0f} s"
            shares += f", scheduler and driver {busy:.0f} s"
            print(
                f"  {name}: {n_tasks:,.0f} tasks, {moved / 1e12:.1f} TB, {took:.0f} s; {shares}",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", SspchWarning)
    run_parts(__doc__, {part.__name__: part for part in (growth, nothing, cells, simulation, sentences)})
