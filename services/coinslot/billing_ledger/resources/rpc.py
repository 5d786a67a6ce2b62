"""ResourceService."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.invoicing.v1 import resources_pb2 as pb
from coinslot.billing_ledger.resources import messages, rules, store
from coinslot.billing_ledger.resources.rentals import Rentals
from coinslot.billing_ledger.resources.tables import activities, customers, resources
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call


@dataclass(frozen=True)
class ResourceRpc:
    rentals: Rentals

    async def list_plans(self, _request: pb.ListPlansRequest, call: Call) -> pb.ListPlansResponse:
        offer = self.rentals.offer
        approval = customers.select().filter_by(user_id=call.user_id, status="approved")
        async with self.rentals.database.transaction() as tx:
            approved = await tx.scalar(approval) is not None
            left = max(offer.count - await store.count_claims(tx), 0)
        plans = map(messages.plan, rules.on_sale(offer).values())
        return pb.ListPlansResponse(plans=plans, slots_left=left, approved=approved)

    async def create_resource(
        self, request: pb.CreateResourceRequest, call: Call
    ) -> pb.CreateResourceResponse:
        resource = await self.rentals.create(call.user_id, request.plan)
        return pb.CreateResourceResponse(resource=messages.resource(resource))

    async def list_resources(
        self, request: pb.ListResourcesRequest, call: Call
    ) -> pb.ListResourcesResponse:
        page = Page.of(request.cursor, request.limit)
        async with self.rentals.database.transaction() as tx:
            found, cursor = await store.newest(
                tx, store.resource_of, resources, page, user_id=call.user_id
            )
        return pb.ListResourcesResponse(resources=map(messages.resource, found), next_cursor=cursor)

    async def get_resource(
        self, request: pb.GetResourceRequest, call: Call
    ) -> pb.GetResourceResponse:
        async with self.rentals.database.transaction() as tx:
            resource = await store.find(tx, call.user_id, UUID(request.id))
        return pb.GetResourceResponse(resource=messages.resource(resource))

    async def change_plan(self, request: pb.ChangePlanRequest, call: Call) -> pb.ChangePlanResponse:
        resource = await self.rentals.change_plan(call.user_id, UUID(request.id), request.plan)
        return pb.ChangePlanResponse(resource=messages.resource(resource))

    async def deactivate_resource(
        self, request: pb.DeactivateResourceRequest, call: Call
    ) -> pb.DeactivateResourceResponse:
        resource = await self.rentals.deactivate(call.user_id, UUID(request.id))
        return pb.DeactivateResourceResponse(resource=messages.resource(resource))

    async def reactivate_resource(
        self, request: pb.ReactivateResourceRequest, call: Call
    ) -> pb.ReactivateResourceResponse:
        resource = await self.rentals.reactivate(call.user_id, UUID(request.id))
        return pb.ReactivateResourceResponse(resource=messages.resource(resource))

    async def list_activities(
        self, request: pb.ListActivitiesRequest, call: Call
    ) -> pb.ListActivitiesResponse:
        page = Page.of(request.cursor, request.limit)
        async with self.rentals.database.transaction() as tx:
            resource = await store.find(tx, call.user_id, UUID(request.id))
            found, cursor = await store.newest(
                tx, store.Activity, activities, page, resource_id=resource.id
            )
        listed = [messages.activity(activity, resource.terms.currency) for activity in found]
        return pb.ListActivitiesResponse(activities=listed, next_cursor=cursor)
