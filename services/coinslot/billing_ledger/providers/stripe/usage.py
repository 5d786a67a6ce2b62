"""Reports completed usage of the metered units as meter events, and never twice.

Stripe is sent whole units. A fraction, or a refund, is carried into the user's next event.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.providers.stripe.client import Rejected, Stripe
from coinslot.billing_ledger.providers.stripe.objects import Meter, Object
from coinslot.billing_ledger.providers.stripe.prices import stripe_name
from coinslot.billing_ledger.providers.stripe.tables import meter_events
from coinslot.chassis.db.leases import Lease

log = logging.getLogger(__name__)

# Stripe remembers an identifier for 24 hours. After that, only reconciliation can tell whether
# an event arrived.
SAFE_TO_REPEAT = timedelta(hours=23)
# Stripe takes no event that is older than 35 days.
OLDEST = timedelta(days=34)

_BATCH = 10
# The lease is also the wait before a failed event is sent again.
_LEASE = Lease(meter_events.c.due_at, timedelta(minutes=1))
_POLL_SECONDS = 10

_COUNT = """
    WITH no_longer_metered AS (DELETE FROM stripe_usage WHERE unit <> ALL($1))
    INSERT INTO stripe_usage (user_id, unit)
    SELECT user_id, unnest($1::text[]) FROM stripe_customers WHERE current ORDER BY 1, 2
    ON CONFLICT DO NOTHING
"""
_CUT = """
    WITH due AS (
        SELECT u.user_id, u.unit, u.unreported_milli / 1000 AS value, c.id AS customer_id
        FROM stripe_usage u JOIN stripe_customers c ON c.user_id = u.user_id AND c.current
        WHERE u.unreported_milli >= 1000
        FOR UPDATE OF u SKIP LOCKED
    ), taken AS (
        UPDATE stripe_usage u SET unreported_milli = u.unreported_milli - 1000 * due.value
        FROM due WHERE (u.user_id, u.unit) = (due.user_id, due.unit)
    )
    INSERT INTO stripe_meter_events (customer_id, unit, value, used_at, due_at)
    SELECT customer_id, unit, value, date_trunc('second', $1::timestamptz), $1 FROM due
"""


@dataclass(frozen=True)
class MeterEvent:
    id: UUID
    customer_id: str
    unit: str
    value: int
    used_at: datetime


async def meters(stripe: Stripe) -> dict[str, str]:
    """The ids of the account's meters, by event name."""
    found = await stripe.all(Meter, stripe.v1.billing.meters.list_async, {"status": "active"})
    return {meter.event_name: meter.id for meter in found}


async def sync_meters(stripe: Stripe, units: Collection[str]) -> AsyncIterator[str]:
    existing = await meters(stripe) if units else {}
    for unit in units:
        if stripe_name(unit) not in existing:
            await stripe.call(
                Object,
                stripe.v1.billing.meters.create_async,
                {
                    "display_name": unit,
                    "event_name": stripe_name(unit),
                    "default_aggregation": {"formula": "sum"},
                },
            )
            yield f"Created the meter {stripe_name(unit)}."


@dataclass(frozen=True)
class Usage:
    deps: PaymentDependencies
    stripe: Stripe
    units: Collection[str]

    async def start_counting(self) -> None:
        await self.deps.database.fetch(_COUNT, list(self.units))

    async def cut_events(self) -> None:
        await self.deps.database.fetch(_CUT, self.deps.clock.now())

    async def send_batch(self) -> None:
        """Send one batch, or wait for one."""
        now = self.deps.clock.now()
        first_tried_at = sa.func.coalesce(meter_events.c.first_tried_at, now)
        async with self.deps.database.transaction() as tx:
            events = await _LEASE.claim(
                tx,
                MeterEvent,
                now,
                ~meter_events.c.sent,
                first_tried_at > now - SAFE_TO_REPEAT,
                meter_events.c.used_at > now - OLDEST,
                limit=_BATCH,
                values={"first_tried_at": first_tried_at},
            )
        if not events:
            await self.deps.clock.sleep(_POLL_SECONDS)
        queues = defaultdict(list)
        for event in events:
            queues[event.customer_id, event.unit].append(event)
        sending = map(self._send_in_turn, queues.values())
        for failure in await asyncio.gather(*sending, return_exceptions=True):
            if failure:
                raise failure

    async def _send_in_turn(self, events: list[MeterEvent]) -> None:
        """Stripe takes one call at a time for a customer and meter, and answers others with 429."""
        for event in events:
            await self._send(event)

    async def _send(self, event: MeterEvent) -> None:
        try:
            await self.stripe.call(
                Object,
                self.stripe.v1.billing.meter_events.create_async,
                {
                    "identifier": str(event.id),
                    "event_name": stripe_name(event.unit),
                    "timestamp": int(event.used_at.timestamp()),
                    "payload": {
                        "stripe_customer_id": event.customer_id,
                        "value": str(event.value),
                    },
                },
            )
        except Rejected as rejection:
            # Stripe answers a repeated meter event with "already exists".
            if "already exists" not in rejection.reason:
                log.warning("meter event rejected", extra={"cause": rejection.detail})
                return
        sent = "UPDATE stripe_meter_events SET sent = true WHERE id = $1"
        await self.deps.database.fetch(sent, event.id)
