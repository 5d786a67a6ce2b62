"""Purchases and paid tiers, and how a store's report changes one. Nothing here does I/O."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple, Self
from uuid import UUID, uuid4, uuid5

from coinslot.catalog import milli
from coinslot.catalog.products import Product


class Provider(StrEnum):
    STRIPE = "stripe"
    APPLE = "apple"
    GOOGLE = "google"
    # Any other store that RevenueCat relays. Apple's and Google's purchases keep their own names.
    REVENUECAT = "revenuecat"
    CODE = "code"
    TEST = "test"

    @property
    def label(self) -> str:
        """The provider's name in a sentence that a user reads."""
        labels = {
            Provider.APPLE: "the App Store",
            Provider.GOOGLE: "Google Play",
            Provider.REVENUECAT: "another store",
        }
        return labels.get(self, self.title())


class Status(StrEnum):
    """A purchase only ever moves down this list."""

    PENDING = "pending"
    FAILED = "failed"
    PAID = "paid"


class Reversal(NamedTuple):
    """The running total of what has gone back, as `part / whole` of the payment."""

    part: int = 0
    whole: int = 1
    # Orders the provider's reports about one payment. The highest value wins.
    as_of: int = 0

    @property
    def total(self) -> bool:
        return self.part == self.whole

    def of(self, amount_milli: int) -> int:
        """Rounded down, in the user's favour."""
        return amount_milli * self.part // self.whole

    def latest(self, other: "Reversal") -> "Reversal":
        return max(self, other, key=lambda one: (one.as_of, one.part / one.whole))


@dataclass(frozen=True)
class Goods:
    """The credit and tier that a one-time purchase gives. Empty for a subscription payment."""

    credits: Mapping[str, int] = field(default_factory=dict)
    tier: str | None = None

    @classmethod
    def of(cls, product: Product, quantity: int) -> Self:
        credits_milli = {unit: milli(each) * quantity for unit, each in product.credits.items()}
        return cls(credits_milli, product.tier)


@dataclass(frozen=True)
class Purchase:
    provider: Provider
    # The store's id for the payment.
    key: str
    user_id: UUID
    purchased_at: datetime
    product: str = ""
    quantity: int = 1
    status: Status = Status.PAID
    # Thousandths of the currency's main unit.
    amount_milli: int = 0
    currency: str = ""
    sandbox: bool = False
    goods: Goods = field(default_factory=Goods)
    reversal: Reversal = field(default_factory=Reversal)
    id: UUID = field(default_factory=uuid4)

    @property
    def paid(self) -> bool:
        return self.status is Status.PAID

    @property
    def key_of_the_rest(self) -> str:
        """Names the purchase of any quantity that was reported only after this one was paid."""
        return f"{self.key}:rest"

    def grant_id(self, unit: str) -> UUID:
        return uuid5(self.id, unit)

    def updated_by(self, report: "Purchase") -> "Purchase":
        """Merge a report, with the same result in any order. Once paid, only `reversal` changes."""
        ranks = list(Status)
        further = report if ranks.index(report.status) > ranks.index(self.status) else self
        reversal = self.reversal.latest(report.reversal)
        return replace(further, id=self.id, user_id=self.user_id, reversal=reversal)


class Standing(StrEnum):
    ACTIVE = "active"
    TRIALING = "trialing"
    PAST_DUE = "past_due"
    ENDED = "ended"

    @property
    def gives_tier(self) -> bool:
        return self in (Standing.ACTIVE, Standing.TRIALING)


class EarlierTier(NamedTuple):
    tier: str
    until: datetime


@dataclass(frozen=True)
class PaidTier:
    """`PaidTierChanged` explains the fields. A report has no product if the catalog lacks it."""

    provider: Provider
    key: str
    user_id: UUID
    product: str
    tier: str
    standing: Standing
    renewed_at: datetime
    subscription: bool = True
    period_end: datetime | None = None
    cancel_at_period_end: bool = False
    lapses_at: datetime | None = None
    paid_through: datetime | None = None
    restarted_at: datetime | None = None
    earlier_tiers: tuple[EarlierTier, ...] = ()
    allowance_limits: Mapping[str, int] | None = None
    # The product that a scheduled change leads to at `period_end`.
    next_product: str = ""
    id: UUID = field(default_factory=uuid4)
    version: int = 1

    def standing_at(self, now: datetime) -> Standing:
        lapsed = self.standing.gives_tier and self.lapses_at and self.lapses_at <= now
        return Standing.ENDED if lapsed else self.standing

    def updated_by(self, report: "PaidTier") -> "PaidTier":
        # An unknown price never downgrades someone who is paying it.
        named = report if report.product else self
        updated = replace(
            report,
            product=named.product,
            tier=named.tier,
            renewed_at=max(self.renewed_at, report.renewed_at),
            id=self.id,
            version=self.version,
        )
        return self if updated == self else replace(updated, version=self.version + 1)
