"""What a person gets only once. Accounts that share a person key are one person."""

from collections.abc import Collection
from enum import StrEnum

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.chassis.db.database import Transaction
from coinslot.entitlement.members import store
from coinslot.entitlement.members.store import Member
from coinslot.entitlement.tables import claims


class Benefit(StrEnum):
    WELCOME = "welcome"
    TRIAL = "trial"


async def claim(tx: Transaction, member: Member, benefit: Benefit) -> bool:
    """Note that a locked member has had a benefit, and say whether the person never had before."""
    if benefit in member.benefits:
        return False
    await store.update(tx, member.user_id, benefits=[*member.benefits, benefit])
    return await _mark(tx, member.person_keys, benefit)


async def has_had(tx: Transaction, member: Member, benefit: Benefit) -> bool:
    return benefit in member.benefits or benefit in await _claimed(tx, member.person_keys)


async def add_keys(tx: Transaction, member: Member, new_keys: Collection[str]) -> bool:
    """Spread what the person has had over all their keys. Says whether they are due a welcome."""
    keys = sorted({*member.person_keys, *new_keys})
    had = {*member.benefits, *await _claimed(tx, keys)}
    first = await _mark(tx, keys, Benefit.WELCOME) and Benefit.WELCOME not in had
    if Benefit.TRIAL in had:
        await _mark(tx, keys, Benefit.TRIAL)
    benefits = sorted(had | {Benefit.WELCOME})
    await store.update(tx, member.user_id, person_keys=keys, benefits=benefits)
    # The next sync tells billing-ledger of the new keys.
    await store.mark_changed(tx, [member.user_id])
    return first


async def _claimed(tx: Transaction, keys: Collection[str]) -> set[str]:
    return set(await tx.scalars(sa.select(claims.c.benefit).where(claims.c.person_key.in_(keys))))


async def _mark(tx: Transaction, keys: Collection[str], benefit: Benefit) -> bool:
    """Whether every key was unmarked. Of two accounts that race, one waits here and loses."""
    if not keys:
        return False
    rows = [{"person_key": key, "benefit": benefit} for key in sorted(keys)]
    marked = await tx.execute(insert(claims).values(rows).on_conflict_do_nothing())
    return marked.rowcount == len(rows)
