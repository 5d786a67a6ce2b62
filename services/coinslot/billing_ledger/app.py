"""Wires billing-ledger: the ledger, the payment providers, and billing by invoice."""

from collections.abc import Mapping
from datetime import timedelta
from functools import partial
from uuid import UUID

from coinslot.api.auth.v1.events_pb2 import GuestChanged, UserDeleted, UserSuspended
from coinslot.api.invoicing.v1.events_pb2 import ResourceReported
from coinslot.billing_ledger import deleted_users, user_data
from coinslot.billing_ledger.invoices.admin_rpc import InvoicingAdminRpc
from coinslot.billing_ledger.invoices.approvals import CustomerApprovals
from coinslot.billing_ledger.invoices.cycle import InvoiceCycle
from coinslot.billing_ledger.invoices.dunning import Dunning
from coinslot.billing_ledger.invoices.gauges import INVOICE_GAUGES
from coinslot.billing_ledger.invoices.methods import CardPayments, PaymentMethods
from coinslot.billing_ledger.invoices.notices import InvoiceNotices
from coinslot.billing_ledger.invoices.rpc import InvoiceRpc
from coinslot.billing_ledger.invoices.settlement import Settlement
from coinslot.billing_ledger.ledger import guests, persons, retention
from coinslot.billing_ledger.ledger.admin_rpc import CreditsAdminRpc
from coinslot.billing_ledger.ledger.allowances_rpc import AllowanceRpc
from coinslot.billing_ledger.ledger.balances import Balances, PendingCredit
from coinslot.billing_ledger.ledger.credits_rpc import CreditsRpc
from coinslot.billing_ledger.ledger.ledger_rpc import LedgerRpc
from coinslot.billing_ledger.ledger.locks import LockWaiters
from coinslot.billing_ledger.ledger.low_credit import LowCredit
from coinslot.billing_ledger.ledger.reversible_rpc import ReversibleRpc
from coinslot.billing_ledger.ledger.spend_batches import SpendBatches
from coinslot.billing_ledger.payments.admin_rpc import PaymentsAdminRpc
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.development_rpc import TestPurchaseRpc
from coinslot.billing_ledger.payments.gauges import PAYMENT_GAUGES
from coinslot.billing_ledger.payments.guests import GuestRpc
from coinslot.billing_ledger.payments.receipts_rpc import ReceiptRpc
from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.payments.rpc import PaymentsRpc, UnconfiguredRpc
from coinslot.billing_ledger.providers import registry
from coinslot.billing_ledger.providers.interface import Connection
from coinslot.billing_ledger.providers.lightning.node import Node
from coinslot.billing_ledger.providers.lightning.payments import Lightning
from coinslot.billing_ledger.providers.lightning.rates import Rates
from coinslot.billing_ledger.reports.wiring import wire_reports
from coinslot.billing_ledger.resources.rentals import Rentals
from coinslot.billing_ledger.resources.rpc import ResourceRpc
from coinslot.catalog import Catalog, Module, load
from coinslot.catalog.reserved_slots import ReservedSlots
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.events.consumer import Delivery
from coinslot.chassis.host import Host, Service
from coinslot.chassis.rpc.user_data import UserDataRpc
from coinslot.chassis.settings import ServiceSettings
from coinslot.chassis.work.background import Work


class Settings(ServiceSettings, registry.ProviderSettings):
    pass


async def wire(host: Host, settings: Settings) -> None:
    catalog = load(settings.catalog)
    host.modules_off = catalog.modules_off
    deps = PaymentDependencies(host.database, host.outbox, catalog, host.clock)
    connections = await registry.connect(settings, deps, host.resources)
    cards = next((one.cards for one in connections.values() if one.cards), None)
    _wire_ledger(host, settings, catalog, deps.inbox if connections else None)
    await _wire_payments(host, settings, deps, connections)
    wire_reports(host, catalog)
    # Even without the module, a deleted user's rentals from earlier days must be forgotten.
    rentals = Rentals(host.database, host.outbox, host.clock, catalog.reserved_slots)
    approvals = CustomerApprovals(host.database, host.clock, rentals)
    if Module.RESERVED_SLOTS in catalog.modules:
        await _wire_invoices(host, settings, catalog.reserved_slots, approvals, cards)

    async def stop_charging(tx: Transaction, user_id: UUID) -> None:
        for each in (user_id, *await guests.merged_into(tx, user_id)):
            for provider in registry.providers(settings):
                await provider.forget_user(tx, deps.inbox, each)

    async def forget_guest(tx: Transaction, guest_id: UUID, account_id: UUID) -> None:
        await approvals.forget(tx, guest_id)
        # The news of a merge can come after the news that its account was deleted.
        if await deleted_users.is_deleted(tx, account_id):
            await stop_charging(tx, account_id)

    async def forget_user(event: UserDeleted, _: Delivery) -> None:
        if event.merged_into:
            # A merged guest's subscriptions go on. `GuestChanged` moves them.
            return
        user_id = UUID(event.user_id)
        async with host.database.transaction() as tx:
            await approvals.forget(tx, user_id)
            await stop_charging(tx, user_id)
            await deleted_users.add(tx, user_id)
            await deps.inbox.forget_user(tx, user_id)
            await persons.forget_unless_buyer(tx, user_id)

    merge_steps = [one.merge_guest for one in connections.values() if one.merge_guest]
    guest_rpc = GuestRpc(deps, [*merge_steps, forget_guest])
    host.serve("GuestService", guest_rpc)
    host.consume(GuestChanged, lambda change, _: guest_rpc.apply(change))
    host.background.repeat("guest_transfers", guest_rpc.transfer_late_changes)
    host.consume(UserDeleted, forget_user)
    for name, (description, sql) in (INVOICE_GAUGES | PAYMENT_GAUGES).items():
        host.gauge(name, description, sql)
    host.serve("UserDataService", UserDataRpc(host.database, user_data.SECTIONS))


def _wire_ledger(
    host: Host, settings: Settings, catalog: Catalog, pending_credit: PendingCredit | None
) -> None:
    database, clock = host.database, host.clock
    database.attach(LowCredit(catalog, host.outbox))
    database.attach(LockWaiters(settings.database_pool_size))
    balances = Balances(database, clock, pending_credit)
    spends = SpendBatches(database, clock, host.gate.policy.suspended)
    users_own = CreditsRpc(database, catalog, clock, balances)
    host.serve("LedgerService", LedgerRpc(database, catalog, clock, balances, spends))
    host.serve("AllowanceService", AllowanceRpc(database, clock, pending_credit))
    host.serve("CreditsAdminService", CreditsAdminRpc(database, catalog, clock, users_own))
    host.serve("ReversibleService", ReversibleRpc(database, clock))
    host.serve("CreditsService", users_own)
    host.background.repeat("balances", balances.reads.run_batch)
    host.background.repeat("spends", spends.together.run_batch)
    if settings.retention_days:
        kept = timedelta(days=settings.retention_days)
        forget = partial(retention.forget_old_receipts, database, clock, kept)
        host.background.every(timedelta(days=1), "forget_receipts", forget)


async def _wire_payments(
    host: Host,
    settings: Settings,
    deps: PaymentDependencies,
    connections: Mapping[Provider, Connection],
) -> None:
    for provider in registry.providers(settings):
        if connection := connections.get(provider.name):
            await connection.serve(host)
        else:
            for service in provider.services:
                host.serve(service, UnconfiguredRpc(provider.not_configured))
    url = settings.database_url.get_secret_value()
    reconciliation = registry.reconciliation(deps, url, connections)
    host.serve("PaymentsService", PaymentsRpc(deps, list(connections)))
    key_finders = [one.find_key for one in connections.values() if one.find_key]
    host.serve("ReceiptService", ReceiptRpc(host.database, key_finders))
    host.serve("TestPurchaseService", TestPurchaseRpc(deps))
    host.serve("PaymentsAdminService", PaymentsAdminRpc(deps, reconciliation))
    if connections:
        host.background.repeat("inbox", partial(deps.inbox.work, complete=True))
        host.background.repeat("inbox_fetching", partial(deps.inbox.work, complete=False))
        host.background.every(timedelta(days=1), "forget_inbox", deps.inbox.forget_old)
    if settings.reconcile_hours:
        reconcile = partial(reconciliation.run_if_due, timedelta(hours=settings.reconcile_hours))
        host.background.every(timedelta(hours=1), "reconcile", reconcile)


async def _wire_invoices(
    host: Host,
    settings: Settings,
    offer: ReservedSlots,
    approvals: CustomerApprovals,
    cards: CardPayments | None,
) -> None:
    database, outbox, clock = host.database, host.outbox, host.clock
    notices = InvoiceNotices(settings.public_url if cards else None)
    rentals = approvals.rentals
    settlement = Settlement(database, outbox, clock)
    grace = timedelta(settings.invoice_grace_days)
    cycle = InvoiceCycle(database, outbox, clock, notices, offer.minimum_minor, grace)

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
    methods = PaymentMethods(database, cards, lightning)
    dunning = Dunning(cycle, approvals, methods, settings.invoice_retry_days)

    async def bill() -> None:
        await rentals.resend()
        await cycle.reconcile()
        await cycle.renew()

    poll("keep_books", bill, 10)
    poll("dunning", dunning.run, 10)
    host.consume(ResourceReported, lambda report, _: rentals.apply_report(report))
    host.consume(UserSuspended, lambda event, _: approvals.suspend(UUID(event.user_id)))
    host.serve("ResourceService", ResourceRpc(rentals))
    host.serve("InvoiceService", InvoiceRpc(cycle, methods))
    host.serve("InvoicingAdminService", InvoicingAdminRpc(cycle, approvals, settlement))


SERVICE = Service("billing-ledger", Settings, wire)
