"""Who is a guest, and which account each former guest is now.

A store goes on naming a guest's id for as long as their purchase lives, so no row is ever deleted.
"""

from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.ledger.tables import guests
from coinslot.chassis.db.database import Transaction, advisory_lock


async def record(tx: Transaction, guest_id: UUID, account_id: UUID | None) -> bool:
    """Store a new guest, or the account that a guest signed in to. False if that is old news."""
    await advisory_lock(tx, f"guest:{guest_id}")
    new = insert(guests).values(id=guest_id, account_id=account_id)
    signs_in = guests.c.account_id.is_(None) & new.excluded.account_id.is_not(None)
    saved = new.on_conflict_do_update(None, ["id"], set_={"account_id": account_id}, where=signs_in)
    return (await tx.execute(saved)).rowcount == 1


async def current_id(tx: Transaction, user_id: UUID) -> UUID:
    """The account that a user has merged into, or else their own id.

    A merge of this user waits until the transaction ends, so it misses nothing written for them.
    """
    await advisory_lock(tx, f"guest:{user_id}", shared=True)
    return await tx.scalar(sa.select(guests.c.account_id).filter_by(id=user_id)) or user_id


async def is_guest(tx: Transaction, user_id: UUID) -> bool:
    return await tx.scalar(guests.select().filter_by(id=user_id, account_id=None)) is not None


async def is_or_was_guest(tx: Transaction, user_id: UUID) -> bool:
    return await tx.scalar(guests.select().filter_by(id=user_id)) is not None


async def merged_into(tx: Transaction, account_id: UUID) -> list[UUID]:
    theirs = sa.select(guests.c.id).filter_by(account_id=account_id)
    return list(await tx.scalars(theirs.where(guests.c.id != account_id)))
