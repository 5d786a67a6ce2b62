"""Prometheus scrapes `coinslot up`, with the configuration and the alerts that ship."""

import json
import re
import shutil
from pathlib import Path

import pytest
import yaml

from coinslot.chassis import registry
from coinslot.local.ports import LOOPBACK, answers, free_port
from coinslot.local.supervisor import Child, Supervisor
from tests import installs
from tests.clock import eventually
from tests.processes import Up
from tests.stack import http_client, ok, refusal

DEPLOY = Path(__file__).parents[3] / "deploy"
RULES = yaml.safe_load((DEPLOY / "alerts.yaml").read_text())["groups"][0]["rules"]


@pytest.fixture(scope="module")
async def up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("up") / "data"
    async with Up(folder, COINSLOT_METRICS_LISTEN=f"{LOOPBACK}:{free_port()}") as running:
        yield running


@pytest.fixture(scope="module")
async def prometheus(up, tmp_path_factory):
    """`await prometheus(path, **query)` is the data of a reply of its API."""
    folder, port = tmp_path_factory.mktemp("prometheus"), free_port()
    config = yaml.safe_load((DEPLOY / "prometheus.yaml").read_text())
    config["global"] = {"scrape_interval": "2s", "evaluation_interval": "2s"}
    # This machine's targets, in place of Compose's. The empty file is compose.no-worker.yaml's.
    [job] = config["scrape_configs"]
    del job["static_configs"]
    job["file_sd_configs"].append({"files": [str(up.data_dir / "metrics.json")]})
    (folder / "prometheus.worker.yaml").symlink_to("/dev/null")
    (folder / "prometheus.yaml").write_text(yaml.safe_dump(config))
    shutil.copy(DEPLOY / "alerts.yaml", folder)
    command = [
        installs.from_conda_forge("prometheus", "prometheus") / "prometheus",
        *(f"--config.file={folder}/prometheus.yaml", f"--storage.tsdb.path={folder}/data"),
        f"--web.listen-address={LOOPBACK}:{port}",
    ]
    async with (
        Supervisor(folder / "logs") as supervisor,
        http_client(f"http://{LOOPBACK}:{port}/api/v1") as http,
    ):
        await supervisor.start(
            Child("prometheus", command), ready=lambda: answers(port, "/-/ready")
        )

        async def ask(path, **query):
            return ok(await http.get(path, params=query))["data"]

        async def all_scraped():
            targets = (await ask("/targets"))["activeTargets"]
            return targets and all(target["health"] == "up" for target in targets)

        await eventually(all_scraped, timeout=90)
        yield ask


async def values(prometheus, query):
    return [
        float(found["value"][1]) for found in (await prometheus("/query", query=query))["result"]
    ]


async def test_every_process_is_scraped_and_no_sample_is_refused(prometheus):
    targets = (await prometheus("/targets"))["activeTargets"]
    assert {target["labels"]["component"] for target in targets} == {
        "gateway",
        "console",
        "media-worker.worker",
        *registry.SERVICES,
    }
    async with http_client("") as http:
        for target in targets:
            page = (await http.get(target["scrapeUrl"])).text
            series = [line.rpartition(" ")[0] for line in page.splitlines() if line[:1].isalpha()]
            assert len(series) == len(set(series)) > 0, target["labels"]


async def test_each_query_of_the_alerts_and_the_dashboard_runs_on_metrics_that_exist(
    up, prometheus
):
    ok(await (await up.sign_in()).get("/api/v1/credits"))
    panels = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())["panels"]
    queries = [query["expr"] for query in (*RULES, *(t for p in panels for t in p["targets"]))]
    for query in queries:
        await values(prometheus, query.replace("$__rate_interval", "1m"))
    await eventually(lambda: values(prometheus, 'coinslot_rpc_duration_seconds_count{rpc=~".+"}'))
    wanted = set(re.findall(r"\b(?:coinslot|envoy)_\w+", " ".join(queries)))
    # Only a stack with Stripe has its circuit.
    wanted.remove("coinslot_stripe_circuit_open")
    assert wanted - set(await prometheus("/label/__name__/values")) == set()


async def test_no_alert_fires_until_something_is_wrong(up, prometheus):
    async def firing():
        alerts = (await prometheus("/alerts"))["alerts"]
        return [alert["labels"]["alertname"] for alert in alerts if alert["state"] == "firing"]

    async def evaluated():
        [group] = (await prometheus("/rules"))["groups"]
        return [rule["health"] for rule in group["rules"]] == ["ok"] * len(RULES)

    await eventually(evaluated)
    assert await firing() == []
    for _ in range(150):
        refusal(await up.http.get("/api/v1/credits", headers={"authorization": "Bearer old"}), 401)
    assert await eventually(firing) == ["CoinslotInvalidTokens"]
