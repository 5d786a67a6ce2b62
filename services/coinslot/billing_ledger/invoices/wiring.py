"""Wires resources and invoices to the service's host."""

from datetime import timedelta
from typing import TYPE_CHECKING
from uuid import UUID

from coinslot.api.auth.v1.events_pb2 import UserSuspended
from coinslot.api.invoicing.v1.events_pb2 import ResourceReported
from coinslot.billing_ledger.invoices.admin_rpc import InvoicingAdminRpc
from coinslot.billing_ledger.invoices.books import Books
from coinslot.billing_ledger.invoices.dunning import Dunning
from coinslot.billing_ledger.invoices.letters import Letters
from coinslot.billing_ledger.invoices.methods import Methods
from coinslot.billing_ledger.invoices.rpc import InvoiceRpc
from coinslot.billing_ledger.invoices.settings import InvoiceSettings
from coinslot.billing_ledger.invoices.settlement import Settlement
from coinslot.billing_ledger.invoices.standing import Standing
from coinslot.billing_ledger.lightning.node import Node
from coinslot.billing_ledger.lightning.payments import Lightning
from coinslot.billing_ledger.lightning.rates import Rates
from coinslot.billing_ledger.resources.rentals import Rentals
from coinslot.billing_ledger.resources.rpc import ResourceRpc
from coinslot.catalog.reserved_slots import ReservedSlots
from coinslot.chassis.host import Host
from coinslot.chassis.work.background import Work

if TYPE_CHECKING:
    from coinslot.billing_ledger.stripe.cards import Cards

_GAUGES = {
    "coinslot.resources.out_of_sync": (
        "Resources that session-proxy has refused, or not confirmed in time.",
        "SELECT count(*) FROM resources WHERE resend_at IS NOT NULL AND sync_error <> ''",
    ),
    "coinslot.invoices.open": (
        "Invoices that wait for payment.",
        "SELECT count(*) FROM invoices WHERE try_at IS NOT NULL",
    ),
}


async def wire(
    host: Host,
    settings: InvoiceSettings,
    offer: ReservedSlots,
    cards: "Cards | None",
    public_url: str,
) -> Standing:
    database, outbox, clock = host.database, host.outbox, host.clock
    letters = Letters(public_url if cards else None)
    rentals = Rentals(database, outbox, clock, offer)
    standing = Standing(database, clock, rentals)
    settlement = Settlement(database, outbox, clock)
    grace = timedelta(settings.invoice_grace_days)
    books = Books(database, outbox, clock, letters, offer.minimum_minor, grace)

    def poll(name: str, work: Work, seconds: int) -> None:
        async def step() -> None:
            await clock.sleep(seconds)
            await work()

        host.background.repeat(name, step)

    lightning = None
    if settings.lnd_url:
        node = await host.resources.enter_async_context(Node(settings))
        expiry = timedelta(seconds=settings.lightning_expiry_seconds)
        lightning = Lightning(database, clock, node, Rates(settings), settlement, expiry)
        poll("watch_lightning", lightning.watch, 5)
    methods = Methods(database, cards, lightning)
    dunning = Dunning(books, standing, methods, settings.invoice_retry_days)

    async def keep_books() -> None:
        await rentals.resend()
        await books.reconcile()
        await books.renew()

    poll("keep_books", keep_books, 10)
    poll("dunning", dunning.run, 10)
    host.consume(ResourceReported, lambda report, _: rentals.hear(report))
    host.consume(UserSuspended, lambda event, _: standing.suspend(UUID(event.user_id)))
    host.serve("ResourceService", ResourceRpc(rentals))
    host.serve("InvoiceService", InvoiceRpc(books, methods))
    host.serve("InvoicingAdminService", InvoicingAdminRpc(books, standing, settlement))
    for name, (description, sql) in _GAUGES.items():
        host.gauge(name, description, sql)
    return standing
