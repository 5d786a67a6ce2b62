"""Takes over a Stripe payment that RevenueCat reported, if it is one that this provider follows."""

from dataclasses import dataclass

from coinslot.billing_ledger.providers.stripe.client import Missing, Stripe
from coinslot.billing_ledger.providers.stripe.fulfilment import Fulfilment
from coinslot.billing_ledger.providers.stripe.objects import (
    Charge,
    Id,
    Invoice,
    Object,
    Session,
    Subscription,
)


class _Part(Object):
    """A subscription's item, a checkout or a charge, by what it belongs to."""

    subscription: Id | None = None
    payment_intent: Id | None = None


@dataclass(frozen=True)
class StripeTakeOver:
    stripe: Stripe
    fulfilment: Fulfilment

    async def __call__(self, stripe_id: str) -> bool:
        """Bring the payment with this id up to date. False if it is not of our checkout."""
        try:
            part = await self._part(stripe_id)
            if part.subscription:
                return await self._subscription(part.subscription)
            return await self._pack(part.payment_intent) if part.payment_intent else False
        except Missing:
            # RevenueCat may be connected to another Stripe account.
            return False

    async def _part(self, stripe_id: str) -> _Part:
        v1 = self.stripe.v1
        match stripe_id.partition("_")[0]:
            case "sub":
                return _Part(id=stripe_id, subscription=stripe_id)
            case "pi":
                return _Part(id=stripe_id, payment_intent=stripe_id)
            case "si":
                return await self.stripe.call(
                    _Part, v1.subscription_items.retrieve_async, stripe_id
                )
            case "cs":
                return await self.stripe.call(_Part, v1.checkout.sessions.retrieve_async, stripe_id)
            case "ch" | "py":
                return await self.stripe.call(_Part, v1.charges.retrieve_async, stripe_id)
            case "in":
                invoice = await self.stripe.call(Invoice, v1.invoices.retrieve_async, stripe_id)
                return _Part(id=stripe_id, subscription=invoice.subscription)
        return _Part(id=stripe_id)

    async def _subscription(self, subscription_id: str) -> bool:
        retrieve = self.stripe.v1.subscriptions.retrieve_async
        subscription = await self.stripe.call(Subscription, retrieve, subscription_id)
        if not await self.fulfilment.customers.owner(subscription.customer):
            return False
        fetched = await self.fulfilment.with_reversals(subscription)
        return bool(fetched and fetched.tier)

    async def _pack(self, intent_id: str) -> bool:
        v1 = self.stripe.v1
        sessions = await self.stripe.all(
            Session, v1.checkout.sessions.list_async, {"payment_intent": intent_id}
        )
        ours = [one for one in sessions if one.product_name]
        if not (ours and await self.fulfilment.customers.owner(ours[0].customer)):
            return False
        for charge in await self.stripe.all(
            Charge, v1.charges.list_async, {"payment_intent": intent_id}
        ):
            await self.fulfilment.charge(charge)
        return True
