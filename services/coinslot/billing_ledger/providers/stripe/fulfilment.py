"""Acts on what has happened at Stripe. Each method may be called any number of times."""

import contextlib
import re
from dataclasses import dataclass, replace
from uuid import UUID

from coinslot.billing_ledger.payments import records
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies, unknown_product
from coinslot.billing_ledger.payments.errors import Parked
from coinslot.billing_ledger.payments.records import Goods, Provider, Purchase, Status
from coinslot.billing_ledger.providers.stripe import cancellation, fetch_order
from coinslot.billing_ledger.providers.stripe.client import PAGE_SIZE, Missing, Stripe
from coinslot.billing_ledger.providers.stripe.customer_deletion import CustomerDeletion
from coinslot.billing_ledger.providers.stripe.customers import Customers
from coinslot.billing_ledger.providers.stripe.objects import (
    Charge,
    Invoice,
    InvoicePayment,
    Listing,
    Object,
    RefundOrDispute,
    Session,
    Subscription,
    milli_of,
)
from coinslot.billing_ledger.providers.stripe.subscriptions import Fetched, Subscriptions

# A dispute is in the cardholder's currency, so it can come back a little under its charge.
_WHOLE_DISPUTE = 0.9
# Of a customer's reversed charges, the latest that a checkout or a plan change looks at again.
_MAX_RECHECKED = 3
# A payment intent, a card's charge, or a charge by another method.
_PAYMENT_ID = re.compile(r"(pi|ch|py)_\w{1,250}", re.ASCII)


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
        lost = await self._lost_to_disputes(charge)

        # The purchase is recorded along with its reversal, so a refund that comes first still wins.
        if session := await self._session_of(charge.payment_intent):
            purchase = await self._purchase_of(owner, session)
            reversal = _reversal(charge, lost, ticket, gives_tier=bool(purchase.goods.tier))
            return await self._record(replace(purchase, reversal=reversal))
        invoice = await self._invoice_of(charge.invoice, charge.payment_intent)
        if not (invoice and invoice.subscription):
            return False
        reversal = _reversal(charge, lost, ticket, gives_tier=True)
        if lost:
            await self._stop_billing(invoice.subscription, invoice.id, reversal)
        payment = await self.subscriptions.payment_of(owner, invoice)
        changed = payment is not None and await self._record(replace(payment, reversal=reversal))
        current = await self.subscriptions.fetch(invoice.subscription)
        if lost and current and current.state.unpaid and not current.subscription.over:
            await cancellation.as_unpaid(stripe, current.subscription)
            await self.subscriptions.fetch(invoice.subscription)
        return changed

    async def with_reversals(self, subscription: Subscription) -> Fetched | None:
        """Fetch a subscription after its customer's latest refunds, whose events may be late."""
        charges = await self.stripe.call(
            Listing[Charge],
            self.stripe.v1.charges.list_async,
            {"customer": subscription.customer, "limit": PAGE_SIZE},
        )
        reversed_ones = [one for one in charges.data if one.amount_refunded or one.disputed]
        for charge in reversed_ones[:_MAX_RECHECKED]:
            with contextlib.suppress(Parked):
                await self.charge(charge)
        return await self.subscriptions.fetch(subscription.id)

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

    async def find_key(self, stripe_id: str) -> str | None:
        """The checkout session or invoice of a charge or payment intent. Only Stripe knows it."""
        if not _PAYMENT_ID.fullmatch(stripe_id):
            return None
        with contextlib.suppress(Missing):
            intent_id: str | None = stripe_id
            if not stripe_id.startswith("pi_"):
                retrieve = self.stripe.v1.charges.retrieve_async
                intent_id = (await self.stripe.call(Charge, retrieve, stripe_id)).payment_intent
            if intent_id:
                paid = await self._session_of(intent_id) or await self._invoice_of(None, intent_id)
                return paid.id if paid else None
        return None

    async def _lost_to_disputes(self, charge: Charge) -> int:
        if not charge.disputed:
            return 0
        listing = self.stripe.v1.disputes.list_async
        disputes = await self.stripe.all(RefundOrDispute, listing, {"charge": charge.id})
        return sum(dispute.amount for dispute in disputes if dispute.status == "lost")

    async def _stop_billing(
        self, subscription_id: str, invoice_id: str, reversal: records.Reversal
    ) -> None:
        """Never bill a card again that has been charged back, unless its owner then resumes.

        This comes before the reversal is recorded, so that a failure here is tried again.
        """
        async with self.deps.database.transaction() as tx:
            known = await self.deps.purchases.find(tx, Provider.STRIPE, invoice_id)
        if known and known.reversal.part >= reversal.part:
            return
        retrieve = self.stripe.v1.subscriptions.retrieve_async
        subscription = await self.stripe.call(Subscription, retrieve, subscription_id)
        if not subscription.over:
            await cancellation.stop_billing(self.stripe, subscription)

    async def _record(self, purchase: Purchase) -> bool:
        async with self.deps.database.transaction() as tx:
            return await self.deps.purchases.record(tx, purchase)

    async def _purchase_of(self, owner: UUID, session: Session) -> Purchase:
        product = self.deps.catalog.products.get(session.product_name)
        if product is None or product.interval:
            # A delivered product can be refunded even after it has left the catalog.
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


def _reversal(charge: Charge, lost: int, ticket: int, *, gives_tier: bool) -> records.Reversal:
    """Credit is taken back in proportion. A tier can't be, so a nearly whole dispute ends it."""
    gone = min(charge.amount_refunded + lost, charge.amount)
    if gives_tier and lost and gone >= _WHOLE_DISPUTE * charge.amount:
        gone = charge.amount
    return records.Reversal(gone, charge.amount, ticket)
