"""`sspch demo`: the whole job on real data that needs no download."""

from __future__ import annotations

from sspch_dist.cli import console
from sspch_dist.cli.options import Json
from sspch_dist.typing import JsonObject

BITS, LABELLED, WORKERS, SAMPLE_QUERIES = 32, 0.2, 2, 5


def demo(as_json: Json = False) -> None:
    """Run the whole job on handwritten digits, with no download.

    Finds the right half of a digit from its left half: store, train on a cluster, encode, search.
    """
    import tempfile

    from sspch_dist import SemiPairedHasher, digits, evaluate, experiments
    from sspch_dist.cluster.connection import local_cluster

    views, labels = digits.load_halves()
    parts = experiments.split((views, labels), pairs=0.5, labelled=LABELLED, names=digits.VIEW_NAMES)
    console.say(
        f"Training on {len(parts.training):,} handwritten digits cut in two: half have both sides, {LABELLED:.0%} "
        f"have a label. {WORKERS} worker processes; {len(parts.unseen)} other digits are the test."
    )
    with tempfile.TemporaryDirectory(prefix="sspch-") as folder, local_cluster(WORKERS):
        training, test = parts.training.save(f"{folder}/train.zarr"), parts.unseen.save(f"{folder}/test.zarr")
        hasher = SemiPairedHasher(BITS, random_state=0).fit(training)
        scores = evaluate(hasher, test) | {"queries": "digits unseen in training"}
        queries = test.read(0, SAMPLE_QUERIES)[2].astype(int)
        codes = hasher.encode_to(test, f"{folder}/right.zarr", view="right")
        distances, ids = hasher.search(views[0][queries], codes, view="left", k=8)
    samples = [
        {
            "id": int(q),
            "digit": int(labels[q]),
            "ids": i.tolist(),
            "digits": labels[i].tolist(),
            "distances": d.tolist(),
        }
        for q, i, d in zip(queries, ids.astype(int), distances, strict=True)
    ]
    console.report(scores | {"samples": samples}, as_json, _show)


def _show(result: JsonObject) -> None:
    print()
    console.scores(result)
    print("\nSample queries: the first test images' left halves, and the right halves nearest to them.")
    rows = [(str(sample["id"]), sample["digit"], sample["digits"], sample["distances"]) for sample in result["samples"]]
    console.table(("query image", "its digit", "digits found", "Hamming distances"), rows)
