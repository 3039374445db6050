"""The closed form against its floors, and refined encoding against it, on two single-threaded workers."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import floors
import plain_dask
from harness import best_of, corpus, run_parts, seconds, verdict

from sspch_dist import Dataset, SemiPairedHasher
from sspch_dist.cluster.connection import local_cluster

CLASSES = 24


def fit_against_floor(features, repeats, folder, rows):
    """The floor looks for no partners, so neither does the fit. `loose.py nothing` times the looking."""
    path = corpus(folder, rows)
    data = Dataset.open(path)
    hasher = SemiPairedHasher(64, features=features, refine=False, match=False, random_state=0)
    with local_cluster(2) as client:
        floor = partial(floors.run, client, rows=rows, path=path, kernel=features == "rbf")
        floor(floors.encode, v=0, kernel=False)  # warms the workers and the page cache for both sides
        least, ours = best_of(repeats, partial(floor, floors.fit), partial(hasher.fit, data))
    print(f"fit {features}: {ours:.1f} s, floor {least:.1f} s, {ours / least:.2f}x ({verdict(ours <= 1.25 * least)})")


def encode_against_floor(folder, rows):
    path, few = corpus(folder, rows), Dataset.open(corpus(folder, 4000))
    data = Dataset.open(path)
    with local_cluster(2) as client:
        for features in ("linear", "rbf"):
            hasher = SemiPairedHasher(64, features=features, refine=False, random_state=0).fit(few)
            floor = partial(floors.run, client, floors.encode, rows, path=path, kernel=features == "rbf")
            for v, name in enumerate(data.view_names):
                encode = partial(hasher.encode_to, data, folder / "codes.zarr", v, overwrite=True)
                least, ours = best_of(3, partial(floor, v=v), encode)
                ratio = f"{ours / least:.2f}x ({verdict(ours <= 1.3 * least)})"
                print(f"encode {features}, {name}: {ours:.2f} s, floor {least:.2f} s, {ratio}")


def against_plain_dask(folder, rows):
    path = corpus(folder, rows)
    hasher = SemiPairedHasher(
        64, features="linear", max_iter=plain_dask.ITERATIONS, tol=0, refine=False, random_state=0
    )
    with local_cluster(2):
        plain, ours = seconds(partial(plain_dask.fit, path, CLASSES)), seconds(partial(hasher.fit, Dataset.open(path)))
    print(
        f"fit linear: {ours:.1f} s, plain dask.array {plain:.1f} s, "
        f"{plain / ours:.1f}x faster ({verdict(plain >= 4 * ours)})"
    )


def refined_encode(folder, rows):
    """The cost of encoding depends on a model's shape alone, so these are trained on few rows."""
    data, few = Dataset.open(corpus(folder, rows)), Dataset.open(corpus(folder, 4000))
    hashers = [SemiPairedHasher(64, refine=refine, random_state=0).fit(few) for refine in (False, True)]
    with local_cluster(2):
        for name in data.view_names:
            jobs = [partial(hasher.encode_to, data, folder / "codes.zarr", name, overwrite=True) for hasher in hashers]
            closed, refined = best_of(3, *jobs)
            ratio = f"{refined / closed:.2f}x ({verdict(refined <= 1.5 * closed)})"
            print(f"encode refined, {name}: {refined:.2f} s, closed form {closed:.2f} s, {ratio}")


def start_up(_folder, _rows):
    command = [Path(sys.executable).with_name("sspch"), "--help"]
    times = sorted(seconds(partial(subprocess.run, command, check=True, capture_output=True)) for _ in range(11))
    print(f"sspch --help: median {times[5]:.2f} s ({verdict(times[5] < 0.4)})")


if __name__ == "__main__":
    linear, default = partial(fit_against_floor, "linear", 2), partial(fit_against_floor, "rbf", 1)
    parts = {"linear": linear, "default": default, "refined": refined_encode, "plain": against_plain_dask}
    run_parts(__doc__, parts | {"encode": encode_against_floor, "help": start_up})
