"""The overview's charts, each with its title. A figure that is zero in both periods has none."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date

from coinslot.api.reports.v1.reports_pb2 import Report
from coinslot.console.ui import cells
from coinslot.console.ui.charts import Chart
from coinslot.console.visit import Visit

Charts = Iterator[tuple[str, Chart]]


def _chart(
    report: Report,
    title: str,
    unit: str,
    now: Sequence[float],
    before: Sequence[float],
    total: Callable[[float, str], cells.Cell] = cells.amount,
) -> Charts:
    if any(now) or any(before):
        totals = [total(sum(days), unit).text for days in (now, before)]
        none, first = [0.0] * len(report.days), date.fromisoformat(report.days[0])
        caption = f"{totals[0]} in all, {totals[1]} before"
        yield title, Chart(caption, unit, first, now or none, before or none)


def of_money(report: Report, before: Report) -> Charts:
    nets, earlier = (
        {one.currency.upper(): one.daily_net for one in period.revenue.currencies}
        for period in (report, before)
    )
    for code in sorted(nets | earlier):
        days = (nets.get(code, ()), earlier.get(code, ()))
        yield from _chart(report, f"Net revenue in {code}", code, *days, cells.money)
    code = report.margin.currency.upper()
    if code and report.margin.HasField("cost") and before.margin.HasField("cost"):
        cost, earlier_cost = (
            [
                sum(day)
                for day in zip(*filter(None, (u.daily_cost for u in period.units)), strict=True)
            ]
            for period in (report, before)
        )
        yield from _chart(report, f"Cost of use in {code}", code, cost, earlier_cost, cells.money)
    new = (report.subscribers.daily_new, before.subscribers.daily_new)
    yield from _chart(report, "New subscribers", "new", *new)


def of_use(visit: Visit, report: Report, before: Report) -> Charts:
    earlier = {unit.unit: unit.daily_used for unit in before.units}
    for unit in report.units:
        label, days = visit.label(unit.unit), (unit.daily_used, earlier.get(unit.unit, ()))
        yield from _chart(report, f"{cells.sentence(label)} used", label, *days)
