import asyncio

import pytest

from coinslot import catalog
from coinslot.api.auth.v1.events_pb2 import UserDeleted
from coinslot.chassis.errors import NotFound
from tests.billing_ledger.client import Client
from tests.clock import eventually
from tests.entitlement.world import Subscription, credits_of, deliver, give, hold, identify
from tests.stack import ok

NEW = {"gpu_seconds": 600, "ai_minutes": 30, "jobs": 100, "tokens": 50_000, "pages": 500}


async def welcome_of(stack, user_id):
    return (await Client(stack, user_id, "gpu_seconds").balance()).available_milli // 1000


async def test_a_new_user_has_credit_at_once_and_signing_in_again_adds_none(stack, user):
    assert await credits_of(user) == NEW
    await user.post("/credits/set", json={"seconds": 5})
    assert await credits_of(await user.sign_in()) == NEW | {"gpu_seconds": 5}


@pytest.mark.parametrize("down", ["entitlement", "billing-ledger"])
async def test_a_user_who_signs_up_during_an_outage_is_welcomed_after_it(stack, down):
    await stack.stop(down)
    user = await stack.sign_in()
    await stack.start(down)

    async def welcomed():
        return (await user.get("/api/v1/credits")).is_success and await credits_of(user) == NEW

    await eventually(welcomed)


async def test_a_welcome_cut_short_and_finished_under_a_new_catalog_is_not_doubled(
    stack, user, tmp_path
):
    await stack.stop("entitlement")
    await stack.sql("entitlement", "UPDATE members SET welcome_owed = true")
    changed = tmp_path / "catalog.toml"
    changed.write_text(catalog.DEFAULT.read_text().replace("gpu_seconds = 600", "gpu_seconds = 9"))
    await stack.start("entitlement", catalog=changed)

    async def finished():
        await user.sign_in()
        return await stack.sql("entitlement", "SELECT FROM members WHERE NOT welcome_owed")

    await eventually(finished)
    assert await credits_of(user) == NEW


async def test_the_welcome_waits_for_proof_and_goes_once_to_each_person(stack):
    ada = await identify(stack)
    assert await welcome_of(stack, ada) == 0
    assert await Client(stack, ada).standing() == (500_000, 0, 0)
    await identify(stack, ada, person_keys=["email"])
    await identify(stack, ada, person_keys=["email", "apple"])
    assert await welcome_of(stack, ada) == 600

    await deliver(stack, "auth", UserDeleted(user_id=ada))
    for keys in (["apple", "new email"], ["new email"]):
        assert await welcome_of(stack, await identify(stack, person_keys=keys)) == 0

    racers = await asyncio.gather(*(identify(stack, person_keys=["b", f"a{n}"]) for n in range(6)))
    assert sum([await welcome_of(stack, racer) for racer in racers]) == 600


async def test_deletion_erases_the_person_and_no_late_event_brings_them_back(stack, user, admin):
    await identify(stack, user.id, proved_email="ada@example.com")
    await give(admin, user, "viral")
    ok(await user.post("/api/v1/plan-requests", json={"tier": "hobby", "message": "I am Ada"}))
    ok(await admin.post("/api/v1/admin/flags", json={"name": "a"}))
    ok(await admin.post("/api/v1/admin/flags/a/users", json={"user_ids": [user.id]}))

    await deliver(stack, "auth", UserDeleted(user_id=user.id))
    await identify(stack, user.id, proved_email="ada@example.com", person_keys=["late"])
    await Subscription(stack, user).becomes(tier="viral")

    for table in ("tier_grants", "plan_requests", "flag_users"):
        assert await stack.sql("entitlement", f"SELECT * FROM {table}") == []
    [row] = await stack.sql("entitlement", "SELECT * FROM members WHERE user_id = $1", user.id)
    assert {name for name, value in row.items() if value} == {"user_id", "deleted", "version"}
    with pytest.raises(NotFound):
        await hold(stack, user, "pages", 1)
