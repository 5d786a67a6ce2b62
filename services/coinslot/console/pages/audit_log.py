"""What administrators have done."""

import re

from google.protobuf.struct_pb2 import Struct

from coinslot.api.auth.v1.admin_pb2 import AuditEntry, SearchAuditLogRequest
from coinslot.api.auth.v1.admin_pb2_grpc import AuditLogServiceStub
from coinslot.console.routes import Blocks, Card, Page, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Row, Table
from coinslot.console.ui.fields import Field
from coinslot.console.visit import Visit

routes = Routes("/developers/audit-log")


@routes.page(tab="Audit log")
async def audit_log(visit: Visit) -> Page:
    filters = [
        Field("show", "Show", choices={"": "Changes", "all": "Reads too"}),
        Field("text", "Text or support id", "search"),
        Field("action", "Action"),
        Field("admin", "Administrator"),
        Field("from", "From", "date"),
        Field("to", "To", "date"),
        Field("user", "", "hidden"),
    ]
    return Page("Developers", [Card("", _entries)], visit.only_customer(), filters=filters)


async def _entries(visit: Visit) -> Blocks:
    query = visit.query
    request = SearchAuditLogRequest(
        changes_only=query["show"] != "all",
        text=query["text"],
        # The page writes RefundUserCharge with spaces.
        action=query["action"].replace(" ", ""),
        admin=query["admin"],
        user_id=query["user"],
        since=query.start_of("from", visit.zone),
        until=query.end_of("to", visit.zone),
        cursor=query["cursor"],
    )
    reply = await visit.api.stub(AuditLogServiceStub).SearchAuditLog(request)
    rows: list[Row] = [
        {
            "Action": [_in_words(entry.action), cells.note(_reason(entry))],
            "Customer": visit.customer(entry.user_id),
            "By": [entry.admin_email, cells.note(entry.address)],
            "Outcome": cells.Cell("OK", "badge", tone="good")
            if entry.outcome == "OK"
            else cells.badge(entry.outcome, "bad"),
            "When": entry.occurred_at,
            "Details": _details(entry),
        }
        for entry in reply.entries
    ]
    empty = "Nothing matches. An entry arrives a moment after its call; try fewer filters too."
    return Table(rows, empty, reply.next_cursor)


def _in_words(action: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", action.rpartition("/")[2]).capitalize()


def _reason(entry: AuditEntry) -> str:
    return entry.request.fields["reason"].string_value if "reason" in entry.request else ""


def _details(entry: AuditEntry) -> cells.Cell | None:
    details = Struct()
    for name in ("support_id", "request", "before", "after"):
        if len(value := getattr(entry, name)):
            details[name] = value
    return cells.document(details)
