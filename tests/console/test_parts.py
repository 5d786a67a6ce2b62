"""How amounts, times and charts are written."""

from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import pytest

from coinslot.chassis.rpc.wire import timestamp
from coinslot.console.inputs import Inputs
from coinslot.console.ui import cells
from coinslot.console.ui.charts import Chart


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        (cells.money(1234.5, "usd"), "1,234.50 USD"),
        (cells.money(1200, "jpy"), "1,200 JPY"),
        (cells.money(0.0004, "eur"), "0.0004 EUR"),
        (cells.money(0, "eur"), "0.00 EUR"),
        (cells.money(None, "eur"), "unknown"),
        (cells.amount(1000, "credits"), "1,000 credits"),
        (cells.amount(-0.0), "0"),
        (cells.change(0.001), "+0.001"),
    ],
)
def test_an_amount_has_its_unit_and_is_never_rounded_to_nothing(cell, text):
    assert str(cell) == text


def test_times_have_their_zone_and_a_last_day_ends_at_its_midnight():
    noon = timestamp(datetime(2027, 7, 1, 12, tzinfo=UTC))
    assert cells.time(noon, ZoneInfo("Europe/Berlin")).text == "1 Jul 2027, 14:00 CEST"
    assert cells.time(noon, ZoneInfo("Asia/Dubai")).text == "1 Jul 2027, 16:00 UTC+04"
    # The clocks go forward on this day.
    end = Inputs("last=2027-03-28").end_of("last", ZoneInfo("Europe/Berlin"))
    assert end.ToDatetime(UTC) == datetime(2027, 3, 28, 22, tzinfo=UTC)


def test_a_chart_fits_both_periods_and_days_below_zero():
    chart = Chart("", "USD", date(2027, 1, 31), [15, 0, -10], [30, 0, 0])
    assert (chart.scale, chart.days) == (["30", "10", "-10"], ["31 Jan", "1 Feb", "2 Feb"])
    assert [(bar.y, bar.height) for bar in chart.bars] == [(37.5, 37.5), (75, 0), (75, 25)]
    assert chart.line == "0.5,0.0 1.5,75.0 2.5,75.0"
    assert Chart("", "USD", date(2027, 1, 31), [0], [0]).scale == ["1", "0.5", "0"]
