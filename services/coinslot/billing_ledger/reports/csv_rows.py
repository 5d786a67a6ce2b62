"""A report as one table with a row for each figure, which a spreadsheet can filter and pivot."""

from collections.abc import Iterator
from typing import NamedTuple

from google.protobuf.message import Message

from coinslot.api.reports.v1 import reports_pb2 as pb
from coinslot.chassis.csv_text import Cell

UNKNOWN = "unknown"


class _Figure(NamedTuple):
    figure: str
    # The store, the kind of item, or `user`. Both are empty for a total.
    group: str
    name: str
    unit: str
    value: Cell
    # The number of the day, if the figure is not for the whole range.
    day: int | None = None


def rows(*reports: pb.Report) -> Iterator[tuple[Cell, ...]]:
    yield ("first_day", "last_day", "time_zone", *_Figure._fields[:-1], "period")
    for report in reports:
        days = report.days
        for *cells, day in (*_money(report), *_people(report), *_credit(report)):
            if day is None:
                yield days[0], days[-1], report.time_zone, *cells, "range"
            else:
                yield days[day], days[day], report.time_zone, *cells, "day"


def _money(report: pb.Report) -> Iterator[_Figure]:
    revenue, amounts = report.revenue, "gross refunded net"
    for total in revenue.currencies:
        yield from _fields(total, "revenue_", f"payments {amounts}", total.currency)
    for line in revenue.products:
        fields = f"payments {amounts}"
        yield from _fields(line, "revenue_", fields, line.currency, line.store, line.product)
    yield from _fields(revenue, "", "unpriced_payments sandbox_payments", "")
    yield from _fields(report.margin, "margin_", "cost known_cost amount", report.margin.currency)


def _people(report: pb.Report) -> Iterator[_Figure]:
    yield from _fields(report.subscribers, "subscribers_", "at_start new lost at_end", "")
    yield from _fields(report.trials, "trials_", "started ended converted incomplete", "")


def _credit(report: pb.Report) -> Iterator[_Figure]:
    """A cost is in the margin's currency. Its `unit` is that of the use which it is the cost of."""
    for unit in report.units:
        yield from _fields(unit, "", "used refunded cost", unit.unit)
        for item in unit.items:
            name = f"{item.backend} {item.name}".strip()
            yield from _fields(item, "", "used refunded cost", unit.unit, item.kind, name)
        for user in unit.heaviest_users:
            yield from _fields(user, "", "used", unit.unit, "user", user.user_id)
        yield from _fields(
            unit.outstanding, "outstanding_", "bought given allowances debt", unit.unit
        )


def _fields(
    message: Message, prefix: str, fields: str, unit: str, group: str = "", name: str = ""
) -> Iterator[_Figure]:
    """The named fields, each followed by its daily values if the message has them."""
    for field in fields.split():
        missing = message.DESCRIPTOR.fields_by_name[field].has_presence and not message.HasField(
            field
        )
        value = UNKNOWN if missing else +getattr(message, field)
        yield _Figure(prefix + field, group, name, unit, value)
        for day, value in enumerate(getattr(message, f"daily_{field}", ())):
            yield _Figure(prefix + field, group, name, unit, value, day)
