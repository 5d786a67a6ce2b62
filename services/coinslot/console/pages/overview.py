"""The first page: what needs attention, and the report against the period before."""

from collections.abc import AsyncIterator, Iterator
from datetime import date, timedelta

from google.protobuf.message import Message

from coinslot.api.reports.v1.reports_pb2 import GetReportRequest, ItemUse, Report
from coinslot.api.reports.v1.reports_pb2_grpc import ReportServiceStub
from coinslot.chassis.errors import Error, Invalid
from coinslot.console.failures import notice_of
from coinslot.console.pages import attention, report_charts
from coinslot.console.routes import Card, Download, Page, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Block, Figure, Figures, Remark, Row, Table
from coinslot.console.ui.fields import Field
from coinslot.console.visit import Visit, url

routes = Routes("")

_PERIODS = {"7": "7 days", "30": "30 days", "90": "90 days", "365": "Year"}
_USUAL_PERIOD = "30"
_HEAVIEST = 5


def _request(visit: Visit) -> GetReportRequest:
    period = visit.query["days"] or _USUAL_PERIOD
    if period not in _PERIODS:
        raise Invalid(f"days must be one of {', '.join(_PERIODS)}. For others, give from and to.")
    last = visit.query.day("to") or visit.now.astimezone(visit.zone).date()
    first = visit.query.day("from") or last - timedelta(days=int(period) - 1)
    return GetReportRequest(
        first_day=first.isoformat(),
        last_day=last.isoformat(),
        time_zone=str(visit.zone),
        include_sandbox=_sandbox(visit) == "yes",
    )


def _sandbox(visit: Visit) -> str:
    """A development stack has only test purchases."""
    return visit.query["sandbox"] or ("yes" if visit.development else "no")


@routes.page(tab="Overview")
async def overview(visit: Visit) -> Page:
    request, subtitle = GetReportRequest(), ""
    try:
        request = _request(visit)
        request.compare, request.heaviest = True, _HEAVIEST
        reply = await visit.api.stub(ReportServiceStub).GetReport(request)
    except Error as error:
        cards = [Card("", notice_of(error, "The report"))]
    else:
        cards = list(_cards(visit, reply.report, reply.previous))
        days = reply.report.days
        subtitle = (
            f"{_day(days[0])} to {_day(days[-1])} in {reply.report.time_zone},"
            f" against the {cells.count(len(days), 'day')} before"
        )
    filters = [
        Field("days", "Period", default=_USUAL_PERIOD, choices=_PERIODS, instead_of=("from", "to")),
        Field("from", "From", "date", default=request.first_day),
        Field("to", "To", "date", default=request.last_day),
        Field("sandbox", "", "hidden"),
    ]
    csv = url("report.csv", **{field.name: visit.query[field.name] for field in filters})
    return Page(
        "Overview",
        [Card("Needs attention", attention.load), *cards],
        subtitle,
        [cells.button("Download CSV", csv)],
        filters,
    )


@routes.page("/report.csv")
async def report_csv(visit: Visit) -> Download:
    request = _request(visit)

    async def chunks() -> AsyncIterator[bytes]:
        yield (await visit.api.stub(ReportServiceStub).GetReportCsv(request)).data

    name = f"report-{request.first_day}-to-{request.last_day}.csv"
    return Download(name, "text/csv; charset=utf-8", chunks())


def _day(text: str) -> str:
    day = date.fromisoformat(text)
    return f"{day.day} {day:%b %Y}"


def _known(message: Message, field: str) -> float | None:
    return getattr(message, field) if message.HasField(field) else None


def _trend(now: float | None, before: float | None, *, good: bool = True) -> cells.Value:
    """With `good`, more is better. Without, it is neither."""
    if now is None or before is None:
        return None
    if now == before:
        return "No change"
    if before <= 0:
        return f"From {cells.amount(round(before, 2))} before"
    tone: cells.Tone = ("good" if now > before else "bad") if good else ""
    text = f"{'↑' if now > before else '↓'} {abs(now - before) / before:,.0%}"
    return cells.Cell(text, "badge", tone=tone)


def _cards(visit: Visit, report: Report, before: Report) -> Iterator[Card]:
    yield Card("", [Figures(list(_headline(report, before))), *_remarks(visit, report)])
    for title, chart in report_charts.of_money(report, before):
        yield Card(title, chart, half=True)
    yield Card("Revenue by product", _products(visit, report))
    for title, chart in report_charts.of_use(visit, report, before):
        yield Card(title, chart, half=True)
    yield Card("Use and its cost", _use(visit, report))
    yield Card("Credit outstanding", _outstanding(visit, report), half=True)
    yield Card("Heaviest users", _heaviest(visit, report), half=True)


def _headline(report: Report, before: Report) -> Iterator[Figure]:
    nets, earlier = (
        {one.currency: one.net for one in r.revenue.currencies} for r in (report, before)
    )
    for currency in sorted(nets | earlier):
        net = nets.get(currency, 0)
        yield Figure(
            "Net revenue", cells.money(net, currency), _trend(net, earlier.get(currency, 0))
        )
    if not (nets or earlier):
        yield Figure("Net revenue", cells.amount(None if report.revenue.unpriced_payments else 0))
    currency = report.margin.currency
    for label, field in (("Cost of use", "cost"), ("Margin", "amount")):
        value = _known(report.margin, field)
        trend = _trend(value, _known(before.margin, field), good=field == "amount")
        yield Figure(label, cells.money(value, currency), trend if currency else None)
    subscribers, trials = report.subscribers, report.trials
    yield Figure(
        "Subscribers",
        cells.amount(subscribers.at_end),
        [
            _trend(subscribers.at_end, subscribers.at_start) if subscribers.at_start else None,
            f"{subscribers.new:,} new, {subscribers.lost:,} lost",
        ],
    )
    converted = f"{before.trials.converted:,} of {before.trials.ended:,} before"
    yield Figure(
        "Trials converted",
        cells.amount(trials.converted, f"of {trials.ended:,}"),
        [f"{trials.started:,} began", f"· {converted}" if before.trials.ended else None],
    )


def _remarks(visit: Visit, report: Report) -> Iterator[Block]:
    revenue, included = report.revenue, _sandbox(visit) == "yes"
    remarks: list[cells.Value] = [report.margin.unknown_because]
    if revenue.unpriced_payments:
        payments = cells.count(revenue.unpriced_payments, "payment")
        remarks.append(f"Revenue leaves out {payments} whose price the store did not report.")
    if report.trials.incomplete:
        remarks.append("Not every trial was recorded this far back.")
    if revenue.sandbox_payments:
        payments = cells.count(revenue.sandbox_payments, "test payment")
        remarks += [
            f"These figures {'include' if included else 'leave out'} {payments}.",
            cells.link(
                "Leave out test payments" if included else "Include test payments",
                visit.here(sandbox="no" if included else "yes"),
            ),
        ]
    if any(remarks):
        yield Remark(remarks)


def _products(visit: Visit, report: Report) -> Table:
    rows: list[Row] = [
        {
            "Product": visit.product(line.product) or "Not in the catalog",
            "Store": cells.store(line.store),
            "Payments": line.payments,
            "Paid": cells.money(_known(line, "gross"), line.currency),
            "Refunded": cells.money(_known(line, "refunded"), line.currency),
            "Net": cells.money(_known(line, "net"), line.currency),
        }
        for line in report.revenue.products
    ]
    return Table(rows, "Nothing was sold on these days. Try a longer period.")


def _use(visit: Visit, report: Report) -> Table:
    def name(item: ItemUse) -> str:
        return item.name or {"session": "GPU sessions"}.get(item.kind, "Your server's charges")

    rows: list[Row] = [
        {
            "Used on": name(item),
            "Kind": cells.words(item.kind) + (f" of {item.backend}" if item.backend else ""),
            "Used": visit.amount(item.used, unit.unit),
            "Refunded": visit.amount(item.refunded, unit.unit),
            "Cost to you": cells.money(_known(item, "cost"), report.margin.currency),
        }
        for unit in report.units
        for item in unit.items
    ]
    return Table(rows, "Nothing was used on these days. Try a longer period.")


def _outstanding(visit: Visit, report: Report) -> Table:
    rows: list[Row] = [
        {
            "Unit": cells.sentence(visit.label(unit.unit)),
            "Bought": cells.amount(unit.outstanding.bought),
            "Given": cells.amount(unit.outstanding.given),
            "Allowances": cells.amount(unit.outstanding.allowances),
            "Debt": cells.amount(
                unit.outstanding.debt, tone="bad" if unit.outstanding.debt else ""
            ),
        }
        for unit in report.units
        if unit.outstanding.ListFields()
    ]
    return Table(rows, "Nobody had credit when this period ended.")


def _heaviest(visit: Visit, report: Report) -> Table:
    rows: list[Row] = [
        {"Customer": visit.customer(user.user_id), "Used": visit.amount(user.used, unit.unit)}
        for unit in report.units
        for user in unit.heaviest_users
    ]
    return Table(rows, "Nobody used credit on these days.")
