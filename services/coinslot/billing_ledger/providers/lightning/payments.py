"""Hands out bolt11 requests, and watches each until it is paid or can no longer be."""

from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.invoices import store
from coinslot.billing_ledger.invoices.records import Invoice, LightningRequest
from coinslot.billing_ledger.invoices.settlement import Settlement
from coinslot.billing_ledger.providers.lightning.node import Node
from coinslot.billing_ledger.providers.lightning.rates import Rates, satoshis_for
from coinslot.billing_ledger.providers.lightning.tables import requests
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.records import fetch_first, fetch_one
from coinslot.chassis.work.background import logging_failure

# A request with less time left than this is not worth showing to a wallet.
_TIME_TO_PAY = timedelta(seconds=30)


@dataclass(frozen=True)
class Lightning:
    database: Database
    clock: Clock
    node: Node
    rates: Rates
    settlement: Settlement
    expiry: timedelta

    async def request_for(self, invoice: Invoice) -> LightningRequest:
        async with self.database.transaction() as tx:
            if live := await self._live(tx, invoice.id):
                return live
        rate = await self.rates.price(invoice.currency)
        satoshis = satoshis_for(invoice.total_minor, invoice.currency, rate)
        expires_at = self.clock.now() + self.expiry
        digest, bolt11 = await self.node.add_invoice(
            satoshis, f"Invoice {invoice.number}", int(self.expiry.total_seconds())
        )
        new = requests.insert().values(
            hash=digest,
            invoice_id=invoice.id,
            bolt11=bolt11,
            satoshis=satoshis,
            rate=rate,
            expires_at=expires_at,
        )
        async with self.database.transaction() as tx:
            await store.lock(tx, invoice.id)
            # If a concurrent call stored a request first, ours is never shown and so never paid.
            live = await self._live(tx, invoice.id)
            return live or await fetch_one(tx, LightningRequest, new.returning(requests))

    async def watch(self) -> None:
        waiting = sa.select(requests.c.invoice_id).distinct().where(requests.c.watched)
        async with self.database.transaction() as tx:
            invoice_ids = (await tx.scalars(waiting)).all()
        for invoice_id in invoice_ids:
            with logging_failure("check_lightning"):
                await self.check(invoice_id)

    async def check(self, invoice_id: UUID) -> bool:
        """Ask the node about an invoice's requests, and say whether one was paid."""
        theirs = sa.select(requests.c.hash).filter_by(invoice_id=invoice_id)
        async with self.database.transaction() as tx:
            digests = (await tx.scalars(theirs.where(requests.c.watched))).all()
        paid = False
        for digest in digests:
            # Watch until the node reports an end, because its clock decides the expiry.
            state = await self.node.state(digest)
            if state == "SETTLED":
                await self.settlement.receive(invoice_id, "lightning", digest)
                paid = True
            if state in ("SETTLED", "CANCELED"):
                async with self.database.transaction() as tx:
                    await tx.execute(requests.update().filter_by(hash=digest).values(watched=False))
        return paid

    async def _live(self, tx: Transaction, invoice_id: UUID) -> LightningRequest | None:
        usable = requests.c.watched & (requests.c.expires_at > self.clock.now() + _TIME_TO_PAY)
        query = requests.select().filter_by(invoice_id=invoice_id).where(usable)
        return await fetch_first(tx, LightningRequest, query)
