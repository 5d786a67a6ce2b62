"""What the phones' stores have in common: a free sandbox, and purchases that outlive an account."""

from collections import Counter
from dataclasses import replace
from uuid import UUID

from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.ledger import guests, persons
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import Goods, Purchase
from coinslot.billing_ledger.payments.sandbox import SandboxCredit
from coinslot.chassis.db.database import Transaction, advisory_lock


class StorePurchases:
    def __init__(self, deps: PaymentDependencies, sandbox_multiple: float) -> None:
        self._deps = deps
        self.sandbox_credit = SandboxCredit(deps.catalog, sandbox_multiple)

    async def record(self, tx: Transaction, report: Purchase, *, renewal: bool = False) -> bool:
        """Give a new purchase its product's goods. Of a known one, only the reversal changes.

        False if the purchase is new and names no product, because the catalog lacks it.
        """
        purchases, tiers = self._deps.purchases, self._deps.tiers
        provider, key = report.provider, report.key
        await advisory_lock(tx, f"purchase:{provider}:{key}")
        if delivered := await purchases.find(tx, provider, key):
            await purchases.record(tx, replace(delivered, reversal=report.reversal))
            await self._record_the_rest(tx, delivered, report)
            return True
        if not report.product:
            return False
        product = self._deps.catalog.products[report.product]
        goods = Goods() if product.interval else Goods.of(product, report.quantity)
        if not report.sandbox:
            await purchases.record(tx, replace(report, goods=goods))
            return True
        allotted = await self.sandbox_credit.allot(
            tx, provider, key, report.user_id, report.product, report.quantity, renewal=renewal
        )
        goods = Goods(dict(Counter(goods.credits) & Counter(allotted)), goods.tier)
        await purchases.record(tx, replace(report, goods=goods))
        if goods.tier and (tier := await tiers.bought_with(tx, provider, key)):
            # A lifetime tier from the sandbox gives one capped allowance, and no refill.
            capped = replace(tier, paid_through=report.purchased_at, allowance_limits=allotted)
            await tiers.record(tx, capped)
        return True

    async def _record_the_rest(
        self, tx: Transaction, delivered: Purchase, report: Purchase
    ) -> None:
        """RevenueCat's customer record has no quantity, so a later report may have a larger one."""
        key, missing = delivered.key_of_the_rest, report.quantity - delivered.quantity
        if delivered.goods.tier or not delivered.goods.credits:
            return
        known = await self._deps.purchases.find(tx, delivered.provider, key)
        if missing > 0 or known:
            rest = replace(
                report,
                key=key,
                user_id=delivered.user_id,
                quantity=known.quantity if known else missing,
                amount_milli=max(report.amount_milli - delivered.amount_milli, 0),
                reversal=delivered.reversal.latest(report.reversal),
            )
            await self.record(tx, rest)


async def may_inherit(tx: Transaction, owner: UUID, claimant: UUID) -> bool:
    """Whether the owner has lost their account, and the claimant is the same person.

    An account is lost when it is deleted, or when a guest reinstalls the app. If it proved no
    identity, holding the store's receipt is the only proof.
    """
    owner = await guests.current_id(tx, owner)
    if not (await deleted_users.is_deleted(tx, owner) or await guests.is_guest(tx, owner)):
        return False
    same_person = await persons.accounts_of(tx, owner)
    return not same_person or claimant in same_person
