"""Locks, loads and saves accounts, in the same few statements however many there are."""

from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import fields
from datetime import datetime
from operator import attrgetter
from typing import Any, TypeVar
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import Insert

from coinslot.billing_ledger.ledger import tables
from coinslot.billing_ledger.ledger.arrays import (
    Parameters,
    arrays,
    for_each_key,
    insert_arrays,
)
from coinslot.billing_ledger.ledger.low_credit import LowCredit
from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey, Balance
from coinslot.billing_ledger.ledger.rules.charges import Charge
from coinslot.billing_ledger.ledger.rules.errors import NoSuch
from coinslot.billing_ledger.ledger.rules.granting import settle
from coinslot.billing_ledger.ledger.rules.grants import Grant
from coinslot.billing_ledger.ledger.rules.journal import Entry
from coinslot.chassis.db.database import Transaction, attached

T = TypeVar("T", Grant, Charge)


def _upsert_arrays(table: sa.Table) -> Insert:
    statement = insert_arrays(table)
    new = statement.excluded
    return statement.on_conflict_do_update(
        index_elements=table.primary_key,
        set_={c.name: new[c.name] for c in table.c if not (c.primary_key or c.server_default)},
        where=(table.c.user_id == new.user_id) & (table.c.unit == new.unit),
    )


def _select_needed(table: sa.Table, kind: type[T]) -> sa.CompoundSelect[*tuple[Any, ...]]:
    """The rows in play of some accounts, and some more by id, the oldest first."""
    names = ("position", "user_id", "unit", *(field.name for field in fields(kind)))
    rows = sa.select(*(table.c[name] for name in names))
    theirs = for_each_key(rows.where(table.c.in_play), table.c.user_id, table.c.unit)
    named = for_each_key(rows.where(~table.c.in_play), table.c.id)
    return sa.union_all(theirs, named).order_by("position")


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
_LOAD = {
    Grant: _select_needed(tables.grants, Grant),
    Charge: _select_needed(tables.charges, Charge),
}
_SAVE_ACCOUNTS = _upsert_arrays(tables.accounts)
_SAVE_GRANTS = _upsert_arrays(tables.grants)
_SAVE_CHARGES = _upsert_arrays(tables.charges).returning(tables.charges.c.id)
_APPEND_ENTRIES = insert_arrays(tables.journal)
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
    charges = await _load(tx, Charge, keys, charge_ids)
    earmarked = (lot.grant_id for key in keys for charge in charges[key] for lot in charge.earmarks)
    grants = await _load(tx, Grant, keys, {*grant_ids, *earmarked})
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
    tx: Transaction, kind: type[T], keys: Collection[AccountKey], ids: Iterable[UUID]
) -> dict[AccountKey, list[T]]:
    parameters = _key_arrays(keys) | {"all_id": list(set(ids))}
    found = defaultdict(list)
    for _, user_id, unit, *values in await tx.execute(_LOAD[kind], parameters):
        found[AccountKey(user_id, unit)].append(kind(*values))
    return found


def _snapshot(key: AccountKey, part: Grant | Charge) -> object:
    # A copy, because the rules change earmarks in place.
    earmarks = dict(part.earmarks) if isinstance(part, Charge) else None
    return key, _VALUES[type(part)](part), earmarks


def _key_arrays(keys: Collection[AccountKey]) -> Parameters:
    return {"all_user_id": [key.user_id for key in keys], "all_unit": [key.unit for key in keys]}


def _part_arrays(owned: Sequence[tuple[AccountKey, Any]]) -> Parameters:
    """The parameters that carry parts of one kind."""
    kind = type(owned[0][1])
    values = _VALUES[kind]
    return arrays(AccountKey._fields + kind.__slots__, (key + values(part) for key, part in owned))


async def _save(
    tx: Transaction, now: datetime, opened: Collection[Account], stored: Mapping[UUID, object]
) -> None:
    def changed(owned: Iterable[tuple[AccountKey, T]]) -> list[tuple[AccountKey, T]]:
        return [(key, part) for key, part in owned if _snapshot(key, part) != stored.get(part.id)]

    charges = changed((a.key, charge) for a in opened for charge in a.charges.values())
    grants = changed((a.key, grant) for a in opened for grant in a.grants.values())
    entries = [(a.key, entry) for a in opened for entry in a.entries]
    if charges:
        saved = await tx.scalars(_SAVE_CHARGES, _part_arrays(charges))
        # Callers choose a meter's id, and the upsert skips one that is another account's.
        for taken in {charge.id for _, charge in charges}.difference(saved):
            raise NoSuch("meter", taken)
    if grants:
        await tx.execute(_SAVE_GRANTS, _part_arrays(grants))
    if entries:
        times = {"all_created_at": [now] * len(entries)}
        await tx.execute(_APPEND_ENTRIES, _part_arrays(entries) | times)
    await tx.execute(_SAVE_ACCOUNTS, _part_arrays([(a.key, a.balance()) for a in opened]))
