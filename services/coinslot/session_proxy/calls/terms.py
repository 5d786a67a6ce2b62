"""Users' terms, asked of entitlement in batches. Nothing is cached, so an upgrade works at once."""

from uuid import UUID

from coinslot.api.entitlement.v1.terms_pb2 import GetTermsRequest, Terms
from coinslot.api.entitlement.v1.terms_pb2_grpc import TermsServiceStub
from coinslot.catalog import Catalog
from coinslot.chassis.errors import Unauthenticated
from coinslot.chassis.work.batcher import Batcher

TIMEOUT_SECONDS = 4
LINGER_SECONDS = 0.006


class UserTerms:
    def __init__(self, stub: TermsServiceStub, catalog: Catalog) -> None:
        self._stub = stub
        self._features = {tier: catalog.features_of(tier) for tier in catalog.tiers}
        self.lookups = Batcher("proxy.terms", self._get_all, LINGER_SECONDS)

    async def of(self, user_id: UUID) -> Terms:
        terms = await self.lookups.do(user_id)
        if terms.unsynced:
            # The sync may wait for the user's account, so it is kept out of the batch.
            alone = GetTermsRequest(user_ids=[str(user_id)])
            [terms] = (await self._stub.GetTerms(alone, timeout=TIMEOUT_SECONDS)).terms
        if not terms.tier:
            raise Unauthenticated("This account has been deleted.")
        return terms

    def lacks(self, terms: Terms, feature: str | None) -> bool:
        return feature is not None and not self._features.get(terms.tier, {}).get(feature)

    async def _get_all(self, user_ids: list[UUID]) -> list[Terms]:
        request = GetTermsRequest(user_ids=map(str, user_ids), skip_sync=True)
        return list((await self._stub.GetTerms(request, timeout=TIMEOUT_SECONDS)).terms)
