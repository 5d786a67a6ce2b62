"""GPU slots, and the queue for them. They are counted in the database, so replicas share a cap."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.api.invoicing.v1.events_pb2 import ResourceChanged
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.session_proxy.errors import QueueFull
from coinslot.session_proxy.metering import Run
from coinslot.session_proxy.reservations import Reservations, held_by
from coinslot.session_proxy.session import QUEUE_PATIENCE, Session, State
from coinslot.session_proxy.store import Store, read, row_of
from coinslot.session_proxy.tables import sessions

MAX_QUEUED = 10_000


class Slots:
    def __init__(
        self, database: Database, store: Store, clock: Clock, reservations: Reservations
    ) -> None:
        self._database = database
        self._store = store
        self._clock = clock
        self._reservations = reservations

    async def request(
        self,
        user_id: UUID,
        priority: int,
        funds_milli: int,
        *,
        enforced: bool = True,
        extras: str = "",
    ) -> Session:
        """Open a session, in a slot or in the queue. A user who has one gets that one."""
        theirs = sessions.select().where(
            sessions.c.user_id == user_id, sessions.c.state != State.CLOSED
        )
        async with self._turn() as tx:
            if existing := await read(tx, theirs):
                return existing[0]
            included = await tx.scalar(held_by(user_id))
            if included is None and await _count(tx, self._waiting()) >= MAX_QUEUED:
                raise QueueFull
            now = self._clock.now()
            new = Session(
                uuid4(),
                user_id,
                priority,
                now,
                now,
                now + QUEUE_PATIENCE,
                funds_milli,
                enforced=enforced,
                extras=extras,
            ).with_time(included=bool(included))
            await tx.execute(sessions.insert().values(row_of(new)))
            await self._fill(tx, newcomer=new.id)
            return (await read(tx, theirs))[0]

    async def release(self, session_id: UUID, *last_seen: Run) -> Session:
        """Pass a closed session's slot to whoever is next."""
        async with self._turn() as tx:
            session = await self._store.change_in(tx, session_id, lambda s: s.released(*last_seen))
            await self._fill(tx)
            return session

    async def fill(self) -> None:
        async with self._turn() as tx:
            await self._fill(tx)

    async def follow(self, change: ResourceChanged) -> None:
        """Set a slot aside for a resource, or return it to the pool. It always answers."""
        async with self._turn() as tx:
            await self._reservations.note(tx, change, self._clock.now())
            await self._fill(tx)
            await self._reservations.report(tx, UUID(change.resource_id))

    async def includes_time(self, user_id: UUID) -> bool:
        async with self._database.transaction() as tx:
            return bool(await tx.scalar(held_by(user_id)))

    async def contended(self, user_id: UUID) -> bool:
        """Whether someone is waiting who could have this user's slot."""
        async with self._database.transaction() as tx:
            if await tx.scalar(held_by(user_id)) is not None:
                return False
            return bool(await tx.scalar(sa.select(sa.exists().where(self._waiting()))))

    async def queue_position(self, session: Session) -> int:
        if session.state is not State.QUEUED:
            return 0
        rank = sa.tuple_(-sessions.c.priority, sessions.c.position)
        ahead = self._waiting() & (rank < (-session.priority, session.position))
        async with self._database.transaction() as tx:
            return await _count(tx, ahead) + 1

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[Transaction]:
        async with self._database.transaction() as tx:
            # Always before any row lock, so that the two can't deadlock.
            await advisory_lock(tx, "slots")
            yield tx

    async def _fill(self, tx: Transaction, newcomer: UUID | None = None) -> None:
        unused = self._reservations.capacity - await _count(tx, sessions.c.holds_slot)
        free, owners = await self._reservations.set_aside(tx, unused)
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
            rule = partial(Session.given_slot, now=self._clock.now(), waited=session_id != newcomer)
            await self._store.change_in(tx, session_id, rule)

    def _waiting(self) -> sa.ColumnElement[bool]:
        # A literal, because a prepared plan can't match a parameter to the partial index.
        queued = sessions.c.state == sa.literal_column("'queued'")
        return queued & (sessions.c.polled_at > self._clock.now() - QUEUE_PATIENCE)


async def _count(tx: Transaction, condition: sa.ColumnElement[bool]) -> int:
    return (await tx.execute(sa.select(sa.func.count()).where(condition))).scalar_one()
