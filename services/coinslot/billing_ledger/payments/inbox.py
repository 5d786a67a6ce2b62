"""Every verified report of a payment is stored here first, and processed until that succeeds.

Handlers are idempotent, so the worker, a confirmation, a balance read and an operator may all
process one entry at once. The worker's lease only spares it repeated work.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, ClassVar, TypeVar
from uuid import UUID

import sqlalchemy as sa
from pydantic import BaseModel
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.payments.errors import Parked, Refused
from coinslot.billing_ledger.payments.tables import inbox
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Row, Transaction, after_commit
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Error, NotFound, Transient, Unavailable
from coinslot.chassis.telemetry import metrics, tracing
from coinslot.chassis.work.background import backoff
from coinslot.chassis.work.wakeup import Wakeup

log = logging.getLogger(__name__)

F = TypeVar("F", bound=BaseModel)
Entry = Row

STATUSES = ("pending", "done", "refused", "parked")
MAX_FAILURES = 10
KEPT = timedelta(days=90)

_BATCH = 4
_LEASE = timedelta(seconds=30)
_MAX_BACKOFF_SECONDS = 600
# For retries, and for entries that another replica left behind. A new entry wakes the loop at once.
_POLL_SECONDS = 2

_processed = metrics.counter(
    "coinslot.payments.processed", "Tries at inbox entries, by kind and outcome."
)


@dataclass(frozen=True)
class Arrival:
    # A second arrival with the same key is the same entry.
    key: str
    kind: str
    type: str
    fact: BaseModel
    user_id: UUID | None = None
    # Whether the fact says it all, so that processing it calls no store.
    complete: bool = False


class Inbox:
    WAITING: ClassVar[str] = """
        SELECT * FROM inbox WHERE status = 'pending' AND complete AND failures = 0
    """

    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._handlers: dict[str, Callable[[Any], Awaitable[object]]] = {}
        # Two lanes, so that entries which wait on a store hold up no others.
        self._wakeups = {complete: Wakeup(clock) for complete in (True, False)}

    def handle(self, kind: str, shape: type[F], handler: Callable[[F], Awaitable[object]]) -> None:
        self._handlers[kind] = lambda fact: handler(shape.model_validate(fact))

    async def add(self, tx: Transaction, arrival: Arrival, due_at: datetime | None = None) -> None:
        now = self._clock.now()
        row = vars(arrival) | {"fact": arrival.fact.model_dump(mode="json")}
        row |= {"received_at": now, "due_at": due_at or now}
        await tx.execute(insert(inbox).on_conflict_do_nothing(), row)
        if due_at is None:
            after_commit(tx, self._wakeups[arrival.complete].wake)

    async def store(self, arrival: Arrival) -> None:
        async with self._database.transaction() as tx:
            await self.add(tx, arrival)

    async def store_and_process(self, arrival: Arrival) -> None:
        """For a caller who waits for the outcome. If they die, the worker takes over."""
        async with self._database.transaction() as tx:
            await self.add(tx, arrival, due_at=self._clock.now() + _LEASE)
            entry = (await tx.execute(inbox.select().where(inbox.c.key == arrival.key))).one()
        if entry.status != "done" and (failure := await self._process(entry)):
            raise failure

    async def settle(self, user_id: UUID) -> None:
        async with self._database.transaction() as tx:
            theirs = f"{self.WAITING} AND user_id = $1 ORDER BY position"
            waiting = await tx.exec_driver_sql(theirs, (user_id,))
        for entry in waiting:
            await self._process(entry)

    async def work(self, *, complete: bool) -> None:
        """Process one batch of a lane, or wait for one."""
        now = self._clock.now()
        due = (
            sa.select(inbox.c.id)
            .where(inbox.c.status == "pending", inbox.c.complete == complete, inbox.c.due_at <= now)
            .order_by(inbox.c.due_at)
            .limit(_BATCH)
            .with_for_update(skip_locked=True)
        )
        claim = inbox.update().where(inbox.c.id.in_(due)).values(due_at=now + _LEASE)
        async with self._database.transaction() as tx:
            entries = (await tx.execute(claim.returning(inbox))).all()
        if entries:
            await asyncio.gather(*map(self._process, entries))
        else:
            await self._wakeups[complete].wait(_POLL_SECONDS)

    async def replay(self, entry_id: UUID) -> Entry:
        await self._process(await self.get(entry_id))
        return await self.get(entry_id)

    async def get(self, entry_id: UUID) -> Entry:
        async with self._database.transaction() as tx:
            entry = (await tx.execute(inbox.select().where(inbox.c.id == entry_id))).first()
        if entry is None:
            raise NotFound("There is no such inbox entry.")
        return entry

    async def list(self, page: Page, **equal: object) -> tuple[Sequence[Entry], str]:
        """Newest first. A filter that is empty is left out."""
        query = inbox.select().filter_by(**{name: value for name, value in equal.items() if value})
        query = query.where(inbox.c.position < page.before).order_by(inbox.c.position.desc())
        async with self._database.transaction() as tx:
            entries = (await tx.execute(query.limit(page.rows_to_read))).all()
        return page.cut(entries, lambda entry: entry.position)

    async def forget_old(self) -> None:
        old = inbox.c.received_at < self._clock.now() - KEPT
        async with self._database.transaction() as tx:
            await tx.execute(inbox.delete().where(old, inbox.c.status.in_(("done", "refused"))))

    async def _process(self, entry: Entry) -> Exception | None:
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
            # Whoever succeeded has the last word.
            unfinished = (inbox.c.id == entry.id) & (inbox.c.status != "done")
            await tx.execute(inbox.update().where(unfinished).values(outcome))
        return failure

    def _outcome(self, entry: Entry, failure: Exception | None) -> dict[str, Any]:
        if failure is None:
            return {"status": "done", "error": ""}
        failures = entry.failures + 1
        if isinstance(failure, Refused):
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
