"""The arithmetic of postpaid billing, in a currency's minor units. Nothing here does I/O.

A renewal charges a whole period at the rate in force just before it. Each change of rate within
the period charges the difference for the time that is left. Together they are the time-weighted
rate, and no item depends on another, so they can be written in any order.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from coinslot.billing_ledger.ledger.rules.periods import Period

_SECOND = timedelta(seconds=1)


class Proration(NamedTuple):
    amount_minor: int
    ends_at: datetime


def prorate(change_minor: int, anchor: datetime, moment: datetime, step: int = 1) -> Proration:
    """Rounds to a multiple of `step`, halves away from zero, so that a change undone nets nil."""
    start, end = Period.MONTH.around(anchor, moment)
    left, whole = (end - moment) // _SECOND, (end - start) // _SECOND
    size = (2 * abs(change_minor) * left + whole * step) // (2 * whole * step) * step
    return Proration(size if change_minor > 0 else -size, end)


def next_try(
    opened_at: datetime, grace_ends_at: datetime, retry_days: Sequence[int], now: datetime
) -> datetime:
    """The next step of dunning. Steps that an outage passed over are not made up for."""
    retries = (opened_at + timedelta(days) for days in retry_days)
    return min([grace_ends_at, *(moment for moment in retries if moment > now)])
