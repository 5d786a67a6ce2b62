"""Members' rows. Whatever changes a user's entitlements locks one first."""

from collections.abc import Collection
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, insert

from coinslot.chassis.db.database import Row, Transaction
from coinslot.entitlement.errors import NoSuchUser
from coinslot.entitlement.tables import members

Member = Row


def among(column: sa.Column[UUID], user_ids: Collection[UUID]) -> sa.ColumnElement[bool]:
    """Like IN, with one parameter however many ids there are."""
    return column == sa.any_(sa.literal(list(user_ids), ARRAY(sa.Uuid)))


async def admit(tx: Transaction, user_id: UUID) -> None:
    """Make sure of a row. Another service's word of a user may outrun auth's."""
    await tx.execute(insert(members).values(user_id=user_id).on_conflict_do_nothing())


async def lock_all(tx: Transaction, user_ids: Collection[UUID]) -> dict[UUID, Member]:
    """Those who exist and are not deleted. The one order rules out deadlock."""
    rows = await tx.execute(
        members.select()
        .where(among(members.c.user_id, user_ids), ~members.c.deleted)
        .order_by(members.c.user_id)
        .with_for_update()
    )
    return {row.user_id: row for row in rows}


async def lock(tx: Transaction, user_id: UUID) -> Member:
    if member := (await lock_all(tx, [user_id])).get(user_id):
        return member
    raise NoSuchUser(user_id)


async def update(tx: Transaction, user_id: UUID, **values: object) -> None:
    await tx.execute(members.update().where(members.c.user_id == user_id).values(values))


async def bury(tx: Transaction, user_id: UUID) -> None:
    """Keep nothing of a member but the id."""
    blank = {column.name: sa.text("DEFAULT") for column in members.c if not column.primary_key}
    await update(tx, user_id, **{**blank, "deleted": True, "due_at": None})


async def mark_changed(tx: Transaction, user_ids: Collection[UUID]) -> None:
    """Make locked members' allowances due. The new version keeps a sync that is under way from
    marking them as done.
    """
    changed = members.update().values(version=sa.text("DEFAULT"), due_at=sa.text("DEFAULT"))
    await tx.execute(changed.where(among(members.c.user_id, user_ids)))
