"""Collects open invoices: tries the card, reminds, and after the grace gives up."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from coinslot.billing_ledger.invoices import rules, store
from coinslot.billing_ledger.invoices.approvals import CustomerApprovals
from coinslot.billing_ledger.invoices.cycle import InvoiceCycle
from coinslot.billing_ledger.invoices.methods import PaymentMethods
from coinslot.billing_ledger.invoices.records import Invoice
from coinslot.billing_ledger.invoices.tables import invoices
from coinslot.chassis.db.leases import Lease
from coinslot.chassis.db.records import fetch_one
from coinslot.chassis.telemetry import tracing
from coinslot.chassis.work.background import logging_failure

# Also the wait after a provider's outage, which counts as no try and so churns nobody.
_LEASE = Lease(invoices.c.try_at, timedelta(minutes=2))
_BATCH = 4


@dataclass(frozen=True)
class Dunning:
    cycle: InvoiceCycle
    approvals: CustomerApprovals
    methods: PaymentMethods
    retry_days: Sequence[int]

    async def run(self) -> None:
        while True:
            now = self.cycle.clock.now()
            async with self.cycle.database.transaction() as tx:
                due = await _LEASE.claim(tx, Invoice, now, limit=_BATCH)
            if not due:
                return
            await asyncio.gather(*(self._collect(invoice, now) for invoice in due))

    async def _collect(self, invoice: Invoice, began: datetime) -> None:
        cards, lightning = self.methods.cards, self.methods.lightning
        with logging_failure("collect_invoice"), tracing.span("invoice.collect"):
            if lightning and await lightning.check(invoice.id):
                return
            await self._unless_paid(invoice, await cards.charge(invoice) if cards else "", began)

    async def _unless_paid(self, tried: Invoice, card_error: str, began: datetime) -> None:
        outbox, notices = self.cycle.outbox, self.cycle.notices
        async with self.cycle.database.transaction() as tx:
            invoice = await store.lock(tx, tried.id)
            if invoice.status != "open" or invoice.tries != tried.tries:
                return
            try_at = rules.next_try(
                invoice.opened_at, invoice.grace_ends_at, self.retry_days, began
            )
            update = invoices.update().filter_by(id=invoice.id)
            update = update.values(tries=tried.tries + 1, card_error=card_error, try_at=try_at)
            invoice = await fetch_one(tx, Invoice, update.returning(invoices))
            if began >= invoice.grace_ends_at:
                await self.approvals.churn(tx, invoice.user_id)
                await outbox.publish(tx, *notices.churned(invoice))
            # Skip the first reminder if there is no card, since the invoice was just mailed.
            elif tried.tries or card_error not in ("", "no_card"):
                await outbox.publish(tx, *notices.reminder(invoice))
