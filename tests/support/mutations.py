"""Breaks a copy of the code on purpose, one place at a time, and says whether that part's tests notice.

Give the numbers of some faults to try only those.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from places import ROOT

SOLVER = "method/test_equations.py", "test_estimator.py"
TRAINER = "method/test_refine_steps.py", "fit/test_refine.py", "fit/test_replicas.py"
MATCHING = ("link/test_decoys.py", "link/test_matching.py")
TABLES = ("link/test_signals.py", "link/test_two_tables.py")
AT_SIZE = ("link/test_at_size.py",)
ALIGNMENT = ("link/test_alignment.py",)
JUDGE = ("fit/test_judge.py",)
COMMITS = "storage/test_commits.py", "storage/test_writers.py"
LANES = 2

# The tests, the file, the right code and the wrong.
FAULTS = [
    (SOLVER, "method/solver.py", "deltas = [1 + theta", "deltas = [2 + theta"),
    (SOLVER, "method/solver.py", "+ gamma * partners", "+ partners"),
    (SOLVER, "method/solver.py", "(losses[1] - losses[0])", "(losses[0] - losses[1])"),
    (SOLVER, "method/learning.py", "iterations if directions.size else 0", "0"),
    (SOLVER, "method/validation.py", "statistics.without(rows, maps)", "statistics"),
    (TRAINER, "method/network/trainer.py", "recipe.slope(number)", "1.0"),
    (TRAINER, "method/network/optimiser.py", "weights *= 1 - decay", "pass"),
    (TRAINER, "method/network/setup.py", "1 / users[change.rows]", "users[change.rows] ** 0"),
    (TRAINER, "method/network/training_set.py", "items if unseen is None else", "items if True else"),
    (TRAINER, "method/network/trainer.py", "tuning.UPDATE_SHARE * (last", "1 * (last"),
    (MATCHING, "link/margins.py", " + others.means[rows]", ""),
    (MATCHING, "link/decoys.py", "[1, overstatement]", "[overstatement, overstatement]"),
    (MATCHING, "fit/stages.py", "solved.links.added_to(learned)", "learned"),
    (MATCHING, "link/working_rows.py", "(first.multiply(second).sum(axis=1) > 0)", "True"),
    (MATCHING, "link/round_tasks.py", "(waits >= self.share)", "(waits >= 0)"),
    (AT_SIZE, "link/rounds.py", " and found.tally.n_sure < tuning.AMPLE_PAIRS", ""),
    (AT_SIZE, "fit/scan.py", "sums *= len(pairs) / len(scanned)", "pass"),
    (TABLES, "link/collections.py", "ranked[verdicts.leave_open(ranked.ends, wanted.many)]", "ranked"),
    (TABLES, "link/scorer.py", "weights[is_judged] = tuning.VERDICT_WEIGHT", "weights[is_judged] = 0"),
    (TABLES, "link/text_kernels.py", "spread[other_terms[i]] = 0", "pass"),
    (
        ALIGNMENT,
        "link/rounds.py",
        "return self._clouds.first_search()",
        "return self._clouds.first_search()[0], (NO_ROWS, NO_ROWS)",
    ),
    (JUDGE, "method/judge.py", "gains = scores - others", "gains = others - scores"),
    (JUDGE, "fit/solve.py", "None, summary, plain", "links, linked, plain"),
    (JUDGE, "method/kernel_choice.py", "[max(0, needed) :]] = -1", "[:0]] = -1"),
    (COMMITS, "storage/files/commits.py", "return after if now._follows(after) else None", "return None"),
    (COMMITS, "storage/files/commits.py", "int(made_for[1]) > self.number", "int(made_for[1]) > self.number + 1"),
    (COMMITS, "storage/files/staging.py", "set(entries) - claimed - _published", "set(entries) - _published"),
    (COMMITS, "storage/files/transaction.py", "earlier.job == job and not is_published", "not is_published"),
    (COMMITS, "storage/files/staging.py", '    disk.sync_tree(f"{location}/{staged}")\n', ""),
]


def failing_test(copy, tests, name, right, wrong):
    """Its name, by which to tell that it failed for this fault; or None."""
    path = copy / "sspch_dist" / name
    source = path.read_text()
    assert source.count(right) == 1, f"{name} no longer has {right!r} once"
    path.write_text(source.replace(right, wrong))
    try:
        command = [sys.executable, "-m", "pytest", "-x", "-q", *(f"tests/{file}" for file in tests)]
        run = subprocess.run(
            command, cwd=copy, env=os.environ | {"PYTHONPATH": str(copy)}, capture_output=True, text=True
        )
    finally:
        path.write_text(source)
    assert run.returncode in (0, 1), run.stdout
    return re.search(r"^(?:FAILED|ERROR) \S+::(\w+)", run.stdout, re.MULTILINE)[1] if run.returncode else None


def missed_among(numbers):
    missed = []
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(
            shutil.copytree(ROOT, f"{folder}/copy", ignore=shutil.ignore_patterns(".venv", ".git", ".*_cache", "build"))
        )
        for number in numbers:
            caught = failing_test(copy, *FAULTS[number])
            print(number, FAULTS[number][1], f"caught by {caught}" if caught else "MISSED", flush=True)
            missed += [] if caught else [number]
    return missed


if __name__ == "__main__":
    chosen = list(map(int, sys.argv[1:])) or range(len(FAULTS))
    with ThreadPoolExecutor(LANES) as lanes:
        n_missed = sum(map(len, lanes.map(missed_among, (chosen[lane::LANES] for lane in range(LANES)))))
    print(f"{len(chosen) - n_missed} of {len(chosen)} were caught.")
    sys.exit(bool(n_missed))
