"""Ten minutes of users who jam, buy and edit, with bursts of reads: does any process grow?

Caches and pools fill in the first minutes, so the fourth is the baseline of the tenth.
"""

import asyncio
import statistics
import time
from contextlib import suppress

import psutil

from tests.bench import balance
from tests.bench.rows import Row
from tests.faults.chaos import outside, run, users
from tests.faults.chaos.users import editing
from tests.faults.chaos.users.app import App
from tests.processes import Up

MINUTES = 10
USERS = 50
NATS = "nats-server"


def megabytes(up):
    """The resident size of each of our own processes, and of Envoy and NATS, by name."""
    sizes = {}
    for child in psutil.Process(up.process.pid).children():
        with suppress(psutil.NoSuchProcess):
            name = " ".join(child.cmdline()).partition(" serve ")[2] or child.name()
            sizes[name] = child.memory_info().rss / 1e6
    return sizes


async def measure(folder):
    async with (
        outside.running(folder, seed=1) as world,
        Up(folder / "data", **world.environment, COINSLOT_RATE_LIMITS="off") as up,
        run.scene_of(folder, world, [up.url], pause_seconds=USERS / 5) as scene,
    ):
        burst = balance.reads(up.port, await balance.sign_in_users(up))
        apps = [App(scene, f"user-{n}", 1) for n in range(USERS)]
        started, by_minute = time.monotonic(), [[] for _ in range(MINUTES)]
        scene.ends_at = started + 60 * MINUTES
        living = asyncio.create_task(users.regulars(apps, others=[editing]))
        while (minute := int(time.monotonic() - started) // 60) < MINUTES:
            await burst()
            by_minute[minute].append(megabytes(up))
            await asyncio.sleep(3)
        await living
        assert not [surprise for app in apps for surprise in app.diary.surprises]
    early, late = (
        {name: statistics.median(sizes[name] for sizes in samples) for name in samples[0]}
        for samples in (by_minute[3], by_minute[-1])
    )
    worst = max(late.keys() - {NATS}, key=lambda name: late[name] / early[name])
    totals = sum(late.values()), sum(early.values())
    return [
        Row("Memory in a soak's minute 10, against 4", "MB", *totals, at_most=1.05),
        Row(f"Of ours, what grew most ({worst})", "MB", late[worst], early[worst], at_most=1.1),
        Row("The same for NATS", "MB", late[NATS], early[NATS], at_most=1.1),
    ]
