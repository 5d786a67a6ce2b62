"""Undoing: a refund undoes a charge, and a clawback undoes a grant.

A clawback is itself a charge, so reversing one is the same move as a refund.
"""

from collections.abc import Mapping
from uuid import UUID

from coinslot.billing_ledger.ledger.rules.account import Account
from coinslot.billing_ledger.ledger.rules.charges import Charge, ChargeKind
from coinslot.billing_ledger.ledger.rules.errors import LimitReached, NoSuch, RefundTooLarge
from coinslot.billing_ledger.ledger.rules.grants import Grant, Lot
from coinslot.billing_ledger.ledger.rules.journal import Book, EntryKind
from coinslot.billing_ledger.ledger.rules.limits import MAX_TOTAL_MILLI
from coinslot.chassis.errors import Invalid

# What a charge has drawn from each lot and not given back, repayments of its debt included.
Draws = Mapping[Lot, int]


def refund(
    account: Account, charge_id: UUID, amount_milli: int | None, draws: Draws, reason: str = ""
) -> int:
    """Give back this much of a charge, or all that is left of it. Returns how much that was."""
    charge = account.charges.get(charge_id)
    if charge is None or charge.kind is ChargeKind.CLAWBACK:
        raise NoSuch("charge", charge_id)
    if amount_milli is None:
        amount_milli = charge.net_milli
    if amount_milli > charge.net_milli:
        raise RefundTooLarge(charge.net_milli)
    _give_back(account, charge, amount_milli, draws, reason)
    account.repay()
    account.check_totals()
    return amount_milli


def claw_back(
    account: Account,
    grant: Grant,
    total_milli: int,
    draws: Draws,
    expired_milli: int,
    reason: str = "",
) -> None:
    """Move the total taken back from a grant, of which `expired_milli` expired unused."""
    if grant.kind.periodic:
        raise Invalid("grant_id must be an expiring or permanent grant.", field="grant_id")
    if total_milli > grant.amount_milli:
        raise Invalid(
            f"total_milli must be at most the grant's {grant.amount_milli}.", field="total_milli"
        )
    if grant.clawback_id is None:
        new = Charge(ChargeKind.CLAWBACK, reference=grant.reference, ended=True)
        grant.clawback_id = account.open(new).id
    clawback = account.charges[grant.clawback_id]
    clawback.reason = reason or grant.reason
    if total_milli < clawback.net_milli:
        _give_back(account, clawback, clawback.net_milli - total_milli, draws)
    else:
        _take_back(account, grant, clawback, total_milli - clawback.net_milli, expired_milli)
    account.repay()
    account.check_totals()
    if clawback.charged_milli > MAX_TOTAL_MILLI:
        raise LimitReached(MAX_TOTAL_MILLI, "thousandths clawed back from one grant")


def _take_back(
    account: Account, grant: Grant, clawback: Charge, amount_milli: int, expired_milli: int
) -> None:
    """Take what is free, then what is held, then what expired. Only what was spent is owed."""
    lot = grant.lot
    for hold in reversed(account.holds):
        account.unmark(hold, lot, max(amount_milli - grant.free_milli, 0))
    revived_milli = min(max(amount_milli - grant.free_milli, 0), expired_milli)
    account.post(EntryKind.EXPIRY, Book.LAPSED, Book.GRANT, revived_milli, lot=lot)
    unspent_milli = min(amount_milli, grant.free_milli)
    spent_milli = amount_milli - unspent_milli
    kind = EntryKind.CLAWBACK
    account.post(kind, Book.GRANT, Book.ISSUED, unspent_milli, lot=lot, charge=clawback)
    account.post(kind, Book.DEBT, Book.ISSUED, spent_milli, charge=clawback)


def _give_back(
    account: Account, charge: Charge, amount_milli: int, draws: Draws, reason: str = ""
) -> None:
    """Cancel what is still owed, then return credit to the very lots that paid.

    What was waived comes last, because undoing it gives the user nothing.
    """
    if charge.kind is ChargeKind.CLAWBACK:
        kind, source = EntryKind.CLAWBACK, Book.ISSUED
    else:
        kind, source = EntryKind.REFUND, Book.CONSUMED
    cancelled_milli = min(amount_milli, charge.owed_milli)
    account.post(kind, source, Book.DEBT, cancelled_milli, charge=charge, reason=reason)
    amount_milli -= cancelled_milli
    for lot in reversed(_in_order_taken(account, charge, draws)):
        part_milli = min(amount_milli, draws[lot])
        account.post(kind, source, Book.GRANT, part_milli, lot=lot, charge=charge, reason=reason)
        account.lapse_if_over(lot, part_milli)
        amount_milli -= part_milli
    account.post(kind, source, Book.WAIVED, amount_milli, charge=charge, reason=reason)


def _in_order_taken(account: Account, charge: Charge, draws: Draws) -> list[Lot]:
    """Draining order, except that a clawback starts with its own grant."""
    grants = sorted(
        account.grants.values(),
        key=lambda grant: (grant.clawback_id != charge.id, grant.draining_rank),
    )
    places = {grant.id: place for place, grant in enumerate(grants)}
    return sorted(draws, key=lambda lot: (places[lot.grant_id], lot.cycle))
