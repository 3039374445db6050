"""Score against seconds, for sspch_dist and its peers on the same cores. Needs the `peers` extra and $SSPCH_DATA_DIR.

A peer's points are the epochs of one run, without the time of scoring. Ours are whole fits, with several settings.
"""

import time
import warnings
from functools import partial

import corpora
import peers
from harness import run_parts, stage_times

FEW_LANDMARKS = {"n_landmarks": 256, "n_anchors": 256, "refine": True}
OURS = {"quick": FEW_LANDMARKS | {"refine_budget": 0.3}, "few landmarks": FEW_LANDMARKS, "default": {}}


def curve_of(peer, split):
    points, seconds, start = [], 0, time.perf_counter()
    for values in peer(split.views, split.y):
        seconds += time.perf_counter() - start
        points.append((seconds, split.headline(values)))
        start = time.perf_counter()
    return points


def race(title, load, rivals, *_):
    split, ours = load(), []
    for name, params in OURS.items():
        with stage_times() as times:
            hasher = corpora.fit(split.views, split.y, favour="partner" if split.y is None else "class", **params)
        ours.append((sum(times.values()), split.headline(hasher.transform)))
        stages = ", ".join(f"{stage} {took:.1f}" for stage, took in times.items())
        print(f"{title}, {name}: {ours[-1][1]:.3f} in {ours[-1][0]:.0f} s ({stages})", flush=True)
    for name, peer in rivals.items():
        points = curve_of(peer, split)
        print(f"{title}, {name}: {', '.join(f'{found:.3f} in {took:.0f} s' for took, found in points)}")
        level = [f"in {took:.0f} s" for took, found in ours if found >= points[-1][1]]
        print(f"  sspch_dist reaches its last score {level[0] if level else 'with none of these'}", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "There are no labels")
    towers = {"two towers": peers.two_towers}
    on_text = [{"word vectors": partial(peers.word_vectors, epochs=epochs)} | towers for epochs in (4, 16)]
    races = {
        "kyoto": partial(race, "Kyoto, R@1", corpora.kyoto, on_text[0]),
        "multi30k": partial(race, "Multi30k, R@1", corpora.multi30k, on_text[1]),
        "fashion": partial(race, "Fashion, MAP@50", corpora.fashion, towers),
    }
    run_parts(__doc__, races)
