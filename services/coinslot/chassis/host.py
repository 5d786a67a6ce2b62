"""Runs one service. The service's `app.py` is handed a `Host`, and wires itself to it."""

import asyncio
import gc
import importlib
import logging
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Generic, TypeVar

from google.protobuf.json_format import MessageToDict

from coinslot.api.auth.v1.auth_pb2 import GetKeysRequest
from coinslot.api.auth.v1.auth_pb2_grpc import AuthServiceStub
from coinslot.api.auth.v1.events_pb2 import UserDeleted
from coinslot.chassis import contract, registry
from coinslot.chassis.clock import Clock
from coinslot.chassis.db import schema
from coinslot.chassis.db.clock import DatabaseClock
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.held_locks import HeldLocks
from coinslot.chassis.events.bus import Bus
from coinslot.chassis.events.consumer import Consumer, E, Handler, forget_old_events
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.rpc.audit import Audit
from coinslot.chassis.rpc.client import Peers
from coinslot.chassis.rpc.dead_letters import DeadLetterRpc
from coinslot.chassis.rpc.endpoint import Endpoint
from coinslot.chassis.rpc.gate import Gate
from coinslot.chassis.rpc.server import Server
from coinslot.chassis.security.credentials import Credential
from coinslot.chassis.security.keyring import Keyring
from coinslot.chassis.security.tls import Tls
from coinslot.chassis.security.tokens import TokenVerifier
from coinslot.chassis.settings import ServiceSettings
from coinslot.chassis.telemetry import metrics
from coinslot.chassis.work.background import Background
from coinslot.chassis.work.faults import Faults, FindFault

log = logging.getLogger(__name__)

S = TypeVar("S", bound=ServiceSettings)

_HEALTH_SECONDS = 2
_MEASURE_SECONDS = 10


@dataclass(frozen=True)
class Service(Generic[S]):
    """What each service's `app.py` exports as `SERVICE`."""

    name: str
    settings: type[S]
    wire: Callable[["Host", S], Awaitable[None]]


def find_service(name: str, *, worker: bool = False) -> Service[Any]:
    module = f"{registry.package_of(name)}.{'worker.app' if worker else 'app'}"
    service: Service[Any] = importlib.import_module(module).SERVICE
    return service


class Host:
    def __init__(
        self, name: str, settings: ServiceSettings, clock: Clock, database: Database
    ) -> None:
        self.name = name
        self.clock = clock
        self.database = database
        self.bus = Bus(settings.nats_url.get_secret_value(), name, settings.nats_credentials_file)
        self.outbox = Outbox(self.database, self.bus, clock)
        self.background = Background(self.database, clock)
        credential = Credential(name, settings.service_key.get_secret_value(), clock)
        tls = Tls.read(settings.tls_dir)
        self.peers = Peers(settings.address_of, credential, tls)
        # What a service enters here is closed after its calls and its background work end.
        self.resources = AsyncExitStack()
        # A service with RPCs that belong to modules sets this before it calls `serve`.
        self.modules_off: Collection[str] = ()
        self._settings = settings
        user_keys = Keyring(self._fetch_user_keys, clock, ours=True)
        verifier = TokenVerifier(name, settings.service_public_keys, user_keys)
        self.gate = Gate(settings, verifier, self.peers, self.database, clock)
        self._audit = Audit(self.outbox, clock)
        self._server = Server(settings, tls)
        self._faults = Faults()
        self._healthy = False

    def serve(self, name: str, servicer: object) -> None:
        """Answer a gRPC service's RPCs with the servicer's methods, named in snake case."""
        descriptor = contract.services()[name]
        handlers = {
            rpc.method.name: Endpoint(
                rpc, getattr(servicer, rpc.handler_name), self.gate, self._audit
            ).method_handler()
            for rpc in map(contract.describe, descriptor.methods)
            if rpc.exists(development=self._settings.development, modules_off=self.modules_off)
        }
        self._server.add(descriptor.full_name, handlers)

    def consume(self, event_type: type[E], handler: Handler[E], *, in_order: bool = False) -> None:
        """With `in_order`, a replica keeps each user's order. A retry can still be overtaken."""
        name = f"{self.name}_{event_type.DESCRIPTOR.name}"
        retry_seconds = self._settings.event_retry_seconds
        consumer = Consumer(
            name, event_type, handler, self.database, self.bus, self.clock, retry_seconds, in_order
        )
        self.background.repeat(name, consumer.run, bulk=event_type is UserDeleted)

    def on_gateway_check(self, listener: Callable[[bool], None]) -> None:
        """Each time that a gateway checks this replica's health, tell `listener` the answer."""
        self._server.on_gateway_check(lambda: listener(self._healthy))

    def watch(self, name: str, find: FindFault) -> None:
        """Look for a fault every 2 s. `/readyz`, `doctor` and an alert tell of it; calls go on."""
        self._faults.watch(name, find)

    def gauge(self, name: str, description: str, sql: str) -> None:
        """Export the one number that a query gives. Every replica reports it: take the `max`."""
        gauge = metrics.meter.create_gauge(name, description=description)

        async def measure() -> None:
            [(value,)] = await self.database.fetch(sql)
            gauge.set(float(value or 0))
            await self.clock.sleep(_MEASURE_SECONDS)

        if metrics.exporting():
            self.background.repeat(name, measure, bulk=True)

    async def _fetch_user_keys(self) -> list[dict[str, Any]]:
        auth = self.peers.stub(AuthServiceStub)
        reply = await auth.GetKeys(GetKeysRequest(), timeout=2, wait_for_ready=True)
        return [MessageToDict(key) for key in reply.keys]

    async def _prepare(self) -> None:
        self.resources.push_async_callback(self.peers.close)
        self.resources.push_async_callback(self.bus.close)
        await schema.require_current(self.database, self.name)
        self.watch("database", self.database.fault)
        self.watch("nats", self.outbox.fault)
        self.background.spawn("nats", self.bus.connect())
        self.background.repeat("outbox", self.outbox.relay)
        self.background.repeat("review_sent_events", self.outbox.sent.review, bulk=True)
        self.gauge(
            "coinslot.outbox.oldest_seconds",
            "The age of the oldest event that has not reached NATS.",
            "SELECT extract(epoch FROM now() - min(written_at)) FROM outbox",
        )
        self.gauge(
            "coinslot.dead_letters",
            "Events that a consumer gave up on.",
            "SELECT count(*) FROM dead_letters",
        )
        if metrics.exporting():
            self.background.repeat("held_locks", HeldLocks(self.database, self.clock).measure)
        self.background.repeat("share_call_counts", self.gate.limiter.share)
        self.background.every(
            timedelta(minutes=1), "forget_call_counts", self.gate.limiter.forget_past_minutes
        )
        self.background.every(
            timedelta(hours=1),
            "forget_old_events",
            lambda: forget_old_events(self.database, self.clock),
        )

    async def _listen(self) -> None:
        self.serve("DeadLetterService", DeadLetterRpc(self.database))
        await self._server.start()
        self.background.repeat("policy", self.gate.keep_current)
        self.background.repeat("health", self._check_health)
        log.info("serving", extra={"address": self._settings.listen})

    async def _check_health(self) -> None:
        healthy = await self.database.reachable()
        await self._server.report(healthy=healthy, faults=await self._faults.look())
        self._healthy = healthy
        await self.clock.sleep(_HEALTH_SECONDS)

    async def _drain(self) -> None:
        log.info("draining")
        self._healthy = False
        # A stream never finishes by itself. Its client reconnects, to another replica.
        self.gate.end_streams(everyone=True)
        await self._server.stop()


@asynccontextmanager
async def running(
    service: Service[S], settings: S, clock: Clock, database: Database
) -> AsyncIterator[Host]:
    """The service, serving. On the way out, calls under way finish before anything closes."""
    host = Host(service.name, settings, clock, database)
    async with host.resources:
        try:
            await host._prepare()
            await service.wire(host, settings)
            await host._listen()
            try:
                yield host
            finally:
                await host._drain()
        finally:
            await host.background.stop()


async def serve_until_signalled(service: Service[S], settings: S) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    url = settings.database_url.get_secret_value()
    async with Database(url, service.name, pool_size=settings.database_pool_size) as database:
        # This comes before the clock's first query, because it explains what may be wrong.
        await schema.require_current(database, service.name)
        clock = DatabaseClock(database)
        await clock.synchronize()
        async with running(service, settings, clock, database) as host:
            host.background.repeat("clock", clock.follow)
            host.watch("clock", clock.find_fault)
            # What start-up made lives for good, and the collector need not look at it again.
            gc.freeze()
            gc.set_threshold(20_000)
            await stop.wait()
