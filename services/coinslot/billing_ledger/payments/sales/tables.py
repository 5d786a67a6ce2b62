"""What is known of each transaction and subscription, and whose each transaction is."""

from dataclasses import dataclass
from typing import Self
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB, insert

from coinslot.billing_ledger.ledger import guests
from coinslot.billing_ledger.payments.sales.facts import Renewal, Sale
from coinslot.billing_ledger.payments.tables import metadata
from coinslot.chassis.db.database import Transaction


@dataclass(frozen=True)
class SaleTables:
    transactions: sa.Table
    renewals: sa.Table

    @classmethod
    def named(cls, prefix: str) -> Self:
        transactions = sa.Table(
            f"{prefix}_transactions",
            metadata,
            sa.Column("key", sa.Text, primary_key=True),
            sa.Column("original_id", sa.Text),
            sa.Column("transaction_id", sa.Text),
            sa.Column("user_id", sa.Uuid),
            sa.Column("facts", JSONB),
        )
        renewals = sa.Table(
            f"{prefix}_renewals",
            metadata,
            sa.Column("original_id", sa.Text, primary_key=True),
            sa.Column("facts", JSONB),
        )
        return cls(transactions, renewals)

    async def find(self, tx: Transaction, sale: Sale) -> Sale | None:
        """The stored sale that a report is about, under whichever key it was first heard."""
        columns = self.transactions.c
        same = (columns.key == sale.key) | (columns.transaction_id == sale.transaction_key)
        return next(iter(await self._select(tx, same)), None)

    async def key_of(self, tx: Transaction, transaction_id: str) -> str | None:
        ids = (transaction_id, f"sandbox:{transaction_id}")
        columns = self.transactions.c
        key: str | None = await tx.scalar(
            sa.select(columns.key).where(columns.transaction_id.in_(ids))
        )
        return key

    async def related(self, tx: Transaction, original_id: str) -> dict[str, Sale]:
        found = await self._select(tx, self.transactions.c.original_id == original_id)
        return {sale.key: sale for sale in found}

    async def of_user(self, tx: Transaction, user_id: UUID) -> list[Sale]:
        return await self._select(tx, self.transactions.c.user_id == user_id)

    async def save(self, tx: Transaction, sale: Sale) -> None:
        row = {
            "original_id": sale.original_id,
            "transaction_id": sale.transaction_key,
            "user_id": sale.owner,
            "facts": sale.model_dump(mode="json"),
        }
        new = insert(self.transactions).values(key=sale.key, **row)
        await tx.execute(new.on_conflict_do_update(index_elements=["key"], set_=row))

    async def latest_renewal(
        self, tx: Transaction, original_id: str, reported: Renewal | None
    ) -> Renewal | None:
        """Store the reported renewal if it is the newer one."""
        stored = await tx.scalar(
            sa.select(self.renewals.c.facts).filter_by(original_id=original_id)
        )
        known = Renewal.model_validate(stored) if stored else None
        if reported is None or (known and known.signed_at >= reported.signed_at):
            return known
        row = {"facts": reported.model_dump(mode="json")}
        new = insert(self.renewals).values(original_id=original_id, **row)
        await tx.execute(new.on_conflict_do_update(index_elements=["original_id"], set_=row))
        return reported

    async def _select(self, tx: Transaction, condition: sa.ColumnElement[bool]) -> list[Sale]:
        stored = await tx.scalars(sa.select(self.transactions.c.facts).where(condition))
        sales = [Sale.model_validate(facts) for facts in stored]
        # A stored owner may be a guest who has merged since.
        owners = {sale.owner for sale in sales if sale.owner}
        current = {owner: await guests.current_id(tx, owner) for owner in owners}
        for sale in sales:
            sale.owner = sale.owner and current[sale.owner]
        return sales


# The App Store's sales, whether Apple or RevenueCat reported them.
APPLE = SaleTables.named("apple")
# Sales that RevenueCat reported from stores other than Apple's.
REVENUECAT = SaleTables.named("revenuecat")
