"""Wiring: settings in, servicers and background loops out."""

from uuid import UUID

from coinslot.api.auth.v1.events_pb2 import UserDeleted, UserSuspended
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.api.invoicing.v1.events_pb2 import ResourceChanged
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.chassis.host import Host, Service
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.session_proxy import allocator
from coinslot.session_proxy.backend import Backend
from coinslot.session_proxy.billing import Billing
from coinslot.session_proxy.gauges import GAUGES
from coinslot.session_proxy.ledger import Ledger
from coinslot.session_proxy.lifecycle import Lifecycle
from coinslot.session_proxy.reservations import Reservations
from coinslot.session_proxy.rpc import JamRpc, SessionRpc
from coinslot.session_proxy.settings import Settings
from coinslot.session_proxy.slots import Slots
from coinslot.session_proxy.store import Store
from coinslot.session_proxy.warmup import Warmup
from coinslot.session_proxy.worker import Worker


async def wire(host: Host, settings: Settings) -> None:
    allocator.keep_chunk_buffers()
    clock = host.clock
    min_start_milli = round(settings.min_start_seconds * 1000)
    backend = await host.resources.enter_async_context(Backend(settings, clock))
    ledger = Ledger(host.peers.stub(LedgerServiceStub))
    entitlement = host.peers.stub(EntitlementServiceStub)

    work = Wakeup(clock)
    store = Store(host.database, host.outbox, clock, work)
    reservations = Reservations(store, host.outbox, settings.gpu_max_sessions)
    slots = Slots(host.database, store, clock, reservations)
    warmup = Warmup(store, backend, ledger, clock, min_start_milli)
    billing = Billing(store, slots, backend, ledger, clock, settings)
    worker = Worker(store, warmup, billing, host.background, clock, work)
    lifecycle = Lifecycle(store, slots, billing, ledger, entitlement, clock, min_start_milli)

    host.serve("JamService", JamRpc(lifecycle, backend))
    host.serve("SessionService", SessionRpc(lifecycle, store))
    host.consume(ResourceChanged, lambda change, _: slots.follow(change))
    host.consume(UserSuspended, lambda event, _: lifecycle.evict(UUID(event.user_id)))
    host.consume(UserDeleted, lambda event, _: lifecycle.evict(UUID(event.user_id)))
    host.background.repeat("sessions", worker.dispatch)
    host.background.repeat("readings", ledger.readings.run_batch)
    host.background.repeat("changes", store.changes.run_batch)
    for name, (description, sql) in GAUGES.items():
        host.gauge(name, description, sql)
    # This start may have changed the cap.
    await slots.fill()


SERVICE = Service("session-proxy", Settings, wire)
