"""How credit is spent: by debit, by hold, and by meter."""

from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID

from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey, Balance
from coinslot.billing_ledger.ledger.rules.charges import Charge, ChargeKind
from coinslot.billing_ledger.ledger.rules.errors import (
    CaptureTooLarge,
    HoldEnded,
    InsufficientCredits,
    LimitReached,
    NoSuch,
)
from coinslot.billing_ledger.ledger.rules.journal import Book, EntryKind
from coinslot.billing_ledger.ledger.rules.limits import MAX_OPEN_HOLDS

METER_HOLD_TTL = timedelta(minutes=15)


@dataclass(frozen=True, slots=True)
class Reading:
    meter_id: UUID
    account: AccountKey
    used_milli: int
    hold_milli: int = 0
    sequence: int = 0
    final: bool = False
    reason: str = ""
    lenient: bool = False
    hold_ttl: timedelta = METER_HOLD_TTL
    # See `opening.obstacle_to`.
    opens: bool = False
    least_hold_milli: int = 0


def require(has: Balance, needed_milli: int) -> None:
    if has.debt_milli or has.available_milli < needed_milli:
        raise shortfall(has, needed_milli)


def shortfall(has: Balance, needed_milli: int) -> InsufficientCredits:
    return InsufficientCredits(
        has.unit, needed_milli, has.available_milli, has.debt_milli, has.resets_at
    )


def debit(
    account: Account,
    amount_milli: int,
    *,
    allow_debt: bool = False,
    lenient: bool = False,
    reason: str = "",
    reference: str = "",
) -> Charge:
    if not (allow_debt or lenient):
        require(account.balance(), amount_milli)
    charge = account.open(Charge(ChargeKind.DEBIT, reason, reference, lenient=lenient))
    _finish(account, charge, amount_milli)
    return charge


def place_hold(
    account: Account,
    amount_milli: int,
    ttl: timedelta,
    *,
    reason: str = "",
    reference: str = "",
    lenient: bool = False,
) -> Charge:
    """A lenient hold takes what there is, and its capture waives what would be debt."""
    hold = Charge(ChargeKind.HOLD, reason, reference)
    fill_hold(account, hold, amount_milli, ttl, lenient=lenient)
    return account.open(hold)


def fill_hold(
    account: Account, hold: Charge, amount_milli: int, ttl: timedelta, *, lenient: bool
) -> None:
    """Set credit aside for a new hold, or for one that has lapsed."""
    if not lenient:
        require(account.balance(), amount_milli)
    if len(account.holds) + account.unloaded.holds >= MAX_OPEN_HOLDS:
        raise LimitReached(MAX_OPEN_HOLDS, "open holds")
    hold.asked_milli, hold.lenient, hold.expires_at = amount_milli, lenient, account.now + ttl
    account.set_aside(hold, amount_milli)


def has_lapsed(account: Account, hold: Charge) -> bool:
    """Whether a hold that has not ended has lost its credit, to time or to a clawback."""
    expired = hold.expires_at is not None and hold.expires_at <= account.now
    return not hold.ended and (expired or not (hold.earmarks or hold.lenient))


def find_hold(account: Account, hold_id: UUID) -> Charge:
    hold = account.charges.get(hold_id)
    if hold is None or hold.kind is not ChargeKind.HOLD:
        raise NoSuch("hold", hold_id)
    return hold


def require_within(hold: Charge, cost_milli: int) -> None:
    if cost_milli > hold.asked_milli:
        raise CaptureTooLarge(hold.asked_milli)


def end_hold(account: Account, hold_id: UUID, cost_milli: int) -> None:
    """Capture a hold. To release one is to capture nothing."""
    hold = find_hold(account, hold_id)
    if hold.ended:
        raise HoldEnded(hold_id)
    _finish(account, hold, cost_milli)


def record(account: Account, reading: Reading) -> Charge:
    """Charge a meter up to its reading, as far as there is credit, and renew its hold."""
    meter = account.charges.get(reading.meter_id) or account.open(
        Charge(ChargeKind.METER, reading.reason, str(reading.meter_id), reading.meter_id)
    )
    if meter.kind is not ChargeKind.METER:
        raise NoSuch("meter", reading.meter_id)
    if meter.ended:
        return meter
    meter.reason = reading.reason or meter.reason
    meter.used_milli = max(meter.used_milli, reading.used_milli)
    # The final reading may be below an earlier one that was never covered: grace is free.
    due_milli = reading.used_milli if reading.final else meter.used_milli
    short_milli = _consume(account, meter, max(due_milli - meter.charged_milli, 0))
    if reading.final:
        if reading.lenient:
            meter.lenient = True
            account.post(EntryKind.USAGE, Book.WAIVED, Book.CONSUMED, short_milli, charge=meter)
        meter.ended = True
        account.release(meter)
    elif reading.sequence >= meter.sequence:
        meter.sequence = reading.sequence
        meter.expires_at = account.now + reading.hold_ttl
        # Resized rather than replaced, so that time held in one period settles against it.
        account.release(meter, keep_milli=reading.hold_milli)
        account.set_aside(meter, reading.hold_milli - meter.held_milli)
    account.repay()
    return meter


def most_drawn_milli(account: Account, reading: Reading) -> int:
    """The most free credit that `record` takes for this reading."""
    meter = account.charges.get(reading.meter_id)
    if meter is None:
        return reading.used_milli + reading.hold_milli
    return (
        max(max(meter.used_milli, reading.used_milli) - meter.charged_milli, 0) + reading.hold_milli
    )


def _finish(account: Account, charge: Charge, cost_milli: int) -> None:
    short_milli = _consume(account, charge, cost_milli)
    source = Book.WAIVED if charge.lenient else Book.DEBT
    account.post(EntryKind.USAGE, source, Book.CONSUMED, short_milli, charge=charge)
    charge.ended = True
    account.release(charge)
    account.repay()
    account.check_totals()


def _consume(account: Account, charge: Charge, cost_milli: int) -> int:
    """Spend what the charge holds, then free credit. Returns what neither covered."""
    account.set_aside(charge, max(cost_milli - charge.held_milli, 0))
    for lot in list(charge.earmarks):
        part_milli = account.unmark(charge, lot, cost_milli)
        account.post(EntryKind.USAGE, Book.GRANT, Book.CONSUMED, part_milli, lot=lot, charge=charge)
        cost_milli -= part_milli
    return cost_milli
