"""One corpus in every format, with ids of several types and each file in its own order, gives one store."""

import uuid

import numpy as np
import pytest
from file_writers import LABELS, VIEWS

from sspch_dist import Dataset

N, CLASSES = 24, ["ant", "bee", "cañon wren"]
ID_TYPES = {
    "numbers": lambda rng: rng.choice(10**12, N, replace=False).tolist(),
    "padded": lambda rng: [f"{i:06}" for i in rng.choice(5000, N, replace=False)],
    "names": lambda rng: [f"Zoë_{i}.jpg" for i in range(N)],
    "uuids": lambda rng: [str(uuid.UUID(bytes=rng.bytes(16))) for _ in range(N)],
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "seed", [0, 1, pytest.param(2, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("turn", range(len(VIEWS) // 2 + len(VIEWS) % 2))
def test_every_format_gives_the_same_store(seed, turn, sspch):
    ways = np.random.default_rng(seed).permutation(list(VIEWS)).tolist()
    ways = [ways[turn], ways[-1 - turn]]
    rng = np.random.default_rng([seed, turn])
    ids = list(ID_TYPES.values())[(seed + turn) % len(ID_TYPES)](rng)
    views = [rng.normal(size=(N, d)).round(4) * (rng.random((N, d)) > 0.2) for d in (5, 4)]
    y = [[name for name in CLASSES if rng.random() < 0.6] for _ in range(N)]
    kept = [rng.permutation(np.setdiff1d(np.arange(N), lacking)) for lacking in ([0, 1], [2], [3])]
    a, b = (VIEWS[ways[v]](f"view{v}", views[v][kept[v]], [ids[i] for i in kept[v]]) for v in (0, 1))
    write_labels = list(LABELS.values())[(seed + turn) % len(LABELS)]
    labels = write_labels("labels", [y[i] for i in kept[2]], [ids[i] for i in kept[2]], CLASSES)

    outcome = sspch("ingest", "out", "--view", f"a={a}", "--view", f"b={b}", "--labels", labels, "--json")

    views[0][:2], views[1][2], y[3] = np.nan, np.nan, []
    order = np.argsort(list(map(str, ids)))
    assert outcome.json["classes"] == CLASSES, (ways, outcome.err)
    stored, hot, stored_ids = Dataset.open("out").read()
    assert stored_ids.tolist() == [str(ids[i]) for i in order], (ways, outcome.err)
    for v in (0, 1):
        np.testing.assert_array_equal(stored[v], views[v][order], str((ways, outcome.err)))
    assert hot.tolist() == [[int(name in y[i]) for name in CLASSES] for i in order], (labels, outcome.err)
