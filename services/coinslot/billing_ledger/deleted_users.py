"""Which users are deleted. Their purchases are kept, so that none can be claimed again."""

from collections.abc import Collection
from uuid import UUID

import sqlalchemy as sa
from google.protobuf.message import Message
from sqlalchemy.dialects.postgresql import ARRAY, insert

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.events.outbox import Outbox

_table = sa.Table("deleted_users", sa.MetaData(), sa.Column("user_id", sa.Uuid, primary_key=True))
_AMONG = _table.select().where(
    _table.c.user_id == sa.any_(sa.bindparam("user_ids", type_=ARRAY(sa.Uuid)))
)


async def add(tx: Transaction, user_id: UUID) -> None:
    await tx.execute(insert(_table).values(user_id=user_id).on_conflict_do_nothing())


async def is_deleted(tx: Transaction, user_id: UUID) -> bool:
    return bool(await tx.scalar(sa.select(sa.true()).where(_table.c.user_id == user_id)))


async def among(tx: Transaction, user_ids: Collection[UUID]) -> set[UUID]:
    return set(await tx.scalars(_AMONG, {"user_ids": list(user_ids)})) if user_ids else set()


async def publish_unless_deleted(
    tx: Transaction, outbox: Outbox, user_id: UUID, *events: Message
) -> None:
    """A late refund must not make other services store something about the person again."""
    if events and not await is_deleted(tx, user_id):
        await outbox.publish(tx, *events)
