"""ReportService."""

import asyncio
from dataclasses import dataclass, field
from datetime import datetime

import sqlalchemy as sa
from google.api.httpbody_pb2 import HttpBody

from coinslot.api.reports.v1 import reports_pb2 as pb
from coinslot.billing_ledger.reports import csv_rows, revenue, subscribers, sums
from coinslot.billing_ledger.reports.days import Days
from coinslot.billing_ledger.reports.margin import margin
from coinslot.billing_ledger.reports.rollup import Rollup
from coinslot.billing_ledger.reports.use import Use
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.csv_text import as_csv
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Unavailable
from coinslot.chassis.rpc.call import Call

DEFAULT_HEAVIEST = 10
# A call sums what the background has not reached yet, up to this many batches.
MAX_BATCHES = 10


class ReportNotReady(Unavailable):
    code = "REPORT_NOT_READY"
    default_detail = "The journal is still being summed. Try again in a few minutes."


@dataclass(frozen=True)
class ReportRpc:
    database: Database
    catalog: Catalog
    clock: Clock
    rollup: Rollup
    # Reports take turns, so that they never use more than one of the ledger's connections.
    _turn: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def get_report(self, request: pb.GetReportRequest, _: Call) -> pb.GetReportResponse:
        days = Days.of(request.first_day, request.last_day, request.time_zone, self.clock.now())
        sandbox, heaviest = request.include_sandbox, request.heaviest or DEFAULT_HEAVIEST
        async with self._turn:
            await self._catch_up()
            async with self.database.transaction() as tx:
                await tx.execute(sa.text("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"))
                now, previous = self.clock.now(), None
                report = await self._report(tx, days, now, heaviest, sandbox=sandbox)
                if request.compare:
                    previous = await self._report(tx, days.previous, now, 0, sandbox=sandbox)
        return pb.GetReportResponse(report=report, previous=previous)

    async def get_report_csv(self, request: pb.GetReportRequest, call: Call) -> HttpBody:
        reply = await self.get_report(request, call)
        reports = [reply.report, reply.previous] if request.compare else [reply.report]
        text = await asyncio.to_thread(as_csv, csv_rows.rows(*reports))
        name = f"report-{reply.report.days[0]}-to-{reply.report.days[-1]}.csv"
        call.reply_headers["content-disposition"] = f'attachment; filename="{name}"'
        return HttpBody(content_type="text/csv; charset=utf-8", data=text.encode())

    async def _catch_up(self) -> None:
        for _ in range(MAX_BATCHES):
            if await self.rollup.add_batch():
                return
        raise ReportNotReady

    async def _report(
        self, tx: Transaction, days: Days, now: datetime, heaviest: int, *, sandbox: bool
    ) -> pb.Report:
        catalog = self.catalog
        sales = await revenue.sales(tx, catalog, days)
        counted = [row for row in sales if sandbox or not row.sandbox]
        sandbox_payments = revenue.payments([row for row in sales if row.sandbox])
        paying, trials = await subscribers.count(tx, catalog, days, now, include_sandbox=sandbox)
        use = Use(
            catalog,
            days.count,
            await sums.use(tx, days),
            await sums.heaviest_users(tx, days, heaviest) if heaviest else [],
            await sums.outstanding(tx, days, now),
        )
        report = pb.Report(
            days=days.names,
            time_zone=days.zone.key,
            revenue=revenue.summary(counted, days.count, sandbox_payments),
            subscribers=paying,
            trials=trials,
            units=use.units(),
        )
        report.margin.CopyFrom(margin(catalog, report, revenue.net(counted), use.known_cost()))
        return report
