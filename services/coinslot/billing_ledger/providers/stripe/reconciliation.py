"""Stripe's part of a reconciliation: finds whatever a lost event would have told us."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import partial
from uuid import UUID

from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.reconciliation import Report
from coinslot.billing_ledger.payments.records import Provider, Status
from coinslot.billing_ledger.providers.stripe import fetch_order, usage
from coinslot.billing_ledger.providers.stripe.client import Stripe
from coinslot.billing_ledger.providers.stripe.fulfilment import Fulfilment
from coinslot.billing_ledger.providers.stripe.objects import (
    MeterSummary,
    Object,
    RefundOrDispute,
    Session,
    Subscription,
)
from coinslot.billing_ledger.providers.stripe.prices import stripe_name
from coinslot.billing_ledger.providers.stripe.subscriptions import Subscriptions
from coinslot.chassis.db.records import from_row
from coinslot.chassis.errors import Error, Transient

# How long after it was made each can still change. A delayed payment or a refund takes weeks.
_PAYMENTS_SETTLE = timedelta(days=35)
_DISPUTES_SETTLE = timedelta(days=365)
_METERS_LAG = timedelta(hours=1)
_AT_ONCE = 4
_METERS_PAGE = 100

_SEEN = """
    WITH seen AS (
        UPDATE stripe_subscriptions SET seen_ticket = greatest(seen_ticket, $3) WHERE id = ANY($1)
        RETURNING id, fingerprint
    )
    SELECT listed.id, fingerprint
    FROM unnest($1::text[], $2::text[]) listed (id, customer) LEFT JOIN seen USING (id)
    WHERE (SELECT true FROM stripe_customers c WHERE c.id = listed.customer)
"""
_NOT_SEEN = """
    SELECT s.id FROM stripe_subscriptions s
    JOIN paid_tiers t ON (t.provider, t.key) = ('stripe', s.id)
    WHERE s.seen_ticket < $1 AND t.standing <> 'ended' AND t.lapses_at > $2 LIMIT 1000
"""
_TWICE_SUBSCRIBED = """
    SELECT user_id FROM paid_tiers
    WHERE subscription AND standing <> 'ended' AND NOT cancel_at_period_end AND lapses_at > $1
    GROUP BY user_id HAVING count(*) > 1 LIMIT 1000
"""
_METER_TOTALS = """
    SELECT customer_id, unit,
        coalesce(sum(value) FILTER (WHERE sent), 0) AS sent,
        coalesce(sum(value) FILTER (WHERE NOT sent), 0) AS unsure,
        array_agg(id) FILTER (WHERE NOT sent) AS unsure_ids
    FROM stripe_meter_events
    WHERE (customer_id, unit) > ($1, $2) AND used_at >= $3 AND used_at < $4
    GROUP BY customer_id, unit ORDER BY customer_id, unit LIMIT $5
"""
_ARRIVED = "UPDATE stripe_meter_events SET sent = true WHERE id = ANY($1)"
_SEND_AGAIN = "UPDATE stripe_meter_events SET first_tried_at = NULL WHERE id = ANY($1)"
_FORGET_METER_EVENTS = "DELETE FROM stripe_meter_events WHERE used_at < $1"

# The name of a Stripe object, and a check that says whether it repaired our record.
Check = tuple[str, Callable[[], Awaitable[bool]]]


@dataclass(frozen=True)
class _MeterTotals:
    customer_id: str
    unit: str
    sent: Decimal
    # The sum and the ids of the events that Stripe has not acknowledged.
    unsure: Decimal
    unsure_ids: list[UUID] | None


class Mismatch(Error):
    """A difference that it is not safe to repair."""


@dataclass(frozen=True)
class StripeReconciliation:
    deps: PaymentDependencies
    stripe: Stripe
    subscriptions: Subscriptions
    fulfilment: Fulfilment

    async def __call__(self, report: Report, last_run_at: datetime | None) -> None:
        since = last_run_at or datetime.fromtimestamp(0, UTC)
        await self._checkouts(report, since - _PAYMENTS_SETTLE)
        await self._subscriptions(report)
        await self._reversals(report, since)
        await self._meters(report)

    async def _checkouts(self, report: Report, since: datetime) -> None:
        async for page in self.stripe.pages(
            Session,
            self.stripe.v1.checkout.sessions.list_async,
            {
                "status": "complete",
                "created": {"gte": _unix(since)},
                "expand": ["data.payment_intent"],
            },
        ):
            packs = {one.id: one for one in page if one.mode == "payment"}
            async with self.deps.database.transaction() as tx:
                known = await self.deps.purchases.find_all(tx, Provider.STRIPE, list(packs))
            settled = {key for key, purchase in known.items() if purchase.status is Status.PAID}
            await _run(
                report,
                (
                    (f"checkout {key}", partial(self.fulfilment.checkout, session))
                    for key, session in packs.items()
                    if key not in settled
                ),
            )

    async def _subscriptions(self, report: Report) -> None:
        database, now = self.deps.database, self.deps.clock.now()
        ticket = await fetch_order.next_ticket(database)
        async for page in self.stripe.pages(
            Subscription,
            self.stripe.v1.subscriptions.list_async,
            {"status": "all", "expand": ["data.latest_invoice"]},
        ):
            listed = {one.id: one for one in page}
            ours = await database.fetch(_SEEN, list(listed), [one.customer for one in page], ticket)
            await _run(
                report,
                (
                    (f"subscription {key}", partial(self._refresh, key))
                    for key, fingerprint in ours
                    if fingerprint != self.subscriptions.fingerprint(listed[key])
                ),
            )
        # Subscriptions that Stripe lacks are only reported: the key may be another account's.
        for [key] in await database.fetch(_NOT_SEEN, ticket, now):
            report.problem(f"Stripe does not have subscription {key}.")
        for [user_id] in await database.fetch(_TWICE_SUBSCRIBED, now):
            report.problem(f"User {user_id} pays for more than one subscription.")

    async def _refresh(self, subscription_id: str) -> bool:
        await self.subscriptions.refresh(subscription_id)
        return True

    async def _reversals(self, report: Report, since: datetime) -> None:
        stripe, v1 = self.stripe, self.stripe.v1
        refunds_since, disputes_since = since - _PAYMENTS_SETTLE, since - _DISPUTES_SETTLE
        for pages in (
            stripe.pages(
                RefundOrDispute, v1.refunds.list_async, {"created": {"gte": _unix(refunds_since)}}
            ),
            stripe.pages(
                RefundOrDispute, v1.disputes.list_async, {"created": {"gte": _unix(disputes_since)}}
            ),
        ):
            async for page in pages:
                charges = {one.charge for one in page if one.charge}
                check = self.fulfilment.charge
                await _run(
                    report, ((f"charge {key}", partial(check, Object(id=key))) for key in charges)
                )

    async def _meters(self, report: Report) -> None:
        # Stripe sums whole minutes only.
        now = self.deps.clock.now().replace(second=0, microsecond=0)
        start, end = now - usage.OLDEST, now - _METERS_LAG
        fetch, after = self.deps.database.fetch, ("", "")
        await fetch(_FORGET_METER_EVENTS, now - 3 * usage.OLDEST)
        while rows := await fetch(_METER_TOTALS, *after, start, end, _METERS_PAGE):
            totals = [from_row(_MeterTotals, dict(row)) for row in rows]
            check = partial(self._meter, await usage.meters(self.stripe), start, end)
            await _run(
                report,
                ((f"{one.unit} of {one.customer_id}", partial(check, one)) for one in totals),
            )
            after = totals[-1].customer_id, totals[-1].unit

    async def _meter(
        self, meters: dict[str, str], start: datetime, end: datetime, ours: _MeterTotals
    ) -> bool:
        meter_id = meters.get(stripe_name(ours.unit))
        if meter_id is None:
            raise Mismatch("Stripe has no such meter. Run `coinslot stripe sync`.")
        summaries = await self.stripe.all(
            MeterSummary,
            self.stripe.v1.billing.meters.event_summaries.list_async,
            meter_id,
            {"customer": ours.customer_id, "start_time": _unix(start), "end_time": _unix(end)},
        )
        theirs = round(sum(summary.aggregated_value for summary in summaries))
        used = ours.sent + ours.unsure
        if theirs not in (ours.sent, used):
            raise Mismatch(f"Stripe has counted {theirs}, and the ledger {used}.")
        if ours.unsure:
            repair = _ARRIVED if theirs == used else _SEND_AGAIN
            await self.deps.database.fetch(repair, ours.unsure_ids)
        return bool(ours.unsure)


async def _run(report: Report, checks: Iterable[Check]) -> None:
    """Run the checks. An outage ends the run; any other error is reported as a problem."""
    turns = asyncio.Semaphore(_AT_ONCE)

    async def run(name: str, check: Callable[[], Awaitable[bool]]) -> None:
        try:
            async with turns:
                if await check():
                    report.repaired(f"Brought {name} up to date.")
        except Transient:
            raise
        except Error as error:
            report.problem(f"Could not reconcile {name}: {error.detail}")

    for failure in await asyncio.gather(*(run(*one) for one in checks), return_exceptions=True):
        if failure:
            raise failure


def _unix(moment: datetime) -> int:
    return max(int(moment.timestamp()), 0)
