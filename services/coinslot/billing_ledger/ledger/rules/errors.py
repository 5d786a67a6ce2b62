"""Why the ledger refuses."""

from datetime import datetime
from uuid import UUID

from coinslot.chassis.errors import Conflict, Invalid, NotFound, PaymentRequired


def _whole(amount_milli: int) -> str:
    return f"{amount_milli // 1000}.{amount_milli % 1000:03}".rstrip("0").removesuffix(".")


class InsufficientCredits(PaymentRequired):
    def __init__(
        self,
        unit: str,
        needed_milli: int,
        available_milli: int,
        debt_milli: int,
        resets_at: datetime | None,
    ) -> None:
        standing = f"owe {_whole(debt_milli)}" if debt_milli else f"have {_whole(available_milli)}"
        renewal = f" Your allowance renews at {resets_at:%Y-%m-%dT%H:%M:%SZ}." if resets_at else ""
        super().__init__(
            f"This needs {_whole(needed_milli)} {unit}; you {standing}.{renewal}",
            unit=unit,
            needed_milli=needed_milli,
            available_milli=available_milli,
            debt_milli=debt_milli,
            resets_at=resets_at.isoformat() if resets_at else None,
        )


class NoSuch(NotFound):
    def __init__(self, thing: str, thing_id: UUID) -> None:
        field = f"{thing}_id"
        super().__init__(f"{field} {thing_id} is not a {thing} of this account.", field=field)


class UserDeleted(NotFound):
    def __init__(self, user_id: UUID) -> None:
        super().__init__(f"user_id {user_id} is a deleted user.", field="user_id")


class HoldEnded(Conflict):
    code = "HOLD_ENDED"

    def __init__(self, hold_id: UUID) -> None:
        super().__init__(f"hold_id {hold_id} was already captured or released.", hold_id=hold_id)


class HoldReleased(Conflict):
    code = "HOLD_ENDED"

    def __init__(self, hold_id: UUID) -> None:
        super().__init__(
            f"The hold of this idempotency key, {hold_id}, was released. Use a new key.",
            hold_id=hold_id,
        )


class CaptureTooLarge(Invalid):
    def __init__(self, asked_milli: int) -> None:
        super().__init__(
            f"amount must be at most the hold's {_whole(asked_milli)}.", field="amount"
        )


class RefundTooLarge(Conflict):
    code = "REFUND_TOO_LARGE"

    def __init__(self, refundable_milli: int) -> None:
        super().__init__(
            f"The amount must be at most {_whole(refundable_milli)} ({refundable_milli} in"
            " amount_milli), which is what is left to refund.",
            refundable_milli=refundable_milli,
        )


class LimitReached(Conflict):
    code = "LEDGER_LIMIT_REACHED"

    def __init__(self, limit: int, things: str) -> None:
        super().__init__(f"An account can't have more than {limit:,} {things}.", limit=limit)


class TotalTooLarge(LimitReached):
    """Raised once the account has changed, so the transaction must be rolled back."""
