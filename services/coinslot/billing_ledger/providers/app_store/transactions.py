"""Finds each transaction's owner, and records it as a purchase or a subscription period."""

from dataclasses import replace
from uuid import UUID

from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.payments.dependencies import PaymentDependencies, unknown_product
from coinslot.billing_ledger.payments.errors import PaymentRefused
from coinslot.billing_ledger.payments.inbox import NewEntry
from coinslot.billing_ledger.payments.records import Goods, PaidTier, Provider, Purchase, Standing
from coinslot.billing_ledger.providers.app_store import facts, tables
from coinslot.billing_ledger.providers.app_store.facts import Renewal, Sale, TransactionReport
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
    def __init__(self, deps: PaymentDependencies, sandbox_limit: int) -> None:
        self._deps = deps
        self._sandbox_limit = sandbox_limit
        self._names = {
            (product.apple_id, bool(product.interval)): name
            for name, product in deps.catalog.products.items()
        }

    async def confirm(self, user_id: UUID, sale: Sale) -> tuple[Purchase | None, PaidTier | None]:
        if sale.owner not in (None, user_id):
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
            sale = _merged(await _related(tx, report.sale.original_id), report)
            await self._deps.inbox.add(tx, NewEntry(key, KIND, kind, report, sale.owner, True))

    async def process(self, report: TransactionReport) -> None:
        original_id = report.sale.original_id
        async with self._deps.database.transaction() as tx:
            await advisory_lock(tx, f"apple:{original_id}")
            related = await _related(tx, original_id)
            sale = _merged(related, report)
            if report.claimant not in (None, sale.owner):
                raise AnotherUsers
            related[sale.key] = sale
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

    async def _record_purchase(self, tx: Transaction, sale: Sale, user_id: UUID) -> bool:
        """False if its product is unknown."""
        purchases, name = self._deps.purchases, self._name_of(sale)
        if delivered := await purchases.find(tx, Provider.APPLE, sale.key):
            await purchases.record(tx, replace(delivered, reversal=sale.reversal))
            return True
        if sale.sandbox:
            await advisory_lock(tx, f"sandbox:{user_id}")
            if await purchases.count_sandbox(tx, Provider.APPLE, user_id) >= self._sandbox_limit:
                raise SandboxRefused(self._sandbox_limit)
        if not name:
            return False
        product = self._deps.catalog.products[name]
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
            goods=Goods() if product.interval else Goods.of(product, sale.quantity),
            reversal=sale.reversal,
        )
        await purchases.record(tx, purchase)
        return True

    async def _record_subscription(
        self, tx: Transaction, periods: list[Sale], renewal: Renewal | None
    ) -> None:
        """One Apple ID can subscribe again from another account. The tier is the last buyer's."""
        now = self._deps.clock.now()
        holder = facts.state_of(periods, renewal, now).current.owner
        for owner in {sale.owner for sale in periods if sale.owner}:
            state = facts.state_of([sale for sale in periods if sale.owner == owner], renewal, now)
            name = self._name_of(state.current)
            tier = PaidTier(
                Provider.APPLE,
                state.current.original_id,
                owner,
                name,
                (self._deps.catalog.products[name].tier or "") if name else "",
                state.standing if owner == holder else Standing.ENDED,
                state.renewed_at,
                period_end=state.period_end,
                cancel_at_period_end=not state.renews,
                lapses_at=state.lapses_at,
            )
            await self._deps.tiers.record(tx, tier)

    async def _process_again_when_it_begins(self, tx: Transaction, sale: Sale) -> None:
        if not sale.has_begun(self._deps.clock.now()):
            new_entry = NewEntry(
                f"apple:{sale.key}:begins", KIND, "period_begins", TransactionReport(sale=sale)
            )
            await self._deps.inbox.add(tx, new_entry, due_at=sale.purchased_at)

    def _name_of(self, sale: Sale) -> str:
        return self._names.get((sale.product_id, bool(sale.expires_at)), "")


def _merged(related: dict[str, Sale], report: TransactionReport) -> Sale:
    """Merge a report into its stored sale. The owner is the stored one, else `appAccountToken`,
    else the subscription's latest owner, else the user who submitted it.
    """
    known = related.get(report.sale.key)
    sale = known.updated_by(report.sale) if known else report.sale.model_copy()
    owners = [one.owner for one in sorted(related.values(), key=lambda one: one.purchased_at)]
    sale.owner = sale.owner or next(filter(None, reversed(owners)), report.claimant)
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
