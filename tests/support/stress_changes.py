"""Adds, replacements and removals that race with each other, with rewrites, partitioning and `encode --overwrite`.

Each writer reports every change as it begins and as it ends. After a round the store must hold each acknowledged change
exactly once, each failed one wholly or not at all, and nothing else. No two rows of a run have the same code.
Its partitions, if it has any, must hold the same items. A reader searches it throughout, and must never fail.
"""

import math
import os
import random
import signal
import tempfile
import time
import warnings
from collections import Counter
from dataclasses import dataclass, field
from itertools import cycle, product

import dask
import numpy as np
from faulty_s3 import BUSY, CONFLICT, LATE_ANSWER, LATE_LANDING, LOST_ANSWER
from sabotage import Saboteur, heed_permissions

from sspch_dist import Codes, Dataset, Index, SemiPairedHasher, SspchError, partition
from sspch_dist.searching import code_writer, hits, retrieval
from sspch_dist.searching.code_store import Contents
from sspch_dist.searching.partitions.by_reads import ProbedStore

WIDTH, WRITERS, LARGE = 64, 3, 25


@dataclass
class Change:
    kind: str  # add, replace, remove, partition or overwrite
    rows: range  # the seeds of its rows
    ids: list | None  # None for rows that are numbered on
    began: float = math.inf
    ended: float = math.inf
    is_acknowledged: bool = False
    error: str = ""


@dataclass
class Plan:
    location: str
    changes: list = field(default_factory=list)
    delay: float = 0
    fatal_step: int | None = None
    error_rate: float = 0
    heeds_permissions: bool = True


def features(seeds):
    return np.array([np.random.default_rng(seed).normal(size=WIDTH) for seed in seeds]).reshape(-1, WIDTH)


def carry_out(change, hasher, location, indexes):
    rows = features(change.rows)
    if change.kind == "overwrite":
        hasher.encode_to(Dataset([rows, rows], ids=change.ids), location, 0, overwrite=True)
        return change.ids
    if change.kind == "partition":
        partition(location, n_partitions=3)
        return None
    if location not in indexes:
        indexes[location] = Index(hasher, location)
    if change.kind == "remove":
        indexes[location].remove(change.ids)
        return change.ids
    return list(map(str, indexes[location].add(rows, change.ids)))


def serve(pipe, root, model, environment):
    """A writer's process. It keeps its indexes from round to round, as a service would."""
    os.environ.update(environment)
    dask.config.set({"sspch.storage-timeout": "0.5s"})
    warnings.simplefilter("ignore")
    code_writer.FOLD_FROM, code_writer.FOLD_BY = 12, LARGE - 1
    hasher, saboteur, indexes = SemiPairedHasher.load(model), Saboteur(root), {}
    while plan := pipe.recv():
        time.sleep(plan.delay)
        heed_permissions(plan.heeds_permissions)
        saboteur.arm(plan.fatal_step, plan.error_rate, plan.changes[0].rows.start)
        for number, change in enumerate(plan.changes):
            pipe.send((number, {"began": time.monotonic()}))
            try:
                outcome = {"ids": carry_out(change, hasher, plan.location, indexes), "is_acknowledged": True}
            except SspchError as error:
                outcome = {"error": str(error)}
            pipe.send((number, outcome | {"ended": time.monotonic()}))
        saboteur.arm(None, 0, 0)
        pipe.send(None)


def read(pipe, locations, model, environment):
    """A reader's process. It opens and searches the stores until it is told to stop, and then reports."""
    os.environ.update(environment)
    dask.config.set({"sspch.storage-timeout": "60s"})
    warnings.simplefilter("ignore")
    retrieval.SMALL_STORE = 0  # or else the partitions of so small a store are not read
    hasher, indexes, tally, errors = SemiPairedHasher.load(model), {}, Counter(), []
    for turn, (location, limit) in enumerate(cycle(product(locations, (None, 1)))):
        try:
            if turn % 3 == 0 or (location, limit) not in indexes:
                indexes[location, limit] = Index(hasher, location, memory_limit=limit)
            index = indexes[location, limit]
            assert index.search(features([turn]), 0, k=1, recall=0.3)[1].shape == (1, 1)
            tally["reads of partitions" if index._state.contents.partitions else "reads"] += 1
        except SspchError as error:
            errors.append(str(error))
        if pipe.poll(0.02):
            return pipe.send((tally, errors))


class Writer:
    def __init__(self, processes, *arguments):
        self._processes, self._arguments, self._process = processes, arguments, None

    def start(self, plan):
        if self._process is None:
            self._pipe, far_end = self._processes.Pipe()
            self._process = self._processes.Process(target=serve, args=(far_end, *self._arguments), daemon=True)
            self._process.start()
            far_end.close()
        self._plan = plan
        self._pipe.send(plan)

    def finish(self):
        try:
            while report := self._pipe.recv():
                vars(self._plan.changes[report[0]]).update(report[1])
        except EOFError:
            self._process.join()
            assert self._process.exitcode == -signal.SIGKILL, "a writer ended in a traceback"
            self._process = None

    def stop(self):
        if self._process is not None:
            self._process.kill(), self._process.join()


class Record:
    """What one store must hold: the id of each code."""

    def __init__(self, location, hasher, is_named, tally):
        self.location, self._hasher, self._is_named, self._tally = location, hasher, is_named, tally
        self._next_row = 0
        carry_out(self.new_change("overwrite", 6), hasher, location, {})
        self._items = self._stored()

    def new_change(self, kind, count, ids=None):
        rows = range(self._next_row, self._next_row + count)
        self._next_row += count
        return Change(kind, rows, ids or ([f"item-{row}" for row in rows] if self._is_named else None))

    def plan_round(self, rng, steps):
        overwriting = rng.choice([0] * 8 + [1, 1, 2]) if len(self._items) < 150 else 1
        # After an overwrite, a row number names another item.
        targets = [] if overwriting and not self._is_named else rng.sample(sorted(self._items.values()), 4)
        plans = [Plan(self.location, delay=rng.expovariate(100)) for _ in range(rng.choice([2, WRITERS]))]
        for plan in plans:
            for kind in rng.choices(["add", "replace", "remove"], [6, 1, 1], k=rng.choice([1, 2])):
                if kind == "add" or not targets or len(self._items) < 9:
                    plan.changes.append(self.new_change("add", rng.choices([1, 2, 5, LARGE], [20, 10, 5, 1])[0]))
                else:
                    plan.changes.append(self.new_change(kind, int(kind == "replace"), [targets.pop()]))
            plan.fatal_step = rng.randrange(steps) if rng.random() < 0.05 else None
            plan.error_rate, plan.heeds_permissions = rng.choice([0, 0, 0, 0.04]), rng.random() < 0.7
        for plan in rng.sample(plans, rng.choice([0, 0, 0, 1, 1, 2])):
            plan.changes.insert(rng.randrange(len(plan.changes) + 1), self.new_change("partition", 0))
        for plan in plans[:overwriting]:
            plan.changes[0] = self.new_change("overwrite", 6)
        return plans

    def _codes(self, change):
        return [code.tobytes() for code in self._hasher.encode(features(change.rows), 0)]

    def _stored(self):
        codes, ids = Codes.open(self.location).read()
        items = {code.tobytes(): str(name) for code, name in zip(codes, ids.tolist(), strict=True)}
        assert len(items) == len(codes), "a row was added twice"
        assert len(set(items.values())) == len(codes), "two items have one id"
        self._check_partitions(codes, ids)
        return items

    def _check_partitions(self, codes, ids):
        """The narrowest search for each code finds its item."""
        store = Contents(self.location)
        if store.partitions is not None:
            distances, found = hits.find(ProbedStore(store, store.partitions, lambda _k: 0), codes, 1, None)
            assert not distances.any() and found[:, 0].tolist() == ids.tolist(), "the partitions have lost an item"
            self._tally["partitions checked"] += 1

    def check(self, changes):
        stored, begun = self._stored(), [change for change in changes if change.began < math.inf]
        landed = [change for change in begun if change.kind != "partition" and self._has_landed(change, stored)]
        overwrites = [change for change in begun if change.kind == "overwrite"]
        last = next((change for change in landed if change.kind == "overwrite"), None)
        if len(overwrites) == 1:
            assert "Another job began" not in overwrites[0].error, "housekeeping ended an overwrite"
        for change in begun:
            outcome = "acknowledged" if change.is_acknowledged else "failed" if change.error else "killed"
            self._tally[f"{change.kind} {outcome}"] += 1
            if change.kind == "partition":
                is_lost = change.is_acknowledged and not overwrites and Contents(self.location).partitions is None
                assert not is_lost, "an acknowledged partitioning was lost"
            elif change.is_acknowledged and change not in landed:
                assert last is not None, f"an acknowledged {change.kind} was lost"
                # It must have come before the overwrite, and so before all that the store kept.
                kept = [other for other in landed if other.is_acknowledged and other.kind != "remove"]
                assert all(change.began < other.ended for other in kept), f"an acknowledged {change.kind} was lost"
        expected = {} if last else dict(self._items)
        for change in landed:
            if change.kind in ("replace", "remove"):
                expected = {code: name for code, name in expected.items() if name not in change.ids}
            codes = self._codes(change)
            ids = change.ids or [stored[code] for code in codes]
            expected |= zip(codes, ids, strict=change.kind != "remove")
        assert stored == expected, "the store has lost an earlier item, or holds one that nobody wrote"
        self._items = stored

    def _has_landed(self, change, stored):
        if change.kind == "remove":
            return change.ids[0] not in stored.values()
        found = {code in stored for code in self._codes(change)}
        assert len(found) == 1, f"half of an {change.kind} took effect"
        return found.pop()


def storm(s3, rng, rate):
    """Most errors fall on the writes of a header, where they matter most."""
    errors = random.Random(rng.random())

    def fault(request):
        if "HTTP_IF_MATCH" in request and errors.random() < rate:
            return errors.choice([LOST_ANSWER, LATE_ANSWER, LATE_LANDING, CONFLICT])
        return errors.choice([BUSY, LOST_ANSWER]) if errors.random() < rate / 30 else None

    s3.fault = fault


def stress(root, rounds, seed, processes, s3=None):
    rng, tally = random.Random(seed), Counter()
    hasher = SemiPairedHasher(WIDTH, method="cca", random_state=0).fit([features(range(10**6, 10**6 + 500))] * 2)
    records = [Record(f"{root}/codes[{named}]", hasher, named, tally) for named in (0, 1)]
    with tempfile.TemporaryDirectory() as scratch:
        hasher.save(f"{scratch}/model")
        writers = [Writer(processes, root, f"{scratch}/model", dict(os.environ)) for _ in range(WRITERS)]
        pipe, far_end = processes.Pipe()
        arguments = far_end, [record.location for record in records], f"{scratch}/model", dict(os.environ)
        reader = processes.Process(target=read, args=arguments, daemon=True)
        reader.start(), far_end.close()
        try:
            for number in range(rounds):
                record = records[number % 2]
                plans = record.plan_round(rng, 20 if s3 else 60)
                storm(s3, rng, rng.choice([0, 0.3, 0.6])) if s3 else os.chmod(root, rng.choice([0o755, 0o555]))
                for writer, plan in zip(writers, plans, strict=False):
                    writer.start(plan)
                for writer in writers[: len(plans)]:
                    writer.finish()
                s3.calm() if s3 else os.chmod(root, 0o755)
                try:
                    record.check([change for plan in plans for change in plan.changes])
                except (AssertionError, SspchError) as error:
                    raise AssertionError(f"round {number}: {error}\n{plans}") from error
            pipe.send(None)
            reads, errors = pipe.recv()
            assert not errors, f"a reader failed {len(errors)} times: {errors[:3]}"
            tally += reads
        finally:
            reader.kill(), reader.join()
            for writer in writers:
                writer.stop()
    return dict(sorted(tally.items()))
