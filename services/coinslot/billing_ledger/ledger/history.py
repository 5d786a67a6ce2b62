"""A user's history: their journal entry by entry, or summed into one row for each charge."""

from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.ledger.lookups import net_into
from coinslot.billing_ledger.ledger.rules.journal import Book, EntryKind
from coinslot.billing_ledger.ledger.tables import journal
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.paging import Page


@dataclass(frozen=True)
class HistoryQuery:
    unit: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    by_charge: bool = False


@dataclass(frozen=True, slots=True)
class HistoryRow:
    """One entry, or the first of a charge's entries with the sums of them all."""

    id: UUID
    kind: EntryKind
    unit: str
    grant_id: UUID | None
    charge_id: UUID | None
    reason: str
    reference: str
    created_at: datetime
    # The change in each of these books.
    grant_milli: int
    debt_milli: int
    waived_milli: int


async def read(
    tx: Transaction, user_id: UUID, wanted: HistoryQuery, page: Page
) -> tuple[list[HistoryRow], str]:
    """A page, newest first, and the cursor of the next."""
    query = journal.select().filter_by(user_id=user_id)
    if wanted.unit:
        query = query.filter_by(unit=wanted.unit)
    if wanted.since:
        query = query.where(journal.c.created_at >= wanted.since)
    if wanted.until:
        query = query.where(journal.c.created_at < wanted.until)
    part = journal.alias("part")
    if wanted.by_charge:
        # A row stands where its first entry does, so a running charge keeps its page.
        earlier = sa.select(part.c.position).where(
            _same_row(part), part.c.position < journal.c.position
        )
        # The offset keeps this a probe for each entry of the page, not a join over the journal.
        query = query.where(~sa.exists(earlier.offset(sa.literal_column("0"))))
    for book in (Book.GRANT, Book.DEBT, Book.WAIVED):
        change = net_into(book, journal)
        if wanted.by_charge:
            total = sa.select(sa.func.sum(net_into(book, part))).where(_same_row(part))
            change = sa.func.coalesce(total.scalar_subquery(), change)
        query = query.add_columns(sa.cast(change, sa.BigInteger).label(f"{book}_milli"))
    return await page.fetch(tx, HistoryRow, query, journal.c.position)


def _same_row(part: sa.FromClause) -> sa.ColumnElement[bool]:
    """All of a charge's usage is one row. Each refund, clawback or repayment of it is another."""
    same_step = (part.c.created_at == journal.c.created_at) | (part.c.kind == EntryKind.USAGE)
    return (part.c.charge_id == journal.c.charge_id) & (part.c.kind == journal.c.kind) & same_step
