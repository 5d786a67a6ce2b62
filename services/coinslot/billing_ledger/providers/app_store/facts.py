"""What Apple has signed, and what follows from it in whatever order it comes. It does no I/O."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple, Self
from uuid import UUID

from pydantic import BaseModel

from coinslot.billing_ledger.payments.coverage import Start
from coinslot.billing_ledger.payments.records import Reversal, Standing

# How long a subscription that should renew keeps its tier while Apple reports nothing.
RENEWAL_LEEWAY = timedelta(hours=1)
# Apple's clock may be ahead of ours.
_SKEW = timedelta(minutes=2)


class Sale(BaseModel):
    """An Apple transaction. Those of one subscription period or restored purchase share a key."""

    key: str
    original_id: str
    product_id: str
    quantity: int
    purchased_at: datetime
    # Set only for a subscription.
    expires_at: datetime | None
    renewal: bool
    free_trial: bool
    price_milli: int
    currency: str
    sandbox: bool
    # The `appAccountToken`, until an owner is settled.
    owner: UUID | None
    reversal: Reversal

    def updated_by(self, other: Self) -> Self:
        ends = [sale.expires_at for sale in (self, other) if sale.expires_at]
        changes = {
            "owner": self.owner or other.owner,
            "purchased_at": min(self.purchased_at, other.purchased_at),
            "expires_at": max(ends, default=None),
            "reversal": self.reversal.latest(other.reversal),
        }
        return self.model_copy(update=changes)

    def has_begun(self, now: datetime) -> bool:
        """Apple charges for a period up to a day before it begins."""
        return self.purchased_at <= now + _SKEW


class Renewal(BaseModel):
    """Whether a subscription will renew. The most recently signed report wins."""

    signed_at: datetime
    renews: bool
    retrying: bool
    grace_ends_at: datetime | None


class TransactionReport(BaseModel):
    """An inbox entry's fact."""

    sale: Sale
    renewal: Renewal | None = None
    # The user whose app sent it.
    claimant: UUID | None = None


class State(NamedTuple):
    current: Sale
    standing: Standing
    # Each period that has begun and was not refunded, or else the refunded one, with no length.
    kept: list[tuple[Sale, Start]]
    period_end: datetime
    renews: bool
    lapses_at: datetime


def state_of(periods: Sequence[Sale], renewal: Renewal | None, now: datetime) -> State:
    """A subscription, from all that is known of its periods."""
    periods = sorted(periods, key=lambda sale: (sale.purchased_at, sale.key))
    begun = [sale for sale in periods if sale.has_begun(now)] or periods[:1]
    current = begun[-1]
    paid_ahead = [sale for sale in periods[len(begun) :] if not sale.reversal.part]
    last = (paid_ahead or [current])[-1]
    period_end = last.expires_at or last.purchased_at
    # Paying ends a failure to pay, and subscribing again ends a cancellation.
    paid_since = renewal is None or renewal.signed_at < last.purchased_at
    renews = renewal is None or renewal.renews or (paid_since and not last.renewal)
    failing = renewal is not None and renewal.retrying and not paid_since
    if renewal and failing:
        lapses_at = max(period_end, renewal.grace_ends_at or period_end)
    else:
        lapses_at = period_end + RENEWAL_LEEWAY if renews else period_end

    if current.reversal.part:
        standing = Standing.ENDED
    elif now < lapses_at:
        standing = Standing.TRIALING if current.free_trial else Standing.ACTIVE
    else:
        standing = Standing.PAST_DUE if failing else Standing.ENDED
    return State(current, standing, _kept(begun), period_end, renews, lapses_at)


def _kept(begun: Sequence[Sale]) -> list[tuple[Sale, Start]]:
    kept: list[tuple[Sale, Start]] = []
    for before, sale in zip([None, *begun], begun, strict=False):
        if not sale.reversal.part:
            kept.append((sale, Start.RESTART if _is_upgrade(before, sale) else Start.RENEWAL))
    refunded = begun[-1].model_copy(update={"expires_at": begun[-1].purchased_at})
    return kept or [(refunded, Start.RENEWAL)]


def _is_upgrade(before: Sale | None, sale: Sale) -> bool:
    """At an upgrade Apple refunds the unused part of the paid period, and begins a new one."""
    if before is None or before.free_trial or before.reversal.part or sale.renewal:
        return False
    cuts_short = before.expires_at is not None and sale.purchased_at < before.expires_at
    return cuts_short and sale.product_id != before.product_id
