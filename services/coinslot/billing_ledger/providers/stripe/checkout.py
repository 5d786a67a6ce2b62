"""Sends a user to Stripe's pages, and finds out how a checkout went."""

import contextlib
import hashlib
from dataclasses import dataclass
from typing import NamedTuple
from uuid import UUID, uuid4

from stripe.params.checkout import SessionCreateParams

from coinslot.billing_ledger.ledger import persons
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import PaidTier, Provider, Purchase
from coinslot.billing_ledger.providers.stripe import cancellation, objects
from coinslot.billing_ledger.providers.stripe.client import Missing, Rejected, Stripe
from coinslot.billing_ledger.providers.stripe.customers import Customers
from coinslot.billing_ledger.providers.stripe.fulfilment import Fulfilment
from coinslot.billing_ledger.providers.stripe.objects import Link, Object, Session, Subscription
from coinslot.billing_ledger.providers.stripe.prices import Prices
from coinslot.billing_ledger.providers.stripe.promotions import Promotions
from coinslot.billing_ledger.providers.stripe.return_urls import ReturnUrls, with_session_id
from coinslot.billing_ledger.providers.stripe.subscriptions import Subscriptions
from coinslot.billing_ledger.providers.stripe.webhook import checkout_new_entry
from coinslot.chassis.errors import Conflict, Invalid, NotFound


class AlreadySubscribed(Conflict):
    code = "ALREADY_SUBSCRIBED"
    default_detail = "You have a subscription already. Change its plan instead."


class NoSuchCheckout(NotFound):
    default_detail = "There is no such checkout."


class CheckoutOrder(NamedTuple):
    product: str
    quantity: int
    success_url: str
    cancel_url: str
    promotion_code: str
    idempotency_key: str


class Outcome(NamedTuple):
    status: str
    purchase: Purchase | None = None
    subscription: PaidTier | None = None


@dataclass(frozen=True)
class Checkout:
    deps: PaymentDependencies
    stripe: Stripe
    customers: Customers
    prices: Prices
    promotions: Promotions
    subscriptions: Subscriptions
    fulfilment: Fulfilment
    return_urls: ReturnUrls
    collects_tax: bool

    async def open(self, user_id: UUID, order: CheckoutOrder) -> Link:
        name, product = self.prices.on_sale(order.product)
        if product.tier and order.quantity > 1:
            raise Invalid("quantity must be 1 for a product that gives a tier.", field="quantity")
        session: SessionCreateParams = {
            "success_url": with_session_id(
                self.return_urls.check(order.success_url, "success_url")
            ),
            "cancel_url": self.return_urls.check(order.cancel_url, "cancel_url"),
            "mode": "subscription" if product.interval else "payment",
            "line_items": [
                {"price": (await self.prices.current(name)).id, "quantity": order.quantity}
            ],
            "metadata": {objects.PRODUCT: name, objects.QUANTITY: str(order.quantity)},
        }
        if self.collects_tax:
            # Stripe needs the customer's address for that, and keeps it for renewals.
            session["automatic_tax"] = {"enabled": True}
            session["customer_update"] = {"address": "auto"}
        if order.promotion_code.strip():
            code = await self.promotions.usable(order.promotion_code, product)
            session["discounts"] = [{"promotion_code": code.id}]
        else:
            session["allow_promotion_codes"] = True
        customer = session["customer"] = await self.customers.ensure(user_id)
        if product.interval:
            first_time = await self._require_no_subscription(user_id, customer)
            if first_time and product.trial_days and await self._may_have_trial(user_id):
                session["subscription_data"] = {"trial_period_days": product.trial_days}
        link = await self._create(session, f"{user_id}:{order.idempotency_key or uuid4()}")
        if product.interval:
            await self._leave_one_open(customer)
        return link

    async def verify(self, user_id: UUID, session_id: str) -> Outcome:
        async with self.deps.database.transaction() as tx:
            purchase = await self.deps.purchases.find(tx, Provider.STRIPE, session_id)
        if purchase and purchase.paid and purchase.user_id == user_id:
            return Outcome("paid", purchase)
        retrieve = self.stripe.v1.checkout.sessions.retrieve_async
        try:
            session = await self.stripe.call(
                Session, retrieve, session_id, {"expand": ["payment_intent"]}
            )
        except Missing:
            raise NoSuchCheckout from None
        if await self.customers.owner(session.customer) != user_id:
            raise NoSuchCheckout
        if session.status == "complete":
            key = f"confirmation:{session.id}:{session.outcome}"
            new_entry = checkout_new_entry(key, "confirmation", session, user_id)
            await self.deps.inbox.store_and_process(new_entry)
        async with self.deps.database.transaction() as tx:
            return Outcome(
                session.outcome,
                await self.deps.purchases.find(tx, Provider.STRIPE, session_id),
                await self.deps.tiers.find(
                    tx, Provider.STRIPE, session.subscription or "", user_id
                ),
            )

    async def portal(self, user_id: UUID, return_url: str) -> Link:
        return_url = self.return_urls.check(return_url, "return_url")
        return await self.stripe.call(
            Link,
            self.stripe.v1.billing_portal.sessions.create_async,
            {"customer": await self.customers.ensure(user_id), "return_url": return_url},
        )

    async def _create(self, session: SessionCreateParams, key: str) -> Link:
        create = self.stripe.v1.checkout.sessions.create_async
        digest = hashlib.sha256(key.encode()).hexdigest()
        try:
            return await self.stripe.call(
                Link, create, session, {"idempotency_key": f"checkout:{digest}"}
            )
        except Rejected as rejection:
            if "discounts" not in session:
                raise
            cause = "promotion_code does not apply to this purchase."
            raise Invalid(cause, field="promotion_code") from rejection

    async def _require_no_subscription(self, user_id: UUID, customer: str) -> bool:
        """Raise if the user is subscribed, else say whether this is their first subscription at
        Stripe. Stripe is asked directly, because its events can be late.
        """
        now = self.deps.clock.now()
        async with self.deps.database.transaction() as tx:
            other = await self.deps.tiers.renewing_elsewhere(tx, user_id, Provider.STRIPE, now)
        if other:
            where = other.provider.label
            raise AlreadySubscribed(f"You have a subscription in {where}. Change it there.")
        at_stripe = await self.subscriptions.of_customer(customer)
        for running in (one for one in at_stripe if not one.over):
            await self._replace_if_unpaid(running)
        return not at_stripe

    async def _replace_if_unpaid(self, running: Subscription) -> None:
        """A subscription whose money went back, or never came, makes way for the new one."""
        current = await self.fulfilment.with_reversals(running)
        if current is None or current.subscription.over:
            return
        if not current.state.unpaid:
            raise AlreadySubscribed
        await cancellation.as_unpaid(self.stripe, current.subscription)
        await self.subscriptions.fetch(running.id)

    async def _may_have_trial(self, user_id: UUID) -> bool:
        async with self.deps.database.transaction() as tx:
            return await persons.may_have_trial(tx, user_id)

    async def _leave_one_open(self, customer: str) -> None:
        """Expire all but the newest subscription checkout, or the user could pay for two."""
        sessions = self.stripe.v1.checkout.sessions
        found = await self.stripe.all(
            Session, sessions.list_async, {"customer": customer, "status": "open"}
        )
        plans = [one for one in found if one.mode == "subscription"]
        for session in plans[1:]:
            await self._expire(session)
        # One of the others may have been paid just now.
        if not all(one.over for one in await self.subscriptions.of_customer(customer)):
            for session in plans[:1]:
                await self._expire(session)
            raise AlreadySubscribed

    async def _expire(self, session: Session) -> None:
        # Stripe rejects this for a session that is no longer open, which is all that is wanted.
        with contextlib.suppress(Rejected):
            await self.stripe.call(
                Object, self.stripe.v1.checkout.sessions.expire_async, session.id
            )
