"""Locks, loads and saves accounts, in one statement each, however many there are.

A round trip to the database costs more than several accounts do.
"""

from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import fields
from datetime import datetime
from functools import cache
from operator import attrgetter
from typing import Any, TypeVar
from uuid import UUID

import sqlalchemy as sa
from pydantic_core import to_json
from sqlalchemy.dialects.postgresql import Insert

from coinslot.billing_ledger.ledger import tables
from coinslot.billing_ledger.ledger.arrays import (
    Parameters,
    for_each_key,
    insert_arrays,
    insert_json,
)
from coinslot.billing_ledger.ledger.low_credit import LowCredit
from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey, Balance
from coinslot.billing_ledger.ledger.rules.charges import Charge
from coinslot.billing_ledger.ledger.rules.errors import NoSuch
from coinslot.billing_ledger.ledger.rules.granting import settle
from coinslot.billing_ledger.ledger.rules.grants import Grant, Lot
from coinslot.billing_ledger.ledger.rules.journal import Entry
from coinslot.chassis.db.database import Transaction, attached

T = TypeVar("T", Grant, Charge)
Owned = dict[AccountKey, list[T]]


def _upsert(table: sa.Table) -> Insert:
    statement = insert_json(table)
    new = statement.excluded
    return statement.on_conflict_do_update(
        index_elements=table.primary_key,
        set_={c.name: new[c.name] for c in table.c if not (c.primary_key or c.server_default)},
        where=(table.c.user_id == new.user_id) & (table.c.unit == new.unit),
    )


def _select_needed(table: sa.Table, kind: type[T]) -> sa.Subquery:
    """The rows in play of some accounts, and some more by id."""
    names = ("position", "user_id", "unit", *(field.name for field in fields(kind)))
    rows = sa.select(*(table.c[name] for name in names))
    theirs = for_each_key(rows.where(table.c.in_play), table.c.user_id, table.c.unit)
    named = for_each_key(rows.where(~table.c.in_play), table.c.id, prefix=table.name)
    return sa.union_all(theirs, named).subquery()


# It makes the rows that are missing, and locks the others without writing to them.
_LOCK = insert_arrays(tables.accounts, "user_id", "unit").on_conflict_do_update(
    index_elements=tables.accounts.primary_key,
    set_={"due_at": tables.accounts.c.due_at},
    where=sa.false(),
)
_KEY_COLUMNS = tables.accounts.c[AccountKey._fields]
_KEYS = sa.select(*_KEY_COLUMNS)
_EXISTING = for_each_key(_KEYS, *_KEY_COLUMNS)
_TRY_LOCK = for_each_key(_KEYS.with_for_update(key_share=True, skip_locked=True), *_KEY_COLUMNS)
_CHARGES, _GRANTS = _select_needed(tables.charges, Charge), _select_needed(tables.grants, Grant)
# Each row is a charge or a grant, with nulls for the other. The oldest of each kind comes first.
_LOAD = sa.select(_CHARGES.join(_GRANTS, sa.false(), full=True)).order_by(
    _CHARGES.c.position, _GRANTS.c.position
)
_CHARGE_COLUMNS, _EARMARKS_COLUMN = len(_CHARGES.c), _CHARGES.c.keys().index("earmarks")
_WRITES = {
    tables.charges: _upsert(tables.charges),
    tables.grants: _upsert(tables.grants),
    tables.journal: insert_json(tables.journal),
    tables.accounts: _upsert(tables.accounts),
}
_VALUES = {kind: attrgetter(*kind.__slots__) for kind in (Grant, Charge, Entry, Balance)}


async def lock(tx: Transaction, keys: Iterable[AccountKey]) -> None:
    """Lock accounts until the transaction ends. The one order rules out deadlock."""
    await tx.execute(_LOCK, _key_arrays(sorted(keys)))


async def try_lock(tx: Transaction, keys: Collection[AccountKey]) -> set[AccountKey]:
    """Lock those of the accounts that exist and that nobody else has locked, and say which."""
    return {AccountKey(*row) for row in await tx.execute(_TRY_LOCK, _key_arrays(keys))}


async def lock_or_skip(tx: Transaction, keys: set[AccountKey]) -> set[AccountKey]:
    """Like `try_lock`, but it also makes and locks the accounts that are missing."""
    ours = await try_lock(tx, keys)
    if rest := keys - ours:
        busy = {AccountKey(*row) for row in await tx.execute(_EXISTING, _key_arrays(rest))}
        if missing := rest - busy:
            await lock(tx, missing)
            ours |= missing
    return ours


@asynccontextmanager
async def accounts(
    tx: Transaction, now: datetime, keys: Collection[AccountKey], **named: Iterable[UUID]
) -> AsyncIterator[Mapping[AccountKey, Account]]:
    """Lock accounts, waiting if need be, and open them as `locked` does."""
    await lock(tx, keys)
    async with locked(tx, now, keys, **named) as opened:
        yield opened


@asynccontextmanager
async def locked(
    tx: Transaction,
    now: datetime,
    keys: Collection[AccountKey],
    *,
    charge_ids: Iterable[UUID] = (),
    grant_ids: Iterable[UUID] = (),
) -> AsyncIterator[Mapping[AccountKey, Account]]:
    """Accounts that the caller has locked, settled up to `now`, and saved if the block ends well.

    They come with the grants and charges that are in play, and those of theirs that are named.
    """
    charge_ids, grant_ids = set(charge_ids), set(grant_ids)
    charges, grants = await _load(tx, keys, charge_ids, grant_ids)
    earmarked = {lot.grant_id for key in keys for charge in charges[key] for lot in charge.earmarks}
    # A grant is out of play while holds have all that is left of it.
    if not earmarked <= {grant.id for key in keys for grant in grants[key]}:
        charges, grants = await _load(tx, keys, charge_ids, grant_ids | earmarked)
    stored = {grant.id: _snapshot(key, grant) for key in keys for grant in grants[key]}
    stored |= {charge.id: _snapshot(key, charge) for key in keys for charge in charges[key]}
    opened = {key: Account(key, now, grants[key], charges[key]) for key in keys}
    for account in opened.values():
        settle(account, now)
    yield opened
    await _save(tx, now, opened.values(), stored)
    if low_credit := attached(tx, LowCredit):
        await low_credit.publish(tx, opened.values())


@asynccontextmanager
async def account(
    tx: Transaction, now: datetime, key: AccountKey, **named: Iterable[UUID]
) -> AsyncIterator[Account]:
    async with accounts(tx, now, [key], **named) as opened:
        yield opened[key]


async def settle_accounts(
    tx: Transaction, now: datetime, keys: Collection[AccountKey]
) -> list[Balance]:
    """Lock accounts, and write the resets and expiries that are due to their journal."""
    async with accounts(tx, now, keys) as opened:
        return [account.balance() for account in opened.values()]


async def _load(
    tx: Transaction, keys: Collection[AccountKey], charge_ids: set[UUID], grant_ids: set[UUID]
) -> tuple[Owned[Charge], Owned[Grant]]:
    parameters = _key_arrays(keys) | {"charges_id": list(charge_ids), "grants_id": list(grant_ids)}
    charges: Owned[Charge] = defaultdict(list)
    grants: Owned[Grant] = defaultdict(list)
    for row in await tx.execute(_LOAD, parameters):
        if row[0] is None:
            _, user_id, unit, *values = row[_CHARGE_COLUMNS:]
            grants[AccountKey(user_id, unit)].append(Grant(*values))
        else:
            _, user_id, unit, *values = row[:_CHARGE_COLUMNS]
            charge = Charge(*values)
            charge.earmarks = _earmarks_of(row[_EARMARKS_COLUMN])
            charges[AccountKey(user_id, unit)].append(charge)
    return charges, grants


def _earmarks_of(stored: Iterable[Mapping[str, Any]]) -> dict[Lot, int]:
    return {Lot(UUID(item["grant_id"]), item["cycle"]): item["amount_milli"] for item in stored}


def _earmarks_json(charge: Charge) -> list[dict[str, object]]:
    return [
        {"grant_id": lot.grant_id, "cycle": lot.cycle, "amount_milli": amount_milli}
        for lot, amount_milli in charge.earmarks.items()
    ]


def _snapshot(key: AccountKey, part: Grant | Charge) -> object:
    # A copy, because the rules change earmarks in place.
    earmarks = dict(part.earmarks) if isinstance(part, Charge) else None
    return key, _VALUES[type(part)](part), earmarks


def _key_arrays(keys: Collection[AccountKey]) -> Parameters:
    return {"all_user_id": [key.user_id for key in keys], "all_unit": [key.unit for key in keys]}


def _row(key: AccountKey, part: Any, **more: object) -> dict[str, object]:
    values = zip(part.__slots__, _VALUES[type(part)](part), strict=True)
    return dict(values, user_id=key.user_id, unit=key.unit) | more


async def _save(
    tx: Transaction, now: datetime, opened: Collection[Account], stored: Mapping[UUID, object]
) -> None:
    def changed(owned: Iterable[tuple[AccountKey, T]]) -> list[tuple[AccountKey, T]]:
        return [(key, part) for key, part in owned if _snapshot(key, part) != stored.get(part.id)]

    charges = changed((a.key, charge) for a in opened for charge in a.charges.values())
    grants = changed((a.key, grant) for a in opened for grant in a.grants.values())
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
