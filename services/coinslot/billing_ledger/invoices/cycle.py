"""Closes periods: renews each customer who is due, and invoices what they used before."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.billing_ledger.invoices import items, store, tables
from coinslot.billing_ledger.invoices.notices import InvoiceNotices
from coinslot.billing_ledger.invoices.records import Invoice, Item
from coinslot.billing_ledger.ledger.rules.periods import Period
from coinslot.billing_ledger.resources.errors import NotApproved
from coinslot.billing_ledger.resources.store import Customer, lock_customer
from coinslot.billing_ledger.resources.tables import customers
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.records import fetch_all
from coinslot.chassis.events.outbox import Outbox

_ADVANCE = customers.update().where(customers.c.user_id == sa.bindparam("who"))
_ATTACH = tables.items.update().where(tables.items.c.position == sa.bindparam("item"))


@dataclass(frozen=True)
class InvoiceCycle:
    database: Database
    outbox: Outbox
    clock: Clock
    notices: InvoiceNotices
    minimum_minor: int
    grace: timedelta

    async def reconcile(self) -> None:
        billed = items.BATCH
        while billed == items.BATCH:
            async with self.database.transaction() as tx:
                billed = await items.reconcile_batch(tx)

    async def renew(self) -> None:
        """A batch at a time, each in one transaction. Replicas share the work."""
        now = self.clock.now()
        query = customers.select().where(customers.c.renews_at <= now)
        query = query.order_by(customers.c.renews_at).limit(items.BATCH)
        query = query.with_for_update(key_share=True, skip_locked=True)
        while True:
            async with self.database.transaction() as tx:
                # Invoices grow faster here than their statistics do. A plan that was cached while
                # they were few, such as a foreign key's, would scan them all for each row.
                await tx.exec_driver_sql("SET LOCAL enable_seqscan = off")
                due = await fetch_all(tx, Customer, query)
                if not due:
                    return
                await self._close_periods(tx, due, now)

    async def outstanding(self, user_id: UUID) -> tuple[Customer, list[Item]]:
        """A customer and their uninvoiced items, with all work that is due done first."""
        now = self.clock.now()
        async with self.database.transaction() as tx:
            customer = await lock_customer(tx, user_id)
            if customer and customer.renews_at and customer.renews_at <= now:
                await self._close_periods(tx, [customer], now)
                customer = await lock_customer(tx, user_id)
            if customer is None:
                raise NotApproved
            return customer, (await _outstanding(tx, [user_id]))[user_id]

    def is_invoiced(self, customer: Customer, total_minor: int) -> bool:
        return customer.status in ("approved", "withdrawn") and total_minor >= self.minimum_minor

    async def _close_periods(self, tx: Transaction, due: Sequence[Customer], now: datetime) -> None:
        periods, advanced = [], []
        for customer in due:
            anchor = customer.anchored_at
            current = Period.MONTH.number_at(anchor, now)
            for number in range(customer.period + 1, current + 1):
                start, end = (Period.MONTH.start(anchor, n) for n in (number, number + 1))
                periods.append((customer.user_id, start, end))
            changes = {"period": current, "renews_at": end}
            advanced.append(
                changes | {"who": customer.user_id, "changed_at": max(customer.changed_at, start)}
            )
        await items.renew(tx, periods)
        await tx.execute(_ADVANCE, advanced)
        await self._invoice(tx, due, now)

    async def _invoice(self, tx: Transaction, due: Sequence[Customer], now: datetime) -> None:
        outstanding = await _outstanding(tx, [customer.user_id for customer in due])
        new, gathered = [], {}
        for customer in due:
            boundary, _ = Period.MONTH.around(customer.anchored_at, now)
            # Time is paid for afterwards, so the period that has just begun waits for its end.
            ended = [
                item
                for item in outstanding[customer.user_id]
                if item.ends_at <= boundary or item.kind == "overpayment"
            ]
            total = sum(item.amount_minor for item in ended)
            if self.is_invoiced(customer, total):
                gathered[invoice_id := uuid4()] = ended
                new.append(
                    {
                        "id": invoice_id,
                        "user_id": customer.user_id,
                        "period": customer.period,
                        "total_minor": total,
                        "currency": customer.currency,
                        "opened_at": now,
                        "grace_ends_at": now + self.grace,
                        "try_at": now,
                    }
                )
        if not new:
            return
        await tx.execute(tables.invoices.insert(), new)
        links = [{"item": i.position, "invoice_id": to} for to in gathered for i in gathered[to]]
        await tx.execute(_ATTACH, links)
        opened = await fetch_all(
            tx, Invoice, tables.invoices.select().where(store.among(tables.invoices.c.id, gathered))
        )
        events = [event for one in opened for event in self.notices.opened(one, gathered[one.id])]
        await self.outbox.publish(tx, *events)


async def _outstanding(tx: Transaction, user_ids: list[UUID]) -> dict[UUID, list[Item]]:
    await items.reconcile_customers(tx, user_ids)
    theirs = store.among(tables.items.c.user_id, user_ids)
    return await store.items_by(tx, "user_id", theirs, tables.items.c.invoice_id.is_(None))
