"""Records payments. The first settles its invoice, and any other becomes credit."""

from dataclasses import dataclass
from uuid import UUID

from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.deleted_users import publish_unless_deleted
from coinslot.billing_ledger.invoices import store
from coinslot.billing_ledger.invoices.notices import overpaid_notice, paid_notice
from coinslot.billing_ledger.invoices.records import Invoice
from coinslot.billing_ledger.invoices.tables import invoices, items, payments
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.events.outbox import Outbox


@dataclass(frozen=True)
class Settlement:
    database: Database
    outbox: Outbox
    clock: Clock

    async def receive(self, invoice_id: UUID, method: str, reference: str) -> None:
        """A payment of the whole total. One reference counts once, however often it is told."""
        async with self.database.transaction() as tx:
            await self._record(tx, await store.lock(tx, invoice_id), method, reference)

    async def mark_paid(self, invoice_id: UUID) -> None:
        async with self.database.transaction() as tx:
            invoice = await store.lock(tx, invoice_id)
            if invoice.status != "open" and invoice.method != "manual":
                raise store.InvoiceNotOpen(invoice)
            await self._record(tx, invoice, "manual", str(invoice_id))

    async def write_off(self, invoice_id: UUID) -> None:
        async with self.database.transaction() as tx:
            invoice = await store.lock(tx, invoice_id)
            if invoice.status == "paid":
                raise store.InvoiceNotOpen(invoice)
            await store.void(tx, self.clock.now(), id=invoice_id)

    async def _record(self, tx: Transaction, invoice: Invoice, method: str, reference: str) -> None:
        now = max(self.clock.now(), invoice.opened_at)
        new = insert(payments).values(
            invoice_id=invoice.id, method=method, reference=reference, received_at=now
        )
        payment = await tx.scalar(new.on_conflict_do_nothing().returning(payments.c.position))
        if payment is None:
            return
        if invoice.status == "open":
            paid = {"paid_at": now, "method": method, "try_at": None, "card_error": ""}
            await tx.execute(invoices.update().filter_by(id=invoice.id).values(paid))
            notice = paid_notice(invoice)
        else:
            credit = items.insert().values(
                user_id=invoice.user_id,
                kind="overpayment",
                description=f"Overpayment of invoice {invoice.number}",
                amount_minor=-invoice.total_minor,
                currency=invoice.currency,
                starts_at=now,
                ends_at=now,
                payment=payment,
            )
            await tx.execute(credit)
            notice = overpaid_notice(invoice)
        await publish_unless_deleted(tx, self.outbox, invoice.user_id, notice)
