"""JetStream hands each event about a queued job to one worker that has a free slot.

That worker starts whichever job's turn it is, which the database decides: a stream can't reorder
what it holds as jobs age. Idle workers also look by themselves, so a lost event loses no job.
"""

import asyncio
import contextlib

from nats.js.api import ConsumerConfig, DeliverPolicy

from coinslot.api.media.v1.events_pb2 import JobQueued, TaskJobQueued
from coinslot.chassis.clock import Clock
from coinslot.chassis.events.bus import STREAM, Bus, subject_of
from coinslot.chassis.work.wakeup import Wakeup

# The poll also bounds how late a retry starts.
_POLL_SECONDS = 2
_FETCH_SECONDS = 5
# A consumer that NATS has lost looks just like a quiet one, so it is declared again this often.
_FETCHES_PER_SUBSCRIPTION = 3


class JobSignals:
    def __init__(self, bus: Bus, clock: Clock, event: type[JobQueued | TaskJobQueued]) -> None:
        self._event = event
        self._bus = bus
        self._wanted = asyncio.Event()
        self._arrived = Wakeup(clock)

    def wake(self) -> None:
        self._arrived.wake()

    async def wait(self) -> None:
        self._wanted.set()
        try:
            await self._arrived.wait(_POLL_SECONDS)
        finally:
            self._wanted.clear()

    async def listen(self) -> None:
        with self._bus.outages_as_unavailable():
            jetstream = await self._bus.jetstream()
            subscription = await jetstream.pull_subscribe(
                subject_of(self._event),
                durable=f"media-worker_{self._event.DESCRIPTOR.name}",
                stream=STREAM,
                config=ConsumerConfig(deliver_policy=DeliverPolicy.NEW),
            )
            try:
                for _ in range(_FETCHES_PER_SUBSCRIPTION):
                    with contextlib.suppress(TimeoutError):
                        while await self._wanted.wait():
                            [event] = await subscription.fetch(1, timeout=_FETCH_SECONDS)
                            self._wanted.clear()
                            self._arrived.wake()
                            await event.ack()
            finally:
                await subscription.unsubscribe()
