"""Saved cards, and the PaymentIntents that pay invoices with them.

An invoice has one intent, which is stored before it is first confirmed. An intent succeeds at
most once, so no crash or retry can charge the card twice.
"""

import contextlib
import logging
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.invoices import store
from coinslot.billing_ledger.invoices.records import Invoice
from coinslot.billing_ledger.invoices.settlement import Settlement
from coinslot.billing_ledger.invoices.tables import invoices
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.providers.stripe.client import CardDeclined, Missing, Rejected, Stripe
from coinslot.billing_ledger.providers.stripe.customers import Customers
from coinslot.billing_ledger.providers.stripe.objects import INVOICE, Intent, Link, Listing, Object
from coinslot.billing_ledger.providers.stripe.return_urls import ReturnUrls
from coinslot.chassis.errors import Unavailable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cards:
    deps: PaymentDependencies
    stripe: Stripe
    customers: Customers
    return_urls: ReturnUrls
    settlement: Settlement

    async def saving_page(self, user_id: UUID, return_url: str) -> str:
        back = self.return_urls.check(return_url, "return_url")
        page = await self.stripe.call(
            Link,
            self.stripe.v1.checkout.sessions.create_async,
            {
                "mode": "setup",
                "currency": self.deps.catalog.reserved_slots.currency,
                "customer": await self.customers.ensure(user_id),
                "allowed_payment_method_types": ["card"],
                "success_url": back,
                "cancel_url": back,
            },
        )
        return page.url

    async def payment_page(self, invoice: Invoice) -> str:
        """For a customer who is present, and can answer their bank. It saves the card too."""
        customer = await self.customers.ensure(invoice.user_id)
        page = await self.stripe.call(
            Link,
            self.stripe.v1.checkout.sessions.create_async,
            {
                "mode": "payment",
                "customer": customer,
                "allowed_payment_method_types": ["card"],
                "line_items": [
                    {
                        "quantity": 1,
                        "price_data": {
                            "currency": invoice.currency,
                            "unit_amount": invoice.total_minor,
                            "product_data": {"name": f"Invoice {invoice.number}"},
                        },
                    }
                ],
                "payment_intent_data": {
                    "metadata": {INVOICE: str(invoice.id)},
                    "setup_future_usage": "off_session",
                },
                "success_url": self.return_urls.check("", "return_url"),
            },
            # A link that is opened twice leads to one page, which can be paid once.
            {"idempotency_key": f"page:{invoice.id}:{customer}:{self.deps.clock.now():%F-%H}"},
        )
        return page.url

    async def charge(self, invoice: Invoice) -> str:
        """Try the customer's newest card. Returns why that failed, or nothing if it is paid."""
        customer = await self.customers.find(invoice.user_id)
        if customer is None:
            return "no_card"
        try:
            intent = await self._paid_already(customer, invoice) or await self._try(
                customer, invoice
            )
        except Rejected as error:
            log.warning("charge refused", extra={"invoice_id": invoice.id, "cause": error.detail})
            return "no_card" if isinstance(error, Missing) else "declined"
        if intent is None:
            return "no_card"
        if intent.status == "processing":
            raise Unavailable("The bank has not answered yet.")
        if intent.status == "succeeded":
            await self.receive(intent)
            return ""
        present = intent.status == "requires_action" or intent.error == "authentication_required"
        return "authentication_required" if present else "declined"

    async def receive(self, intent: Intent) -> None:
        """An intent that has succeeded. Another deployment may share the Stripe account."""
        if intent.invoice_id:
            with contextlib.suppress(store.InvoiceNotFound):
                await self.settlement.receive(intent.invoice_id, "card", intent.id)

    async def _paid_already(self, customer: str, invoice: Invoice) -> Intent | None:
        """The invoice's paid or processing intent, if any, in case its webhook was lost."""
        # An hour early, in case Stripe's clock is behind ours.
        since = int(invoice.opened_at.timestamp()) - 3600
        intents = await self.stripe.all(
            Intent,
            self.stripe.v1.payment_intents.list_async,
            {"customer": customer, "created": {"gte": since}},
        )
        ours = (intent for intent in intents if intent.invoice_id == invoice.id)
        return next((one for one in ours if one.status in ("succeeded", "processing")), None)

    async def _try(self, customer: str, invoice: Invoice) -> Intent | None:
        stripe, intents = self.stripe, self.stripe.v1.payment_intents
        cards = await stripe.call(
            Listing[Object],
            stripe.v1.payment_methods.list_async,
            {"customer": customer, "type": "card", "limit": 1},
        )
        if not cards.data or not (intent_id := await self._intent_of(customer, invoice)):
            return None
        card = cards.data[0].id
        try:
            return await stripe.call(
                Intent,
                intents.confirm_async,
                intent_id,
                {"payment_method": card, "off_session": True},
                {"idempotency_key": f"confirm:{intent_id}:{invoice.tries}:{card}"},
            )
        except CardDeclined:
            return await stripe.call(Intent, intents.retrieve_async, intent_id)

    async def _intent_of(self, customer: str, invoice: Invoice) -> str | None:
        """None if the invoice was paid or voided meanwhile."""
        intent_id = invoice.intent_id
        if intent_id is None:
            made = await self.stripe.call(
                Object,
                self.stripe.v1.payment_intents.create_async,
                {
                    "amount": invoice.total_minor,
                    "currency": invoice.currency,
                    "customer": customer,
                    "allowed_payment_method_types": ["card"],
                    "description": f"Invoice {invoice.number}",
                    "metadata": {INVOICE: str(invoice.id)},
                },
            )
            intent_id = made.id
        keep = invoices.update().filter_by(id=invoice.id, status="open")
        keep = keep.values(intent_id=sa.func.coalesce(invoices.c.intent_id, intent_id))
        async with self.deps.database.transaction() as tx:
            return (await tx.execute(keep.returning(invoices.c.intent_id))).scalar()
