"""Wiring: settings in, servicers and background loops out."""

import socket
from datetime import timedelta
from functools import partial
from uuid import UUID

from coinslot.api.auth.v1.events_pb2 import UserDeleted, UserSuspended
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.api.invoicing.v1.events_pb2 import ResourceChanged
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.catalog import Module, load
from coinslot.chassis.host import Host, Service
from coinslot.chassis.http import HttpClient
from coinslot.chassis.rpc.user_data import UserDataRpc
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.session_proxy import user_data
from coinslot.session_proxy.calls.wiring import wire_proxy
from coinslot.session_proxy.jam import malloc_tuning
from coinslot.session_proxy.jam.admin_rpc import SessionAdminRpc
from coinslot.session_proxy.jam.backend import GpuBackend
from coinslot.session_proxy.jam.closer import Closer
from coinslot.session_proxy.jam.gauges import GAUGES
from coinslot.session_proxy.jam.ledger import LedgerClient
from coinslot.session_proxy.jam.lifecycle import Lifecycle
from coinslot.session_proxy.jam.metering import Metering
from coinslot.session_proxy.jam.public_probe import PublicProbe
from coinslot.session_proxy.jam.relay import Relay
from coinslot.session_proxy.jam.reservations import Reservations
from coinslot.session_proxy.jam.rpc import JamRpc, SessionRpc
from coinslot.session_proxy.jam.slots import Slots
from coinslot.session_proxy.jam.store import SessionStore
from coinslot.session_proxy.jam.uptime import Uptime
from coinslot.session_proxy.jam.warmup import Warmup
from coinslot.session_proxy.jam.worker import Worker
from coinslot.session_proxy.settings import Settings


async def wire(host: Host, settings: Settings) -> None:
    catalog = load(settings.catalog)
    await wire_proxy(host, catalog)
    if Module.JAM in catalog.modules:
        await wire_jam(host, settings)
    host.serve("UserDataService", UserDataRpc(host.database, user_data.SECTIONS))


async def wire_jam(host: Host, settings: Settings) -> None:
    malloc_tuning.keep_chunk_buffers()
    clock = host.clock
    min_start_milli = round(settings.min_start_seconds * 1000)
    backend = await host.resources.enter_async_context(GpuBackend(settings, clock))
    ledger = LedgerClient(host.peers.stub(LedgerServiceStub))
    entitlement = host.peers.stub(EntitlementServiceStub)

    work = Wakeup(clock)
    store = SessionStore(host.database, host.outbox, clock, work)
    reservations = Reservations(store, host.outbox, settings.gpu_max_sessions)
    max_unused_starts = settings.max_unused_starts if settings.rate_limits else None
    slots = Slots(host.database, store, clock, reservations, max_unused_starts)
    uptime = await wire_uptime(host, settings)
    relay = Relay(backend, store, host.background, clock)
    warmup = Warmup(store, backend, ledger, clock, min_start_milli)
    closer = Closer(store, backend, host.background, clock)
    metering = Metering(store, slots, backend, closer, ledger, uptime, clock, settings)
    worker = Worker(store, warmup, metering, host.background, clock, work)
    lifecycle = Lifecycle(
        store, slots, metering, uptime, ledger, entitlement, clock, min_start_milli
    )

    host.serve("JamService", JamRpc(lifecycle, relay))
    host.serve("SessionService", SessionRpc(lifecycle, store))
    host.serve(
        "SessionAdminService", SessionAdminRpc(host.database, lifecycle, settings.gpu_max_sessions)
    )
    host.consume(ResourceChanged, lambda change, _: slots.apply_reservation(change))
    host.consume(UserSuspended, lambda event, _: lifecycle.close_session_of(UUID(event.user_id)))
    host.consume(UserDeleted, lambda event, _: lifecycle.close_session_of(UUID(event.user_id)))
    host.background.repeat("sessions", worker.dispatch)
    host.background.repeat("readings", ledger.readings.run_batch)
    host.background.repeat("changes", store.changes.run_batch)
    host.background.repeat("closes", closer.retry_due)
    if settings.retention_days:
        forget = partial(store.forget_closed, timedelta(days=settings.retention_days))
        host.background.every(timedelta(hours=1), "forget_closed_sessions", forget)
    for name, (description, sql) in GAUGES.items():
        host.gauge(name, description, sql)
    # The number of slots may have been raised since the last start.
    await slots.fill()


async def wire_uptime(host: Host, settings: Settings) -> Uptime:
    replica = f"{socket.gethostname()} {settings.listen}"
    uptime = Uptime(host.database, host.clock, settings.outage_silence_seconds, replica)
    host.resources.push_async_callback(uptime.stop)
    host.on_gateway_check(uptime.gateway_checked)
    host.background.repeat("uptime", uptime.beat)
    host.background.every(timedelta(hours=1), "forget_old_uptime", uptime.forget_old_spans)
    if settings.probe_public_url and "public_url" in settings.model_fields_set:
        http = HttpClient("The public URL", settings.outage_silence_seconds)
        await host.resources.enter_async_context(http)
        probe = PublicProbe(settings.public_url, http, host.database, uptime)
        host.background.repeat("public_probe", probe.run)
    return uptime


SERVICE = Service("session-proxy", Settings, wire)
