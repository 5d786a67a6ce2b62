"""When to try a delivery again, and when to leave an endpoint alone. Nothing here does I/O."""

import random
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

from coinslot.chassis.work.background import backoff

FIRST_WAIT = timedelta(seconds=5)
LONGEST_WAIT = timedelta(hours=1)
GIVE_UP_AFTER = timedelta(hours=24)

_OVERLOADED = (429, 502, 503, 504)


def next_attempt_at(attempts: int, queued_at: datetime, now: datetime) -> datetime | None:
    """When to follow an attempt that has just failed. None once a day has passed."""
    if now >= queued_at + GIVE_UP_AFTER:
        return None
    # The jitter keeps deliveries that failed together from coming back together.
    return now + backoff(attempts, FIRST_WAIT, LONGEST_WAIT) * random.uniform(0.8, 1)  # noqa: S311


def pause_until(status: int, retry_after: str, now: datetime) -> datetime | None:
    """Until when an endpoint that gave this answer should get no request at all."""
    if status not in _OVERLOADED:
        return None
    return now + min(max(_asked_wait(retry_after, now), FIRST_WAIT), LONGEST_WAIT)


def _asked_wait(retry_after: str, now: datetime) -> timedelta:
    """`Retry-After` is a number of seconds or an HTTP date. Anything else asks for nothing."""
    with suppress(ValueError, OverflowError):
        return timedelta(seconds=min(float(retry_after), LONGEST_WAIT.total_seconds()))
    with suppress(ValueError, OverflowError):
        moment = parsedate_to_datetime(retry_after)
        return moment.replace(tzinfo=moment.tzinfo or UTC) - now
    return timedelta(0)
