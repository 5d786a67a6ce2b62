"""Finds each sale's owner, and records the sale as a purchase or a subscription period."""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.ledger import guests
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies, unknown_product
from coinslot.billing_ledger.payments.errors import PaymentRefused
from coinslot.billing_ledger.payments.inbox import NewEntry
from coinslot.billing_ledger.payments.records import Goods, Provider, Purchase
from coinslot.billing_ledger.payments.sales import identity, tables
from coinslot.billing_ledger.payments.sales.facts import Sale, TransactionReport
from coinslot.billing_ledger.payments.sales.products import SoldProducts
from coinslot.billing_ledger.payments.sales.subscriptions import SaleSubscriptions
from coinslot.billing_ledger.payments.store_purchases import StorePurchases, may_inherit
from coinslot.chassis.db.database import Transaction, advisory_lock


class AnotherUsers(PaymentRefused):
    code = "TRANSACTION_OF_ANOTHER_USER"
    default_detail = "This purchase belongs to another account."


class NotShared(PaymentRefused):
    code = "NOT_SHARED_WITH_FAMILY"
    default_detail = "This product can't be used through Family Sharing."


class SandboxRefused(PaymentRefused):
    code = "SANDBOX_LIMIT_REACHED"

    def __init__(self, limit: int) -> None:
        allowed = f"{limit} sandbox purchases for each user" if limit else "no sandbox purchases"
        super().__init__(f"This server takes {allowed}.")


class SaleProcessor:
    def __init__(
        self,
        deps: PaymentDependencies,
        provider: Provider,
        kind: str,
        sandbox_multiple: float,
        sandbox_limit: int | None = None,
    ) -> None:
        """`kind` is that of the inbox entries which `process` handles."""
        self.provider, self.kind = provider, kind
        self.tables = tables.APPLE if provider is Provider.APPLE else tables.REVENUECAT
        self.products = SoldProducts(deps.catalog, provider)
        self._deps = deps
        self._sandbox_limit = sandbox_limit
        self._purchases = StorePurchases(deps, sandbox_multiple)
        self._subscriptions = SaleSubscriptions(
            deps, provider, self.products, self._purchases.sandbox_credit
        )

    async def owner_of(self, tx: Transaction, report: TransactionReport) -> UUID | None:
        related = await self.tables.related(tx, report.sale.original_id)
        return (await _merged(tx, related, report)).owner

    async def process(self, report: TransactionReport) -> None:
        async with self._deps.database.transaction() as tx:
            reported, related = await identity.lock(
                tx, self.provider, self.tables, self._deps.tiers, report.sale
            )
            report, is_new = (
                report.model_copy(update={"sale": reported}),
                reported.key not in related,
            )
            sale = related[reported.key] = await _merged(tx, related, report)
            if is_new and sale.relayed:
                await self._follow_the_store(tx, sale)
            claimant = report.claimant and await guests.current_id(tx, report.claimant)
            if claimant and sale.owner and claimant != sale.owner:
                if report.held_at:
                    await self._transfer(tx, related.values(), sale, claimant, report.held_at)
                else:
                    await self._restore(tx, related.values(), sale, sale.owner, claimant)
            # Sales that had no owner yet, such as an early refund, now get this sale's owner.
            changed = [one for one in related.values() if one is sale or not one.owner]
            known = True
            for one in changed:
                one.owner = sale.owner
                await self.tables.save(tx, one)
                if one.owner:
                    known &= await self._record_purchase(tx, one, one.owner)
            if sale.expires_at:
                renewal = await self.tables.latest_renewal(tx, sale.original_id, report.renewal)
                await self._subscriptions.record(tx, list(related.values()), renewal)
                await self._process_again_when_it_begins(tx, sale)
        if not known:
            raise unknown_product(self.provider, sale.product_id)

    async def _follow_the_store(self, tx: Transaction, sale: Sale) -> None:
        """If the store's own provider has recorded this purchase, it has settled the owner."""
        await advisory_lock(tx, f"purchase:{self.provider}:{sale.key}")
        if purchase := await self._deps.purchases.find(tx, self.provider, sale.key):
            sale.owner, sale.recorded_by_store = purchase.user_id, True

    async def _restore(
        self, tx: Transaction, related: Collection[Sale], sale: Sale, owner: UUID, claimant: UUID
    ) -> None:
        """Move a lost account's subscription or lifetime tier to the same person, or refuse."""
        tier = await self._deps.tiers.find(tx, self.provider, sale.tier_key, owner)
        if not ((tier or sale.expires_at) and await may_inherit(tx, owner, claimant)):
            raise AnotherUsers
        await self._give(tx, related, owner, claimant)
        if tier:
            await self._deps.tiers.move(tx, self._deps.clock.now(), tier, claimant)

    async def _transfer(
        self, tx: Transaction, related: Collection[Sale], sale: Sale, holder: UUID, at: datetime
    ) -> None:
        """Move a tier to the user whom RevenueCat says has it, unless it has moved since."""
        tiers, owner = self._deps.tiers, sale.owner
        tier = await tiers.find(tx, self.provider, sale.tier_key, owner) if owner else None
        moved_since = any(one.transferred_at and one.transferred_at > at for one in related)
        if moved_since or sale.recorded_by_store or not (owner and (tier or sale.expires_at)):
            return
        for one in related:
            one.transferred_at = at if one.owner == owner else one.transferred_at
        await self._give(tx, related, owner, holder)
        if tier:
            await tiers.transfer(tx, self._deps.clock.now(), tier, holder)

    async def _give(
        self, tx: Transaction, related: Collection[Sale], owner: UUID, heir: UUID
    ) -> None:
        for one in related:
            if one.owner == owner:
                one.owner = heir
                await self.tables.save(tx, one)

    async def _record_purchase(self, tx: Transaction, sale: Sale, user_id: UUID) -> bool:
        """False if its product is unknown."""
        purchase = Purchase(
            self.provider,
            sale.key,
            user_id,
            sale.purchased_at,
            self.products.name_of(sale),
            sale.quantity,
            # The relative who shares it paid, and has a purchase of their own.
            amount_milli=0 if sale.family_shared else sale.price_milli,
            currency=sale.currency,
            sandbox=sale.sandbox,
            reversal=sale.reversal,
        )
        is_new = not await self._deps.purchases.find(tx, self.provider, sale.key)
        if is_new and sale.sandbox and self._sandbox_limit is not None:
            await self._require_sandbox_room(tx, sale, user_id, self._sandbox_limit)
        if is_new and self.products.is_shared_without_credit(sale):
            await self._record_without_credit(tx, purchase)
            return True
        return await self._purchases.record(tx, purchase, renewal=sale.renewal)

    async def _record_without_credit(self, tx: Transaction, purchase: Purchase) -> None:
        product, tiers = self._deps.catalog.products[purchase.product], self._deps.tiers
        if product.family_sharing == "none":
            raise NotShared
        goods = Goods() if product.interval else Goods(tier=product.tier)
        await self._deps.purchases.record(tx, replace(purchase, goods=goods))
        if goods.tier and (tier := await tiers.bought_with(tx, self.provider, purchase.key)):
            await tiers.record(tx, replace(tier, allowance_limits={}))

    async def _require_sandbox_room(
        self, tx: Transaction, sale: Sale, user_id: UUID, limit: int
    ) -> None:
        """Renewals don't count: Apple makes a dozen of them by itself within an hour."""
        await advisory_lock(tx, f"sandbox:{user_id}")
        columns = self.tables.transactions.c
        others = sa.select(sa.func.count()).where(
            columns.user_id == user_id,
            sa.text("key LIKE 'sandbox:%'"),
            columns.key != sale.key,
            ~columns.facts["renewal"].as_boolean(),
        )
        bought = 0 if sale.renewal else await tx.scalar(others) or 0
        if bought >= limit:
            raise SandboxRefused(limit)

    async def _process_again_when_it_begins(self, tx: Transaction, sale: Sale) -> None:
        if not sale.has_begun(self._deps.clock.now()):
            key, report = f"{self.provider}:{sale.key}:begins", TransactionReport(sale=sale)
            new_entry = NewEntry(key, self.kind, "period_begins", report)
            await self._deps.inbox.add(tx, new_entry, due_at=sale.purchased_at)


async def _names_a_lost_account(tx: Transaction, sale: Sale, named: UUID) -> bool:
    """Whether the subscription may have been restored elsewhere since this user bought it."""
    if sale.renewal and await guests.is_or_was_guest(tx, named):
        return True
    return await deleted_users.is_deleted(tx, await guests.current_id(tx, named))


async def _merged(tx: Transaction, related: dict[str, Sale], report: TransactionReport) -> Sale:
    """Merge a report into its stored sale. The owner is the stored one, else the one that the
    store names, else the subscription's latest owner, else the user who submitted it.
    """
    known = related.get(report.sale.key)
    sale = known.updated_by(report.sale) if known else report.sale.model_copy()
    owned = [one for one in related.values() if one.owner]
    latest = max(owned, key=lambda one: one.purchased_at, default=None)
    # Apple's renewals keep naming the first buyer, after a transfer and after a deletion too.
    if latest and not known:
        if sale.renewal and latest.transferred_at:
            sale.owner, sale.transferred_at = latest.owner, latest.transferred_at
        elif sale.owner and await _names_a_lost_account(tx, sale, sale.owner):
            sale.owner = latest.owner
    owner = sale.owner or (latest.owner if latest else report.claimant)
    sale.owner = owner and await guests.current_id(tx, owner)
    if report.refunded_ms:
        sale.refund_in_full(report.refunded_ms)
    return sale
