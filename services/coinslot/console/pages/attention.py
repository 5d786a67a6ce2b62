"""What needs a person now. Each check is one service's, and links to where it is put right."""

from datetime import timedelta
from functools import partial

from coinslot.api.entitlement.v1.plan_requests_pb2 import ListPlanRequestsRequest
from coinslot.api.entitlement.v1.plan_requests_pb2_grpc import PlanRequestServiceStub
from coinslot.api.media.v1.jobs_admin_pb2 import ListJobStatisticsRequest
from coinslot.api.media.v1.jobs_admin_pb2_grpc import JobAdminServiceStub
from coinslot.api.notifier.v1.support_pb2 import ListTicketsRequest
from coinslot.api.notifier.v1.support_pb2_grpc import SupportAdminServiceStub
from coinslot.api.payments.v1 import payments_admin_pb2
from coinslot.api.payments.v1.payments_admin_pb2_grpc import PaymentsAdminServiceStub
from coinslot.api.proxy.v1.backends_pb2 import ListBackendsRequest
from coinslot.api.proxy.v1.backends_pb2_grpc import BackendAdminServiceStub
from coinslot.api.session.v1.admin_pb2 import ListAllSessionsRequest
from coinslot.api.session.v1.admin_pb2_grpc import SessionAdminServiceStub
from coinslot.chassis.registry import SERVICES
from coinslot.console.failures import all_loaded
from coinslot.console.pages import activity, dead_letters, webhooks
from coinslot.console.routes import Blocks
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Notice
from coinslot.console.visit import Visit, url

_LONG_WAIT = timedelta(minutes=15)


async def load(visit: Visit) -> Blocks:
    checks = {f"The state of {service}": partial(_check, service) for service in SERVICES}
    return await all_loaded(visit, checks) or Notice("Nothing needs you right now.", "good")


def _notice(count: int, text: str, href: str, tone: cells.Tone, more: str = "") -> list[Notice]:
    """`text` has `{s}` where a plural goes. `more` is the cursor of a list that was cut short."""
    words = text.replace("{s}", "" if count == 1 else "s")
    return [Notice(f"{count:,}{'+' if more else ''} {words}", tone, href)] if count else []


async def _check(service: str, visit: Visit) -> Blocks:
    dead = (await dead_letters.dead_letters_of(visit, service)).total
    notices = _notice(
        dead, f"dead letter{{s}} in {service}", url("developers", "dead-letters"), "bad"
    )
    return notices + (await _CHECKS[service](visit) if service in _CHECKS else [])


async def _payments(visit: Visit) -> list[Notice]:
    stub = visit.api.stub(PaymentsAdminServiceStub)
    parked = await stub.ListInboxEntries(
        payments_admin_pb2.ListInboxEntriesRequest(status="parked")
    )
    problems = (
        await stub.GetReconciliation(payments_admin_pb2.GetReconciliationRequest())
    ).problem_count
    inbox = url("payments", "inbox", status="parked")
    return [
        *_notice(len(parked.entries), "parked payment{s}", inbox, "bad", parked.next_cursor),
        *_notice(problems, "problem{s} from reconciliation", inbox, "bad"),
    ]


async def _plan_requests(visit: Visit) -> list[Notice]:
    request = ListPlanRequestsRequest(status="pending")
    reply = await visit.api.stub(PlanRequestServiceStub).ListPlanRequests(request)
    text, page = "plan request{s} to decide", url("support", "plan-requests")
    return _notice(len(reply.requests), text, page, "warn", reply.next_cursor)


async def _backends_and_sessions(visit: Visit) -> list[Notice]:
    notices = []
    if visit.catalog.backends:
        reply = await visit.api.stub(BackendAdminServiceStub).ListBackends(ListBackendsRequest())
        for backend in reply.backends:
            text = f"failed call{{s}} to {backend.name} in the last hour"
            notices += _notice(backend.failed, text, url("activity", "backends"), "bad")
    if activity.has_sessions(visit.catalog):
        request = ListAllSessionsRequest(open_only=True, limit=1)
        queued = (await visit.api.stub(SessionAdminServiceStub).ListAllSessions(request)).queued
        notices += _notice(
            queued, "session{s} waiting for a GPU", url("activity", "sessions"), "warn"
        )
    return notices


async def _jobs(visit: Visit) -> list[Notice]:
    if not visit.catalog.runs_jobs:
        return []
    reply = await visit.api.stub(JobAdminServiceStub).ListJobStatistics(ListJobStatisticsRequest())
    failed = sum(queue.failed for queue in reply.statistics)
    page = url("activity", "jobs", status="failed")
    long_ago = (visit.now - _LONG_WAIT).timestamp()
    stuck = sum(0 < queue.oldest_queued_at.seconds < long_ago for queue in reply.statistics)
    return [
        *_notice(failed, "failed job{s} in the last hour", page, "bad"),
        *_notice(stuck, "job queue{s} over 15 minutes behind", url("activity", "jobs"), "warn"),
    ]


async def _conversations_and_webhooks(visit: Visit) -> list[Notice]:
    request = ListTicketsRequest(status="open", unanswered=True)
    reply = await visit.api.stub(SupportAdminServiceStub).ListTickets(request)
    waiting, more = len(reply.conversations), reply.next_cursor
    endpoints = await webhooks.endpoints_of(visit)
    page = url("developers", "webhooks", status="failed")
    return [
        *_notice(waiting, "conversation{s} to answer", url("support"), "warn", more),
        *_notice(sum(one.failed for one in endpoints), "undelivered webhook{s}", page, "bad"),
        *_notice(
            sum(one.disabled for one in endpoints), "disabled webhook endpoint{s}", page, "bad"
        ),
    ]


_CHECKS = {
    "billing-ledger": _payments,
    "entitlement": _plan_requests,
    "session-proxy": _backends_and_sessions,
    "media-worker": _jobs,
    "notifier": _conversations_and_webhooks,
}
