"""Turns a payment into credit once, and takes credit back as the money goes back."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any
from uuid import UUID

from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.ledger import guests, lookups, operations
from coinslot.billing_ledger.ledger.rules.account import AccountKey
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind
from coinslot.billing_ledger.payments import guest_transfers, notices, purchase_events
from coinslot.billing_ledger.payments.paid_tiers import PaidTiers
from coinslot.billing_ledger.payments.records import (
    Goods,
    PaidTier,
    Provider,
    Purchase,
    Reversal,
    Standing,
    Status,
)
from coinslot.billing_ledger.payments.tables import purchases
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Transaction, advisory_lock
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import Columns, fetch_all, fetch_first
from coinslot.chassis.events.outbox import Outbox


@dataclass(frozen=True)
class Purchases:
    catalog: Catalog
    tiers: PaidTiers
    outbox: Outbox
    clock: Clock

    async def record(self, tx: Transaction, report: Purchase) -> bool:
        """Bring a purchase and its credit up to a report, and say whether anything moved.

        A report may name a guest who has merged since. The purchase is then their account's.
        """
        report = replace(report, user_id=await guests.current_id(tx, report.user_id))
        await advisory_lock(tx, f"purchase:{report.provider}:{report.key}")
        was = await self.find(tx, report.provider, report.key)
        purchase = was.updated_by(report) if was else report
        if purchase == was:
            return False
        row = _row(purchase)
        # Only a merge changes a purchase's user.
        changes = {name: value for name, value in row.items() if name != "user_id"}
        save = insert(purchases).values(row).on_conflict_do_update(None, ["id"], set_=changes)
        await tx.execute(save)
        if purchase.paid:
            await self._deliver(tx, was if was and was.paid else None, purchase)
        told = list(notices.of_purchase(self.catalog, was, purchase))
        events = [*told, *purchase_events.between(was, purchase)]
        await deleted_users.publish_unless_deleted(tx, self.outbox, purchase.user_id, *events)
        return was is None or was.status != purchase.status or bool(told)

    async def find(self, tx: Transaction, provider: Provider, key: str) -> Purchase | None:
        return (await self.find_all(tx, provider, [key])).get(key)

    async def find_all(
        self, tx: Transaction, provider: Provider, keys: Collection[str]
    ) -> dict[str, Purchase]:
        named = (purchases.c.provider == provider) & purchases.c.key.in_(keys)
        found = await fetch_all(tx, purchase_of, purchases.select().where(named))
        return {purchase.key: purchase for purchase in found}

    async def latest(
        self, tx: Transaction, user_id: UUID, provider: Provider, product: str
    ) -> Purchase | None:
        query = purchases.select().filter_by(user_id=user_id, provider=provider, product=product)
        return await fetch_first(tx, purchase_of, query.order_by(purchases.c.position.desc()))

    async def history(
        self, tx: Transaction, user_id: UUID, page: Page
    ) -> tuple[Sequence[Purchase], str]:
        query = purchases.select().filter_by(user_id=user_id)
        return await page.fetch(tx, purchase_of, query, purchases.c.position)

    async def _deliver(
        self, tx: Transaction, delivered: Purchase | None, purchase: Purchase
    ) -> None:
        now = self.clock.now()
        # The grants of a purchase that a guest made stay in the guest's accounts.
        grant_ids = map(purchase.grant_id, purchase.goods.credits)
        buyer_id = (delivered and await lookups.owner_of_any(tx, grant_ids)) or purchase.user_id
        if buyer_id != purchase.user_id:
            await guest_transfers.lock_both(tx, buyer_id, purchase.user_id)
        # In the ledger's own order of locks.
        for unit, amount_milli in sorted(purchase.goods.credits.items()):
            grant_id = purchase.grant_id(unit)
            if not delivered:
                reason = _reason(purchase)
                # Permanent, because credit that is bought in an app may not expire.
                grant = Grant(
                    GrantKind.PERMANENT,
                    amount_milli,
                    reason=reason,
                    reference=str(purchase.id),
                    id=grant_id,
                )
                await operations.grant_credit(tx, now, AccountKey(purchase.user_id, unit), grant)
            total_milli = purchase.reversal.of(amount_milli)
            if total_milli != (delivered.reversal.of(amount_milli) if delivered else 0):
                await operations.claw_back(
                    tx, now, buyer_id, grant_id, total_milli, "payment_reversed"
                )
        if buyer_id != purchase.user_id:
            await guest_transfers.transfer(tx, now, buyer_id, purchase.user_id)
        if tier := purchase.goods.tier:
            standing = Standing.ENDED if purchase.reversal.total else Standing.ACTIVE
            held = await self.tiers.bought_with(tx, purchase.provider, purchase.key)
            bought = PaidTier(
                purchase.provider,
                purchase.key,
                held.user_id if held else purchase.user_id,
                purchase.product,
                tier,
                standing,
                renewed_at=purchase.purchased_at,
                subscription=False,
                paid_through=held.paid_through if held else None,
                allowance_limits=held.allowance_limits if held else None,
            )
            await self.tiers.record(tx, bought)


def _reason(purchase: Purchase) -> str:
    if purchase.provider is Provider.CODE:
        return "credit_code"
    return "sandbox_purchase" if purchase.sandbox else "purchase"


def _row(purchase: Purchase) -> dict[str, Any]:
    own = {name: value for name, value in vars(purchase).items() if name in purchases.c}
    reversal = {f"reversed_{name}": value for name, value in purchase.reversal._asdict().items()}
    return own | vars(purchase.goods) | reversal


def purchase_of(row: Columns) -> Purchase:
    return Purchase(
        Provider(row["provider"]),
        row["key"],
        row["user_id"],
        row["purchased_at"],
        row["product"],
        row["quantity"],
        Status(row["status"]),
        row["amount_milli"],
        row["currency"],
        row["sandbox"],
        Goods(row["credits"], row["tier"]),
        Reversal(row["reversed_part"], row["reversed_whole"], row["reversed_as_of"]),
        row["id"],
    )
