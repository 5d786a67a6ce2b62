"""Calendar periods: half-open, in UTC, and numbered from 0 at their anchor."""

from datetime import datetime, timedelta
from enum import StrEnum

from dateutil.relativedelta import relativedelta


class Period(StrEnum):
    DAY = "day"
    WEEK = "week"
    MONTH = "month"
    YEAR = "year"

    def start(self, anchor: datetime, number: int) -> datetime:
        # Always counted from the anchor, so that a short February doesn't shorten March.
        if self in _MONTHS:
            return anchor + relativedelta(months=number * _MONTHS[self])
        return anchor + number * _SPANS[self]

    def number_at(self, anchor: datetime, moment: datetime) -> int:
        """The period that a moment falls in. Before the anchor, it is negative."""
        if self in _SPANS:
            return (moment - anchor) // _SPANS[self]
        number = ((moment.year - anchor.year) * 12 + moment.month - anchor.month) // _MONTHS[self]
        return number if self.start(anchor, number) <= moment else number - 1

    def around(self, anchor: datetime, moment: datetime) -> tuple[datetime, datetime]:
        """The start and end of the period that a moment falls in."""
        number = self.number_at(anchor, moment)
        return self.start(anchor, number), self.start(anchor, number + 1)


_SPANS = {Period.DAY: timedelta(days=1), Period.WEEK: timedelta(weeks=1)}
_MONTHS = {Period.MONTH: 1, Period.YEAR: 12}
