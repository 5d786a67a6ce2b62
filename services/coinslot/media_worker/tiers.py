"""What a user's tier allows. Only the API role asks."""

from uuid import UUID

from coinslot.api.entitlement.v1.entitlement_pb2 import (
    GetEntitlementsRequest,
    GetEntitlementsResponse,
)
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub


class Tiers:
    def __init__(self, stub: EntitlementServiceStub) -> None:
        self._stub = stub

    async def of(self, user_id: UUID) -> GetEntitlementsResponse:
        return await self._stub.GetEntitlements(GetEntitlementsRequest(user_id=str(user_id)))

    async def storage_bytes(self, user_id: UUID) -> int:
        return int((await self.of(user_id)).limits.storage_bytes)
