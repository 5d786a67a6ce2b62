"""Docker Compose merges the files that `deploy/up` chooses. `config` needs no engine."""

import json

import pytest

from coinslot.chassis import registry
from tests import installs
from tests.deploy.catalogs import NEEDS_WORKER
from tests.deploy.compose import up_with
from tests.processes import coinslot


@pytest.fixture(scope="module")
def compose():
    return installs.from_conda_forge("docker-compose", "docker-compose") / "docker-compose"


@pytest.mark.parametrize("case", ["tasks", "no modules"])
async def test_the_worker_runs_and_is_scraped_only_if_the_catalog_has_jobs(compose, case, tmp_path):
    text, needed = NEEDS_WORKER[case]
    passwords = "".join(f"{name}_PASSWORD=p\n" for name in ("POSTGRES", "NATS", "GRAFANA"))
    (tmp_path / ".env").write_text((await coinslot("secrets"))[1] + passwords)
    (tmp_path / "settings.env").touch()
    result = up_with(f"exec {compose} config --format json --output merged.json", tmp_path, text)
    assert (result.returncode, result.stderr) == (0, "")

    services = json.loads((tmp_path / "merged.json").read_text())["services"]
    sources = {
        name: {volume["target"]: volume["source"] for volume in service.get("volumes", [])}
        for name, service in services.items()
    }
    stopped = [name for name, s in services.items() if s.get("deploy", {}).get("replicas") == 0]
    assert stopped == ([] if needed else ["media-jobs"])
    targets = sources["prometheus"]["/etc/prometheus/prometheus.worker.yaml"]
    assert targets == (str(tmp_path / "prometheus.worker.yaml") if needed else "/dev/null")
    for name in registry.SERVICES:
        path = services[name]["environment"]["COINSLOT_CATALOG"]
        assert sources[name][path] == str(tmp_path / "catalog.toml")
    assert sources["media-worker"]["/data"] == "media"
