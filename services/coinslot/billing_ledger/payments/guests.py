"""GuestService: follows guests, and gives what one paid for to the account that they join."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.auth.v1.events_pb2 import GuestChanged
from coinslot.api.payments.v1 import guests_pb2 as pb
from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.ledger import guests, persons
from coinslot.billing_ledger.payments import guest_transfers
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import Provider, Status
from coinslot.billing_ledger.payments.tables import inbox, paid_tiers, purchases, sandbox_credit
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.work.background import logging_failure

# Takes the ids of a guest and of the account that the guest joins.
MergeStep = Callable[[Transaction, UUID, UUID], Awaitable[None]]

_BATCH = 100
_POLL_SECONDS = 2


@dataclass(frozen=True)
class GuestRpc:
    deps: PaymentDependencies
    # Further steps of a merge's transaction. They run before the guest's tiers move.
    merge_steps: Sequence[MergeStep]

    async def record_guest(self, request: pb.RecordGuestRequest, _: Call) -> pb.RecordGuestResponse:
        await self.apply(request.change)
        return pb.RecordGuestResponse()

    async def find_buyers(self, request: pb.FindBuyersRequest, _: Call) -> pb.FindBuyersResponse:
        asked = list(map(UUID, request.user_ids))
        selects = (
            sa.select(table.c.user_id).where(table.c.user_id.in_(asked), counts)
            for table, counts in (
                (purchases, purchases.c.status != Status.FAILED),
                (paid_tiers, sa.true()),
                (inbox, inbox.c.status.in_(("pending", "parked"))),
            )
        )
        async with self.deps.database.transaction() as tx:
            return pb.FindBuyersResponse(user_ids=map(str, await tx.scalars(sa.union(*selects))))

    async def apply(self, change: GuestChanged) -> None:
        """A merge is one transaction with its row in `guests`, and so happens exactly once."""
        guest_id = UUID(change.user_id)
        account_id = UUID(change.account_id) if change.account_id else None
        async with self.deps.database.transaction() as tx:
            is_news = await guests.record(tx, guest_id, account_id)
            if is_news and account_id and account_id != guest_id:
                await self._merge(tx, guest_id, account_id)

    async def transfer_late_changes(self) -> None:
        """Transfer what a hold's end or a refund has left with a guest since their merge."""
        deps = self.deps
        await deps.clock.sleep(_POLL_SECONDS)
        async with deps.database.transaction() as tx:
            due = await guest_transfers.awaiting_transfer(tx, deps.clock.now(), _BATCH)
        for guest_id in due:
            with logging_failure("guest_transfer"):
                async with deps.database.transaction() as tx:
                    account_id = await guests.current_id(tx, guest_id)
                    await guest_transfers.transfer(tx, deps.clock.now(), guest_id, account_id)

    async def _merge(self, tx: Transaction, guest_id: UUID, account_id: UUID) -> None:
        now = self.deps.clock.now()
        await deleted_users.add(tx, guest_id)
        moving = purchases.update().filter_by(user_id=guest_id)
        moving = moving.where(await _paid_for(tx, account_id))
        await tx.execute(moving.values(user_id=account_id))
        for table in (sandbox_credit, inbox):
            await tx.execute(table.update().filter_by(user_id=guest_id).values(user_id=account_id))
        await guest_transfers.lock_both(tx, guest_id, account_id)
        for step in self.merge_steps:
            await step(tx, guest_id, account_id)
        # Before the transfer, which ends the guest's allowances.
        await self.deps.tiers.move_all(tx, now, guest_id, account_id)
        await guest_transfers.transfer(tx, now, guest_id, account_id)


async def _paid_for(tx: Transaction, account_id: UUID) -> sa.ColumnElement[bool]:
    """The purchases that move. A code's credit was free, and so is a store's sandbox credit.

    That has a cap for each person, so it moves only to a person who has had none.
    """
    paid = purchases.c.provider != Provider.CODE
    person = await persons.accounts_of(tx, account_id) or {account_id}
    if not await tx.scalar(sandbox_credit.select().where(sandbox_credit.c.user_id.in_(person))):
        return paid
    capped = sa.select(sandbox_credit.c.provider, sandbox_credit.c.key)
    return paid & sa.tuple_(purchases.c.provider, purchases.c.key).not_in(capped)
