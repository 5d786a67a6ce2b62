"""All that a billing screen shows, in one reply."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.entitlement.v1.tiers_pb2 import GetBillingResponse
from coinslot.api.ledger.v1.allowances_pb2 import GetUsageRequest
from coinslot.api.ledger.v1.allowances_pb2_grpc import AllowanceServiceStub
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import Conflict, Forbidden
from coinslot.entitlement.members import store as members
from coinslot.entitlement.tiers import messages, store
from coinslot.entitlement.tiers.allowances import Allowances
from coinslot.entitlement.tiers.granting import Granting
from coinslot.entitlement.tiers.rules import resolve, subscription_to_show


@dataclass(frozen=True)
class Billing:
    database: Database
    ledger: AllowanceServiceStub
    allowances: Allowances
    granting: Granting
    catalog: Catalog
    clock: Clock

    async def of_caller(self, user_id: UUID) -> GetBillingResponse:
        async with self.database.transaction() as tx:
            await members.ensure_exists(tx, user_id)
        return await self.of(user_id)

    async def of(self, user_id: UUID) -> GetBillingResponse:
        billing = await self.without_usage(user_id)
        await self.allowances.require_current(user_id)
        request = GetUsageRequest(user_ids=[str(user_id)], units=self.catalog.units.keys())
        billing.usage.extend(map(messages.usage, (await self.ledger.GetUsage(request)).accounts))
        return billing

    async def without_usage(self, user_id: UUID) -> GetBillingResponse:
        now, trial_available = self.clock.now(), True
        async with self.database.transaction() as tx:
            member = await members.lock(tx, user_id)
            grants = (await store.grants_of(tx, [user_id]))[user_id]
            try:
                await self.granting.trial_for(tx, member)
            except (Conflict, Forbidden):
                trial_available = False
        entitlements = resolve(self.catalog, grants, now)
        subscription = subscription_to_show(entitlements, grants)
        return GetBillingResponse(
            **messages.summary(self.catalog, entitlements),
            subscription=messages.subscription(subscription, now) if subscription else None,
            grants=map(messages.grant, entitlements.grants),
            trial_available=trial_available,
        )
