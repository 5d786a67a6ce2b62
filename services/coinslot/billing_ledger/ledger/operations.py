"""The use cases that move credit. Each works in its caller's transaction, and commits nothing."""

from datetime import datetime
from uuid import UUID

from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.ledger import lookups, store
from coinslot.billing_ledger.ledger.loading import Needs
from coinslot.billing_ledger.ledger.rules import granting, reversals, spending
from coinslot.billing_ledger.ledger.rules.account import AccountKey, Balance
from coinslot.billing_ledger.ledger.rules.errors import UserDeleted
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind
from coinslot.chassis.db.database import Transaction


async def require_not_deleted(tx: Transaction, user_id: UUID) -> None:
    if await deleted_users.is_deleted(tx, user_id):
        raise UserDeleted(user_id)


async def grant_credit(tx: Transaction, now: datetime, key: AccountKey, grant: Grant) -> Balance:
    async with store.account(tx, now, key, Needs(adds_credit=True)) as account:
        granting.give(account, grant)
        return account.balance()


async def set_available(
    tx: Transaction, now: datetime, key: AccountKey, wanted_milli: int, reason: str
) -> Balance:
    """Grant or charge whatever leaves the user with this much to spend, and no debt."""
    async with store.account(tx, now, key, Needs(everything=True)) as account:
        missing_milli = wanted_milli - account.available_milli + account.debt_milli
        if missing_milli > 0:
            granting.give(account, Grant(GrantKind.PERMANENT, missing_milli, reason=reason))
        elif missing_milli < 0:
            spending.debit(account, -missing_milli, reason=reason)
        return account.balance()


async def refund(
    tx: Transaction,
    now: datetime,
    user_id: UUID,
    charge_id: UUID,
    amount_milli: int | None,
    reason: str,
) -> tuple[int, Balance]:
    key = await lookups.account_of(tx, user_id, "charge", charge_id)
    await store.settle_accounts(tx, now, [key])
    draws = await lookups.draws(tx, charge_id)
    needs = Needs([charge_id], [lot.grant_id for lot in draws], adds_credit=True)
    async with store.account(tx, now, key, needs) as account:
        refunded_milli = reversals.refund(account, charge_id, amount_milli, draws, reason)
        return refunded_milli, account.balance()


async def spent_of_grant(tx: Transaction, now: datetime, user_id: UUID, grant_id: UUID) -> int:
    """What has left a permanent grant for good, and so not what is only held."""
    key = await lookups.account_of(tx, user_id, "grant", grant_id)
    async with store.account(tx, now, key, Needs(grant_ids=[grant_id], every_hold=True)) as account:
        grant = account.grants[grant_id]
        return grant.taken_milli - sum(hold.earmarks.get(grant.lot, 0) for hold in account.holds)


async def claw_back(
    tx: Transaction, now: datetime, user_id: UUID, grant_id: UUID, total_milli: int, reason: str
) -> Balance:
    key = await lookups.account_of(tx, user_id, "grant", grant_id)
    await store.settle_accounts(tx, now, [key])
    clawback_id = await lookups.clawback_of(tx, grant_id)
    draws = await lookups.draws(tx, clawback_id) if clawback_id else {}
    expired_milli = await lookups.expired_milli(tx, user_id, grant_id)
    needs = Needs(
        charge_ids=[clawback_id] if clawback_id else [],
        grant_ids=[grant_id, *(lot.grant_id for lot in draws)],
        draw_milli=lambda _: total_milli,
        adds_credit=True,
        every_hold=True,
    )
    async with store.account(tx, now, key, needs) as account:
        grant = account.grants[grant_id]
        reversals.claw_back(account, grant, total_milli, draws, expired_milli, reason)
        return account.balance()
