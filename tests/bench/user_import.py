"""Importing 100,000 users, against 10,000: the whole command's time, and the peaks of memory.

Each size runs once, the smaller first, against one real stack that a short file has warmed.
"""

import asyncio
import contextlib
import json
import os
import time
from asyncio.subprocess import PIPE

import psutil

from tests.bench.rows import Row
from tests.processes import COINSLOT, Up

_ADMIN, _PASSWORD = "root@example.com", b"password of the benchmark\n"


async def _admin(env, *words):
    return await asyncio.create_subprocess_exec(
        COINSLOT, "admin", *words, env=env, stdin=PIPE, stdout=PIPE
    )


async def _import(up, env, file, count):
    """The seconds taken, and the peak resident MiB of the command and of auth."""
    with file.open("w") as out:
        out.write("email,provider,subject,tier,tier_ends,gpu_seconds,jobs\n")
        for n in range(count):
            tier = "creator,2999-01-31" if n % 10 == 0 else ","
            out.write(f"u{count}-{n}@example.com,apple,{count}.{n},{tier},{n % 900}.5,{n % 7}\n")
    auth, began = psutil.Process(up.pid_of("auth")), time.perf_counter()
    command = await _admin(env, "users", "import", file, "--json")
    ended = asyncio.create_task(command.communicate())
    peaks = {psutil.Process(command.pid): 0, auth: 0}
    while not (await asyncio.wait([ended], timeout=0.1))[0]:
        for process, peak in peaks.items():
            with contextlib.suppress(psutil.NoSuchProcess):
                peaks[process] = max(peak, process.memory_info().rss / 2**20)
    assert json.loads(ended.result()[0])["added"] == count
    return time.perf_counter() - began, *peaks.values()


async def measure(folder):
    async with Up(folder / "data") as up:
        await up.ready()
        env = os.environ | up.environment | {"XDG_CONFIG_HOME": str(folder), "COINSLOT_URL": up.url}
        for step in ("create", "login"):
            await (await _admin(env, step, _ADMIN)).communicate(_PASSWORD)
        _, few, many = [
            await _import(up, env, folder / "in.csv", n) for n in (1000, 10_000, 100_000)
        ]
    return [
        Row("Importing 100,000 users, against 10,000", "s", many[0], few[0], at_most=12),
        Row("Peak memory of the command in the same", "MiB", many[1], few[1], at_most=1.25),
        Row("Peak memory of auth in the same", "MiB", many[2], few[2], at_most=1.25),
    ]
