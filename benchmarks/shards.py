"""Encoding and ingesting a folder of shards, beside plain programs on the same cores; and on a slow S3 server.

Every job is a whole program, so its time includes the imports. For embedding-reader, name a Python that has it in
$EMBEDDING_READER_PYTHON; `make bench-shards` does.
"""

import contextlib
import multiprocessing
import os
import shutil
import sys
import time
from collections import Counter, namedtuple
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from harness import MIB, run_parts, size_of, sspch, usual_cluster, verdict

from sspch_dist import Dataset, SemiPairedHasher

sys.path.append(str(Path(__file__).parent.parent / "tests/support"))
SHARDS, ROWS, COLUMNS, GROUP_ROWS = 16, 40_000, 256, 10_000
MANY_SHARDS, DELAY = 5000, 0.02
PLAIN = str(Path(__file__).with_name("plain_shards.py"))


def table(shard, rows=ROWS, columns=COLUMNS):
    world, rng = np.random.default_rng(99), np.random.default_rng(shard)
    hidden = rng.standard_normal((rows, 24), "f4")
    views = {
        name: hidden @ world.standard_normal((24, columns), "f4") + rng.random((rows, columns), "f4") for name in "ab"
    }
    lists = {name: pa.FixedSizeListArray.from_arrays(x.ravel(), columns) for name, x in views.items()}
    return pa.table({"id": [f"item-{shard:04}-{row:06}" for row in range(rows)], **lists})


def lake(folder, shards=SHARDS, **size):
    path = folder / "-".join(map(str, ["lake", shards, *size.values()]))
    if not path.exists():
        path.mkdir()
        for shard in range(shards):
            pq.write_table(table(shard, **size), path / f"part-{shard:04}.parquet", GROUP_ROWS, use_dictionary=False)
    return path


def model(folder, features="linear", columns=COLUMNS):
    path = folder / f"{features}-{columns}.sspch"
    if not path.exists():
        views = [np.stack(table(0, 5000, columns)[name].to_numpy()) for name in "ab"]
        hasher = SemiPairedHasher(64, features=features, refine=False, random_state=0)
        hasher.fit(Dataset(views, names=("a", "b"))).save(path, statistics=False)
    return path


def best(output, *jobs, repeats=3):
    """Each job's least time. They take turns, and none finds an earlier one's output or its unwritten pages."""

    def seconds(job):
        shutil.rmtree(output, ignore_errors=True)
        os.sync()
        return job().seconds

    return np.min([list(map(seconds, jobs)) for _ in range(repeats)], axis=0)


def plain(*arguments, python=sys.executable):
    return partial(sspch, *arguments, program=(PLAIN,), python=python)


def encode(folder, _rows, n_shards=SHARDS, repeats=3):
    shards, output, other = lake(folder, n_shards), folder / "out", os.environ.get("EMBEDDING_READER_PYTHON")
    for features in ("linear", "rbf"):
        ours = partial(
            sspch, "encode", model(folder, features), f"{shards}:a", "--view", "a", "-o", output, "--workers", 0
        )
        jobs = [
            ours,
            plain("encode", shards, features),
            *([plain("reader", shards, features, python=other)] if other else []),
        ]
        took, floor, *reader = best(output, *jobs, repeats=repeats)
        print(f"encode {n_shards} shards, {features}: {took:.1f} s; pyarrow and NumPy {floor:.1f} s;", end=" ")
        print(f"{took / floor:.2f}x ({verdict(took <= (1.5 if features == 'linear' else 1.2) * floor)})", flush=True)
        for seconds in reader:
            print(f"  embedding-reader and NumPy {seconds:.1f} s")


def ingest(folder, _rows):
    shards, output = lake(folder), folder / "out"
    ours = partial(sspch, "ingest", output, "--view", f"a={shards}:a", "--view", f"b={shards}:b")
    took, *floors = best(output, ours, plain("copy", shards, output), plain("copy", shards, output, "and sync"))
    for name, floor in zip(("a plain copy", "one that waits for the disk, as ingest does"), floors, strict=True):
        print(f"ingest: {took:.1f} s; {name} {floor:.1f} s; {took / floor:.2f}x ({verdict(took <= 1.5 * floor)})")


Request = namedtuple("Request", "at method path size")


def _serve(source, delay, pipe):
    """In a process of its own. It is asked for its environment, and then for the requests since the last question."""
    from faulty_s3 import bytes_asked, faulty_s3, put_directly

    with faulty_s3() as server:
        sizes = {}
        for path in filter(Path.is_file, source.rglob("*")):
            key = f"bucket/lake/{path.relative_to(source)}"
            put_directly(key, path.read_bytes())
            sizes[f"/{key}"] = path.stat().st_size
        log = []

        def slowly(request):
            method, path = request["REQUEST_METHOD"], request["PATH_INFO"]
            size = bytes_asked(request, sizes.get(path, 0)) if method == "GET" else 0
            log.append(Request(time.time(), method, path, size))
            time.sleep(delay)

        server.fault = slowly
        pipe.send(dict(os.environ))
        while pipe.recv():
            pipe.send(log)
            log = []


@contextlib.contextmanager
def served(source, delay):
    """Gives a function that returns the latest requests."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_serve, args=(source, delay, theirs), daemon=True)
    process.start()
    os.environ.update(ours.recv())
    try:
        yield lambda: ours.send(True) or ours.recv()
    finally:
        process.kill()


def s3_commands(folder, columns=COLUMNS):
    lake = "s3://bucket/lake"
    encode = "encode", model(folder, columns=columns), f"{lake}:a", "--view", "a", "-o", "s3://bucket/codes"
    return (*encode, "--parquet-folder"), (
        "ingest",
        "s3://bucket/store",
        "--view",
        f"a={lake}:a",
        "--view",
        f"b={lake}:b",
    )


def s3(folder, _rows):
    shards = lake(folder)
    with served(shards, 0) as requests, usual_cluster() as client:
        for command, size in zip(s3_commands(folder), (size_of(shards) / 2, size_of(shards)), strict=True):
            usage = sspch(
                *command, "--scheduler", client.scheduler.address, program=(PLAIN, "counted", folder / "count")
            )
            log, read = requests(), int((folder / "count").read_text())
            of_shards = Counter(path for _, _, path, _ in log if path.startswith("/bucket/lake/"))
            print(f"{command[0]} on S3: {usage}; the client read {read / size:.3f} of the input;", end=" ")
            print(f"{np.median(list(of_shards.values())):.0f} requests a shard, {len(log)} in all", flush=True)
        print(f"the codes are {size_of_remote('bucket/codes') / size_of(shards) * 2:.3f} of the input")


def size_of_remote(path):
    import s3fs

    return s3fs.S3FileSystem().du(path)


def many(folder, _rows):
    """The client itself opens only the first few shards."""
    shards = lake(folder, MANY_SHARDS, rows=50, columns=16)
    with served(shards, DELAY) as requests, usual_cluster() as client:
        start, last = time.time(), f"/bucket/lake/part-{MANY_SHARDS - 1}.parquet"
        usage = sspch(*s3_commands(folder, 16)[0], "--scheduler", client.scheduler.address)
        log = requests()
    began = next(at for at, _, path, _ in log if path.endswith("part-0100.parquet")) - start
    opened = next(at for at, _, path, _ in log if path == last) - start
    wrote = next(at for at, method, path, _ in log if method == "PUT" and "/parts/" in path) - start
    print(f"{MANY_SHARDS:,} shards: the workers begin on the footers after {began:.0f} s ({verdict(began <= 10)}),")
    print(f"  have read them after {opened:.0f} s, and write the first codes after {wrote:.0f} s;", end=" ")
    print(f"{usage}; {len(log) / MANY_SHARDS:.1f} requests a shard")


def memory(folder, _rows):
    output = folder / "out"
    with usual_cluster() as client:
        for shards in (16, 160):
            path, flags = lake(folder, shards, columns=16), ("--overwrite", "--scheduler", client.scheduler.address)
            encoded = sspch("encode", model(folder, columns=16), f"{path}:a", "--view", "a", "-o", output, *flags)
            ingested = sspch("ingest", output, "--view", f"a={path}:a", "--view", f"b={path}:b", *flags)
            print(f"{shards * ROWS:,} rows: encode {encoded}; ingest {ingested}", flush=True)


def links(folder, n_links):
    """Photos, captions and links are all in random order, and half of the photos have a label."""
    rng, counts = np.random.default_rng(0), {"photo": n_links // 25, "caption": n_links // 10}

    def ids(name, numbers):
        return pc.binary_join_element_wise(name, pa.array(numbers).cast(pa.string()), "-")

    for name, count in counts.items():
        x = pa.FixedSizeListArray.from_arrays(rng.random(4 * count, "f4"), 4)
        y = np.where(rng.random(count) < 0.5, rng.integers(24, size=count), -1)
        pq.write_table(
            pa.table({"id": ids(name, rng.permutation(count)), "x": x, "label": y}), folder / f"{name}.parquet"
        )
    (folder / "links").mkdir(exist_ok=True)
    for shard in range(50):
        ends = {name: ids(name, rng.integers(count, size=n_links // 50)) for name, count in counts.items()}
        pq.write_table(pa.table(ends), folder / f"links/part-{shard}.parquet")
    views = [word for name in counts for word in ("--view", f"{name}={folder}/{name}.parquet:x")]
    more = "--labels", f"{folder}/photo.parquet:label", "--pairs", folder / "links", "--overwrite"
    usage = sspch("ingest", folder / "linked", *views, *more, "--workers", 2, "--memory-limit", "1GiB")
    print(f"ingest of {n_links:,} links: {usage} ({verdict(usage.driver_peak < 1024 * MIB)})", flush=True)
    opening = "-c", "import sys; from sspch_dist import Dataset; Dataset.open(sys.argv[1]).read(0, 9)"
    print(f"opening that store: {sspch(folder / 'linked', program=opening)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (encode, ingest, s3, many, memory, links)}
    run_parts(__doc__, parts | {"longer": partial(encode, n_shards=4 * SHARDS, repeats=1)}, rows=50_000_000)
