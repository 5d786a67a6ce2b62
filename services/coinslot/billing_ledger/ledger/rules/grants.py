"""A grant is credit from one source, with its own way of ending."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import NamedTuple
from uuid import UUID, uuid4

from coinslot.billing_ledger.ledger.rules.periods import Period

_NEVER = datetime.max.replace(tzinfo=UTC)
# A store's month and ours may differ by three days.
_MAX_SLACK = timedelta(days=3)


class GrantKind(StrEnum):
    """In draining order."""

    RENEWABLE = "renewable"
    EXPIRING = "expiring"
    PERMANENT = "permanent"
    ACCUMULATING = "accumulating"

    @property
    def periodic(self) -> bool:
        return self in (GrantKind.RENEWABLE, GrantKind.ACCUMULATING)


_RANKS = {kind: rank for rank, kind in enumerate(GrantKind)}


class Lot(NamedTuple):
    """The credit of one grant in one of its cycles."""

    grant_id: UUID
    cycle: int


@dataclass(slots=True)
class Grant:
    kind: GrantKind
    amount_milli: int
    expires_at: datetime | None = None
    period: Period | None = None
    anchor: datetime | None = None
    reason: str = ""
    reference: str = ""
    id: UUID = field(default_factory=uuid4)
    # What is neither spent nor held.
    free_milli: int = 0
    # Goes up at each reset. Credit that left in an earlier cycle lapses when it comes back.
    cycle: int = 0
    renews_at: datetime | None = None
    clawback_id: UUID | None = None
    # The rest are for a named allowance, whose amount may change. At zero it is dormant.
    allowance: str = ""
    drains_first: bool = False
    # What was spent or held in this cycle beyond an amount that has since been lowered.
    excess_milli: int = 0
    # The last start or renewal of a subscription that it has followed.
    renewed_at: datetime | None = None
    # The end of the time that is paid for. None is no end.
    paid_through: datetime | None = None
    # Whether the current period began unpaid, so that the credit left is the previous period's.
    refill_withheld: bool = False
    # The amount of a whole period, while `amount_milli` is prorated for this one.
    next_amount_milli: int | None = None
    # Use from an earlier cycle or account that counts against this cycle.
    carried_milli: int = 0

    @property
    def lot(self) -> Lot:
        return Lot(self.id, self.cycle)

    @property
    def in_play(self) -> bool:
        return bool(self.free_milli or self.renews_at)

    @property
    def draining_rank(self) -> tuple[int, bool, datetime]:
        soonest = self.expires_at if self.kind is GrantKind.EXPIRING else None
        return _RANKS[self.kind], not self.drains_first, soonest or _NEVER

    @property
    def taken_milli(self) -> int:
        """What has left an allowance in this cycle, spent or held."""
        return self.amount_milli - self.free_milli + self.excess_milli

    @property
    def whole_amount_milli(self) -> int:
        return self.next_amount_milli or self.amount_milli

    def period_at(self, moment: datetime) -> tuple[datetime, datetime]:
        """The start and end of the period that a moment falls in."""
        if not (self.period and self.anchor):
            return moment, moment
        return self.period.around(self.anchor, moment)

    def is_paid_at(self, moment: datetime) -> bool:
        """Whether the period of that moment is paid for.

        A period that begins just before `paid_through` is not: it is the next payment's period,
        and begins early only because the store counts months differently.
        """
        if self.paid_through is None:
            return True
        start, end = self.period_at(moment)
        began_by_renewal = self.renewed_at is not None and start <= self.renewed_at
        return began_by_renewal or start + min((end - start) / 8, _MAX_SLACK) < self.paid_through

    def has_expired(self, now: datetime) -> bool:
        return self.expires_at is not None and self.expires_at <= now

    def turn_periods(self, now: datetime) -> int:
        """Move on to the period of `now`, and say how many have begun since `renews_at`."""
        if not (self.period and self.anchor and self.renews_at) or now < self.renews_at:
            return 0
        last_moment = min(now, (self.expires_at or _NEVER) - timedelta.resolution)
        first = self.period.number_at(self.anchor, self.renews_at)
        last = self.period.number_at(self.anchor, last_moment)
        following = self.period.start(self.anchor, last + 1)
        self.renews_at = None if self.has_expired(following) else following
        return last - first + 1
