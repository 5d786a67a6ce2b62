"""Acknowledging RevenueCat's events while its API hangs."""

import asyncio
import statistics
import time
from functools import partial

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from tests.bench.rows import Row, alternately
from tests.clock import eventually
from tests.fakes.revenuecat import FakeRevenueCat
from tests.fakes.stripe.server import hanging
from tests.processes import Up

EVENTS = 40


async def acknowledging(revenuecat, up, database, user, *, hang):
    """The median in milliseconds. Each event makes the worker read the buyer's record."""
    revenuecat.faults[:] = [hanging] * hang
    times = []
    for _ in range(EVENTS):
        revenuecat.transactions.clear()
        revenuecat.buy("gpu_10_minutes", user)
        started = time.perf_counter()
        (await revenuecat.post(up.http, *revenuecat.take_events())).raise_for_status()
        times.append(time.perf_counter() - started)
        # Time for a healthy worker to finish, or its work would slow the baseline.
        await asyncio.sleep(0.05)
    revenuecat.faults.clear()

    async def drained():
        return not await database.fetch("SELECT FROM inbox WHERE status <> 'done'")

    await eventually(drained, timeout=60)
    return 1000 * statistics.median(times)


async def measure(folder):
    async with (
        FakeRevenueCat(Clock()) as revenuecat,
        Up(folder / "data", COINSLOT_RECONCILE_HOURS="0", **revenuecat.environment) as up,
        Database(up.environment["COINSLOT_DATABASE_URL"], "billing-ledger") as database,
    ):
        trial = partial(acknowledging, revenuecat, up, database, await up.sign_in())
        hung, healthy = await alternately(
            partial(trial, hang=True), partial(trial, hang=False), rounds=3
        )
        [[granted]] = await database.fetch("SELECT count(*) FROM purchases")
        assert granted == 8 * EVENTS, granted
    path = "Webhook acknowledgement, RevenueCat hanging against healthy"
    return [Row(path, "ms", hung, healthy, at_most=1.5)]
