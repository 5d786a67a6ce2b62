"""Dependencies shared by payment providers."""

from collections.abc import Awaitable, Callable

from coinslot.billing_ledger.payments.errors import UnknownProduct
from coinslot.billing_ledger.payments.inbox import Inbox
from coinslot.billing_ledger.payments.paid_tiers import PaidTiers
from coinslot.billing_ledger.payments.purchases import Purchases
from coinslot.billing_ledger.payments.records import Provider
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.telemetry import metrics

# Given a store's id for a payment, it records the payment if it is the provider's own, and says so.
TakeOver = Callable[[str], Awaitable[bool]]

_unknown = metrics.counter(
    "coinslot.payments.unknown_products", "Payments for what the catalog lacks."
)


class PaymentDependencies:
    def __init__(self, database: Database, outbox: Outbox, catalog: Catalog, clock: Clock) -> None:
        self.database = database
        self.outbox = outbox
        self.catalog = catalog
        self.clock = clock
        self.inbox = Inbox(database, clock)
        self.tiers = PaidTiers(outbox)
        self.purchases = Purchases(catalog, self.tiers, outbox, clock)
        # Of the connected providers. RevenueCat asks them about what it relays.
        self.take_overs: dict[Provider, TakeOver] = {}


def unknown_product(provider: Provider, store_id: str) -> UnknownProduct:
    """The error that parks an inbox entry. It is counted, because a buyer is waiting."""
    _unknown.add(1, {"provider": provider.value})
    return UnknownProduct(store_id)
