"""A charge is one claim on credit: what it holds, what it has taken, and what it is still owed."""

from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from uuid import UUID, uuid4

from coinslot.billing_ledger.ledger.rules.grants import Lot


class ChargeKind(StrEnum):
    DEBIT = "debit"
    HOLD = "hold"
    METER = "meter"
    CLAWBACK = "clawback"


@dataclass(slots=True)
class Charge:
    kind: ChargeKind
    reason: str = ""
    reference: str = ""
    id: UUID = field(default_factory=uuid4)
    # What is held, in the order in which it was set aside, and until when.
    earmarks: dict[Lot, int] = field(default_factory=dict)
    expires_at: datetime | None = None
    charged_milli: int = 0
    refunded_milli: int = 0
    # The part of `charged_milli` that no grant has covered yet.
    owed_milli: int = 0
    ended: bool = False
    # A meter's highest readings.
    used_milli: int = 0
    sequence: int = 0
    # Whether what credit doesn't cover is waived, and the part of `net_milli` that was.
    lenient: bool = False
    waived_milli: int = 0
    # The amount that a hold was placed for. A lenient or an expired hold holds less.
    asked_milli: int = 0

    @property
    def held_milli(self) -> int:
        return sum(self.earmarks.values())

    @property
    def net_milli(self) -> int:
        return self.charged_milli - self.refunded_milli
