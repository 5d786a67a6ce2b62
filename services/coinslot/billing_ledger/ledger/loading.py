"""Loads accounts, and settles them in memory.

One statement loads any number of small accounts whole. A large account is loaded by itself, and
only as far as the write needs it: the totals in its cached row stand for the rest.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from datetime import datetime
from operator import attrgetter, itemgetter
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.ledger import tables
from coinslot.billing_ledger.ledger.arrays import Query, array_of, for_each_key, key_arrays
from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey
from coinslot.billing_ledger.ledger.rules.charges import Charge, ChargeKind
from coinslot.billing_ledger.ledger.rules.granting import settle
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind, Lot
from coinslot.billing_ledger.ledger.rules.unloaded import NOTHING, Unloaded
from coinslot.billing_ledger.ledger.saving import Loaded, snapshot
from coinslot.chassis.db.database import Transaction

# An account is large if it has more grants in play than this, or more charges.
MAX_SMALL_ROWS = 24
# How many of a large account's grants without periods are tried first, and how that number grows.
FIRST_GRANTS = 4
GROWTH = 8

Values = Sequence[Any]
_POSITION = itemgetter(0)


@dataclass(frozen=True)
class Needs:
    """What a write uses of its accounts.

    Every account comes with its meters, its grants with periods, and whatever is due. If a rule
    would use something that is not loaded, `Account` fails rather than give a wrong result.
    """

    charge_ids: Collection[UUID] = ()
    grant_ids: Collection[UUID] = ()
    # The most free credit that the write may take from an account, which is already settled.
    draw_milli: Callable[[Account], int] = lambda _: 0
    adds_credit: bool = False
    every_hold: bool = False
    everything: bool = False


def _columns(table: sa.Table, kind: type) -> Query:
    return sa.select(*table.c["position", "user_id", "unit", *(f.name for f in fields(kind))])


def _in_play_or_named(table: sa.Table, kind: type) -> sa.Subquery:
    rows = _columns(table, kind)
    in_play = rows.where(table.c.in_play).limit(sa.bindparam("most_rows", type_=sa.Integer))
    theirs = for_each_key(in_play, table.c.user_id, table.c.unit)
    named = for_each_key(rows.where(~table.c.in_play), table.c.id, prefix=table.name)
    return sa.union_all(theirs, named).subquery()


def _of_account(table: sa.Table) -> sa.ColumnElement[bool]:
    return (table.c.user_id == sa.bindparam("user_id")) & (table.c.unit == sa.bindparam("unit"))


_charge, _grant = tables.charges.c, tables.grants.c
_CHARGES = _in_play_or_named(tables.charges, Charge)
_GRANTS = _in_play_or_named(tables.grants, Grant)
# Each row is a charge or a grant, with nulls for the other.
_SMALL = sa.select(_CHARGES.join(_GRANTS, sa.false(), full=True))
_CHARGE_COLUMNS = len(_CHARGES.c)

_IS_HOLD = _charge.owed_milli == 0
_IS_NEEDED = sa.or_(
    _charge.id == sa.any_(array_of(_charge.id)),
    _charge.kind == ChargeKind.METER,
    _IS_HOLD & ((_charge.expires_at <= sa.bindparam("now")) | sa.bindparam("every_hold")),
    ~_IS_HOLD & sa.bindparam("every_debt"),
)
_CHARGES_IN_PLAY = _of_account(tables.charges) & _charge.in_play
_GRANTS_IN_PLAY = _columns(tables.grants, Grant).where(_of_account(tables.grants), _grant.in_play)
_PERIODIC_GRANTS = _GRANTS_IN_PLAY.where(_grant.period.is_not(None))
# An allowance that is prorated to nothing renews too, although the cached row does not say when.
_RENEWS_AT = _PERIODIC_GRANTS.with_only_columns(sa.func.min(_grant.renews_at)).scalar_subquery()
_TOTALS = sa.select(
    *tables.accounts.c["available_milli", "held_milli", "debt_milli"],
    sa.func.least(tables.accounts.c.due_at, _RENEWS_AT),
)
_OTHER_HOLDS = (
    sa.select(sa.func.count(), sa.func.min(_charge.expires_at))
    .where(_CHARGES_IN_PLAY, _IS_HOLD, ~_IS_NEEDED)
    .subquery()
)
_SUMMARY = (
    _TOTALS.add_columns(_OTHER_HOLDS)
    .join_from(tables.accounts, _OTHER_HOLDS, sa.true())
    .where(_of_account(tables.accounts))
)
_NEEDED_CHARGES = sa.union_all(
    _columns(tables.charges, Charge).where(_CHARGES_IN_PLAY, _IS_NEEDED),
    for_each_key(_columns(tables.charges, Charge).where(~_charge.in_play), _charge.id),
)
# For grants without periods, this is the draining order and also the order of expiry.
_NEEDED_GRANTS = sa.union_all(
    _GRANTS_IN_PLAY.where(_grant.period.is_(None))
    .order_by(_grant.expires_at, _grant.position)
    .limit(sa.bindparam("most_rows", type_=sa.Integer)),
    _PERIODIC_GRANTS,
    for_each_key(_columns(tables.grants, Grant), _grant.id),
)
_COUNT_GRANTS = _GRANTS_IN_PLAY.with_only_columns(sa.func.count())


async def load(
    tx: Transaction, now: datetime, keys: Collection[AccountKey], needs: Needs
) -> list[Loaded]:
    most_rows = None if needs.everything else MAX_SMALL_ROWS + 1
    named = {"charges_id": list(needs.charge_ids), "most_rows": most_rows}
    loaded: dict[AccountKey, Loaded] = {}
    grant_ids, rest = set(needs.grant_ids), list(keys)
    while rest:
        parameters = key_arrays(rest) | named | {"grants_id": list(grant_ids)}
        charge_rows, grant_rows = _by_account(await tx.execute(_SMALL, parameters))
        asked, rest = rest, []
        for key in asked:
            if most_rows and max(len(charge_rows[key]), len(grant_rows[key])) >= most_rows:
                loaded[key] = await _load_large(tx, now, key, needs)
                continue
            charges, grants = _charges(charge_rows[key]), _grants(grant_rows[key])
            # A grant is out of play while holds have all that is left of it.
            if missing := _earmarked(charges) - {grant.id for grant in grants} - grant_ids:
                grant_ids |= missing
                rest.append(key)
            else:
                loaded[key] = _settled(key, now, grants, charges)
    return [loaded[key] for key in keys]


async def _load_large(tx: Transaction, now: datetime, key: AccountKey, needs: Needs) -> Loaded:
    account_key = key._asdict()
    wanted = {"all_id": list(needs.charge_ids), "now": now, "every_hold": needs.every_hold}
    wanted |= account_key | {"every_debt": False}
    free, held, debt, due_at, holds, holds_expire_at = (await tx.execute(_SUMMARY, wanted)).one()
    # Debts matter only if credit may come free to repay them.
    is_due = due_at is not None and due_at <= now
    wanted["every_debt"] = needs.adds_credit or is_due or bool(held and needs.charge_ids)
    charge_rows = _own(key, await tx.execute(_NEEDED_CHARGES, wanted))
    grant_count = 0
    if needs.adds_credit:
        grant_count = (await tx.execute(_COUNT_GRANTS, account_key)).scalar_one()
    most_rows = FIRST_GRANTS
    while True:
        # Settling changes the charges, so each try makes them anew.
        charges = _charges(charge_rows)
        named = {"all_id": [*_earmarked(charges), *needs.grant_ids], "most_rows": most_rows}
        grants = _grants(_own(key, await tx.execute(_NEEDED_GRANTS, account_key | named)))
        in_order = sorted(
            (grant for grant in grants if grant.free_milli and not grant.period),
            key=attrgetter("draining_rank"),
        )
        unloaded = Unloaded(
            free_milli=free - sum(grant.free_milli for grant in grants),
            held_milli=held - sum(charge.held_milli for charge in charges),
            debt_milli=debt - sum(charge.owed_milli for charge in charges),
            grants=max(grant_count - sum(grant.in_play for grant in grants), 0),
            holds=holds,
            holds_expire_at=holds_expire_at,
        )
        if len(in_order) < most_rows:
            return _settled(key, now, grants, charges, replace(unloaded, free_milli=0))
        # The write must leave some credit in the last of these, so that no later one is needed.
        first = [grant for grant in in_order[:most_rows] if grant.id not in needs.grant_ids]
        if first and not first[-1].has_expired(now):
            unloaded = replace(unloaded, after_grant_id=first[-1].id)
            loaded = _settled(key, now, grants, charges, unloaded)
            first += (grant for grant in grants if grant.kind is GrantKind.RENEWABLE)
            if sum(grant.free_milli for grant in first) > needs.draw_milli(loaded.account):
                return loaded
        most_rows *= GROWTH


def _settled(
    key: AccountKey,
    now: datetime,
    grants: list[Grant],
    charges: list[Charge],
    unloaded: Unloaded = NOTHING,
) -> Loaded:
    stored = {grant.id: snapshot(grant) for grant in grants}
    stored |= {charge.id: snapshot(charge) for charge in charges}
    account = Account(key, now, grants, charges, unloaded)
    settle(account, now)
    return Loaded(account, stored)


def _by_account(
    rows: Iterable[Values],
) -> tuple[Mapping[AccountKey, list[Values]], Mapping[AccountKey, list[Values]]]:
    """The charges' rows and the grants' rows."""
    charges, grants = defaultdict[Any, list[Values]](list), defaultdict[Any, list[Values]](list)
    for row in rows:
        if row[0] is None:
            grant = row[_CHARGE_COLUMNS:]
            grants[grant[1:3]].append(grant)
        else:
            charges[row[1:3]].append(row[:_CHARGE_COLUMNS])
    return charges, grants


def _own(key: AccountKey, rows: Iterable[Values]) -> list[Values]:
    """Each row once, without those that are named and belong to another account."""
    return list({row[0]: row[:] for row in rows if row[1:3] == key}.values())


def _grants(rows: Iterable[Values]) -> list[Grant]:
    """The oldest first."""
    return [Grant(*row[3:]) for row in sorted(rows, key=_POSITION)]


def _charges(rows: Iterable[Values]) -> list[Charge]:
    charges = [Charge(*row[3:]) for row in sorted(rows, key=_POSITION)]
    for charge in charges:
        stored: Any = charge.earmarks
        charge.earmarks = {Lot(UUID(e["grant_id"]), e["cycle"]): e["amount_milli"] for e in stored}
    return charges


def _earmarked(charges: Iterable[Charge]) -> set[UUID]:
    return {lot.grant_id for charge in charges for lot in charge.earmarks}
