"""What a user can do with their subscription. Each asks for a state, so a repeat does nothing."""

from dataclasses import dataclass
from typing import NamedTuple
from uuid import UUID

from stripe.params import SubscriptionUpdateParams

from coinslot.billing_ledger.payments import downgrades
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import PaidTier
from coinslot.billing_ledger.providers.stripe import cancellation, schedules
from coinslot.billing_ledger.providers.stripe.client import AuthenticationRequired, Missing, Stripe
from coinslot.billing_ledger.providers.stripe.customers import Customers
from coinslot.billing_ledger.providers.stripe.fulfilment import Fulfilment
from coinslot.billing_ledger.providers.stripe.objects import (
    Object,
    PendingUpdate,
    Price,
    Subscription,
)
from coinslot.billing_ledger.providers.stripe.prices import Prices
from coinslot.billing_ledger.providers.stripe.subscriptions import PAID_UP, Fetched, Subscriptions
from coinslot.catalog.products import Product
from coinslot.chassis.errors import Conflict, Invalid, NotFound


class NoSubscription(NotFound):
    code = "NO_SUBSCRIPTION"
    default_detail = "You have no subscription through Stripe."


class NotPaidUp(Conflict):
    code = "SUBSCRIPTION_NOT_PAID"
    default_detail = "The plan can be changed once its open invoice is paid."


class Ending(Conflict):
    code = "SUBSCRIPTION_ENDING"
    default_detail = (
        "This change would begin at the end of the period, when your subscription ends."
        " Resume the subscription first."
    )


class PlanChange(NamedTuple):
    subscription: PaidTier | None
    # `changed`, `scheduled` or `authentication_required`.
    status: str = "changed"
    url: str = ""


@dataclass(frozen=True)
class Plans:
    deps: PaymentDependencies
    stripe: Stripe
    customers: Customers
    prices: Prices
    subscriptions: Subscriptions
    fulfilment: Fulfilment

    async def change(self, user_id: UUID, typed: str) -> PlanChange:
        name, product = self.prices.on_sale(typed)
        if not product.interval:
            raise Invalid("product must be a subscription.", field="product")
        current = await self._paid_up(await self._running(user_id))
        subscription, old = current.subscription, current.item.price
        if current.product == name:
            await schedules.release(self.stripe, subscription)
            return PlanChange(await self._record(subscription))
        if old.currency != product.currency:
            raise Invalid(f"product must be priced in {old.currency}.", field="product")
        new = await self.prices.current(name)
        if await self._may_change_now(current, product):
            await schedules.release(self.stripe, subscription)
            url = await self._change_now(current, product, new)
            status = "authentication_required" if url else "changed"
            return PlanChange(await self._record(subscription), status, url)
        if current.state.ending:
            raise Ending
        await schedules.change_at_period_end(self.stripe, subscription, old, new)
        return PlanChange(await self._record(subscription), "scheduled")

    async def cancel(self, user_id: UUID) -> PaidTier | None:
        subscription = await self._running(user_id)
        await cancellation.stop_billing(self.stripe, subscription)
        return await self._record(subscription)

    async def resume(self, user_id: UUID) -> PaidTier | None:
        subscription = await self._running(user_id)
        if subscription.cancel_at_period_end or subscription.cancel_at:
            await schedules.release(self.stripe, subscription)
        if subscription.cancel_at_period_end:
            await self._update(subscription, {"cancel_at_period_end": False})
        elif subscription.cancel_at:
            await self._update(subscription, {"cancel_at": ""})
        return await self._record(subscription)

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

    async def _paid_up(self, subscription: Subscription) -> Fetched:
        """Stripe credits the unused time at a plan change, whether or not its money was kept."""
        current = await self.fulfilment.with_reversals(subscription)
        if current is None or current.subscription.over:
            raise NoSubscription
        if current.state.unpaid:
            raise NotPaidUp("This period's payment went back or failed. Open a new checkout.")
        if current.state.collecting or current.subscription.status not in PAID_UP:
            raise NotPaidUp
        return current

    async def _may_change_now(self, current: Fetched, product: Product) -> bool:
        if current.tier is None or current.subscription.status == "trialing":
            return True
        catalog, now = self.deps.catalog, self.deps.clock.now()
        restarts = product.interval != current.item.price.interval
        async with self.deps.database.transaction() as tx:
            return await downgrades.use_fits(
                tx, catalog, now, current.tier, product.tier or "", restarts=restarts
            )

    async def _change_now(self, current: Fetched, product: Product, new: Price) -> str:
        """Charge the difference. Returns the page to pay at, if the bank wants the user there."""
        change: SubscriptionUpdateParams = {
            "items": [{"id": current.item.id, "price": new.id}],
            "proration_behavior": "always_invoice",
            # A declined card leaves the plan as it is, and no invoice behind.
            "payment_behavior": "error_if_incomplete",
        }
        same_tier = current.tier is not None and current.tier.tier == product.tier
        if current.subscription.status == "trialing" and not (product.trial_days or same_tier):
            # Or the trial of a cheap plan would be a free trial of any plan.
            change["trial_end"] = "now"
        try:
            await self._update(current.subscription, change)
        except AuthenticationRequired:
            change |= {"payment_behavior": "pending_if_incomplete", "expand": ["latest_invoice"]}
            update = self.stripe.v1.subscriptions.update_async
            pending = await self.stripe.call(PendingUpdate, update, current.subscription.id, change)
            return (pending.invoice_url or "") if pending.expires_at else ""
        return ""

    async def _record(self, subscription: Subscription) -> PaidTier | None:
        """Stripe has done what the user asked, so a price that the catalog lacks is no error."""
        fetched = await self.subscriptions.fetch(subscription.id)
        return fetched.tier if fetched else None

    async def _update(self, subscription: Subscription, change: SubscriptionUpdateParams) -> None:
        update = self.stripe.v1.subscriptions.update_async
        await self.stripe.call(Object, update, subscription.id, change)
