"""TermsService: the terms of many users at once, for the metered proxy."""

import asyncio
from dataclasses import dataclass
from uuid import UUID

from coinslot.api.entitlement.v1 import terms_pb2 as pb
from coinslot.chassis.db.user_shares import work_for
from coinslot.chassis.rpc.call import Call
from coinslot.entitlement.errors import NoSuchUser
from coinslot.entitlement.tiers.resolver import Terms
from coinslot.entitlement.usage.metering import Metering


@dataclass(frozen=True)
class TermsRpc:
    metering: Metering

    async def get_terms(self, request: pb.GetTermsRequest, _: Call) -> pb.GetTermsResponse:
        user_ids = list(map(UUID, request.user_ids))
        found = await self.metering.resolver.terms_of_all(user_ids)
        if request.skip_sync:
            unsynced = pb.Terms(unsynced=True)
            return pb.GetTermsResponse(
                terms=(self._message(t) if t.synced else unsynced for t in found)
            )
        work_for(user_ids)
        deleted: set[UUID] = set()

        async def sync(user_id: UUID) -> None:
            try:
                await self.metering.allowances.require_current(user_id)
            except NoSuchUser:
                deleted.add(user_id)

        users = list(zip(user_ids, found, strict=True))
        await asyncio.gather(*map(sync, {user_id for user_id, terms in users if not terms.synced}))
        return pb.GetTermsResponse(
            terms=(pb.Terms() if user_id in deleted else self._message(t) for user_id, t in users)
        )

    def _message(self, terms: Terms) -> pb.Terms:
        metering = self.metering
        return pb.Terms(
            tier=terms.entitlements.tier,
            priority=terms.entitlements.priority,
            lenient_units=[u for u in metering.catalog.units if metering.is_lenient(terms, u)],
        )
