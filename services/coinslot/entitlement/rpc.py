from dataclasses import dataclass
from uuid import UUID

from coinslot.api.entitlement.v1 import entitlement_pb2 as pb
from coinslot.chassis.call import Call
from coinslot.chassis.catalog import Catalog
from coinslot.entitlement.enrolment import Enrolment


@dataclass
class EntitlementRpc:
    enrolment: Enrolment
    catalog: Catalog

    async def enrol(self, request: pb.EnrolRequest, _: Call) -> pb.EnrolResponse:
        await self.enrolment.enrol(UUID(request.user.user_id))
        return pb.EnrolResponse()

    async def get_entitlements(
        self, _request: pb.GetEntitlementsRequest, _: Call
    ) -> pb.GetEntitlementsResponse:
        tier = self.catalog.tiers[self.catalog.default_tier]
        limits = pb.TierLimits(
            max_projects=tier.max_projects,
            storage_bytes=tier.storage,
            export_retention_days=tier.export_retention_days,
            ai_director=tier.ai_director,
            support=tier.support,
        )
        return pb.GetEntitlementsResponse(
            tier=self.catalog.default_tier, priority=tier.priority, limits=limits
        )
