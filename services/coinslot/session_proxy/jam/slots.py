"""GPU slots, and the queue for them. They are counted in the database, so replicas share a cap."""

import math
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.api.invoicing.v1.events_pb2 import ResourceChanged
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.chassis.db.records import fetch_first, fetch_one
from coinslot.session_proxy.jam.errors import QueueFull, TooManyUnusedStarts
from coinslot.session_proxy.jam.reservations import Reservations, slot_includes_time
from coinslot.session_proxy.jam.rows import row_of, session_of
from coinslot.session_proxy.jam.rules import charging, closing, queueing, running
from coinslot.session_proxy.jam.rules.credit import Credit
from coinslot.session_proxy.jam.rules.queueing import QUEUE_TIMEOUT
from coinslot.session_proxy.jam.rules.running import Peek
from coinslot.session_proxy.jam.rules.session import CloseReason, QueueEntry, Session, State
from coinslot.session_proxy.jam.store import SessionStore
from coinslot.session_proxy.jam.tables import sessions

MAX_QUEUED = 10_000


class Slots:
    def __init__(
        self,
        database: Database,
        store: SessionStore,
        clock: Clock,
        reservations: Reservations,
        max_unused_starts: int | None,
    ) -> None:
        self._database = database
        self._store = store
        self._clock = clock
        self._reservations = reservations
        self._max_unused_starts = max_unused_starts

    async def request(self, user_id: UUID, priority: int, credit: Credit, extras: str) -> Session:
        """Open a session, in a slot or in the queue, unless the user already has an open one."""
        theirs = sessions.select().where(
            sessions.c.user_id == user_id, sessions.c.state != State.CLOSED
        )
        async with self._locked() as tx:
            if existing := await fetch_first(tx, session_of, theirs):
                return existing
            await self._limit_unused_starts(tx, user_id)
            included = await tx.scalar(slot_includes_time(user_id))
            if included is None and await _count(tx, self._waiting()) >= MAX_QUEUED:
                raise QueueFull
            now = self._clock.now()
            entry = QueueEntry(priority, polled_at=now)
            new = Session(uuid4(), user_id, now, now + QUEUE_TIMEOUT, entry, credit, extras=extras)
            new = charging.with_reserved_time(new, included=bool(included))
            await tx.execute(sessions.insert().values(row_of(new)))
            await self._fill(tx, newcomer=new.id)
            return await fetch_one(tx, session_of, theirs)

    async def release(self, session_id: UUID, last_peeks: Sequence[Peek]) -> Session:
        """Pass a closed session's slot to whoever is next, even if the backend is not yet told."""

        def rule(session: Session) -> Session:
            now = self._clock.now()
            return closing.postponed(running.released(session, last_peeks, now), now)

        async with self._locked() as tx:
            session = await self._store.change_in(tx, session_id, rule)
            await self._fill(tx)
            return session

    async def fill(self) -> None:
        async with self._locked() as tx:
            await self._fill(tx)

    async def apply_reservation(self, change: ResourceChanged) -> None:
        """Reserve a slot for a resource or free it, and always report back to billing-ledger."""
        async with self._locked() as tx:
            await self._reservations.record(tx, change, self._clock.now())
            await self._fill(tx)
            await self._reservations.report(tx, UUID(change.resource_id))

    async def includes_time(self, user_id: UUID) -> bool:
        async with self._database.transaction() as tx:
            return bool(await tx.scalar(slot_includes_time(user_id)))

    async def contended(self, user_id: UUID) -> bool:
        """Whether someone is waiting who could have this user's slot."""
        async with self._database.transaction() as tx:
            if await tx.scalar(slot_includes_time(user_id)) is not None:
                return False
            return bool(await tx.scalar(sa.select(sa.exists().where(self._waiting()))))

    async def queue_position(self, session: Session) -> int:
        if session.state is not State.QUEUED:
            return 0
        rank = sa.tuple_(-sessions.c.priority, sessions.c.position)
        ahead = self._waiting() & (rank < (-session.queue.priority, session.queue.position))
        async with self._database.transaction() as tx:
            return await _count(tx, ahead) + 1

    @asynccontextmanager
    async def _locked(self) -> AsyncIterator[Transaction]:
        async with self._database.transaction() as tx:
            # This lock is always taken before any row lock, to rule out a deadlock.
            await advisory_lock(tx, "slots")
            yield tx

    async def _limit_unused_starts(self, tx: Transaction, user_id: UUID) -> None:
        """A warm-up is free to the user, but the operator pays for the container that it starts."""
        if (limit := self._max_unused_starts) is None:
            return
        now = self._clock.now()
        unused = sa.select(sessions.c.created_at).where(
            sessions.c.user_id == user_id,
            sessions.c.created_at > now - queueing.UNUSED_STARTS_PERIOD,
            sessions.c.warmup_attempts > 0,
            ~sessions.c.jammed,
            # An outage must not lock out the users who retried during it.
            sessions.c.close_reason != CloseReason.BACKEND_ERROR,
        )
        if allowed_at := queueing.next_start_at((await tx.scalars(unused)).all(), limit):
            raise TooManyUnusedStarts(limit, math.ceil((allowed_at - now).total_seconds()))

    async def _fill(self, tx: Transaction, newcomer: UUID | None = None) -> None:
        unused = self._reservations.capacity - await _count(tx, sessions.c.holds_slot)
        free, owners = await self._reservations.assign_slots(tx, unused)
        if owners:
            theirs = self._waiting() & sessions.c.user_id.in_(owners)
            await self._admit(tx, theirs, len(owners), newcomer)
        if free > 0:
            await self._admit(tx, self._waiting(), free, newcomer)

    async def _admit(
        self, tx: Transaction, among: sa.ColumnElement[bool], most: int, newcomer: UUID | None
    ) -> None:
        first = (
            sa.select(sessions.c.id)
            .where(among)
            .order_by(sessions.c.priority.desc(), sessions.c.position)
            .limit(most)
            .with_for_update()
        )
        for session_id in await tx.scalars(first):
            rule = partial(
                queueing.given_slot, now=self._clock.now(), waited=session_id != newcomer
            )
            await self._store.change_in(tx, session_id, rule)

    def _waiting(self) -> sa.ColumnElement[bool]:
        # A literal, because a prepared plan can't match a parameter to the partial index.
        queued = sessions.c.state == sa.literal_column("'queued'")
        return queued & (sessions.c.polled_at > self._clock.now() - QUEUE_TIMEOUT)


async def _count(tx: Transaction, condition: sa.ColumnElement[bool]) -> int:
    return (await tx.execute(sa.select(sa.func.count()).where(condition))).scalar_one()
