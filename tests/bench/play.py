"""Acknowledging Pub/Sub's pushes while Google's API hangs, against while it is healthy.

A trial pushes the notifications of 40 new packs, one at a time, and its figure is the median. The
two kinds of trial take turns for three rounds, after one to warm up.
"""

import asyncio
import statistics
import time
from functools import partial
from uuid import uuid4

from coinslot.chassis.clock import Clock
from tests.bench.rows import Row, alternately
from tests.clock import eventually
from tests.fakes.play.server import FakePlay
from tests.processes import Up

PUSHES = 40


async def acknowledging(play, up, *, hang):
    """The median in milliseconds. The trial ends when every pack is granted and consumed."""
    answering, times, oidc_token = asyncio.Event(), [], play.push_token()

    async def hanging(request, handler):
        await answering.wait()
        return await handler(request)

    play.faults[:] = [hanging] * hang
    tokens = [play.buy("gpu_10_minutes", str(uuid4())) for _ in range(PUSHES)]
    for body in play.take_notifications():
        started = time.perf_counter()
        (await play.push(up.http, body, oidc_token)).raise_for_status()
        times.append(time.perf_counter() - started)
        # Time for a healthy worker to finish, or its work would slow the baseline.
        await asyncio.sleep(0.1)
    answering.set()
    await eventually(lambda: all(map(play.is_consumed, tokens)), timeout=60)
    return 1000 * statistics.median(times)


async def measure(folder):
    async with (
        FakePlay(Clock(), folder) as play,
        Up(folder / "data", COINSLOT_RECONCILE_HOURS="0", **play.environment) as up,
    ):
        trial = partial(acknowledging, play, up)
        hung, healthy = await alternately(
            partial(trial, hang=True), partial(trial, hang=False), rounds=3
        )
    path = "Push acknowledgement, Google Play hanging against healthy"
    return [Row(path, "ms", hung, healthy, at_most=1.5)]
