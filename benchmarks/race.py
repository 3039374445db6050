"""Score against seconds, for sspch_dist and its peers on the same cores. Needs the `peers` extra and $SSPCH_DATA_DIR.

A peer's points are the epochs of one run, without the time of scoring. Ours are whole fits, at two budgets.
"""

import math
import time
import warnings
from functools import partial

import corpora
import peers
from harness import run_parts, stage_times, verdict

OURS = {"default": {}, "a third of the steps": {"refine_budget": 1 / 3}}


def curve_of(peer, split):
    points, seconds, start = [], 0, time.perf_counter()
    for values in peer(split.views, split.y):
        seconds += time.perf_counter() - start
        points.append((seconds, split.headline(values)))
        start = time.perf_counter()
    return points


def race(title, load, rivals, *_):
    split, ours, finals = load(), [], []
    for name, params in OURS.items():
        with stage_times() as times:
            hasher = corpora.fit(split.views, split.y, favour="partner" if split.y is None else "class", **params)
        ours.append((sum(times.values()), split.headline(hasher.transform)))
        stages = ", ".join(f"{stage} {took:.1f}" for stage, took in times.items())
        print(f"{title}, {name}: {ours[-1][1]:.3f} in {ours[-1][0]:.1f} s ({stages})", flush=True)
    for name, peer in rivals.items():
        points = curve_of(peer, split)
        print(f"{title}, {name}: {', '.join(f'{found:.3f} in {took:.1f} s' for took, found in points)}")
        finals.append(points[-1])
    took, score = max(finals, key=lambda point: point[1])
    print(f"  the default takes {ours[0][0] / took:.2f} of the best peer's time ({verdict(ours[0][0] <= took)})")
    share = min((own / took for own, found in ours if found >= score), default=math.inf)
    print(f"  its last score is passed in {share:.2f} of its time ({verdict(share <= 0.5)})", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "There are no labels")
    towers = {"two towers": peers.two_towers}
    on_text = [{"word vectors": partial(peers.word_vectors, epochs=epochs)} for epochs in (4, 16)]
    races = {
        "kyoto": partial(race, "Kyoto, R@1", corpora.kyoto, on_text[0]),
        "multi30k": partial(race, "Multi30k, R@1", corpora.multi30k, on_text[1] | towers),
        "fashion": partial(race, "Fashion, MAP@50", corpora.fashion, towers),
    }
    run_parts(__doc__, races)
