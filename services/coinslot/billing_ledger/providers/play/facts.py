"""What is asked of Google, what it answered, and what is kept of each purchase token."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from uuid import UUID

from pydantic import BaseModel

from coinslot.billing_ledger.payments.records import Reversal
from coinslot.billing_ledger.providers.play.objects import (
    Order,
    ProductPurchase,
    SubscriptionPurchase,
    VoidedPurchase,
)

TOKEN_PATTERN = r"^[!-~]{1,2048}$"  # noqa: S105


class Void(BaseModel):
    """A row of Google's list of voided purchases."""

    order_id: str
    at_ms: int
    # 0 is everything that was left.
    quantity: int

    @classmethod
    def of(cls, row: VoidedPurchase) -> "Void":
        return cls(
            order_id=row.order_id, at_ms=row.voided_time_millis, quantity=row.voided_quantity
        )


class Cue(BaseModel):
    """An inbox entry's fact: a token to ask Google about."""

    token: str
    # Whether the token is a subscription's. None if that is not known.
    subscription: bool | None = None
    # An order to read besides the latest, because it may have been refunded.
    order_id: str = ""
    void: Void | None = None
    # The user whose app sent the token.
    claimant: UUID | None = None


@dataclass(frozen=True)
class Read:
    """What Google said of a token at one moment."""

    token: str
    ticket: int
    # None if Google no longer has it.
    purchase: ProductPurchase | SubscriptionPurchase | None
    orders: Mapping[str, Order]


class Payment(BaseModel):
    """One product in one order: a pack, a lifetime tier, or a period of a subscription."""

    order_id: str
    google_id: str
    quantity: int = 1
    # None if Google did not show the order.
    amount_milli: int | None = None
    currency: str = ""
    starts_at: datetime
    # Set only for a subscription.
    ends_at: datetime | None = None
    free_trial: bool = False
    reversal: Reversal = Reversal()

    def reverse(self, part: int, whole: int) -> None:
        """With `as_of`, Google's own share outranks what another provider said of the order."""
        if part > 0 and whole > 0:
            self.reversal = self.reversal.latest(Reversal(min(part, whole), whole, as_of=1))


class Renewal(BaseModel):
    """Where a subscription's token stands."""

    # Google's `subscriptionState`, without its prefix.
    state: str
    started_at: datetime
    # The end of access, which a grace period puts after the end of what was paid for.
    expires_at: datetime
    renews: bool
    next_google_id: str = ""
    # The `digest` of the token that this one replaces.
    replaces: str = ""


class Facts(BaseModel):
    sandbox: bool = False
    # Whether Google still waits for us to consume or acknowledge it.
    unacknowledged: bool = False
    # By the key of each one's `Purchase`.
    payments: dict[str, Payment] = {}
    voids: list[Void] = []
    renewal: Renewal | None = None

    @property
    def latest_key(self) -> str:
        return max(self.payments, key=lambda key: self.payments[key].starts_at)


@dataclass
class Token:
    token: str
    # The first order's id. Every token of one subscription has the same, through plan changes.
    key: str
    user_id: UUID | None = None
    # Orders reads, so that one which began earlier never overwrites one which began later.
    ticket: int = 0
    facts: Facts = field(default_factory=Facts)
    # When it was paid, for as long as it has an owner and is unacknowledged.
    unacknowledged_since: datetime | None = None
    # When a subscription that is not over needs its next payment.
    payment_due_at: datetime | None = None

    def cue(self) -> Cue:
        return Cue(token=self.token, subscription=self.facts.renewal is not None)


def digest(token: str) -> str:
    """Stands for a token wherever an operator or a user may see it."""
    return hashlib.sha256(token.encode()).hexdigest()[:32]
