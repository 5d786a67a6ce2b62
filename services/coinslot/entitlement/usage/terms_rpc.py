"""TermsService: the terms of many users at once, for the metered proxy."""

import asyncio
from dataclasses import dataclass

from coinslot.api.entitlement.v1 import terms_pb2 as pb
from coinslot.chassis.rpc.call import Call
from coinslot.entitlement.errors import NoSuchUser
from coinslot.entitlement.usage.metering import Metering


@dataclass(frozen=True)
class TermsRpc:
    metering: Metering

    async def get_terms(self, request: pb.GetTermsRequest, _: Call) -> pb.GetTermsResponse:
        # The resolver reads them all in one statement.
        return pb.GetTermsResponse(terms=await asyncio.gather(*map(self._of, request.user_ids)))

    async def _of(self, user_id: str) -> pb.Terms:
        metering = self.metering
        try:
            terms = await metering.terms_of(user_id, enrol=True)
        except NoSuchUser:
            return pb.Terms()
        return pb.Terms(
            tier=terms.entitlements.tier,
            priority=terms.entitlements.priority,
            lenient_units=[u for u in metering.catalog.units if metering.is_lenient(terms, u)],
        )
