"""Overwrites, readers, second writers, kills and storage errors, all at once.

Every read must give wholly one version that was written, or a clear error.
"""

import os
import random
import signal
import tempfile
import time
import warnings
from collections import Counter
from dataclasses import dataclass

import dask
import numpy as np
from faulty_s3 import BUSY, EXPIRED, LOST_ANSWER
from helpers import complete, small
from sabotage import Saboteur

from sspch_dist import Codes, Dataset, SemiPairedHasher, SspchError
from sspch_dist.storage.files import headers

ROWS = 600
PATIENCE = {"sspch.storage-timeout": "0.2s"}
REFUSED, CRASHED = 3, 1


def contents(version):
    """Versions have equal shapes, so that nothing but the values gives a mixture away."""
    views, y = complete(ROWS, seed=version)
    return Dataset(views, y, ids=[f"{version}-{row}" for row in range(ROWS)])


@dataclass
class Writer:
    version: int
    delay: float
    fatal_step: int | None
    error_rate: float

    def run(self, kind, location, scratch, environment):
        os.environ.update(environment)
        dask.config.set(PATIENCE)
        warnings.simplefilter("ignore")
        data = contents(self.version)
        if kind == "codes":
            data = Dataset.open(f"{scratch}/{self.version}")  # a stored source, so that the job can resume
            hasher = SemiPairedHasher.load(f"{scratch}/model")
        time.sleep(self.delay)
        Saboteur(location).arm(self.fatal_step, self.error_rate, self.version)
        try:
            if kind == "codes":
                hasher.encode_to(data, location, 0, overwrite=True)
            else:
                data.save(location, overwrite=True)
        except SspchError:
            os._exit(REFUSED)
        os._exit(0)


class Store:
    def __init__(self, kind, location, scratch, tally):
        self.kind, self.location, self.scratch, self.tally = kind, location, scratch, tally
        self.hasher = SemiPairedHasher.load(f"{scratch}/model")
        self.version = self.held = self.held_version = None

    def open(self):
        return (Codes if self.kind == "codes" else Dataset).open(self.location)

    def version_in(self, opened):
        *arrays, ids = opened.read()
        version = int(ids[0].split("-")[0])
        views, labels, wanted_ids = contents(version).read()
        wanted = [self.hasher.encode(views[0], 0)] if self.kind == "codes" else [*views, labels]
        found = arrays if self.kind == "codes" else [*arrays[0], arrays[1]]
        assert np.array_equal(ids, wanted_ids) and all(map(np.array_equal, found, wanted)), "a mixture was read"
        return version

    def try_reading(self, allowed):
        try:
            if self.held is not None:
                assert self.version_in(self.held) == self.held_version, "an open store changed"
                self.tally["whole reads"] += 1
        except SspchError:
            self.held = None
            self.tally["refused reads"] += 1
        try:
            opened = self.open()
            version = self.version_in(opened)
        except SspchError:
            self.tally["refused reads"] += 1
            return
        assert version in allowed
        self.tally["whole reads"] += 1
        if self.held is None:
            self.held, self.held_version = opened, version

    def round(self, writers, processes, calm):
        allowed = {self.version, *(writer.version for writer in writers)}
        for version in {writer.version for writer in writers} if self.kind == "codes" else ():
            if not os.path.exists(f"{self.scratch}/{version}"):
                contents(version).save(f"{self.scratch}/{version}")
        arguments = self.kind, self.location, self.scratch, dict(os.environ)
        running = [processes.Process(target=writer.run, args=arguments) for writer in writers]
        for process in running:
            process.start()
        while any(process.is_alive() for process in running):
            self.try_reading(allowed)
            time.sleep(0.02)
        calm()
        ends = [process.exitcode for process in running]
        assert CRASHED not in ends, "a writer ended in a traceback"
        self.tally.update({0: "published", REFUSED: "failed cleanly", -signal.SIGKILL: "killed"}[end] for end in ends)
        if 0 in ends:
            allowed = {writer.version for writer in writers}
        if None not in allowed or headers.read_header(self.location):
            self.version = self.version_in(self.open())  # whatever happened, the store is whole
            assert self.version in allowed
        return ends


def plan_writers(rng, versions, steps):
    """A version may come again, and then resumes what its killed writer left."""
    writers = []
    for _ in range(rng.choice([1, 2, 2, 3])):
        versions.append(versions[-1] + rng.choice([0, 1, 1]))
        fatal_step = rng.randrange(steps) if rng.random() < 0.35 else None
        writers.append(Writer(versions[-1], rng.expovariate(4), fatal_step, rng.choice([0, 0, 0.02])))
    return writers


def stress(root, rounds, seed, processes, s3=None):
    rng, tally, versions = random.Random(seed), Counter(), [1]

    def storm(rate):
        if s3 is not None:
            errors = random.Random(rng.random())
            s3.fault = lambda _: errors.choice([BUSY, EXPIRED, LOST_ANSWER]) if errors.random() < rate else None

    with tempfile.TemporaryDirectory() as scratch, dask.config.set(PATIENCE):
        small(block_rows=256, refine=False).fit(*complete()).save(f"{scratch}/model")
        stores = [Store(kind, f"{root}/{kind}[1]", scratch, tally) for kind in ("dataset", "codes")]
        for number in range(rounds):
            storm(rng.choice([0, 0, 0.02, 0.2]))
            stores[number % 2].round(plan_writers(rng, versions, 90 if s3 else 220), processes, lambda: storm(0))
        for store in stores:  # no dead writer's claim stands in the way
            assert store.round([Writer(versions[-1] + 1, 0, None, 0)], processes, lambda: None) == [0]
    return dict(tally)
