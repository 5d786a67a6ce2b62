"""All that can be checked of the image and of Compose without a container engine."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from coinslot.chassis import registry, settings
from coinslot.chassis.host import find_service
from coinslot.chassis.security import credentials
from tests.deploy.catalogs import NEEDS_WORKER
from tests.deploy.compose import up_with
from tests.processes import coinslot

DEPLOY = Path(__file__).parents[2] / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def passes(program, *arguments):
    command = [Path(sys.executable).with_name(program), *arguments]
    result = subprocess.run(command, cwd=DEPLOY, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_dockerfile_lints():
    passes("hadolint", "Dockerfile")


def test_the_compose_file_fits_the_specification_and_mounts_files_that_exist():
    passes("check-jsonschema", "--builtin-schema", "vendor.compose-spec", "compose.yaml")
    mounts = [m for service in SERVICES.values() for m in service.get("volumes", []) if m[0] == "."]
    assert [mount for mount in mounts if not (DEPLOY / mount.split(":")[0]).is_file()] == []


async def test_compose_gives_each_service_all_that_it_needs_under_its_default_address(monkeypatch):
    _, printed = await coinslot("secrets")
    dotenv = dict(line.split("=", 1) for line in printed.splitlines() if line[0] != "#")
    dotenv |= {"POSTGRES_PASSWORD": "a", "NATS_PASSWORD": "b"}
    own = {"COINSLOT_GPU_URL": "https://gpu.example.com", "COINSLOT_GPU_API_KEY": "key"}
    for name in registry.SERVICES:
        assert SERVICES[name]["command"] == ["serve", name]
        given = {
            variable: re.sub(r"\$\{(\w+):\?\}", lambda found: dotenv[found[1]], value)
            for variable, value in SERVICES[name]["environment"].items()
        }
        monkeypatch.setattr(os, "environ", own | given)
        values = settings.load(find_service(name).settings)
        public = credentials.public_half(values.service_key.get_secret_value())
        assert (values.mode, values.service_public_keys[name]) == ("production", public)


def test_the_catalog_reaches_every_service_and_the_gateways_renderer():
    passes("check-jsonschema", "--builtin-schema", "vendor.compose-spec", "compose.catalog.yaml")
    given = yaml.safe_load((DEPLOY / "compose.catalog.yaml").read_text())["services"]
    commands = {name: service.get("command", [""])[0] for name, service in SERVICES.items()}
    assert given.keys() == {name for name in commands if commands[name] in ("serve", "gateway")}


@pytest.mark.parametrize(
    ("text", "added"),
    [
        (None, ""),
        (NEEDS_WORKER["tasks"][0], ":compose.catalog.yaml"),
        (NEEDS_WORKER["no modules"][0], ":compose.catalog.yaml:compose.no-worker.yaml"),
    ],
    ids=["default", "tasks", "no jobs"],
)
def test_up_chooses_composes_files_by_the_catalog(text, added, tmp_path):
    result = up_with('echo "$COMPOSE_FILE $*"', tmp_path, text)
    assert result.stdout.splitlines()[-1] == f"compose.yaml{added} compose up --build --detach"


def test_up_starts_nothing_for_a_catalog_with_a_mistake(tmp_path):
    result = up_with("echo started", tmp_path, "modules = [")
    assert (result.returncode, result.stdout) == (1, "")
    assert "catalog.toml" in result.stderr


def test_without_jobs_the_worker_is_neither_started_nor_scraped():
    given = yaml.safe_load((DEPLOY / "compose.no-worker.yaml").read_text())["services"]
    [worker] = [name for name in SERVICES if "worker" in SERVICES[name].get("command", [])]
    assert given[worker] == {"deploy": {"replicas": 0}}
    [emptied] = [mount.removeprefix("/dev/null") for mount in given["prometheus"]["volumes"]]
    mounts = [mount for mount in SERVICES["prometheus"]["volumes"] if mount[0] == "."]
    [naming] = [m for m in mounts if f"{worker}:" in (DEPLOY / m.split(":")[0]).read_text()]
    assert naming.endswith(emptied)
