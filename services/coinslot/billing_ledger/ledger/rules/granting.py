"""How credit arrives, and how time renews and ends it."""

from datetime import datetime

from coinslot.billing_ledger.ledger.rules import limits
from coinslot.billing_ledger.ledger.rules.account import Account
from coinslot.billing_ledger.ledger.rules.errors import LimitReached
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind
from coinslot.billing_ledger.ledger.rules.journal import Book, EntryKind
from coinslot.chassis.errors import Invalid


def give(account: Account, grant: Grant) -> None:
    """Add a new grant. One with periods starts in full, however far the current period has run."""
    _check_terms(grant, account.now)
    _check_room(account, grant)
    issue(account, grant)
    account.repay()
    account.check_totals()


def issue(account: Account, grant: Grant) -> None:
    if grant.period:
        grant.anchor = grant.anchor or account.now
        grant.renews_at = account.now
        grant.turn_periods(account.now)
    account.grants[grant.id] = grant
    account.post(EntryKind.GRANT, Book.ISSUED, Book.GRANT, grant.amount_milli, lot=grant.lot)


def reset(account: Account, grant: Grant, cycles: int, amount_milli: int) -> None:
    account.post(EntryKind.RESET, Book.GRANT, Book.LAPSED, grant.free_milli, lot=grant.lot)
    grant.cycle += cycles
    grant.amount_milli, grant.excess_milli, grant.carried_milli = amount_milli, 0, 0
    account.post(EntryKind.RESET, Book.ISSUED, Book.GRANT, amount_milli, lot=grant.lot)


def settle(account: Account, now: datetime) -> None:
    """Bring an account to where it would be had it been watched all along."""
    # The order of events matters only while there is debt for them to pay. After that, one leap
    # covers any number of periods.
    for _ in range(limits.MAX_CATCH_UP_STEPS):
        due_at = account.balance().due_at if account.debt_milli else None
        if due_at is None or due_at >= now:
            break
        _leap(account, due_at)
    _leap(account, now)


def _leap(account: Account, moment: datetime) -> None:
    account.now = moment
    for grant in account.grants.values():
        due_at = grant.renews_at
        if due_at and (periods := grant.turn_periods(moment)):
            if grant.is_paid_at(due_at):
                _renew(account, grant, periods)
            grant.refill_withheld = not grant.is_paid_at(moment)
        account.lapse_if_over(grant.lot, grant.free_milli)
    for hold in account.holds:
        if hold.expires_at and hold.expires_at <= moment:
            account.release(hold)
    account.repay()


def _renew(account: Account, grant: Grant, periods: int) -> None:
    if grant.kind is GrantKind.ACCUMULATING:
        room_milli = max(limits.MAX_AMOUNT_MILLI - grant.free_milli, 0)
        added_milli = min(periods * grant.amount_milli, room_milli)
        account.post(EntryKind.GRANT, Book.ISSUED, Book.GRANT, added_milli, lot=grant.lot)
    else:
        reset(account, grant, periods, grant.whole_amount_milli)
        grant.next_amount_milli = None


def _check_terms(grant: Grant, now: datetime) -> None:
    kind = grant.kind
    faults = (
        ("period", kind.periodic and not grant.period, f"is required for {kind} grants"),
        ("period", grant.period and not kind.periodic, f"must be unset for {kind} grants"),
        ("anchor", grant.anchor and not kind.periodic, f"must be unset for {kind} grants"),
        (
            "expires_at",
            kind is GrantKind.EXPIRING and not grant.expires_at,
            f"is required for {kind} grants",
        ),
        (
            "expires_at",
            kind is GrantKind.PERMANENT and grant.expires_at,
            f"must be unset for {kind} grants",
        ),
        ("expires_at", grant.has_expired(now), "must be in the future"),
    )
    for field, at_fault, cause in faults:
        if at_fault:
            raise Invalid(f"{field} {cause}.", field=field)


def _check_room(account: Account, new: Grant) -> None:
    live = [grant for grant in account.grants.values() if grant.in_play]
    if len(live) + account.unloaded.grants >= limits.MAX_LIVE_GRANTS:
        raise LimitReached(limits.MAX_LIVE_GRANTS, "unspent grants")
    if new.period and sum(bool(grant.renews_at) for grant in live) >= limits.MAX_PERIODIC_GRANTS:
        raise LimitReached(limits.MAX_PERIODIC_GRANTS, "grants with periods")
