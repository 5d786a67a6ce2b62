"""2,000 idle event streams of as many users: the notifier's memory, and an event's latency."""

import asyncio
import statistics
import time
from contextlib import AsyncExitStack, closing
from functools import partial

import nats
import psutil

from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.chassis.events.bus import subject_of
from coinslot.local.ports import LOOPBACK
from tests.bench import load
from tests.bench.rows import Row, alternately
from tests.processes import Up

STREAMS = 2000
# The rounds span several sweeps and heartbeats.
EVENTS_PER_ROUND = 50
SECONDS_BETWEEN_EVENTS = 0.03


async def open_stream(up, resources):
    user = await up.sign_in()
    reader, writer = await asyncio.open_connection(LOOPBACK, up.port)
    resources.enter_context(closing(writer))
    writer.write(load.get("/api/v1/events", authorization=f"Bearer {user.token}"))
    await asyncio.wait_for(reader.readuntil(b"event: stream.opened"), 60)
    return user, reader


async def round_trip(bus, user, reader):
    """From a service's publishing an event to the app's reading it."""
    notice = NoticeIssued(user_id=user.id, type="job.updated")
    await bus.jetstream().publish(subject_of(notice), notice.SerializeToString())
    await asyncio.wait_for(reader.readuntil(b"event: job.updated"), 60)


async def latency_ms(bus, user, reader):
    samples = []
    for _ in range(EVENTS_PER_ROUND):
        await asyncio.sleep(SECONDS_BETWEEN_EVENTS)
        started = time.perf_counter()
        await round_trip(bus, user, reader)
        samples.append(1000 * (time.perf_counter() - started))
    return statistics.median(samples)


async def still_open(up, streams):
    async with await nats.connect(up.environment["COINSLOT_NATS_URL"]) as bus:
        for user, reader in streams[::10]:
            await round_trip(bus, user, reader)


async def probe(folder, resources):
    """A stack with one stream, and a trial that times events on it."""
    up = await resources.enter_async_context(Up(folder, COINSLOT_RATE_LIMITS="off"))
    bus = await nats.connect(up.environment["COINSLOT_NATS_URL"])
    resources.push_async_callback(bus.close)
    return up, partial(latency_ms, bus, *await open_stream(up, resources))


async def measure(folder):
    load.allow_connections(2 * STREAMS)
    async with AsyncExitStack() as resources:
        _, alone = await probe(folder / "quiet", resources)
        up, crowded = await probe(folder / "crowded", resources)
        streams = []
        for _ in range(STREAMS // 20):
            streams += await asyncio.gather(*(open_stream(up, resources) for _ in range(20)))
        among_many, with_one = await alternately(crowded, alone)
        megabytes = psutil.Process(up.pid_of("notifier")).memory_info().rss / 1e6
        # The figures count only if the streams still work.
        await still_open(up, streams)
    return [
        Row(f"The notifier with {STREAMS:,} idle streams", "MB", megabytes, at_most=300),
        Row("Event to client with them open, against one", "ms", among_many, with_one, at_most=2),
    ]
