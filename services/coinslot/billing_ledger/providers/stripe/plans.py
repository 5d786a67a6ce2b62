"""What a user can do with their subscription. Each asks for a state, so a repeat does nothing."""

from dataclasses import dataclass
from uuid import UUID

from stripe.params import SubscriptionUpdateParams

from coinslot.billing_ledger.payments.records import PaidTier
from coinslot.billing_ledger.providers.stripe.client import Missing, Stripe
from coinslot.billing_ledger.providers.stripe.customers import Customers
from coinslot.billing_ledger.providers.stripe.objects import Object, Subscription
from coinslot.billing_ledger.providers.stripe.prices import Prices
from coinslot.billing_ledger.providers.stripe.subscriptions import Subscriptions
from coinslot.chassis.errors import Conflict, Invalid, NotFound

_PAID_UP = ("active", "trialing")


class NoSubscription(NotFound):
    code = "NO_SUBSCRIPTION"
    default_detail = "You have no subscription through Stripe."


class NotPaidUp(Conflict):
    code = "SUBSCRIPTION_NOT_PAID"
    default_detail = "Pay the open invoice in the portal before you change the plan."


@dataclass(frozen=True)
class Plans:
    stripe: Stripe
    customers: Customers
    prices: Prices
    subscriptions: Subscriptions

    async def change(self, user_id: UUID, typed: str) -> PaidTier | None:
        name, product = self.prices.on_sale(typed)
        if not product.interval:
            raise Invalid("product must be a subscription.", field="product")
        subscription = await self._running(user_id)
        if subscription.status not in _PAID_UP:
            raise NotPaidUp
        item, current, _ = self.subscriptions.plan_of(subscription)
        if current != name:
            if item.price.currency != product.currency:
                raise Invalid(f"product must be priced in {item.price.currency}.", field="product")
            change: SubscriptionUpdateParams = {
                "items": [{"id": item.id, "price": (await self.prices.current(name)).id}],
                # The difference is charged now, and the plan stays as it is if that fails.
                "proration_behavior": "always_invoice",
                "payment_behavior": "error_if_incomplete",
            }
            await self._update(subscription, change)
        return await self.subscriptions.refresh(subscription.id)

    async def cancel(self, user_id: UUID) -> PaidTier | None:
        subscription = await self._running(user_id)
        if subscription.status in _PAID_UP:
            await self._update(subscription, {"cancel_at_period_end": True})
        else:
            # There is no paid time to run out, and Stripe would go on trying the card.
            await self.stripe.call(
                Object, self.stripe.v1.subscriptions.cancel_async, subscription.id
            )
        return await self.subscriptions.refresh(subscription.id)

    async def resume(self, user_id: UUID) -> PaidTier | None:
        subscription = await self._running(user_id)
        if subscription.cancel_at_period_end:
            await self._update(subscription, {"cancel_at_period_end": False})
        elif subscription.cancel_at:
            await self._update(subscription, {"cancel_at": ""})
        return await self.subscriptions.refresh(subscription.id)

    async def _running(self, user_id: UUID) -> Subscription:
        customer = await self.customers.find(user_id)
        try:
            found = await self.subscriptions.of_customer(customer) if customer else []
        except Missing:
            found = []
        for subscription in found:
            if not subscription.over:
                return subscription
        raise NoSubscription

    async def _update(self, subscription: Subscription, change: SubscriptionUpdateParams) -> None:
        update = self.stripe.v1.subscriptions.update_async
        await self.stripe.call(Object, update, subscription.id, change)
