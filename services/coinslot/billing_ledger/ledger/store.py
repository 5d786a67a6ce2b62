"""Opens accounts for a write: locks, loads and settles them, and saves them afterwards."""

from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from datetime import datetime

from coinslot.billing_ledger.ledger import locks
from coinslot.billing_ledger.ledger.loading import Needs, load
from coinslot.billing_ledger.ledger.low_credit import LowCredit
from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey, Balance
from coinslot.billing_ledger.ledger.saving import save
from coinslot.chassis.db.database import Transaction, attached


@asynccontextmanager
async def accounts(
    tx: Transaction, now: datetime, keys: Collection[AccountKey], needs: Needs
) -> AsyncIterator[Mapping[AccountKey, Account]]:
    """Lock accounts, waiting if need be, and open them as `locked` does."""
    await locks.lock(tx, keys)
    async with locked(tx, now, keys, needs) as opened:
        yield opened


@asynccontextmanager
async def locked(
    tx: Transaction, now: datetime, keys: Collection[AccountKey], needs: Needs
) -> AsyncIterator[Mapping[AccountKey, Account]]:
    """Accounts that the caller has locked, settled up to `now`, and saved if all goes well."""
    loaded = await load(tx, now, keys, needs)
    opened = {account.key: account for account, _ in loaded}
    yield opened
    await save(tx, now, loaded)
    if low_credit := attached(tx, LowCredit):
        await low_credit.publish(tx, opened.values())


@asynccontextmanager
async def account(
    tx: Transaction, now: datetime, key: AccountKey, needs: Needs
) -> AsyncIterator[Account]:
    async with accounts(tx, now, [key], needs) as opened:
        yield opened[key]


async def settle_accounts(
    tx: Transaction, now: datetime, keys: Collection[AccountKey]
) -> list[Balance]:
    """Lock accounts, and write the resets and expiries that are due to their journal."""
    async with accounts(tx, now, keys, Needs()) as opened:
        return [account.balance() for account in opened.values()]
