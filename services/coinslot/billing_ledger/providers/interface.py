"""What billing needs from a payment provider that sells the catalog's products.

This is wiring only. A provider stores each verified report in the inbox, and its handlers pass
the result to `Purchases.record` and `PaidTiers.record`, which move the credit and the tier.

A store may name a guest who has since merged into another account. Those two methods follow the
merge. To compare a store's user id with a caller's, pass it through `guests.current_id` first.
"""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import ClassVar, Protocol
from uuid import UUID

from coinslot.billing_ledger.errors import NotConfigured
from coinslot.billing_ledger.invoices.methods import CardPayments
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies, TakeOver
from coinslot.billing_ledger.payments.guests import MergeStep
from coinslot.billing_ledger.payments.inbox import Handler, Inbox
from coinslot.billing_ledger.payments.receipts_rpc import KeyFinder
from coinslot.billing_ledger.payments.reconciliation import ProviderReconciliation
from coinslot.billing_ledger.payments.records import Provider
from coinslot.chassis.checks import Check
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.host import Host


@dataclass(frozen=True)
class Connection:
    """A configured provider, ready for use."""

    # By kind of inbox entry. Kinds are stored, so never rename one.
    handlers: Mapping[str, Handler]
    # Serves the provider's RPCs and starts its background work. The command line never calls it.
    serve: Callable[[Host], Awaitable[None]]
    # Finds what a lost notification would have reported, if the provider can be asked.
    reconcile: ProviderReconciliation | None = None
    # Set by the provider that can charge a card for an invoice.
    cards: CardPayments | None = None
    # Set by a provider whose payments RevenueCat also reports, under other keys.
    take_over: TakeOver | None = None
    # Purchases and tiers follow a merged guest by themselves. This is for a provider that keeps
    # something else for each user, such as a customer.
    merge_guest: MergeStep | None = None
    # For support: the key of the purchase that another of the provider's ids belongs to.
    find_key: KeyFinder | None = None


class PaymentProvider(Protocol):
    """Built from the settings even when it is off, so its module must not import an SDK."""

    name: ClassVar[Provider]
    # The provider's gRPC services. While it is off, their RPCs fail with `not_configured`.
    services: ClassVar[Sequence[str]]
    not_configured: ClassVar[type[NotConfigured]]

    @property
    def configured(self) -> bool:
        """Whether the operator has turned it on. If not, only `forget_user` is called."""

    async def connect(self, deps: PaymentDependencies, resources: AsyncExitStack) -> Connection:
        """Import the SDK and build the parts. Call no server, so that an outage stops no start.

        Whatever must be closed goes on `resources`.
        """

    def check(self) -> Check:
        """The provider's line in `coinslot doctor`."""

    async def forget_user(self, tx: Transaction, inbox: Inbox, user_id: UUID) -> None:
        """Queue whatever stops a deleted user from being charged. It may be called twice."""
