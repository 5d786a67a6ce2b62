"""Events are rows of the transaction that caused them, and reach NATS after it commits.

Delivery is at least once, and usually in order.
"""

import asyncio
from datetime import datetime, timedelta
from uuid import UUID, uuid4

import sqlalchemy as sa
from google.protobuf.message import Message
from opentelemetry.trace import SpanKind

from coinslot.chassis import tracing
from coinslot.chassis.background import Doorbell
from coinslot.chassis.clock import Clock
from coinslot.chassis.database import Database, Row, Transaction, after_commit
from coinslot.chassis.errors import Unavailable
from coinslot.chassis.events.bus import EVENT_ID, Bus, subject_of
from coinslot.chassis.events.custody import Custody
from coinslot.chassis.tables import outbox

_BATCH = 200
_LEASE = timedelta(seconds=10)
# For rows that another replica left behind; this one's own ring the doorbell.
_POLL_SECONDS = 2


def _row(event: Message) -> dict[str, object]:
    return {
        "subject": subject_of(event),
        "payload": event.SerializeToString(),
        "headers": tracing.headers() | {EVENT_ID: str(uuid4())},
    }


class Outbox:
    def __init__(self, database: Database, bus: Bus, clock: Clock) -> None:
        self._database = database
        self._bus = bus
        self._clock = clock
        self._doorbell = Doorbell(clock)
        self.custody = Custody(database, bus, clock)

    async def publish(self, tx: Transaction, *events: Message) -> None:
        if not events:
            return
        await tx.execute(outbox.insert(), [_row(event) for event in events])
        after_commit(tx, self._doorbell.ring)

    async def draft(self, event: Message, send_at: datetime) -> UUID:
        """Store an event that goes out as it is at `send_at`, unless it is completed before."""
        draft_id = uuid4()
        async with self._database.transaction() as tx:
            row = _row(event) | {"id": draft_id, "claimed_until": send_at}
            await tx.execute(outbox.insert(), row)
        return draft_id

    async def complete(self, draft_id: UUID, event: Message) -> None:
        async with self._database.transaction() as tx:
            final = outbox.update().values(payload=event.SerializeToString(), claimed_until=None)
            await tx.execute(final.where(outbox.c.id == draft_id))
        self._doorbell.ring()

    async def relay(self) -> None:
        """Send one batch, or wait for one. It is leased, so no lock is held while sending."""
        rows = await self._claim()
        if not rows:
            await self._doorbell.wait(_POLL_SECONDS)
            return
        ours = outbox.c.id.in_([row.id for row in rows])
        try:
            with self._bus.outages_as_unavailable():
                epoch = await self._bus.epoch()
                places = await asyncio.gather(*map(self._send, rows))
        except Unavailable:
            async with self._database.transaction() as tx:
                await tx.execute(outbox.update().where(ours).values(claimed_until=None))
            raise
        async with self._database.transaction() as tx:
            await tx.execute(outbox.delete().where(ours))
            await self.custody.take(tx, list(zip(rows, places, strict=True)), epoch)

    async def _claim(self) -> list[Row]:
        now = self._clock.now()
        free = (
            sa.select(outbox.c.id)
            .where(sa.or_(outbox.c.claimed_until.is_(None), outbox.c.claimed_until <= now))
            .order_by(outbox.c.position)
            .limit(_BATCH)
            .with_for_update(skip_locked=True)
        )
        claim = outbox.update().where(outbox.c.id.in_(free)).values(claimed_until=now + _LEASE)
        async with self._database.transaction() as tx:
            rows = await tx.execute(claim.returning(outbox))
        return sorted(rows, key=lambda row: row.position)

    async def _send(self, row: Row) -> int:
        name = f"publish.{row.subject.rpartition('.')[2]}"
        with tracing.span(name, SpanKind.PRODUCER, parent=row.headers):
            headers = row.headers | tracing.headers() | {"Nats-Msg-Id": str(row.id)}
            jetstream = await self._bus.jetstream()
            return (await jetstream.publish(row.subject, row.payload, headers=headers)).seq
