"""Seeded mutations of each kind of text file, under caps on memory and time: `python fuzz.py [ROUNDS] [SEED]`.

Each must give a result or an SspchError. A parser's own exception does not count, even if it would be reworded.
"""

import contextlib
import gzip
import random
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import psutil

from sspch_dist import SspchError
from sspch_dist.readers import feature_input, formats, label_input, roles
from sspch_dist.readers.id_input import id_source
from sspch_dist.readers.options import ReadOptions
from sspch_dist.readers.pairing import link_table

SECONDS, MORE_MEMORY = 10, 2**30
FEATURES = [
    "id,a,b\n007,1.5,-2\n7,0.25,1234.5\nZoë,3,1e-05\nd,-0.125,8\n",
    "Report\n\n;0;1;2\n0;1,5;2;3\n1;1.234,5;5;6\n2;;;\n",
    "1.0 2.0 3.5\n4.0 5.0 6.5\n",
    'image_id,v,label\n5,"[1.5 2.\n 3. ]",cat\n9,"[4, 5, 6]",dog\n11,,dog\n',
    '3 2\nthe 0.1 0.2\n" 0.3 0.4\n, 0.5 0.6\n',
    "sep=\t\ngene\tc1\tc2\nA\t1\t0\nB\t0\t2\n",
]
LABELS = [
    "id,label\n7,café;dog\nZoë,dog\n007,NA\nd,\n",
    "labels\n\"['a', 'b']\"\n[np.int64(1) 2]\n[Sale]\n\n[]\n",
    'key,y\na,"[0, 1, 0]"\nb,"[1, 1, 0]"\n',
    "a,b,c\n1,0,0\n0,1,x\n",
    "t1\ti1\t3\nt2\ti2\t3\nt3\ti3\t1\nt4\ti4\t1\nt5\ti5\t2\n",
    "id,label,labels,score\n'007,'=a,'=a; b,0.5\n",
    "1.jpg 3\n2.jpg 4\n",
]
PIECES = [*"\"',;\t|[](){}\n\r\0 .-e#²٣\ufeff\x1a\\", "nan", "inf", "1e999", "id", "...", "9" * 5000, "[" * 3000, "\\u"]


def features(path, options, rng):
    transpose = rng.random() < 0.2 or None
    address = feature_input.resolve(path, options, transpose)
    found = feature_input.feature_input(address, roles.Hints(options.id_column), None, transpose)
    source = found.load_alone().source
    return source.shape[0] and source.rows(0, source.shape[0])


def labels(path, options, _rng):
    address, hints = label_input.resolve(path, options), roles.Hints(options.id_column)
    return label_input.label_input(address, hints, roles.of_labels(address.table, hints), None, None).load_alone()


def ids(path, options, _rng):
    return id_source(path, options, {3})


def pairs(path, options, _rng):
    views = [link_table.LinkedView([name], 2, None) for name in "ab"]
    tables = link_table.LinkFiles.at(path, ["a", "b"], (), options).tables()
    return [link_table._File.of(path, table, views, False, options) for _, table in tables]


READERS = {features: FEATURES, labels: LABELS, ids: ["a\nb\n007\n", *LABELS[:1]], pairs: ["a,b\n1,x\n2,y\n", *LABELS]}


def mutated(text, rng):
    encoding = rng.choice(["utf-8"] * 5 + ["utf-8-sig", "utf-16", "cp1252"])
    data = bytearray(text.encode(encoding))
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(data) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 5, 1000])
        piece = rng.choice(PIECES).encode()
        data[start:stop] = rng.choice([piece, piece, b"", rng.randbytes(2), data[start:stop] * rng.choice([2, 300])])
    return bytes(data)


def too_slow(*_):
    raise TimeoutError


def fuzz(rounds, seed):
    warnings.simplefilter("ignore")
    formats.damage_named = lambda _: contextlib.nullcontext()
    signal.signal(signal.SIGALRM, too_slow)
    outcomes = Counter()
    for number in range(rounds):
        rng, read = random.Random(f"{seed} {number}"), list(READERS)[number % 6 % 4]
        data, packed = mutated(rng.choice(READERS[read]), rng), rng.random() < 0.1
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "x.csv.gz" if packed else "x.csv")
            path.write_bytes(gzip.compress(data)[: rng.choice([None, -5])] if packed else data)
            options = ReadOptions(folder, rng.choice([(), (), (), ("index",), ("1",)]))
            signal.alarm(SECONDS)
            try:
                read(f"{path}{rng.choice(['', '', '', '', ':1', ':*', ':a,b'])}", options, rng)
                outcomes["read"] += 1
            except SspchError:
                outcomes["refused"] += 1
            except Exception:
                outcomes["failed"] += 1
                print(f"Round {number}, {read.__name__}, {data[:200]!r}:\n{traceback.format_exc(-2)}")
            signal.alarm(0)
        if number == len(READERS) * 5:  # by now the libraries have started their threads
            cap = psutil.Process().memory_info().vms + MORE_MEMORY
            resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    print(dict(outcomes))
    return outcomes["failed"] > 0 or not outcomes["read"] or not outcomes["refused"]


if __name__ == "__main__":
    sys.exit(fuzz(*map(int, [*sys.argv[1:], *("10000", "0")[len(sys.argv) - 1 :]])))
