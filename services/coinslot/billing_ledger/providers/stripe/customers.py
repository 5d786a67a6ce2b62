"""Maps users to Stripe customers. Objects of any other customer are ignored."""

import contextlib
from collections.abc import Collection
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.ledger import guests
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import Provider, Standing
from coinslot.billing_ledger.providers.stripe import customer_deletion
from coinslot.billing_ledger.providers.stripe.client import Missing, Stripe
from coinslot.billing_ledger.providers.stripe.objects import Customer
from coinslot.billing_ledger.providers.stripe.tables import customers, meter_events, usage
from coinslot.chassis.db.database import Transaction, advisory_lock
from coinslot.chassis.errors import Unauthenticated


@dataclass(frozen=True)
class Customers:
    deps: PaymentDependencies
    stripe: Stripe
    metered_units: Collection[str]

    async def owner(self, customer_id: str | None) -> UUID | None:
        query = "SELECT user_id FROM stripe_customers WHERE id = $1"
        return next((row[0] for row in await self.deps.database.fetch(query, customer_id)), None)

    async def find(self, user_id: UUID) -> str | None:
        query = "SELECT id FROM stripe_customers WHERE user_id = $1 AND current"
        return next((row[0] for row in await self.deps.database.fetch(query, user_id)), None)

    async def ensure(self, user_id: UUID) -> str:
        known, service = await self.find(user_id), self.stripe.v1.customers
        # The customer may have been deleted in the dashboard, or made with a test key.
        with contextlib.suppress(Missing):
            if (
                known
                and not (await self.stripe.call(Customer, service.retrieve_async, known)).deleted
            ):
                return known
        made = await self.stripe.call(
            Customer,
            service.create_async,
            {"metadata": {"coinslot_user": str(user_id)}},
            {"idempotency_key": f"customer:{user_id}:{known}"},
        )
        await self.keep(user_id, made.id, current=True)
        async with self.deps.database.transaction() as tx:
            if await deleted_users.is_deleted(tx, user_id):
                raise Unauthenticated("This account is deleted.")
        return made.id

    async def keep(self, user_id: UUID, customer_id: str, *, current: bool) -> None:
        """Store a customer as the user's, unless it is another user's."""
        async with self.deps.database.transaction() as tx:
            if (account_id := await guests.current_id(tx, user_id)) != user_id:
                user_id, current = account_id, False
            await advisory_lock(tx, f"customer:{user_id}")
            new = insert(customers).values(id=customer_id, user_id=user_id, current=False)
            await tx.execute(new.on_conflict_do_nothing())
            theirs = customers.update().filter_by(user_id=user_id)
            owner = await tx.scalar(sa.select(customers.c.user_id).filter_by(id=customer_id))
            if current and owner == user_id:
                await tx.execute(theirs.values(current=False))
                await tx.execute(theirs.filter_by(id=customer_id).values(current=True))
            for unit in sorted(self.metered_units):
                counter = insert(usage).values(user_id=user_id, unit=unit)
                await tx.execute(counter.on_conflict_do_nothing())
            if await deleted_users.is_deleted(tx, user_id):
                await customer_deletion.queue(tx, self.deps.inbox, user_id)

    async def merge_guest(self, tx: Transaction, guest_id: UUID, account_id: UUID) -> None:
        """Give a guest's customers to an account. Call it before their subscriptions move.

        Plan changes and cancellations go to the current customer, so the guest's becomes current
        if it has the only running subscription, or if the account has no customer.
        """
        await advisory_lock(tx, f"customer:{account_id}")
        current = sa.select(customers.c.id).filter_by(current=True)
        guests_own = await tx.scalar(current.filter_by(user_id=guest_id))
        takes_over = guests_own and (
            not await tx.scalar(current.filter_by(user_id=account_id))
            or (await self._subscribes(tx, guest_id) and not await self._subscribes(tx, account_id))
        )
        moving = customers.update().filter_by(user_id=guest_id)
        await tx.execute(moving.values(user_id=account_id, current=False))
        if takes_over:
            theirs = customers.update().filter_by(user_id=account_id)
            await tx.execute(theirs.values(current=False))
            await tx.execute(theirs.filter_by(id=guests_own).values(current=True))
        ended = usage.delete().filter_by(user_id=guest_id).returning(usage)
        for row in (await tx.execute(ended)).all():
            counter = insert(usage).values(row._asdict() | {"user_id": account_id})
            total = {"unreported_milli": usage.c.unreported_milli + row.unreported_milli}
            await tx.execute(counter.on_conflict_do_update(None, ["user_id", "unit"], set_=total))

    async def _subscribes(self, tx: Transaction, user_id: UUID) -> bool:
        return any(
            tier.provider is Provider.STRIPE and tier.standing is not Standing.ENDED
            for tier in await self.deps.tiers.subscriptions_of(tx, user_id)
        )

    async def delete(self, customer_id: str) -> None:
        """Stripe then drops the person's cards and details."""
        with contextlib.suppress(Missing):
            await self.stripe.call(Customer, self.stripe.v1.customers.delete_async, customer_id)
        owner = sa.select(customers.c.user_id).filter_by(id=customer_id).scalar_subquery()
        async with self.deps.database.transaction() as tx:
            await tx.execute(usage.delete().where(usage.c.user_id == owner))
            await tx.execute(meter_events.delete().filter_by(customer_id=customer_id))
            await tx.execute(customers.update().filter_by(id=customer_id).values(current=False))
