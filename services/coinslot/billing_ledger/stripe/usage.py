"""Reports completed usage of the metered units as meter events, and never twice.

Stripe is sent whole units. A fraction, or a refund, is carried into the user's next event.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass
from datetime import timedelta

import asyncpg

from coinslot.billing_ledger.payments.till import Till
from coinslot.billing_ledger.stripe.client import Rejected, Stripe
from coinslot.billing_ledger.stripe.objects import Meter, Object
from coinslot.billing_ledger.stripe.prices import stripe_name

log = logging.getLogger(__name__)

# Stripe remembers an identifier for 24 hours. After that, only reconciliation can tell whether
# an event arrived.
SAFE_TO_REPEAT = timedelta(hours=23)
# Stripe takes no event that is older than 35 days.
OLDEST = timedelta(days=34)

_BATCH = 10
_RETRY = timedelta(minutes=1)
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
_CLAIM = """
    UPDATE stripe_meter_events SET due_at = $2, first_tried_at = coalesce(first_tried_at, $1)
    WHERE id IN (
        SELECT id FROM stripe_meter_events
        WHERE NOT sent AND due_at <= $1 AND coalesce(first_tried_at, $1) > $3 AND used_at > $4
        ORDER BY due_at LIMIT $5 FOR UPDATE SKIP LOCKED
    )
    RETURNING id, customer_id, unit, value, used_at
"""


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
    till: Till
    stripe: Stripe
    units: Collection[str]

    async def start_counting(self) -> None:
        await self.till.database.fetch(_COUNT, list(self.units))

    async def cut_events(self) -> None:
        await self.till.database.fetch(_CUT, self.till.clock.now())

    async def send_batch(self) -> None:
        """Send one batch, or wait for one."""
        now = self.till.clock.now()
        events = await self.till.database.fetch(
            _CLAIM, now, now + _RETRY, now - SAFE_TO_REPEAT, now - OLDEST, _BATCH
        )
        if not events:
            await self.till.clock.sleep(_POLL_SECONDS)
        for failure in await asyncio.gather(*map(self._send, events), return_exceptions=True):
            if failure:
                raise failure

    async def _send(self, event: asyncpg.Record) -> None:
        try:
            await self.stripe.call(
                Object,
                self.stripe.v1.billing.meter_events.create_async,
                {
                    "identifier": str(event["id"]),
                    "event_name": stripe_name(event["unit"]),
                    "timestamp": int(event["used_at"].timestamp()),
                    "payload": {
                        "stripe_customer_id": event["customer_id"],
                        "value": str(event["value"]),
                    },
                },
            )
        except Rejected as rejection:
            # That is how Stripe answers a repeat.
            if "already exists" not in rejection.reason:
                log.warning("meter event rejected", extra={"cause": rejection.detail})
                return
        sent = "UPDATE stripe_meter_events SET sent = true WHERE id = $1"
        await self.till.database.fetch(sent, event["id"])
