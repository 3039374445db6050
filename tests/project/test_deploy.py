"""The recipes: run where they can be, and otherwise checked against the tools that would read them."""

import importlib.metadata
import re
import runpy
import shlex
import subprocess
import sys

import jsonschema
import pytest
import typer.main
import yaml
from dask.utils import parse_timedelta
from places import ROOT, SUPPORT

from sspch_dist.cli import app

DEPLOY = ROOT / "deploy"
MANIFESTS = sorted((DEPLOY / "kubernetes").glob("*.yaml"))


@pytest.mark.slow
def test_the_hosts_recipe_with_tls_s3_and_a_lost_worker():
    drill = subprocess.run([sys.executable, SUPPORT / "multi_host.py"], capture_output=True, text=True)
    assert drill.returncode == 0, drill.stdout + drill.stderr


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    subprocess.run([DEPLOY / "make-certificates.sh", folder := tmp_path_factory.mktemp("tls")], check=True)
    return folder


def tightened(schema):
    """The operator's schemas allow unknown keys, which would let a misspelt field through."""
    if isinstance(schema, dict):
        schema = {key: tightened(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
    return schema


@pytest.mark.parametrize("path", MANIFESTS, ids=lambda path: path.name)
def test_manifests_fit_the_operators_schemas(path):
    manifest = yaml.safe_load(path.read_text())
    (file,) = (
        f for f in importlib.metadata.files("dask-kubernetes") if f.match(f"crds/{manifest['kind'].lower()}.yaml")
    )
    definition = yaml.load(file.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    assert manifest["apiVersion"] == f"{definition['group']}/{version['name']}"
    validator = jsonschema.Draft7Validator(tightened(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))
    validator.validate(manifest["spec"])
    assert not validator.is_valid(yaml.safe_load(path.read_text().replace("readOnly", "readonly"))["spec"])


def commands_in_yaml(node):
    if isinstance(node, dict):
        for key, value in node.items():
            if key in ("args", "command"):
                yield shlex.split(value) if isinstance(value, str) else value
            yield from commands_in_yaml(value)
    elif isinstance(node, list):
        for value in node:
            yield from commands_in_yaml(value)


def commands_in(path):
    if path.suffix == ".yaml":
        return list(commands_in_yaml(yaml.safe_load(path.read_text())))
    text = path.read_text().replace("\\\n", " ").replace('"$@"', "")
    if path.suffix == ".md":
        text = "\n".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    lines = re.findall(r"(?:^|exec |-- +)((?:sspch|dask) .*)", text, re.MULTILINE)
    return [shlex.split(re.sub(r"\$\{[^}]*\}", "1", line), comments=True) for line in lines]


RECIPES = [DEPLOY / "compose.yaml", *MANIFESTS, *sorted(DEPLOY.glob("hosts/*.sh")), DEPLOY / "slurm/train.sbatch"]
PAGES = [ROOT / "docs/deploy.md"]


@pytest.mark.parametrize("path", RECIPES + PAGES, ids=lambda path: path.name)
def test_every_command_parses_and_every_listener_has_tls(path, certificates):
    from distributed.cli import dask_scheduler, dask_worker

    parsers = {
        "sspch": typer.main.get_command(app).commands,
        "dask": {"scheduler": dask_scheduler.main, "worker": dask_worker.main},
    }
    commands = commands_in(path)
    assert commands
    for program, name, *arguments in commands:
        arguments = [re.sub(r"^(/tls|\$TLS)/", f"{certificates}/", word) for word in arguments]
        given = parsers[program][name].make_context(name, arguments).params
        if program == "dask":
            assert given["protocol"] == "tls" and given["tls_ca_file"] and given["tls_cert"] and given["tls_key"]
            assert given["dashboard_address"].startswith("127.0.0.1:")


def test_compose_publishes_no_port_and_the_image_is_not_root():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert not any("ports" in service or "network_mode" in service for service in services.values())
    assert re.findall(r"^USER (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE) == ["1000"]


def test_the_slurm_script_renders_with_tls_and_retires_workers_in_time(certificates):
    from dask_jobqueue.slurm import SLURMJob
    from distributed.cli import dask_worker

    recipe = runpy.run_path(str(DEPLOY / "slurm/with_workers.py"))
    script = SLURMJob(
        "tls://127.0.0.1:8786", name="0", **recipe["job_options"](certificates, 90, 4, "long")
    ).job_script()
    assert "#SBATCH -t 01:30:00" in script and "#SBATCH -p long" in script
    arguments = shlex.split(script.split("dask_worker")[1])
    given = dask_worker.main.make_context("worker", arguments).params
    assert parse_timedelta(given["lifetime"]) + parse_timedelta(given["lifetime_stagger"]) < 90 * 60
    assert given["protocol"].startswith("tls") and given["tls_key"] == str(certificates / "worker.key")
    assert given["preload"] == ("sspch_dist.cluster.security",)
