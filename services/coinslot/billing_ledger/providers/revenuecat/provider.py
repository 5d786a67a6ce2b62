"""RevenueCat as a `PaymentProvider`."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import ClassVar
from uuid import UUID

from coinslot.billing_ledger.errors import NotConfigured
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.inbox import Inbox, handler
from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.payments.sales.facts import TransactionReport
from coinslot.billing_ledger.providers.interface import Connection
from coinslot.billing_ledger.providers.revenuecat import client, tables, webhook
from coinslot.billing_ledger.providers.revenuecat.customers import Customer, Customers
from coinslot.billing_ledger.providers.revenuecat.recording import Recording
from coinslot.billing_ledger.providers.revenuecat.reports import RelayedSale
from coinslot.billing_ledger.providers.revenuecat.rpc import RevenueCatRpc
from coinslot.billing_ledger.providers.revenuecat.settings import RevenueCatSettings
from coinslot.chassis.checks import Check
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.errors import SetupError
from coinslot.chassis.host import Host

# Reading a customer is the only way to try the key, and it makes that customer.
_DOCTOR = "coinslot-doctor"


class RevenueCatNotConfigured(NotConfigured):
    default_detail = (
        "RevenueCat is not set up. Set COINSLOT_REVENUECAT_SECRET_KEY and"
        " COINSLOT_REVENUECAT_WEBHOOK_AUTHORIZATION."
    )


@dataclass(frozen=True)
class RevenueCatProvider:
    settings: RevenueCatSettings

    name: ClassVar[Provider] = Provider.REVENUECAT
    services: ClassVar[Sequence[str]] = ("RevenueCatService",)
    not_configured: ClassVar[type[NotConfigured]] = RevenueCatNotConfigured

    @property
    def configured(self) -> bool:
        return bool(self.settings.revenuecat_secret_key)

    async def connect(self, deps: PaymentDependencies, resources: AsyncExitStack) -> Connection:
        http = await resources.enter_async_context(client.connections(self.settings))
        recording = Recording(deps, self.settings)
        revenuecat = client.RevenueCat(self.settings.revenuecat_api_url, http)
        customers = Customers(deps, revenuecat, recording)

        async def serve(host: Host) -> None:
            events = webhook.Webhook(deps, self.settings)
            host.serve("RevenueCatService", RevenueCatRpc(deps, events, customers))

        handlers = {
            webhook.SALE: handler(RelayedSale, recording.record),
            webhook.CUSTOMER: handler(Customer, customers.refresh),
        }
        for processor in recording.processors.values():
            handlers[processor.kind] = handler(TransactionReport, processor.process)
        return Connection(handlers, serve, customers.reconcile)

    def check(self) -> Check:
        return Check("RevenueCat", self._try_key, "Check that this pod may reach RevenueCat.")

    async def forget_user(self, tx: Transaction, inbox: Inbox, user_id: UUID) -> None:
        """Only the user can cancel a subscription in its store."""
        await tx.execute(tables.customers.delete().filter_by(user_id=user_id))

    async def _try_key(self) -> str:
        async with client.connections(self.settings) as http:
            try:
                await client.RevenueCat(self.settings.revenuecat_api_url, http).customer(_DOCTOR)
            except client.KeyRefused as refusal:
                raise SetupError(refusal.detail) from None
        return "answers, and takes the key"
