"""Fills in what RevenueCat leaves unsaid about a sale, and hands it to its store's processor."""

from datetime import datetime, timedelta
from uuid import UUID

from coinslot.billing_ledger.ledger.rules.periods import Period
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.payments.sales.facts import Sale
from coinslot.billing_ledger.payments.sales.processor import SaleProcessor
from coinslot.billing_ledger.providers.revenuecat.reports import STRIPE, RelayedSale
from coinslot.billing_ledger.providers.revenuecat.settings import RevenueCatSettings
from coinslot.chassis.db.database import Transaction

# A store dates a subscription's beginning and its first period a little apart.
_SKEW = timedelta(minutes=5)


class Recording:
    def __init__(self, deps: PaymentDependencies, settings: RevenueCatSettings) -> None:
        self._deps = deps
        self._packs_since = settings.revenuecat_packs_since
        self.processors = {
            provider: SaleProcessor(
                deps, provider, f"revenuecat.period.{provider}", settings.revenuecat_sandbox_credit
            )
            for provider in (Provider.APPLE, Provider.GOOGLE, Provider.REVENUECAT)
        }

    async def record(self, relayed: RelayedSale) -> None:
        if await self._is_from_our_checkout(relayed):
            return
        processor, report = self.processors[relayed.provider], relayed.report.model_copy(deep=True)
        sale, product = report.sale, processor.products.of(report.sale)
        gives_tier = bool(sale.expires_at or (product and product.tier))
        if not gives_tier and self._packs_since and sale.purchased_at < self._packs_since:
            return
        if (
            sale.expires_at
            and product
            and product.interval
            and not relayed.ends_when_paid_time_ends
        ):
            one_period = Period(product.interval).start(sale.purchased_at, 1)
            sale.expires_at = min(sale.expires_at, one_period)
        if not gives_tier:
            sale.original_id, sale.original_id_guessed = sale.key, False
        elif not sale.expires_at and relayed.provider is Provider.APPLE:
            # Apple can restore a lifetime tier under a new transaction id.
            sale.key = sale.original_id
        if sale.expires_at and sale.owner:
            async with self._deps.database.transaction() as tx:
                sale.original_id = await self._subscription_of(tx, relayed, sale, sale.owner)
        await processor.process(report)

    async def _is_from_our_checkout(self, relayed: RelayedSale) -> bool:
        """RevenueCat and Stripe share no key, so Stripe's provider is asked, and takes it over."""
        take_over = self._deps.take_overs.get(Provider.STRIPE) if relayed.store == STRIPE else None
        return take_over is not None and await take_over(relayed.store_id)

    async def _subscription_of(
        self, tx: Transaction, relayed: RelayedSale, sale: Sale, user_id: UUID
    ) -> str:
        """The `original_id` of the subscription that a period continues."""
        tables = self.processors[relayed.provider].tables
        if relayed.provider is Provider.GOOGLE:
            first = await tables.find(tx, sale.model_copy(update={"key": sale.original_id}))
            return first.original_id if first else await self._replaced_by(tx, sale, user_id)
        if not (sale.original_id_guessed and relayed.subscribed_at):
            return sale.original_id
        return _continued(await tables.of_user(tx, user_id), sale, relayed.subscribed_at)

    async def _replaced_by(self, tx: Transaction, sale: Sale, user_id: UUID) -> str:
        """At Google a plan change is a new first order, within the time of the old plan."""
        theirs = await self._deps.tiers.subscriptions_of(tx, user_id)
        tiers = [tier for tier in theirs if tier.provider is Provider.GOOGLE]
        if any(tier.key == sale.original_id for tier in tiers):
            return sale.original_id
        for tier in tiers:
            ends_at = tier.paid_through or tier.renewed_at
            if tier.renewed_at - _SKEW <= sale.purchased_at <= ends_at + _SKEW:
                return tier.key
        return sale.original_id


def _continued(known: list[Sale], sale: Sale, subscribed_at: datetime) -> str:
    """The user's latest subscription in the same store that is no older than this one."""
    store = sale.original_id.rpartition(":")[0]
    periods = [
        one for one in known if one.expires_at and one.original_id.rpartition(":")[0] == store
    ]
    periods = [one for one in periods if one.family_shared == sale.family_shared]
    older = {one.original_id for one in periods if one.purchased_at < subscribed_at - _SKEW}
    fitting = [one for one in periods if one.original_id not in older]
    earlier = [one for one in fitting if one.purchased_at <= sale.purchased_at]
    return max(earlier, key=lambda one: one.purchased_at, default=sale).original_id
