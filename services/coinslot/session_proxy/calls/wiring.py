"""Starts the metered proxy in a service, and stops it without losing a charge."""

import asyncio
import logging
from datetime import timedelta

from coinslot.api.entitlement.v1.terms_pb2_grpc import TermsServiceStub
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.catalog import Catalog
from coinslot.chassis.host import Host
from coinslot.chassis.telemetry import metrics
from coinslot.chassis.work.background import Background
from coinslot.session_proxy.calls import telemetry
from coinslot.session_proxy.calls.backend import BackendClient
from coinslot.session_proxy.calls.meters import Meters
from coinslot.session_proxy.calls.prices import PriceRpc
from coinslot.session_proxy.calls.rpc import ProxyRpc
from coinslot.session_proxy.calls.statistics import BackendStatistics
from coinslot.session_proxy.calls.terms import UserTerms

log = logging.getLogger(__name__)

_MEASURE_SECONDS = 10
_LAST_CHARGES_SECONDS = 3


async def wire_proxy(host: Host, catalog: Catalog) -> None:
    backends = {
        name: await host.resources.enter_async_context(BackendClient(name, table))
        for name, table in catalog.backends.items()
    }
    # Not the host's, which stops before the calls that the drain cut off have been charged.
    background = Background(host.database, host.clock)
    user_terms = UserTerms(host.peers.stub(TermsServiceStub), catalog)
    meters = Meters(host.peers.stub(LedgerServiceStub), background, host.clock)
    statistics = BackendStatistics(host.database, catalog.backends, host.clock)
    proxy = ProxyRpc(backends, user_terms, meters, statistics, host.gate.room_for, host.clock)

    async def measure() -> None:
        telemetry.measure({name: backend.capacity for name, backend in backends.items()})
        await host.clock.sleep(_MEASURE_SECONDS)

    async def stop() -> None:
        if tasks := proxy.running | meters.unsettled:
            await asyncio.wait(tasks, timeout=_LAST_CHARGES_SECONDS)
        if tasks := proxy.running | meters.unsettled:
            log.warning("calls left uncharged", extra={"count": len(tasks)})
        for task in tasks:
            task.cancel()
        await background.stop()

    host.resources.push_async_callback(stop)
    host.serve("ProxyService", proxy)
    host.serve("PriceService", PriceRpc(catalog, user_terms))
    host.serve("BackendAdminService", statistics)
    background.repeat("terms", user_terms.lookups.run_batch)
    background.repeat("call_readings", meters.readings.run_batch)
    background.repeat("renew_holds", meters.renew_holds)
    if backends:
        background.repeat("save_statistics", statistics.keep_saving)
        background.every(timedelta(hours=1), "forget_statistics", statistics.forget_old)
    if metrics.exporting():
        background.repeat("measure_backends", measure)
