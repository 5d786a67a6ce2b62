"""TierService."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.entitlement.v1 import tiers_pb2 as pb
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.entitlement import fields
from coinslot.entitlement.tiers import messages
from coinslot.entitlement.tiers.billing import Billing
from coinslot.entitlement.tiers.granting import Granting


@dataclass(frozen=True)
class TierRpc:
    granting: Granting
    billing: Billing
    catalog: Catalog
    clock: Clock

    async def list_tiers(self, _request: pb.ListTiersRequest, _: Call) -> pb.ListTiersResponse:
        names = self.catalog.tiers_by_rank
        return pb.ListTiersResponse(tiers=(messages.tier(self.catalog, name) for name in names))

    async def get_billing(self, _: pb.GetBillingRequest, call: Call) -> pb.GetBillingResponse:
        return await self.billing.of_caller(call.user_id)

    async def start_trial(self, _: pb.StartTrialRequest, call: Call) -> pb.StartTrialResponse:
        trial = await self.granting.start_trial(call.user_id)
        return pb.StartTrialResponse(tier=trial.tier, expires_at=timestamp(trial.expires_at))

    async def get_user_billing(
        self, request: pb.GetUserBillingRequest, _: Call
    ) -> pb.GetUserBillingResponse:
        read = self.billing.without_usage if request.without_usage else self.billing.of
        return pb.GetUserBillingResponse(billing=await read(UUID(request.user_id)))

    async def grant_tier(self, request: pb.GrantTierRequest, call: Call) -> pb.GrantTierResponse:
        before, after = await self.granting.grant(
            UUID(request.user_id),
            fields.one_of(self.catalog.tiers, request.tier, "tier"),
            messages.admin_reason(request.reason),
            fields.future_end(request, self.clock.now()),
        )
        call.before = messages.grant(before) if before else None
        call.after = grant = messages.grant(after)
        return pb.GrantTierResponse(grant=grant)

    async def revoke_tier(self, request: pb.RevokeTierRequest, call: Call) -> pb.RevokeTierResponse:
        revoked = await self.granting.revoke(UUID(request.user_id), UUID(request.grant_id))
        call.before = messages.grant(revoked)
        return pb.RevokeTierResponse()
