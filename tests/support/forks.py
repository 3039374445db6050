"""Processes that start at once, as forks of a server that has imported the heavy libraries."""

import multiprocessing

# A process has one fork server, which keeps the list that it started with. So all tests share this one.
PRELOADED = [
    "faiss",
    "moto.s3.models",
    "moto.server",
    "pyarrow.parquet",
    "pytest",
    "s3fs",
    "sspch_dist.searching.hamming",
    "sspch_dist.estimator",
    "sspch_dist.evaluation",
    "sspch_dist.index",
    "sspch_dist.searching.partitions.partitioning",
]


def forks():
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(PRELOADED)
    return processes
