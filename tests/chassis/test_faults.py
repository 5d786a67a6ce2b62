"""What `/readyz`, `doctor` and the metrics say of a fault that leaves routes working."""

import asyncio

import pytest

from coinslot.chassis import contract
from coinslot.chassis.db.database import Database, advisory_lock
from coinslot.chassis.errors import Unavailable
from tests.clock import eventually
from tests.stack import ok, refusal


async def test_a_fault_shows_everywhere_and_takes_no_route_down(stack, doctor):
    user, fault = await stack.sign_in(), "The café is closed. Open it."

    async def find():
        return fault

    async def readyz_is(status):
        stack.clock.advance(2)
        return (await stack.http.get("/readyz")).status_code == status

    await eventually(lambda: readyz_is(200))
    stack.hosts["auth"].watch("test", find)
    await eventually(lambda: readyz_is(503))
    assert await doctor(stack, "running replica") == fault
    ok(await user.get("/api/v1/users/me"))
    ok(await stack.http.get("/healthz"))

    fault = None
    await eventually(lambda: readyz_is(200))
    assert await doctor(stack, "running replica") is None


@pytest.mark.long
@pytest.mark.services("auth")
async def test_a_504_comes_at_the_time_to_answer_and_not_at_the_limit_of_the_whole_call(stack):
    [rpc] = [r for r in contract.rpcs().values() if str(r.route).endswith("/auth/mock-login")]
    assert rpc.timeout_seconds == 15
    async with stack.hosts["auth"].database.transaction() as tx:
        await advisory_lock(tx, "identity:mock:ada")
        # The limit of the whole call is 20 s.
        async with asyncio.timeout(18):
            reply = await stack.http.post("/auth/mock-login", json={"test_user_id": "ada"})
    refusal(reply, 504, "TIMEOUT")
    assert reply.elapsed.total_seconds() > 14


async def test_a_full_disk_is_an_outage_and_a_fault(infrastructure):
    async with Database(infrastructure.postgres_url, "auth") as database:
        with pytest.raises(Unavailable):
            await database.fetch("DO $$ BEGIN RAISE disk_full; END $$")
        assert await database.reachable()
        assert "disk is full" in await database.fault()
