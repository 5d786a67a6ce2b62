"""Tier grants in PostgreSQL. A caller who writes holds the member's lock."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import fields
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.chassis.db.database import Transaction
from coinslot.entitlement.members import store as members_store
from coinslot.entitlement.members.store import among
from coinslot.entitlement.tables import members, tier_grants
from coinslot.entitlement.tiers.rules import Reason, Source, TierGrant

_COLUMNS = [tier_grants.c[field.name] for field in fields(TierGrant)]


async def grants_of(tx: Transaction, user_ids: Collection[UUID]) -> dict[UUID, list[TierGrant]]:
    """Each user's grants, the oldest first, in force or not."""
    rows = await tx.execute(
        sa.select(tier_grants.c.user_id, *_COLUMNS)
        .where(among(tier_grants.c.user_id, user_ids))
        .order_by(tier_grants.c.position)
    )
    found = defaultdict(list)
    for user_id, *values in rows:
        found[user_id].append(TierGrant(*values))
    return found


async def give(
    tx: Transaction,
    now: datetime,
    user_ids: Collection[UUID],
    source: Source,
    reason: Reason,
    tier: str,
    expires_at: datetime | None,
) -> list[TierGrant]:
    """Give users a grant, or move the end of the one like it that they have."""
    terms = {
        "source": source.value,
        "reason": reason.value,
        "tier": tier,
        "created_at": now,
        "expires_at": expires_at,
        # The trial gives one allowance, however the calendar falls.
        "paid_through": expires_at if source is Source.TRIAL else None,
    }
    values = (sa.literal(value, tier_grants.c[name].type) for name, value in terms.items())
    rows = sa.select(members.c.user_id, *values).where(among(members.c.user_id, user_ids))
    given = await tx.execute(
        insert(tier_grants)
        .from_select(["user_id", *terms], rows)
        .on_conflict_do_update(
            index_elements=["user_id", "source", "reason", "tier"],
            index_where=tier_grants.c.version.is_(None),
            set_={"expires_at": expires_at},
        )
        .returning(*_COLUMNS)
    )
    await members_store.mark_changed(tx, user_ids)
    return [TierGrant(*row) for row in given]


async def take(tx: Transaction, user_id: UUID, **where: object) -> list[TierGrant]:
    """Delete the user's grants that have these values, and return them."""
    theirs = tier_grants.delete().filter_by(user_id=user_id, **where)
    taken = await tx.execute(theirs.returning(*_COLUMNS))
    await members_store.mark_changed(tx, [user_id])
    return [TierGrant(*row) for row in taken]


async def mirror(tx: Transaction, user_id: UUID, grant: TierGrant, version: int) -> None:
    """Keep what a store says of a grant, unless something newer is known."""
    state = {column.name: getattr(grant, column.name) for column in _COLUMNS} | {"version": version}
    await tx.execute(
        insert(tier_grants)
        .values(user_id=user_id, **state)
        .on_conflict_do_update(
            index_elements=["id"],
            set_={name: state[name] for name in state.keys() - {"id", "created_at"}},
            where=(tier_grants.c.version < version) & (tier_grants.c.user_id == user_id),
        )
    )
    await members_store.mark_changed(tx, [user_id])
