"""Events are rows of the transaction that caused them, and reach NATS after it commits.

Delivery is at least once, and usually in order.
"""

import asyncio
import time
from datetime import datetime, timedelta
from uuid import UUID, uuid4

from google.protobuf.message import Message
from opentelemetry.trace import SpanKind

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, after_commit
from coinslot.chassis.db.leases import Lease
from coinslot.chassis.db.tables import outbox
from coinslot.chassis.errors import Unavailable
from coinslot.chassis.events.bus import (
    EVENT_ID,
    PUBLISHED_AT,
    REFUSES_EVENTS,
    Bus,
    publish_probe,
    subject_of,
)
from coinslot.chassis.events.sent import OutboxEntry, SentEvents
from coinslot.chassis.telemetry import tracing
from coinslot.chassis.work.wakeup import Wakeup

_BATCH = 200
_LEASE = Lease(
    outbox.c.claimed_until, timedelta(seconds=10), order_by=[outbox.c.position], unset_is_due=True
)
# For rows that another replica left behind; rows written here wake the relay at once.
_POLL_SECONDS = 2
# Connecting, or a change of leader in NATS, takes less than this and is no fault.
_FAULT_AFTER_SECONDS = 3


def _row(event: Message, now: datetime) -> dict[str, object]:
    return {
        "subject": subject_of(event),
        "payload": event.SerializeToString(),
        "headers": tracing.headers() | {EVENT_ID: str(uuid4()), PUBLISHED_AT: now.isoformat()},
    }


class Outbox:
    def __init__(self, database: Database, bus: Bus, clock: Clock) -> None:
        self._database = database
        self._bus = bus
        self._clock = clock
        self._wakeup = Wakeup(clock)
        self.sent = SentEvents(database, bus, clock)
        self._refused = False
        self._well_at = time.monotonic()

    async def publish(self, tx: Transaction, *events: Message) -> None:
        if not events:
            return
        await tx.execute(outbox.insert(), [_row(event, self._clock.now()) for event in events])
        after_commit(tx, self._wakeup.wake)

    async def draft(self, event: Message, send_at: datetime) -> UUID:
        """Store an event that goes out as it is at `send_at`, unless it is completed before."""
        draft_id = uuid4()
        async with self._database.transaction() as tx:
            row = _row(event, self._clock.now()) | {"id": draft_id, "claimed_until": send_at}
            await tx.execute(outbox.insert(), row)
        return draft_id

    async def complete(self, draft_id: UUID, event: Message) -> None:
        async with self._database.transaction() as tx:
            final = outbox.update().values(payload=event.SerializeToString(), claimed_until=None)
            await tx.execute(final.where(outbox.c.id == draft_id))
        self._wakeup.wake()

    async def relay(self) -> None:
        """Send one batch, or wait for one. It is leased, so no lock is held while sending."""
        entries = await self._claim()
        if not entries:
            if self._refused:
                await self._probe()
            await self._wakeup.wait(_POLL_SECONDS)
            return
        ours = outbox.c.id.in_([entry.id for entry in entries])
        try:
            with self._bus.outages_as_unavailable():
                epoch = await self._bus.epoch()
                sequences = await asyncio.gather(*map(self._send, entries))
        except Unavailable:
            self._refused = True
            async with self._database.transaction() as tx:
                await tx.execute(outbox.update().where(ours).values(claimed_until=None))
            raise
        self._refused = False
        async with self._database.transaction() as tx:
            await tx.execute(outbox.delete().where(ours))
            await self.sent.keep(tx, list(zip(entries, sequences, strict=True)), epoch)

    async def fault(self) -> str | None:
        """What keeps events from leaving, and what to do."""
        connected = self._bus.client.is_connected
        if connected and not self._refused:
            self._well_at = time.monotonic()
        if time.monotonic() - self._well_at < _FAULT_AFTER_SECONDS:
            return None
        if connected:
            return REFUSES_EVENTS
        return "NATS does not answer, so events wait. Check it, and COINSLOT_NATS_URL."

    async def _probe(self) -> None:
        """The refused events may be with another replica, which says nothing about NATS."""
        with self._bus.outages_as_unavailable():
            await publish_probe(await self._bus.jetstream())
        self._refused = False

    async def _claim(self) -> list[OutboxEntry]:
        async with self._database.transaction() as tx:
            entries = await _LEASE.claim(tx, OutboxEntry, self._clock.now(), limit=_BATCH)
        return sorted(entries, key=lambda entry: entry.position)

    async def _send(self, entry: OutboxEntry) -> int:
        name = f"publish.{entry.subject.rpartition('.')[2]}"
        with tracing.span(name, SpanKind.PRODUCER, parent=entry.headers):
            headers = entry.headers | tracing.headers() | {"Nats-Msg-Id": str(entry.id)}
            jetstream = await self._bus.jetstream()
            return (await jetstream.publish(entry.subject, entry.payload, headers=headers)).seq
