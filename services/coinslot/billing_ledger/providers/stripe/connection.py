"""Builds Stripe's parts, for the service and for the command line."""

from datetime import timedelta

from coinslot.api.auth.v1.events_pb2 import ImportClaimed
from coinslot.billing_ledger.invoices.settlement import Settlement
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.inbox import handler
from coinslot.billing_ledger.providers.interface import Connection
from coinslot.billing_ledger.providers.stripe import customer_deletion, customer_import, webhook
from coinslot.billing_ledger.providers.stripe.cards import Cards
from coinslot.billing_ledger.providers.stripe.checkout import Checkout
from coinslot.billing_ledger.providers.stripe.client import Stripe
from coinslot.billing_ledger.providers.stripe.customer_import import (
    CustomerImport,
    ImportedCustomer,
)
from coinslot.billing_ledger.providers.stripe.customers import Customers
from coinslot.billing_ledger.providers.stripe.fulfilment import Fulfilment
from coinslot.billing_ledger.providers.stripe.objects import Intent, Object, Session
from coinslot.billing_ledger.providers.stripe.plans import Plans
from coinslot.billing_ledger.providers.stripe.prices import Prices
from coinslot.billing_ledger.providers.stripe.promotions import Promotions
from coinslot.billing_ledger.providers.stripe.reconciliation import StripeReconciliation
from coinslot.billing_ledger.providers.stripe.return_urls import ReturnUrls
from coinslot.billing_ledger.providers.stripe.rpc import PromotionRpc, StripeRpc
from coinslot.billing_ledger.providers.stripe.settings import StripeSettings
from coinslot.billing_ledger.providers.stripe.subscriptions import Subscriptions
from coinslot.billing_ledger.providers.stripe.take_over import StripeTakeOver
from coinslot.billing_ledger.providers.stripe.usage import Usage
from coinslot.chassis.host import Host


def build_connection(
    deps: PaymentDependencies, stripe: Stripe, settings: StripeSettings
) -> Connection:
    units = settings.metered_units(deps.catalog)
    prices = Prices(stripe, deps.catalog)
    customers = Customers(deps, stripe, units)
    subscriptions = Subscriptions(deps, stripe, customers, prices)
    fulfilment = Fulfilment(deps, stripe, customers, subscriptions)
    return_urls = ReturnUrls(settings.stripe_return_urls or [settings.public_url])
    settlement = Settlement(deps.database, deps.outbox, deps.clock)
    cards = Cards(deps, stripe, customers, return_urls, settlement)

    async def serve(host: Host) -> None:
        promotions = Promotions(stripe, prices, deps.clock)
        checkout = Checkout(
            deps,
            stripe,
            customers,
            prices,
            promotions,
            subscriptions,
            fulfilment,
            return_urls,
            settings.stripe_tax,
        )
        plans = Plans(deps, stripe, customers, prices, subscriptions, fulfilment)
        events = webhook.Webhook(deps.inbox, customers, settings.stripe_webhook_secret)
        host.serve("StripeService", StripeRpc(checkout, plans, events, deps.clock))
        host.serve("PromotionService", PromotionRpc(promotions))
        host.consume(ImportClaimed, lambda claimed, _: customer_import.queue(deps.inbox, claimed))
        usage = Usage(deps, stripe, units)
        await usage.start_counting()
        if units:
            host.background.every(timedelta(minutes=1), "cut_meter_events", usage.cut_events)
            host.background.repeat("meter_events", usage.send_batch)

    handlers = {
        webhook.INTENT: handler(Intent, cards.receive),
        webhook.CHECKOUT: handler(Session, fulfilment.checkout),
        webhook.SUBSCRIPTION: handler(Object, lambda named: subscriptions.refresh(named.id)),
        webhook.CHARGE: handler(Object, fulfilment.charge),
        customer_deletion.KIND: handler(
            customer_deletion.CustomerDeletion, fulfilment.delete_customer
        ),
        customer_import.KIND: handler(
            ImportedCustomer, CustomerImport(customers, subscriptions).take_over
        ),
    }
    reconcile = StripeReconciliation(deps, stripe, subscriptions, fulfilment)
    return Connection(
        handlers,
        serve,
        reconcile,
        cards,
        StripeTakeOver(stripe, fulfilment),
        customers.merge_guest,
        fulfilment.find_key,
    )
