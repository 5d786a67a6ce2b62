"""Builds the App Store's parts, for the service and for the command line."""

from contextlib import AsyncExitStack

from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.inbox import handler
from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.payments.sales.facts import TransactionReport
from coinslot.billing_ledger.payments.sales.processor import SaleProcessor
from coinslot.billing_ledger.providers.app_store import consumption, server_api
from coinslot.billing_ledger.providers.app_store.reconciliation import AppStoreReconciliation
from coinslot.billing_ledger.providers.app_store.rpc import AppStoreRpc
from coinslot.billing_ledger.providers.app_store.settings import AppStoreSettings
from coinslot.billing_ledger.providers.app_store.transactions import KIND, Transactions
from coinslot.billing_ledger.providers.app_store.verifier import Verifier
from coinslot.billing_ledger.providers.interface import Connection
from coinslot.chassis.host import Host


async def build_connection(
    deps: PaymentDependencies, settings: AppStoreSettings, resources: AsyncExitStack
) -> Connection:
    sandbox = settings.app_store_sandbox_credit, settings.app_store_sandbox_limit
    processor = SaleProcessor(deps, Provider.APPLE, KIND, *sandbox)
    transactions = Transactions(deps, processor, settings.app_store_consumption)
    handlers = {KIND: handler(TransactionReport, processor.process)}

    async def serve(host: Host) -> None:
        verifier = resources.enter_context(Verifier(settings))
        host.serve("AppStoreService", AppStoreRpc(verifier, transactions, deps))

    if not settings.app_store_private_key:
        return Connection(handlers, serve, find_key=transactions.find_key)
    http = await resources.enter_async_context(server_api.connections())
    api = server_api.ServerApi(settings, http)
    if settings.app_store_consumption:
        answer = consumption.Consumption(deps, api).answer
        handlers[consumption.KIND] = handler(consumption.Question, answer)
    # A verifier of its own, so that a long history takes no thread from a buyer.
    verifier = resources.enter_context(Verifier(settings))
    reconcile = AppStoreReconciliation(api, verifier, transactions)
    return Connection(handlers, serve, reconcile, find_key=transactions.find_key)
