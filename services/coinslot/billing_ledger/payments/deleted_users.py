"""A deleted user's purchases stay, under an id that now means nobody, so none is claimed twice."""

from uuid import UUID

import sqlalchemy as sa
from google.protobuf.message import Message
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.payments.tables import deleted_users, inbox
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.events.outbox import Outbox


async def erase(tx: Transaction, user_id: UUID) -> None:
    await tx.execute(insert(deleted_users).values(user_id=user_id).on_conflict_do_nothing())
    finished = inbox.c.status.in_(("done", "refused"))
    await tx.execute(inbox.delete().where(inbox.c.user_id == user_id, finished))


async def include(tx: Transaction, user_id: UUID) -> bool:
    return bool(await tx.scalar(sa.select(sa.true()).where(deleted_users.c.user_id == user_id)))


async def publish_unless_deleted(
    tx: Transaction, outbox: Outbox, user_id: UUID, *events: Message
) -> None:
    """A late refund must not make other services store something about the person again."""
    if events and not await include(tx, user_id):
        await outbox.publish(tx, *events)
