"""What reaches the driver from a 30 GB corpus, and a simulated scan of a billion rows on a real scheduler."""

import asyncio
import contextlib
import math
import multiprocessing
import os
import time

from distributed import Client, LocalCluster, Worker
from harness import MIB, corpus, run_parts, size_of, sspch

from sspch_dist.cluster import memory
from sspch_dist.cluster.runner import subtree_sizes
from sspch_dist.cluster.runners import runner_for
from sspch_dist.fit.scan import HEAVY_TASKS_AHEAD

COUNTING = """
import os, sys
from distributed.comm import tcp
from sspch_dist.cli import main
received, from_frames = 0, tcp.from_frames
def counted(frames, *arguments, **options):
    global received
    received += sum(memoryview(frame).nbytes for frame in frames)
    return from_frames(frames, *arguments, **options)
tcp.from_frames = counted
try:
    main()
finally:
    print(f"the driver received {received / 1e6:,.0f} MB", file=sys.stderr)
"""
LOOPBACK = "127.0.0.1"
SPAN_SECONDS = 8.0  # of the default method, on one core
COMBINE_SECONDS = 0.6  # 65 MB over a 1 Gbit/s link, and adding it; the driver takes as long for each subtree
QUICKER = 2  # the waits are this much shorter, so the scheduler has the load of so many times the workers


def traffic(folder, rows):
    """Results go straight to the client, or those that pass through the scheduler would count twice."""
    path, direct = corpus(folder, rows), os.environ | {"DASK_DISTRIBUTED__CLIENT__DIRECT_TO_WORKERS": "true"}
    words = "train", path, "-o", folder / "model.sspch", "--overwrite", "--workers", 2, "--memory-limit", "1GiB"
    usage = sspch(*words, program=("-c", COUNTING), environment=direct)
    read, written = usage.worker_read / size_of(path), usage.worker_written / MIB
    print(f"{size_of(path) / 1e9:.1f} GB: {usage}, read {read:.2f}x, {written:.0f} MiB written", flush=True)


def host_workers(address, count):
    async def serve():
        options = {"nthreads": 1, "memory_limit": 0, "host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
        workers = [await Worker(address, silence_logs=50, **options) for _ in range(count)]
        await asyncio.gather(*(worker.finished() for worker in workers))

    asyncio.run(serve())


@contextlib.contextmanager
def many_workers(count):
    """A real scheduler, whose workers all live in one other process."""
    os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "false"
    os.environ["DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED"] = "false"
    os.environ["DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL"] = "60s"
    with (
        LocalCluster(n_workers=0, host=LOOPBACK, dashboard_address=f"{LOOPBACK}:0") as cluster,
        Client(cluster) as client,
    ):
        host = multiprocessing.get_context("spawn").Process(
            target=host_workers, args=(cluster.scheduler_address, count)
        )
        host.start()
        try:
            client.wait_for_workers(count, timeout=120)
            yield
        finally:
            host.kill()


def simulation(_folder, _rows, n_workers=128):
    """The product's own runner and tree. Reading, arithmetic and large transfers are waits."""

    def scan(_shared, _span):
        time.sleep(SPAN_SECONDS / QUICKER)
        return 1

    def combine(parts):
        time.sleep(COMBINE_SECONDS / QUICKER)
        return sum(parts)

    n_spans, done = math.ceil(10**9 / memory.SPAN_ROWS), 0
    with many_workers(n_workers):
        runner, sizes = runner_for([]), subtree_sizes(n_spans)
        start, busy = time.perf_counter(), time.process_time()
        for count in runner.map_subtrees("scan", scan, None, range(n_spans), combine, sizes, HEAVY_TASKS_AHEAD):
            time.sleep(COMBINE_SECONDS / QUICKER)
            done += count
        took, busy = time.perf_counter() - start, time.process_time() - busy
    ideal = n_spans * SPAN_SECONDS / n_workers
    print(f"simulated: {done:,} of {n_spans:,} spans in {len(sizes)} subtrees on {n_workers} workers")
    print(f"  {took * QUICKER:.0f} s at full length, against {ideal:.0f} s for the spans alone")
    print(f"  the scheduler and the driver used {1000 * busy / n_spans:.1f} ms of processor time for each span")


if __name__ == "__main__":
    parts = {"traffic": traffic, "simulation": simulation}
    run_parts(__doc__, parts, rows=11_600_000)
