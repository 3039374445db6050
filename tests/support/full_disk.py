"""A disk that is really full, in the midst of each command that writes: `python full_disk.py FOLDER`.

FOLDER is made a small tmpfs, so this needs a mount namespace: `unshare --mount --map-root-user`.
"""

import contextlib
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from helpers import SMALL_FLAGS, corpus, files_of

from sspch_dist.cli import main

ROWS, PAGE = 6000, 4096
HERE = ("--workers", 0, "--block-rows", 512)
COMMANDS = {
    "corpus.zarr": ("ingest", "corpus.zarr", "--view", "image=../a.csv", "--view", "text=../b.csv"),
    "model.sspch": ("train", "corpus.zarr", "-o", "model.sspch", *SMALL_FLAGS, *HERE, "--no-refine"),
    "codes.zarr": ("encode", "model.sspch", "corpus.zarr", "--view", "text", "-o", "codes.zarr", *HERE),
}


def sspch(*arguments):
    sys.argv = ["sspch", *map(str, arguments), "--overwrite"]
    with contextlib.redirect_stderr(said := io.StringIO()), contextlib.redirect_stdout(said):
        try:
            main()
        except SystemExit as stop:
            return stop.code, said.getvalue()


def contents(name):
    if Path(name).is_file():
        return Path(name).read_bytes()
    return {key: value for key, value in files_of(Path(name)).items() if not key.startswith(("data-", "progress"))}


def differences(now, old):
    return [key for key in now | old if now.get(key) != old.get(key)] if isinstance(old, dict) else "the file"


def leave_free(size):
    Path("ballast").unlink(missing_ok=True)
    Path("ballast").write_bytes(bytes(max(0, shutil.disk_usage(".").free - size)))


def fill_during(name, command):
    """With no room at all, and then with more and more, until the command gets through."""
    assert not sspch(*command)[0]
    old, failures, room = contents(name), 0, 0
    while True:
        leave_free(room)
        code, said = sspch(*command)
        assert contents(name) == old, (name, room, code, said, differences(contents(name), old))
        if not code:
            break
        assert "Free some space" in said and "Traceback" not in said and "Unexpected" not in said, said
        failures, room = failures + 1, 2 * room + PAGE
    Path("ballast").unlink()
    assert failures > 2 and not [left for left in os.listdir() if left.removesuffix(".statistics") not in COMMANDS]
    print(f"{command[0]} failed cleanly {failures} times, and finished with {room // 1024:,} KiB free.")


if __name__ == "__main__":
    disk = Path(sys.argv[1]).absolute()
    for view, file in zip(corpus(ROWS)[0], ("a.csv", "b.csv"), strict=True):
        header = ",".join(["id", *(f"x{j}" for j in range(view.shape[1]))])
        np.savetxt(disk.parent / file, np.c_[range(ROWS), view], "%g", ",", header=header, comments="")
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", disk], check=True)
    os.chdir(disk)
    for output, words in COMMANDS.items():
        fill_during(output, words)
