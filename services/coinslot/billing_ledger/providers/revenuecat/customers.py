"""Finds our user behind RevenueCat's ids, and brings a user up to their customer record."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from uuid import UUID

import sqlalchemy as sa
from pydantic import BaseModel
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.ledger import guests
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.errors import PaymentRefused, UnknownProduct
from coinslot.billing_ledger.payments.reconciliation import Report
from coinslot.billing_ledger.providers.revenuecat import reports
from coinslot.billing_ledger.providers.revenuecat.client import RevenueCat
from coinslot.billing_ledger.providers.revenuecat.recording import Recording
from coinslot.billing_ledger.providers.revenuecat.reports import RelayedSale
from coinslot.billing_ledger.providers.revenuecat.tables import customers
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import fetch_all

# A store retries a failed renewal for up to 60 days.
_WATCHED_AFTER = timedelta(days=60)
_KNOWN = sa.text("""
    SELECT user_id FROM allowance_versions WHERE user_id = ANY(:ids)
    UNION SELECT user_id FROM accounts WHERE user_id = ANY(:ids)
""")


class Customer(BaseModel):
    """An inbox entry's fact: a user whose record is to be read."""

    user_id: UUID
    app_user_id: str


async def among(tx: Transaction, app_user_ids: Sequence[str]) -> Customer | None:
    """The first id that is one of our users, a deleted one last.

    Not any UUID will do: a team's earlier backend may have named its users with UUIDs too.
    """
    named = []
    for app_user_id in app_user_ids:
        with contextlib.suppress(ValueError):
            named.append(Customer(user_id=UUID(app_user_id.strip()), app_user_id=app_user_id))
    ids = [one.user_id for one in named]
    known, deleted = set(await tx.scalars(_KNOWN, {"ids": ids})), await deleted_users.among(tx, ids)
    ours = (one for one in named if one.user_id in known | deleted)
    return min(ours, key=lambda one: one.user_id in deleted, default=None)


async def watch(tx: Transaction, customer: Customer, now: datetime, until: datetime) -> None:
    """Have reconciliation read a customer's record, until long after `until`."""
    if await deleted_users.is_deleted(tx, customer.user_id):
        return
    row = {"app_user_id": customer.app_user_id, "read_at": now}
    new = insert(customers).values(
        user_id=customer.user_id, watched_until=until + _WATCHED_AFTER, **row
    )
    later = {
        "watched_until": sa.func.greatest(customers.c.watched_until, new.excluded.watched_until)
    }
    await tx.execute(new.on_conflict_do_update(index_elements=["user_id"], set_=row | later))


@dataclass(frozen=True)
class Customers:
    deps: PaymentDependencies
    revenuecat: RevenueCat
    recording: Recording

    async def refresh(self, customer: Customer) -> list[str]:
        """Record all that the customer has. Returns the ids of products that the catalog lacks."""
        async with self.deps.database.transaction() as tx:
            if await deleted_users.is_deleted(tx, await guests.current_id(tx, customer.user_id)):
                return []
        record = await self.revenuecat.customer(customer.app_user_id)
        # An event that is waiting knows a pack's quantity, which the record doesn't.
        await self.deps.inbox.process_pending(customer.user_id)
        listed, now = list(reports.of_record(record, customer.user_id)), self.deps.clock.now()
        unknown = set()
        for relayed in await self._without_delivered_packs(listed):
            sale = relayed.report.sale
            try:
                await self.recording.record(relayed)
            except PaymentRefused:
                continue
            except UnknownProduct:
                if (sale.expires_at or now) >= now:
                    unknown.add(sale.product_id)
        if listed:
            last = max(one.report.sale.expires_at or one.report.sale.purchased_at for one in listed)
            async with self.deps.database.transaction() as tx:
                await watch(tx, customer, now, last)
        return sorted(unknown)

    async def reconcile(self, report: Report, _last_started_at: datetime | None) -> None:
        """The longest unread come first, so that a run which fails has still made progress."""
        query = customers.select().where(customers.c.watched_until > self.deps.clock.now())
        async with self.deps.database.transaction() as tx:
            watched = await fetch_all(
                tx, Customer.model_validate, query.order_by(customers.c.read_at)
            )
        for customer in watched:
            before = await self._holdings(customer.user_id)
            for product_id in await self.refresh(customer):
                report.problem(
                    f"User {customer.user_id} has {product_id}, which the catalog lacks."
                )
            if await self._holdings(customer.user_id) != before:
                report.repaired(f"Brought user {customer.user_id} up to RevenueCat's record.")

    async def _holdings(self, user_id: UUID) -> list[object]:
        query = """
            SELECT count(*), sum(reversed_part),
                (SELECT sum(version) FROM paid_tiers WHERE user_id = $1)
            FROM purchases WHERE user_id = $1
        """
        return list((await self.deps.database.fetch(query, user_id))[0])

    async def _without_delivered_packs(self, listed: list[RelayedSale]) -> list[RelayedSale]:
        """A record lists every pack ever bought, and most were granted long ago."""
        delivered = set()
        async with self.deps.database.transaction() as tx:
            for provider in {one.provider for one in listed}:
                keys = [one.report.sale.key for one in listed if not one.report.refunded_ms]
                found = await self.deps.purchases.find_all(tx, provider, keys)
                packs = (one for one in found.values() if one.goods.credits and not one.goods.tier)
                delivered |= {(provider, one.key) for one in packs}
        return [one for one in listed if (one.provider, one.report.sale.key) not in delivered]
