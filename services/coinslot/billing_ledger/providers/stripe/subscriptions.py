"""A subscription's state comes from fetching it, never from the event that asked for that."""

import hashlib
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.payments.dependencies import PaymentDependencies, unknown_product
from coinslot.billing_ledger.payments.records import PaidTier, Provider, Purchase, Standing
from coinslot.billing_ledger.providers.stripe import fetch_order, subscription_rules
from coinslot.billing_ledger.providers.stripe.client import PAGE_SIZE, Stripe
from coinslot.billing_ledger.providers.stripe.customers import Customers
from coinslot.billing_ledger.providers.stripe.objects import (
    Invoice,
    Item,
    Line,
    Listing,
    Subscription,
    milli_of,
)
from coinslot.billing_ledger.providers.stripe.prices import Prices
from coinslot.billing_ledger.providers.stripe.tables import subscriptions
from coinslot.chassis.db.database import Transaction


@dataclass(frozen=True)
class Subscriptions:
    deps: PaymentDependencies
    stripe: Stripe
    customers: Customers
    prices: Prices

    async def of_customer(self, customer_id: str) -> list[Subscription]:
        """As Stripe has them now, the newest first."""
        listing = self.stripe.v1.subscriptions.list_async
        return await self.stripe.all(
            Subscription, listing, {"customer": customer_id, "status": "all"}
        )

    def plan_of(self, subscription: Subscription) -> tuple[Item, str, str]:
        """The item that gives the tier, its product and that tier. Metered items ride along."""
        for item in subscription.items:
            if name := self.prices.plan_of(item.price):
                return item, name, self.deps.catalog.products[name].tier or ""
        return min(subscription.items, key=lambda one: one.price.usage_type == "metered"), "", ""

    def fingerprint(self, subscription: Subscription) -> str:
        """While this stays the same, a refresh would change nothing."""
        content = f"{subscription.model_dump_json()} {self.plan_of(subscription)[1:]}"
        return hashlib.sha256(content.encode()).hexdigest()

    async def refresh(self, subscription_id: str) -> PaidTier | None:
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
        item, name, tier = self.plan_of(subscription)
        invoices = await self._invoices(subscription_id)
        payments = await self._new_payments(owner, item, invoices)
        async with self.deps.database.transaction() as tx:
            # An unknown price has no fingerprint, so each reconciliation looks at it again.
            fingerprint = self.fingerprint(subscription) if name or subscription.over else ""
            if await _is_latest(tx, subscription_id, ticket, fingerprint):
                for payment in payments:
                    await self.deps.purchases.record(tx, payment)
                recorded = await self._recorded(tx, invoices)
                refunded = {key for key, one in recorded.items() if one.reversal.total}
                state = subscription_rules.state_of(subscription, item, invoices, refunded)
                report = PaidTier(
                    Provider.STRIPE,
                    subscription_id,
                    owner,
                    name,
                    tier,
                    state.standing,
                    state.renewed_at,
                    period_end=state.period_end,
                    cancel_at_period_end=state.ending and state.standing is not Standing.ENDED,
                    lapses_at=state.lapses_at,
                )
                await self.deps.tiers.record(tx, report)
            current = await self.deps.tiers.find(tx, Provider.STRIPE, subscription_id, owner)
        if not fingerprint:
            raise unknown_product(Provider.STRIPE, item.price.id)
        return current

    async def payment_of(
        self, owner: UUID, invoice: Invoice, item: Item | None = None
    ) -> Purchase | None:
        """An invoice, as an entry of the purchase history."""
        status, line = subscription_rules.status_of(invoice), invoice.main_line
        if status is None:
            return None
        name = ""
        if line and line.price:
            at_hand = item.price if item and item.price.id == line.price else None
            name = self.prices.plan_of(at_hand or await self.prices.get(line.price))
        return Purchase(
            Provider.STRIPE,
            invoice.id,
            owner,
            invoice.created,
            name,
            status=status,
            amount_milli=milli_of(invoice.amount_due, invoice.currency),
            currency=invoice.currency,
            sandbox=not invoice.livemode,
        )

    async def _invoices(self, subscription_id: str) -> list[Invoice]:
        """The latest page of them, the oldest first."""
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

    async def _new_payments(
        self, owner: UUID, item: Item, invoices: list[Invoice]
    ) -> list[Purchase]:
        async with self.deps.database.transaction() as tx:
            settled = {key for key, one in (await self._recorded(tx, invoices)).items() if one.paid}
        found = [
            await self.payment_of(owner, one, item) for one in invoices if one.id not in settled
        ]
        return [payment for payment in found if payment]

    async def _recorded(self, tx: Transaction, invoices: list[Invoice]) -> dict[str, Purchase]:
        return await self.deps.purchases.find_all(tx, Provider.STRIPE, [one.id for one in invoices])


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
