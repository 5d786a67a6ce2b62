"""EntitlementService: what other services ask."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.entitlement.v1 import entitlement_pb2 as pb
from coinslot.chassis.rpc.call import Call
from coinslot.entitlement.enrolment import Enrolment
from coinslot.entitlement.tiers import messages
from coinslot.entitlement.tiers.resolver import Resolver


@dataclass(frozen=True)
class EntitlementRpc:
    enrolment: Enrolment
    resolver: Resolver

    async def enrol(self, request: pb.EnrolRequest, _: Call) -> pb.EnrolResponse:
        await self.enrolment.enrol(request.user)
        return pb.EnrolResponse()

    async def get_entitlements(
        self, request: pb.GetEntitlementsRequest, _: Call
    ) -> pb.GetEntitlementsResponse:
        terms = await self.resolver.terms_of(UUID(request.user_id))
        return pb.GetEntitlementsResponse(
            **messages.summary(self.resolver.catalog, terms.entitlements),
            deleted=terms.deleted,
            flags=terms.flags.on,
            enforcement_off=terms.flags.enforcement_off,
        )
