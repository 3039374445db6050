"""Refinement on one worker and on two (needs $SSPCH_DATA_DIR), and a simulation of 128 on a real scheduler."""

import contextlib
import math
import time
import warnings
from dataclasses import dataclass, replace
from functools import partial
from unittest import mock

import corpora
from harness import run_parts, verdict
from scale_out import many_workers

from sspch_dist import Dataset
from sspch_dist.cluster import memory
from sspch_dist.cluster.connection import local_cluster
from sspch_dist.cluster.runners import runner_for
from sspch_dist.core import progress
from sspch_dist.fit.replicas import FAN_OUT, Replicas
from sspch_dist.method.network.recipe import Sizes, StepBudget

KYOTO = [Sizes(64, 0, 0, 0, 171_087, 66), Sizes(64, 0, 0, 0, 45_466, 19)]
STEP_SECONDS, PART_SECONDS, PARTS = 0.01, 0.5, 16  # of Kyoto on one core; a window is read and prepared in parts
ADD_SECONDS, AVERAGE_SECONDS = 0.1, 0.3  # likewise; the second scores the held-out rows too
LINK_BYTES = 10e9 / 8  # in a second
PAIRS, BUDGETS, ROUNDS = 10**8, (4, 16), 3


def sent(client):
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def workers(folder, _rows):
    """The two stores differ in their chunks, which must not change the score. race.py has it from memory."""
    split, runs = corpora.kyoto(), []

    @contextlib.contextmanager
    def listener(name, _total):
        start, before, advances = time.perf_counter(), sent(client), []
        yield advances.append
        if name == "refine":
            runs.append((time.perf_counter() - start, (sent(client) - before) / (len(advances) - 1)))

    for count, chunk_rows in ((1, 512), (2, 65_536)):
        with mock.patch("sspch_dist.storage.stores.dataset_writer.chunk_rows_for", return_value=chunk_rows):
            store = Dataset(split.views).save(folder / f"kyoto-{chunk_rows}.zarr", overwrite=True)
        with local_cluster(count, "2GiB") as client:
            token = progress.listener.set(listener)
            hasher = corpora.fit(store, favour="partner")
            progress.listener.reset(token)
        print(f"{count} worker(s), chunks of {chunk_rows:,} rows: R@1 {split.headline(hasher.transform):.3f}")
        print(f"  {hasher.choices_['refine_steps']:,} steps by {hasher.choices_['refine_replicas']} replicas", end="")
        print(f" in {runs[-1][0]:.0f} s; the workers sent {runs[-1][1] / 1e6:.0f} MB a round", flush=True)
    gain = runs[0][0] / runs[1][0]
    print(f"two workers refine {gain:.2f} times as fast as one ({verdict(gain >= 1.8)})")


@dataclass(frozen=True)
class Weights:
    done: int
    is_finished: bool = False


class Waits:
    """A real graph, whose tasks wait as long as their arithmetic and their transfers would take."""

    def __init__(self, graph, step_budget):
        self.put, self.result, self.threads, self.n_lanes = graph.put, graph.result, graph.threads, graph.n_lanes
        self._graph, self._effort = graph, step_budget

    def submit(self, name, _function, *inputs, lane=None):
        steps, wide = self._effort.round_steps, sum(size.state_bytes for size in KYOTO) / LINK_BYTES
        weights, change = wide / 2, wide / 4  # the time to send each

        def wait(seconds, *given):
            time.sleep(seconds)
            return replace(given[1], done=given[1].done + steps) if name == "average" else None

        # At worst each task gets the weights after all the others that get them from the same worker.
        waits = {"read": PART_SECONDS, "prepare": PART_SECONDS, "relay": FAN_OUT * weights}
        waits["replica"] = FAN_OUT * weights + steps * STEP_SECONDS
        waits |= {"add": change + ADD_SECONDS, "average": weights + 2 * change + AVERAGE_SECONDS}
        seconds = waits.get(name, 0)
        return self._graph.submit(name, partial(wait, seconds), *inputs, lane=lane)


def simulation(*_):
    for budget in BUDGETS:
        simulate(budget)


def simulate(budget, n_workers=128):
    """The product's own rounds, with Kyoto's tables. One load and a few rounds are run; the rest is scaled."""
    step_budget = StepBudget.of(PAIRS, KYOTO, 0, budget, 1)
    n_teams, row_bytes = step_budget.replicas // memory.TEAM_REPLICAS, sum(size.row_bytes for size in KYOTO)
    n_visits = math.ceil(PAIRS * row_bytes / memory.WINDOW_BYTES / n_teams)
    with many_workers(n_workers), runner_for([]).graph("refine") as real:
        graph, ends = Waits(real, step_budget), [time.perf_counter()]
        replicas, busy = Replicas(graph, None, step_budget), time.process_time()
        for _ in range(n_teams):
            replicas.load([graph.submit("read", None) for _ in range(PARTS)], memory.TEAM_REPLICAS, sets_each=1)
        ends += [time.perf_counter() for _ in replicas.rounds(Weights(0), 0, range(ROUNDS * step_budget.round_steps))]
        busy = time.process_time() - busy
    of_round = (ends[-1] - ends[1]) / (ROUNDS - 1)
    of_load, n_rounds = ends[1] - ends[0] - of_round, math.ceil(step_budget.steps / step_budget.round_steps)
    print(f"simulated: {PAIRS:,} pairs at budget {budget}, {step_budget.replicas} replicas on {n_workers} workers")
    print(f"  {n_rounds} rounds of {of_round:.1f} s, of which {step_budget.round_steps * STEP_SECONDS:.1f} s are steps")
    print(f"  {n_visits} visits, each loaded in {of_load:.1f} s")
    took, alone = n_rounds * of_round + n_visits * of_load, step_budget.replicas * step_budget.steps * STEP_SECONDS
    print(f"  {took:.0f} s in all; the steps alone would take one worker {alone:,.0f} s,", end=" ")
    print(f"{alone / took:.0f} times as long ({verdict(alone >= 50 * took)}),", end=" ")
    print(f"and its loads {n_visits * n_teams * PARTS * 2 * PART_SECONDS:,.0f} s more")
    print(f"  the scheduler and the driver were busy for {busy / (ends[-1] - ends[0]):.0%} of the time")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "There are no labels")
    run_parts(__doc__, {"workers": workers, "simulation": simulation})
