"""Acts on what has happened at Stripe. Each method may be called any number of times."""

import contextlib
from dataclasses import dataclass, replace
from uuid import UUID

from coinslot.billing_ledger.payments import records
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies, unknown_product
from coinslot.billing_ledger.payments.records import Goods, Provider, Purchase, Status
from coinslot.billing_ledger.providers.stripe import fetch_order
from coinslot.billing_ledger.providers.stripe.client import Missing, Stripe
from coinslot.billing_ledger.providers.stripe.customer_deletion import CustomerDeletion
from coinslot.billing_ledger.providers.stripe.customers import Customers
from coinslot.billing_ledger.providers.stripe.objects import (
    Charge,
    Invoice,
    InvoicePayment,
    Object,
    RefundOrDispute,
    Session,
    milli_of,
)
from coinslot.billing_ledger.providers.stripe.subscriptions import Subscriptions


@dataclass(frozen=True)
class Fulfilment:
    deps: PaymentDependencies
    stripe: Stripe
    customers: Customers
    subscriptions: Subscriptions

    async def checkout(self, session: Session) -> bool:
        """Record a completed checkout, and say whether a purchase changed."""
        if session.status != "complete" or not session.product_name:
            return False
        if session.subscription:
            await self.subscriptions.refresh(session.subscription)
            return False
        owner = await self.customers.owner(session.customer)
        return owner is not None and await self._record(await self._purchase_of(owner, session))

    async def charge(self, named: Object) -> bool:
        """Bring a payment's refunds and lost disputes up to date. Says whether that changed it."""
        stripe, ticket = self.stripe, await fetch_order.next_ticket(self.deps.database)
        charge = await stripe.call(Charge, stripe.v1.charges.retrieve_async, named.id)
        owner = await self.customers.owner(charge.customer)
        if owner is None or not charge.payment_intent:
            return False
        gone = charge.amount_refunded
        if charge.disputed:
            disputes = await stripe.all(
                RefundOrDispute, stripe.v1.disputes.list_async, {"charge": charge.id}
            )
            gone += sum(dispute.amount for dispute in disputes if dispute.status == "lost")
        reversal = records.Reversal(min(gone, charge.amount), charge.amount, ticket)

        # The purchase is recorded along with it, so a refund that comes first still wins.
        if session := await self._session_of(charge.payment_intent):
            return await self._record(
                replace(await self._purchase_of(owner, session), reversal=reversal)
            )
        invoice = await self._invoice_of(charge.invoice, charge.payment_intent)
        if not (invoice and invoice.subscription):
            return False
        payment = await self.subscriptions.payment_of(owner, invoice)
        changed = payment is not None and await self._record(replace(payment, reversal=reversal))
        await self.subscriptions.refresh(invoice.subscription)
        return changed

    async def delete_customer(self, deletion: CustomerDeletion) -> None:
        """Stop every way in which a deleted user could still be charged."""
        stripe, customer = self.stripe, deletion.customer
        sessions = stripe.v1.checkout.sessions
        with contextlib.suppress(Missing):
            for session in await stripe.all(
                Session, sessions.list_async, {"customer": customer, "status": "open"}
            ):
                await stripe.call(Object, sessions.expire_async, session.id)
            for subscription in await self.subscriptions.of_customer(customer):
                if not subscription.over:
                    await stripe.call(Object, stripe.v1.subscriptions.cancel_async, subscription.id)
                    await self.subscriptions.refresh(subscription.id)
        await self.customers.delete(customer)

    async def _record(self, purchase: Purchase) -> bool:
        async with self.deps.database.transaction() as tx:
            return await self.deps.purchases.record(tx, purchase)

    async def _purchase_of(self, owner: UUID, session: Session) -> Purchase:
        product = self.deps.catalog.products.get(session.product_name)
        if product is None or product.interval:
            # What was delivered can be refunded even after it has left the catalog.
            async with self.deps.database.transaction() as tx:
                known = await self.deps.purchases.find(tx, Provider.STRIPE, session.id)
            if known and known.paid:
                return known
            raise unknown_product(Provider.STRIPE, session.product_name)
        currency = session.currency or product.currency
        return Purchase(
            Provider.STRIPE,
            session.id,
            owner,
            session.created,
            session.product_name,
            session.quantity,
            Status(session.outcome),
            milli_of(session.amount_total or 0, currency),
            currency,
            sandbox=not session.livemode,
            goods=Goods.of(product, session.quantity),
        )

    async def _session_of(self, intent_id: str) -> Session | None:
        listing = self.stripe.v1.checkout.sessions.list_async
        sessions = await self.stripe.all(Session, listing, {"payment_intent": intent_id})
        ours = (one for one in sessions if one.product_name and one.mode == "payment")
        return next((one for one in ours if one.status == "complete"), None)

    async def _invoice_of(self, invoice_id: str | None, intent_id: str) -> Invoice | None:
        stripe = self.stripe
        if invoice_id is None:
            payments = await stripe.all(
                InvoicePayment,
                stripe.v1.invoice_payments.list_async,
                {"payment": {"type": "payment_intent", "payment_intent": intent_id}},
            )
            if not payments:
                return None
            invoice_id = payments[0].invoice
        return await stripe.call(Invoice, stripe.v1.invoices.retrieve_async, invoice_id)
