"""What the entitlement service hears from auth and from payments, and ways to look at a user."""

from uuid import UUID, uuid4

from coinslot.api.auth.v1.events_pb2 import UserIdentified
from coinslot.api.entitlement.v1 import entitlement_pb2, usage_pb2
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.api.entitlement.v1.usage_pb2_grpc import UsageServiceStub
from coinslot.api.payments.v1.events_pb2 import PaidTierChanged
from tests.clock import eventually
from tests.stack import ok


async def billing(user):
    return ok(await user.get("/api/v1/users/me/billing"))


async def usage(user, unit):
    return next(item for item in (await billing(user))["usage"] if item["unit"] == unit)


async def credits_of(user):
    """Straight from the ledger, which brings nothing in step."""
    units = ok(await user.get("/api/v1/credits"))["credits"]
    return {credit["unit"]: credit["available"] for credit in units if credit["available"]}


async def comes_to(user, unit, amount):
    async def has_it():
        return (await credits_of(user)).get(unit, 0) == amount

    await eventually(has_it)


async def entitlements(replica, user_id):
    request = entitlement_pb2.GetEntitlementsRequest(user_id=user_id)
    return await replica.stub(EntitlementServiceStub).GetEntitlements(request)


async def identify(stack, user_id=None, **facts):
    """Enrol a user as auth does, and return the id."""
    facts.setdefault("occurred_at", stack.clock.now())
    user = UserIdentified(user_id=user_id or str(uuid4()), **facts)
    await stack.stub(EntitlementServiceStub, "auth").Enrol(entitlement_pb2.EnrolRequest(user=user))
    return user.user_id


async def deliver(stack, service, event):
    """Publish an event from a service, and wait until entitlement has handled it."""
    consumer = f"entitlement_{event.DESCRIPTOR.name}"

    async def handled():
        query = "SELECT FROM handled_events WHERE consumer = $1"
        return len(await stack.sql("entitlement", query, consumer))

    async def one_more():
        return await handled() > before

    before, host = await handled(), stack.hosts[service]
    async with host.database.transaction() as tx:
        await host.outbox.publish(tx, event)
    await eventually(one_more)


async def give(admin, user, tier, **terms):
    path = f"/api/v1/admin/users/{user.id}/tiers"
    return ok(await admin.post(path, json={"tier": tier} | terms))["grant"]["id"]


async def hold(stack, user, unit, amount, key=None):
    request = usage_pb2.HoldUsageRequest(
        user_id=user.id, unit=unit, amount_milli=amount * 1000, idempotency_key=key or str(uuid4())
    )
    return (await stack.stub(UsageServiceStub).HoldUsage(request)).hold_id


async def spend(stack, user, unit, amount):
    hold_id = await hold(stack, user, unit, amount)
    request = usage_pb2.CaptureUsageRequest(
        user_id=user.id, hold_id=hold_id, amount_milli=amount * 1000
    )
    await stack.stub(UsageServiceStub).CaptureUsage(request)
    return hold_id


async def is_in_step(stack, user_id):
    query = "SELECT FROM members WHERE user_id = $1 AND (due_at IS NULL OR due_at > $2)"
    return await stack.sql("entitlement", query, UUID(user_id), stack.clock.now())


class Subscription:
    def __init__(self, stack, user, **state):
        self._stack = stack
        self._state = {
            "id": str(uuid4()),
            "user_id": user.id,
            "version": 0,
            "subscription": True,
            "provider": "stripe",
            "standing": "STANDING_ACTIVE",
            "renewed_at": stack.clock.now(),
        } | state
        self.id = self._state["id"]

    async def becomes(self, **changes):
        self._state |= {"version": self._state["version"] + 1} | changes
        await deliver(self._stack, "billing-ledger", PaidTierChanged(**self._state))
        return self
