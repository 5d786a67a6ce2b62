"""Keeps each relayed event until its consumers have it, so that NATS may lose all of its data."""

from datetime import timedelta

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.database import Database, Row, Transaction
from coinslot.chassis.events.bus import RETENTION, STREAM, Bus
from coinslot.chassis.tables import outbox, relayed

_CHECK_SECONDS = 5
# Long enough for the consumers of a new stream to declare themselves.
_UNHEARD_KEPT_FOR = timedelta(hours=1)

_CONTENT = ("subject", "payload", "headers")


class Custody:
    def __init__(self, database: Database, bus: Bus, clock: Clock) -> None:
        self._database = database
        self._bus = bus
        self._clock = clock

    async def take(self, tx: Transaction, sent: list[tuple[Row, int]], epoch: str) -> None:
        """Keep outbox rows, each with the place that it was given in the stream."""
        known = {"epoch": epoch, "relayed_at": self._clock.now()}
        rows = [
            {name: getattr(row, name) for name in _CONTENT} | known | {"sequence": sequence}
            for row, sequence in sent
        ]
        await tx.execute(relayed.insert(), rows)

    async def review(self) -> None:
        """Drop what was handled, and put what a lost stream held back in the outbox."""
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
