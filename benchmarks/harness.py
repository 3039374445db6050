"""What the benchmarks share: synthetic corpora, timing, and measuring a command's processes."""

import argparse
import compileall
import contextlib
import io
import itertools
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from sspch_dist.core import progress
from sspch_dist.synthetic import Recipe

MIB = 2**20
FIRST_RELEASE = "7b5accb"
ROWS = 3_310_000  # of 150 + 500 float32 columns: 8 GiB


def run_parts(description, parts, default=None, rows=ROWS):
    """Run the parts named on the command line, each given (folder, rows). The folder is deleted afterwards."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"of: {', '.join(parts)}")
    parser.add_argument("--rows", type=int, default=rows)
    parser.add_argument("--folder", type=Path, help="keep the corpora here, and reuse them")
    arguments = parser.parse_args()
    folder = arguments.folder or Path(tempfile.mkdtemp(prefix="bench-data-", dir="."))
    folder.mkdir(exist_ok=True)
    try:
        for name in arguments.parts or default or parts:
            parts[name](folder.absolute(), arguments.rows)
    finally:
        if not arguments.folder:
            shutil.rmtree(folder)


def corpus(folder, rows, **recipe):
    path = folder / ("-".join(map(str, ["corpus", rows, *recipe.values()])).replace(" ", "") + ".zarr")
    if not path.exists():
        Recipe(rows, **recipe).write(path)
    return path


def size_of(path):
    return sum(file.stat().st_size for file in Path(path).rglob("*") if file.is_file())


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def best_of(repeats, *jobs):
    """The least time of each job. They take turns, so that a slow spell of the machine hits all alike."""
    return [min(times) for times in zip(*([seconds(job) for job in jobs] for _ in range(repeats)), strict=True)]


@contextlib.contextmanager
def stage_times():
    """The seconds from the start of each stage of a fit to the start of the next, which takes in what lies between."""
    starts, times = [], {}

    def listener(name, _total):
        starts.append((name.split(",")[0].split(":")[0], time.perf_counter()))
        return progress.silent(name, None)

    token = progress.listener.set(listener)
    try:
        yield times
    finally:
        progress.listener.reset(token)
    for (name, start), (_, stop) in itertools.pairwise([*starts, ("", time.perf_counter())]):
        times[name] = times.get(name, 0) + stop - start


def verdict(met):
    return "met" if met else "MISSED"


@dataclass
class Usage:
    seconds: float
    driver_peak: int
    worker_peak: int
    worker_read: int  # bytes that the workers' read calls returned, from cache or disk
    worker_written: int
    workers_started: int

    def __str__(self):
        workers = f", workers {self.worker_peak / MIB:,.0f} MiB" if self.worker_peak else ""
        return f"{self.seconds:.1f} s, peak driver {self.driver_peak / MIB:,.0f} MiB{workers}"


def peak_of(process):
    """The kernel's high-water mark of its resident memory (Linux)."""
    return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])


def sspch(*arguments, program=("-m", "sspch_dist"), environment=None, python=sys.executable):
    """Run a command, and follow the memory and the reads of each of its processes."""
    start, peaks, counters, workers = time.perf_counter(), {}, {}, set()
    driver = psutil.Popen([python, "-P", *program, *map(str, arguments)], stdout=subprocess.DEVNULL, env=environment)
    while driver.poll() is None:
        with contextlib.suppress(psutil.Error, OSError, IndexError):
            for process in (driver, *driver.children(recursive=True)):
                peaks[process.pid] = peak_of(process)
                counters[process.pid] = process.io_counters()
                if "spawn_main" in " ".join(process.cmdline()):
                    workers.add(process.pid)
        time.sleep(0.1)
    if driver.returncode:
        sys.exit(f"sspch {arguments[0]} failed")
    took, driver_peak = time.perf_counter() - start, peaks.pop(driver.pid)
    read, written = (sum(getattr(counters[pid], name) for pid in workers) for name in ("read_chars", "write_chars"))
    return Usage(took, driver_peak, max(peaks.values(), default=0), read, written, len(workers))


def usual_cluster():
    """Two workers of 1 GiB with Dask's own settings, which another process can join."""
    from distributed import Client

    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    return Client(n_workers=2, threads_per_worker=1, memory_limit="1GiB", **places)


def first_release(folder):
    """An environment in which `python -P` imports the package as the first release had it."""
    if not (source := folder / "first-release").exists():
        archive = ["git", "-C", Path(__file__).parent.parent, "archive", FIRST_RELEASE, "sspch_dist"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(archive))) as files:
            files.extractall(source, filter="data")
        compileall.compile_dir(source, quiet=1)
    return os.environ | {"PYTHONPATH": str(source)}
