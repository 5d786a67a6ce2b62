"""Opens accounts for a write, and saves them in one statement, however many there are.

A round trip to the database costs more than several accounts do.
"""

from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from datetime import datetime
from functools import cache
from operator import attrgetter
from typing import Any

import sqlalchemy as sa
from pydantic_core import to_json
from sqlalchemy.dialects.postgresql import Insert

from coinslot.billing_ledger.ledger import locks, tables
from coinslot.billing_ledger.ledger.arrays import insert_json
from coinslot.billing_ledger.ledger.loading import Loaded, Needs, load, snapshot
from coinslot.billing_ledger.ledger.low_credit import LowCredit
from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey, Balance
from coinslot.billing_ledger.ledger.rules.charges import Charge
from coinslot.billing_ledger.ledger.rules.errors import NoSuch
from coinslot.billing_ledger.ledger.rules.grants import Grant
from coinslot.billing_ledger.ledger.rules.journal import Entry
from coinslot.chassis.db.database import Transaction, attached


def _upsert(table: sa.Table) -> Insert:
    statement = insert_json(table)
    new = statement.excluded
    return statement.on_conflict_do_update(
        index_elements=table.primary_key,
        set_={c.name: new[c.name] for c in table.c if not (c.primary_key or c.server_default)},
        where=(table.c.user_id == new.user_id) & (table.c.unit == new.unit),
    )


_WRITES = {
    tables.charges: _upsert(tables.charges),
    tables.grants: _upsert(tables.grants),
    tables.journal: insert_json(tables.journal),
    tables.accounts: _upsert(tables.accounts),
}
_VALUES = {kind: attrgetter(*kind.__slots__) for kind in (Grant, Charge, Entry, Balance)}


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
    await _save(tx, now, loaded)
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


def _earmarks_json(charge: Charge) -> list[dict[str, object]]:
    return [
        {"grant_id": lot.grant_id, "cycle": lot.cycle, "amount_milli": amount_milli}
        for lot, amount_milli in charge.earmarks.items()
    ]


def _row(key: AccountKey, part: Any, **more: object) -> dict[str, object]:
    values = zip(part.__slots__, _VALUES[type(part)](part), strict=True)
    return dict(values, user_id=key.user_id, unit=key.unit) | more


async def _save(tx: Transaction, now: datetime, loaded: Collection[Loaded]) -> None:
    opened = [account for account, _ in loaded]
    charges = [
        (account.key, charge)
        for account, stored in loaded
        for charge in account.charges.values()
        if snapshot(charge) != stored.get(charge.id)
    ]
    grants = [
        (account.key, grant)
        for account, stored in loaded
        for grant in account.grants.values()
        if snapshot(grant) != stored.get(grant.id)
    ]
    rows = {
        tables.charges: [_row(k, c, earmarks=_earmarks_json(c)) for k, c in charges],
        tables.grants: [_row(key, grant) for key, grant in grants],
        tables.journal: [_row(a.key, entry, created_at=now) for a in opened for entry in a.entries],
        tables.accounts: [_row(a.key, a.balance()) for a in opened],
    }
    written = [table for table in rows if rows[table]]
    parameters = {table.name: to_json(rows[table]).decode() for table in written}
    saved = await tx.execute(_writing(*written), parameters)
    if charges:
        # Callers choose a meter's id, and the upsert skips one that is another account's.
        for taken in {charge.id for _, charge in charges}.difference(saved.scalars()):
            raise NoSuch("meter", taken)


@cache
def _writing(*written: sa.Table) -> sa.Executable:
    """One statement that writes to these tables. If charges come first, it returns their ids."""
    first, *others = (_WRITES[table] for table in written)
    statement = first.add_cte(*(other.cte() for other in others))
    return statement.returning(tables.charges.c.id) if written[0] is tables.charges else statement
