"""Records a subscription's tier, for the owner of its latest token."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from uuid import UUID

from coinslot.billing_ledger.payments.coverage import PaidPeriod, coverage_of
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import PaidTier, Provider
from coinslot.billing_ledger.payments.sandbox import SandboxCredit
from coinslot.billing_ledger.providers.play import entries
from coinslot.billing_ledger.providers.play.facts import Token
from coinslot.billing_ledger.providers.play.products import PlayProducts
from coinslot.billing_ledger.providers.play.subscription_rules import Period, renewal_of, state_of
from coinslot.catalog import UNLIMITED, milli
from coinslot.chassis.db.database import Transaction


@dataclass(frozen=True)
class Subscriptions:
    deps: PaymentDependencies
    products: PlayProducts
    sandbox_credit: SandboxCredit

    async def record(
        self, tx: Transaction, tokens: Sequence[Token], earlier_holder: UUID | None
    ) -> None:
        """`tokens` are in order, and the caller saves them."""
        now, latest, name_of = self.deps.clock.now(), tokens[-1], self.products.name_of
        if latest.user_id is None:
            return
        state, renewal = state_of(self.products, tokens, now), renewal_of(latest)
        kept, limits = state.kept, self._share_of_allowances(state.kept[-1])
        if latest.facts.sandbox:
            kept, limits = await self._within_sandbox_cap(tx, kept)
        paid = [
            PaidPeriod(name_of(p.payment.google_id), p.starts_at, p.ends_at, p.start) for p in kept
        ]
        coverage = coverage_of(self.deps.catalog, paid)
        # A period over the sandbox cap still names the plan.
        if plan := self.products.find(state.kept[-1].payment.google_id):
            coverage["product"] = name_of(state.kept[-1].payment.google_id)
            coverage["tier"] = plan.tier or ""
        next_product = name_of(renewal.next_google_id) if state.renews else ""
        tier = PaidTier(
            Provider.GOOGLE,
            latest.key,
            latest.user_id,
            standing=state.standing,
            period_end=state.period_end,
            cancel_at_period_end=not state.renews,
            lapses_at=state.lapses_at,
            allowance_limits=limits,
            next_product="" if next_product == coverage["product"] else next_product,
            **coverage,
        )
        if earlier_holder and earlier_holder != latest.user_id:
            await self._hand_over(tx, latest.key, earlier_holder, latest.user_id)
        await self.deps.tiers.record(tx, tier)
        for token in tokens:
            running = token is latest and renewal.state != "EXPIRED"
            token.payment_due_at = state.period_end if running else None
        if state.changes_at:
            entry = entries.read_at(latest, state.changes_at)
            await self.deps.inbox.add(tx, entry, due_at=state.changes_at)

    async def _hand_over(self, tx: Transaction, key: str, holder: UUID, heir: UUID) -> None:
        """The use moves too, or each free re-signup from a new account would refill it."""
        tiers = self.deps.tiers
        if held := await tiers.find(tx, Provider.GOOGLE, key, holder):
            await tiers.transfer(tx, self.deps.clock.now(), held, heir)

    def _share_of_allowances(self, period: Period) -> Mapping[str, int] | None:
        """Only a monthly allowance is cut for a part of a month. The others follow the clock."""
        catalog, product = self.deps.catalog, self.products.find(period.payment.google_id)
        if period.allowance == 1 or not (product and product.tier):
            return None
        return {
            unit: round(milli(amount) * period.allowance)
            if catalog.units[unit].period == "month" and amount != UNLIMITED
            else milli(amount)
            for unit, amount in catalog.tiers[product.tier].allowances.items()
        }

    async def _within_sandbox_cap(
        self, tx: Transaction, kept: list[Period]
    ) -> tuple[list[Period], Mapping[str, int]]:
        """The periods that refill allowances, and the most that the last of them may give."""
        keys = [period.key for period in kept]
        allotted = await self.sandbox_credit.allotted(tx, Provider.GOOGLE, keys)
        funded = [period for period in kept if allotted.get(period.key)] or kept[:1]
        return funded, allotted.get(funded[-1].key, {})
