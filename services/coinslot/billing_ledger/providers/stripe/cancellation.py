"""The two ways to end a subscription at Stripe. Each may be repeated."""

from coinslot.billing_ledger.providers.stripe import schedules
from coinslot.billing_ledger.providers.stripe.client import Stripe
from coinslot.billing_ledger.providers.stripe.objects import Object, Subscription
from coinslot.billing_ledger.providers.stripe.subscription_rules import CANCELLED_AS_UNPAID
from coinslot.billing_ledger.providers.stripe.subscriptions import PAID_UP


async def stop_billing(stripe: Stripe, subscription: Subscription) -> None:
    """End it with its period, or now if a payment is late and Stripe would go on trying."""
    if subscription.status not in PAID_UP:
        await as_unpaid(stripe, subscription)
        return
    # Stripe refuses to change the cancellation of a subscription that has a schedule.
    await schedules.release(stripe, subscription)
    update = stripe.v1.subscriptions.update_async
    await stripe.call(Object, update, subscription.id, {"cancel_at_period_end": True})


async def as_unpaid(stripe: Stripe, subscription: Subscription) -> None:
    """Cancel now. The comment lets any earlier payment that was kept run to its end."""
    await stripe.call(
        Object,
        stripe.v1.subscriptions.cancel_async,
        subscription.id,
        {"cancellation_details": {"comment": CANCELLED_AS_UNPAID}},
    )
