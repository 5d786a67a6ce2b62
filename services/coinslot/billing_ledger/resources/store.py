"""Queries. Whatever changes a customer's resources or invoices locks the customer first."""

from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.resources.errors import ResourceNotFound
from coinslot.billing_ledger.resources.rules import CLAIMING, Resource, Terms
from coinslot.billing_ledger.resources.tables import customers, resources
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import Columns, R, Shape, fetch_first, from_row


@dataclass(frozen=True)
class Customer:
    """A user who is, or once was, approved to pay by invoice."""

    user_id: UUID
    status: str
    currency: str
    anchored_at: datetime
    period: int
    renews_at: datetime | None
    changed_at: datetime
    churned_at: datetime | None


@dataclass(frozen=True)
class Activity:
    """One change of a resource."""

    position: int
    user_id: UUID
    resource_id: UUID
    kind: str
    plan: str
    label: str
    status: str
    rate_minor: int
    rate_before_minor: int
    occurred_at: datetime


async def lock_customer(tx: Transaction, user_id: UUID) -> Customer | None:
    # The weaker lock lets reconciliation insert items that refer to the row.
    query = customers.select().filter_by(user_id=user_id).with_for_update(key_share=True)
    return await fetch_first(tx, Customer, query)


async def find(tx: Transaction, user_id: UUID, resource_id: UUID) -> Resource:
    query = resources.select().filter_by(id=resource_id, user_id=user_id)
    if resource := await fetch_first(tx, resource_of, query):
        return resource
    raise ResourceNotFound


async def claim_of(tx: Transaction, user_id: UUID) -> Resource | None:
    query = resources.select().filter_by(user_id=user_id).where(resources.c.status.in_(CLAIMING))
    return await fetch_first(tx, resource_of, query)


async def count_claims(tx: Transaction) -> int:
    query = sa.select(sa.func.count()).where(resources.c.status.in_(CLAIMING))
    return (await tx.execute(query)).scalar_one()


async def newest(
    tx: Transaction, shape: Shape[R], table: sa.Table, page: Page, **equal: object
) -> tuple[list[R], str]:
    """A page of a table, and the next cursor. A filter that is empty is left out."""
    query = table.select().filter_by(**{name: value for name, value in equal.items() if value})
    return await page.fetch(tx, shape, query, table.c.position)


def resource_of(row: Columns) -> Resource:
    derived = {"terms": from_row(Terms, row), "in_sync": row["resend_at"] is None}
    return from_row(Resource, {**row, **derived})
