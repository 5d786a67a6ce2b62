"""What a session knows of its user's credit, and what it exchanges with the ledger."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

LOW_MILLI = 60_000
URGENT_MILLI = 30_000


class CreditWarning(StrEnum):
    """From the least pressing to the most."""

    NONE = ""
    LOW = "low"
    URGENT = "urgent"
    GRACE = "grace"

    @classmethod
    def at(cls, remaining_milli: int, *, in_grace: bool) -> "CreditWarning":
        if in_grace:
            return cls.GRACE
        if remaining_milli < URGENT_MILLI:
            return cls.URGENT
        return cls.LOW if remaining_milli < LOW_MILLI else cls.NONE

    def outranks(self, other: "CreditWarning") -> bool:
        order = list(CreditWarning)
        return order.index(self) > order.index(other)


@dataclass(frozen=True, slots=True)
class Reading:
    """The use that is reported to the ledger. It is a running total, so a repeat is harmless."""

    sequence: int
    used_milli: int
    hold_milli: int = 0
    final: bool = False


@dataclass(frozen=True, slots=True)
class ReadingReply:
    charged_milli: int
    held_milli: int
    available_milli: int


@dataclass(frozen=True, slots=True)
class Credit:
    # All that the session could spend, its charge included, when the ledger last answered.
    funds_milli: int
    # If false, use that credit doesn't cover is waived. It is fixed when the session opens.
    enforced: bool = True
    # The sequence numbers of the newest reading, and of the newest that the ledger has answered.
    readings_sent: int = 0
    last_receipt: int = 0
    billed_at: datetime | None = None
    charged_milli: int = 0
    warning: CreditWarning = CreditWarning.NONE
    grace_ends_at: datetime | None = None
