"""What an engineer would write for a folder of shards, with a thread for each core. shards.py runs these programs."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

if sys.argv[1] != "reader":  # whose loop has BLAS's own threads
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

BLOCK_ROWS, CHUNK_ROWS, LANDMARKS, BITS = 512, 4000, 1000, 64


def encoder(features, columns):
    """The arithmetic of a model of that kind, with random weights."""
    rng = np.random.default_rng(0)
    landmarks = rng.standard_normal((columns, LANDMARKS), "f4") / columns
    projection = rng.standard_normal((columns if features == "linear" else LANDMARKS, BITS), "f4")

    mean, thresholds = rng.standard_normal(columns, "f4"), rng.standard_normal(BITS, "f4")

    def codes(x):
        x = x - mean
        if features == "rbf":
            norms, x = np.einsum("ij,ij->i", x, x)[:, None] / columns / 50, x @ landmarks
            np.exp(np.subtract(x, norms, out=x), out=x)
        lengths = np.sqrt(np.einsum("ij,ij->i", x, x))[:, None] if features == "rbf" else 1
        return np.packbits(x @ projection > lengths * thresholds, axis=1)

    return lambda x: np.vstack([codes(x[start : start + BLOCK_ROWS]) for start in range(0, len(x), BLOCK_ROWS)])


def matrices(path, name):
    import pyarrow.parquet as pq

    for batch in pq.ParquetFile(path).iter_batches(CHUNK_ROWS, columns=[name], use_threads=False):
        yield batch[0].flatten().to_numpy().reshape(len(batch), -1)


def each_shard(function, folder):
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return list(threads.map(function, sorted(Path(folder).iterdir())))


def encode(folder, features):
    encoded = encoder(features, next(matrices(next(Path(folder).iterdir()), "a")).shape[1])
    return each_shard(lambda path: list(map(encoded, matrices(path, "a"))), folder)


def reader(folder, features):
    from embedding_reader import EmbeddingReader

    source = EmbeddingReader(folder, "parquet", embedding_column="a", meta_columns=["id"])
    encoded = encoder(features, source.dimension)
    return [encoded(x) for x, _ in source(batch_size=100_000, start=0, end=source.count, show_progress=False)]


def copy(folder, output, *syncs):
    """Both views, without the ids or checksums. The shards are of one size, a multiple of the chunk's."""
    import pyarrow.parquet as pq
    import zarr

    paths = sorted(Path(folder).iterdir())
    rows, columns = pq.read_metadata(paths[0]).num_rows, next(matrices(paths[0], "a")).shape[1]
    layout = {
        "shape": (rows * len(paths), columns),
        "chunks": (CHUNK_ROWS, columns),
        "dtype": "f4",
        "compressors": None,
    }
    arrays = {name: zarr.create_array(f"{output}/{name}", **layout) for name in "ab"}

    def copied(path):
        for name, array in arrays.items():
            start = paths.index(path) * rows
            for x in matrices(path, name):
                array[start : start + len(x)] = x
                start += len(x)

    each_shard(copied, folder)
    if syncs:
        os.sync()


def counted(record, *arguments):
    """`sspch`, which leaves in `record` the bytes that it read from files and received through sockets."""
    import atexit
    import socket

    from sspch_dist.cli import main

    received = []
    for name, size in (("recv", len), ("recv_into", int)):

        def counting(*given, usual=getattr(socket.socket, name), size=size):  # noqa: B008
            found = usual(*given)
            received.append(size(found))
            return found

        setattr(socket.socket, name, counting)
    atexit.register(
        lambda: Path(record).write_text(str(sum(received) + int(Path("/proc/self/io").read_text().split()[1])))
    )
    sys.argv[1:] = arguments
    main()


if __name__ == "__main__":
    {job.__name__: job for job in (encode, reader, copy, counted)}[sys.argv[1]](*sys.argv[2:])
