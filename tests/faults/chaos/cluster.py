"""The real stack with two replicas of everything. What dies is started again, as by a kubelet."""

import secrets
import sys
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from coinslot.chassis import registry, settings
from coinslot.chassis.clock import Clock
from coinslot.chassis.db import schema
from coinslot.chassis.rpc.client import Peers
from coinslot.chassis.security import credentials
from coinslot.gateway.settings import GatewaySettings
from coinslot.local import envoy, jetstream, postgres
from coinslot.local.ports import LOOPBACK, answers, free_port, listens
from coinslot.local.supervisor import Child, Supervisor
from tests import small_disk
from tests.faults import stepped_clocks
from tests.faults.chaos import wires

REPLICAS = ("1", "2")
ROLES = (*registry.SERVICES, *(f"{name}.worker" for name in registry.WITH_WORKERS))
SERVICES = [f"{role}-{replica}" for role in ROLES for replica in REPLICAS]
PROCESSES = [*SERVICES, *(f"gateway-{replica}" for replica in REPLICAS)]
_NATS_DISK_MIB = 128


class _Kubelet(Supervisor):
    def __init__(self, logs):
        super().__init__(logs)
        self.processes = {}

    async def _spawn(self, child):
        self.processes[child.name] = await super()._spawn(child)
        return self.processes[child.name]


@dataclass
class Cluster:
    folder: Path
    urls: list[str]
    database_url: str
    # By name. A process is the latest of its name, and may have ended.
    processes: dict
    wires: dict
    operator: Peers
    # By a service's name. Empty on a machine without libfaketime.
    clocks: dict


@asynccontextmanager
async def running(folder, environment):
    async with AsyncExitStack() as resources:
        cleanup = resources.enter_context(ExitStack())
        cleanup.enter_context(small_disk.mounted(folder / "nats", _NATS_DISK_MIB))
        network = await resources.enter_async_context(AsyncExitStack())
        kubelet = await resources.enter_async_context(_Kubelet(folder / "logs"))
        database_url = await postgres.start(
            kubelet, cleanup, folder / "postgres", secrets.token_hex(), max_connections="500"
        )
        for service in registry.SERVICES:
            await schema.migrate(database_url, service)

        ports = {name: free_port() for name in PROCESSES}
        database_port = urlsplit(database_url).port
        between = {"postgres": wires.Wire(wires.Postgres, database_port)} | {
            name: wires.Wire(wires.Grpc, *(ports[f"{name}-{n}"] for n in REPLICAS))
            for name in registry.SERVICES
        }
        for wire in between.values():
            await network.enter_async_context(wire)
        addresses = {name: between[name].address for name in registry.SERVICES}
        gateways = {n: ports[f"gateway-{n}"] for n in REPLICAS}
        urls = [f"http://{LOOPBACK}:{port}" for port in gateways.values()]

        keys = {name: credentials.generate() for name in (*registry.SERVICES, credentials.OPERATOR)}
        public_keys = {name: credentials.public_half(key) for name, key in keys.items()}
        environment = environment | {
            "COINSLOT_MODE": "development",
            "COINSLOT_PUBLIC_URL": urls[0],
            "COINSLOT_ADDRESSES": settings.joined(addresses),
            "COINSLOT_SERVICE_PUBLIC_KEYS": settings.joined(public_keys),
            "COINSLOT_SECRET_KEY": secrets.token_hex(),
            "COINSLOT_DRAIN_SECONDS": "1",
            "COINSLOT_MAIL_DIR": str(folder / "mail"),
            "COINSLOT_STORAGE_DIR": str(folder / "media"),
            "COINSLOT_SCRATCH_DIR": str(folder / "scratch"),
            "COINSLOT_DATABASE_URL": database_url.replace(
                f"{LOOPBACK}:{database_port}", between["postgres"].address
            ),
            "COINSLOT_NATS_URL": await jetstream.start(
                kubelet, folder / "nats", secrets.token_hex()
            ),
        }

        clocks = {
            name: stepped_clocks.SteppedClock(folder / f"clock-of-{name}")
            for name in (SERVICES if stepped_clocks.library() else ())
        }
        children = [_service(name, ports[name], keys, environment, clocks) for name in SERVICES]
        for n, port in gateways.items():
            given = GatewaySettings(
                mode="development", gateway_listen=f"{LOOPBACK}:{port}", addresses=addresses
            )
            children.append(envoy.child(given, folder / f"gateway-{n}", f"gateway-{n}"))

        async def ready():
            for port in ports.values():
                if not await listens(port):
                    return False
            return all([await answers(port, "/readyz") for port in gateways.values()])

        await kubelet.start(*children, ready=ready)
        credential = credentials.Credential(
            credentials.OPERATOR, keys[credentials.OPERATOR], Clock()
        )
        operator = Peers(addresses.__getitem__, credential)
        resources.push_async_callback(operator.close)
        yield Cluster(folder, urls, database_url, kubelet.processes, between, operator, clocks)


def _service(process, port, keys, environment, clocks):
    name, _, worker = process.rpartition("-")[0].partition(".")
    command = [sys.executable, "-P", "-m", "coinslot", "serve", name, "--role", worker or "api"]
    own = {"COINSLOT_LISTEN": f"{LOOPBACK}:{port}", "COINSLOT_SERVICE_KEY": keys[name]}
    return Child(
        process, command, environment | own | (clocks[process].environment if clocks else {})
    )
