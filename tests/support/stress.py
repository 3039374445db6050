"""Writers that race, fail and are killed, on a disk and on S3: `python stress.py [ROUNDS] [SEED] [disk|s3]`.

Nine rounds in ten change a codes store (`stress_changes`), and the tenth overwrites a store while it is read
(`stress_overwrites`). The seed fixes each round's plan; how its processes interleave is up to the machine.
"""

import sys
import tempfile

import stress_changes
import stress_overwrites
from faulty_s3 import faulty_s3
from forks import forks


def stress(root, rounds, seed, s3=None, overwriting_share=0.1):
    processes = forks()
    overwriting = round(overwriting_share * rounds)
    tally = stress_changes.stress(f"{root}/changed", rounds - overwriting, seed, processes, s3)
    return tally | stress_overwrites.stress(root, overwriting, seed, processes, s3)


if __name__ == "__main__":
    rounds, seed = int(sys.argv[1]) if sys.argv[1:] else 1000, int(sys.argv[2]) if sys.argv[2:] else 0
    if "s3" not in sys.argv:
        with tempfile.TemporaryDirectory() as folder:
            print(f"{rounds} rounds on disk:", stress(folder, rounds, seed), flush=True)
    if "disk" not in sys.argv:
        with faulty_s3() as server:
            print(f"{rounds} rounds on S3:", stress("s3://bucket", rounds, seed, server))
