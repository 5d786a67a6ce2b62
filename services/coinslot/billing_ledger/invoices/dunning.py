"""Collects open invoices: tries the card, reminds, and after the grace gives up."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import sqlalchemy as sa

from coinslot.billing_ledger.invoices import rules, store
from coinslot.billing_ledger.invoices.books import Books
from coinslot.billing_ledger.invoices.methods import Methods
from coinslot.billing_ledger.invoices.standing import Standing
from coinslot.billing_ledger.invoices.tables import invoices
from coinslot.chassis.db.database import Row
from coinslot.chassis.telemetry import tracing
from coinslot.chassis.work.background import logging_failure

# Also the wait after a provider's outage, which counts as no try and so churns nobody.
LEASE = timedelta(minutes=2)
_BATCH = 4


@dataclass(frozen=True)
class Dunning:
    books: Books
    standing: Standing
    methods: Methods
    retry_days: Sequence[int]

    async def run(self) -> None:
        while due := await self._claim():
            await asyncio.gather(*map(self._collect, due))

    async def _claim(self) -> Sequence[Row]:
        now = self.books.clock.now()
        due = sa.select(invoices.c.id).where(invoices.c.try_at <= now).order_by(invoices.c.try_at)
        due = due.limit(_BATCH).with_for_update(key_share=True, skip_locked=True)
        claim = invoices.update().where(invoices.c.id.in_(due)).values(try_at=now + LEASE)
        async with self.books.database.transaction() as tx:
            return (await tx.execute(claim.returning(invoices))).all()

    async def _collect(self, invoice: Row) -> None:
        cards, lightning = self.methods.cards, self.methods.lightning
        began = invoice.try_at - LEASE
        with logging_failure("collect_invoice"), tracing.span("invoice.collect"):
            if lightning and await lightning.check(invoice.id):
                return
            await self._unless_paid(invoice, await cards.charge(invoice) if cards else "", began)

    async def _unless_paid(self, tried: Row, card_error: str, began: datetime) -> None:
        outbox, letters = self.books.outbox, self.books.letters
        async with self.books.database.transaction() as tx:
            invoice = await store.lock(tx, tried.id)
            if invoice.status != "open" or invoice.tries != tried.tries:
                return
            try_at = rules.next_try(
                invoice.opened_at, invoice.grace_ends_at, self.retry_days, began
            )
            update = invoices.update().filter_by(id=invoice.id)
            update = update.values(tries=tried.tries + 1, card_error=card_error, try_at=try_at)
            invoice = (await tx.execute(update.returning(invoices))).one()
            if began >= invoice.grace_ends_at:
                await self.standing.churn(tx, invoice.user_id)
                await outbox.publish(tx, *letters.churned(invoice))
            # With no card to try, the invoice's own mail has just said all there is to say.
            elif tried.tries or card_error not in ("", "no_card"):
                await outbox.publish(tx, *letters.reminder(invoice))
