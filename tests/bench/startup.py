"""A second `coinslot up`: the time until it is ready, and its memory at rest."""

import asyncio
import time

import psutil

from tests.bench.rows import Row
from tests.processes import Up

AT_REST_SECONDS = 10


async def measure(folder):
    up = Up(folder / "data")
    async with up:
        await up.sign_in()
    started = time.monotonic()
    async with up:
        ready_seconds = time.monotonic() - started
        await (await up.sign_in()).get("/credits/balance")
        await asyncio.sleep(AT_REST_SECONDS)
        processes = [psutil.Process(up.process.pid), *up.children()]
        # The proportional set size, which counts a shared page once in all.
        megabytes = sum(process.memory_full_info().pss for process in processes) / 1e6
    return [
        Row("A second `coinslot up` is ready in", "s", ready_seconds, at_most=15),
        Row("All its processes at rest", "MB", megabytes, at_most=1000),
    ]
