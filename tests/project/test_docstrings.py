"""Every public class, method and function describes its parameters and its result, and its example runs."""

import contextlib
import copy
import doctest
import inspect
import re
import shutil
import warnings
from importlib import import_module

import pytest
from surface import MODULES
from test_docs import products


def members(owner):
    """scikit-learn adds its own `set_*` methods."""
    public = [name for name in vars(owner) if not name.startswith(("_", "set_")) or name == "__getitem__"]
    return [getattr(owner, name) for name in public if inspect.isroutine(getattr(owner, name))]


def public_objects():
    for module in map(import_module, MODULES):
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        yield from filter(callable, (getattr(module, name) for name in getattr(module, "__all__", own)))


PUBLIC = list(public_objects())
METHODS = {owner: members(owner) if inspect.isclass(owner) else [] for owner in PUBLIC}
EVERYTHING = [item for owner in PUBLIC for item in (owner, *METHODS[owner])]


def sections(item):
    parts = re.split(r"^(\w+)\n-+\n", inspect.cleandoc(item.__doc__ or ""), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


@pytest.mark.parametrize("item", EVERYTHING, ids=lambda item: item.__qualname__)
def test_the_docstring_has_every_parameter_the_result_and_an_example(item):
    found = sections(item)
    assert ">>>" in found["Examples"]
    if inspect.isclass(item) and issubclass(item, Exception):
        return
    signature = inspect.signature(item)
    lines = re.findall(r"^\**(\w[\w, ]*?)(?: : .*)?$", found.get("Parameters", ""), re.MULTILINE)
    described = {name for line in lines for name in line.split(", ")}
    assert described == set(signature.parameters) - {"self"}
    assert ("Returns" in found) == (not inspect.isclass(item) and signature.return_annotation != "None")


def run_example(item, variables):
    example = doctest.DocTestParser().get_doctest(item.__doc__, variables, item.__qualname__, None, 0)
    with warnings.catch_warnings():
        assert not doctest.DocTestRunner().run(example, clear_globs=False).failed
    return example.globs


def needs_a_model(item):
    return item.__name__ == "embed"


@pytest.mark.slow
@pytest.mark.parametrize("owner", [item for item in PUBLIC if not needs_a_model(item)], ids=lambda item: item.__name__)
def test_the_examples_run(owner, tmp_path):
    """A method's example starts from what its class's example has left, and from nothing else."""
    (work := tmp_path / "work").mkdir()
    with contextlib.chdir(work):
        variables = run_example(owner, {})
    shutil.copytree(work, tmp_path / "kept")
    for method in METHODS[owner]:
        shutil.rmtree(work), shutil.copytree(tmp_path / "kept", work)
        changeable = {name: copy.deepcopy(variables[name]) for name in ("hasher", "index") if name in variables}
        if not needs_a_model(method):
            with contextlib.chdir(work):
                run_example(method, variables | changeable)


@pytest.mark.embed
@pytest.mark.parametrize("item", list(filter(needs_a_model, EVERYTHING)), ids=lambda item: item.__qualname__)
def test_the_examples_that_embed_run(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    products()
    run_example(item, {})
