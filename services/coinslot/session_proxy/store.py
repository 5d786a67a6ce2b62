"""Sessions in PostgreSQL. A change is a pure rule, applied to a locked row."""

from collections.abc import Callable, Collection
from dataclasses import fields
from datetime import timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.background import Doorbell
from coinslot.chassis.clock import Clock
from coinslot.chassis.database import Database, Transaction, after_commit
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.paging import Page
from coinslot.session_proxy import events
from coinslot.session_proxy.metering import CreditWarning, Meter, Run
from coinslot.session_proxy.session import CloseReason, Session, State
from coinslot.session_proxy.tables import sessions

Rule = Callable[[Session], Session]

# How long a dead worker's sessions wait for another.
LEASE = timedelta(seconds=10)

_PLAIN = [field.name for field in fields(Session) if field.name != "meter"]
_SELECT = f"SELECT {', '.join(sessions.c.keys())} FROM sessions"  # noqa: S608


class Store:
    def __init__(self, database: Database, outbox: Outbox, clock: Clock, work: Doorbell) -> None:
        self._database = database
        self._outbox = outbox
        self._clock = clock
        self._work = work

    async def get(self, session_id: UUID) -> Session | None:
        """Every chunk passes through here, so it goes straight to the driver."""
        rows = await self._database.fetch(f"{_SELECT} WHERE id = $1", session_id)
        return _session(rows[0]) if rows else None

    async def open_session_of(self, user_id: UUID) -> Session | None:
        sql = f"{_SELECT} WHERE user_id = $1 AND state <> 'closed'"
        rows = await self._database.fetch(sql, user_id)
        return _session(rows[0]) if rows else None

    async def page(self, page: Page, user_id: UUID | None, *, open_only: bool) -> list[Session]:
        query = sessions.select().where(sessions.c.position < page.before)
        if user_id:
            query = query.where(sessions.c.user_id == user_id)
        if open_only:
            query = query.where(sessions.c.state != State.CLOSED)
        query = query.order_by(sessions.c.position.desc()).limit(page.rows_to_read)
        async with self._database.transaction() as tx:
            return await read(tx, query)

    async def change(self, session_id: UUID, rule: Rule) -> Session:
        async with self._database.transaction() as tx:
            return await self.change_in(tx, session_id, rule)

    async def change_in(self, tx: Transaction, session_id: UUID, rule: Rule) -> Session:
        ours = sessions.c.id == session_id
        (before,) = await read(tx, sessions.select().where(ours).with_for_update())
        after = rule(before)
        old = row_of(before)
        changed = {name: value for name, value in row_of(after).items() if value != old.get(name)}
        if not changed:
            return after
        now = self._clock.now()
        await tx.execute(sessions.update().where(ours).values(changed))
        await self._outbox.publish(tx, *events.between(before, after, now))
        if after.due_at and after.due_at <= now:
            after_commit(tx, self._work.ring)
        return after

    async def claim_due(self, limit: int, *, busy: Collection[UUID]) -> list[Session]:
        """Lease the sessions that are due. If we die, they fall due again for someone else."""
        now = self._clock.now()
        due = (
            sa.select(sessions.c.id)
            .where(sessions.c.due_at <= now, sessions.c.id.not_in(busy))
            .order_by(sessions.c.due_at)
            .limit(limit)
            .with_for_update(skip_locked=True)
        )
        claim = sessions.update().where(sessions.c.id.in_(due)).values(due_at=now + LEASE)
        async with self._database.transaction() as tx:
            return await read(tx, claim.returning(sessions))


async def read(tx: Transaction, statement: sa.Executable) -> list[Session]:
    return [_session(row) for row in (await tx.execute(statement)).mappings()]


def row_of(session: Session) -> dict[str, object]:
    row = {name: getattr(session, name) for name in _PLAIN if name != "position"}
    if meter := session.meter:
        row |= {
            "carried_us": meter.carried_us,
            "start_us": meter.run.start_us,
            "activity_us": meter.run.activity_us,
            "active_at": meter.run.active_at,
            "scaledown_window": meter.run.window,
            "jam_running": meter.run.jam_running,
        }
    return row


def _session(row: Any) -> Session:
    values = {name: row[name] for name in _PLAIN}
    values["state"] = State(row["state"])
    values["warning"] = CreditWarning(row["warning"])
    values["close_reason"] = row["close_reason"] and CloseReason(row["close_reason"])
    if row["start_us"] is not None:
        run = Run(
            row["start_us"],
            row["activity_us"],
            row["active_at"],
            row["scaledown_window"],
            row["jam_running"],
        )
        values["meter"] = Meter(run, row["carried_us"])
    return Session(**values)
