"""A subscription's state comes from fetching it, never from the event that asked for that."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.payments.dependencies import PaymentDependencies, unknown_product
from coinslot.billing_ledger.payments.records import PaidTier, Provider, Purchase
from coinslot.billing_ledger.providers.stripe import fetch_order, subscription_rules
from coinslot.billing_ledger.providers.stripe.client import PAGE_SIZE, Stripe
from coinslot.billing_ledger.providers.stripe.customers import Customers
from coinslot.billing_ledger.providers.stripe.objects import (
    Invoice,
    Item,
    Line,
    Listing,
    Schedule,
    Subscription,
    milli_of,
)
from coinslot.billing_ledger.providers.stripe.prices import Prices
from coinslot.billing_ledger.providers.stripe.tables import subscriptions
from coinslot.chassis.db.database import Transaction

PAID_UP = ("active", "trialing")


class Fetched(NamedTuple):
    subscription: Subscription
    # The item that gives the tier, and its product. That is empty if the catalog lacks it.
    item: Item
    product: str
    state: subscription_rules.State
    tier: PaidTier | None


@dataclass(frozen=True)
class Subscriptions:
    deps: PaymentDependencies
    stripe: Stripe
    customers: Customers
    prices: Prices

    async def of_customer(self, customer_id: str) -> list[Subscription]:
        """The customer's subscriptions as Stripe has them now, the newest first."""
        listing = self.stripe.v1.subscriptions.list_async
        return await self.stripe.all(
            Subscription, listing, {"customer": customer_id, "status": "all"}
        )

    def plan_of(self, subscription: Subscription) -> tuple[Item, str, str]:
        """The item that gives the tier, its product and that tier. Other items are ignored."""
        for item in subscription.items:
            if name := self.prices.plan_of(item.price):
                return item, name, self.deps.catalog.products[name].tier or ""
        return min(subscription.items, key=lambda one: one.price.usage_type == "metered"), "", ""

    def fingerprint(self, subscription: Subscription) -> str:
        """While this stays the same, a refresh would change nothing."""
        content = f"{subscription.model_dump_json()} {self.plan_of(subscription)[1:]}"
        return hashlib.sha256(content.encode()).hexdigest()

    async def refresh(self, subscription_id: str) -> PaidTier | None:
        """Like `fetch`, but an unknown price is an error, which parks the inbox entry."""
        fetched = await self.fetch(subscription_id)
        if fetched and not (fetched.product or fetched.subscription.over):
            raise unknown_product(Provider.STRIPE, fetched.item.price.id)
        return fetched.tier if fetched else None

    async def fetch(self, subscription_id: str) -> Fetched | None:
        """Record a subscription and its payments as they are now. None if it is not a user's."""
        ticket = await fetch_order.next_ticket(self.deps.database)
        subscription = await self.stripe.call(
            Subscription,
            self.stripe.v1.subscriptions.retrieve_async,
            subscription_id,
            {"expand": ["latest_invoice"]},
        )
        owner = await self.customers.owner(subscription.customer)
        if owner is None:
            return None
        item, name, _ = self.plan_of(subscription)
        invoices = await self._invoices(subscription_id)
        products = await self._products(subscription, invoices)
        next_product = await self._scheduled_product(subscription, item, name)
        declined = subscription.status not in PAID_UP
        async with self.deps.database.transaction() as tx:
            # An unknown price has no fingerprint, so each reconciliation looks at it again.
            fingerprint = self.fingerprint(subscription) if name or subscription.over else ""
            is_latest = await _is_latest(tx, subscription_id, ticket, fingerprint)
            ids = [invoice.id for invoice in invoices]
            recorded = await self.deps.purchases.find_all(tx, Provider.STRIPE, ids)
            reversed_ids = {key for key, one in recorded.items() if one.reversal.total}
            catalog, now = self.deps.catalog, self.deps.clock.now()
            state = subscription_rules.state_of(
                catalog, subscription, item, invoices, products, reversed_ids, now
            )
            if is_latest:
                for invoice in invoices:
                    known = recorded.get(invoice.id)
                    payment = _payment(owner, invoice, products, declined=declined)
                    if payment and not (known and known.paid):
                        await self.deps.purchases.record(tx, payment)
                report = PaidTier(
                    Provider.STRIPE,
                    subscription_id,
                    owner,
                    standing=state.standing,
                    period_end=state.period_end,
                    cancel_at_period_end=state.ending,
                    lapses_at=state.lapses_at,
                    next_product=next_product,
                    **state.coverage,
                )
                await self.deps.tiers.record(tx, report)
            tier = await self.deps.tiers.find(tx, Provider.STRIPE, subscription_id, owner)
        return Fetched(subscription, item, name, state, tier)

    async def payment_of(self, owner: UUID, invoice: Invoice) -> Purchase | None:
        """An invoice, as an entry of the purchase history."""
        price_id = invoice.main_line.price if invoice.main_line else None
        products = {price_id: await self.prices.plan_with_id(price_id)}
        return _payment(owner, invoice, products, declined=False)

    async def _products(
        self, subscription: Subscription, invoices: list[Invoice]
    ) -> dict[str | None, str]:
        """The product of each price that the subscription has, or was charged."""
        plan = self.plan_of(subscription)[1]
        # An add-on's line may be an invoice's largest, and then stands for the plan.
        products: dict[str | None, str] = {item.price.id: plan for item in subscription.items}
        for line in filter(None, (invoice.main_line for invoice in invoices)):
            if line.price not in products:
                products[line.price] = await self.prices.plan_with_id(line.price)
        return products

    async def _scheduled_product(self, subscription: Subscription, item: Item, name: str) -> str:
        period_end = item.current_period_end or subscription.current_period_end
        if not (subscription.schedule and period_end):
            return ""
        retrieve = self.stripe.v1.subscription_schedules.retrieve_async
        schedule = await self.stripe.call(Schedule, retrieve, subscription.schedule)
        for phase in schedule.phases:
            if phase.start_date == period_end.timestamp():
                plans = [await self.prices.plan_with_id(one.price) for one in phase.items]
                return next((plan for plan in plans if plan not in ("", name)), "")
        return ""

    async def _invoices(self, subscription_id: str) -> list[Invoice]:
        """The subscription's latest page of invoices, the oldest first."""
        service = self.stripe.v1.invoices
        page = await self.stripe.call(
            Listing[Invoice],
            service.list_async,
            {"subscription": subscription_id, "limit": PAGE_SIZE},
        )
        for invoice in page.data:
            if invoice.lines.has_more:
                lines = service.line_items.list_async
                invoice.lines.data = await self.stripe.all(Line, lines, invoice.id, {})
        return page.data[::-1]


def _payment(
    owner: UUID, invoice: Invoice, products: Mapping[str | None, str], *, declined: bool
) -> Purchase | None:
    status, line = subscription_rules.status_of(invoice, declined=declined), invoice.main_line
    if status is None:
        return None
    return Purchase(
        Provider.STRIPE,
        invoice.id,
        owner,
        invoice.created,
        products[line.price] if line else "",
        status=status,
        amount_milli=milli_of(invoice.amount_due, invoice.currency),
        currency=invoice.currency,
        sandbox=not invoice.livemode,
    )


async def _is_latest(tx: Transaction, subscription_id: str, ticket: int, fingerprint: str) -> bool:
    """Lock the subscription's row and store this ticket. False if a later fetch was applied."""
    row = {"ticket": ticket, "seen_ticket": ticket, "fingerprint": fingerprint}
    claim = insert(subscriptions).values(id=subscription_id, **row)
    claim = claim.on_conflict_do_update(
        index_elements=["id"],
        set_=row | {"seen_ticket": sa.func.greatest(subscriptions.c.seen_ticket, ticket)},
        where=subscriptions.c.ticket < ticket,
    )
    return (await tx.execute(claim)).rowcount == 1
