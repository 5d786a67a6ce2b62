"""Moves a merged guest's paid credit and debt to the account that they joined."""

from collections.abc import Collection
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.ledger import locks, store
from coinslot.billing_ledger.ledger.loading import Needs
from coinslot.billing_ledger.ledger.rules import transfers
from coinslot.billing_ledger.ledger.rules.account import AccountKey
from coinslot.billing_ledger.ledger.tables import accounts
from coinslot.billing_ledger.payments.tables import purchases
from coinslot.chassis.db.database import Transaction


async def lock_both(tx: Transaction, guest_id: UUID, account_id: UUID) -> list[str]:
    """Lock both users' accounts in each unit that the guest has, and return those units."""
    units = list(await tx.scalars(sa.select(accounts.c.unit).filter_by(user_id=guest_id)))
    await locks.lock(tx, _keys(guest_id, account_id, units))
    return units


async def transfer(tx: Transaction, now: datetime, guest_id: UUID, account_id: UUID) -> None:
    if not (units := await lock_both(tx, guest_id, account_id)):
        return
    await tx.execute(accounts.update().filter_by(user_id=guest_id).values(merged=True))
    bought = await tx.scalars(sa.select(purchases.c.id).filter_by(user_id=account_id))
    purchase_ids = set(map(str, bought))
    keys = _keys(guest_id, account_id, units)
    async with store.locked(tx, now, keys, Needs(everything=True)) as opened:
        for unit in units:
            guest, account = (opened[AccountKey(each, unit)] for each in (guest_id, account_id))
            transfers.transfer(guest, account, purchase_ids)


async def awaiting_transfer(tx: Transaction, now: datetime, limit: int) -> list[UUID]:
    """Merged guests who have free credit or debt again, or a hold that has run out."""
    row = accounts.c
    due = (row.available_milli > 0) | (row.debt_milli > 0) | (row.due_at <= now)
    query = sa.select(row.user_id).distinct().where(row.awaits_transfer, due)
    return list(await tx.scalars(query.limit(limit)))


def _keys(guest_id: UUID, account_id: UUID, units: Collection[str]) -> list[AccountKey]:
    return [AccountKey(user_id, unit) for user_id in (guest_id, account_id) for unit in units]
