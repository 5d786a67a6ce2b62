"""Members' rows. Whatever changes a user's entitlements locks one first."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, insert

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import fetch_all
from coinslot.entitlement.errors import NoSuchUser
from coinslot.entitlement.tables import members

BULK_LOCK_WAIT = "2s"


@dataclass(frozen=True, slots=True)
class Member:
    """A user as this service knows them. `tables.members` says what each field means."""

    user_id: UUID
    person_keys: list[str]
    benefits: list[str]
    welcome_owed: bool
    guest: bool | None
    imports: list[UUID]
    canonical_email: str | None
    email_proved_at: datetime | None
    invite_digest: str | None
    tier: str | None


def among(column: sa.Column[UUID], user_ids: Collection[UUID]) -> sa.ColumnElement[bool]:
    """Like IN, with one parameter however many ids there are."""
    return column == sa.any_(sa.literal(list(user_ids), ARRAY(sa.Uuid)))


async def ensure_exists(tx: Transaction, user_id: UUID) -> None:
    """A new user's first call may arrive before this service has heard of the sign-up."""
    await tx.execute(insert(members).values(user_id=user_id).on_conflict_do_nothing())


async def lock_all(
    tx: Transaction, user_ids: Collection[UUID], *, skip_locked: bool = False
) -> dict[UUID, Member]:
    """Lock the members that exist and are not deleted. Locking in id order rules out deadlock."""
    if len(user_ids) > 1 and not skip_locked:
        # While it waits for one member, it keeps the earlier ones locked.
        await tx.execute(sa.select(sa.func.set_config("lock_timeout", BULK_LOCK_WAIT, True)))
    query = (
        members.select()
        .where(among(members.c.user_id, user_ids), ~members.c.deleted)
        .order_by(members.c.user_id)
        .with_for_update(skip_locked=skip_locked)
    )
    return {member.user_id: member for member in await fetch_all(tx, Member, query)}


async def lock(tx: Transaction, user_id: UUID) -> Member:
    if member := (await lock_all(tx, [user_id])).get(user_id):
        return member
    raise NoSuchUser(user_id)


async def update(tx: Transaction, user_id: UUID, **values: object) -> None:
    await tx.execute(members.update().where(members.c.user_id == user_id).values(values))


async def set_guest(tx: Transaction, member: Member, *, guest: bool) -> None:
    """Nobody becomes a guest again, so late news that a signed-in user is one is ignored."""
    if member.guest not in (guest, False):
        await update(tx, member.user_id, guest=guest)
        if guest or member.guest:
            await mark_changed(tx, [member.user_id])


async def erase(tx: Transaction, user_id: UUID) -> None:
    """Keep nothing of a member but the id."""
    blank = {column.name: sa.text("DEFAULT") for column in members.c if not column.primary_key}
    await update(tx, user_id, **{**blank, "deleted": True, "due_at": None})


async def mark_changed(tx: Transaction, user_ids: Collection[UUID]) -> None:
    """Mark locked members as due for a sync of their allowances.

    They get a new version, so that a sync which is already under way can't clear the mark.
    """
    changed = members.update().values(version=sa.text("DEFAULT"), due_at=sa.text("DEFAULT"))
    await tx.execute(changed.where(among(members.c.user_id, user_ids)))
