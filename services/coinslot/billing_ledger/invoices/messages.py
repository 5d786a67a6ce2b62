"""Customers and invoices, as the contract shows them."""

from collections.abc import Sequence

from coinslot.api.invoicing.v1 import customers_pb2, invoices_pb2
from coinslot.billing_ledger.invoices import store
from coinslot.billing_ledger.invoices.notices import InvoiceNotices
from coinslot.billing_ledger.invoices.records import Invoice, Item
from coinslot.billing_ledger.invoices.tables import items
from coinslot.billing_ledger.resources.messages import money
from coinslot.billing_ledger.resources.store import Customer
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.rpc.wire import timestamp


def customer(record: Customer) -> customers_pb2.Customer:
    return customers_pb2.Customer(
        user_id=str(record.user_id),
        status=record.status,
        currency=record.currency,
        anchored_at=timestamp(record.anchored_at),
        churned_at=timestamp(record.churned_at),
    )


def item(record: Item) -> invoices_pb2.Item:
    return invoices_pb2.Item(
        kind=record.kind,
        description=record.description,
        amount=money(record.amount_minor, record.currency),
        resource_id=str(record.resource_id or ""),
        starts_at=timestamp(record.starts_at),
        ends_at=timestamp(record.ends_at),
    )


async def invoices(
    tx: Transaction, records: Sequence[Invoice], notices: InvoiceNotices
) -> list[invoices_pb2.Invoice]:
    theirs = store.among(items.c.invoice_id, [record.id for record in records])
    lines = await store.items_by(tx, "invoice_id", theirs)
    return [
        invoices_pb2.Invoice(
            id=str(record.id),
            number=record.number,
            user_id=str(record.user_id),
            status=record.status,
            total=money(record.total_minor, record.currency),
            items=map(item, lines[record.id]),
            opened_at=timestamp(record.opened_at),
            grace_ends_at=timestamp(record.grace_ends_at),
            paid_at=timestamp(record.paid_at),
            voided_at=timestamp(record.voided_at),
            method=record.method or "",
            card_error=record.card_error,
            pay_url=notices.pay_url(record),
        )
        for record in records
    ]
