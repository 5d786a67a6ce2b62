"""Three NATS servers as one JetStream cluster, and `coinslot up` on it."""

import asyncio
import json
import subprocess

import httpx
import pytest

from coinslot.chassis.events.bus import STREAM
from coinslot.local import wheels
from coinslot.local.ports import LOOPBACK, answers, free_port
from tests.clock import eventually
from tests.deploy.catalogs import CORE
from tests.processes import Up
from tests.stack import http_client


class Node:
    """No supervisor runs it, because a node that is killed must stay down."""

    def __init__(self, name, folder):
        self.name = name
        self.port, self.route_port, self._monitor_port = free_port(), free_port(), free_port()
        self._folder = folder / name
        self._folder.mkdir()

    def configure(self, nodes):
        routes = [f"nats://{LOOPBACK}:{node.route_port}" for node in nodes]
        config = {
            "server_name": self.name,
            "listen": f"{LOOPBACK}:{self.port}",
            "http": f"{LOOPBACK}:{self._monitor_port}",
            "jetstream": {"store_dir": str(self._folder)},
            "cluster": {"name": "c", "listen": f"{LOOPBACK}:{self.route_port}", "routes": routes},
        }
        (self._folder / "nats.conf").write_text(json.dumps(config, indent=2))

    def start(self):
        files = ("--config", self._folder / "nats.conf", "--log", self._folder / "log")
        self._process = subprocess.Popen([wheels.nats_server(), *files])

    def kill(self):
        self._process.kill()
        self._process.wait()

    async def healthy(self):
        """It knows the cluster's leader, and has caught up."""
        return await answers(self._monitor_port, "/healthz")

    async def leads_the_stream(self):
        async with http_client(f"http://{LOOPBACK}:{self._monitor_port}") as http:
            try:
                state = (await http.get("/jsz", params={"streams": "true"})).json()
            except httpx.TransportError:
                return False
        return any(
            (stream["name"], stream["cluster"].get("leader")) == (STREAM, self.name)
            for account in state.get("account_details", [])
            for stream in account.get("stream_detail", [])
        )


@pytest.fixture(scope="package")
async def nodes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nats")
    nodes = [Node(name, folder) for name in ("a", "b", "c")]
    for node in nodes:
        node.configure(nodes)
        node.start()
    try:
        await asyncio.gather(*(eventually(node.healthy, timeout=60) for node in nodes))
        yield nodes
    finally:
        for node in nodes:
            node.kill()


@pytest.fixture(scope="package")
async def up(nodes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("up")
    (folder / "catalog.toml").write_text(f"modules = []\nwelcome_credit.credits = 20{CORE}")
    settings = {
        "COINSLOT_CATALOG": str(folder / "catalog.toml"),
        "COINSLOT_NATS_URL": ",".join(f"nats://{LOOPBACK}:{node.port}" for node in nodes),
        "COINSLOT_RATE_LIMITS": "off",
    }
    async with Up(folder / "data", **settings) as running:
        yield running
