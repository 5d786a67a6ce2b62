"""`GET /credits/balance` through the gateway, on 32 connections."""

from functools import partial

from tests.bench import bare, load
from tests.bench.rows import Row, alternately
from tests.processes import Up

# Enough that none of them reaches the route's rate limit.
USERS = 200


async def sign_in_users(up):
    return [await up.sign_in() for _ in range(USERS)]


def reads(port, users):
    requests = [load.get("/credits/balance", authorization=f"Bearer {u.token}") for u in users]
    return partial(load.per_second, port, requests)


async def measure(folder):
    async with (
        Up(folder / "limited") as up,
        Up(folder / "unlimited", COINSLOT_RATE_LIMITS="off") as unlimited,
    ):
        users = await sign_in_users(up)
        async with bare.running(up, users[0], folder) as (_, bare_port):
            ours, without_limits, baseline = await alternately(
                reads(up.port, users),
                reads(unlimited.port, await sign_in_users(unlimited)),
                reads(bare_port, users),
            )
    return [
        Row("Balance read, against the bare handler", "/s", ours, baseline, at_least=0.7),
        Row("Balance read, against rate limits off", "/s", ours, without_limits, at_least=0.9),
    ]
