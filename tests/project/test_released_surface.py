"""Every name, argument, default, flag and JSON key of a release is still there."""

import subprocess
import sys

import pytest
from places import FIXTURES, SUPPORT

# The changelog has the upgrade step for each.
CHANGED_DEFAULTS = {
    "sspch train --landmarks = 1000",
    "sspch tune --landmarks = 1000",
    "sspch_dist.SemiPairedHasher(n_landmarks=1000)",
}


@pytest.mark.slow
def test_nothing_that_was_released_is_gone():
    run = subprocess.run([sys.executable, SUPPORT / "surface.py"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    released = {line for path in (FIXTURES / "surfaces").iterdir() for line in path.read_text().splitlines()}
    assert released and released - set(run.stdout.splitlines()) == CHANGED_DEFAULTS
