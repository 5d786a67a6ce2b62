"""Customers and invoices, as the contract shows them."""

from collections.abc import Sequence

from coinslot.api.invoicing.v1.customers_pb2 import Customer
from coinslot.api.invoicing.v1.invoices_pb2 import Invoice, Item
from coinslot.billing_ledger.invoices import store
from coinslot.billing_ledger.invoices.letters import Letters, number_of
from coinslot.billing_ledger.invoices.tables import items
from coinslot.billing_ledger.resources.messages import money
from coinslot.chassis.db.database import Row, Transaction
from coinslot.chassis.rpc.wire import timestamp


def customer(row: Row) -> Customer:
    return Customer(
        user_id=str(row.user_id),
        status=row.status,
        currency=row.currency,
        anchored_at=timestamp(row.anchored_at),
        churned_at=timestamp(row.churned_at),
    )


def item(row: Row) -> Item:
    return Item(
        kind=row.kind,
        description=row.description,
        amount=money(row.amount_minor, row.currency),
        resource_id=str(row.resource_id or ""),
        starts_at=timestamp(row.starts_at),
        ends_at=timestamp(row.ends_at),
    )


async def invoices(tx: Transaction, rows: Sequence[Row], letters: Letters) -> list[Invoice]:
    theirs = store.among(items.c.invoice_id, [row.id for row in rows])
    lines = await store.items_by(tx, "invoice_id", theirs)
    return [
        Invoice(
            id=str(row.id),
            number=number_of(row),
            user_id=str(row.user_id),
            status=row.status,
            total=money(row.total_minor, row.currency),
            items=map(item, lines[row.id]),
            opened_at=timestamp(row.opened_at),
            grace_ends_at=timestamp(row.grace_ends_at),
            paid_at=timestamp(row.paid_at),
            voided_at=timestamp(row.voided_at),
            method=row.method,
            card_error=row.card_error,
            pay_url=letters.pay_url(row),
        )
        for row in rows
    ]
