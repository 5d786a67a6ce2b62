"""Finds each transaction's owner, and records it as a purchase or a subscription period."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.ledger import persons
from coinslot.billing_ledger.payments.coverage import PaidPeriod, Start, coverage_of, tier_of
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies, unknown_product
from coinslot.billing_ledger.payments.errors import PaymentRefused
from coinslot.billing_ledger.payments.inbox import NewEntry
from coinslot.billing_ledger.payments.records import Goods, PaidTier, Provider, Purchase, Standing
from coinslot.billing_ledger.payments.sandbox import SandboxCredit
from coinslot.billing_ledger.providers.app_store import facts, tables
from coinslot.billing_ledger.providers.app_store.facts import Renewal, Sale, TransactionReport
from coinslot.billing_ledger.providers.app_store.settings import AppStoreSettings
from coinslot.billing_ledger.providers.app_store.verifier import Notification
from coinslot.chassis.db.database import Transaction, advisory_lock

KIND = "apple.transaction"


class AnotherUsers(PaymentRefused):
    code = "TRANSACTION_OF_ANOTHER_USER"
    default_detail = "This purchase belongs to another account."


class SandboxRefused(PaymentRefused):
    code = "SANDBOX_LIMIT_REACHED"

    def __init__(self, limit: int) -> None:
        allowed = f"{limit} sandbox purchases for each user" if limit else "no sandbox purchases"
        super().__init__(f"This server takes {allowed}.")


class TransactionProcessor:
    def __init__(self, deps: PaymentDependencies, settings: AppStoreSettings) -> None:
        self._deps = deps
        self._sandbox_limit = settings.app_store_sandbox_limit
        self._sandbox_credit = SandboxCredit(deps.catalog, settings.app_store_sandbox_credit)
        self._names = {
            (product.apple_id, bool(product.interval)): name
            for name, product in deps.catalog.products.items()
        }

    async def confirm(self, user_id: UUID, sale: Sale) -> tuple[Purchase | None, PaidTier | None]:
        if sale.owner and sale.owner != user_id:
            async with self._deps.database.transaction() as tx:
                if not await deleted_users.is_deleted(tx, sale.owner):
                    raise AnotherUsers
        ends = sale.expires_at.timestamp() if sale.expires_at else 0
        key = f"apple:{sale.key}:{user_id}:{ends:.0f}:{sale.reversal.as_of}"
        report = TransactionReport(sale=sale, claimant=user_id)
        new_entry = NewEntry(key, KIND, "confirmation", report, user_id, complete=True)
        await self._deps.inbox.store_and_process(new_entry)
        async with self._deps.database.transaction() as tx:
            return (
                await self._deps.purchases.find(tx, Provider.APPLE, sale.key),
                await self._deps.tiers.find(tx, Provider.APPLE, sale.original_id, user_id),
            )

    async def receive(self, notification: Notification) -> None:
        key, kind, report = notification
        async with self._deps.database.transaction() as tx:
            sale = await _merged(tx, await _related(tx, report.sale.original_id), report)
            await self._deps.inbox.add(tx, NewEntry(key, KIND, kind, report, sale.owner, True))

    async def process(self, report: TransactionReport) -> None:
        original_id = report.sale.original_id
        async with self._deps.database.transaction() as tx:
            await advisory_lock(tx, f"apple:{original_id}")
            related = await _related(tx, original_id)
            sale = related[report.sale.key] = await _merged(tx, related, report)
            if report.claimant and sale.owner and report.claimant != sale.owner:
                await self._restore(tx, related.values(), sale, sale.owner, report.claimant)
            # Sales that had no owner yet, such as an early refund, now get this sale's owner.
            changed = [one for one in related.values() if one is sale or not one.owner]
            known = True
            for one in changed:
                one.owner = sale.owner
                await _save(tx, one)
                if one.owner:
                    known &= await self._record_purchase(tx, one, one.owner)
            if sale.expires_at:
                renewal = await _latest_renewal(tx, original_id, report.renewal)
                await self._record_subscription(tx, list(related.values()), renewal)
                await self._process_again_when_it_begins(tx, sale)
        if not known:
            raise unknown_product(Provider.APPLE, sale.product_id)

    async def _restore(
        self, tx: Transaction, related: Iterable[Sale], sale: Sale, owner: UUID, claimant: UUID
    ) -> None:
        """Move a deleted account's subscription or lifetime tier to the same person, or refuse."""
        tiers = self._deps.tiers
        key = sale.original_id if sale.expires_at else sale.key
        tier = await tiers.find(tx, Provider.APPLE, key, owner)
        if not ((tier or sale.expires_at) and await deleted_users.is_deleted(tx, owner)):
            raise AnotherUsers
        # If the deleted account proved no identity, Apple's signed transaction is the only proof.
        same_person = await persons.accounts_of(tx, owner)
        if same_person and claimant not in same_person:
            raise AnotherUsers
        for one in related:
            if one.owner == owner:
                one.owner = claimant
                await _save(tx, one)
        if tier:
            await tiers.move(tx, self._deps.clock.now(), tier, claimant)

    async def _record_purchase(self, tx: Transaction, sale: Sale, user_id: UUID) -> bool:
        """False if its product is unknown."""
        purchases, name = self._deps.purchases, self._name_of(sale)
        if delivered := await purchases.find(tx, Provider.APPLE, sale.key):
            await purchases.record(tx, replace(delivered, reversal=sale.reversal))
            return True
        if sale.sandbox:
            await self._require_sandbox_room(tx, sale, user_id)
        if not name:
            return False
        product = self._deps.catalog.products[name]
        goods = Goods() if product.interval else Goods.of(product, sale.quantity)
        allotted = None
        if sale.sandbox:
            allotted = await self._sandbox_credit.allot(
                tx, Provider.APPLE, sale.key, user_id, name, sale.quantity, renewal=sale.renewal
            )
            goods = Goods(dict(Counter(goods.credits) & Counter(allotted)), goods.tier)
        purchase = Purchase(
            Provider.APPLE,
            sale.key,
            user_id,
            sale.purchased_at,
            name,
            sale.quantity,
            amount_milli=sale.price_milli,
            currency=sale.currency,
            sandbox=sale.sandbox,
            goods=goods,
            reversal=sale.reversal,
        )
        await purchases.record(tx, purchase)
        tiers = self._deps.tiers
        for_good = allotted is not None and goods.tier
        if for_good and (tier := await tiers.bought_with(tx, Provider.APPLE, sale.key)):
            # A lifetime tier from the sandbox gives one capped allowance, and no refill.
            capped = replace(tier, paid_through=sale.purchased_at, allowance_limits=allotted)
            await tiers.record(tx, capped)
        return True

    async def _require_sandbox_room(self, tx: Transaction, sale: Sale, user_id: UUID) -> None:
        """Renewals don't count: Apple makes a dozen of them by itself within an hour."""
        await advisory_lock(tx, f"sandbox:{user_id}")
        others = sa.select(sa.func.count()).where(
            tables.transactions.c.user_id == user_id,
            sa.text("key LIKE 'sandbox:%'"),
            tables.transactions.c.key != sale.key,
            ~tables.transactions.c.facts["renewal"].as_boolean(),
        )
        bought = 0 if sale.renewal else await tx.scalar(others) or 0
        if bought >= self._sandbox_limit:
            raise SandboxRefused(self._sandbox_limit)

    async def _record_subscription(
        self, tx: Transaction, periods: list[Sale], renewal: Renewal | None
    ) -> None:
        """One Apple ID can subscribe again from another account. The tier is the last buyer's."""
        now = self._deps.clock.now()
        holder = facts.state_of(periods, renewal, now).current.owner
        for owner in {sale.owner for sale in periods if sale.owner}:
            state = facts.state_of([sale for sale in periods if sale.owner == owner], renewal, now)
            kept, limits = await self._within_sandbox_cap(tx, state.kept)
            paid = [
                PaidPeriod(self._name_of(s), s.purchased_at, s.expires_at or s.purchased_at, start)
                for s, start in kept
            ]
            coverage = coverage_of(self._deps.catalog, paid)
            # A refunded period, or one over the sandbox cap, still names the plan.
            coverage["product"] = self._name_of(state.current)
            coverage["tier"] = tier_of(self._deps.catalog, coverage["product"])
            tier = PaidTier(
                Provider.APPLE,
                state.current.original_id,
                owner,
                standing=state.standing if owner == holder else Standing.ENDED,
                period_end=state.period_end,
                cancel_at_period_end=not state.renews,
                lapses_at=state.lapses_at,
                allowance_limits=limits,
                **coverage,
            )
            await self._deps.tiers.record(tx, tier)

    async def _within_sandbox_cap(
        self, tx: Transaction, kept: list[tuple[Sale, Start]]
    ) -> tuple[list[tuple[Sale, Start]], Mapping[str, int] | None]:
        """The periods that refill allowances, and the most that the last of them may give."""
        if not kept[-1][0].sandbox:
            return kept, None
        keys = [sale.key for sale, _ in kept]
        allotted = await self._sandbox_credit.allotted(tx, Provider.APPLE, keys)
        # A period from before there was a cap has no entry.
        funded = [one for one in kept if allotted.get(one[0].key) != {}] or kept[:1]
        return funded, allotted.get(funded[-1][0].key)

    async def _process_again_when_it_begins(self, tx: Transaction, sale: Sale) -> None:
        if not sale.has_begun(self._deps.clock.now()):
            new_entry = NewEntry(
                f"apple:{sale.key}:begins", KIND, "period_begins", TransactionReport(sale=sale)
            )
            await self._deps.inbox.add(tx, new_entry, due_at=sale.purchased_at)

    def _name_of(self, sale: Sale) -> str:
        return self._names.get((sale.product_id, bool(sale.expires_at)), "")


async def _merged(tx: Transaction, related: dict[str, Sale], report: TransactionReport) -> Sale:
    """Merge a report into its stored sale. The owner is the stored one, else `appAccountToken`,
    else the subscription's latest owner, else the user who submitted it.
    """
    known = related.get(report.sale.key)
    sale = known.updated_by(report.sale) if known else report.sale.model_copy()
    owners = [one.owner for one in sorted(related.values(), key=lambda one: one.purchased_at)]
    latest_owner = next(filter(None, reversed(owners)), None)
    # Renewals keep the first buyer's token, even after that account is deleted.
    if not known and sale.owner and await deleted_users.is_deleted(tx, sale.owner):
        sale.owner = latest_owner or sale.owner
    sale.owner = sale.owner or latest_owner or report.claimant
    return sale


async def _related(tx: Transaction, original_id: str) -> dict[str, Sale]:
    rows = await tx.execute(tables.transactions.select().filter_by(original_id=original_id))
    return {row.key: Sale.model_validate(row.facts) for row in rows}


async def _save(tx: Transaction, sale: Sale) -> None:
    row = {"user_id": sale.owner, "facts": sale.model_dump(mode="json")}
    new = insert(tables.transactions).values(key=sale.key, original_id=sale.original_id, **row)
    await tx.execute(new.on_conflict_do_update(index_elements=["key"], set_=row))


async def _latest_renewal(
    tx: Transaction, original_id: str, reported: Renewal | None
) -> Renewal | None:
    stored = (await tx.execute(tables.renewals.select().filter_by(original_id=original_id))).first()
    known = Renewal.model_validate(stored.facts) if stored else None
    if reported is None or (known and known.signed_at >= reported.signed_at):
        return known
    row = {"facts": reported.model_dump(mode="json")}
    new = insert(tables.renewals).values(original_id=original_id, **row)
    await tx.execute(new.on_conflict_do_update(index_elements=["original_id"], set_=row))
    return reported
