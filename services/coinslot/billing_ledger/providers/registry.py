"""The payment providers, for the service and the command line alike.

Lightning is not listed: it sells no products, and only pays invoices.
"""

from collections.abc import Mapping
from contextlib import AsyncExitStack

from pydantic import Field

from coinslot.billing_ledger.invoices.invariants import INVOICE_INVARIANTS
from coinslot.billing_ledger.invoices.settings import InvoiceSettings
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.reconciliation import Reconciliation
from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.providers.app_store.provider import AppStoreProvider
from coinslot.billing_ledger.providers.app_store.settings import AppStoreSettings
from coinslot.billing_ledger.providers.interface import Connection, PaymentProvider
from coinslot.billing_ledger.providers.play.provider import PlayProvider
from coinslot.billing_ledger.providers.play.settings import PlaySettings
from coinslot.billing_ledger.providers.revenuecat.provider import RevenueCatProvider
from coinslot.billing_ledger.providers.revenuecat.settings import RevenueCatSettings
from coinslot.billing_ledger.providers.stripe.provider import StripeProvider
from coinslot.billing_ledger.providers.stripe.settings import StripeSettings


class PaymentSettings(RevenueCatSettings, AppStoreSettings, PlaySettings, StripeSettings):
    # How often to reconcile. 0 is never.
    reconcile_hours: int = Field(default=24, ge=0, le=24 * 7)


class ProviderSettings(PaymentSettings, InvoiceSettings):
    """The settings of every provider, with Lightning's."""


def providers(settings: PaymentSettings) -> list[PaymentProvider]:
    """Every provider, configured or not."""
    return [
        StripeProvider(settings),
        AppStoreProvider(settings),
        PlayProvider(settings),
        RevenueCatProvider(settings),
    ]


async def connect(
    settings: PaymentSettings, deps: PaymentDependencies, resources: AsyncExitStack
) -> dict[Provider, Connection]:
    """Connect each configured provider, and register its handlers with the inbox."""
    connections = {}
    for provider in providers(settings):
        if provider.configured:
            connection = connections[provider.name] = await provider.connect(deps, resources)
            deps.inbox.register(connection.handlers)
            if connection.take_over:
                deps.take_overs[provider.name] = connection.take_over
    return connections


def reconciliation(
    deps: PaymentDependencies, database_url: str, connections: Mapping[Provider, Connection]
) -> Reconciliation:
    parts = {name.value: one.reconcile for name, one in connections.items() if one.reconcile}
    return Reconciliation(deps, database_url, parts, INVOICE_INVARIANTS)
