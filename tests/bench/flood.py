"""A bystander's median balance read while one user floods on 100 connections, against no flood.

The flood comes from a process of its own, so that the bystander's client does not queue behind it.
Each round has a new flooder, who starts with their whole rate limit. The bystander reads every
20 ms, in a flood and without one.
"""

import asyncio
import statistics
import sys
import time
from functools import partial

import uvloop

from tests.bench import load
from tests.bench.rows import Row, alternately
from tests.processes import Up
from tests.stack import ok

CONNECTIONS = 100
SECONDS = 3
FLOODS = {
    "balance reads": "/credits/balance",
    "history reads": "/api/v1/credits/history",
    "forbidden calls": "/api/v1/credits/admin/users/00000000-0000-0000-0000-000000000000",
}


async def median_read_ms(up):
    bystander, times = await up.sign_in(), []
    until = time.monotonic() + SECONDS
    while time.monotonic() < until:
        began = time.perf_counter()
        ok(await bystander.get("/credits/balance"))
        times.append(1000 * (time.perf_counter() - began))
        await asyncio.sleep(0.02)
    return statistics.median(times)


async def in_a_flood(up, path):
    flooder = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", __name__, str(up.port), path, (await up.sign_in()).token),
        stdout=asyncio.subprocess.PIPE,
    )
    await flooder.stdout.readline()
    try:
        return await median_read_ms(up)
    finally:
        assert await flooder.wait() == 0


async def measure(folder):
    async with Up(folder / "data") as up:
        floods = [partial(in_a_flood, up, path) for path in FLOODS.values()]
        quiet, *flooded = await alternately(partial(median_read_ms, up), *floods, rounds=3)
    return [
        Row(f"A bystander's read in a flood of {name}, against none", "ms", ms, quiet, at_most=3)
        for name, ms in zip(FLOODS, flooded, strict=True)
    ]


if __name__ == "__main__":
    port, path, token = sys.argv[1:]
    requests = [load.get(path, authorization=f"Bearer {token}")]
    print("flooding", flush=True)
    uvloop.run(load.per_second(int(port), requests, connections=CONNECTIONS, seconds=SECONDS + 0.5))
