"""A user's consent to telling Apple how much of a purchase they used."""

from datetime import datetime
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.providers.app_store.tables import consents
from coinslot.chassis.db.database import Transaction


async def given_at(tx: Transaction, user_id: UUID) -> datetime | None:
    moment: datetime | None = await tx.scalar(
        sa.select(consents.c.given_at).filter_by(user_id=user_id)
    )
    return moment


async def give(tx: Transaction, user_id: UUID, now: datetime) -> None:
    await tx.execute(
        insert(consents).values(user_id=user_id, given_at=now).on_conflict_do_nothing()
    )


async def withdraw(tx: Transaction, user_id: UUID) -> None:
    await tx.execute(consents.delete().filter_by(user_id=user_id))
