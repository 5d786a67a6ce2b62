"""Wires billing-ledger. A store's SDK is imported only if that store is set up."""

from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING
from uuid import UUID

from coinslot.api.auth.v1.events_pb2 import UserDeleted
from coinslot.billing_ledger.invoices import wiring as invoicing
from coinslot.billing_ledger.invoices.settings import InvoiceSettings
from coinslot.billing_ledger.invoices.standing import Standing
from coinslot.billing_ledger.ledger.admin_rpc import CreditsAdminRpc
from coinslot.billing_ledger.ledger.allowances_rpc import AllowanceRpc
from coinslot.billing_ledger.ledger.balances import Arrivals, Balances
from coinslot.billing_ledger.ledger.credits_rpc import CreditsRpc
from coinslot.billing_ledger.ledger.debits import Debits
from coinslot.billing_ledger.ledger.ledger_rpc import LedgerRpc
from coinslot.billing_ledger.payments import deleted_users
from coinslot.billing_ledger.payments.admin_rpc import PaymentsAdminRpc
from coinslot.billing_ledger.payments.errors import AppStoreNotConfigured, StripeNotConfigured
from coinslot.billing_ledger.payments.gauges import GAUGES
from coinslot.billing_ledger.payments.reconciliation import Part, Reconciliation
from coinslot.billing_ledger.payments.rpc import PaymentsRpc, UnconfiguredRpc
from coinslot.billing_ledger.payments.settings import PaymentSettings
from coinslot.billing_ledger.payments.till import Till
from coinslot.billing_ledger.stripe import departures
from coinslot.catalog import Catalog, load
from coinslot.chassis.events.consumer import Delivery
from coinslot.chassis.host import Host, Service
from coinslot.chassis.settings import ServiceSettings

if TYPE_CHECKING:
    from coinslot.billing_ledger.stripe.shop import Shop


class Settings(ServiceSettings, PaymentSettings, InvoiceSettings):
    pass


async def wire(host: Host, settings: Settings) -> None:
    catalog = load(settings.catalog)
    till = Till(host.database, host.outbox, catalog, host.clock)
    _wire_ledger(host, catalog, till.inbox if settings.providers else None)
    _wire_app_store(host, settings, till)
    shop = await _wire_stripe(host, settings, till)
    standing = await invoicing.wire(
        host, settings, catalog.reserved_slots, shop.cards if shop else None, settings.public_url
    )
    _wire_payments(host, settings, till, {"stripe": shop.reconciliation} if shop else {}, standing)


def _wire_ledger(host: Host, catalog: Catalog, arrivals: Arrivals | None) -> None:
    database, clock = host.database, host.clock
    balances, debits = Balances(database, clock, arrivals), Debits(database, clock)
    users_own = CreditsRpc(database, catalog, clock, balances)
    host.serve("LedgerService", LedgerRpc(database, catalog, clock, balances, debits))
    host.serve("AllowanceService", AllowanceRpc(database, clock, arrivals))
    host.serve("CreditsAdminService", CreditsAdminRpc(database, catalog, clock, users_own))
    host.serve("CreditsService", users_own)
    host.background.repeat("balances", balances.reads.run_batch)
    host.background.repeat("debits", debits.together.run_batch)


def _wire_payments(
    host: Host, settings: Settings, till: Till, parts: dict[str, Part], standing: Standing
) -> None:
    reconciliation = Reconciliation(till, settings.database_url.get_secret_value(), parts)
    host.serve("PaymentsService", PaymentsRpc(till, settings.providers))
    host.serve("PaymentsAdminService", PaymentsAdminRpc(till, reconciliation))

    async def forget_user(event: UserDeleted, _: Delivery) -> None:
        async with host.database.transaction() as tx:
            await standing.forget(tx, UUID(event.user_id))
            await departures.queue(tx, till.inbox, UUID(event.user_id))
            await deleted_users.erase(tx, UUID(event.user_id))

    host.consume(UserDeleted, forget_user)
    if settings.providers:
        host.background.repeat("inbox", partial(till.inbox.work, complete=True))
        host.background.repeat("inbox_fetching", partial(till.inbox.work, complete=False))
        host.background.every(timedelta(days=1), "forget_inbox", till.inbox.forget_old)
    if settings.reconcile_hours:
        reconcile = partial(reconciliation.run_if_due, timedelta(hours=settings.reconcile_hours))
        host.background.every(timedelta(hours=1), "reconcile", reconcile)
    for name, (description, sql) in GAUGES.items():
        host.gauge(name, description, sql)


def _wire_app_store(host: Host, settings: Settings, till: Till) -> None:
    if not settings.app_store_bundle_id:
        host.serve("AppStoreService", UnconfiguredRpc(AppStoreNotConfigured))
        return
    from coinslot.billing_ledger.app_store.rpc import AppStoreRpc
    from coinslot.billing_ledger.app_store.sales import Sales
    from coinslot.billing_ledger.app_store.verifier import Verifier

    verifier = host.resources.enter_context(Verifier(settings))
    sales = Sales(till, settings.app_store_sandbox_limit)
    host.serve("AppStoreService", AppStoreRpc(verifier, sales, host.clock))


async def _wire_stripe(host: Host, settings: Settings, till: Till) -> "Shop | None":
    if not settings.stripe_secret_key:
        for service in ("StripeService", "PromotionService"):
            host.serve(service, UnconfiguredRpc(StripeNotConfigured))
        return None
    from coinslot.billing_ledger.stripe.client import Stripe
    from coinslot.billing_ledger.stripe.rpc import PromotionRpc, StripeRpc
    from coinslot.billing_ledger.stripe.shop import Shop

    stripe = await host.resources.enter_async_context(Stripe(settings, host.clock))
    shop = Shop(till, stripe, settings)
    host.serve("StripeService", StripeRpc(shop, host.clock))
    host.serve("PromotionService", PromotionRpc(shop.promotions))
    await shop.usage.start_counting()
    if shop.usage.units:
        host.background.every(timedelta(minutes=1), "cut_meter_events", shop.usage.cut_events)
        host.background.repeat("meter_events", shop.usage.send_batch)
    return shop


SERVICE = Service("billing-ledger", Settings, wire)
