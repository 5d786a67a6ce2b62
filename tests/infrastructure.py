"""What all tests share: one PostgreSQL, one NATS, and gateways, started once for the run."""

import os
import secrets
from contextlib import ExitStack, aclosing, asynccontextmanager
from dataclasses import dataclass
from urllib.parse import urlsplit

import asyncpg
import nats
from nats.js.errors import NotFoundError

from coinslot import catalog
from coinslot.chassis import contract, registry
from coinslot.chassis.db import schema
from coinslot.chassis.events.bus import STREAM
from coinslot.chassis.security import credentials
from coinslot.gateway.settings import GatewaySettings
from coinslot.local import envoy, jetstream, postgres
from coinslot.local.ports import LOOPBACK, answers, free_port
from coinslot.local.supervisor import Supervisor
from tests.processes import children_running
from tests.recycling import RecycledDatabase

TEMPLATE = "migrated"
# These tests never stop the machine, so they need not wait for the disk.
_NOT_DURABLE = {"fsync": "off", "synchronous_commit": "off", "full_page_writes": "off"}


@dataclass(frozen=True)
class Gateway:
    """A running Envoy, and the addresses at which it expects the services."""

    replica: int
    port: int
    addresses: dict[str, str]

    @property
    def url(self):
        return f"http://{LOOPBACK}:{self.port}"


class Infrastructure:
    def __init__(self, folder, supervisor, postgres_url, nats_url, nats_client):
        self.folder = folder
        self.postgres_url = postgres_url
        self.nats_url = nats_url
        self.nats = nats_client
        self.secret_key = secrets.token_hex()
        names = (*registry.SERVICES, credentials.OPERATOR)
        self.service_keys = {name: credentials.generate() for name in names}
        self._supervisor = supervisor
        self._gateways = {}
        self._envoys = {}
        self.recycled = RecycledDatabase(self.database)

    def url_of(self, database):
        return urlsplit(self.postgres_url)._replace(path=f"/{database}").geturl()

    async def create_template(self):
        await self.administer(f"CREATE DATABASE {TEMPLATE}")
        for service in registry.SERVICES:
            await schema.migrate(self.url_of(TEMPLATE), service)

    @asynccontextmanager
    async def database(self, template=TEMPLATE):
        """The URL of a database that lasts for the block. `template0` gives an empty one."""
        name = f"test_{secrets.token_hex(6)}"
        await self.administer(f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY FILE_COPY")
        try:
            yield self.url_of(name)
        finally:
            await self.administer(f"DROP DATABASE {name} WITH (FORCE)")

    async def forget_events(self):
        try:
            await self.nats.jetstream().delete_stream(STREAM)
        except NotFoundError:
            return

    async def gateway(self, replica=0, **settings):
        """An Envoy with these settings, started the first time that a test wants one."""
        # Of a catalog, only its modules matter to a gateway.
        modules = catalog.load(settings.get("catalog")).modules
        key = (replica, *sorted((settings | {"catalog": modules}).items()))
        if key not in self._gateways:
            services = {rpc.served_by for rpc in contract.rpcs().values()} - {registry.EVERY}
            addresses = {name: f"{LOOPBACK}:{free_port()}" for name in (*services, "console")}
            port, name = free_port(), f"gateway-{len(self._gateways)}"
            values = GatewaySettings(
                gateway_listen=f"{LOOPBACK}:{port}", addresses=addresses, **settings
            )
            await self._supervisor.start(
                envoy.child(values, self.folder / name, name),
                ready=lambda: answers(port, "/healthz"),
            )
            self._gateways[key] = Gateway(replica, port, addresses)
            [self._envoys[key]] = children_running(f"{self.folder / name}/")
        # An idle Envoy keeps checking its absent services, and twenty of those take a quarter of a
        # core. So the others are paused. A twin runs beside the gateway that was asked for before.
        if not replica:
            for envoy_process in self._envoys.values():
                if envoy_process is not self._envoys[key]:
                    envoy_process.suspend()
        self._envoys[key].resume()
        return self._gateways[key]

    async def aclose(self):
        """A paused process can't be told to stop."""
        for envoy_process in self._envoys.values():
            envoy_process.resume()
        await self.recycled.aclose()

    async def administer(self, sql):
        connection = await asyncpg.connect(self.postgres_url)
        try:
            await connection.execute(sql)
        finally:
            await connection.close()


def _in_containers(cleanup):
    from testcontainers.community.nats import NatsContainer
    from testcontainers.community.postgres import PostgresContainer

    database = PostgresContainer("postgres:18", driver=None)
    cleanup.enter_context(database.with_command("-c fsync=off -c max_connections=300"))
    broker = cleanup.enter_context(NatsContainer("nats:2").with_command("--jetstream"))
    return f"{database.get_connection_url()}?sslmode=disable", broker.nats_uri()


@asynccontextmanager
async def running(folder):
    with ExitStack() as cleanup:
        async with Supervisor(folder / "logs") as supervisor:
            if os.environ.get("TESTCONTAINERS", "").strip().lower() in ("1", "on", "true"):
                postgres_url, nats_url = _in_containers(cleanup)
            else:
                postgres_url = await postgres.start(
                    supervisor, cleanup, folder / "postgres", secrets.token_hex(), **_NOT_DURABLE
                )
                nats_url = await jetstream.start(supervisor, folder / "nats", secrets.token_hex())
            async with await nats.connect(nats_url) as client:
                shared = Infrastructure(folder, supervisor, postgres_url, nats_url, client)
                await shared.create_template()
                async with aclosing(shared):
                    yield shared
