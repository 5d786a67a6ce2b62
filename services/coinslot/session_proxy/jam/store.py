"""Sessions in PostgreSQL. A change is a pure rule, applied to a locked row."""

from collections import defaultdict
from collections.abc import Callable, Collection
from datetime import timedelta
from typing import cast
from uuid import UUID

import sqlalchemy as sa
from asyncpg import Record
from google.protobuf.message import Message

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, after_commit
from coinslot.chassis.db.leases import Lease
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import Columns, fetch_all, fetch_one, from_row
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.work.batcher import Batcher
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.session_proxy.jam import events
from coinslot.session_proxy.jam.rules.credit import Credit
from coinslot.session_proxy.jam.rules.meter import Meter, Run
from coinslot.session_proxy.jam.rules.session import (
    BackendContact,
    CloseReason,
    QueueEntry,
    ReservedTime,
    Session,
    State,
    WarmupProgress,
)
from coinslot.session_proxy.jam.rules.spans import Span
from coinslot.session_proxy.jam.tables import sessions

Rule = Callable[[Session], Session]

# If a worker dies, another takes over its sessions when their leases end.
LEASE = Lease(sessions.c.due_at, timedelta(seconds=10))

_PARTS = {
    "queue": QueueEntry,
    "credit": Credit,
    "warmup": WarmupProgress,
    "reserved": ReservedTime,
    "contact": BackendContact,
}
_OWN_COLUMNS = [name for name in Session.__slots__ if name not in (*_PARTS, "meter")]
_SELECT = f"SELECT {', '.join(sessions.c.keys())} FROM sessions"  # noqa: S608
_LOCK_UNLESS_LOCKED = (
    sessions.select()
    .where(sessions.c.id == sa.any_(sa.bindparam("ids", type_=sa.ARRAY(sa.Uuid))))
    .with_for_update(skip_locked=True)
)
_UPDATE = sessions.update().where(sessions.c.id == sa.bindparam("ours"))


class SessionStore:
    def __init__(self, database: Database, outbox: Outbox, clock: Clock, work: Wakeup) -> None:
        self._database = database
        self._outbox = outbox
        self._clock = clock
        self._work = work
        self.changes = Batcher("session.changes", self._change_all)

    async def get(self, session_id: UUID) -> Session | None:
        """Every chunk passes through here, so it goes straight to the driver."""
        rows = await self._database.fetch(f"{_SELECT} WHERE id = $1", session_id)
        return session_of(rows[0]) if rows else None

    async def open_session_of(self, user_id: UUID) -> Session | None:
        sql = f"{_SELECT} WHERE user_id = $1 AND state <> 'closed'"
        rows = await self._database.fetch(sql, user_id)
        return session_of(rows[0]) if rows else None

    async def page(
        self, page: Page, user_id: UUID | None, *, open_only: bool
    ) -> tuple[list[Session], str]:
        query = sessions.select()
        if user_id:
            query = query.where(sessions.c.user_id == user_id)
        if open_only:
            query = query.where(sessions.c.state != State.CLOSED)
        async with self._database.transaction() as tx:
            return await page.fetch(tx, session_of, query, sessions.c.position)

    async def change(self, session_id: UUID, rule: Rule) -> Session:
        async with self._database.transaction() as tx:
            return await self.change_in(tx, session_id, rule)

    async def change_in(self, tx: Transaction, session_id: UUID, rule: Rule) -> Session:
        ours = sessions.select().where(sessions.c.id == session_id)
        before = await fetch_one(tx, session_of, ours.with_for_update())
        after = rule(before)
        await self._save(tx, [(before, after)])
        return after

    async def change_in_batch(self, session_id: UUID, rule: Rule) -> Session:
        """As `change`, in a transaction that is shared with the other sessions of a tick."""
        return await self.changes.do((session_id, rule)) or await self.change(session_id, rule)

    async def _change_all(self, changes: list[tuple[UUID, Rule]]) -> list[Session | None]:
        """A locked row gives None. A batch waits for no lock, so it can't deadlock or stall."""
        results: list[Session | None] = []
        async with self._database.transaction() as tx:
            ids = [session_id for session_id, _ in changes]
            found = await fetch_all(tx, session_of, _LOCK_UNLESS_LOCKED, ids=ids)
            latest = {session.id: session for session in found}
            for session_id, rule in changes:
                if session_id in latest:
                    latest[session_id] = rule(latest[session_id])
                results.append(latest.get(session_id))
            await self._save(tx, [(before, latest[before.id]) for before in found])
        return results

    async def _save(self, tx: Transaction, changes: list[tuple[Session, Session]]) -> None:
        now, happened = self._clock.now(), list[Message]()
        by_columns = defaultdict(list)
        for before, after in changes:
            old = row_of(before)
            if new := {name: v for name, v in row_of(after).items() if v != old.get(name)}:
                by_columns[tuple(new)].append(new | {"ours": after.id})
                happened += events.between(before, after, now)
                if after.due_at and after.due_at <= now:
                    after_commit(tx, self._work.wake)
        for rows in by_columns.values():
            await tx.execute(_UPDATE, rows)
        await self._outbox.publish(tx, *happened)

    async def claim_due(self, limit: int, *, busy: Collection[UUID]) -> list[Session]:
        """Lease the sessions that are due, except those that this replica is working on."""
        not_busy = sessions.c.id != sa.all_(sa.literal(list(busy), sa.ARRAY(sa.Uuid)))
        async with self._database.transaction() as tx:
            return await LEASE.claim(tx, session_of, self._clock.now(), not_busy, limit=limit)


def row_of(session: Session) -> dict[str, object]:
    row = {name: getattr(session, name) for name in _OWN_COLUMNS}
    for part in (session.queue, session.credit, session.warmup, session.reserved, session.contact):
        for name in part.__slots__:
            row[name] = getattr(part, name)
    del row["position"]
    if meter := session.meter:
        row |= {
            "carried_us": meter.carried_us,
            "outages": [moment for span in meter.outages for moment in span],
            "replacements": meter.replacements,
            "start_us": meter.run.start_us,
            "activity_us": meter.run.activity_us,
            "active_at": meter.run.active_at,
            "scaledown_window": meter.run.window,
            "jam_running": meter.run.jam_running,
        }
    return row


def session_of(row: Columns | Record) -> Session:
    values = {name: row[name] for name in _OWN_COLUMNS}
    values["state"] = State(row["state"])
    values["close_reason"] = row["close_reason"] and CloseReason(row["close_reason"])
    for name, part in _PARTS.items():
        values[name] = from_row(part, cast(Columns, row))
    if row["start_us"] is not None:
        run = Run(
            row["start_us"],
            row["activity_us"],
            row["active_at"],
            row["scaledown_window"],
            row["jam_running"],
        )
        outages = tuple(map(Span, row["outages"][::2], row["outages"][1::2]))
        values["meter"] = Meter(run, row["carried_us"], outages, row["replacements"])
    return Session(**values)
