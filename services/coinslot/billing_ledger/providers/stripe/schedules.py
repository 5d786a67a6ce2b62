"""Subscription schedules, with which Stripe changes a plan at the end of its period."""

from typing import Any

from coinslot.billing_ledger.providers.stripe.client import Stripe
from coinslot.billing_ledger.providers.stripe.objects import (
    Object,
    Phase,
    Price,
    Schedule,
    Subscription,
)


async def change_at_period_end(
    stripe: Stripe, subscription: Subscription, old: Price, new: Price
) -> None:
    """Replaces any earlier schedule."""
    await release(stripe, subscription)
    service = stripe.v1.subscription_schedules
    made = await stripe.call(Schedule, service.create_async, {"from_subscription": subscription.id})
    current = made.phases[0]
    dates = {"start_date": current.start_date, "end_date": current.end_date}
    duration = {"duration": {"interval": new.interval}}
    phases: Any = [_terms(current, {}) | dates, _terms(current, {old.id: new.id}) | duration]
    await stripe.call(
        Object,
        service.update_async,
        made.id,
        {"phases": phases, "end_behavior": "release", "proration_behavior": "none"},
    )


async def release(stripe: Stripe, subscription: Subscription) -> None:
    """Drop the subscription's schedule, if it has one. The subscription goes on as it is."""
    if subscription.schedule:
        release_schedule = stripe.v1.subscription_schedules.release_async
        await stripe.call(Object, release_schedule, subscription.schedule)


def _terms(phase: Phase, new_prices: dict[str, str]) -> dict[str, Any]:
    """A phase's items and discounts, which an update would drop if they were not sent again."""
    return {
        "items": [
            item.model_dump(exclude_none=True) | {"price": new_prices.get(item.price, item.price)}
            for item in phase.items
        ],
        "discounts": [
            {"discount": one.discount} if one.discount else {"coupon": one.coupon}
            for one in phase.discounts
        ],
    }
