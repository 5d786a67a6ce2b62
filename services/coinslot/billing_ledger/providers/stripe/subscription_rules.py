"""Derives a subscription's state from Stripe's objects. Nothing here does I/O."""

from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from coinslot.billing_ledger.payments.errors import Parked
from coinslot.billing_ledger.payments.records import Standing, Status
from coinslot.billing_ledger.providers.stripe.objects import Invoice, Item, Subscription

# How long a subscription that should renew keeps its tier while Stripe reports nothing.
RENEWAL_LEEWAY = timedelta(days=3)

_STANDINGS = {
    "active": Standing.ACTIVE,
    "trialing": Standing.TRIALING,
    "past_due": Standing.PAST_DUE,
    "unpaid": Standing.PAST_DUE,
    "incomplete": Standing.ENDED,
    "incomplete_expired": Standing.ENDED,
    "paused": Standing.ENDED,
    "canceled": Standing.ENDED,
}
# Not subscription_update, or changing plan back and forth would refill the allowances.
_RENEWING = ("subscription_create", "subscription_cycle")


class State(NamedTuple):
    standing: Standing
    renewed_at: datetime
    period_end: datetime
    ending: bool
    lapses_at: datetime


def state_of(
    subscription: Subscription, item: Item, invoices: Sequence[Invoice], refunded: Collection[str]
) -> State:
    """`refunded` has the ids of the invoices whose money has all gone back."""
    period_end = item.current_period_end or subscription.current_period_end
    if period_end is None or subscription.status not in _STANDINGS:
        raise Parked(f"{subscription.id} has no period, or a new status: {subscription.status}.")
    paid = [(one, line) for one in invoices if one.status == "paid" and (line := one.main_line)]
    renewals = [line.starts_at for one, line in paid if one.billing_reason in _RENEWING]
    for_this_period = {
        one.id for one, line in paid if one.amount_due and line.ends_at >= period_end
    }
    all_refunded = for_this_period and for_this_period.issubset(refunded)

    ends_at = period_end if subscription.cancel_at_period_end else subscription.cancel_at
    silent_at = period_end + RENEWAL_LEEWAY
    return State(
        Standing.ENDED if all_refunded else _STANDINGS[subscription.status],
        max(renewals, default=subscription.start_date),
        period_end,
        ending=ends_at is not None and ends_at <= period_end,
        lapses_at=min(ends_at or silent_at, silent_at),
    )


def status_of(invoice: Invoice) -> Status | None:
    """None if it has no place in a purchase history."""
    if invoice.amount_due <= 0:
        return None
    if invoice.status == "paid":
        return Status.PAID
    return Status.FAILED if invoice.attempt_count else None
