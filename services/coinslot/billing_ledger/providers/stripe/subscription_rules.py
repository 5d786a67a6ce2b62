"""Derives a subscription's state from its invoices. Nothing here does I/O.

Stripe's `active` does not mean paid: a subscription stays active while its renewal is a draft,
after a bank debit has bounced, and after a refund. So the tier comes from the invoices whose
money was kept, and the status can only take it away.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from coinslot.billing_ledger.payments.coverage import (
    Coverage,
    PaidPeriod,
    Start,
    coverage_of,
    tier_of,
)
from coinslot.billing_ledger.payments.errors import Parked
from coinslot.billing_ledger.payments.records import Standing, Status
from coinslot.billing_ledger.providers.stripe.objects import Invoice, Item, Line, Subscription
from coinslot.catalog import Catalog

# How long a subscription that should renew keeps its tier while Stripe reports nothing.
RENEWAL_LEEWAY = timedelta(days=3)
# How long it keeps its tier while the renewal is being collected. A bank debit can take two weeks.
COLLECTION_LEEWAY = timedelta(days=14)
# Our comment on a cancellation, which tells it from one by the operator.
CANCELLED_AS_UNPAID = "Coinslot: a payment was reversed or never arrived."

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
_RENEWING = ("subscription_create", "subscription_cycle", "subscription")
_CHANGING = "subscription_update"
_UNSETTLED = ("draft", "open")


class State(NamedTuple):
    coverage: Coverage
    standing: Standing
    period_end: datetime
    ending: bool
    lapses_at: datetime
    # Whether an invoice for the current plan and period is still being collected.
    collecting: bool
    # Whether the money for the current plan and period went back, or will never come. Stripe
    # would still credit it at a plan change, so the subscription can only be replaced.
    unpaid: bool


@dataclass
class _Payments:
    kept: list[PaidPeriod] = field(default_factory=list)
    # The main line of the last invoice that was kept.
    line: Line | None = None
    # Whether everything charged since the last renewal was paid and kept.
    whole: bool = True
    # The last invoice, if it is not settled yet.
    unsettled: Invoice | None = None


def state_of(
    catalog: Catalog,
    subscription: Subscription,
    item: Item,
    invoices: Sequence[Invoice],
    products: Mapping[str | None, str],
    reversed_ids: Collection[str],
    now: datetime,
) -> State:
    """`invoices` are the oldest first, `products` are by price id, and `reversed_ids` are the
    invoices whose money has all gone back.
    """
    period_end = item.current_period_end or subscription.current_period_end
    if period_end is None or subscription.status not in _STANDINGS:
        raise Parked(f"{subscription.id} has no period, or a new status: {subscription.status}.")
    standing, plan = _STANDINGS[subscription.status], products[item.price.id]
    payments = _payments_of(invoices, products, reversed_ids)
    kept, unsettled = payments.kept, payments.unsettled
    if standing is Standing.TRIALING and kept:
        kept[-1] = kept[-1]._replace(ends_at=max(kept[-1].ends_at, period_end))
    elif not invoices:
        # The operator has started it with nothing to pay until its first renewal.
        kept.append(PaidPeriod(plan, subscription.start_date, period_end))
    # A downgrade that has no invoice yet is already earning the customer credit.
    if kept and _rank(catalog, plan) < _rank(catalog, kept[-1].product) and plan:
        kept[-1] = kept[-1]._replace(product=plan)
    nothing = PaidPeriod(plan, subscription.start_date, subscription.start_date)
    coverage = coverage_of(catalog, kept or [nothing])
    paid_through = coverage["paid_through"]

    on_paid_plan = payments.whole and _rank(catalog, plan) <= _rank(catalog, coverage["product"])
    collecting = unsettled is not None and not on_paid_plan
    unpaid = unsettled is None and not on_paid_plan
    ends_at = period_end if subscription.cancel_at_period_end else subscription.cancel_at
    if subscription.over and (unpaid or _cancelled_as_unpaid(subscription)):
        # Earlier payments that were kept still run to their end.
        standing, ends_at = Standing.ACTIVE, paid_through
        period_end = paid_through if paid_through > now else period_end
    elif standing is Standing.PAST_DUE and unsettled and unsettled.billing_reason == _CHANGING:
        # A failed upgrade takes nothing from the plan that was paid for.
        standing = Standing.ACTIVE
    leeway = COLLECTION_LEEWAY if collecting else timedelta(0) if unpaid else RENEWAL_LEEWAY
    lapses_at = min(paid_through + leeway, ends_at or paid_through + leeway)
    if standing.gives_tier and (lapses_at <= now or not kept):
        standing = Standing.PAST_DUE if collecting and not subscription.over else Standing.ENDED
    ending = ends_at is not None and ends_at <= period_end and standing is not Standing.ENDED
    return State(coverage, standing, period_end, ending, lapses_at, collecting, unpaid)


def status_of(invoice: Invoice, *, declined: bool) -> Status | None:
    """None if the invoice has no place in a purchase history.

    `declined` says that Stripe reports the subscription as unpaid. Without that, an open invoice
    is waiting for a bank.
    """
    if invoice.amount_due <= 0:
        return None
    if invoice.status == "paid":
        return Status.PAID
    if not invoice.attempt_count:
        return None
    return Status.PENDING if invoice.status == "open" and not declined else Status.FAILED


def _payments_of(
    invoices: Sequence[Invoice], products: Mapping[str | None, str], reversed_ids: Collection[str]
) -> _Payments:
    payments = _Payments()
    for invoice in invoices:
        line = invoice.main_line
        if line is None or invoice.billing_reason not in (*_RENEWING, _CHANGING):
            continue
        start = _start_of(invoice, line, payments.line)
        payments.unsettled = invoice if invoice.status in _UNSETTLED else None
        if invoice.status != "paid":
            # A plan change that was never paid may never have happened, as after a failed 3-D
            # Secure check. If it did happen, the subscription's price shows that.
            payments.whole &= invoice.billing_reason == _CHANGING
            continue
        if invoice.id in reversed_ids:
            payments.whole = False
            continue
        if start is Start.RENEWAL:
            payments.whole = True
        elif not _credits_kept_plan(invoice, payments.line):
            payments.whole = False
        ends_at = line.ends_at
        if not payments.whole:
            # Stripe has credited money that was not kept, so only this invoice's own money counts.
            if not invoice.amount_due:
                continue
            share = min(invoice.amount_due / max(line.amount, 1), 1)
            ends_at = line.starts_at + (line.ends_at - line.starts_at) * share
        payments.kept.append(PaidPeriod(products[line.price], line.starts_at, ends_at, start))
        payments.line = line
    return payments


def _start_of(invoice: Invoice, line: Line, before: Line | None) -> Start:
    if invoice.billing_reason in _RENEWING:
        return Start.RENEWAL
    has_credit = any(one.amount < 0 for one in invoice.lines.data)
    if before and line.ends_at == before.ends_at:
        return Start.CHANGE
    # With no time to give back, as at the end of a trial or of a schedule's phase, it is a renewal.
    return Start.RESTART if has_credit else Start.RENEWAL


def _credits_kept_plan(invoice: Invoice, before: Line | None) -> bool:
    credited = {line.price for line in invoice.lines.data if line.amount < 0}
    return not credited or (before is not None and before.price in credited)


def _cancelled_as_unpaid(subscription: Subscription) -> bool:
    by_stripe = subscription.cancellation_reason == "payment_disputed"
    return by_stripe or subscription.cancellation_comment == CANCELLED_AS_UNPAID


def _rank(catalog: Catalog, product: str) -> int:
    """A product that the catalog lacks is below every other."""
    return catalog.tiers[tier_of(catalog, product)].rank if product else -1
