"""Named allowances: renewable grants that follow a declaration of what they should be now."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from coinslot.billing_ledger.ledger.rules import granting
from coinslot.billing_ledger.ledger.rules.account import Account
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind
from coinslot.billing_ledger.ledger.rules.journal import Book, EntryKind
from coinslot.billing_ledger.ledger.rules.periods import Period

# A store's month and ours may differ by three days, so a reset within an eighth of a period
# before a renewal counts as that renewal's.
_SLACK = 8


@dataclass(frozen=True, slots=True)
class Renewal:
    """The start of a subscription's current period."""

    subscription_id: str
    at: datetime


@dataclass(frozen=True, slots=True)
class Allowance:
    name: str
    amount_milli: int
    period: Period
    drains_first: bool = False
    renewal: Renewal | None = None


def declare(account: Account, wanted: Iterable[Allowance]) -> None:
    """Make these the account's allowances. One that is left out stays, at zero, with its use."""
    held = {grant.allowance: grant for grant in account.grants.values() if grant.allowance}
    for allowance in wanted:
        if grant := held.pop(allowance.name, None):
            _change(account, grant, allowance)
        else:
            _open(account, allowance)
    for grant in held.values():
        _resize(account, grant, 0)
    account.repay()


def period_start(grant: Grant, now: datetime) -> datetime:
    if not (grant.period and grant.anchor):
        return now
    return grant.period.around(grant.anchor, now)[0]


def _open(account: Account, allowance: Allowance) -> None:
    grant = Grant(
        GrantKind.RENEWABLE,
        allowance.amount_milli,
        period=allowance.period,
        reason=f"{allowance.name}_allowance",
        allowance=allowance.name,
        drains_first=allowance.drains_first,
    )
    if allowance.renewal:
        _follow(grant, allowance.renewal)
    granting.issue(account, grant)
    _schedule(grant, allowance.period, account.now)


def _change(account: Account, grant: Grant, allowance: Allowance) -> None:
    fresh = False
    if (renewal := allowance.renewal) and _is_news(grant, renewal):
        fresh = not _has_reset_for(grant, renewal, account.now)
        _follow(grant, renewal)
    if fresh:
        granting.reset(account, grant, 1, allowance.amount_milli)
    else:
        _resize(account, grant, allowance.amount_milli)
    grant.drains_first = allowance.drains_first
    _schedule(grant, allowance.period, account.now)


def _resize(account: Account, grant: Grant, amount_milli: int) -> None:
    left_milli = amount_milli - grant.taken_milli
    change_milli = max(left_milli, 0) - grant.free_milli
    grant.amount_milli, grant.excess_milli = amount_milli, max(-left_milli, 0)
    account.post(EntryKind.RESET, Book.ISSUED, Book.GRANT, max(change_milli, 0), lot=grant.lot)
    account.post(EntryKind.RESET, Book.GRANT, Book.LAPSED, max(-change_milli, 0), lot=grant.lot)


def _is_news(grant: Grant, renewal: Renewal) -> bool:
    if grant.renewed_at is None or renewal.at > grant.renewed_at:
        return True
    return renewal.at == grant.renewed_at and not _follows(grant, renewal)


def _follows(grant: Grant, renewal: Renewal) -> bool:
    return grant.reference == renewal.subscription_id


def _has_reset_for(grant: Grant, renewal: Renewal, now: datetime) -> bool:
    """Whether time has already turned the period that this renewal begins."""
    if not (_follows(grant, renewal) and grant.period and grant.anchor and grant.renewed_at):
        return False
    start, end = grant.period.around(grant.anchor, now)
    return start > grant.renewed_at and start >= renewal.at - (end - start) / _SLACK


def _follow(grant: Grant, renewal: Renewal) -> None:
    # A renewal on Feb 28 keeps an anchor of Jan 31, so that the next falls on Mar 31.
    if not (_follows(grant, renewal) and period_start(grant, renewal.at) == renewal.at):
        grant.anchor = renewal.at
    grant.reference, grant.renewed_at = renewal.subscription_id, renewal.at


def _schedule(grant: Grant, period: Period, now: datetime) -> None:
    grant.period = period
    # A renewal can be announced before its period begins, which then must not reset again.
    grant.renews_at = period.around(grant.anchor or now, max(now, grant.renewed_at or now))[1]
