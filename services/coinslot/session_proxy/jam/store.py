"""Sessions in PostgreSQL. A change is a pure rule, applied to a locked row."""

from collections import defaultdict
from collections.abc import Callable, Collection
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa
from google.protobuf.message import Message

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, after_commit
from coinslot.chassis.db.leases import Lease
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import fetch_all, fetch_one
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.work.batcher import Batcher
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.session_proxy.jam import events
from coinslot.session_proxy.jam.rows import changed_columns, session_of
from coinslot.session_proxy.jam.rules.session import (
    Session,
    State,
)
from coinslot.session_proxy.jam.tables import sessions

Rule = Callable[[Session], Session]

# If a worker dies, another takes over its sessions when their leases end.
LEASE = Lease(sessions.c.due_at, timedelta(seconds=10))
_CLOSE_LEASE = Lease(sessions.c.close_due_at, LEASE.length)
_DELETE_BATCH = 1000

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
            if new := changed_columns(before, after):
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

    async def claim_closes(self, limit: int) -> list[Session]:
        """Lease the closed sessions whose backend is due to be told again."""
        async with self._database.transaction() as tx:
            return await _CLOSE_LEASE.claim(tx, session_of, self._clock.now(), limit=limit)

    async def forget_closed(self, age: timedelta) -> None:
        """Delete the sessions that closed longer ago than `age`, and have nothing left to do."""
        old = sa.select(sessions.c.id).where(
            sessions.c.closed_at < self._clock.now() - age,
            sessions.c.due_at.is_(None),
            sessions.c.close_due_at.is_(None),
        )
        batch = old.limit(_DELETE_BATCH).with_for_update(skip_locked=True)
        deleted = _DELETE_BATCH
        while deleted >= _DELETE_BATCH:
            async with self._database.transaction() as tx:
                deleted = (
                    await tx.execute(sessions.delete().where(sessions.c.id.in_(batch)))
                ).rowcount

    async def make_running_due(self) -> None:
        """Tick every running session now. A grace that is under way begins again."""
        due = sessions.update().values(due_at=self._clock.now(), grace_ends_at=None)
        async with self._database.transaction() as tx:
            unlocked = sa.select(sessions.c.id).where(
                sessions.c.holds_slot, sessions.c.state != State.WARMING
            )
            await tx.execute(
                due.where(sessions.c.id.in_(unlocked.with_for_update(skip_locked=True)))
            )
