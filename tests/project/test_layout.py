"""What the linters do not check of the package's structure; and what a user's type checker makes of it."""

import ast
import re
import subprocess
import sys

import pytest
from places import ROOT

USERS_PROGRAM = """
from pathlib import Path

import dask.array as da
import numpy as np
import zarr

import sspch_dist
from sspch_dist import Codes, Dataset, Index, SemiPairedHasher, evaluate, search, tune

x, y = np.zeros((9, 3)), np.zeros(9)
hasher = SemiPairedHasher(32, pca=[2, None], random_state=np.int64(0)).fit([x, da.ones((9, 3))], ["a", None])
hasher.fit((zarr.open_array("x"), x), y, checkpoint=Path("saved"))
hasher.fit(Dataset([x, x], range(9), pairs=[(0, 1)], ids=[["a"], None]))
hasher.encode(da.ones((9, 3)), "text").compute()
distances, ids = search(hasher.encode([[0.5, 1]], 0), Codes.open("codes"), k=3)
Index(hasher, "codes").search(x, 0, only={"a", "b"})[1].tolist()
Index(hasher, Path("codes")).remove("a")
evaluate(hasher, Dataset.open("test.zarr"))["directions"]
tune(hasher, [x, x], y, bits=[16])

hasher.fit("corpus.zarr")  # wrong
hasher.fit(x, y)  # wrong
hasher.fit([x, x], "labels.csv")  # wrong
hasher.encode("images.npy", 0)  # wrong
hasher.encode(0, x)  # wrong
hasher.encode_to(x, x, 0)  # wrong
hasher.save(3)  # wrong
SemiPairedHasher(random_state="seed")  # wrong
Dataset(["images.npy", "texts.npy"])  # wrong
search(3, x)  # wrong
Index("model.sspch", "codes")  # wrong
Index(hasher, "codes").remove(None)  # wrong
evaluate(hasher, "test.zarr")  # wrong
sspch_dist.Hasher  # wrong
"""


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names(source):
    """Those that a module defines, and those that it uses."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
            (defined if is_own else used).add(node.attr)
    return set(filter(is_private, defined)), set(filter(is_private, used))


def trespasses(sources):
    names = {module: private_names(source) for module, source in sources.items()}
    ours = set().union(*(defined for defined, _ in names.values()))
    return [(module, name) for module, (defined, used) in names.items() for name in (used - defined) & ours]


def test_no_module_uses_anothers_underscored_names():
    assert trespasses({"a": "def f(self): self._model = 1", "b": "hasher._model"}) == [("b", "_model")]
    assert trespasses({path: path.read_text() for path in (ROOT / "sspch_dist").rglob("*.py")}) == []


def test_other_libraries_underscored_names_are_used_in_one_file():
    names = {path: private_names(path.read_text()) for path in (ROOT / "sspch_dist").rglob("*.py")}
    documented = {"_asdict", "_exit"}
    users = [path.name for path, (defined, used) in names.items() if used - defined - documented]
    assert users == ["library_internals.py"]


@pytest.mark.slow
def test_a_users_mypy_finds_the_wrong_arguments_and_no_others(tmp_path):
    (tmp_path / "program.py").write_text(USERS_PROGRAM)
    # With the project's own settings, the cache of `make lint` spares mypy most of its work.
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    found = set(map(int, re.findall(r"program.py:(\d+): error", run.stdout)))
    wrong = {number for number, line in enumerate(USERS_PROGRAM.splitlines(), start=1) if line.endswith("# wrong")}
    assert found == wrong, run.stdout + run.stderr
