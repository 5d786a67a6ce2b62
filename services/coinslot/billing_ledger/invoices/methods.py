"""The ways to pay an invoice. Either may not be set up."""

from dataclasses import dataclass
from typing import Protocol
from uuid import UUID

from coinslot.billing_ledger.errors import NotConfigured, StripeNotConfigured
from coinslot.billing_ledger.invoices import store
from coinslot.billing_ledger.invoices.records import Invoice, LightningRequest
from coinslot.billing_ledger.resources.errors import NotApproved
from coinslot.billing_ledger.resources.tables import customers
from coinslot.chassis.db.database import Database


class LightningNotConfigured(NotConfigured):
    default_detail = (
        "Lightning is not set up. Set COINSLOT_LND_URL, COINSLOT_LND_MACAROON and"
        " COINSLOT_LIGHTNING_RATE_URL."
    )


class CardPayments(Protocol):
    async def saving_page(self, user_id: UUID, return_url: str) -> str:
        """The URL of a page on which the customer saves a card."""

    async def payment_page(self, invoice: Invoice) -> str:
        """The URL of a page on which the customer pays the invoice."""

    async def charge(self, invoice: Invoice) -> str:
        """Charge the saved card at most once. Returns why that failed, or "" if it is paid."""


class LightningPayments(Protocol):
    async def request_for(self, invoice: Invoice) -> LightningRequest:
        """A payment request for the invoice that there is still time to pay."""

    async def check(self, invoice_id: UUID) -> bool:
        """Record any payment of the invoice's requests, and say whether there was one."""


@dataclass(frozen=True)
class PaymentMethods:
    database: Database
    cards: CardPayments | None
    lightning: LightningPayments | None

    async def card_page(self, user_id: UUID, return_url: str) -> str:
        async with self.database.transaction() as tx:
            if not await tx.scalar(customers.select().filter_by(user_id=user_id)):
                raise NotApproved
        if self.cards is None:
            raise StripeNotConfigured
        return await self.cards.saving_page(user_id, return_url)

    async def payment_page(self, invoice_id: UUID, key: UUID) -> str:
        invoice = await self._open(invoice_id, pay_key=key)
        if self.cards is None:
            raise StripeNotConfigured
        return await self.cards.payment_page(invoice)

    async def bolt11(self, user_id: UUID, invoice_id: UUID) -> LightningRequest:
        await self._open(invoice_id, user_id=user_id)
        if self.lightning is None:
            raise LightningNotConfigured
        # The last request may have been paid in the second before it expired.
        await self.lightning.check(invoice_id)
        return await self.lightning.request_for(await self._open(invoice_id))

    async def _open(self, invoice_id: UUID, **equal: object) -> Invoice:
        async with self.database.transaction() as tx:
            invoice = await store.find(tx, invoice_id, **equal)
        if invoice.status != "open":
            raise store.InvoiceNotOpen(invoice)
        return invoice
