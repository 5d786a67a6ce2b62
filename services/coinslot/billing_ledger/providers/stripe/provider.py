"""Stripe as a `PaymentProvider`. The SDK is imported only once Stripe is used."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import ClassVar
from uuid import UUID

from coinslot.billing_ledger.errors import NotConfigured, StripeNotConfigured
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.inbox import Inbox
from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.providers.interface import Connection
from coinslot.billing_ledger.providers.stripe import customer_deletion
from coinslot.billing_ledger.providers.stripe.settings import StripeSettings
from coinslot.chassis.checks import Check
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Transaction


@dataclass(frozen=True)
class StripeProvider:
    settings: StripeSettings

    name: ClassVar[Provider] = Provider.STRIPE
    services: ClassVar[Sequence[str]] = ("StripeService", "PromotionService")
    not_configured: ClassVar[type[NotConfigured]] = StripeNotConfigured

    @property
    def configured(self) -> bool:
        return bool(self.settings.stripe_secret_key)

    async def connect(self, deps: PaymentDependencies, resources: AsyncExitStack) -> Connection:
        from coinslot.billing_ledger.providers.stripe.client import Stripe
        from coinslot.billing_ledger.providers.stripe.connection import build_connection

        stripe = await resources.enter_async_context(Stripe(self.settings, deps.clock))
        return build_connection(deps, stripe, self.settings)

    def check(self) -> Check:
        advice = "Check COINSLOT_STRIPE_SECRET_KEY, and that this pod may reach Stripe."
        return Check("Stripe", self._try_key, advice)

    async def forget_user(self, tx: Transaction, inbox: Inbox, user_id: UUID) -> None:
        await customer_deletion.queue(tx, inbox, user_id)

    async def _try_key(self) -> str:
        from coinslot.billing_ledger.providers.stripe.client import Stripe
        from coinslot.billing_ledger.providers.stripe.usage import meters

        async with Stripe(self.settings, Clock()) as stripe:
            await meters(stripe)
        return "answers, and takes the key"
