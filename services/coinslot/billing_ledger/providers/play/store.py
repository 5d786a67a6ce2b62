"""The table of purchase tokens. A token has a row from the time that it is first seen paid."""

from datetime import datetime
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.payments.tables import metadata
from coinslot.billing_ledger.providers.play.facts import Facts, Token
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.records import fetch_all, fetch_first
from coinslot.chassis.db.tables import Timestamp
from coinslot.chassis.db.typed_json import TypedJson

tokens = sa.Table(
    "play_tokens",
    metadata,
    sa.Column("token", sa.Text, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("key", sa.Text),
    sa.Column("user_id", sa.Uuid),
    sa.Column("ticket", sa.BigInteger),
    sa.Column("facts", TypedJson(Facts)),
    sa.Column("unacknowledged_since", Timestamp),
    sa.Column("payment_due_at", Timestamp),
)


async def next_ticket(database: Database) -> int:
    [[ticket]] = await database.fetch("SELECT nextval('play_tickets')")
    return int(ticket)


async def find(tx: Transaction, token: str) -> Token | None:
    return await fetch_first(tx, Token, tokens.select().filter_by(token=token)) if token else None


async def with_key(tx: Transaction, key: str) -> list[Token]:
    return await fetch_all(tx, Token, tokens.select().filter_by(key=key))


async def running_for(tx: Transaction, user_id: UUID) -> list[Token]:
    query = tokens.select().filter_by(user_id=user_id).where(tokens.c.payment_due_at.is_not(None))
    return await fetch_all(tx, Token, query)


async def waiting(tx: Transaction, now: datetime, after: str, limit: int) -> list[Token]:
    """A page of the tokens that wait for a payment or for their acknowledgement."""
    unsettled = (tokens.c.payment_due_at <= now) | tokens.c.unacknowledged_since.is_not(None)
    query = tokens.select().where(unsettled, tokens.c.token > after).order_by(tokens.c.token)
    return await fetch_all(tx, Token, query.limit(limit))


async def save(tx: Transaction, token: Token) -> None:
    row = vars(token)
    await tx.execute(
        insert(tokens).values(row).on_conflict_do_update(index_elements=["token"], set_=row)
    )
