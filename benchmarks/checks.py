"""The checks of data, on the public corpora in $SSPCH_DATA_DIR. docs/checking.md has the results."""

import os
import shutil
import subprocess
import sys
import warnings
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import combinations
from unittest import mock

import corpora
import numpy as np
import scipy.io
import scipy.sparse as sp
from harness import best_of, run_parts, verdict

from sspch_dist import Dataset, Index, SemiPairedHasher, SspchWarning, check

N_SHARDS, FAULTY = 20, 7
LARGE = {"fashion": partial(corpora.fashion, 1.0, 1.0), "Multi30k": corpora.multi30k, "Kyoto": corpora.kyoto}
SMALL = {
    "Handwritten.mat": ("X", "y"),
    "Scene15.mat": ("X", "Y"),
    "BBCSport.mat": ("X", "Y"),
    "yeast.mat": ("view", "label"),
    "BDGP_fea_Per0.mat": ("data", "truelabel"),
}
FAULTS = {
    "by one row": lambda rows: np.roll(rows, 1),
    "shuffled": lambda rows: np.random.default_rng(0).permutation(rows),
}
QUICK = {"n_bits": 16, "n_landmarks": 64, "n_anchors": 32, "refine": False, "match": False, "random_state": 0}
TIMED = """
import atexit, sys, time
start, spent = time.perf_counter(), []
from sspch_dist.cli import main
from sspch_dist.method.inspection import Inspector
from sspch_dist.method.usual import Usual
from sspch_dist.checks import examining
from sspch_dist.checks.drift import Drift

def timed(owner, name, clock):
    function = getattr(owner, name)
    def run(*arguments, **options):
        before = clock()
        result = function(*arguments, **options)
        spent.append(clock() - before)
        return result
    setattr(owner, name, run)

timed(examining, "note_findings", time.perf_counter)
for owner, name in ((Inspector, "inspect"), (Drift, "look"), (Usual, "learn")):
    timed(owner, name, time.thread_time)
atexit.register(lambda: print(sum(spent), time.perf_counter() - start, file=sys.stderr))
main()
"""


@contextmanager
def notes():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SspchWarning)
        yield (said := [])
    said += [str(note.message) for note in caught if "no labels" not in str(note.message)]


def clean_sets():
    """Each one's name, views, classes, and test views if it has any."""
    for name, load in (LARGE | {"Flickr8k": lambda: corpora.flickr8k()[0]}).items():
        split = load()
        yield name, split.views, split.y, split.test_views
    wiki = scipy.io.loadmat(f"{os.environ['SSPCH_DATA_DIR']}/wikiData.mat")
    yield "Wiki", [wiki["I_tr"], wiki["T_tr"]], wiki["L_tr"].ravel(), [wiki["I_te"], wiki["T_te"]]
    for name, (views, labels) in SMALL.items():
        file = scipy.io.loadmat(f"{os.environ['SSPCH_DATA_DIR']}/{name}")
        views, y = list(file[views].ravel()), file[labels]
        if y.dtype == object:
            views, y = [view.T for view in views], y.flat[0]
        views = [sp.csr_array(view) if sp.issparse(view) else view for view in views]
        for i, j in combinations(range(len(views)), 2):
            yield f"{name} {i + 1} and {j + 1}", [views[i], views[j]], y.ravel() if 1 in y.shape else y.argmax(1), None


def alarms(folder, _):
    n_runs = n_alarmed = 0
    for name, views, y, test_views in clean_sets():
        n = views[0].shape[0]
        orders = {"as published": np.arange(n), "shuffled": np.random.default_rng(0).permutation(n)}
        for title, order in (orders | ({} if y is None else {"sorted": np.argsort(y, kind="stable")})).items():
            with notes() as said:
                data = Dataset([view[order] for view in views]).save(folder / "clean", overwrite=True)
                hasher = SemiPairedHasher(**QUICK).fit(data)
                for v in (0, 1):
                    hasher.encode_to(data, folder / "codes", v, overwrite=True)
                    for start, stop in [(0, None), *((i, i + 1) for i in range(200))] if test_views else ():
                        hasher.encode(test_views[v][start:stop], v)
            findings = check(data)["findings"]
            said += [finding["message"] for finding in findings if finding["serious"] or finding["kind"] == "mispaired"]
            n_runs, n_alarmed = n_runs + 1, n_alarmed + bool(said)
            if said:
                print(f"{name}, {title}: {said}", flush=True)
    print(f"alarms on {n_alarmed} of {n_runs} clean corpora ({verdict(not n_alarmed)})")


def written(folder, views):
    sources = {}
    for name, view in zip("ab", views, strict=True):
        shutil.rmtree(folder / name, ignore_errors=True)
        (folder / name).mkdir()
        for number, rows in enumerate(np.array_split(np.arange(view.shape[0]), N_SHARDS)):
            save = partial(sp.save_npz, compressed=False) if sp.issparse(view) else np.save
            save(folder / name / f"part-{number}", view[rows])
        sources[name] = folder / name
    return sources


def with_fault(views, start, length, fault):
    order = np.arange(views[1].shape[0])
    order[start : start + length] = fault(order[start : start + length])
    return [views[0], views[1][order]]


def shards(folder, _):
    for name, load in LARGE.items():
        views = load().views
        rows = np.array_split(np.arange(views[0].shape[0]), N_SHARDS)[FAULTY]
        for title, fault in FAULTS.items():
            with notes() as said:
                data = Dataset.from_files(written(folder, with_fault(views, rows[0], len(rows), fault)))
                data = data.save(folder / "faulty", overwrite=True)
            named = [finding["shards"] for finding in check(data)["findings"] if finding["kind"] == "mispaired"]
            print(f"{name}, {title}: check names {named}; ingest says {said}", flush=True)


def smallest(folder, _):
    """The shortest shuffled stretch, by halving, that is found at each of three places."""

    def by_check(views):
        return not check(views)["ok"]

    def by_ingest(views):
        with notes() as said:
            Dataset(views).save(folder / "faulty", overwrite=True)
        return bool(said)

    for name, load in LARGE.items():
        views = load().views
        n = views[0].shape[0]
        for finds in (by_check, by_ingest):
            length, shortest = n // N_SHARDS, None
            while all(finds(with_fault(views, int(at * n), length, FAULTS["shuffled"])) for at in (0.2, 0.5, 0.8)):
                length, shortest = length // 2, length
            print(f"{name}, {finds.__name__}: {shortest} of {n:,} rows", flush=True)


def cost(folder, _):
    """The time within the checks, on all threads. Whole commands vary by more than that from run to run."""
    for name, load in LARGE.items():
        sources = written(folder, load().views)
        commands = {
            "ingest": (5, folder / "store", *(f"--view={view}={path}" for view, path in sources.items())),
            "train": (1, folder / "store", "-o", folder / "model", "--no-refine", "--workers", 0),
            "encode": (1, folder / "model", folder / "store", "--view", "a", "-o", folder / "codes", "--workers", 0),
        }
        for command, (repeats, *arguments) in commands.items():
            spent, whole = np.median([timed(command, *arguments, "--overwrite") for _ in range(repeats)], axis=0)
            share = spent / whole
            print(
                f"{name}, {command}: {spent:.3f} of {whole:.2f} s, {share:.1%} ({verdict(share <= 0.05)})", flush=True
            )
        hasher, queries = SemiPairedHasher.load(folder / "model"), load().test_views[1]
        index, rows = Index(hasher, folder / "codes"), [queries[i : i + 1] for i in range(500)]

        def search(is_checked, index=index, rows=rows):
            with ExitStack() as stack:
                if not is_checked:
                    stack.enter_context(mock.patch("sspch_dist.checks.drift.Drift.look", lambda *_: None))
                for row in rows:
                    index.search(row, "b")

        checked, bare = (1e6 * time / len(rows) for time in best_of(9, partial(search, True), partial(search, False)))
        print(f"{name}, one query: {checked:.0f} µs against {bare:.0f}", flush=True)


def timed(*arguments):
    run = subprocess.run([sys.executable, "-c", TIMED, *map(str, arguments)], check=True, capture_output=True)
    return list(map(float, run.stderr.split()[-2:]))


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (alarms, shards, smallest, cost)})
