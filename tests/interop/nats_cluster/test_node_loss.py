import asyncio

import pytest

from coinslot.chassis.db.database import Database
from tests.clock import eventually
from tests.processes import coinslot
from tests.stack import ok


@pytest.fixture
async def heard_of(up):
    """Waits until the notifier knows these users, which it learns only from an event."""
    async with Database(up.environment["COINSLOT_DATABASE_URL"], "notifier") as database:

        async def knows(users):
            known = await database.fetch("SELECT user_id::text FROM recipients")
            return {user.id for user in users} <= {user_id for (user_id,) in known}

        yield lambda users: eventually(lambda: knows(users), timeout=60)


async def sign_up(up, count):
    return await asyncio.gather(*(up.sign_in() for _ in range(count)))


async def doctor(up):
    return await coinslot("doctor", "notifier", "--data-dir", up.data_dir)


async def all_is_well(up):
    await up.ready()
    status, output = await doctor(up)
    assert status == 0, output


async def test_events_flow_and_none_is_lost_when_the_streams_leader_dies(nodes, up, heard_of):
    async def leaders():
        return [node for node in nodes if await node.leads_the_stream()]

    users = await sign_up(up, 2)
    await heard_of(users)
    # Twice, so that the node that came back must carry the second loss.
    for _ in range(2):
        [leader] = await eventually(leaders)
        under_way = asyncio.create_task(sign_up(up, 10))
        users += await sign_up(up, 1)
        leader.kill()
        users += await under_way + await sign_up(up, 5)
        await heard_of(users)
        await all_is_well(up)
        leader.start()
        await eventually(leader.healthy, timeout=60)

    for user in users:
        entries = ok(await user.get("/api/v1/credits/history"))["entries"]
        assert [entry["amount"] for entry in entries] == [20]


async def test_without_a_majority_events_wait_and_doctor_says_why(nodes, up, heard_of):
    for node in nodes[:2]:
        node.kill()
    users = await sign_up(up, 3)
    status, output = await doctor(up)
    [line] = [line for line in output.splitlines() if "FAIL  NATS" in line]
    assert (status, "more than half" in line) == (1, True), output

    nodes[0].start()
    await heard_of(users)
    await all_is_well(up)
