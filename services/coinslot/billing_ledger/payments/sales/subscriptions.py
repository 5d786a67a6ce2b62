"""Works out a subscription's tier from all that is known of its periods."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from math import ceil

from coinslot.billing_ledger.ledger.rules.periods import Period
from coinslot.billing_ledger.payments.coverage import PaidPeriod, Start, coverage_of, tier_of
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import PaidTier, Provider, Standing
from coinslot.billing_ledger.payments.sales import facts
from coinslot.billing_ledger.payments.sales.facts import Renewal, Sale
from coinslot.billing_ledger.payments.sales.products import SoldProducts
from coinslot.billing_ledger.payments.sandbox import SandboxCredit
from coinslot.catalog import milli
from coinslot.chassis.db.database import Transaction

_SHORTEST_MONTH = timedelta(days=28)


@dataclass(frozen=True)
class SaleSubscriptions:
    deps: PaymentDependencies
    provider: Provider
    products: SoldProducts
    sandbox_credit: SandboxCredit

    async def record(self, tx: Transaction, periods: list[Sale], renewal: Renewal | None) -> None:
        """A store account can subscribe again from another of ours. The last buyer has the tier."""
        now, periods = self.deps.clock.now(), await self._as_purchased(tx, periods)
        holder = facts.state_of(periods, renewal, now).current.owner
        for owner in {sale.owner for sale in periods if sale.owner}:
            state = facts.state_of([sale for sale in periods if sale.owner == owner], renewal, now)
            current = state.current
            held = await self.deps.tiers.find(tx, self.provider, current.original_id, owner)
            if held and current.relayed and await self._left_to_its_store(tx, held, current):
                continue
            kept, limits = await self._with_limits(tx, state.kept)
            name_of = self.products.name_of
            paid = [
                PaidPeriod(name_of(s), s.purchased_at, s.expires_at or s.purchased_at, start)
                for s, start in kept
            ]
            coverage = coverage_of(self.deps.catalog, paid)
            # A refunded period, or one over the sandbox cap, still names the plan.
            coverage["product"] = name_of(current)
            coverage["tier"] = tier_of(self.deps.catalog, coverage["product"])
            tier = PaidTier(
                self.provider,
                current.original_id,
                owner,
                standing=state.standing if owner == holder else Standing.ENDED,
                period_end=state.period_end,
                cancel_at_period_end=not state.renews,
                lapses_at=state.lapses_at,
                allowance_limits=limits,
                **coverage,
            )
            await self.deps.tiers.record(tx, tier)

    async def _as_purchased(self, tx: Transaction, periods: list[Sale]) -> list[Sale]:
        """Every source shares a period's purchase, so its start and its refund count.

        A start that moved by a millisecond would refill the allowance again.
        """
        recorded = await self.deps.purchases.find_all(tx, self.provider, [s.key for s in periods])
        periods = [sale.model_copy() for sale in periods]
        for sale in periods:
            if purchase := recorded.get(sale.key):
                sale.purchased_at, sale.reversal = purchase.purchased_at, purchase.reversal
        return periods

    async def _left_to_its_store(self, tx: Transaction, held: PaidTier, current: Sale) -> bool:
        """Google Play's provider knows more than RevenueCat. Only a refund is news to it."""
        if max(held.renewed_at, held.restarted_at or held.renewed_at) > current.purchased_at:
            return True
        if current.recorded_by_store and current.reversal.total:
            await self.deps.tiers.record(tx, replace(held, standing=Standing.ENDED))
        return current.recorded_by_store

    async def _with_limits(
        self, tx: Transaction, kept: list[tuple[Sale, Start]]
    ) -> tuple[list[tuple[Sale, Start]], Mapping[str, int] | None]:
        """The periods that refill allowances, and the most that the last of them may give."""
        last, start = kept[-1]
        if self.products.is_shared_without_credit(last):
            return kept, {}
        if not last.sandbox:
            changed = last.relayed and start is Start.RESTART
            return kept, self._share_of_a_short_period(last) if changed else None
        allotted = await self.sandbox_credit.allotted(tx, self.provider, [s.key for s, _ in kept])
        # A period from before there was a cap has no entry.
        funded = [one for one in kept if allotted.get(one[0].key) != {}] or kept[:1]
        return funded, allotted.get(funded[-1][0].key)

    def _share_of_a_short_period(self, sale: Sale) -> Mapping[str, int] | None:
        """Some stores turn the money left at a plan change into a few days of the new plan."""
        product, start = self.products.of(sale), sale.purchased_at
        if not (product and product.tier and product.interval and sale.expires_at):
            return None
        whole = min(Period(product.interval).start(start, 1) - start, _SHORTEST_MONTH)
        share = (sale.expires_at - start) / whole
        allowances = self.deps.catalog.tiers[product.tier].allowances
        limits = {unit: ceil(milli(amount) * share) for unit, amount in allowances.items()}
        return limits if share < 1 else None
