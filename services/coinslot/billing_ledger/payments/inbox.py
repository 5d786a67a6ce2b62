"""Every verified report of a payment is stored here first, and processed until that succeeds.

Handlers are idempotent, so the worker, a confirmation, a balance read and an operator may all
process one entry at once. The worker's lease only spares it repeated work.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, ClassVar, TypeVar
from uuid import UUID

from pydantic import BaseModel
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.payments.errors import Parked, PaymentRefused
from coinslot.billing_ledger.payments.tables import inbox
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, after_commit
from coinslot.chassis.db.leases import Lease
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import fetch_first, fetch_one, from_row
from coinslot.chassis.errors import Error, NotFound, Transient, Unavailable
from coinslot.chassis.telemetry import metrics, tracing
from coinslot.chassis.work.background import backoff
from coinslot.chassis.work.wakeup import Wakeup

log = logging.getLogger(__name__)

F = TypeVar("F", bound=BaseModel)
# Processes the stored fact of an entry. It must be idempotent.
Handler = Callable[[Mapping[str, Any]], Awaitable[object]]

STATUSES = ("pending", "done", "refused", "parked")
MAX_FAILURES = 10
KEPT = timedelta(days=90)

_BATCH = 4
_LEASE = Lease(inbox.c.due_at, timedelta(seconds=30))
_FINISHED = inbox.c.status.in_(("done", "refused"))
_MAX_BACKOFF_SECONDS = 600
# For retries, and for entries that another replica left behind. A new entry wakes the loop at once.
_POLL_SECONDS = 2

_processed = metrics.counter(
    "coinslot.payments.processed", "Tries at inbox entries, by kind and outcome."
)


@dataclass(frozen=True)
class NewEntry:
    # The inbox keeps one entry for each key, so a repeated report is ignored.
    key: str
    kind: str
    type: str
    fact: BaseModel
    user_id: UUID | None = None
    # Whether the entry can be processed without calling the provider.
    complete: bool = False


@dataclass(frozen=True)
class InboxEntry:
    id: UUID
    key: str
    kind: str
    type: str
    fact: Mapping[str, Any]
    user_id: UUID | None
    status: str
    failures: int
    error: str
    received_at: datetime
    due_at: datetime


def handler(shape: type[F], process: Callable[[F], Awaitable[object]]) -> Handler:
    """A handler that parses the stored fact as `shape`, and passes it to `process`."""
    return lambda fact: process(shape.model_validate(fact))


class Inbox:
    WAITING: ClassVar[str] = """
        SELECT * FROM inbox WHERE status = 'pending' AND complete AND failures = 0
    """

    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._handlers: dict[str, Handler] = {}
        # Complete entries have their own queue, so a slow provider can't delay them.
        self._wakeups = {complete: Wakeup(clock) for complete in (True, False)}

    def register(self, handlers: Mapping[str, Handler]) -> None:
        """Add handlers, by the kind of entry that each processes."""
        self._handlers.update(handlers)

    async def add(
        self, tx: Transaction, new_entry: NewEntry, due_at: datetime | None = None
    ) -> None:
        now = self._clock.now()
        row = vars(new_entry) | {"fact": new_entry.fact.model_dump(mode="json")}
        row |= {"received_at": now, "due_at": due_at or now}
        await tx.execute(insert(inbox).on_conflict_do_nothing(), row)
        if due_at is None:
            after_commit(tx, self._wakeups[new_entry.complete].wake)

    async def store(self, new_entry: NewEntry) -> None:
        async with self._database.transaction() as tx:
            await self.add(tx, new_entry)

    async def store_and_process(self, new_entry: NewEntry) -> None:
        """Process the entry now, and raise its failure. After a crash, the worker retries it."""
        async with self._database.transaction() as tx:
            await self.add(tx, new_entry, due_at=self._clock.now() + _LEASE.length)
            entry = await fetch_one(tx, InboxEntry, inbox.select().filter_by(key=new_entry.key))
        if entry.status != "done" and (failure := await self._process(entry)):
            raise failure

    async def has(self, key: str) -> bool:
        return bool(await self._database.fetch("SELECT FROM inbox WHERE key = $1", key))

    async def process_pending(self, user_id: UUID) -> None:
        async with self._database.transaction() as tx:
            theirs = f"{self.WAITING} AND user_id = $1 ORDER BY position"
            waiting = await tx.exec_driver_sql(theirs, (user_id,))
        for row in waiting.mappings():
            await self._process(from_row(InboxEntry, row))

    async def work(self, *, complete: bool) -> None:
        """Process one batch of a lane, or wait for one."""
        in_lane = (inbox.c.status == "pending") & (inbox.c.complete == complete)
        async with self._database.transaction() as tx:
            entries = await _LEASE.claim(tx, InboxEntry, self._clock.now(), in_lane, limit=_BATCH)
        if entries:
            await asyncio.gather(*map(self._process, entries))
        else:
            await self._wakeups[complete].wait(_POLL_SECONDS)

    async def replay(self, entry_id: UUID) -> InboxEntry:
        await self._process(await self.get(entry_id))
        return await self.get(entry_id)

    async def get(self, entry_id: UUID) -> InboxEntry:
        async with self._database.transaction() as tx:
            entry = await fetch_first(tx, InboxEntry, inbox.select().filter_by(id=entry_id))
        if entry is None:
            raise NotFound("There is no such inbox entry.")
        return entry

    async def list(self, page: Page, **equal: object) -> tuple[Sequence[InboxEntry], str]:
        """Newest first. A filter that is empty is left out."""
        query = inbox.select().filter_by(**{name: value for name, value in equal.items() if value})
        async with self._database.transaction() as tx:
            return await page.fetch(tx, InboxEntry, query, inbox.c.position)

    async def forget_user(self, tx: Transaction, user_id: UUID) -> None:
        await tx.execute(inbox.delete().where(inbox.c.user_id == user_id, _FINISHED))

    async def forget_old(self) -> None:
        old = inbox.c.received_at < self._clock.now() - KEPT
        async with self._database.transaction() as tx:
            await tx.execute(inbox.delete().where(old, _FINISHED))

    async def _process(self, entry: InboxEntry) -> Exception | None:
        failure = None
        try:
            with tracing.span(f"inbox.{entry.kind}"):
                if entry.kind not in self._handlers:
                    raise Unavailable(f"The store of {entry.kind} is not set up.")
                await self._handlers[entry.kind](entry.fact)
        except Exception as error:
            failure = error
        outcome = self._outcome(entry, failure)
        _processed.add(1, {"kind": entry.kind, "outcome": outcome["status"]})
        async with self._database.transaction() as tx:
            # A failed attempt must not overwrite a concurrent one that succeeded.
            unfinished = (inbox.c.id == entry.id) & (inbox.c.status != "done")
            await tx.execute(inbox.update().where(unfinished).values(outcome))
        return failure

    def _outcome(self, entry: InboxEntry, failure: Exception | None) -> dict[str, Any]:
        if failure is None:
            return {"status": "done", "error": ""}
        failures = entry.failures + 1
        if isinstance(failure, PaymentRefused):
            status = "refused"
        # An outage is not the entry's fault, however long it lasts.
        elif isinstance(failure, Transient):
            status = "pending"
        else:
            given_up = isinstance(failure, Parked) or failures >= MAX_FAILURES
            status = "parked" if given_up else "pending"
        foreseen = isinstance(failure, Error)
        error = (
            f"{failure.code}: {failure}" if isinstance(failure, Error) else type(failure).__name__
        )
        fields = {"entry_id": entry.id, "status": status, "cause": error}
        log.warning("inbox entry failed", extra=fields, exc_info=None if foreseen else failure)
        wait = timedelta(seconds=backoff(failures, 2, _MAX_BACKOFF_SECONDS))
        due_at = self._clock.now() + wait
        return {"status": status, "failures": failures, "error": error, "due_at": due_at}
