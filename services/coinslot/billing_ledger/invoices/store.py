"""Queries on invoices."""

from collections import defaultdict
from collections.abc import Collection
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.invoices.records import Invoice, Item
from coinslot.billing_ledger.invoices.tables import invoices, items
from coinslot.billing_ledger.resources.store import lock_customer
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import fetch_all, fetch_first
from coinslot.chassis.errors import Conflict, NotFound


class InvoiceNotFound(NotFound):
    default_detail = "There is no such invoice."


class InvoiceNotOpen(Conflict):
    code = "INVOICE_NOT_OPEN"

    def __init__(self, invoice: Invoice) -> None:
        super().__init__(f"The invoice is {invoice.status}.")


def among(column: sa.ColumnElement[Any], ids: Collection[UUID]) -> sa.ColumnElement[bool]:
    """As `in_`, but one prepared statement serves any number of ids."""
    return column == sa.any_(sa.literal(list(ids), sa.ARRAY(sa.Uuid)))


async def find(tx: Transaction, invoice_id: UUID, **equal: object) -> Invoice:
    query = invoices.select().filter_by(id=invoice_id, **equal)
    if invoice := await fetch_first(tx, Invoice, query):
        return invoice
    raise InvoiceNotFound


async def lock(tx: Transaction, invoice_id: UUID) -> Invoice:
    await lock_customer(tx, (await find(tx, invoice_id)).user_id)
    return await find(tx, invoice_id)


async def items_by(
    tx: Transaction, key: str, *conditions: sa.ColumnElement[bool]
) -> defaultdict[UUID, list[Item]]:
    """Items in the order of an invoice, grouped by a column."""
    order = (items.c.starts_at, items.c.activity.nulls_first(), items.c.position)
    grouped = defaultdict(list)
    for item in await fetch_all(tx, Item, items.select().where(*conditions).order_by(*order)):
        grouped[getattr(item, key)].append(item)
    return grouped


async def void(tx: Transaction, now: datetime, **equal: object) -> None:
    update = invoices.update().filter_by(status="open", **equal)
    await tx.execute(
        update.values(voided_at=sa.func.greatest(invoices.c.opened_at, now), try_at=None)
    )
