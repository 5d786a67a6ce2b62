"""Takes Apple's transactions, from the app and from notifications, through the inbox."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.billing_ledger.ledger import guests
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.inbox import NewEntry
from coinslot.billing_ledger.payments.records import PaidTier, Provider, Purchase
from coinslot.billing_ledger.payments.sales.facts import Sale, TransactionReport
from coinslot.billing_ledger.payments.sales.processor import AnotherUsers, SaleProcessor
from coinslot.billing_ledger.payments.store_purchases import may_inherit
from coinslot.billing_ledger.providers.app_store import consumption
from coinslot.billing_ledger.providers.app_store.verifier import Notification

KIND = "apple.transaction"


@dataclass(frozen=True)
class Transactions:
    deps: PaymentDependencies
    processor: SaleProcessor
    answers_consumption: bool

    async def confirm(self, user_id: UUID, sale: Sale) -> tuple[Purchase | None, PaidTier | None]:
        deps, tables = self.deps, self.processor.tables
        if sale.owner and sale.owner != user_id:
            async with deps.database.transaction() as tx:
                known = await tables.find(tx, sale)
                transferred = known and known.owner == user_id
                merged = await guests.current_id(tx, sale.owner) == user_id
                if not (transferred or merged or await may_inherit(tx, sale.owner, user_id)):
                    raise AnotherUsers
        ends = sale.expires_at.timestamp() if sale.expires_at else 0
        key = f"apple:{sale.key}:{user_id}:{ends:.0f}:{sale.reversal.as_of}"
        report = TransactionReport(sale=sale, claimant=user_id)
        new_entry = NewEntry(key, KIND, "confirmation", report, user_id, complete=True)
        await deps.inbox.store_and_process(new_entry)
        async with deps.database.transaction() as tx:
            stored = await tables.find(tx, sale) or sale
            return (
                await deps.purchases.find(tx, Provider.APPLE, stored.key),
                await deps.tiers.find(tx, Provider.APPLE, stored.original_id, user_id),
            )

    async def find_key(self, transaction_id: str) -> str | None:
        async with self.deps.database.transaction() as tx:
            return await self.processor.tables.key_of(tx, transaction_id)

    async def receive(self, notification: Notification) -> None:
        if new_entry := await self.entry_of(notification):
            await self.deps.inbox.store(new_entry)

    async def entry_of(self, notification: Notification) -> NewEntry | None:
        key, kind, report, sent_at = notification
        async with self.deps.database.transaction() as tx:
            owner = await self.processor.owner_of(tx, report)
        if kind != "CONSUMPTION_REQUEST":
            return NewEntry(key, KIND, kind, report, owner, complete=True)
        question = consumption.Question(sale=report.sale, asked_at=sent_at)
        wanted = self.answers_consumption
        return NewEntry(key, consumption.KIND, kind, question, owner) if wanted else None
