"""Whole commands on Wiki ($SSPCH_DATA_DIR/wikiData.mat), against the first release's."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import scipy.io
from harness import MIB, best_of, first_release, run_parts, verdict

from sspch_dist.storage.stores.model_file import Parts, load_model


def run(folder, environment, *words):
    folder.mkdir(exist_ok=True)
    command = [sys.executable, "-P", "-m", "sspch_dist", *map(str, words)]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)


def small_jobs(folder, _rows):
    wiki = Path(os.environ["SSPCH_DATA_DIR"]).absolute() / "wikiData.mat"
    np.save(folder / "queries.npy", scipy.io.loadmat(wiki)["I_te"][:5])
    releases = partial(run, folder / "first", first_release(folder)), partial(run, folder / "now", None)

    def compare(title, repeats, *words):
        first, now = best_of(repeats, *(partial(release, *words) for release in releases))
        print(f"{title}: {now:.2f} s, first release {first:.2f} s, {now / first:.2f}x ({verdict(now <= first / 2)})")

    for release in releases:
        views = "--view", f"image={wiki}:I_tr", "--view", f"text={wiki}:T_tr"
        release("ingest", "wiki.zarr", *views, "--labels", f"{wiki}:L_tr", "--overwrite")
    compare("train", 2, "train", "wiki.zarr", "-o", "model", "--overwrite")
    for release in releases:
        release("encode", "model", "wiki.zarr", "--view", "text", "-o", "text.zarr", "--overwrite")
    compare("search", 6, "search", "model", "text.zarr", "--queries", folder / "queries.npy")
    model, before = folder / "now/model", psutil.Process().io_counters().read_chars
    load_model(str(model), Parts.HASHES)
    read = psutil.Process().io_counters().read_chars - before
    print(f"encode and search read {read / MIB:.1f} MiB of a model of {model.stat().st_size / MIB:.0f} MiB")


if __name__ == "__main__":
    run_parts(__doc__, {"small": small_jobs})
