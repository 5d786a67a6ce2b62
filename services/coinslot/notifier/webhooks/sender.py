"""Posts the deliveries that are due. Each endpoint has its own slots, so none waits for another."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from http import HTTPStatus
from uuid import UUID

import sqlalchemy as sa
from standardwebhooks import Webhook

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.leases import Lease
from coinslot.chassis.errors import Error
from coinslot.chassis.http import HttpClient
from coinslot.chassis.telemetry import metrics, tracing
from coinslot.chassis.work.background import Background, logging_failure
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.notifier.webhooks import retries
from coinslot.notifier.webhooks.deliveries import Delivery, Status
from coinslot.notifier.webhooks.endpoints import Endpoints
from coinslot.notifier.webhooks.tables import deliveries, endpoints

log = logging.getLogger(__name__)

TIMEOUT_SECONDS = 15
# The requests that one replica has open to one endpoint.
SLOTS = 8

_LEASE = Lease(
    deliveries.c.due_at,
    timedelta(seconds=2 * TIMEOUT_SECONDS),
    order_by=[deliveries.c.due_at, deliveries.c.position],
)
_POLL_SECONDS = 2
_WITH_DUE_DELIVERIES = """
    SELECT id, url FROM webhook_endpoints e
    WHERE NOT disabled AND coalesce(paused_until <= $1, true)
        AND (SELECT min(due_at) FROM webhook_deliveries WHERE endpoint_id = e.id) <= $1
"""

_attempts = metrics.counter("coinslot.webhooks.attempts", "Attempts at a webhook, by outcome.")


@dataclass(frozen=True)
class _Answer:
    # For the delivery log.
    result: str
    # 0 if no HTTP reply came.
    status: int = 0
    retry_after: str = ""


@dataclass(frozen=True)
class Sender:
    database: Database
    endpoints: Endpoints
    http: HttpClient
    background: Background
    wakeup: Wakeup
    clock: Clock
    # Slots in use, by endpoint.
    _busy: Counter[UUID] = field(default_factory=Counter)

    async def send_due(self) -> None:
        """Fill each endpoint's free slots, and wait until a slot is free or more is due."""
        for endpoint_id, url in await self.database.fetch(_WITH_DUE_DELIVERIES, self.clock.now()):
            if self._busy[endpoint_id] < SLOTS:
                # A secret that can't be opened stops only its own endpoint.
                with logging_failure("webhooks"):
                    await self._fill_slots(endpoint_id, url)
        await self.wakeup.wait(_POLL_SECONDS)

    async def _fill_slots(self, endpoint_id: UUID, url: str) -> None:
        now = self.clock.now()
        async with self.database.transaction() as tx:
            claimed = await _LEASE.claim(
                tx,
                Delivery,
                now,
                deliveries.c.endpoint_id == endpoint_id,
                limit=SLOTS - self._busy[endpoint_id],
                values={"attempts": deliveries.c.attempts + 1, "last_attempt_at": now},
            )
            secrets = await self.endpoints.secrets_in_use(tx, endpoint_id)
        self._busy[endpoint_id] += len(claimed)
        for delivery in claimed:
            self.background.spawn("webhooks", self._attempt(delivery, url, secrets))

    async def _attempt(self, delivery: Delivery, url: str, secrets: Sequence[str]) -> None:
        try:
            await self._record(delivery, await self._post(delivery, url, secrets))
        finally:
            self._busy[delivery.endpoint_id] -= 1
            self.wakeup.wake()

    async def _post(self, delivery: Delivery, url: str, secrets: Sequence[str]) -> _Answer:
        headers = signed_headers(str(delivery.id), self.clock.now(), delivery.body, secrets)
        try:
            with tracing.span("webhook.send"):
                reply = await self.http.request(
                    "POST", url, data=delivery.body.encode(), headers=headers, skip_body=True
                )
        except Error as error:
            return _Answer(error.detail)
        return _Answer(f"HTTP {reply.status}", reply.status, reply.headers.get("Retry-After", ""))

    async def _record(self, delivery: Delivery, answer: _Answer) -> None:
        now = self.clock.now()
        row = deliveries.update().filter_by(id=delivery.id).values(last_result=answer.result)
        if 200 <= answer.status < 300:
            status, due_at = Status.DELIVERED, None
        else:
            due_at = retries.next_attempt_at(delivery.attempts, delivery.queued_at, now)
            status = Status.PENDING if due_at else Status.FAILED
            # A failure must not undo a replay, or a later attempt, that came in the meantime.
            row = row.filter_by(due_at=delivery.due_at)
        endpoint = endpoints.update().filter_by(id=delivery.endpoint_id)
        async with self.database.transaction() as tx:
            if answer.status == HTTPStatus.GONE:
                await tx.execute(endpoint.values(disabled=True))
            elif until := retries.pause_until(answer.status, answer.retry_after, now):
                latest = sa.func.greatest(endpoints.c.paused_until, until)
                await tx.execute(endpoint.values(paused_until=latest))
            await tx.execute(row.values(status=status, due_at=due_at))
        _attempts.add(1, {"outcome": "retried" if status is Status.PENDING else status.value})
        if status is Status.FAILED:
            log.error("webhook failed", extra={"delivery_id": delivery.id, "cause": answer.result})


def signed_headers(
    message_id: str, now: datetime, body: str, secrets: Sequence[str]
) -> dict[str, str]:
    signatures = (Webhook(secret).sign(message_id, now, body) for secret in secrets)
    return {
        "content-type": "application/json",
        "user-agent": "Coinslot",
        "webhook-id": message_id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": " ".join(signatures),
    }
