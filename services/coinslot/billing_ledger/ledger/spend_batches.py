"""Spends that arrive together share a transaction, and so its statements and its wait for the disk.

A batch waits for no account. It skips one that is locked, and the spends on that account are then
done one at a time, outside any batch. So a locked account delays only its own user.
"""

import asyncio
from collections.abc import Container, Sequence
from typing import Any, cast
from uuid import UUID
from weakref import WeakValueDictionary

import sqlalchemy as sa
from google.protobuf.message import Message

from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.ledger import locks, store, tables
from coinslot.billing_ledger.ledger.arrays import for_each_key
from coinslot.billing_ledger.ledger.idempotency import R, Receipts
from coinslot.billing_ledger.ledger.loading import Needs
from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey
from coinslot.billing_ledger.ledger.rules.errors import NoSuch, TotalTooLarge
from coinslot.billing_ledger.ledger.spends import BarredUsers, Spend, capture_key
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Error
from coinslot.chassis.work.batcher import Batcher

# A reply, a refusal, or None for a spend that was left undone.
Outcome = Message | Error | None

# The lock time-out is under PostgreSQL's `deadlock_timeout`, so in a deadlock the batch gives way.
# Its statements find rows by key, so one plan serves a batch of any size.
_BATCH_SETTINGS = sa.text("""
    SELECT set_config('lock_timeout', '200ms', true),
           set_config('plan_cache_mode', 'force_generic_plan', true)
""")
_UNITS_OF_CHARGES = for_each_key(
    sa.select(*tables.charges.c["id", "user_id", "unit"]), tables.charges.c.id
)


class SpendBatches:
    def __init__(self, database: Database, clock: Clock, suspended: Container[UUID]) -> None:
        self._database = database
        self._clock = clock
        self.suspended = suspended
        self._turns = WeakValueDictionary[UUID, asyncio.Lock]()
        self.together = Batcher("spends", self.try_all)

    async def do(self, spend: Spend[R]) -> R:
        outcome = await self.together.do(spend)
        if outcome is None:
            # One user's calls take turns, so that they wait on one connection and not on the pool.
            turn = self._turns.setdefault(spend.user_id, asyncio.Lock())
            async with turn, self._database.transaction() as tx:
                [outcome] = await self._apply_all(tx, [spend], wait=True)
                if isinstance(outcome, Error):
                    raise outcome
        if isinstance(outcome, Error):
            raise outcome
        return cast(R, outcome)

    async def try_all(self, spends: Sequence[Spend[Any]]) -> list[Outcome]:
        try:
            async with self._database.transaction() as tx:
                await tx.execute(_BATCH_SETTINGS)
                return await self._apply_all(tx, spends, wait=False)
        except (Error, sa.exc.DBAPIError):
            return [None] * len(spends)

    async def _apply_all(
        self, tx: Transaction, spends: Sequence[Spend[Any]], *, wait: bool
    ) -> list[Outcome]:
        keys, outcomes = await _accounts_of(tx, spends), dict[Spend[Any], Outcome]()
        for spend in spends:
            if spend.hold_id and spend not in keys:
                outcomes[spend] = NoSuch("hold", spend.hold_id)
        locked = set(keys.values())
        if wait:
            await locks.lock(tx, locked)
        else:
            locked = await locks.try_lock(tx, locked)
        if locked:
            ours = {spend: key for spend, key in keys.items() if key in locked}
            outcomes |= await self._apply_locked(tx, ours)
        return [outcomes.get(spend) for spend in spends]

    async def _apply_locked(
        self, tx: Transaction, spends: dict[Spend[Any], AccountKey]
    ) -> dict[Spend[Any], Outcome]:
        # Receipts are read under the locks, so a repeat that raced its first call is seen as one.
        now, receipts = self._clock.now(), Receipts()
        await receipts.read(tx, [(spend.user_id, spend.key) for spend in spends])
        repeated = {hold: s.user_id for s in spends if (hold := s.repeated_hold(receipts))}
        await receipts.read(tx, [(user, capture_key(hold)) for hold, user in repeated.items()])
        spenders = {spend.user_id for spend in spends if spend.unit}
        barred = BarredUsers(await deleted_users.among(tx, spenders), self.suspended)
        hold_ids = {*repeated, *(spend.hold_id for spend in spends if spend.hold_id)}
        outcomes = dict[Spend[Any], Outcome]()

        def draw_milli(account: Account) -> int:
            return sum(
                s.most_drawn_milli(account) for s, key in spends.items() if key == account.key
            )

        needs = Needs(hold_ids, draw_milli=draw_milli)
        async with store.locked(tx, now, set(spends.values()), needs) as accounts:
            for spend, key in spends.items():
                try:
                    outcomes[spend] = spend.apply(accounts[key], receipts, barred)
                except TotalTooLarge:
                    # The one refusal that comes after a change, which must not be saved.
                    raise
                except Error as refusal:
                    outcomes[spend] = refusal
        await receipts.save(tx, now)
        return outcomes


async def _accounts_of(
    tx: Transaction, spends: Sequence[Spend[Any]]
) -> dict[Spend[Any], AccountKey]:
    """Each spend's account. A spend on a hold that its user does not have is left out."""
    units: dict[tuple[UUID | None, UUID], str] = {}
    if hold_ids := [spend.hold_id for spend in spends if spend.hold_id]:
        rows = await tx.execute(_UNITS_OF_CHARGES, {"all_id": hold_ids})
        units = {(hold_id, user_id): unit for hold_id, user_id, unit in rows}
    return {
        spend: AccountKey(spend.user_id, unit)
        for spend in spends
        if (unit := spend.unit or units.get((spend.hold_id, spend.user_id)))
    }
