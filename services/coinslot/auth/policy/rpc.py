from dataclasses import dataclass

from coinslot.api.auth.v1 import rate_limits_pb2 as pb
from coinslot.api.auth.v1.policy_pb2 import GetPolicyRequest, GetPolicyResponse
from coinslot.auth.policy import feed, rate_limits
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.rpc.call import Call


@dataclass
class PolicyRpc:
    database: Database
    clock: Clock

    async def get_policy(self, request: GetPolicyRequest, _: Call) -> GetPolicyResponse:
        return await feed.since(self.database, request.cursor, self.clock.now())


@dataclass
class RateLimitRpc:
    database: Database
    catalog: Catalog

    async def list_rate_limits(
        self, _request: pb.ListRateLimitsRequest, _: Call
    ) -> pb.ListRateLimitsResponse:
        async with self.database.transaction() as tx:
            overrides = await rate_limits.overrides(tx)
        return pb.ListRateLimitsResponse(rate_limits=overrides, defaults=rate_limits.defaults())

    async def set_rate_limit(
        self, request: pb.SetRateLimitRequest, call: Call
    ) -> pb.SetRateLimitResponse:
        limit = rate_limits.checked(self.catalog, request.route, request.tier, request.per_minute)
        async with self.database.transaction() as tx:
            call.before, call.after = await rate_limits.put(tx, limit), limit
        return pb.SetRateLimitResponse(rate_limit=limit)

    async def clear_rate_limit(
        self, request: pb.ClearRateLimitRequest, call: Call
    ) -> pb.ClearRateLimitResponse:
        async with self.database.transaction() as tx:
            call.before = await rate_limits.clear(tx, request.route, request.tier)
        return pb.ClearRateLimitResponse()
