"""A sound .npy header is read even when another thread upsets Python's parser."""

import ast
import gc
import inspect
import io
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import complete, small

import sspch_dist
from sspch_dist import Dataset, SemiPairedHasher
from sspch_dist.storage.files import npy

(IMAGE, TEXT), Y = complete(120, widths=(7, 5))


def saved(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.fixture
def upset_parser(monkeypatch, tmp_path):
    """Fails on each header the first time that it sees it, and gives the headers seen."""
    monkeypatch.chdir(tmp_path)
    parse, seen = ast.literal_eval, set()

    def upset(source):
        if isinstance(source, str) and "fortran_order" in source and source not in seen:
            seen.add(source)
            raise SystemError("AST constructor recursion depth mismatch (before=39, after=42)")
        return parse(source)

    monkeypatch.setattr(ast, "literal_eval", upset)
    return seen


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("x.npy", np.save),
        ("x.npz", np.savez_compressed),
        ("csr.npz", lambda path, rows: sp.save_npz(path, sp.csr_array(rows))),
        ("csc.npz", lambda path, rows: sp.save_npz(path, sp.csc_array(rows))),
    ],
)
def test_a_users_file_is_not_called_damaged(name, write, upset_parser):
    write(name, IMAGE)
    np.save("text.npy", TEXT)
    Dataset.from_files({"image": name, "text": "text.npy"}).save("store")
    image = Dataset.open("store").read()[0][0]
    np.testing.assert_array_equal(sp.csr_array(image).toarray(), IMAGE)
    assert len(upset_parser) >= 2


def test_a_model_is_loaded(upset_parser):
    hasher = small(refine=False).fit([IMAGE, TEXT], Y)
    hasher.save("model.sspch")
    upset_parser.clear()
    np.testing.assert_array_equal(SemiPairedHasher.load("model.sspch").encode(TEXT, 1), hasher.encode(TEXT, 1))
    assert upset_parser


def test_arrays_that_follow_each_other_keep_their_places(upset_parser):
    file = io.BytesIO(saved(IMAGE) + saved(TEXT))
    np.testing.assert_array_equal(npy.read_array(file), IMAGE)
    np.testing.assert_array_equal(npy.read_array(file), TEXT)
    assert len(upset_parser) == 2


def test_named_arrays_are_read_whole(upset_parser):
    file = io.BytesIO()
    np.savez(file, image=IMAGE, text=TEXT)
    np.testing.assert_equal(npy.read_named_arrays(file.getvalue()), {"image": IMAGE, "text": TEXT})
    assert len(upset_parser) == 2


def test_any_other_system_error_is_raised(monkeypatch):
    def broken(source):
        raise SystemError("something else")

    with monkeypatch.context() as patch, pytest.raises(SystemError, match="something else"):
        patch.setattr(ast, "literal_eval", broken)
        npy.read_header(io.BytesIO(saved(TEXT)))


def test_a_header_is_read_though_another_thread_parses_in_the_middle_of_it():
    content, thresholds, turns = saved(TEXT), gc.get_threshold(), list(range(10))

    def let_another_thread_parse(phase, info):
        if turns and inspect.currentframe().f_back.f_code is ast.parse.__code__:
            turns.pop()
            other.submit(ast.parse, "1").result()

    with ThreadPoolExecutor(1) as other:
        other.submit(int).result()  # so that its thread has started
        gc.callbacks.append(let_another_thread_parse)
        gc.set_threshold(1, 10**6, 10**6)
        try:
            shape, _, _ = npy.read_header(io.BytesIO(content))
        finally:
            gc.set_threshold(*thresholds)
            gc.callbacks.remove(let_another_thread_parse)
    assert shape == TEXT.shape


def test_no_other_module_has_numpy_parse_a_header():
    parsers = re.compile(r"np\.load\(|load_npz|format\.(read_array|open_memmap)")
    modules = Path(sspch_dist.__file__).parent.rglob("*.py")
    assert [path.name for path in modules if parsers.search(path.read_text("utf-8"))] == ["npy.py"]
