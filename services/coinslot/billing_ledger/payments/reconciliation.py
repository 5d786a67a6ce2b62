"""Checks the books, alone and against the stores: repairs what is safe, reports the rest."""

import logging
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import asdict, dataclass, field
from datetime import datetime, timedelta

import sqlalchemy as sa

from coinslot.billing_ledger.ledger import audit
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.tables import reconciliations
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import fetch_first

log = logging.getLogger(__name__)

MAX_LISTED = 100
MAX_REBUILT = 10_000

_STUCK_AFTER = timedelta(hours=1)
_REPORTS_KEPT = timedelta(days=365)
_MISMATCHED = f"""
    SELECT format('Purchase %s does not match its grant of %s.', p.id, credit.key)
    FROM purchases p
    CROSS JOIN jsonb_each_text(p.credits) credit
    LEFT JOIN grants g ON (g.user_id, g.unit, g.reference) = (p.user_id, credit.key, p.id::text)
    LEFT JOIN charges c ON c.id = g.clawback_id
    WHERE p.status = 'paid'
        AND (g.amount_milli, coalesce(c.charged_milli - c.refunded_milli, 0)) IS DISTINCT FROM
            (credit.value::numeric, div(credit.value::numeric * reversed_part, reversed_whole))
    LIMIT {MAX_LISTED}
"""  # noqa: S608


@dataclass
class Report:
    """A run's findings. All are counted but only the first are listed, to bound its size."""

    repair_count: int = 0
    repairs: list[str] = field(default_factory=list)
    problem_count: int = 0
    problems: list[str] = field(default_factory=list)

    def repaired(self, what: str) -> None:
        self.repair_count += 1
        self.repairs += [what][: MAX_LISTED - len(self.repairs)]

    def problem(self, what: str) -> None:
        self.problem_count += 1
        self.problems += [what][: MAX_LISTED - len(self.problems)]


@dataclass(frozen=True)
class FinishedRun:
    started_at: datetime
    finished_at: datetime
    repair_count: int
    repairs: list[str]
    problem_count: int
    problems: list[str]


# Compares our records with one provider's. It is given the start of the last run that included it.
ProviderReconciliation = Callable[[Report, datetime | None], Awaitable[None]]


class Reconciliation:
    def __init__(
        self,
        deps: PaymentDependencies,
        database_url: str,
        parts: Mapping[str, ProviderReconciliation],
        invariants: Mapping[str, str],
    ) -> None:
        """`invariants` are checked along with the ledger's own."""
        self._deps = deps
        self._database_url = database_url
        self._parts = parts
        self._invariants = invariants
        self._created_at = deps.clock.now()

    async def run(self) -> Report:
        """A run that fails has kept its repairs, and records no success."""
        started_at, report = self._deps.clock.now(), Report()
        last = await self.last()
        # The ledger comes first, so that an outage at a store doesn't keep it from being checked.
        await self._check_ledger(report)
        ledger_faults = {"ledger_faults": report.repair_count + report.problem_count}
        await self._check_inbox(report)
        await self._check_providers(report, last.started_at if last else None)
        times = {"started_at": started_at, "finished_at": self._deps.clock.now()}
        old = reconciliations.c.started_at < started_at - _REPORTS_KEPT
        async with self._deps.database.transaction() as tx:
            row = asdict(report) | times | ledger_faults | {"parts": list(self._parts)}
            await tx.execute(reconciliations.insert(), row)
            await tx.execute(reconciliations.delete().where(old))
        level = logging.WARNING if report.problem_count else logging.INFO
        log.log(level, "reconciled", extra=asdict(report))
        return report

    async def _check_providers(self, report: Report, since: datetime | None) -> None:
        """One provider's failure fails the run, but only after the others have had their turn."""
        failures = []
        for part in self._parts.values():
            try:
                await part(report, since)
            except Exception as error:
                failures.append(error)
        if failures:
            raise failures[0]

    async def run_if_due(self, interval: timedelta) -> None:
        """Asked each hour, so that a run which failed is soon tried again."""
        now, last = self._deps.clock.now(), await self.last()
        # A new deployment's first run waits until it has something to find.
        if now >= (last.started_at + interval if last else self._created_at + _STUCK_AFTER):
            await self.run()

    async def last(self) -> FinishedRun | None:
        """The last run that included every provider that this one checks."""
        query = reconciliations.select().where(reconciliations.c.parts.contains(list(self._parts)))
        async with self._deps.database.transaction() as tx:
            newest = query.order_by(reconciliations.c.position.desc()).limit(1)
            return await fetch_first(tx, FinishedRun, newest)

    async def _check_ledger(self, report: Report) -> None:
        # A connection of its own, with no time limit: this reads the whole journal.
        url = self._database_url
        async with Database(url, "billing-ledger", pool_size=1, timeout_seconds=0) as database:
            async with database.transaction() as tx:
                user_ids = await audit.users_to_rebuild(tx, MAX_REBUILT)
            for user_id in user_ids:
                try:
                    async with database.transaction() as tx:
                        await audit.rebuild(tx, user_id)
                    report.repaired(f"Rebuilt the balances of user {user_id} from the journal.")
                except sa.exc.IntegrityError:
                    report.problem(f"The journal gives user {user_id} an impossible balance.")
            for found in await audit.verify(database, self._invariants):
                if found.violations:
                    report.problem(f"Broken: {found.invariant} ({'; '.join(found.examples)}).")
            for [mismatch] in await database.fetch(_MISMATCHED):
                report.problem(mismatch)

    async def _check_inbox(self, report: Report) -> None:
        """The catalog may have been put right since an entry was parked."""
        inbox, stuck_before = self._deps.inbox, self._deps.clock.now() - _STUCK_AFTER
        for status in ("pending", "parked"):
            cursor = None
            while cursor != "":
                entries, cursor = await inbox.list(Page.of(cursor or "", 100), status=status)
                for entry in entries:
                    if status == "parked" or (entry.failures and entry.received_at < stuck_before):
                        tried = await inbox.replay(entry.id)
                        if tried.status == "done":
                            report.repaired(f"Processed inbox entry {entry.id}.")
                        else:
                            report.problem(f"Inbox entry {entry.id}: {tried.error}")
