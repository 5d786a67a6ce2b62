"""What a store has reported, and what follows from it in any order. It does no I/O."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple, Self
from uuid import UUID

from pydantic import BaseModel

from coinslot.billing_ledger.payments.coverage import Start
from coinslot.billing_ledger.payments.records import Reversal, Standing

# How long a subscription that should renew keeps its tier while its store reports nothing.
RENEWAL_LEEWAY = timedelta(hours=1)
# A store's clock may be ahead of ours.
_SKEW = timedelta(minutes=2)


class Sale(BaseModel):
    """A store's transaction. Those of one subscription period or restored purchase share a key."""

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
    # The user whom the store names, as in `appAccountToken`, until an owner is settled.
    owner: UUID | None
    reversal: Reversal
    # The id by which both the store and RevenueCat know it. Empty is the same as `key`.
    transaction_id: str = ""
    family_shared: bool = False
    # Whether only RevenueCat has reported it.
    relayed: bool = False
    original_id_guessed: bool = False
    # Whether Google Play's own provider had recorded it before RevenueCat reported it.
    recorded_by_store: bool = False
    # When RevenueCat last said that its tier had moved to another user.
    transferred_at: datetime | None = None

    @property
    def transaction_key(self) -> str:
        return self.transaction_id or self.key

    @property
    def tier_key(self) -> str:
        """The key of the `PaidTier` that it pays for, if it pays for one."""
        return self.original_id if self.expires_at else self.key

    def updated_by(self, other: Self) -> Self:
        ends = [sale.expires_at for sale in (self, other) if sale.expires_at]
        changes = {
            "owner": self.owner or other.owner,
            "purchased_at": min(self.purchased_at, other.purchased_at),
            "expires_at": max(ends, default=None),
            "reversal": self.reversal.latest(other.reversal),
            # RevenueCat's customer record has no quantity.
            "quantity": max(self.quantity, other.quantity),
            "transaction_id": self.transaction_id or other.transaction_id,
            "original_id_guessed": self.original_id_guessed and other.original_id_guessed,
        }
        if self.relayed and not other.relayed:
            changes |= {"relayed": False, "renewal": other.renewal}
        return self.model_copy(update=changes)

    def refund_in_full(self, at_ms: int) -> None:
        """Apply a refund whose share is not known, so that the store's own figure outranks it.

        Its time counts only against a report that an earlier refund was reversed.
        """
        if not self.reversal.part:
            self.reversal = self.reversal.latest(
                Reversal(1, 1, at_ms if self.reversal.as_of else 0)
            )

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
    # When RevenueCat listed it as the claimant's. Its tier then moves to them from any user.
    held_at: datetime | None = None
    # When RevenueCat learned of its refund.
    refunded_ms: int = 0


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
    """At an upgrade the store credits the unused part of the paid period, and begins a new one."""
    if before is None or before.free_trial or before.reversal.part:
        return False
    # RevenueCat calls an upgrade a renewal too, and rounds some dates to a second.
    if sale.renewal and not sale.relayed:
        return False
    start = sale.purchased_at + timedelta(seconds=sale.relayed)
    cuts_short = before.expires_at is not None and start < before.expires_at
    return cuts_short and sale.product_id != before.product_id
