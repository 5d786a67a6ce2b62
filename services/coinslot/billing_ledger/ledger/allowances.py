"""Setting users' allowances and reading their use, for any number of users at once."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.ledger import locks, persons, store
from coinslot.billing_ledger.ledger.loading import Needs, load
from coinslot.billing_ledger.ledger.persons import Person
from coinslot.billing_ledger.ledger.rules import allowances
from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey, Balance
from coinslot.billing_ledger.ledger.rules.allowances import Allowance
from coinslot.billing_ledger.ledger.rules.grants import Grant
from coinslot.chassis.db.database import Transaction

_EVER = datetime.fromtimestamp(0, UTC)
# The name that entitlement gives to the allowance of a user's tier.
_TIER = "tier"

# Locks each user's row, in id order, and returns the users for whom the version is newer.
_ADVANCE = sa.text("""
    INSERT INTO allowance_versions AS known
    SELECT * FROM unnest(CAST(:user_ids AS uuid[]), CAST(:versions AS bigint[])) ORDER BY 1
    ON CONFLICT (user_id) DO UPDATE SET version = excluded.version
    WHERE known.version < excluded.version
    RETURNING user_id
""")
_WITH_ALLOWANCES = sa.text("""
    SELECT user_id, unit FROM grants WHERE user_id = ANY(:user_ids) AND allowance <> ''
""")
_USED_BESIDE_ALLOWANCES = sa.text("""
    SELECT user_id, unit, sum(CASE target WHEN 'consumed' THEN 1 ELSE -1 END * j.amount_milli)
    FROM unnest(CAST(:user_ids AS uuid[]), CAST(:units AS text[]), CAST(:starts AS timestamptz[]))
        AS periods (user_id, unit, start)
    JOIN journal j USING (user_id, unit)
    WHERE j.created_at >= start AND 'consumed' IN (source, target)
        AND NOT EXISTS (SELECT FROM grants g WHERE g.id = j.grant_id AND g.allowance <> '')
    GROUP BY user_id, unit
""")


@dataclass(frozen=True, slots=True)
class Declaration:
    version: int
    by_unit: Mapping[str, Sequence[Allowance]]
    person: Person


@dataclass(frozen=True, slots=True)
class Usage:
    user_id: UUID
    balance: Balance
    used_milli: int
    # Each allowance that is not dormant, with what has been spent from it.
    allowances: list[tuple[Grant, int]]


async def declare(
    tx: Transaction, now: datetime, wanted: Mapping[UUID, Declaration], *, skip_locked: bool = False
) -> set[UUID]:
    """Returns the users who were skipped, because one of their accounts is locked."""
    # Accounts are locked before versions, so whoever waits for an account holds no version's row.
    keys, skipped = await _accounts_to_declare(tx, wanted), set[UUID]()
    if skip_locked:
        skipped = {key.user_id for key in keys - await locks.lock_or_skip(tx, keys)}
    else:
        await locks.lock(tx, keys)
    versions = {user_id: wanted[user_id].version for user_id in wanted.keys() - skipped}
    advanced = {"user_ids": list(versions), "versions": list(versions.values())}
    newer = {user_id: wanted[user_id] for user_id in await tx.scalars(_ADVANCE, advanced)}
    await persons.save(tx, {user_id: new.person for user_id, new in newer.items()})
    # Asked again, because another declaration may have added a unit meanwhile.
    if keys := await _accounts_to_declare(tx, newer):
        async with store.accounts(tx, now, keys, Needs(adds_credit=True)) as accounts:
            for key, account in accounts.items():
                allowances.declare(account, newer[key.user_id].by_unit.get(key.unit, ()))
    return skipped


async def of_user(tx: Transaction, now: datetime, user_id: UUID) -> list[tuple[str, Grant]]:
    """Each of a user's allowances, with its unit."""
    keys = await _accounts_with_allowances(tx, [user_id])
    if not keys:
        return []
    async with store.accounts(tx, now, keys, Needs()) as accounts:
        return [
            (key.unit, grant)
            for key, account in accounts.items()
            for grant in account.grants.values()
            if grant.allowance
        ]


async def inherit(
    tx: Transaction, now: datetime, user_id: UUID, heir_id: UUID, subscription_id: str
) -> None:
    """Count what a user took of their tier's allowances against the account that takes it over."""
    earlier = {
        AccountKey(heir_id, unit): grant
        for unit, grant in await of_user(tx, now, user_id)
        if grant.allowance == _TIER
    }
    await _continue(tx, now, earlier, subscription_id)


async def inherit_as_spent(
    tx: Transaction,
    now: datetime,
    user_id: UUID,
    heir_id: UUID,
    subscription_id: str,
    since: datetime,
) -> None:
    """Like `inherit`, for a subscription whose use is not known. Its current period is spent."""
    earlier = {}
    for unit, grant in await of_user(tx, now, user_id):
        if grant.allowance == _TIER:
            spent = replace(grant, free_milli=0, anchor=since, renewed_at=since, paid_through=None)
            spent.renews_at, spent.refill_withheld = spent.period_at(now)[1], False
            earlier[AccountKey(heir_id, unit)] = spent
    await _continue(tx, now, earlier, subscription_id)


async def follow_another(tx: Transaction, now: datetime, user_id: UUID, tier_id: UUID) -> bool:
    """Whether the user's allowances come from a paid tier other than this one."""
    return any(
        grant.allowance == _TIER
        and grant.amount_milli
        and grant.renewed_at
        and not grant.reference.startswith(str(tier_id))
        for _, grant in await of_user(tx, now, user_id)
    )


async def _continue(
    tx: Transaction, now: datetime, earlier: Mapping[AccountKey, Grant], subscription_id: str
) -> None:
    if earlier:
        async with store.accounts(tx, now, earlier, Needs(adds_credit=True)) as accounts:
            for key, account in accounts.items():
                allowances.inherit(account, earlier[key], subscription_id)


async def usage(tx: Transaction, now: datetime, keys: Collection[AccountKey]) -> list[Usage]:
    """For many users it is a report, which locks nobody's account and writes nothing."""
    needs = Needs(every_hold=True)
    if len({key.user_id for key in keys}) > 1:
        accounts = [account for account, _ in await load(tx, now, keys, needs)]
    else:
        async with store.accounts(tx, now, keys, needs) as opened:
            accounts = list(opened.values())
    periods = {
        "user_ids": [account.key.user_id for account in accounts],
        "units": [account.key.unit for account in accounts],
        "starts": [_period_start(account) for account in accounts],
    }
    beside = defaultdict[AccountKey, int](int)
    for user_id, unit, used_milli in await tx.execute(_USED_BESIDE_ALLOWANCES, periods):
        beside[AccountKey(user_id, unit)] = max(int(used_milli), 0)
    return [_usage(account, beside[account.key]) for account in accounts]


async def _accounts_to_declare(
    tx: Transaction, wanted: Mapping[UUID, Declaration]
) -> set[AccountKey]:
    named = {AccountKey(user_id, unit) for user_id, new in wanted.items() for unit in new.by_unit}
    return named | await _accounts_with_allowances(tx, list(wanted))


async def _accounts_with_allowances(tx: Transaction, user_ids: list[UUID]) -> set[AccountKey]:
    return {AccountKey(*row) for row in await tx.execute(_WITH_ALLOWANCES, {"user_ids": user_ids})}


def _period_start(account: Account) -> datetime:
    live = [grant for grant in account.grants.values() if grant.allowance and grant.amount_milli]
    return min((grant.period_at(account.now)[0] for grant in live), default=_EVER)


def _usage(account: Account, beside_milli: int) -> Usage:
    spent = [
        (grant, grant.taken_milli - sum(hold.earmarks.get(grant.lot, 0) for hold in account.holds))
        for grant in account.grants.values()
        if grant.allowance
    ]
    return Usage(
        account.key.user_id,
        account.balance(),
        beside_milli + sum(spent_milli for _, spent_milli in spent),
        [(grant, spent_milli) for grant, spent_milli in spent if grant.amount_milli],
    )
