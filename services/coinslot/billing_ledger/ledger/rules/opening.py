"""Whether a reading may open a meter. One that may not leaves nothing behind."""

from enum import Enum, auto

from coinslot.billing_ledger.ledger.rules.account import Account
from coinslot.billing_ledger.ledger.rules.charges import ChargeKind
from coinslot.billing_ledger.ledger.rules.spending import Reading


class Obstacle(Enum):
    # The user has less than the least hold.
    SHORT = auto()
    # The user would have enough if their other meters let go.
    HELD_BY_OTHERS = auto()
    # There is a meter with this id already.
    RUNNING_OR_CHARGED = auto()
    ENDED_FREE = auto()


def obstacle_to(account: Account, reading: Reading) -> Obstacle | None:
    if not reading.opens:
        return None
    if meter := account.charges.get(reading.meter_id):
        running = not meter.ended and meter.expires_at and meter.expires_at > account.now
        return (
            Obstacle.RUNNING_OR_CHARGED if running or meter.charged_milli else Obstacle.ENDED_FREE
        )
    # An account in debt has nothing available.
    missing_milli = reading.least_hold_milli - account.available_milli
    if missing_milli <= 0:
        return None
    held_milli = sum(hold.held_milli for hold in account.holds if hold.kind is ChargeKind.METER)
    worth_waiting = held_milli >= missing_milli + account.debt_milli
    return Obstacle.HELD_BY_OTHERS if worth_waiting else Obstacle.SHORT
