"""Whether a user may pay by invoice, and what follows when they no longer may."""

from dataclasses import dataclass
from uuid import UUID

from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.invoices import store
from coinslot.billing_ledger.ledger.rules.periods import Period
from coinslot.billing_ledger.resources.rentals import Rentals
from coinslot.billing_ledger.resources.store import Customer, lock_customer
from coinslot.billing_ledger.resources.tables import customers
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.records import fetch_one
from coinslot.chassis.errors import NotFound


@dataclass(frozen=True)
class CustomerApprovals:
    database: Database
    clock: Clock
    rentals: Rentals

    async def approve(self, user_id: UUID) -> tuple[Customer | None, Customer]:
        """The customer before and after. A returning customer keeps their billing date."""
        now = self.clock.now().replace(microsecond=0)
        new = insert(customers).values(
            user_id=user_id,
            status="approved",
            currency=self.rentals.offer.currency,
            anchored_at=now,
            period=0,
            renews_at=Period.MONTH.start(now, 1),
            changed_at=now,
        )
        async with self.database.transaction() as tx:
            before = await lock_customer(tx, user_id)
            if await deleted_users.is_deleted(tx, user_id):
                raise NotFound("This user is deleted.")
            await tx.execute(new.on_conflict_do_nothing())
            return before, await _set(tx, user_id, status="approved")

    async def withdraw(self, user_id: UUID) -> tuple[Customer, Customer]:
        async with self.database.transaction() as tx:
            before = await lock_customer(tx, user_id)
            if before is None:
                raise NotFound("This user was never approved.")
            if before.status != "approved":
                return before, before
            await self.rentals.suspend(tx, user_id)
            return before, await _set(tx, user_id, status="withdrawn")

    async def suspend(self, user_id: UUID) -> None:
        """A suspended user can't use their slot, so they neither keep it nor pay for it."""
        async with self.database.transaction() as tx:
            await self.rentals.suspend(tx, user_id)

    async def churn(self, tx: Transaction, user_id: UUID) -> None:
        await self._end(tx, user_id, status="churned", churned_at=self.clock.now())

    async def forget(self, tx: Transaction, user_id: UUID) -> None:
        """Stop billing a deleted user. Their invoices are kept, and hold nothing personal."""
        await self._end(tx, user_id, status="deleted")

    async def _end(self, tx: Transaction, user_id: UUID, **values: object) -> None:
        if await lock_customer(tx, user_id):
            await self.rentals.suspend(tx, user_id)
            await store.void(tx, self.clock.now(), user_id=user_id)
            await _set(tx, user_id, **values)


async def _set(tx: Transaction, user_id: UUID, **values: object) -> Customer:
    update = customers.update().filter_by(user_id=user_id).values(values)
    return await fetch_one(tx, Customer, update.returning(customers))
