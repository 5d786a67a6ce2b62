"""Starts the reports in billing-ledger."""

from datetime import UTC
from uuid import UUID

from coinslot.api.entitlement.v1.events_pb2 import TrialStarted
from coinslot.billing_ledger.payments import trials
from coinslot.billing_ledger.reports.purchases_rpc import PurchaseListRpc
from coinslot.billing_ledger.reports.rollup import Rollup
from coinslot.billing_ledger.reports.rpc import ReportRpc
from coinslot.catalog import Catalog
from coinslot.chassis.events.consumer import Delivery
from coinslot.chassis.host import Host


def wire_reports(host: Host, catalog: Catalog) -> None:
    async def record_trial(event: TrialStarted, _: Delivery) -> None:
        started_at, ends_at = event.started_at.ToDatetime(UTC), event.ends_at.ToDatetime(UTC)
        async with host.database.transaction() as tx:
            await trials.record(tx, UUID(event.user_id), trials.CATALOG, started_at, ends_at)

    rollup = Rollup(host.database, host.clock)
    host.serve("ReportService", ReportRpc(host.database, catalog, host.clock, rollup))
    host.serve("PurchaseListService", PurchaseListRpc(host.database))
    host.consume(TrialStarted, record_trial)
    host.background.repeat("rollup", rollup.step, bulk=True)
