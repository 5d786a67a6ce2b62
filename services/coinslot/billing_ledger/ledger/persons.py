"""Which accounts belong to one person. Entitlement sends this along with a user's allowances.

A deleted buyer's row is kept, so that they can restore a purchase from a new account.
"""

import json
from collections.abc import Mapping
from typing import NamedTuple
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction

persons = sa.Table(
    "persons",
    sa.MetaData(),
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("keys", sa.ARRAY(sa.Text)),
    sa.Column("had_trial", sa.Boolean),
)

_SAVE = sa.text("""
    INSERT INTO persons AS known
    SELECT * FROM jsonb_to_recordset(CAST(:rows AS jsonb))
        AS new (user_id uuid, keys text[], had_trial boolean)
    WHERE NOT EXISTS (SELECT FROM deleted_users d WHERE d.user_id = new.user_id)
    ON CONFLICT (user_id) DO UPDATE SET keys = excluded.keys, had_trial = excluded.had_trial
    WHERE (known.keys, known.had_trial) <> (excluded.keys, excluded.had_trial)
""")
_ACCOUNTS = sa.text("""
    SELECT other.user_id, other.had_trial
    FROM persons own JOIN persons other ON other.keys && own.keys WHERE own.user_id = :user_id
""")
_FORGET = sa.text("""
    DELETE FROM persons WHERE user_id = :user_id
        AND NOT EXISTS (SELECT FROM purchases WHERE user_id = :user_id)
        AND NOT EXISTS (SELECT FROM paid_tiers WHERE user_id = :user_id)
""")


class Person(NamedTuple):
    keys: list[str]
    had_trial: bool


async def save(tx: Transaction, by_user: Mapping[UUID, Person]) -> None:
    rows = [{"user_id": str(key), **one._asdict()} for key, one in by_user.items() if one.keys]
    if rows:
        await tx.execute(_SAVE, {"rows": json.dumps(rows)})


async def accounts_of(tx: Transaction, user_id: UUID) -> set[UUID]:
    """The person's accounts, deleted ones included. Empty if the user has proved no identity."""
    return set(await tx.scalars(_ACCOUNTS, {"user_id": user_id}))


async def may_have_trial(tx: Transaction, user_id: UUID) -> bool:
    """Only a user who has proved an identity may, because accounts cost nothing to make."""
    had = [had_trial for _, had_trial in await tx.execute(_ACCOUNTS, {"user_id": user_id})]
    return bool(had) and not any(had)


async def forget_unless_buyer(tx: Transaction, user_id: UUID) -> None:
    await tx.execute(_FORGET, {"user_id": user_id})
