"""Queries. Whatever changes a customer's resources or invoices locks the customer first."""

from collections.abc import Sequence
from dataclasses import fields
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.resources.errors import ResourceNotFound
from coinslot.billing_ledger.resources.rules import CLAIMING, Resource, Status, Terms
from coinslot.billing_ledger.resources.tables import customers, resources
from coinslot.chassis.db.database import Row, Transaction
from coinslot.chassis.db.paging import Page


async def lock_customer(tx: Transaction, user_id: UUID) -> Row | None:
    # The weaker lock lets reconciliation insert items that refer to the row.
    query = customers.select().filter_by(user_id=user_id).with_for_update(key_share=True)
    return (await tx.execute(query)).first()


async def find(tx: Transaction, user_id: UUID, resource_id: UUID) -> Row:
    query = resources.select().filter_by(id=resource_id, user_id=user_id)
    if row := (await tx.execute(query)).first():
        return row
    raise ResourceNotFound


async def claim_of(tx: Transaction, user_id: UUID) -> Row | None:
    query = resources.select().filter_by(user_id=user_id).where(resources.c.status.in_(CLAIMING))
    return (await tx.execute(query)).first()


async def count_claims(tx: Transaction) -> int:
    query = sa.select(sa.func.count()).where(resources.c.status.in_(CLAIMING))
    return (await tx.execute(query)).scalar_one()


async def newest(
    tx: Transaction, table: sa.Table, page: Page, **equal: object
) -> tuple[Sequence[Row], str]:
    """A page of a table, and the next cursor. A filter that is empty is left out."""
    query = table.select().filter_by(**{name: value for name, value in equal.items() if value})
    query = query.where(table.c.position < page.before).order_by(table.c.position.desc())
    rows = await tx.execute(query.limit(page.rows_to_read))
    return page.cut(rows.all(), lambda row: row.position)


def resource_of(row: Row) -> Resource:
    terms = Terms(*(getattr(row, field.name) for field in fields(Terms)))
    return Resource(row.id, row.user_id, terms, Status(row.status), row.version)
