"""A subscription's tier, from the orders whose money was kept. It does no I/O.

Google lets an app choose among five ways to charge for a plan change. They are told apart here by
what was charged and for which dates, so each gives what its money bought and no more.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import NamedTuple

from dateutil.relativedelta import relativedelta

from coinslot.billing_ledger.payments.coverage import Start
from coinslot.billing_ledger.payments.records import Standing
from coinslot.billing_ledger.providers.play.facts import Payment, Renewal, Token, digest
from coinslot.billing_ledger.providers.play.products import PlayProducts

# How long a subscription that should renew keeps its tier while Google reports nothing.
RENEWAL_LEEWAY = timedelta(hours=1)
# Google's clock may be ahead of ours.
_SKEW = timedelta(minutes=2)
# Two ends that differ by less than this share of a period are the same end.
_SAME_END = 1 / 100
# Google's month and ours may differ by three days, and Google may add hours to one.
_MONTH_SLACK = timedelta(days=3)
_SHORTEST_REMAINDER = timedelta(hours=6)


@dataclass(frozen=True)
class Period:
    # The key of its `Purchase`.
    key: str
    payment: Payment
    starts_at: datetime
    ends_at: datetime
    # Where its months count from. A change that keeps the end keeps this too.
    billed_from: datetime
    start: Start = Start.RENEWAL
    # Google worked the period's length out from money, so it is not the plan's interval.
    prorated: bool = False
    # The money behind it, which includes what was credited from the plan before.
    worth_milli: float = 0
    # How much of that money was kept.
    kept: float = 1
    # How much of a month's allowance it gives.
    allowance: float = 1


class State(NamedTuple):
    standing: Standing
    # The periods that have begun and whose money was kept, or else the last, with no length.
    kept: list[Period]
    period_end: datetime
    renews: bool
    lapses_at: datetime
    # When time alone next changes any of this.
    changes_at: datetime | None


def in_order(tokens: Collection[Token]) -> list[Token]:
    """The tokens of one purchase or subscription. Each comes after the one that it replaces."""
    if len(tokens) < 2:
        return list(tokens)
    replaced = {digest(token.token): renewal_of(token).replaces for token in tokens}

    def position(token: Token) -> tuple[int, datetime]:
        depth, earlier = 0, renewal_of(token).replaces
        while earlier in replaced and depth < len(tokens):
            depth, earlier = depth + 1, replaced[earlier]
        return depth, renewal_of(token).started_at

    return sorted(tokens, key=position)


def renewal_of(token: Token) -> Renewal:
    if token.facts.renewal is None:
        raise TypeError("The token is not a subscription's.")
    return token.facts.renewal


def state_of(products: PlayProducts, tokens: Sequence[Token], now: datetime) -> State:
    """`tokens` are in order. The last one's state counts, and the orders of them all."""
    renewal, periods = renewal_of(tokens[-1]), _periods(tokens)
    last = periods[-1]
    paid: list[Period] = []
    for period in periods:
        if parts := list(_kept_parts(products, period)):
            paid = [earlier for earlier in paid if earlier.starts_at <= period.starts_at] + parts
    begun = [period for period in paid if period.starts_at <= now + _SKEW]
    kept = begun or [replace(last, ends_at=last.starts_at)]
    renews, lapses_at = renewal.renews, renewal.expires_at
    if last.kept < 1:
        # Money went back. Whatever Google's state says, what is left of the money decides.
        lapses_at = (paid or kept)[-1].ends_at
        running = bool(paid)
    else:
        running = renewal.state in ("ACTIVE", "CANCELED", "IN_GRACE_PERIOD")
        if renews and renewal.state == "ACTIVE":
            lapses_at += RENEWAL_LEEWAY
    if running and now < lapses_at:
        standing = Standing.TRIALING if kept[-1].payment.free_trial else Standing.ACTIVE
    else:
        failing = renewal.state in ("ON_HOLD", "IN_GRACE_PERIOD")
        standing = Standing.PAST_DUE if failing else Standing.ENDED
    moments = [period.starts_at for period in paid[len(begun) :]]
    if renews:
        moments += [last.ends_at + RENEWAL_LEEWAY / 2, renewal.expires_at + RENEWAL_LEEWAY / 2]
    changes_at = min((moment for moment in moments if moment > now), default=None)
    return State(standing, kept, last.ends_at, renews, lapses_at, changes_at)


def _periods(tokens: Sequence[Token]) -> list[Period]:
    periods: list[Period] = []
    for token in tokens:
        payments = sorted(token.facts.payments.items(), key=lambda item: item[1].starts_at)
        for key, payment in payments:
            # A deferred change shows the old plan's order under the new token too.
            if any(period.key == key for period in periods):
                continue
            period = _period(key, payment)
            first_of_token = periods and periods[-1].key not in token.facts.payments
            if not (first_of_token and period.starts_at < periods[-1].ends_at):
                periods.append(period)
            elif replacement := _replacement(periods[-1], period):
                periods.append(replacement)
    return periods


def _period(key: str, payment: Payment) -> Period:
    """A refund of part of an order ends its period only if Google revokes the subscription."""
    return Period(
        key,
        payment,
        payment.starts_at,
        payment.ends_at or payment.starts_at,
        billed_from=payment.starts_at,
        prorated=payment.amount_milli == 0,
        worth_milli=payment.amount_milli or 0,
        kept=0 if payment.reversal.total else 1,
    )


def _replacement(before: Period, period: Period) -> Period | None:
    """A new token's first order, made while `before` was running. None if it bought nothing."""
    length = max(before.ends_at - before.starts_at, timedelta.resolution)
    same_end = abs(period.ends_at - before.ends_at) <= length * _SAME_END
    free = period.payment.amount_milli == 0
    if free and (same_end or before.payment.free_trial):
        # A re-signup, or a change that is charged only from the next renewal.
        return None
    if before.payment.free_trial:
        return replace(period, prorated=True)
    if period.payment.google_id == before.payment.google_id:
        # A top-up of a prepaid plan. It begins when the time already bought runs out.
        topped_up = replace(period, starts_at=before.ends_at, billed_from=before.ends_at)
        return None if same_end else topped_up
    credited_milli = before.worth_milli * min((before.ends_at - period.starts_at) / length, 1)
    worth_milli = period.worth_milli + credited_milli
    kept_milli = period.worth_milli * period.kept + credited_milli * before.kept
    kept = kept_milli / worth_milli if worth_milli and before.kept < 1 else before.kept
    # If its own order went back, the plan before it runs on instead.
    period = replace(period, worth_milli=worth_milli, kept=min(kept, period.kept))
    if not same_end:
        return replace(period, start=Start.RESTART, prorated=True)
    return replace(
        period, start=Start.CHANGE, billed_from=before.billed_from, prorated=before.prorated
    )


def _kept_parts(products: PlayProducts, period: Period) -> Iterator[Period]:
    """The time whose money was kept: its whole months, and then the days that are left over.

    The ledger refills at the start of each month that is paid for at all. So leftover days are a
    period of their own, which gives their share of the allowance.
    """
    starts_at, origin = period.starts_at, period.billed_from
    ends_at = starts_at + (period.ends_at - starts_at) * period.kept
    if ends_at <= starts_at:
        return
    product = products.find(period.payment.google_id)
    weekly = product is not None and product.interval == "week"
    step = relativedelta(weeks=1) if weekly else relativedelta(months=1)
    exact = period.prorated or period.kept < 1
    reach, whole = ends_at if exact else ends_at + _MONTH_SLACK, 0
    while origin + step * (whole + 1) <= reach:
        whole += 1
    # A trial gives one allowance however short it is, and a test subscription's month is minutes.
    if not whole and (period.payment.free_trial or not exact):
        yield replace(period, ends_at=ends_at)
        return
    whole_end = min(origin + step * whole, ends_at)
    share = (ends_at - whole_end) / (origin + step * (whole + 1) - whole_end)
    if whole_end <= starts_at:
        yield replace(period, ends_at=ends_at, allowance=share)
        return
    yield replace(period, ends_at=whole_end)
    if ends_at - whole_end >= _SHORTEST_REMAINDER:
        yield replace(
            period, starts_at=whole_end, ends_at=ends_at, start=Start.RENEWAL, allowance=share
        )
