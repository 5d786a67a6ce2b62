"""The journal is summed over spans of several lengths, so that any range is a few of them.

Spans are counted from the epoch, in UTC, and each length divides the one before it. The lengths
are stored with the sums, so changing them means summing the journal again.
"""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
QUARTER_HOUR = timedelta(minutes=15)
LENGTHS = (timedelta(days=8), timedelta(days=1), timedelta(hours=2), QUARTER_HOUR)
# Each length costs a row for each user, and no user's sum is asked for day by day.
USER_LENGTHS = (timedelta(days=8), timedelta(days=1), QUARTER_HOUR)


class Run(NamedTuple):
    """Consecutive spans of one length."""

    length: timedelta
    start: datetime
    end: datetime


def cover(start: datetime, end: datetime, lengths: Sequence[timedelta]) -> Iterator[Run]:
    """The fewest spans that make up a range, whose ends are whole quarter hours."""
    if start >= end:
        return
    length, *shorter = lengths
    first, last = start + (EPOCH - start) % length, start_of_span(end, length)
    if first >= last:
        yield from cover(start, end, shorter)
    else:
        yield from cover(start, first, shorter)
        yield Run(length, first, last)
        yield from cover(last, end, shorter)


def start_of_span(moment: datetime, length: timedelta) -> datetime:
    return moment - (moment - EPOCH) % length
