"""Which windows the replicas hold at which steps. It follows from the corpus and the budget, never from the cluster."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sspch_dist.cluster import memory
from sspch_dist.core import tuning
from sspch_dist.core.refine.recipe import StepBudget
from sspch_dist.training.windows import Windows

MIN_VISIT_STEPS = 25


@dataclass(frozen=True)
class Schedule:
    """The replicas work in teams. In each visit a team shares out a window, and steps on it for some rounds."""

    step_budget: StepBudget
    n_teams: int
    n_visits: int
    sets_each: int  # of a replica
    share_seen: float  # of the rows

    @classmethod
    def of(cls, windows: Windows, step_budget: StepBudget) -> Schedule:
        n_teams = 2 ** int(math.log2(min(math.ceil(step_budget.replicas / memory.TEAM_REPLICAS), windows.count)))
        n_reads = float(windows.n_readable)
        if windows.n_readable == windows.count > n_teams:
            epochs = step_budget.replicas * step_budget.steps * tuning.BATCH_ROWS / windows.n_rows
            n_reads *= math.ceil(epochs / tuning.VISIT_EPOCHS)
        n_visits = max(1, min(math.ceil(n_reads / n_teams), step_budget.steps // MIN_VISIT_STEPS))
        sets_each = max(1, math.ceil(windows.bytes_each * n_teams / step_budget.replicas / memory.TRAINING_SET_BYTES))
        return cls(step_budget, n_teams, n_visits, sets_each, min(1, n_visits * n_teams / windows.count))

    @property
    def team_size(self) -> int:
        return self.step_budget.replicas // self.n_teams

    def windows_of(self, visit: int) -> range:
        return range(visit * self.n_teams, (visit + 1) * self.n_teams)

    def visit_at(self, step: int) -> int:
        return step * self.n_visits // self.step_budget.steps

    def steps_of(self, visit: int) -> range:
        return range(*(-(-number * self.step_budget.steps // self.n_visits) for number in (visit, visit + 1)))
