from datetime import UTC, datetime

import pytest

from coinslot.billing_ledger.ledger.rules.periods import Period


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


@pytest.mark.parametrize(
    ("period", "anchor", "moment", "start", "end"),
    [
        ("month", "2099-01-31", "2099-01-31", "2099-01-31", "2099-02-28"),
        ("month", "2099-01-31", "2099-02-27T23:59:59.999999", "2099-01-31", "2099-02-28"),
        ("month", "2099-01-31", "2099-02-28", "2099-02-28", "2099-03-31"),
        ("month", "2099-01-31", "2099-03-30", "2099-02-28", "2099-03-31"),
        ("month", "2099-01-31", "2104-02-28", "2104-01-31", "2104-02-29"),
        ("month", "2099-01-15T12:00", "2099-02-15T11:59", "2099-01-15T12:00", "2099-02-15T12:00"),
        ("month", "2099-03-31", "2099-03-01", "2099-02-28", "2099-03-31"),
        ("year", "2096-02-29", "2097-02-28", "2097-02-28", "2098-02-28"),
        ("year", "2096-02-29", "2104-02-28", "2103-02-28", "2104-02-29"),
        ("week", "2099-01-01", "2099-01-15", "2099-01-15", "2099-01-22"),
        ("day", "2099-01-10T06:00", "2099-01-02", "2099-01-01T06:00", "2099-01-02T06:00"),
    ],
)
def test_periods_are_half_open_and_keep_their_anchor_day(period, anchor, moment, start, end):
    period, anchor = Period(period), at(anchor)

    number = period.number_at(anchor, at(moment))

    assert (period.start(anchor, number), period.start(anchor, number + 1)) == (at(start), at(end))
