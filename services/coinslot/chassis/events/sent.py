"""The log of sent events. Each is kept until its consumers have it, in case NATS loses its data."""

from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.tables import outbox, relayed
from coinslot.chassis.events.bus import RETENTION, STREAM, Bus

_CHECK_SECONDS = 5
# For an event that no consumer listens to: long enough for a new stream's consumers to register.
_UNHEARD_KEPT_FOR = timedelta(hours=1)

_CONTENT = ("subject", "payload", "headers")


@dataclass(frozen=True)
class OutboxEntry:
    id: UUID
    position: int
    subject: str
    payload: bytes
    headers: dict[str, str]


class SentEvents:
    def __init__(self, database: Database, bus: Bus, clock: Clock) -> None:
        self._database = database
        self._bus = bus
        self._clock = clock

    async def keep(self, tx: Transaction, sent: list[tuple[OutboxEntry, int]], epoch: str) -> None:
        """Log outbox entries, each with its sequence number in the stream of this epoch."""
        known = {"epoch": epoch, "relayed_at": self._clock.now()}
        rows = [
            {name: getattr(entry, name) for name in _CONTENT} | known | {"sequence": sequence}
            for entry, sequence in sent
        ]
        await tx.execute(relayed.insert(), rows)

    async def review(self) -> None:
        """Forget the events that were handled. Those of a lost stream go back to the outbox."""
        await self._clock.sleep(_CHECK_SECONDS)
        held = await self._database.fetch("SELECT DISTINCT subject FROM relayed")
        if not held:
            return
        with self._bus.outages_as_unavailable():
            epoch = await self._bus.epoch(afresh=True)
            consumers = await (await self._bus.jetstream()).consumers_info(STREAM)
        now = self._clock.now()
        unheard = relayed.c.relayed_at < now - _UNHEARD_KEPT_FOR
        done = [relayed.c.relayed_at < now - RETENTION]
        for (subject,) in held:
            floors = [
                consumer.ack_floor.stream_seq if consumer.ack_floor else 0
                for consumer in consumers
                if consumer.config.filter_subject == subject
            ]
            heard = relayed.c.sequence <= min(floors) if floors else unheard
            done.append((relayed.c.subject == subject) & heard)
        # Each statement takes its rows from a locked list, so that two replicas never deadlock.
        free = sa.select(relayed.c.position).with_for_update(skip_locked=True)
        finished = free.where(relayed.c.epoch == epoch, sa.or_(*done))
        lost = (
            relayed.delete()
            .where(relayed.c.position.in_(free.where(relayed.c.epoch != epoch)))
            .returning(relayed)
            .cte("lost")
        )
        in_order = sa.select(*lost.c[_CONTENT]).order_by(lost.c.position)
        async with self._database.transaction() as tx:
            await tx.execute(relayed.delete().where(relayed.c.position.in_(finished)))
            await tx.execute(outbox.insert().from_select(_CONTENT, in_order))
