"""Queries on the journal, and on who owns a grant or a charge."""

from collections.abc import Iterable
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.ledger.rules.account import AccountKey
from coinslot.billing_ledger.ledger.rules.errors import NoSuch
from coinslot.billing_ledger.ledger.rules.grants import Lot
from coinslot.billing_ledger.ledger.rules.journal import Book
from coinslot.billing_ledger.ledger.tables import (
    accounts,
    allowance_versions,
    charges,
    grants,
    journal,
)
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.errors import NotFound

_TABLES = {"grant": grants, "charge": charges, "hold": charges}


async def account_of(tx: Transaction, user_id: UUID, thing: str, thing_id: UUID) -> AccountKey:
    """The account of a user's grant, charge or hold. That never changes, so it needs no lock."""
    table = _TABLES[thing]
    unit = await tx.scalar(
        sa.select(table.c.unit).where(table.c.id == thing_id, table.c.user_id == user_id)
    )
    if unit is None:
        raise NoSuch(thing, thing_id)
    return AccountKey(user_id, unit)


async def owner_of_any(tx: Transaction, grant_ids: Iterable[UUID]) -> UUID | None:
    query = sa.select(grants.c.user_id).where(grants.c.id.in_(list(grant_ids)))
    user_id: UUID | None = await tx.scalar(query)
    return user_id


async def require_known(tx: Transaction, user_id: UUID) -> None:
    """Every user reaches the ledger at sign-up, so an unknown id is a mistyped one."""
    traces = (sa.exists().where(t.c.user_id == user_id) for t in (allowance_versions, accounts))
    if not await tx.scalar(sa.select(sa.or_(*traces))):
        raise NotFound(f"user_id {user_id} is not a user.", field="user_id")


async def clawback_of(tx: Transaction, grant_id: UUID) -> UUID | None:
    query = sa.select(grants.c.clawback_id).where(grants.c.id == grant_id)
    clawback_id: UUID | None = await tx.scalar(query)
    return clawback_id


async def draws(tx: Transaction, charge_id: UUID) -> dict[Lot, int]:
    rows = await tx.execute(
        sa.select(journal.c.grant_id, journal.c.cycle, -sa.func.sum(net_into(Book.GRANT)))
        .where(journal.c.charge_id == charge_id, journal.c.grant_id.is_not(None))
        .group_by(journal.c.grant_id, journal.c.cycle)
    )
    return {Lot(grant_id, cycle): int(drawn) for grant_id, cycle, drawn in rows if drawn}


async def expired_milli(tx: Transaction, user_id: UUID, grant_id: UUID) -> int:
    of_grant = (journal.c.user_id == user_id) & (journal.c.grant_id == grant_id)
    lapsed = sa.select(sa.func.sum(net_into(Book.LAPSED))).where(of_grant)
    return int(await tx.scalar(lapsed) or 0)


def net_into(book: Book, entries: sa.FromClause = journal) -> sa.ColumnElement[int]:
    """An entry's change in a book."""
    sign = sa.case((entries.c.target == book, 1), (entries.c.source == book, -1), else_=0)
    return sign * entries.c.amount_milli
