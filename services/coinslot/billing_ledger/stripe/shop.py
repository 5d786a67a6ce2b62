"""Puts the Stripe parts together, for the service and for the command line."""

from coinslot.billing_ledger.invoices.settlement import Settlement
from coinslot.billing_ledger.payments.settings import PaymentSettings
from coinslot.billing_ledger.payments.till import Till
from coinslot.billing_ledger.stripe import departures, webhook
from coinslot.billing_ledger.stripe.cards import Cards
from coinslot.billing_ledger.stripe.checkout import Checkout
from coinslot.billing_ledger.stripe.client import Stripe
from coinslot.billing_ledger.stripe.customers import Customers
from coinslot.billing_ledger.stripe.fulfilment import Fulfilment
from coinslot.billing_ledger.stripe.objects import Intent, Object, Session
from coinslot.billing_ledger.stripe.plans import Plans
from coinslot.billing_ledger.stripe.prices import Prices
from coinslot.billing_ledger.stripe.promotions import Promotions
from coinslot.billing_ledger.stripe.reconciliation import StripeReconciliation
from coinslot.billing_ledger.stripe.return_urls import ReturnUrls
from coinslot.billing_ledger.stripe.subscriptions import Subscriptions
from coinslot.billing_ledger.stripe.usage import Usage


class Shop:
    def __init__(self, till: Till, stripe: Stripe, settings: PaymentSettings) -> None:
        units = settings.metered_units(till.catalog)
        prices = Prices(stripe, till.catalog)
        customers = Customers(till, stripe, units)
        subscriptions = Subscriptions(till, stripe, customers, prices)
        fulfilment = Fulfilment(till, stripe, customers, subscriptions)
        return_urls = ReturnUrls(settings.stripe_return_urls or [settings.public_url])
        settlement = Settlement(till.database, till.outbox, till.clock)

        self.promotions = Promotions(stripe, prices, till.clock)
        self.checkout = Checkout(
            till, stripe, customers, prices, self.promotions, subscriptions, return_urls
        )
        self.plans = Plans(stripe, customers, prices, subscriptions)
        self.webhook = webhook.Webhook(till.inbox, customers, settings.stripe_webhook_secret)
        self.usage = Usage(till, stripe, units)
        self.reconciliation = StripeReconciliation(till, stripe, subscriptions, fulfilment)
        self.cards = Cards(till, stripe, customers, return_urls, settlement)

        till.inbox.handle(webhook.INTENT, Intent, self.cards.receive)
        till.inbox.handle(webhook.CHECKOUT, Session, fulfilment.checkout)
        till.inbox.handle(webhook.SUBSCRIPTION, Object, lambda one: subscriptions.refresh(one.id))
        till.inbox.handle(webhook.CHARGE, Object, fulfilment.charge)
        till.inbox.handle(departures.KIND, departures.Departure, fulfilment.departure)
