"""A customer's purchases, credit history, sessions and jobs, merged by time."""

import asyncio
import re
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from google.protobuf.timestamp_pb2 import Timestamp

from coinslot.api.ledger.v1 import reversible_pb2
from coinslot.api.ledger.v1.admin_pb2 import ListUserHistoryRequest
from coinslot.api.ledger.v1.admin_pb2_grpc import CreditsAdminServiceStub
from coinslot.api.ledger.v1.credits_pb2 import HistoryEntry
from coinslot.api.ledger.v1.reversible_pb2_grpc import ReversibleServiceStub
from coinslot.api.media.v1.jobs_admin_pb2 import ListAllJobsRequest
from coinslot.api.media.v1.jobs_admin_pb2_grpc import JobAdminServiceStub
from coinslot.api.reports.v1.purchases_pb2 import ListAllPurchasesRequest
from coinslot.api.reports.v1.purchases_pb2_grpc import PurchaseListServiceStub
from coinslot.api.session.v1.admin_pb2 import ListAllSessionsRequest
from coinslot.api.session.v1.admin_pb2_grpc import SessionAdminServiceStub
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.wire import timestamp
from coinslot.console.failures import notice_of
from coinslot.console.pages import activity, payments
from coinslot.console.routes import Blocks
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Block, Row, Table
from coinslot.console.ui.cells import Value
from coinslot.console.ui.fields import Field, one_of
from coinslot.console.visit import Visit, url

PAGE = 50
_MAX_LIMIT = 500
_EPOCH = datetime.fromtimestamp(0, UTC)
_ENTRY_KINDS = {
    "usage": "Charge",
    "grant": "Credit added",
    "refund": "Charge refunded",
    "expiry": "Credit expired",
    "clawback": "Credit taken back",
    "repayment": "Debt repaid",
    "transfer": "Moved from a guest",
}
_REASONS = {"gpu_session": "GPU session", "admin_grant": "From an administrator"}


@dataclass(frozen=True)
class Event:
    at: Timestamp
    what: Value
    details: Value
    state: Value = None
    amount: Value = None
    button: Value = None
    # A change of tier writes an entry or two for each unit. Together they are one row.
    of_allowance: bool = False


@dataclass(frozen=True)
class Window:
    """The newest `limit` events of a user, before `until`."""

    user_id: str
    until: Timestamp | None
    limit: int


def filters(visit: Visit) -> list[Field]:
    return [one_of("show", *_sources(visit))]


def moment_of(microseconds: str) -> datetime:
    if not (microseconds.isdecimal() and len(microseconds) <= 17):
        raise Invalid("This address is incomplete. Open the customer's page again.")
    return _EPOCH + timedelta(microseconds=int(microseconds))


async def load(visit: Visit, user_id: str) -> Blocks:
    """A cursor is the time of the last event shown, and how many of that time have been shown."""
    last, _, count = visit.query["cursor"].partition("-")
    shown = int(count) if count.isdecimal() and len(count) <= 3 else 0
    until = timestamp(moment_of(last) + timedelta(microseconds=1)) if last else None
    window = Window(user_id, until, min(shown + PAGE + 1, _MAX_LIMIT))
    sources = _sources(visit)
    if visit.query["show"] in sources:
        sources = {visit.query["show"]: sources[visit.query["show"]]}
    results = await asyncio.gather(
        *(source(visit, window) for source in sources.values()), return_exceptions=True
    )
    notices: list[Block] = []
    events: list[Event] = []
    for name, result in zip(sources, results, strict=True):
        if isinstance(result, BaseException):
            notices.append(notice_of(result, cells.words(name)))
        else:
            events += result
    if len(notices) == len(sources):
        return notices
    events.sort(key=lambda event: -event.at.ToMicroseconds())
    end, cursor = shown + PAGE, ""
    if len(events) > end:
        at = events[end - 1].at
        cursor = f"{at.ToMicroseconds()}-{sum(event.at == at for event in events[:end])}"
    rows: list[Row] = [
        {
            "What": event.what,
            "Details": event.details,
            "State": event.state,
            "Amount": event.amount,
            "When": event.at,
            "": event.button,
        }
        for event in _with_allowances_joined(events[shown:end])
    ]
    empty = "Nothing yet. Purchases and charges appear here as they happen."
    return [*notices, Table(rows, empty, cursor)]


def _with_allowances_joined(events: Sequence[Event]) -> list[Event]:
    joined: list[Event] = []
    for event in events:
        last = joined[-1] if joined else None
        if last and event.of_allowance and replace(last, amount=event.amount) == event:
            joined[-1] = replace(last, amount=[event.amount, last.amount])
        else:
            joined.append(event)
    return joined


def reason_of(entry: HistoryEntry) -> str:
    if call := re.fullmatch(r"proxy:([^:]+):(.+)", entry.reason):
        return f"{call[2]} on {call[1]}"
    return _REASONS.get(entry.reason) or cells.words(entry.reason)


def _sources(visit: Visit) -> dict[str, Callable[[Visit, Window], Awaitable[list[Event]]]]:
    return {
        "credit": _credit,
        "purchases": _purchases,
        **({"sessions": _sessions} if activity.has_sessions(visit.catalog) else {}),
        **({"jobs": _jobs} if visit.catalog.runs_jobs else {}),
    }


async def reversible(
    visit: Visit, user_id: str, entries: Sequence[HistoryEntry]
) -> reversible_pb2.GetReversibleAmountsResponse:
    request = reversible_pb2.GetReversibleAmountsRequest(
        user_id=user_id,
        charge_ids=[
            entry.charge_id for entry in entries if entry.kind == "usage" and entry.charge_id
        ],
        grant_ids=[entry.grant_id for entry in entries if entry.kind == "grant" and entry.grant_id],
    )
    return await visit.api.stub(ReversibleServiceStub).GetReversibleAmounts(request)


async def _credit(visit: Visit, window: Window) -> list[Event]:
    request = ListUserHistoryRequest(by_charge=True, **vars(window))
    entries = (await visit.api.stub(CreditsAdminServiceStub).ListUserHistory(request)).entries
    left = await reversible(visit, window.user_id, entries)

    def event(entry: HistoryEntry) -> Event:
        at, state, button = str(entry.created_at.ToMicroseconds()), None, None
        if entry.kind == "usage":
            if left.refunded.get(entry.charge_id):
                state = cells.badge(
                    "partly_refunded" if left.refundable[entry.charge_id] else "refunded"
                )
            if left.refundable.get(entry.charge_id):
                form = url("customers", window.user_id, "charges", entry.charge_id, "refund", at=at)
                button = cells.button("Refund", form)
        elif entry.kind == "grant" and entry.grant_id in left.unspent:
            form = url("customers", window.user_id, "grants", entry.grant_id, "take-back", at=at)
            button = cells.button("Take back", form)
        amounts = [
            cells.change(entry.amount, visit.label(entry.unit)),
            cells.note(f"Debt {cells.change(entry.debt)}") if entry.debt else None,
            cells.note(f"{cells.amount(entry.waived)} waived") if entry.waived else None,
        ]
        if entry.kind in ("grant", "reset") and entry.reason.endswith("_allowance"):
            return Event(entry.created_at, "Allowance", reason_of(entry), None, amounts, None, True)
        what = _ENTRY_KINDS.get(entry.kind) or cells.words(entry.kind)
        details = [reason_of(entry), cells.code(entry.reference)]
        return Event(entry.created_at, what, details, state, amounts, button)

    return list(map(event, entries))


async def _purchases(visit: Visit, window: Window) -> list[Event]:
    request = ListAllPurchasesRequest(**vars(window))
    reply = await visit.api.stub(PurchaseListServiceStub).ListAllPurchases(request)
    return [
        Event(
            found.purchase.purchased_at,
            "Purchase",
            [
                f"{payments.product_of(visit, found)} · {payments.store_of(found)}",
                cells.code(found.purchase.store_id),
            ],
            cells.badge(found.purchase.status),
            payments.price_of(visit, found),
        )
        for found in reply.purchases
    ]


async def _sessions(visit: Visit, window: Window) -> list[Event]:
    request = ListAllSessionsRequest(**vars(window))
    reply = await visit.api.stub(SessionAdminServiceStub).ListAllSessions(request)
    return [
        Event(
            session.created_at,
            "GPU session",
            [activity.session_note(session), cells.code(session.session_id)],
            cells.badge(session.state),
            button=activity.close_button(visit, session),
        )
        for session in reply.sessions
    ]


async def _jobs(visit: Visit, window: Window) -> list[Event]:
    reply = await visit.api.stub(JobAdminServiceStub).ListAllJobs(
        ListAllJobsRequest(**vars(window))
    )
    return [
        Event(
            job.created_at,
            "Job",
            [cells.words(job.task or job.kind), cells.note(job.last_error), cells.code(job.id)],
            cells.badge(job.status),
            button=activity.cancel_button(visit, job),
        )
        for job in reply.jobs
    ]
