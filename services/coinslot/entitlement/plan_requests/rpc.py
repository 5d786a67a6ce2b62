"""PlanRequestService."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.entitlement.v1 import plan_requests_pb2 as pb
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.entitlement import fields
from coinslot.entitlement.plan_requests.requests import Change, PlanRequest, PlanRequests, Status
from coinslot.entitlement.tiers import messages


@dataclass(frozen=True)
class PlanRequestRpc:
    plan_requests: PlanRequests
    catalog: Catalog
    clock: Clock

    async def request_plan(
        self, request: pb.RequestPlanRequest, call: Call
    ) -> pb.RequestPlanResponse:
        tier = fields.one_of(self.catalog.tiers, request.tier, "tier")
        asked = await self.plan_requests.ask(call.user_id, tier, request.message.strip())
        return pb.RequestPlanResponse(request=_message(asked))

    async def list_own_plan_requests(
        self, request: pb.ListOwnPlanRequestsRequest, call: Call
    ) -> pb.ListOwnPlanRequestsResponse:
        page = Page.of(request.cursor, request.limit)
        found, cursor = await self.plan_requests.page(page, user_id=call.user_id)
        return pb.ListOwnPlanRequestsResponse(requests=map(_message, found), next_cursor=cursor)

    async def cancel_plan_request(
        self, request: pb.CancelPlanRequestRequest, call: Call
    ) -> pb.CancelPlanRequestResponse:
        cancelled = await self.plan_requests.cancel(call.user_id, UUID(request.request_id))
        return pb.CancelPlanRequestResponse(request=_message(cancelled))

    async def list_plan_requests(
        self, request: pb.ListPlanRequestsRequest, _: Call
    ) -> pb.ListPlanRequestsResponse:
        where = {}
        if request.status.strip():
            where["status"] = fields.one_of(list(Status), request.status, "status")
        found, cursor = await self.plan_requests.page(
            Page.of(request.cursor, request.limit), **where
        )
        return pb.ListPlanRequestsResponse(requests=map(_message, found), next_cursor=cursor)

    async def approve_plan_request(
        self, request: pb.ApprovePlanRequestRequest, call: Call
    ) -> pb.ApprovePlanRequestResponse:
        change = await self.plan_requests.approve(
            UUID(request.request_id),
            request.note.strip(),
            messages.admin_reason(request.reason),
            fields.future_end(request, self.clock.now()),
        )
        return pb.ApprovePlanRequestResponse(request=_audited(change, call))

    async def reject_plan_request(
        self, request: pb.RejectPlanRequestRequest, call: Call
    ) -> pb.RejectPlanRequestResponse:
        change = await self.plan_requests.reject(UUID(request.request_id), request.note.strip())
        return pb.RejectPlanRequestResponse(request=_audited(change, call))


def _audited(change: Change, call: Call) -> pb.PlanRequest:
    before, after = map(_message, change)
    call.before, call.after, call.affected_user_id = before, after, after.user_id
    return after


def _message(request: PlanRequest) -> pb.PlanRequest:
    return pb.PlanRequest(
        id=str(request.id),
        user_id=str(request.user_id),
        tier=request.tier,
        message=request.message,
        status=request.status,
        note=request.note,
        created_at=timestamp(request.created_at),
        decided_at=timestamp(request.decided_at),
    )
