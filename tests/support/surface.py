"""Prints all that a program can rely on, of whichever release is importable: names, arguments, flags and JSON keys.

At a release, keep the output as `fixtures/surfaces/COMMIT.txt`.
"""

import contextlib
import inspect
import io
import json
import tempfile
from importlib import import_module

import typer.main

from sspch_dist.cli import app

MODULES = ("sspch_dist", "sspch_dist.experiments", "sspch_dist.plots", "sspch_dist.digits", "sspch_dist.catalogues")
SMALL = "--landmarks 32 --anchors 16 --kernel-width 0.5 --warp none --workers 0"
JOB = f"""
synth corpus --rows 600 --columns 8,6 --classes 3
synth more --rows 300 --columns 8,6 --classes 3 --batch 1
ingest files --view a=corpus/views/0 --view b=corpus/views/1
train corpus -o model --bits 8 {SMALL}
train corpus -o paper --bits 8 --method paper --workers 0
update model more -o updated --workers 0
encode model corpus --view text -o codes --workers 0
search model codes --queries more -k 2
search model codes --queries more -o hits.csv
evaluate model more --database corpus --workers 0
tune corpus --bits 8 --betas 1 --gammas 0.1 --workers 0
propagate model corpus -o scores --workers 0
match model corpus -o links.csv --workers 0
info corpus
info model
info codes
info scores
demo
"""


def arguments(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name}({parameter.name}{default})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name} at {place})"


def names():
    for module in map(import_module, MODULES):
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        for name in getattr(module, "__all__", own):
            value, title = getattr(module, name), f"{module.__name__}.{name}"
            is_exception = inspect.isclass(value) and issubclass(value, Exception)
            yield from arguments(title, value) if callable(value) and not is_exception else [title]
            parameters = value().get_params() if name == "SemiPairedHasher" else {}
            yield from (f"{title}.{parameter}" for parameter in parameters if parameter in vars(value()))
            for member in vars(value) if inspect.isclass(value) else ():
                found = getattr(value, member)
                if not member.startswith(("_", "set_")) or member == "__len__":
                    yield from arguments(f"{title}.{member}", found) if callable(found) else [f"{title}.{member}"]


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        positional = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
        for parameter in command.params:
            default = "" if parameter.default is None else f" = {parameter.default!r}"
            for flag in parameter.opts:
                place = f" at {positional.index(parameter)}" if parameter in positional else ""
                yield f"sspch {name} {flag}{place}{default}"


def keys(path, value):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from keys(f"{path}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from keys(f"{path}[]", item)


def json_keys():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for line in JOB.strip().splitlines():
            with contextlib.redirect_stdout(io.StringIO()) as output:
                app([*line.split(), "--json"], standalone_mode=False)
            yield from keys(f"json of {' '.join(line.split()[:2])}: ", json.loads(output.getvalue()))


if __name__ == "__main__":
    print(*sorted({*names(), *flags(), *json_keys()}), sep="\n")
