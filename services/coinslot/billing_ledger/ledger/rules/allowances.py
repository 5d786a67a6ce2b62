"""Named allowances: renewable grants that follow a declaration of what they should be now.

An allowance refills only for a period that is paid for. A period that begins unpaid keeps what
was left of the previous one, and is refilled once if a later declaration says that it was paid.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import NamedTuple
from uuid import uuid4

from coinslot.billing_ledger.ledger.rules import granting
from coinslot.billing_ledger.ledger.rules.account import Account
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind
from coinslot.billing_ledger.ledger.rules.journal import Book, EntryKind
from coinslot.billing_ledger.ledger.rules.periods import Period

# A store's month and ours may differ by three days, so a reset within an eighth of a period
# before a renewal counts as that renewal's.
_SLACK = 8
_YEARLY_PLAN = timedelta(days=360)


@dataclass(frozen=True, slots=True)
class Renewal:
    """The start of a subscription's current period."""

    subscription_id: str
    at: datetime
    # Whether this is a plan change, at which the store gave back the previous period's unused time.
    cuts_short: bool = False


class EarlierAmount(NamedTuple):
    amount_milli: int
    until: datetime


@dataclass(frozen=True, slots=True)
class Allowance:
    name: str
    amount_milli: int
    period: Period
    drains_first: bool = False
    renewal: Renewal | None = None
    paid_through: datetime | None = None
    # Before each plan change, the oldest first.
    earlier_amounts: Sequence[EarlierAmount] = ()


def declare(account: Account, wanted: Iterable[Allowance]) -> None:
    """Make these the account's allowances.

    An allowance that is no longer declared is kept at zero. If it is declared again in the same
    period, its earlier use still counts.
    """
    held = {grant.allowance: grant for grant in account.grants.values() if grant.allowance}
    for allowance in wanted:
        if grant := held.pop(allowance.name, None):
            _change(account, grant, allowance)
        else:
            _open(account, allowance)
    for grant in held.values():
        _resize(account, grant, 0)
        grant.paid_through = grant.next_amount_milli = None
    account.repay()


def inherit(account: Account, earlier: Grant, subscription_id: str) -> None:
    """Continue another account's allowance here, with its period and its use.

    The amount stays as it is until the next declaration. An allowance that this account is
    paying for is left alone.
    """
    own = next((g for g in account.grants.values() if g.allowance == earlier.allowance), None)
    if own is None:
        own = replace(earlier, id=uuid4(), amount_milli=0, free_milli=0)
        account.grants[own.id] = own
    elif own.paid_through and own.paid_through > account.now:
        return
    granting.reset(account, own, 1, own.amount_milli)
    _carry(account, own, earlier.taken_milli)
    own.anchor, own.renews_at, own.renewed_at = (
        earlier.anchor,
        earlier.renews_at,
        earlier.renewed_at,
    )
    own.reference, own.refill_withheld = subscription_id, earlier.refill_withheld
    own.paid_through, own.next_amount_milli = earlier.paid_through, None


def prorated_milli(
    grant: Grant, now: datetime, earlier: Iterable[EarlierAmount], amount_milli: int
) -> int:
    """What the grant's last paid period gives, if each amount counts for the time it applied."""
    start, end = _last_paid_period(grant, now)
    weighted, since = 0, start
    for step in (*earlier, EarlierAmount(amount_milli, end)):
        until = min(max(step.until, since), end)
        weighted += step.amount_milli * ((until - since) // timedelta.resolution)
        since = until
    return -(-weighted // ((end - start) // timedelta.resolution))


def _last_paid_period(grant: Grant, now: datetime) -> tuple[datetime, datetime]:
    """It ends at `paid_through` if that comes first, as a weekly plan's month does."""
    moment = max(min(now, grant.paid_through or now), grant.renewed_at or grant.anchor or now)
    start, end = grant.period_at(moment)
    if not grant.is_paid_at(moment):
        start, end = grant.period_at(start - timedelta.resolution)
    if grant.paid_through and start < grant.paid_through < end:
        return start, grant.paid_through
    return start, end


def _open(account: Account, allowance: Allowance) -> None:
    grant = Grant(
        GrantKind.RENEWABLE,
        allowance.amount_milli,
        period=allowance.period,
        anchor=account.now,
        reason=f"{allowance.name}_allowance",
        allowance=allowance.name,
        drains_first=allowance.drains_first,
        paid_through=allowance.paid_through,
    )
    if allowance.renewal:
        _follow(grant, allowance.renewal)
    grant.amount_milli = _amount_now(grant, allowance, account.now)
    grant.refill_withheld = not grant.is_paid_at(account.now)
    granting.issue(account, grant)
    _schedule(grant, allowance, account.now)


def _change(account: Account, grant: Grant, allowance: Allowance) -> None:
    now, fresh, carried_milli = account.now, False, 0
    if (renewal := allowance.renewal) and _is_news(grant, renewal):
        if _is_within_its_year(grant, renewal, allowance):
            grant.renewed_at = renewal.at
        else:
            cuts_short = renewal.cuts_short and _follows(grant, renewal)
            fresh = cuts_short or not _has_reset_for(grant, renewal, now)
            carried_milli = _used_beyond(grant, renewal.at, now) if cuts_short else 0
            _follow(grant, renewal)
    grant.period, grant.paid_through = allowance.period, allowance.paid_through
    paid, amount_milli = grant.is_paid_at(now), _amount_now(grant, allowance, now)
    if fresh or (paid and grant.refill_withheld):
        granting.reset(account, grant, 1, amount_milli)
        grant.refill_withheld = not paid
        _carry(account, grant, carried_milli)
    elif not (paid or grant.refill_withheld):
        # A lower tier has filled this period. The unpaid subscription adds nothing to that.
        _resize(account, grant, min(amount_milli, grant.amount_milli))
    elif grant.amount_milli == grant.whole_amount_milli == allowance.amount_milli:
        # An amount that was given in full is not prorated afterwards.
        _resize(account, grant, max(amount_milli, grant.amount_milli))
    else:
        _resize(account, grant, amount_milli)
    grant.drains_first = allowance.drains_first
    _schedule(grant, allowance, now)


def _amount_now(grant: Grant, allowance: Allowance, now: datetime) -> int:
    return prorated_milli(grant, now, allowance.earlier_amounts, allowance.amount_milli)


def _resize(account: Account, grant: Grant, amount_milli: int) -> None:
    left_milli = amount_milli - grant.taken_milli
    change_milli = max(left_milli, 0) - grant.free_milli
    grant.amount_milli, grant.excess_milli = amount_milli, max(-left_milli, 0)
    account.post(EntryKind.RESET, Book.ISSUED, Book.GRANT, max(change_milli, 0), lot=grant.lot)
    account.post(EntryKind.RESET, Book.GRANT, Book.LAPSED, max(-change_milli, 0), lot=grant.lot)


def _carry(account: Account, grant: Grant, used_milli: int) -> None:
    """Count earlier use against a cycle that has just begun."""
    covered_milli = min(used_milli, grant.free_milli)
    account.post(EntryKind.RESET, Book.GRANT, Book.LAPSED, covered_milli, lot=grant.lot)
    grant.carried_milli, grant.excess_milli = used_milli, used_milli - covered_milli


def _used_beyond(grant: Grant, ended_at: datetime, now: datetime) -> int:
    """The use that a period's money no longer covers, if the period is cut short at `ended_at`."""
    given_back = [EarlierAmount(0, ended_at)]
    given_back_milli = prorated_milli(grant, now, given_back, grant.whole_amount_milli)
    return max(grant.taken_milli - max(grant.amount_milli - given_back_milli, 0), 0)


def _is_news(grant: Grant, renewal: Renewal) -> bool:
    if grant.renewed_at is None or renewal.at > grant.renewed_at:
        return True
    return renewal.at == grant.renewed_at and not _follows(grant, renewal)


def _follows(grant: Grant, renewal: Renewal) -> bool:
    return grant.reference == renewal.subscription_id


def _is_within_its_year(grant: Grant, renewal: Renewal, allowance: Allowance) -> bool:
    """A yearly allowance is not refilled by the renewals of a shorter plan."""
    shorter_plan = (allowance.paid_through or renewal.at) - renewal.at < _YEARLY_PLAN
    return allowance.period is Period.YEAR and shorter_plan and _follows(grant, renewal)


def _has_reset_for(grant: Grant, renewal: Renewal, now: datetime) -> bool:
    """Whether the clock has already refilled the period that this renewal begins."""
    if grant.refill_withheld or not (_follows(grant, renewal) and grant.renewed_at):
        return False
    start, end = grant.period_at(now)
    return start > grant.renewed_at and start >= renewal.at - (end - start) / _SLACK


def _follow(grant: Grant, renewal: Renewal) -> None:
    # A renewal on Feb 28 keeps an anchor of Jan 31, so that the next falls on Mar 31.
    if not (_follows(grant, renewal) and grant.period_at(renewal.at)[0] == renewal.at):
        grant.anchor = renewal.at
    grant.reference, grant.renewed_at = renewal.subscription_id, renewal.at


def _schedule(grant: Grant, allowance: Allowance, now: datetime) -> None:
    prorated = grant.amount_milli != allowance.amount_milli
    grant.next_amount_milli = allowance.amount_milli if prorated else None
    # A renewal can be announced before its period begins, which then must not reset again.
    grant.renews_at = grant.period_at(max(now, grant.renewed_at or now))[1]
