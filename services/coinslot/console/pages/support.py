"""Conversations with customers, and their requests for a plan."""

from coinslot.api.entitlement.v1 import plan_requests_pb2 as plans_pb2
from coinslot.api.entitlement.v1.plan_requests_pb2_grpc import PlanRequestServiceStub
from coinslot.api.notifier.v1 import support_pb2
from coinslot.api.notifier.v1.support_pb2_grpc import SupportAdminServiceStub
from coinslot.console.inputs import Inputs
from coinslot.console.routes import Blocks, Card, Done, Form, Page, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Facts, Message, Row, Table
from coinslot.console.ui.fields import LAST_DAY, TIER_REASON, Field
from coinslot.console.visit import Visit, url

routes = Routes("/support")

_AUTHORS = {"admin": "Support", "user": "Customer"}
_NOTE = Field("note", "Note", "lines", hint="The customer sees it.")


def _state(conversation: support_pb2.Conversation) -> cells.Cell:
    if conversation.status != "open":
        return cells.badge(conversation.status)
    return cells.badge("unanswered" if conversation.last_author == "user" else "answered")


@routes.page(tab="Conversations")
async def conversations(visit: Visit) -> Page:
    choices = {"": "Unanswered", "open": "Open", "closed": "Closed", "all": "All"}
    status = Field("status", "Status", choices=choices)
    return Page("Support", [Card("", _conversations)], visit.only_customer(), filters=[status])


async def _conversations(visit: Visit) -> Blocks:
    status = visit.query["status"]
    request = support_pb2.ListTicketsRequest(
        status="" if status == "all" else status or "open",
        unanswered=not status,
        user_id=visit.query["user"],
        cursor=visit.query["cursor"],
    )
    reply = await visit.api.stub(SupportAdminServiceStub).ListTickets(request)
    rows: list[Row] = [
        {
            "Subject": cells.link(found.subject, url("support", "conversations", found.id)),
            "Customer": visit.customer(found.user_id),
            "State": _state(found),
            "Priority": found.priority or None,
            "Last change": found.updated_at,
        }
        for found in reply.conversations
    ]
    empty = (
        "No conversations here. Customers start them in your app, if their tier has support."
        if status
        else "Nobody is waiting for an answer. Choose “All” for earlier conversations."
    )
    return Table(rows, empty, reply.next_cursor)


async def _conversation(visit: Visit) -> support_pb2.Conversation:
    request = support_pb2.GetTicketRequest(id=visit.path["id"])
    return (await visit.api.stub(SupportAdminServiceStub).GetTicket(request)).conversation


@routes.page("/conversations/{id}")
async def conversation(visit: Visit) -> Page:
    found = await _conversation(visit)
    messages = [
        Message(_AUTHORS[one.author], one.body, one.created_at, ours=one.author == "admin")
        for one in found.messages
    ]
    here, is_open = url("support", "conversations", found.id), found.status == "open"
    return Page(
        found.subject,
        [Card("", messages)],
        [visit.customer(found.user_id), _state(found)],
        [
            cells.submit("Close", f"{here}/close")
            if is_open
            else cells.submit("Reopen", f"{here}/reopen")
        ],
        form=(answer(visit), f"{here}/answer") if is_open else None,
    )


@routes.form("/conversations/{id}/answer")
def answer(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = support_pb2.AnswerTicketRequest(id=visit.path["id"], body=typed["body"])
        await visit.api.stub(SupportAdminServiceStub).AnswerTicket(request)
        return Done("Sent your answer.")

    body = Field("body", "Your answer", "lines", required=True)
    back = url("support", "conversations", visit.path["id"])
    return Form("Answer a customer", "Send", submit, back, [body])


@routes.form("/conversations/{id}/close")
def close(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = support_pb2.CloseTicketRequest(id=visit.path["id"])
        await visit.api.stub(SupportAdminServiceStub).CloseTicket(request)
        return Done("Closed the conversation.")

    return Form("Close a conversation", "Close", submit, url("support"))


@routes.form("/conversations/{id}/reopen")
def reopen(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = support_pb2.ReopenTicketRequest(id=visit.path["id"])
        await visit.api.stub(SupportAdminServiceStub).ReopenTicket(request)
        return Done("Reopened the conversation.")

    back = url("support", "conversations", visit.path["id"])
    return Form("Reopen a conversation", "Reopen", submit, back)


@routes.page("/plan-requests", "Plan requests")
async def plan_requests(_: Visit) -> Page:
    choices = {"": "Pending", "approved": "Approved", "rejected": "Rejected", "all": "All"}
    status = Field("status", "Status", choices=choices)
    return Page("Support", [Card("", _plan_requests)], filters=[status])


async def _plan_requests(visit: Visit) -> Blocks:
    status = visit.query["status"] or "pending"
    request = plans_pb2.ListPlanRequestsRequest(
        status="" if status == "all" else status, cursor=visit.query["cursor"]
    )
    reply = await visit.api.stub(PlanRequestServiceStub).ListPlanRequests(request)
    rows: list[Row] = [
        {
            **_asked(visit, found),
            "Status": [cells.badge(found.status), cells.note(found.note)],
            "Asked": found.created_at,
            "": [
                cells.button(verb.capitalize(), url("support", "plan-requests", found.id, verb))
                for verb in ("approve", "reject")
                if found.status == "pending"
            ],
        }
        for found in reply.requests
    ]
    empty = "No requests here. Customers can ask for a tier in your app."
    return Table(rows, empty, reply.next_cursor)


async def _plan_request(visit: Visit) -> Blocks:
    request = plans_pb2.ListPlanRequestsRequest(status="pending", limit=500)
    reply = await visit.api.stub(PlanRequestServiceStub).ListPlanRequests(request)
    return [Facts(_asked(visit, one)) for one in reply.requests if one.id == visit.path["id"]]


def _asked(visit: Visit, request: plans_pb2.PlanRequest) -> Row:
    return {
        "Customer": visit.customer(request.user_id),
        "Asks for": cells.words(request.tier),
        "Message": request.message,
    }


@routes.form("/plan-requests/{id}/approve")
def approve(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = plans_pb2.ApprovePlanRequestRequest(
            request_id=visit.path["id"],
            note=typed["note"],
            reason=typed["reason"],
            expires_at=typed.end_of("expires_at", visit.zone),
        )
        reply = await visit.api.stub(PlanRequestServiceStub).ApprovePlanRequest(request)
        return Done(f"Granted the tier {cells.words(reply.request.tier)}.")

    back, fields = url("support", "plan-requests"), [TIER_REASON, LAST_DAY, _NOTE]
    explanation = "The customer gets the tier that they asked for, at once."
    return Form(
        "Approve a plan request", "Approve", submit, back, fields, explanation, _plan_request
    )


@routes.form("/plan-requests/{id}/reject")
def reject(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = plans_pb2.RejectPlanRequestRequest(
            request_id=visit.path["id"], note=typed["note"]
        )
        await visit.api.stub(PlanRequestServiceStub).RejectPlanRequest(request)
        return Done("Rejected the request.")

    back = url("support", "plan-requests")
    return Form(
        "Reject a plan request",
        "Reject",
        submit,
        back,
        [_NOTE],
        subject=_plan_request,
        destructive=True,
    )
