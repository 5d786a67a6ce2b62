"""The server API's amounts, which are JSON numbers in whole units."""

from decimal import Decimal

from coinslot.api.ledger.v1.credits_pb2 import Credit
from coinslot.api.ledger.v1.ledger_pb2 import Balance
from coinslot.chassis.errors import Invalid

MAX_AMOUNT = 10**12


def exact_milli(amount: float, *, zero_allowed: bool = False) -> int:
    """An amount in thousandths. One that would have to be rounded is refused."""
    least = 0 if zero_allowed else 0.001
    # NaN fails this comparison too.
    if not least <= amount <= MAX_AMOUNT:
        raise Invalid(f"amount must be a number from {least} to {MAX_AMOUNT:,}.", field="amount")
    # A double keeps 15 digits. What follows them is noise, as when 0.1 + 0.2 is computed.
    amount_milli = Decimal(f"{amount:.15g}") * 1000
    if amount_milli % 1:
        raise Invalid("amount must have at most 3 decimals.", field="amount")
    return int(amount_milli)


def credit(balance: Balance) -> Credit:
    return Credit(
        unit=balance.unit,
        available=balance.available_milli / 1000,
        held=balance.held_milli / 1000,
        debt=balance.debt_milli / 1000,
        resets_at=balance.resets_at if balance.HasField("resets_at") else None,
        expires_at=balance.expires_at if balance.HasField("expires_at") else None,
    )
