"""The delivery log: a row for each event and endpoint. Its pending rows are the queue."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Any
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.api.auth.v1.events_pb2 import UserDeleted
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, after_commit
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import NotFound
from coinslot.chassis.events import consumer, dead_letters
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.notifier import recipients
from coinslot.notifier.values import as_json
from coinslot.notifier.webhooks.payloads import PAYLOADS, Payload
from coinslot.notifier.webhooks.tables import deliveries, endpoints

RETENTION = timedelta(days=30)

_FORGET_AT_ONCE = 10_000


class Status(StrEnum):
    PENDING = "pending"
    DELIVERED = "delivered"
    FAILED = "failed"


@dataclass(frozen=True)
class Delivery:
    id: UUID
    endpoint_id: UUID
    type: str
    body: str
    status: Status
    attempts: int
    last_result: str
    last_attempt_at: datetime | None
    created_at: datetime
    queued_at: datetime
    due_at: datetime | None


@dataclass(frozen=True)
class DeliveryLog:
    database: Database
    # Tells this replica's sender that something is due.
    wakeup: Wakeup
    clock: Clock

    async def enqueue(self, event: Any, received: consumer.Delivery) -> None:
        """Store a delivery for each endpoint that wants the event, which is one of `PAYLOADS`."""
        if not (payload := PAYLOADS[type(event)](event)):
            return
        wants = (endpoints.c.types == []) | (sa.any_(endpoints.c.types) == payload.type.value)
        # The lock waits for an endpoint that is being removed, which is then left out.
        wanting = sa.select(endpoints.c.id).where(wants).with_for_update(read=True, key_share=True)
        user_id = None if isinstance(event, UserDeleted) else UUID(event.user_id)
        now = self.clock.now()
        async with self.database.transaction() as tx:
            if not await received.is_first(tx):
                return
            endpoint_ids = (await tx.scalars(wanting)).all()
            if not endpoint_ids or (user_id and not await recipients.lock(tx, user_id)):
                return
            body = _body(payload, event.user_id, received.published_at or now)
            row = {"user_id": user_id, "type": payload.type, "body": body, "created_at": now}
            rows = [row | _queued(now) | {"id": uuid4(), "endpoint_id": e} for e in endpoint_ids]
            await tx.execute(deliveries.insert(), rows)
            after_commit(tx, self.wakeup.wake)

    async def page(self, page: Page, **filters: object) -> tuple[list[Delivery], str]:
        """`filters` are values of columns. None is any value."""
        given = {column: value for column, value in filters.items() if value is not None}
        query = deliveries.select().filter_by(**given)
        async with self.database.transaction() as tx:
            return await page.fetch(tx, Delivery, query, deliveries.c.position)

    async def replay(self, delivery_or_endpoint_id: UUID) -> int:
        """Queue one delivery again, or all that an endpoint has not accepted. Says how many."""
        the_one = deliveries.c.id == delivery_or_endpoint_id
        async with self.database.transaction() as tx:
            owner_id = await tx.scalar(sa.select(deliveries.c.endpoint_id).where(the_one))
            endpoint_id = owner_id or delivery_or_endpoint_id
            resume = endpoints.update().values(disabled=False, paused_until=None)
            if not (await tx.execute(resume.filter_by(id=endpoint_id))).rowcount:
                raise NotFound("There is no such delivery or webhook.")
            unaccepted = deliveries.c.status.in_([Status.PENDING, Status.FAILED])
            again = deliveries.update().filter_by(endpoint_id=endpoint_id)
            again = again.where(the_one if owner_id else unaccepted)
            after_commit(tx, self.wakeup.wake)
            return (await tx.execute(again.values(_queued(self.clock.now())))).rowcount

    async def erase_dead_letters(self, user_id: str) -> None:
        """A deleted user's deliveries go with their row in `recipients`, but these do not."""

        def theirs(event: Any) -> bool:
            return bool(event.user_id == user_id)

        async with self.database.transaction() as tx:
            for event_type in PAYLOADS:
                await dead_letters.erase(tx, event_type, theirs)

    async def forget_old(self) -> None:
        old = deliveries.c.queued_at < self.clock.now() - RETENTION
        some = sa.select(deliveries.c.id).where(old).limit(_FORGET_AT_ONCE)
        forget = deliveries.delete().where(deliveries.c.id.in_(some))
        while True:
            async with self.database.transaction() as tx:
                if (await tx.execute(forget)).rowcount < _FORGET_AT_ONCE:
                    return


def _queued(now: datetime) -> dict[str, object]:
    return {"status": Status.PENDING, "attempts": 0, "queued_at": now, "due_at": now}


def _body(payload: Payload, user_id: str, occurred_at: datetime) -> str:
    timestamp = f"{occurred_at.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%fZ}"
    data = {"user_id": user_id, **payload.data}
    return as_json({"type": payload.type, "timestamp": timestamp, "data": data})
