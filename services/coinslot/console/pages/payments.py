"""Purchases, invoices, and the inbox of what the stores have reported."""

from coinslot.api.invoicing.v1.customers_pb2 import ListAllInvoicesRequest
from coinslot.api.invoicing.v1.customers_pb2_grpc import InvoicingAdminServiceStub
from coinslot.api.payments.v1 import payments_admin_pb2 as inbox_pb2
from coinslot.api.payments.v1.payments_admin_pb2_grpc import PaymentsAdminServiceStub
from coinslot.api.reports.v1 import purchases_pb2
from coinslot.api.reports.v1.purchases_pb2 import UserPurchase
from coinslot.api.reports.v1.purchases_pb2_grpc import PurchaseListServiceStub
from coinslot.catalog import Module
from coinslot.chassis.errors import Conflict
from coinslot.console.inputs import Inputs
from coinslot.console.routes import Blocks, Card, Done, Form, Page, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Block, Facts, Notice, Row, Table
from coinslot.console.ui.fields import Field, one_of
from coinslot.console.visit import Visit, url

routes = Routes("/payments")

_STORES = ("stripe", "apple", "google", "revenuecat", "code", "test")


def product_of(visit: Visit, found: UserPurchase) -> str:
    purchase = found.purchase
    unnamed = "Credit code" if purchase.provider == "code" else "Not in the catalog"
    name = visit.product(purchase.product) or unnamed
    return f"{name} ({purchase.quantity})" if purchase.quantity > 1 else name


def store_of(found: UserPurchase) -> str:
    sandbox = found.purchase.sandbox and found.purchase.provider != "test"
    return cells.store(found.purchase.provider) + (" sandbox" if sandbox else "")


def price_of(visit: Visit, found: UserPurchase) -> cells.Value:
    if found.purchase.provider == "code":
        return None
    listed = visit.catalog.products.get(found.purchase.product)
    if found.purchase.provider == "test" and listed and listed.price:
        # No money moved. This is the price at which the overview counts it.
        return cells.money(float(listed.price) * found.purchase.quantity, listed.currency)
    return cells.money(
        None if found.price_unknown else found.purchase.amount, found.purchase.currency
    )


async def purchases_at(
    visit: Visit, cursor: str, limit: int = 0
) -> purchases_pb2.ListAllPurchasesResponse:
    request = purchases_pb2.ListAllPurchasesRequest(
        provider=visit.query["store"], status=visit.query["status"], cursor=cursor, limit=limit
    )
    return await visit.api.stub(PurchaseListServiceStub).ListAllPurchases(request)


@routes.page(tab="Purchases")
async def purchases(visit: Visit) -> Page:
    async def load(visit: Visit) -> Blocks:
        reply = await purchases_at(visit, visit.query["cursor"])
        rows: list[Row] = [
            {
                "Customer": visit.customer(found.user_id),
                "Product": product_of(visit, found),
                "Store": store_of(found),
                "Status": cells.badge(found.purchase.status),
                "Price": price_of(visit, found),
                "When": found.purchase.purchased_at,
            }
            for found in reply.purchases
        ]
        empty = "No purchases here. If a customer has paid and is missing, look in the inbox."
        return Table(rows, empty, reply.next_cursor)

    csv = url("payments", "purchases.csv", store=visit.query["store"], status=visit.query["status"])
    stores = {"": "All stores"} | {name: cells.store(name) for name in _STORES}
    return Page(
        "Payments",
        [Card("", load)],
        buttons=[cells.button("Download CSV", csv)],
        filters=[
            one_of("status", "paid", "partly_refunded", "refunded", "pending", "failed"),
            Field("store", "Store", choices=stores),
        ],
    )


@routes.page("/invoices", "Invoices", when=lambda catalog: Module.RESERVED_SLOTS in catalog.modules)
async def invoices(_: Visit) -> Page:
    async def load(visit: Visit) -> Blocks:
        request = ListAllInvoicesRequest(status=visit.query["status"], cursor=visit.query["cursor"])
        reply = await visit.api.stub(InvoicingAdminServiceStub).ListAllInvoices(request)
        rows: list[Row] = [
            {
                "Invoice": [
                    invoice.number,
                    [cells.note(item.description) for item in invoice.items],
                ],
                "Customer": visit.customer(invoice.user_id),
                "Status": [
                    cells.badge(invoice.status),
                    cells.note(cells.words(invoice.card_error)),
                ],
                "Total": cells.money(invoice.total.amount, invoice.total.currency),
                "Opened": invoice.opened_at,
                "Due": invoice.grace_ends_at if invoice.status == "open" else None,
                "Paid": [invoice.paid_at, cells.note(cells.words(invoice.method))],
            }
            for invoice in reply.invoices
        ]
        empty = (
            "No invoices here. They are for reserved slots: see “coinslot admin invoices --help”."
        )
        return Table(rows, empty, reply.next_cursor)

    return Page("Payments", [Card("", load)], filters=[one_of("status", "open", "paid", "void")])


@routes.page("/inbox", "Inbox")
async def inbox(visit: Visit) -> Page:
    return Page(
        "Payments",
        [Card("Reconciliation", _reconciliation), Card("", _entries)],
        visit.only_customer(),
        filters=[one_of("status", "parked", "pending", "refused", "done")],
    )


async def _reconciliation(visit: Visit) -> Blocks:
    stub = visit.api.stub(PaymentsAdminServiceStub)
    last = await stub.GetReconciliation(inbox_pb2.GetReconciliationRequest())
    return [Notice(problem, "warn") for problem in last.problems]


async def _entries(visit: Visit) -> Blocks:
    request = inbox_pb2.ListInboxEntriesRequest(
        status=visit.query["status"], user_id=visit.query["user"], cursor=visit.query["cursor"]
    )
    reply = await visit.api.stub(PaymentsAdminServiceStub).ListInboxEntries(request)
    rows: list[Row] = [
        {
            "Report": [
                cells.link(_title(entry), url("payments", "inbox", entry.id)),
                cells.note(entry.type),
            ],
            "Customer": visit.customer(entry.user_id),
            "Status": cells.badge(entry.status),
            "Why": entry.error if entry.status != "done" else "",
            "Received": entry.received_at,
            "": _replay_button(visit, entry),
        }
        for entry in reply.entries
    ]
    empty = "Nothing here. Each report from a store is kept in the inbox; a parked one needs you."
    return Table(rows, empty, reply.next_cursor)


def _title(entry: inbox_pb2.InboxEntry) -> str:
    store, _, subject = entry.kind.partition(".")
    return f"{cells.store(store)} {subject.replace('_', ' ')}"


def _replay_button(visit: Visit, entry: inbox_pb2.InboxEntry) -> cells.Cell | None:
    form = url("payments", "inbox", entry.id, "replay", next=visit.here())
    return None if entry.status == "done" else cells.submit("Replay", form)


@routes.page("/inbox/{id}")
async def inbox_entry(visit: Visit) -> Page:
    request = inbox_pb2.GetInboxEntryRequest(id=visit.path["id"])
    entry = (await visit.api.stub(PaymentsAdminServiceStub).GetInboxEntry(request)).entry
    blocks: list[Block] = []
    if entry.status == "parked":
        blocks.append(
            Notice("The customer has not got this yet. Fix the cause, and replay it.", "warn")
        )
    facts: Row = {
        "Last failure": entry.error,
        "Failures": entry.failures or None,
        "Customer": visit.customer(entry.user_id),
        "Event": entry.type,
        "Store's id": cells.code(entry.key),
        "Received": entry.received_at,
        "Next try": entry.due_at if entry.status == "pending" else None,
        "Contents": cells.document(entry.fact),
    }
    replay = _replay_button(visit, entry)
    return Page(
        _title(entry),
        [Card("", [*blocks, Facts(facts)])],
        cells.badge(entry.status),
        [replay] if replay else [],
    )


@routes.form("/inbox/{id}/replay")
def replay(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = inbox_pb2.ReplayInboxEntryRequest(id=visit.path["id"])
        entry = (await visit.api.stub(PaymentsAdminServiceStub).ReplayInboxEntry(request)).entry
        if entry.status != "done":
            raise Conflict(f"It was replayed, and is {entry.status}. {entry.error}")
        return Done("Replayed the report, and it went through.")

    return Form(
        "Replay a store's report", "Replay", submit, visit.next_or(url("payments", "inbox"))
    )
